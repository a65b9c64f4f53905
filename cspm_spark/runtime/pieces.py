"""Data in pieces, here or on Spark.

A rule about data is written once, as a function of a piece: an Arrow table, a shard, anything.
So both engines do alike, whatever Spark's casts or ANSI mode would have done.
"""

import operator
import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import chain
from typing import Any, Generic, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.runtime.machine import available_cores
from cspm_spark.runtime.session import Caches

T = TypeVar("T")
S = TypeVar("S")
Mail = Iterable[tuple[int, T]]  # messages, each for a numbered group

PIECE_ROWS = 250_000


class Pieces(ABC, Generic[T]):
    @abstractmethod
    def map(self, step: Callable[[T], S]) -> "Pieces[S]": ...

    @abstractmethod
    def fold(
        self, name: str, summarise: Callable[[T], S], combine: Callable[[S, S], S]
    ) -> S | None:
        """Combine the summaries of all pieces, in any order. None if there is no piece."""

    def collect(self, name: str = "collect") -> list[T]:
        """All pieces, in this process."""
        return self.fold(name, lambda piece: [piece], operator.add) or []

    def plus(self, others: Sequence["Pieces[T]"]) -> "Pieces[T]":
        """With those of the same kind."""
        return LocalPieces([piece for some in (self, *others) for piece in some.collect()])

    @abstractmethod
    def kept(self, caches: Caches, in_memory: bool = False) -> "Pieces[T]":
        """To be computed once, however often they are used."""

    @abstractmethod
    def shuffle(
        self, tasks: int, receive: Callable[[int, list[Any]], S], *more: "Pieces[Any]"
    ) -> "Pieces[S]":
        """A piece for each group that gets mail. Each piece, here and in `more`, is a `Mail`.

        Messages come in any order. Spark may deliver some groups again after a loss, so where a
        message goes must depend on its content alone.
        """


Frame = Pieces[pa.Table]


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """By process, since a fork has none of its parent's threads. No step may itself `map`."""
    return ThreadPoolExecutor(available_cores(), "cspm")


@dataclass(frozen=True)
class LocalPieces(Pieces[T]):
    pieces: list[T]

    def map(self, step: Callable[[T], S]) -> "LocalPieces[S]":
        # The first table goes alone: imports that Arrow puts off can deadlock between threads.
        alone = len(self.pieces) < 2 or isinstance(self.pieces[0], pa.Table)
        done = [step(piece) for piece in self.pieces[:alone]]
        rest = [_threads(os.getpid()).submit(step, piece) for piece in self.pieces[alone:]]
        try:
            return LocalPieces([*done, *(future.result() for future in rest)])
        finally:  # after a failure, nothing may go on behind the caller's back
            wait([future for future in rest if not future.cancel()])

    def fold(
        self, name: str, summarise: Callable[[T], S], combine: Callable[[S, S], S]
    ) -> S | None:
        return reduce(combine, map(summarise, self.pieces)) if self.pieces else None

    def collect(self, name: str = "collect") -> list[T]:
        return self.pieces

    def kept(self, caches: Caches, in_memory: bool = False) -> "LocalPieces[T]":
        return self

    def shuffle(
        self, tasks: int, receive: Callable[[int, list[Any]], S], *more: Pieces[Any]
    ) -> "LocalPieces[S]":
        senders: list[Pieces[Any]] = [self, *more]
        sent = chain.from_iterable(chain(*mail.map(list).collect()) for mail in senders)
        return LocalPieces(by_group(sent)).map(lambda group: receive(*group))


def joined(all_: Sequence[Pieces[T]]) -> Pieces[T]:
    return all_[0].plus(all_[1:]) if all_[1:] else all_[0]


def regroup(frame: Frame, column: str, groups: int, caches: Caches) -> Frame:
    """One piece for the rows of each integer in the column."""
    mail = frame.map(partial(split_by, column=column))
    return mail.shuffle(groups, lambda _, tables: pa.concat_tables(tables)).kept(caches)


def split_by(table: pa.Table, column: str) -> Iterator[tuple[int, pa.Table]]:
    for key in table[column].unique().to_pylist():
        yield key, table.filter(pc.equal(table[column], key))


def union_over(frame: Frame, name: str, find: Callable[[pa.Table], Iterable[S]]) -> set[S]:
    """All that is found in any piece."""
    found: set[S] | None = frame.fold(name, lambda table: set(find(table)), operator.or_)
    return found or set()


def tables_in(pieces: Iterable[pa.Table | Iterable[pa.Table]]) -> Iterator[pa.Table]:
    return chain.from_iterable([p] if isinstance(p, pa.Table) else p for p in pieces)


def cut(table: pa.Table, rows: int = PIECE_ROWS) -> list[pa.Table]:
    # Without columns, a slice has as many rows as it is asked for.
    size = len(table)
    return [table.slice(first, min(rows, size - first)) for first in range(0, size, rows)]


def by_group(mail: Mail[T]) -> list[tuple[int, list[T]]]:
    groups = defaultdict(list)
    for number, message in mail:
        groups[number].append(message)
    # Negative numbers come last.
    return sorted(groups.items(), key=lambda group: (group[0] < 0, group[0]))
