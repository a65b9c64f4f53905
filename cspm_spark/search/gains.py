"""From counts summed over all shards to gains, and from merges to new lines."""

from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, helper, kernel
from cspm_spark.arrays.csr import CsrMatrix
from cspm_spark.engines.shard import Pairs
from cspm_spark.search import objective


class CoresetTotals(NamedTuple):
    total: Ints  # F_c
    lines: Ints
    code: Floats


class Lines(NamedTuple):
    """CT_L by leafset. The lines of leafset `i` lie in `first[i]:stop[i]`, by ascending core.

    A line of frequency zero is no line; it only waits to be swept away.
    """

    first: Ints
    stop: Ints
    positions: Ints  # by leafset: the sum of its lines' frequencies
    standard_bits: Floats  # by leafset: ST(L)
    core: Ids
    frequency: Ints


class Slot(NamedTuple):
    """Where the next union goes."""

    leafset: int
    line: int


class _Dense(NamedTuple):
    """One pair's counts, by coreset."""

    both: Ints
    left: Ints


@helper
def _gain(lines: Lines, coresets: CoresetTotals, left: int, right: int, dense: _Dense) -> float:
    """The sum runs by ascending coreset, so not even its last bit depends on the sharding."""
    gain, shared = 0.0, 0
    for i in range(np.uint64(lines.first[right]), np.uint64(lines.stop[right])):
        c = lines.core[i]
        if dense.both[c]:
            shared += dense.both[c]
            gain += objective.coreset_gain(
                dense.both[c],
                dense.left[c],
                lines.frequency[i],
                coresets.total[c],
                coresets.lines[c],
                coresets.code[c],
            )
    if shared == 0:
        return 0.0
    return gain - objective.standard_cost(
        shared,
        lines.positions[left],
        lines.positions[right],
        lines.standard_bits[left],
        lines.standard_bits[right],
    )


@helper
def _spread(counts: CsrMatrix, row: int, dense: Ints, times: int) -> None:
    for i in range(np.uint64(counts.start[row]), np.uint64(counts.start[row + 1])):
        dense[counts.key[i]] = counts.tally[i] * times


@kernel
def gains_of_pairs(
    lines: Lines, coresets: CoresetTotals, pairs: Pairs, counts: CsrMatrix
) -> Floats:
    """The gain of each pair if it were merged next. Fastest when equal lefts are together."""
    gains = np.empty(len(pairs.left))
    dense = _Dense(np.zeros(len(coresets.total), np.int64), np.zeros(len(coresets.total), np.int64))
    for row, left in enumerate(pairs.left):
        if row == 0 or left != pairs.left[row - 1]:
            for i in range(np.uint64(lines.first[left]), np.uint64(lines.stop[left])):
                dense.left[lines.core[i]] = lines.frequency[i]
        _spread(counts, row, dense.both, 1)
        gains[row] = _gain(lines, coresets, left, pairs.right[row], dense)
        _spread(counts, row, dense.both, 0)
    return gains


@kernel
def merge_lines(
    lines: Lines, coresets: CoresetTotals, pairs: Pairs, counts: CsrMatrix, slot: Slot
) -> Floats:
    """Merge the pairs in order, and return each one's gain at its moment, or zero if skipped.

    Each row of `counts` supposes that the earlier pairs were merged. A pair that no longer
    pays is skipped, and so is every later pair whose counts that makes wrong. Where a pair
    names the union of an earlier one, that gets its true number, in place.
    """
    gains = np.zeros(len(pairs.left))
    dense = _Dense(np.zeros(len(coresets.total), np.int64), np.zeros(len(coresets.total), np.int64))
    place = np.zeros(len(coresets.total), np.int64)  # of the left leafset's line
    known = slot.leafset
    miscounted = np.zeros(known + len(gains), np.bool_)
    number = np.arange(known + len(gains))
    for row in range(len(gains)):
        planned = pairs.left[row], pairs.right[row]
        miscounted[known + row] = True
        if not (miscounted[planned[0]] or miscounted[planned[1]]):
            left = pairs.left[row] = number[planned[0]]
            right = pairs.right[row] = number[planned[1]]
            _spread(counts, row, dense.both, 1)
            at = lines.first[left]
            for i in range(lines.first[right], lines.stop[right]):
                c = lines.core[i]
                if dense.both[c]:
                    at = place[c] = _seek(lines.core, at, lines.stop[left], c)
                    dense.left[c] = lines.frequency[at]
            gain = _gain(lines, coresets, left, right, dense)
            if gain >= objective.GAIN_RESOLUTION / 2:  # above zero once rounded
                gains[row] = gain
                number[known + row], miscounted[known + row] = slot.leafset, False
                slot = _move(lines, coresets, (left, right), dense, place, slot)
            _spread(counts, row, dense.both, 0)
            if gains[row] or counts.start[row] == counts.start[row + 1]:
                continue
        miscounted[planned[0]] = miscounted[planned[1]] = True
    return gains


@helper
def _seek(core: Ids, at: int, stop: int, wanted: int) -> int:
    """Gallop to the line of `wanted`, which is at or after `at`."""
    step = 1
    while at + step < stop and core[at + step] <= wanted:
        at += step
        step *= 2
    while step > 1:
        step //= 2
        if at + step < stop and core[at + step] <= wanted:
            at += step
    return at


@helper
def _move(
    lines: Lines,
    coresets: CoresetTotals,
    pair: tuple[int, int],
    dense: _Dense,
    place: Ints,
    slot: Slot,
) -> Slot:
    """Move the common positions from the pair's lines to new lines for its union."""
    (left, right), (union, free) = pair, slot
    lines.first[union], moved = free, 0
    for i in range(lines.first[right], lines.stop[right]):
        c = lines.core[i]
        both = dense.both[c]
        if both:
            coresets.total[c] -= both
            coresets.lines[c] += objective.lines_added(both, dense.left[c], lines.frequency[i])
            lines.frequency[place[c]] -= both
            lines.frequency[i] -= both
            lines.core[free], lines.frequency[free] = c, both
            moved += both
            free += 1
    lines.stop[union], lines.positions[union] = free, moved
    lines.standard_bits[union] = lines.standard_bits[left] + lines.standard_bits[right]
    lines.positions[left] -= moved
    lines.positions[right] -= moved
    return Slot(union + 1, free)


@kernel
def copy_lines(lines: Lines, wanted: Flags, target: Lines) -> int:
    """Pack the lines of the wanted leafsets into `target`, and return how many there are."""
    free = 0
    for leafset in range(len(wanted)):
        target.first[leafset] = free
        if wanted[leafset]:
            for i in range(lines.first[leafset], lines.stop[leafset]):
                if lines.frequency[i]:
                    target.core[free], target.frequency[free] = lines.core[i], lines.frequency[i]
                    free += 1
        target.stop[leafset] = free
    return free
