"""The forms that the lines of CT_L take outside the kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints
from cspm_spark.arrays.ragged import Lists, Rows, offsets, transpose
from cspm_spark.search.gains import Lines, copy_lines


class LineList(NamedTuple):
    leafset: Ids
    core: Ids
    frequency: Ints

    @staticmethod
    def of(leafsets: Ids, counts: Rows) -> "LineList":
        """From a row of users by coreset for each leafset. The lines come by row, then coreset."""
        row = Lists(counts.start, counts.key).owners()
        by_core = transpose(Lists.of_one_each(counts.key), int(counts.key.max(initial=0)) + 1).item
        order = by_core[transpose(Lists.of_one_each(row[by_core]), len(leafsets)).item]
        return LineList(leafsets[row], counts.key[order], counts.tally[order])

    @staticmethod
    def held_in(packed: Lines) -> "LineList":
        sizes = packed.stop - packed.first
        leafset = np.repeat(np.arange(len(sizes), dtype=np.uint32), sizes)
        return LineList(leafset, packed.core[: len(leafset)], packed.frequency[: len(leafset)])

    @staticmethod
    def join(parts: "Sequence[LineList]") -> "LineList":
        none = np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0, np.int64)
        return LineList(*map(np.concatenate, zip(none, *parts, strict=True)))

    def take(self, index: "slice | np.ndarray") -> "LineList":
        return LineList(self.leafset[index], self.core[index], self.frequency[index])

    def keys(self) -> Ints:
        return line_keys(self.leafset, self.core)

    def indexed(self, positions: Ints, spelling: Floats) -> Lines:
        """For the kernels. The lines must come by leafset, then coreset."""
        start = offsets(np.bincount(self.leafset, minlength=len(positions)))
        return Lines(start[:-1].copy(), start[1:], positions, spelling, self.core, self.frequency)


def line_keys(leafset: Ids, core: Ids) -> Ints:
    keys: Ints = leafset.astype(np.int64) << 32 | core
    return keys


class Histogram(NamedTuple):
    """How many lines there are of each coreset and frequency. Those two give a line's code."""

    key: Ints  # ascending
    lines: Ints

    @staticmethod
    def keys(lines: LineList) -> Ints:
        keys: Ints = lines.core.astype(np.int64) << 32 | lines.frequency
        return keys

    @staticmethod
    def of(lines: LineList) -> "Histogram":
        return Histogram(*np.unique(Histogram.keys(lines), return_counts=True))

    @staticmethod
    def join(parts: "Sequence[Histogram]") -> "Histogram":
        none = np.empty(0, np.int64)
        keys, lines = map(np.concatenate, zip((none, none), *parts, strict=True))
        key, place = np.unique(keys, return_inverse=True)
        return Histogram(key, np.bincount(place, lines).astype(np.int64))

    def cells(self) -> tuple[Ints, Ints]:
        """The coresets and the frequencies."""
        return self.key >> 32, self.key & 0xFFFFFFFF

    def by_coreset(self, coresets: int) -> tuple[Ints, Ints]:
        """The positions and the lines of each."""
        core, frequency = self.cells()
        total, lines = (np.bincount(core, n * self.lines, coresets) for n in (frequency, 1))
        return total.astype(np.int64), lines.astype(np.int64)


def select_lines(lines: Lines, wanted: Flags, leafsets: int = 0, room: int = 0) -> Lines:
    """A packed copy with the lines of the wanted leafsets, and space for so many more."""
    known = len(wanted)
    room += int((lines.stop[:known] - lines.first[:known])[wanted].sum())
    first, stop, positions = np.zeros((3, known + leafsets), np.int64)
    spelling = np.zeros(known + leafsets)
    positions[:known], spelling[:known] = lines.positions[:known], lines.spelling[:known]
    copy = Lines(
        first, stop, positions, spelling, np.zeros(room, np.uint32), np.zeros(room, np.int64)
    )
    copy_lines(lines, wanted, copy)
    return copy
