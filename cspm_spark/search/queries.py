"""The two halves of each query: what a shard counts, and what is drawn from the sums."""

from typing import NamedTuple

import numpy as np

from cspm_spark.arrays import csr
from cspm_spark.arrays.compiling import Floats, Ids, Ints, helper, kernel, prefetch
from cspm_spark.arrays.csr import CsrLists, CsrMatrix
from cspm_spark.engines.shard import MOST_STRATA, Pairs, Shard, move_common, with_room
from cspm_spark.search import decoding, gains, objective, selection
from cspm_spark.search.gains import CoresetTotals, Lines


class Gains(NamedTuple):
    bits: Floats  # rounded, for comparing
    shared: Ints  # the positions that the merge would move


def count_partners(leafsets: Ids, shard: Shard) -> CsrMatrix:
    return _count_partners(shard, shard.covers(), leafsets)


def count_lines(pairs: Pairs, coresets: int, shard: Shard) -> CsrMatrix:
    return _count_lines(shard, pairs, coresets)


def count_merges(merges: Pairs, coresets: int, shard: Shard) -> CsrMatrix:
    return _count_merges(shard, merges, coresets)


def count_users(shard: Shard) -> Ints:
    return shard.users.lengths()


def count_usage(coresets: int, shard: Shard) -> CsrMatrix:
    """Active vertices by stratum: a row of all, then one for each coreset and for each leafset."""
    active = np.zeros(len(shard.stratum), np.bool_)
    active[shard.users.item] = True
    everyone = CsrLists(np.array([0, active.sum()]), np.flatnonzero(active).astype(np.uint32))
    holders = csr.transpose(shard.cores.where(active[shard.cores.parent_rows()]), coresets)
    groups = csr.stack([everyone, holders, shard.users])
    rows = np.arange(len(groups.start) - 1, dtype=np.uint32)
    by_stratum = Shard(CsrLists.of_one_each(shard.stratum), groups)
    return _count_lines(by_stratum, Pairs(rows, rows), MOST_STRATA)


def count_cores(coresets: int, shard: Shard) -> Ints:
    return np.bincount(shard.cores.item, minlength=coresets)


def count_digest(shard: Shard) -> Ids:
    return decoding.digest(shard.cores, shard.covers())


def count_misdecoded(merges: Pairs, shard: Shard) -> Ints:
    """Encode a shard that no merge has touched, and decode it again."""
    leafsets = decoding.leafset_values(len(shard.users.start) - 1, merges)
    before, after = shard.covers(), shard.merged(merges).covers()
    return np.array([decoding.misdecoded_vertices(before, after, leafsets)])


def in_order(row_range: slice, sums: CsrMatrix) -> CsrMatrix:
    """With each row's keys ascending, so that no sum over them depends on the shards."""
    order = np.argsort(csr.pair_keys(sums.parent_rows(), sums.key))
    return CsrMatrix(sums.start, sums.key[order], sums.tally[order])


def all_partners(leafsets: Ids, row_range: slice, shared: CsrMatrix) -> Pairs:
    pairs = Pairs(leafsets[row_range][shared.parent_rows()], shared.key)
    return csr.take_rows(pairs, pairs.left < pairs.right)


def likely_partners(
    leafsets: Ids, positions: Ints, keep: int, row_range: slice, shared: CsrMatrix
) -> Pairs:
    return selection.best_partners(
        leafsets[row_range], shared, positions, int(positions.sum()), keep
    )


def pair_gains(
    lines: Lines, coresets: CoresetTotals, pairs: Pairs, row_range: slice, counts: CsrMatrix
) -> Gains:
    bits = gains.gains_of_pairs(lines, coresets, csr.take_rows(pairs, row_range), counts)
    return Gains(objective.rounded(bits), counts.sums())


# What a shard counts. Counts are integers and add up across any split of the vertices.


@helper
def _is_dense(vertices: int, sums: Ids) -> bool:
    """Whether scanning all sums afterwards costs less than listing keys on the way."""
    return 4 * vertices > len(sums)


@helper
def _list_keys(sums: Ids, key: Ids, end: int) -> int:
    for name in range(len(sums)):
        key[np.uint64(end)] = name
        end += 1 if sums[name] else 0
    return end


@helper
def _look_ahead(covers: CsrLists, users: Ids, at: int) -> None:
    """Fetch the covers of the next users. Waiting for memory is most of a pass over them."""
    prefetch(covers.start, users[np.uint64(min(at + 6, len(users) - 1))])
    near = covers.start[users[np.uint64(min(at + 3, len(users) - 1))]]
    prefetch(covers.item, near)
    prefetch(covers.item, near + 16)


@kernel
def _count_partners(shard: Shard, covers: CsrLists, leafsets: Ids) -> CsrMatrix:
    """For each leafset, the positions that it shares with every leafset, itself included."""
    cores, users, _ = shard
    sums = np.zeros(len(users.start) - 1, np.uint32)
    out = csr.new_matrix(len(leafsets), len(sums))
    for row, leafset in enumerate(leafsets):
        end = out.start[row]
        if end + len(sums) >= len(out.key):
            out = csr.grown(out)
        key = out.key
        dense = _is_dense(4 * (users.start[leafset + 1] - users.start[leafset]), sums)
        for u in range(users.start[leafset], users.start[leafset + 1]):
            vertex = users.item[np.uint64(u)]
            _look_ahead(covers, users.item, u)
            positions = cores.start[vertex + 1] - cores.start[vertex]
            first, stop = np.uint64(covers.start[vertex]), np.uint64(covers.start[vertex + 1])
            if dense:
                for i in range(first, stop):
                    sums[covers.item[i]] += positions
            else:
                for i in range(first, stop):
                    end = csr.accumulate(sums, key, end, covers.item[i], positions)
        end = _list_keys(sums, key, end) if dense else end
        csr.flush(sums, key, out.tally, out.start[row], end)
        out.start[row + 1] = end
    return csr.trimmed(out)


@kernel
def _count_lines(shard: Shard, pairs: Pairs, coresets: int) -> CsrMatrix:
    """For each pair, the vertices that use both leafsets, by coreset.

    Fastest when the left leafset is the more used one, and equal lefts follow each other.
    """
    cores, (start, users), _ = shard
    out = csr.new_matrix(len(pairs.left), coresets)
    sums = np.zeros(coresets, np.uint32)
    # Marks are single bytes, so that they stay in the nearest cache. They are wiped when used up.
    marks, mark, marked = np.zeros(len(cores.start), np.uint8), 0, np.int64(-1)
    common = np.empty(len(cores.start), np.uint32)
    last = len(pairs.left) - 1
    for row in range(len(pairs.left)):
        left, right = pairs.left[row], pairs.right[row]
        prefetch(start, pairs.right[min(row + 4, last)])
        prefetch(users, start[pairs.right[min(row + 2, last)]])
        out.start[row + 1] = out.start[row]
        if start[left] == start[left + 1] or start[right] == start[right + 1]:
            continue
        if left == right:
            out = _add_core_counts(cores, users[start[left] : start[left + 1]], sums, out, row)
            continue
        if left != marked:
            mark, marked = mark % 255 + 1, np.int64(left)
            for vertex in range(len(marks) if mark == 1 else 0):
                marks[vertex] = 0
            for u in range(np.uint64(start[left]), np.uint64(start[left + 1])):
                marks[users[u]] = mark
        found = np.uint64(0)
        for u in range(np.uint64(start[right]), np.uint64(start[right + 1])):
            user = common[found] = users[u]
            found += np.uint64(marks[user] == mark)
        if found:
            out = _add_core_counts(cores, common[:found], sums, out, row)
    return csr.trimmed(out)


@kernel
def _count_merges(shard: Shard, merges: Pairs, coresets: int) -> CsrMatrix:
    """For each merge, the vertices that it would rewrite after the earlier ones, by coreset.

    They may name each other's unions, by the numbers that those get if all are applied.
    """
    cores, users, _ = shard
    out = csr.new_matrix(len(merges.left), coresets)
    sums = np.zeros(coresets, np.uint32)
    trial, known, free = with_room(users, len(merges.left)), len(users.start) - 1, len(users.item)
    for row in range(len(merges.left)):
        end = move_common(trial, merges.left[row], merges.right[row], known + row, free)
        out, free = _add_core_counts(cores, trial.item[free:end], sums, out, row), end
    return csr.trimmed(out)


@helper
def _add_core_counts(
    cores: CsrLists, vertices: Ids, sums: Ids, out: CsrMatrix, row: int
) -> CsrMatrix:
    end = out.start[row]
    if end + len(sums) >= len(out.key):
        out = csr.grown(out)
    start, key, tally = out
    if _is_dense(len(vertices), sums):
        for vertex in vertices:
            for i in range(np.uint64(cores.start[vertex]), np.uint64(cores.start[vertex + 1])):
                sums[cores.item[i]] += 1
        end = _list_keys(sums, key, end)
    else:
        for vertex in vertices:
            prefetch(cores.item, cores.start[vertex])
        for vertex in vertices:
            for i in range(np.uint64(cores.start[vertex]), np.uint64(cores.start[vertex + 1])):
                end = csr.accumulate(sums, key, end, cores.item[i], 1)
    csr.flush(sums, key, tally, start[row], end)
    start[row + 1] = end
    return out
