"""CT_L for a search on the executors. A query recounts the lines that it needs.

So the driver has only figures by leafset and by coreset, and the lines that one round changes.
While all lines are few, it keeps a copy, which spares small queries the recount.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.ragged import Lists, Rows, stack
from cspm_spark.dataflow.partitions import Partitions
from cspm_spark.engines.kernels.shard import Pairs, Shard
from cspm_spark.search import queries
from cspm_spark.search.candidates import among, distinct
from cspm_spark.search.code_table import CodeTable
from cspm_spark.search.gains import Coresets
from cspm_spark.search.lines import Histogram, LineList, line_keys
from cspm_spark.search.queries import Gains

T = TypeVar("T")

# Each range of pairs gets its own copy of its leafsets' lines, so ranges are long.
_COUNTS_PER_RANGE = 12_000_000
LINES_ON_DRIVER = 2_000_000


class RecountedTable(CodeTable):
    _counted: Partitions[LineList] | None = None
    _has_copy = False

    def partitions(self) -> Partitions[LineList]:
        if self._counted is None:
            shards, width = self._engine.shards(), self._width
            leafsets = np.arange(self.leafsets, dtype=np.uint32)
            users = shards.total("users", queries.count_users)
            cores = self.codes.usage.sum() // self._engine.counts.holders + 1
            row_ranges = shards.row_ranges(np.minimum(users * cores, width) + 1)
            count = partial(queries.count_lines, Pairs(leafsets, leafsets), width)
            lines = shards.answers(count, width, row_ranges, partial(_as_lines, row_ranges))
            self._counted = lines.kept(shards.caches)
        return self._counted

    @cached_property
    def histogram(self) -> Histogram:
        return self._summed()[0]

    def gains(self, pairs: Pairs) -> Sequence[Gains]:
        sizes, answers = self._sizes(pairs), list[Gains]()
        if self._keeps_copy() and self._engine.shards().are_few("gains", sizes.sum()):
            return super().gains(pairs)
        for batch in self._engine.shards().batches("gains", sizes):
            answer = partial(_gains, self.coresets, self.lines.spelling[: self.leafsets])
            answers += self._ask("gains", queries.count_lines, pairs.take(batch), answer)
        return answers

    def merge(self, pairs: Pairs) -> Floats:
        self._keeps_copy()
        self._counted = None
        gains = super().merge(pairs)
        if not self._has_copy:
            self._hold([])
        return gains

    def _keeps_copy(self) -> bool:
        few = bool(self.coresets.lines.sum() <= LINES_ON_DRIVER)
        if few != self._has_copy:
            self._hold(self.partitions().collect("fetch the lines") if few else [])
            self._has_copy = few
        return few

    def _hold(self, parts: Sequence[LineList]) -> None:
        lines = LineList.join(parts)
        lines = lines.take(np.unique(lines.keys(), return_index=True)[1])
        self.lines = lines.indexed(self.positions, self.lines.spelling[: self.leafsets])

    def _summed(self) -> tuple[Histogram, Ints]:
        positions, parts = np.zeros(self.leafsets, np.int64), []
        for histogram, leafsets, sums in self.partitions().map(_summary).collect("count lines"):
            positions[leafsets] = sums
            parts.append(histogram)
        return Histogram.join(parts), positions

    def _count(self) -> tuple[LineList, Ints]:
        self.histogram, positions = self._summed()
        return LineList.join([]), positions

    def _count_merges(self, pairs: Pairs) -> Rows:
        if self._has_copy:
            return super()._count_merges(pairs)
        counts, parts = zip(*self._ask("merges", queries.count_merges, pairs, _met), strict=True)
        self._hold(parts)
        return stack(counts)

    def _ask(
        self,
        label: str,
        count: Callable[[Pairs, int, Shard], Rows],
        pairs: Pairs,
        answer: Callable[[Pairs, Rows, Ids, Rows], T],
    ) -> list[T]:
        """`answer` gets a range of pairs and their counts, and its leafsets and their lines."""
        shards = self._engine.shards()
        leafsets = _named_by(pairs, self.leafsets)
        sizes = self._sizes(pairs)
        row_ranges = shards.row_ranges(sizes, _COUNTS_PER_RANGE)
        rows = []
        for row_range in row_ranges:
            its = np.searchsorted(leafsets, _named_by(pairs.take(row_range), self.leafsets))
            rows.append(
                np.append(np.arange(row_range.start, row_range.stop), len(pairs.left) + its)
            )
        counts = partial(_with_lines, count, pairs, leafsets, self._width)
        answers = partial(_answered, answer, pairs, row_ranges, self.leafsets)
        size = int(sizes.sum() + self._line_counts(leafsets).sum())
        return shards.gather(label, counts, self._width, rows, answers, size)


def _named_by(pairs: Pairs, known: int) -> Ids:
    named = np.zeros(known, np.bool_)
    for side in pairs:
        named[side[side < known]] = True
    return np.flatnonzero(named).astype(np.uint32)


def _with_lines(
    count: Callable[[Pairs, int, Shard], Rows], pairs: Pairs, named: Ids, width: int, shard: Shard
) -> Rows:
    lines = queries.count_lines(Pairs(named, named), width, shard)
    return stack([count(pairs, width, shard), lines])


def _answered(
    answer: Callable[[Pairs, Rows, Ids, Rows], T],
    pairs: Pairs,
    row_ranges: list[slice],
    known: int,
    number: int,
    sums: Rows,
) -> T:
    some = pairs.take(row_ranges[number])
    size, leafsets = len(some.left), _named_by(some, known)
    lines = sums.section(size, size + len(leafsets))
    return answer(some, sums.section(0, size), leafsets, lines)


def _gains(
    coresets: Coresets, spelling: Floats, pairs: Pairs, both: Rows, leafsets: Ids, rows: Rows
) -> Gains:
    positions = np.zeros(len(spelling), np.int64)
    positions[leafsets] = rows.sums()
    lines = LineList.of(leafsets, rows, len(coresets.code)).indexed(positions, spelling)
    return queries.pair_gains(lines, coresets, pairs, slice(None), both)


def _met(pairs: Pairs, both: Rows, leafsets: Ids, rows: Rows) -> tuple[Rows, LineList]:
    """The counts, and only the lines that the merges would change."""
    pair = Lists(both.start, both.key).owners()
    lines = LineList(leafsets[Lists(rows.start, rows.key).owners()], rows.key, rows.tally)
    changed = distinct(np.concatenate([line_keys(side[pair], both.key) for side in pairs]))
    return both, lines.take(among(lines.keys(), changed))


def _as_lines(row_ranges: list[slice], number: int, sums: Rows) -> LineList:
    leafsets = np.arange(row_ranges[number].start, row_ranges[number].stop, dtype=np.uint32)
    return LineList(leafsets[Lists(sums.start, sums.key).owners()], sums.key, sums.tally)


def _summary(lines: LineList) -> tuple[Histogram, Ints, Ints]:
    sums = np.bincount(lines.leafset, lines.frequency).astype(np.int64)
    return Histogram.of(lines), np.flatnonzero(sums), sums[sums > 0]
