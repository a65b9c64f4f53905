"""CT_L as a search sees it: the frequency of each line, and no positions."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.ragged import Rows
from cspm_spark.dataflow.partitions import LocalPartitions, Partitions
from cspm_spark.engines.kernels.coresets import CoreTable
from cspm_spark.engines.kernels.shard import Pairs
from cspm_spark.engines.protocol import Engine
from cspm_spark.search import objective, queries
from cspm_spark.search.gains import Coresets, Slot, merge_lines
from cspm_spark.search.lines import Histogram, LineList, select_lines
from cspm_spark.search.queries import Gains

_LINES_PER_PARTITION = 500_000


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

    def __init__(self, engine: Engine, spelling: Floats, codes: Codes) -> None:
        self._engine, self.codes = engine, codes
        self.leafsets, self._width = len(spelling), len(codes.core)
        held, positions = self._count()
        self.lines = held.indexed(positions, spelling)
        self.coresets = Coresets(*self.histogram.by_coreset(self._width), codes.core)

    @property
    def positions(self) -> Ints:
        return self.lines.positions[: self.leafsets]

    def in_use(self) -> Ids:
        return np.flatnonzero(self.positions).astype(np.uint32)

    def partitions(self) -> Partitions[LineList]:
        """All lines, as they now stand."""
        lines = LineList.held_in(select_lines(self.lines, self.positions > 0))
        firsts = range(0, len(lines.core), _LINES_PER_PARTITION)
        return LocalPartitions([lines.take(slice(n, n + _LINES_PER_PARTITION)) for n in firsts])

    @cached_property
    def histogram(self) -> Histogram:
        return Histogram.join(self.partitions().map(Histogram.of).collect())

    def description_length(self) -> objective.DescriptionLength:
        core, frequency = self.histogram.cells()
        return objective.description_length(
            self.histogram.lines,
            frequency,
            objective.code_bits(frequency, self.coresets.total[core]),
            self.codes.core[core],
            self.codes.core_table_bits + float(self.lines.spelling[self.in_use()].sum()),
        )

    def gains(self, pairs: Pairs) -> Sequence[Gains]:
        """Range by range. The pairs come by their left leafset, which is the larger."""
        shards, lines = self._engine.shards(), self.lines
        sizes = self._sizes(pairs)
        answers: list[Gains] = []
        for batch in shards.batches("gains", sizes):
            some = pairs.take(batch)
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
        return self._line_counts(smaller) // 2 + 1

    def _line_counts(self, leafsets: Ids) -> Ints:
        """The most counts that the shards can give for the lines of each leafset."""
        held = self.lines.stop[leafsets] - self.lines.first[leafsets]
        spread = self._engine.shards().number * np.where(held, held, self._width)
        counts: Ints = np.minimum(spread, self.lines.positions[leafsets])
        return counts

    def _count(self) -> tuple[LineList, Ints]:
        """The lines to hold, and each leafset's positions."""
        leafsets = np.arange(self.leafsets, dtype=np.uint32)
        count = partial(queries.count_lines, Pairs(leafsets, leafsets), self._width)
        rows = self._engine.shards().sums("lines", count, self._width)
        return LineList.of(leafsets, rows), rows.sums()

    def _count_merges(self, pairs: Pairs) -> Rows:
        count = partial(queries.count_merges, pairs, self._width)
        return self._engine.shards().sums("merges", count, self._width)
