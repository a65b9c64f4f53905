"""Screens all pairs of values at once for those that the fitted terms do not explain."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ids, Ints, helper, kernel, prefetch
from cspm_spark.arrays.ragged import Lists, even_cuts, note, offsets, transpose
from cspm_spark.dataflow.machine import available_cores
from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.mixing.evidence import rivals_for, saving
from cspm_spark.mixing.swaps import Swaps
from cspm_spark.mixing.terms import Term, Terms

_PER_VALUE, _PARTS, _CELLS_IN_CACHE = 16, 8, 1 << 14
_FAINT = 1e-3  # a swap with a lower score is passed over
_HINT = 1 / 3  # of its cost, a pair must seem to save this much: the screen sees only one end


class _Index(NamedTuple):
    held: Lists  # by vertex, without marks
    holders: Lists  # the sources, by block: value `a` is in block `a % blocks`
    arcs: Lists  # by source


class Proposer:
    def __init__(self, swaps: Swaps, space: Terms) -> None:
        held = swaps.held.where(swaps.held.item < space.values)
        arcs = transpose(Lists.of_one_each(swaps.source), len(held.start) - 1)
        # The values of a block share the work on a vertex that holds several of them.
        blocks = min(space.values, max(available_cores(), space.values**2 // _CELLS_IN_CACHE))
        sources = held.where((arcs.lengths() > 0)[held.owners()])
        holders = transpose(sources._replace(item=sources.item % np.uint32(blocks)), blocks)
        self._swaps, self._space, self._index = swaps, space, _Index(held, holders, arcs)
        work = holders.sums(arcs.lengths())
        self._runs = list(pairwise(even_cuts(offsets(work), _PARTS).tolist()))

    def __call__(self, log_odds: Floats) -> list[Term]:
        """The most promising first."""
        swaps, space = self._swaps, self._space
        score = np.where(swaps.void, 0, 1 - np.tanh(log_odds / 2)) / 2
        rivals = 4 * swaps.partners * float(score.mean())
        bits, partner = (np.zeros((space.values, _PER_VALUE), kind) for kind in (float, np.int64))
        LocalPartitions(self._runs).map(
            lambda run: _screen(swaps, self._index, score, rivals, *run, bits, partner)
        )
        cost = np.where(
            partner == np.arange(space.values)[:, None], space.pair_cost(1), space.pair_cost(2)
        )
        value, place = np.nonzero(bits > _HINT * cost)
        order = np.argsort((cost - bits)[value, place].round(6), kind="stable")
        pairs = zip(value[order].tolist(), partner[value, place][order].tolist(), strict=True)
        return list(dict.fromkeys(space.pair(*pair) for pair in pairs))


@helper
def _add(held: Lists, vertex: int, score: float, sums: Floats, touched: Ids, found: int) -> int:
    for i in range(np.uint64(held.start[vertex]), np.uint64(held.start[vertex + 1])):
        found = note(sums, touched, found, held.item[i], score)
    return found


@kernel
def _screen(
    swaps: Swaps,
    index: _Index,
    score: Floats,
    least_rivals: float,
    first: int,
    stop: int,
    bits: Floats,
    partner: Ints,
) -> None:
    """For each value of some blocks, the best partners, by the scores of its holders' arcs."""
    (held, holders, arcs), target, partners, values = index, swaps.target, swaps.partners, len(bits)
    blocks, own = len(holders.start) - 1, np.empty(values + 1, np.uint32)
    sums = np.zeros((values // blocks + 1, values, 3))  # seen, expected and their variance
    has, gets, touched = np.zeros(values), np.zeros(values), np.empty(2 * values + 1, np.uint32)
    for block in range(first, stop):
        last = holders.start[block + 1] - 1
        for place in range(holders.start[block], last + 1):
            if place < last and holders.item[place] == holders.item[place + 1]:
                continue
            far, near = holders.item[min(place + 8, last)], holders.item[min(place + 4, last)]
            prefetch(arcs.start, far)
            ahead = np.int64(arcs.item[arcs.start[near]])
            prefetch(target, ahead)
            prefetch(score, ahead * partners)
            prefetch(held.item, held.start[near])
            vertex, found = holders.item[place], 0
            for i in range(arcs.start[vertex], arcs.start[vertex + 1]):
                arc, total = np.int64(arcs.item[i]), 0.0
                for k in range(partners):
                    for one, other in ((arc, arc + k + 1), (arc - k - 1, arc - k - 1)):
                        weight = score[partners * one + k] if one >= 0 else 0.0
                        if weight > _FAINT:
                            total += weight
                            found = _add(held, target[other], weight, gets, touched, found)
                if total:
                    found = _add(held, target[arc], total, has, touched, found)
            rows = 0
            for i in range(held.start[vertex], held.start[vertex + 1]):
                own[rows] = held.item[i] // blocks
                rows += int(held.item[i] % blocks == block)
            for j in range(found):
                b = touched[j]
                more, less, has[b], gets[b] = has[b], gets[b], 0, 0
                for row in own[:rows]:
                    sums[row, b, 0] += more
                    sums[row, b, 1] += less
                    sums[row, b, 2] += (more - less) ** 2
        for row, value in enumerate(range(block, values, blocks)):
            for b in range(values):
                more, less, spread = sums[row, b, 0], sums[row, b, 1], sums[row, b, 2]
                # Fewer than three holders show it, or it is far too faint to be listed.
                if (more - less) ** 2 <= 2.5 * spread or max(more, less) < 1.1 * min(more, less):
                    continue
                saved = saving(more, less, max(rivals_for(more, less, spread), least_rivals))
                worst = np.argmin(bits[value])
                if saved > bits[value, worst]:
                    bits[value, worst], partner[value, worst] = saved, b
            sums[row] = 0
