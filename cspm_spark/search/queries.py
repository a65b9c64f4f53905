"""The two halves of each query: what a shard counts, and what is drawn from the sums."""

from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.ragged import CsrMatrix, take_rows
from cspm_spark.engines.kernels.shard import Pairs, Shard, close_shard, merge, open_shard
from cspm_spark.search import counting, decoding, gains, objective, selection
from cspm_spark.search.gains import CoresetTotals, Lines


class Gains(NamedTuple):
    bits: Floats  # rounded, for comparing
    shared: Ints  # the positions that the merge would move


def count_partners(leafsets: Ids, shard: Shard) -> CsrMatrix:
    return counting._count_partners(shard, leafsets)


def count_lines(pairs: Pairs, coresets: int, shard: Shard) -> CsrMatrix:
    return counting._count_lines(shard, pairs, coresets)


def count_merges(merges: Pairs, coresets: int, shard: Shard) -> CsrMatrix:
    return counting._count_merges(shard, merges, coresets)


def count_users(shard: Shard) -> Ints:
    return shard.users.stop - shard.users.first


def count_usage(coresets: int, shard: Shard) -> Ints:
    """Active vertices: in all, then by coreset, then by leafset."""
    active = shard.covers.stop > shard.covers.first
    cores = shard.cores.item[np.repeat(active, shard.cores.lengths())]
    by_core = np.bincount(cores, minlength=coresets)
    return np.concatenate([[active.sum()], by_core, count_users(shard)])


def count_cores(coresets: int, shard: Shard) -> Ints:
    return np.bincount(shard.cores.item, minlength=coresets)


def count_digest(shard: Shard) -> Ids:
    return decoding.digest(shard.cores, shard.covers.compact())


def count_misdecoded(merges: Pairs, shard: Shard) -> Ints:
    """Encode a copy of a shard that no merge has touched, and decode it again."""
    before = close_shard(shard)
    after = merge(open_shard(close_shard(shard)), merges).covers.compact()
    leafsets = decoding.leafset_values(before.leafsets, merges)
    return np.array([decoding.misdecoded_vertices(before.covers, after, leafsets)])


def all_partners(leafsets: Ids, row_range: slice, shared: CsrMatrix) -> Pairs:
    pairs = Pairs(leafsets[row_range][shared.parent_rows()], shared.key)
    return take_rows(pairs, pairs.left < pairs.right)


def likely_partners(
    leafsets: Ids, positions: Ints, keep: int, row_range: slice, shared: CsrMatrix
) -> Pairs:
    return selection.best_partners(
        leafsets[row_range], shared, positions, int(positions.sum()), keep
    )


def pair_gains(
    lines: Lines, coresets: CoresetTotals, pairs: Pairs, row_range: slice, counts: CsrMatrix
) -> Gains:
    bits = gains.gains_of_pairs(lines, coresets, take_rows(pairs, row_range), counts)
    return Gains(objective.rounded(bits), counts.sums())
