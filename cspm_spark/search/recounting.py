"""CT_L for a search on the executors. A query recounts the lines that it needs.

So the driver has only figures by leafset and by coreset, and the lines that one round changes.
While all lines are few, it keeps a copy, which spares small queries the recount.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from cspm_spark.arrays import csr
from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.csr import CsrLists, CsrMatrix, KeyCounts
from cspm_spark.dataflow.machine import task_count
from cspm_spark.dataflow.partitions import Partitions
from cspm_spark.engines.protocol import COUNTS_PER_QUERY
from cspm_spark.engines.shard import Pairs, Shard
from cspm_spark.search import queries
from cspm_spark.search.code_table import CodeTable, LineList, histogram_of
from cspm_spark.search.gains import CoresetTotals
from cspm_spark.search.queries import Gains
from cspm_spark.search.selection import distinct, in_sorted

T = TypeVar("T")

# For gains, each range of pairs gets its own copy of its leafsets' lines, so ranges are long.
_COUNTS_PER_RANGE = 12_000_000
_RANGES_PER_TASK = 8  # when all lines are counted
LINES_ON_DRIVER = 2_000_000


class _Group(NamedTuple):
    """What one answer is drawn from."""

    pairs: Ints  # their rows in the query
    own: int  # it answers for so many of them; the others only touch its leafsets
    leafsets: Ids  # ascending


class RecountedTable(CodeTable):
    _counted: Partitions[LineList] | None = None
    _has_copy = False

    def partitions(self) -> Partitions[LineList]:
        if self._counted is None:
            shards, width = self._engine.shards(), self._width
            users = shards.total("users", queries.count_users)
            cores = self.codes.usage.sum() // self._engine.counts.holders + 1
            row_ranges = shards.row_ranges(np.minimum(users * cores, width) + 1)
            tasks = min(
                len(row_ranges), task_count(len(row_ranges), _RANGES_PER_TASK, shards.parallelism)
            )
            count = partial(_count_ranges, row_ranges, width)
            lines = shards.answers(count, width, tasks, partial(_as_lines, row_ranges))
            self._counted = lines.map(lambda answer: answer[2]).cache(shards.caches)
        return self._counted

    @cached_property
    def histogram(self) -> KeyCounts:
        return self._summed()[0]

    def gains(self, pairs: Pairs) -> Sequence[Gains]:
        shards, sizes = self._engine.shards(), self._sizes(pairs)
        if self._keeps_copy() and shards.are_few("gains", sizes.sum()):
            return super().gains(pairs)
        # The lines are counted too: a right leafset's for each pair, and a left one's once.
        sizes += self._line_counts(pairs.right)
        lefts, first = np.unique(pairs.left, return_index=True)
        sizes[first] += self._line_counts(lefts)
        answers: list[Gains] = []
        answer = partial(_gains, self.coresets, self.lines.standard_bits[: self.leafsets])
        for batch in shards.batches("gains", sizes):
            some, groups = csr.take_rows(pairs, batch), []
            for row_range in shards.row_ranges(sizes[batch], _COUNTS_PER_RANGE):
                rows = np.arange(row_range.start, row_range.stop)
                groups.append(
                    _Group(rows, len(rows), _named_by(csr.take_rows(some, rows), self.leafsets))
                )
            answers += self._ask("gains", queries.count_lines, some, groups, answer)
        return answers

    def merge(self, pairs: Pairs) -> Floats:
        self._keeps_copy(int(self._sizes(pairs).sum()))
        self._counted = None
        gains = super().merge(pairs)
        if not self._has_copy:
            self._hold([])
        return gains

    def _keeps_copy(self, coming: int = 0) -> bool:
        """So many counts are `coming`, which only a driver with the copy would have to add up."""
        few = bool(self.coresets.lines.sum() <= LINES_ON_DRIVER and coming <= COUNTS_PER_QUERY)
        if few != self._has_copy:
            self._hold(self.partitions().collect("fetch the lines") if few else [])
            self._has_copy = few
        return few

    def _hold(self, parts: list[LineList]) -> None:
        """Each part is a range of the leafsets, in order."""
        parts.sort(key=lambda part: part.leafset[:1].tolist())
        lines = LineList.join(parts)
        self.lines = lines.indexed(self.positions, self.lines.standard_bits[: self.leafsets])

    def _summed(self) -> tuple[KeyCounts, Ints]:
        summaries = self.partitions().map(_summary)
        histogram, by_leafset = summaries.reduce(
            "count lines", lambda a, b: (*map(KeyCounts.plus, a, b),)
        )
        return histogram, by_leafset.at(np.arange(self.leafsets))

    def _count(self) -> tuple[LineList, Ints]:
        self.histogram, positions = self._summed()
        return LineList.join([]), positions

    def _count_merges(self, pairs: Pairs) -> CsrMatrix:
        if self._has_copy:
            return super()._count_merges(pairs)
        answers = self._ask("merges", queries.count_merges, pairs, self._by_leafset(pairs), _met)
        rows, counts, lines = map(list, zip(*answers, strict=True))
        self._hold(lines)
        del answers, lines
        order = np.argsort(np.concatenate(rows)).astype(np.uint32)
        return csr.sum_rows(CsrLists.of_one_each(order), csr.stack(counts), self._width)

    def _by_leafset(self, pairs: Pairs) -> list[_Group]:
        """Each leafset's lines go to one group. A merge has far fewer counts, and may go to two."""
        named, sizes = _named_by(pairs, self.leafsets), self._sizes(pairs)
        numbers = self.leafsets + len(sizes)  # with the unions that are only planned
        weight = np.bincount(named, self._line_counts(named), numbers)
        for side in pairs:
            weight += np.bincount(side, sizes, numbers)
        groups = []
        for span in self._engine.shards().row_ranges(weight.astype(np.int64), _COUNTS_PER_RANGE):
            left, right, its = ((span.start <= n) & (n < span.stop) for n in (*pairs, named))
            rows = np.append(np.flatnonzero(left), np.flatnonzero(right & ~left))
            groups.append(_Group(rows, int(left.sum()), named[its]))
        return groups

    def _ask(
        self,
        label: str,
        count: Callable[[Pairs, int, Shard], CsrMatrix],
        pairs: Pairs,
        groups: list[_Group],
        answer: Callable[[_Group, Pairs, CsrMatrix, CsrMatrix], T],
    ) -> list[T]:
        """`answer` gets a group, its pairs, their counts, and the lines of its leafsets."""
        named, size = _named_by(pairs, self.leafsets), len(pairs.left)
        rows = [np.append(g.pairs, size + np.searchsorted(named, g.leafsets)) for g in groups]
        counts = partial(_with_lines, count, pairs, named, self._width)
        answers = partial(_answered, answer, pairs, groups)
        guess = int(self._sizes(pairs).sum() + self._line_counts(named).sum())
        return self._engine.shards().gather(label, counts, self._width, rows, answers, guess)


def _named_by(pairs: Pairs, known: int) -> Ids:
    named = np.zeros(known, np.bool_)
    for side in pairs:
        named[side[side < known]] = True
    return np.flatnonzero(named).astype(np.uint32)


def _with_lines(
    count: Callable[[Pairs, int, Shard], CsrMatrix],
    pairs: Pairs,
    named: Ids,
    width: int,
    shard: Shard,
) -> CsrMatrix:
    lines = queries.count_lines(Pairs(named, named), width, shard)
    return csr.stack([count(pairs, width, shard), lines])


def _answered(
    answer: Callable[[_Group, Pairs, CsrMatrix, CsrMatrix], T],
    pairs: Pairs,
    groups: list[_Group],
    number: int,
    sums: CsrMatrix,
) -> T:
    group = groups[number]
    size = len(group.pairs)
    lines = sums.section(size, size + len(group.leafsets))
    return answer(group, csr.take_rows(pairs, group.pairs), sums.section(0, size), lines)


def _gains(
    coresets: CoresetTotals,
    standard_bits: Floats,
    group: _Group,
    pairs: Pairs,
    both: CsrMatrix,
    rows: CsrMatrix,
) -> Gains:
    positions = np.zeros(len(standard_bits), np.int64)
    positions[group.leafsets] = rows.sums()
    lines = LineList.of(group.leafsets, rows).indexed(positions, standard_bits)
    return queries.pair_gains(lines, coresets, pairs, slice(None), both)


def _met(
    group: _Group, pairs: Pairs, both: CsrMatrix, rows: CsrMatrix
) -> tuple[Ints, CsrMatrix, LineList]:
    """Its own merges' rows and counts, and only those of its lines that a merge would change."""
    pair = both.parent_rows()
    lines = LineList.of(group.leafsets, rows)
    changed = distinct(np.concatenate([csr.pair_keys(side[pair], both.key) for side in pairs]))
    lines = csr.take_rows(lines, in_sorted(lines.keys(), changed))
    return group.pairs[: group.own], both.section(0, group.own), lines


def _count_ranges(row_ranges: list[slice], width: int, shard: Shard) -> Iterator[CsrMatrix]:
    """One at a time: with very many columns, even a small shard has nearly all lines."""
    for span in row_ranges:
        leafsets = np.arange(span.start, span.stop, dtype=np.uint32)
        yield queries.count_lines(Pairs(leafsets, leafsets), width, shard)


def _as_lines(row_ranges: list[slice], number: int, sums: CsrMatrix) -> LineList:
    leafsets = np.arange(row_ranges[number].start, row_ranges[number].stop, dtype=np.uint32)
    return LineList.of(leafsets, sums)


def _summary(lines: LineList) -> tuple[KeyCounts, ...]:
    return histogram_of(lines), KeyCounts.of(lines.leafset.astype(np.int64), lines.frequency)
