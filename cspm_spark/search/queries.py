"""The two halves of each query: what a shard counts, and what is drawn from the sums."""

from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.ragged import Rows, taken
from cspm_spark.engines.kernels.shard import Pairs, Shard, close_shard, merge, open_shard
from cspm_spark.search import counting, decoding, gains, objective, selection
from cspm_spark.search.gains import Coresets, Lines


class Gains(NamedTuple):
    bits: Floats  # rounded, for comparing
    shared: Ints  # the positions that the merge would move


def count_partners(leafsets: Ids, shard: Shard) -> Rows:
    return counting.count_partners(shard, leafsets)


def count_lines(pairs: Pairs, coresets: int, shard: Shard) -> Rows:
    return counting.count_lines(shard, pairs, coresets)


def count_merges(merges: Pairs, coresets: int, shard: Shard) -> Rows:
    return counting.count_merges(shard, merges, coresets)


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
    leafsets = decoding.members(before.leafsets, merges)
    return np.array([decoding.count_misdecoded(before.covers, after, leafsets)])


def all_partners(leafsets: Ids, row_range: slice, shared: Rows) -> Pairs:
    pairs = Pairs(leafsets[row_range][shared.owners()], shared.key)
    return taken(pairs, pairs.left < pairs.right)


def likely_partners(
    leafsets: Ids, positions: Ints, keep: int, row_range: slice, shared: Rows
) -> Pairs:
    return selection.likely_partners(
        leafsets[row_range], shared, positions, int(positions.sum()), keep
    )


def pair_gains(
    lines: Lines, coresets: Coresets, pairs: Pairs, row_range: slice, counts: Rows
) -> Gains:
    bits = gains.pair_gains(lines, coresets, taken(pairs, row_range), counts)
    return Gains(objective.rounded(bits), counts.sums())
