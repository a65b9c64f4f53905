"""CT_L as the driver keeps it: the frequency of each line, and no positions."""

from typing import NamedTuple

import numpy as np

from cspm_spark.engines.kernels.coresets import CoreTable
from cspm_spark.engines.kernels.shard import Pairs
from cspm_spark.runtime.compiling import Flags, Floats, Ids, Ints
from cspm_spark.runtime.ragged import Lists, Rows
from cspm_spark.search import objective
from cspm_spark.search.gains import Coresets, Lines, Slot, copy_lines, merge_lines


class Codes(NamedTuple):
    """The code lengths that no merge changes."""

    standard: Floats  # ST, by leaf
    core: Floats  # code(c), by coreset
    usage: Ints  # by coreset
    core_table_bits: float  # the size of CT_c

    @staticmethod
    def of(coresets: CoreTable, usage: Ints, edges_by_kind: Ints) -> "Codes":
        standard, core = objective.code_bits(coresets.frequency), objective.code_bits(usage)
        entries = coresets.sets.sums(standard) + core
        leaves = objective.leaf_bits(coresets.frequency, edges_by_kind)
        return Codes(leaves, core, usage, float(entries[usage > 0].sum()))


class LineList(NamedTuple):
    """The lines by ascending leafset, then coreset."""

    leafset: Ids
    core: Ids
    frequency: Ints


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


class CodeTable:
    def __init__(self, counts: Rows, spelling: Floats, codes: Codes) -> None:
        """`counts` has a row for each leafset: its users by coreset."""
        coresets = len(codes.core)
        owner = Lists(counts.start, counts.key).owners()
        order = np.argsort(owner.astype(np.int64) * coresets + counts.key)
        self.codes = codes
        self.leafsets = len(spelling)
        self.lines = Lines(
            counts.start[:-1].copy(),
            counts.start[1:].copy(),
            counts.sums(),
            spelling.copy(),
            counts.key[order],
            counts.tally[order],
        )
        self.coresets = Coresets(
            np.bincount(counts.key, counts.tally, coresets).astype(np.int64),
            np.bincount(counts.key, minlength=coresets),
            codes.core,
        )

    @property
    def positions(self) -> Ints:
        return self.lines.positions[: self.leafsets]

    def in_use(self) -> Ids:
        return np.flatnonzero(self.positions).astype(np.uint32)

    def merge(self, pairs: Pairs, counts: Rows) -> Floats:
        """See `merge_lines`."""
        unions, opened = len(pairs.left), len(counts.key)
        free = int(self.lines.stop[self.leafsets - 1])
        if self.leafsets + unions > len(self.lines.first) or free + opened > len(self.lines.core):
            spare = opened + int(self.coresets.lines.sum()) // 2
            self.lines = select_lines(self.lines, self.positions > 0, unions + self.leafsets, spare)
            free = int(self.lines.stop[self.leafsets - 1])
        gains = merge_lines(self.lines, self.coresets, pairs, counts, Slot(self.leafsets, free))
        self.leafsets += int(np.count_nonzero(gains))
        return gains

    def line_list(self) -> LineList:
        lines = select_lines(self.lines, self.positions > 0)
        leafset = np.repeat(np.arange(self.leafsets, dtype=np.uint32), lines.stop - lines.first)
        return LineList(leafset, lines.core[: len(leafset)], lines.frequency[: len(leafset)])

    def description_length(self) -> objective.DescriptionLength:
        _, core, frequency = self.line_list()
        return objective.description_length(
            frequency,
            objective.code_bits(frequency, self.coresets.total[core]),
            self.codes.core[core],
            self.codes.core_table_bits + float(self.lines.spelling[self.in_use()].sum()),
        )
