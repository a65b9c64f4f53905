"""All that a search knows of an engine: it asks queries of shards, and merges."""

import operator
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from cspm_spark.arrays.compiling import Ids, Ints
from cspm_spark.arrays.csr import CsrLists, CsrMatrix, even_ranges, stack, sum_rows, transpose
from cspm_spark.dataflow.machine import task_count
from cspm_spark.dataflow.partitions import KeyedRecords, LocalPartitions, Partitions
from cspm_spark.dataflow.session import Caches
from cspm_spark.engines.coresets import CoreTable
from cspm_spark.engines.shard import Pairs, Shard
from cspm_spark.engines.stats import InputCounts

S = TypeVar("S")
T = TypeVar("T")

# Work that might give a task or a thread more counts than this is split into several queries.
COUNTS_PER_QUERY = 24_000_000
_COUNTS_PER_RANGE = 1_000_000
# So few counts reach the driver sooner than a shuffle would add them up.
COUNTS_ON_DRIVER = 8_000_000
_CAUTION, _LEAST_YIELD = 1.5, 1 / 8


@dataclass(frozen=True)
class Shards(Generic[S]):
    """The vertices, split in any way. What is counted on them adds up to the same integers.

    Callables may be sent to another process. They must reach kernels through module globals:
    a kernel that is pickled itself is compiled again in every task.
    """

    partitions: Partitions[S]
    number: int
    parallelism: int  # how many threads or tasks draw answers
    caches: Caches
    moment: str = ""  # for the names of Spark's jobs
    # By query: how many counts the shards last gave for each that was guessed.
    yields: dict[str, float] = field(default_factory=dict)

    @property
    def are_here(self) -> bool:
        return isinstance(self.partitions, LocalPartitions)

    def ask(
        self,
        label: str,
        count: Callable[[S], CsrMatrix],
        width: int,
        sizes: Ints | Ids,
        answer: Callable[[slice, CsrMatrix], T],
    ) -> list[T]:
        """Count rows on every shard, add them up, and draw an answer from each range of rows.

        Keys are below `width`, and `sizes` guesses at each row's length, summed over the shards.
        """
        row_ranges = self.row_ranges(sizes)
        return self.gather(
            label,
            count,
            width,
            row_ranges,
            lambda n, sums: answer(row_ranges[n], sums),
            sizes.sum(),
        )

    def row_ranges(self, sizes: Ints | Ids, counts: int = _COUNTS_PER_RANGE) -> list[slice]:
        """On Spark each range costs a message from every shard, so a small query has few."""
        total = int(sizes.sum())
        worth = self.parallelism if self.are_here else total // _COUNTS_PER_RANGE + 1
        return even_ranges(sizes, task_count(total, counts, min(self.parallelism, worth)))

    def answers(
        self,
        count: Callable[[S], Iterable[CsrMatrix]],
        width: int,
        tasks: int,
        answer: Callable[[int, CsrMatrix], T],
        fetch_as: str | None = None,
    ) -> Partitions[tuple[int, int, T]]:
        """For each range of rows that `count` gives: its number, how many counts it got, and its
        answer from those. With `fetch_as`, a job of that name brings the counts to this process."""
        records: Partitions[Any] = self.partitions.map(count).map(_numbered)
        records = LocalPartitions(records.map(list).collect(fetch_as)) if fetch_as else records
        return records.shuffle(tasks, partial(_answer, answer, width))

    def gather(
        self,
        label: str,
        count: Callable[[S], CsrMatrix],
        width: int,
        row_ranges: Sequence[slice | Ints],
        answer: Callable[[int, CsrMatrix], T],
        counts: int,
    ) -> list[T]:
        """The `answers`, in order. Ranges may overlap. `counts` guesses what the shards give."""
        if not row_ranges:
            return []
        name = f"count {label}{self.moment}"
        tasks = min(len(row_ranges), self.parallelism)
        fetch_as = name if self.are_few(label, counts) else None
        found = self.answers(partial(_by_range, count, row_ranges), width, tasks, answer, fetch_as)
        _, given, answers = zip(*sorted(found.collect(name)), strict=True)
        self.yields[label] = sum(given) / max(counts, 1)
        return list(answers)

    def are_few(self, label: str, counts: int) -> bool:
        return self._expected(label, counts) <= COUNTS_ON_DRIVER

    def _expected(self, label: str, counts: int) -> int:
        return int(counts * np.clip(_CAUTION * self.yields.get(label, 1), _LEAST_YIELD, 1))

    def batches(self, label: str, sizes: Ints) -> list[slice]:
        """Ranges of rows that are each few enough for one query."""
        counts = self._expected(label, sizes.sum())
        return even_ranges(sizes, counts // (COUNTS_PER_QUERY * self.parallelism) + 1)

    def sums(self, label: str, count: Callable[[S], CsrMatrix], width: int) -> CsrMatrix:
        """The rows that all shards count, added up in this process."""
        parts = self.partitions.map(count).map(_Filled.of).collect(f"count {label}{self.moment}")
        return _added(parts, width)

    def total(self, label: str, count: Callable[[S], Ints | Ids]) -> Ints:
        """The sum of one array from each shard."""
        counts = self.partitions.map(count).map(lambda counts: counts.astype(np.int64))
        return counts.reduce(f"count {label}{self.moment}", operator.add)


class _Filled(NamedTuple):
    """The rows for which a shard has counted anything. With many shards, those are few."""

    of_all: int
    number: Ids
    rows: CsrMatrix

    @staticmethod
    def of(rows: CsrMatrix) -> "_Filled":
        number = np.flatnonzero(rows.start[1:] > rows.start[:-1])
        start = np.append(rows.start[number], rows.start[-1])
        return _Filled(len(rows.start) - 1, number.astype(np.uint32), rows._replace(start=start))


def _added(parts: list[_Filled], width: int) -> CsrMatrix:
    numbers = CsrLists.of_one_each(np.concatenate([part.number for part in parts]))
    sources, rows = transpose(numbers, parts[0].of_all), stack([part.rows for part in parts])
    parts.clear()
    return sum_rows(sources, rows, width)


def _by_range(
    count: Callable[[S], CsrMatrix], row_ranges: Sequence[slice | Ints], shard: S
) -> Iterable[CsrMatrix]:
    rows = count(shard)
    return (
        rows.section(r.start, r.stop) if isinstance(r, slice) else rows.take(r) for r in row_ranges
    )


def _numbered(ranges: Iterable[CsrMatrix]) -> KeyedRecords[_Filled]:
    return enumerate(map(_Filled.of, ranges))


def _answer(
    answer: Callable[[int, CsrMatrix], T], width: int, number: int, parts: list[_Filled]
) -> tuple[int, int, T]:
    counts = sum(len(part.rows.key) for part in parts)
    return number, counts, answer(number, _added(parts, width))


class Engine(Protocol):
    counts: InputCounts
    edges_by_kind: Ints
    entries: int  # of the whole graph's first covers together
    share: float  # of the vertices that it has: all, unless it is a sample
    skew: float  # at first, the cover that a value lies in is so many times the mean cover

    def shards(self) -> Shards[Shard]:
        """As they stand after all merges so far."""

    def sampled(self, share: float) -> AbstractContextManager["Engine"]:
        """That share of the graph's vertices, chosen by their ids, before any merge."""

    def merge(self, merges: Pairs) -> None:
        """Rewrite the covers. The unions take the next leafset numbers, in order."""

    def use_coresets(self, coresets: CoreTable) -> None:
        """Cover each vertex's own values with these. Call it once, before any merge."""
