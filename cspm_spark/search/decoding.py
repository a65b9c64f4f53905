"""From merges back to values: what leafsets hold, and what covers stand for."""

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ids, kernel
from cspm_spark.arrays.csr import CsrLists
from cspm_spark.engines.shard import Pairs


@kernel
def leafset_values(values: int, merges: Pairs) -> CsrLists:
    """The ascending values of each leafset."""
    start = np.arange(values + len(merges.left) + 1)
    for step in range(len(merges.left)):
        left, right = merges.left[step], merges.right[step]
        size = start[left + 1] - start[left] + start[right + 1] - start[right]
        start[values + step + 1] = start[values + step] + size
    item = np.empty(start[-1], np.uint32)
    for value in range(values):
        item[value] = value
    for step in range(len(merges.left)):
        left, right = merges.left[step], merges.right[step]
        i, j = start[left], start[right]
        for k in range(start[values + step], start[values + step + 1]):
            if j == start[right + 1] or (i < start[left + 1] and item[i] < item[j]):
                item[k] = item[i]
                i += 1
            else:
                item[k] = item[j]
                j += 1
    return CsrLists(start, item)


@kernel
def standard_lengths(standard: Floats, merges: Pairs) -> Floats:
    """ST(L) of each leafset, summed in the order of the merges."""
    bits = np.concatenate((standard, np.empty(len(merges.left))))
    for step in range(len(merges.left)):
        bits[len(standard) + step] = bits[merges.left[step]] + bits[merges.right[step]]
    return bits


@kernel
def misdecoded_vertices(before: CsrLists, after: CsrLists, leafsets: CsrLists) -> int:
    """The vertices whose cover `after` does not spell out, once each, the values `before`."""
    wanted_by = np.zeros(len(leafsets.start), np.int64)
    wrong = 0
    for vertex in range(len(before.start) - 1):
        missing, surplus = before.start[vertex + 1] - before.start[vertex], 0
        for i in range(before.start[vertex], before.start[vertex + 1]):
            wanted_by[before.item[i]] = vertex + 1
        for leafset in after.item[after.start[vertex] : after.start[vertex + 1]]:
            for value in leafsets.item[leafsets.start[leafset] : leafsets.start[leafset + 1]]:
                if wanted_by[value] == vertex + 1:
                    wanted_by[value] = 0
                    missing -= 1
                else:
                    surplus += 1
        wrong += 1 if missing or surplus else 0
    return wrong


@kernel
def digest(cores: CsrLists, covers: CsrLists) -> Ids:
    """Two sums of vertex hashes, modulo 2^32. No order or numbering of vertices changes them."""
    sums = np.zeros(2, np.uint32)
    for vertex in range(len(cores.start) - 1):
        mixed = np.uint64(0)
        for side in (cores, covers):
            for i in range(side.start[vertex], side.start[vertex + 1]):
                term = np.uint64(side.item[i] + 1) * np.uint64(0x9E3779B97F4A7C15)
                mixed += (term ^ (term >> np.uint64(29))) * term
            mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
        sums[0] += np.uint32(mixed >> np.uint64(32))
        sums[1] += np.uint32(mixed ^ (mixed >> np.uint64(27)))
    return sums
