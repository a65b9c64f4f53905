"""CT_L as a search sees it: the frequency of each line, and no positions."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays import csr
from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints
from cspm_spark.arrays.csr import CsrLists, CsrMatrix, KeyCounts
from cspm_spark.dataflow.machine import machine_memory
from cspm_spark.dataflow.partitions import LocalPartitions, Partitions
from cspm_spark.engines.coresets import CoreTable
from cspm_spark.engines.protocol import COUNTS_ON_DRIVER, Engine
from cspm_spark.engines.shard import Pairs
from cspm_spark.engines.stats import if_values_are_rare
from cspm_spark.errors import InputError, flag
from cspm_spark.progress import log
from cspm_spark.search import objective, queries
from cspm_spark.search.gains import CoresetTotals, Lines, Slot, copy_lines, merge_lines
from cspm_spark.search.queries import Gains

_LINES_PER_PARTITION, _MOST_BATCHES = 500_000, 8
_MANY_LINES = 20_000_000  # which take some seconds to count
_BYTES_PER_LINE, _SAMPLED_ONE_IN = 56, 61  # at the peak of counting them


class LineList(NamedTuple):
    leafset: Ids
    core: Ids
    frequency: Ints

    @staticmethod
    def of(leafsets: Ids, counts: CsrMatrix) -> "LineList":
        """From a row of users by coreset for each leafset. The lines come by row, then coreset."""
        row = counts.parent_rows()
        by_core = csr.transpose(
            CsrLists.of_one_each(counts.key), int(counts.key.max(initial=0)) + 1
        ).item
        order = by_core[csr.transpose(CsrLists.of_one_each(row[by_core]), len(leafsets)).item]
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

    def keys(self) -> Ints:
        return csr.pair_keys(self.leafset, self.core)

    def indexed(self, positions: Ints, standard_bits: Floats) -> Lines:
        """For the kernels. The lines must come by leafset, then coreset."""
        start = csr.offsets(np.bincount(self.leafset, minlength=len(positions)))
        return Lines(
            start[:-1].copy(), start[1:], positions, standard_bits, self.core, self.frequency
        )


def cell_keys(lines: LineList) -> Ints:
    """A line's cell in a histogram: its coreset and its frequency, which give its code."""
    return csr.pair_keys(lines.core, lines.frequency)


def histogram_of(lines: LineList) -> KeyCounts:
    return KeyCounts(*np.unique(cell_keys(lines), return_counts=True))


def cells(histogram: KeyCounts) -> tuple[Ints, Ints]:
    """The coresets and the frequencies."""
    return histogram.key >> 32, histogram.key & 0xFFFFFFFF


def select_lines(lines: Lines, wanted: Flags, leafsets: int = 0, room: int = 0) -> Lines:
    """A packed copy with the lines of the wanted leafsets, and space for so many more."""
    known = len(wanted)
    room += int((lines.stop[:known] - lines.first[:known])[wanted].sum())
    first, stop, positions = np.zeros((3, known + leafsets), np.int64)
    standard_bits = np.zeros(known + leafsets)
    positions[:known], standard_bits[:known] = lines.positions[:known], lines.standard_bits[:known]
    copy = Lines(
        first, stop, positions, standard_bits, np.zeros(room, np.uint32), np.zeros(room, np.int64)
    )
    copy_lines(lines, wanted, copy)
    return copy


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


class CodeTable:
    """With all its lines in this process, where the shards are too."""

    def __init__(self, engine: Engine, standard_bits: Floats, codes: Codes) -> None:
        self._engine, self.codes = engine, codes
        self.leafsets, self._width = len(standard_bits), len(codes.core)
        held, positions = self._count()
        self.lines = held.indexed(positions, standard_bits)
        (core, frequency), lines = cells(self.histogram), self.histogram.sums
        sums = (np.bincount(core, n, self._width) for n in (frequency * lines, lines))
        total, lines = (found.astype(np.int64) for found in sums)
        self.coresets = CoresetTotals(total, lines, codes.core)

    @property
    def positions(self) -> Ints:
        return self.lines.positions[: self.leafsets]

    def in_use(self) -> Ids:
        return np.flatnonzero(self.positions).astype(np.uint32)

    def partitions(self) -> Partitions[LineList]:
        """All lines, as they now stand."""
        merged = self.leafsets > len(self.codes.standard)
        lines = LineList.held_in(
            select_lines(self.lines, self.positions > 0) if merged else self.lines
        )
        firsts = range(0, len(lines.core), _LINES_PER_PARTITION)
        return LocalPartitions(
            [csr.take_rows(lines, slice(n, n + _LINES_PER_PARTITION)) for n in firsts]
        )

    @cached_property
    def histogram(self) -> KeyCounts:
        return KeyCounts.none().plus(*self.partitions().map(histogram_of).collect())

    def description_length(self) -> objective.DescriptionLength:
        core, frequency = cells(self.histogram)
        return objective.description_length(
            self.histogram.sums,
            frequency,
            objective.code_bits(frequency, self.coresets.total[core]),
            self.codes.core[core],
            self.codes.core_table_bits + float(self.lines.standard_bits[self.in_use()].sum()),
        )

    def gains(self, pairs: Pairs) -> Sequence[Gains]:
        """Range by range. The pairs come by their left leafset, which is the larger."""
        shards, lines = self._engine.shards(), self.lines
        sizes = self._sizes(pairs)
        answers: list[Gains] = []
        for batch in shards.batches("gains", sizes):
            some = csr.take_rows(pairs, batch)
            count = partial(queries.count_lines, some, self._width)
            answer = partial(queries.pair_gains, lines, self.coresets, some)
            answers += shards.ask("gains", count, self._width, sizes[batch], answer)
        return answers

    def merge(self, pairs: Pairs) -> Floats:
        """See `merge_lines`."""
        counts = self._count_merges(pairs)
        unions, opened = len(pairs.left), len(counts.key)
        free = int(self.lines.stop[self.leafsets - 1])
        if self.leafsets + unions > len(self.lines.first) or free + opened > len(self.lines.core):
            spare = opened + free // 3
            self.lines = select_lines(self.lines, self.positions > 0, unions + self.leafsets, spare)
            free = int(self.lines.stop[self.leafsets - 1])
        gains = merge_lines(self.lines, self.coresets, pairs, counts, Slot(self.leafsets, free))
        self.leafsets += int(np.count_nonzero(gains))
        vars(self).pop("histogram", None)
        return gains

    def _sizes(self, pairs: Pairs) -> Ints:
        """A guess at the counts that the shards give for each pair."""
        smaller = np.minimum(pairs.right, self.leafsets - 1)  # any stands in for a planned union
        sizes = self._line_counts(smaller)
        if self.leafsets == len(self.codes.standard):  # a sample's merges have large unions
            mean = min(
                self._engine.shards().number * self._width,
                self.positions.sum() // max(len(sizes), 1),
            )
            sizes[pairs.right >= self.leafsets] = mean
        return sizes // 2 + 1

    def _line_counts(self, leafsets: Ids) -> Ints:
        """The most counts that the shards can give for the lines of each leafset."""
        held = self.lines.stop[leafsets] - self.lines.first[leafsets]
        spread = self._engine.shards().number * np.where(held, held, self._width)
        counts: Ints = np.minimum(spread, self.lines.positions[leafsets])
        return counts

    def _count(self) -> tuple[LineList, Ints]:
        """The lines to hold, and each leafset's positions."""
        self._refuse_if_too_many()
        shards, parts, positions = self._engine.shards(), [], []
        most = self.leafsets * self._width * shards.number  # counts; in batches they take less room
        batches = min(most // COUNTS_ON_DRIVER + 1, _MOST_BATCHES, self.leafsets)
        for some in np.array_split(np.arange(self.leafsets, dtype=np.uint32), batches):
            count = partial(queries.count_lines, Pairs(some, some), self._width)
            rows = shards.sums("lines", count, self._width)
            parts.append(LineList.of(some, rows))
            positions.append(rows.sums())
        return LineList.join(parts), np.concatenate(positions)

    def _refuse_if_too_many(self) -> None:
        """A small table with many columns can have more lines than a huge graph."""
        memory, most = machine_memory(), self.leafsets * self._width
        if most < _MANY_LINES and most * _BYTES_PER_LINE <= memory / 2:
            return
        some = np.arange(_SAMPLED_ONE_IN // 2, self.leafsets, _SAMPLED_ONE_IN, dtype=np.uint32)
        count = partial(queries.count_lines, Pairs(some, some), self._width)
        lines = _SAMPLED_ONE_IN * len(self._engine.shards().sums("lines", count, self._width).key)
        about = f"about {lines / 1e6:,.0f} million pairs of a vertex's value and a value around it"
        needed = lines * _BYTES_PER_LINE
        if needed > 0.6 * memory:
            raise InputError(
                f"there are {about}, which need {needed / 2**30:.1f} of the {memory / 2**30:.1f} "
                "GiB here, and more in a search. Use Spark (to mine, with "
                f"{flag('search_on', word='executors')} and {flag('time_limit')}), "
                "or leave columns out with "
                + flag("exclude_columns")
                + if_values_are_rare(self.codes.usage, (0.6 * memory / needed) ** 0.5)
            )
        if lines >= _MANY_LINES:
            log.info("counting %s, which needs %.1f GiB", about, needed / 2**30)

    def _count_merges(self, pairs: Pairs) -> CsrMatrix:
        count = partial(queries.count_merges, pairs, self._width)
        return self._engine.shards().sums("merges", count, self._width)
