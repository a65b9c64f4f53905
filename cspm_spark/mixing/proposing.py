"""Screens all pairs of values at once for those that the fitted terms do not explain.

A swap's score is the fitted chance of its swapped arcs. For a holder u of the value a, real_u is
the score of its swaps whose real target holds b, and swapped_u that of those whose swapped target
does. Over the holders of a:

    real    = sum of real_u
    swapped = sum of swapped_u
    spread  = sum of (real_u - swapped_u)^2
    rivals  = (2 spread - swapped) / max(real, swapped), and at least what independent links have
    bits    = likelihood_bits(2 real / rivals, 2 swapped, rivals)

The factors of 2 turn scores into links, since a swap scores about a half. Links that cluster on a
few holders have a large spread, and so count as fewer links with more rivals.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Floats, Ids, Ints, helper, kernel, prefetch
from cspm_spark.arrays.csr import CsrLists, accumulate, even_cuts, offsets, transpose
from cspm_spark.arrays.hashing import draws
from cspm_spark.dataflow.machine import available_cores
from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.mixing.evidence import likelihood_bits
from cspm_spark.mixing.swaps import SwapSample
from cspm_spark.mixing.terms import Term, TermSpace

_PER_VALUE, _PARTS, _CELLS_IN_CACHE, _SHARING = 16, 8, 1 << 14, 8
# Where vertices hold many values, only some swaps are looked at, and then only some vertices.
_PAIRS_OF_VALUES, _MOST_WORK = 20_000_000, 1e9
_FAINT = 0.1  # of the swaps with a lower score, a random few stand for all
_HINT = 1 / 3  # of its cost, a pair must seem to save this much: the screen sees only one end
_REAL, _SWAPPED, _SPREAD = range(3)


class _Index(NamedTuple):
    held: CsrLists  # by vertex
    holders: CsrLists  # the sources, by block: value `a` is in block `a % blocks`
    targets: CsrLists  # by source: those of its arcs, each after those that swapping gives it
    swap: NDArray[np.int32]  # for each of those: the swap, or -1 for a real target


class PairScreen:
    def __init__(self, data: SwapSample, space: TermSpace) -> None:
        held, source, target, (one, two, *_), *_ = data
        pairs = int(held.lengths()[source[one]] @ held.lengths()[target[one]])
        share = min(max(_PAIRS_OF_VALUES / pairs, len(source) / len(one)), 1)
        self._screened = np.flatnonzero(draws(np.arange(len(one)), 2) < share)
        one, two = one[self._screened], two[self._screened]
        own = np.concatenate([one, two, np.arange(len(source), dtype=np.uint32)])
        by_arc = transpose(CsrLists.of_one_each(own), len(source)).item
        start, order = transpose(CsrLists.of_one_each(source[own[by_arc]]), len(held.start) - 1)
        order = by_arc[order]
        targets = CsrLists(start, np.concatenate([target[two], target[one], target])[order])
        swap = np.concatenate(
            [np.arange(len(one))] * 2 + [np.full(len(source), -1)], dtype=np.int32
        )[order]
        # The values of a block share the work on a vertex that holds several of them.
        sizes, seen = held.lengths(), targets.sums(held.lengths())
        many = min(space.width**2 // _CELLS_IN_CACHE, int(_SHARING * space.width / sizes.mean()))
        blocks = min(space.width, max(available_cores(), many))
        work = np.minimum(sizes, many) * seen + sizes * np.minimum(seen, space.width)
        sources = held.where(((work > 0) & (np.cumsum(work) <= _MOST_WORK))[held.parent_rows()])
        holders = transpose(sources._replace(item=sources.item % np.uint32(blocks)), blocks)
        self._space, self._index = space, _Index(held, holders, targets, swap)
        self._draws = draws(np.arange(len(one)), 1)
        self._per_link = share * data.per_link / (1 if space.directed else 2)
        self._runs = list(
            pairwise(even_cuts(offsets(holders.sums(np.diff(start))), _PARTS).tolist())
        )

    def __call__(self, log_odds: Floats) -> list[Term]:
        """The most promising first."""
        space, score = self._space, (1 - np.tanh(log_odds[self._screened] / 2)) / 2
        rivals = 2 * self._per_link * float(score.mean())
        score = np.where(score < _FAINT, _FAINT * (self._draws < score / _FAINT), score)
        bits, partner = (np.zeros((space.width, _PER_VALUE), kind) for kind in (float, np.int64))
        LocalPartitions(self._runs).map(
            lambda run: _screen(self._index, score, rivals, *run, bits, partner)
        )
        twice = partner == np.arange(space.width)[:, None]
        cost = np.where(twice, space.pair_bits(1), space.pair_bits(2))
        value, place = np.nonzero(bits > _HINT * cost)
        order = np.argsort((cost - bits)[value, place].round(6), kind="stable")
        pairs = zip(value[order].tolist(), partner[value, place][order].tolist(), strict=True)
        return list(dict.fromkeys(space.pair(*pair) for pair in pairs))


@helper
def _add(held: CsrLists, vertex: int, score: float, sums: Floats, touched: Ids, found: int) -> int:
    for i in range(np.uint64(held.start[vertex]), np.uint64(held.start[vertex + 1])):
        found = accumulate(sums, touched, found, held.item[i], score)
    return found


@kernel
def _screen(
    index: _Index,
    score: Floats,
    least_rivals: float,
    first: int,
    stop: int,
    bits: Floats,
    partner: Ints,
) -> None:
    """For each value of some blocks, the best partners, by the scores of its holders' arcs."""
    (held, holders, targets, swap), values = index, len(bits)
    blocks, own = len(holders.start) - 1, np.empty(values + 1, np.uint32)
    sums = np.zeros((values // blocks + 1, values, 3))
    in_real, in_swapped = np.zeros(values), np.zeros(values)  # real_u and swapped_u, by value
    touched = np.empty(2 * values + 1, np.uint32)
    for block in range(first, stop):
        last = holders.start[block + 1] - 1
        for place in range(holders.start[block], last + 1):
            if place < last and holders.item[place] == holders.item[place + 1]:
                continue
            far, near = holders.item[min(place + 8, last)], holders.item[min(place + 4, last)]
            prefetch(targets.start, far)
            prefetch(held.start, far)
            prefetch(targets.item, targets.start[near])
            prefetch(swap, targets.start[near])
            prefetch(held.item, held.start[near])
            vertex, found, total, rows = holders.item[place], 0, 0.0, 0
            for i in range(np.uint64(targets.start[vertex]), np.uint64(targets.start[vertex + 1])):
                if swap[i] >= 0 and score[swap[i]]:
                    total += score[swap[i]]
                    found = _add(held, targets.item[i], score[swap[i]], in_swapped, touched, found)
                elif swap[i] < 0 and total:
                    found, total = _add(held, targets.item[i], total, in_real, touched, found), 0.0
            for i in range(held.start[vertex], held.start[vertex + 1]):
                own[rows] = held.item[i] // blocks
                rows += int(held.item[i] % blocks == block)
            for j in range(found):
                b = touched[j]
                real, swapped, in_real[b], in_swapped[b] = in_real[b], in_swapped[b], 0, 0
                for row in own[:rows]:
                    sums[row, b, _REAL] += real
                    sums[row, b, _SWAPPED] += swapped
                    sums[row, b, _SPREAD] += (real - swapped) ** 2
        for row, value in enumerate(range(block, values, blocks)):
            for b in range(values):
                real, swapped = sums[row, b, _REAL], sums[row, b, _SWAPPED]
                spread, larger = sums[row, b, _SPREAD], max(real, swapped)
                # Fewer than three holders show it, or it is far too faint to be listed.
                if (real - swapped) ** 2 <= 2.5 * spread or larger < 1.1 * min(real, swapped):
                    continue
                rivals = max((2 * spread - swapped) / larger, least_rivals, 1)
                saved = likelihood_bits(2 * real / rivals, 2 * swapped, rivals)
                worst = np.argmin(bits[value])
                if saved > bits[value, worst]:
                    bits[value, worst], partner[value, worst] = saved, b
            sums[row] = 0
