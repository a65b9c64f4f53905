"""Data in partitions, here or on Spark.

A rule about data is written once, as a function of a partition: an Arrow table, a shard, anything.
So both engines do alike, whatever Spark's casts or ANSI mode would have done.
"""

import operator
import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import cache, reduce
from itertools import chain, groupby
from typing import Any, Generic, TypeVar

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.csr import split_rows
from cspm_spark.dataflow.machine import available_cores
from cspm_spark.dataflow.session import Caches

T = TypeVar("T")
S = TypeVar("S")
KeyedRecords = Iterable[tuple[int, T]]  # each with the number of its group

PARTITION_ROWS = 250_000


class Partitions(ABC, Generic[T]):
    @abstractmethod
    def map(self, step: Callable[[T], S]) -> "Partitions[S]": ...

    def flat_map(self, step: Callable[[T], Iterable[S]]) -> "Partitions[S]":
        """Each partition gives any number."""
        return LocalPartitions([*chain(*self.map(lambda one: [*step(one)]).collect())])

    def as_int64(self, columns: dict[str, str], step: Callable[[T], T]) -> "Partitions[T]":
        """For a `step` that would only rename signed integer `columns`, and make them 64 bits."""
        return self.map(step)

    @abstractmethod
    def fold(
        self, name: str, summarise: Callable[[T], S], combine: Callable[[S, S], S]
    ) -> S | None:
        """Combine the summaries of all partitions, in any order. None if there is no partition."""

    def reduce(self, name: str, combine: Callable[[T, T], T]) -> T:
        """Combine all partitions, in any order. There must be one."""
        found = self.fold(name, lambda partition: partition, combine)
        assert found is not None
        return found

    def collect(self, name: str = "collect") -> list[T]:
        """All partitions, in this process."""
        return self.fold(name, lambda partition: [partition], operator.add) or []

    def plus(self, others: Sequence["Partitions[T]"]) -> "Partitions[T]":
        """With those of the same kind."""
        return LocalPartitions(
            [partition for some in (self, *others) for partition in some.collect()]
        )

    @abstractmethod
    def cache(self, caches: Caches) -> "Partitions[T]":
        """To be computed once, however often they are used."""

    @abstractmethod
    def shuffle(
        self, tasks: int, receive: Callable[[int, list[Any]], S], *more: "Partitions[Any]"
    ) -> "Partitions[S]":
        """One for each key that has records. Each partition, here and in `more`, is `KeyedRecords`.

        Records come in any order. Spark may deliver some keys again after a loss, so where a
        record goes must depend on its content alone.
        """


Frame = Partitions[pa.Table]


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """By process, since a fork has none of its parent's threads. No step may itself `map`."""
    return ThreadPoolExecutor(available_cores(), "cspm")


@dataclass(frozen=True)
class LocalPartitions(Partitions[T]):
    partitions: list[T]

    def map(self, step: Callable[[T], S]) -> "LocalPartitions[S]":
        # The first table goes alone: imports that Arrow puts off can deadlock between threads.
        alone = 1 if len(self.partitions) < 2 or isinstance(self.partitions[0], pa.Table) else 0
        done = [step(partition) for partition in self.partitions[:alone]]
        rest = [
            _threads(os.getpid()).submit(step, partition) for partition in self.partitions[alone:]
        ]
        try:
            return LocalPartitions([*done, *(future.result() for future in rest)])
        finally:  # after a failure, nothing may go on behind the caller's back
            wait([future for future in rest if not future.cancel()])

    def fold(
        self, name: str, summarise: Callable[[T], S], combine: Callable[[S, S], S]
    ) -> S | None:
        return reduce(combine, map(summarise, self.partitions)) if self.partitions else None

    def collect(self, name: str = "collect") -> list[T]:
        return self.partitions

    def cache(self, caches: Caches) -> "LocalPartitions[T]":
        return self

    def shuffle(
        self, tasks: int, receive: Callable[[int, list[Any]], S], *more: Partitions[Any]
    ) -> "LocalPartitions[S]":
        senders: list[Partitions[Any]] = [self, *more]
        sent = chain.from_iterable(chain(*records.map(list).collect()) for records in senders)
        return LocalPartitions(by_group(sent)).map(lambda group: receive(*group))


def union_all(all_: Sequence[Partitions[T]]) -> Partitions[T]:
    return all_[0].plus(all_[1:]) if all_[1:] else all_[0]


def repartition(frame: Frame, column: str, groups: int, caches: Caches) -> Frame:
    """One partition for the rows of each integer in the column, from -1 on."""

    records = frame.map(lambda rows: split_rows(rows, np.asarray(rows[column]) % (groups + 1)))
    return records.shuffle(groups, lambda _, tables: pa.concat_tables(tables)).cache(caches)


def union_over(frame: Frame, name: str, find: Callable[[pa.Table], Iterable[S]]) -> set[S]:
    """All that is found in any partition."""
    found: set[S] | None = frame.fold(name, lambda table: set(find(table)), operator.or_)
    return found or set()


def tables_in(partitions: Iterable[pa.Table | Iterable[pa.Table]]) -> Iterator[pa.Table]:
    return chain.from_iterable([p] if isinstance(p, pa.Table) else p for p in partitions)


def split_table(table: pa.Table, rows: int = PARTITION_ROWS) -> list[pa.Table]:
    # Without columns, a slice has as many rows as it is asked for.
    size = len(table)
    return [table.slice(first, min(rows, size - first)) for first in range(0, size, rows)]


def rebatched(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """In partitions of the usual size, since each costs as much as thousands of rows."""
    for _, alike in groupby(tables, lambda table: table.schema):
        for some in in_batches(alike, len, PARTITION_ROWS // 2):
            yield from split_table(pa.concat_tables(some).combine_chunks() if some[1:] else some[0])


def in_batches(things: Iterable[T], size_of: Callable[[T], int], enough: int) -> Iterator[list[T]]:
    waiting, size = [], 0
    for thing in things:
        waiting.append(thing)
        if (size := size + size_of(thing)) >= enough:
            yield waiting
            waiting, size = [], 0
    if waiting:
        yield waiting


def by_group(records: KeyedRecords[T]) -> list[tuple[int, list[T]]]:
    groups = defaultdict(list)
    for number, message in records:
        groups[number].append(message)
    return sorted(groups.items())
