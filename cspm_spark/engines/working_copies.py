"""The Spark engine's shards. Its only state is the cached neighbourhoods and the list of merges.

So plans never deepen, and Spark can rebuild whatever an executor loses. To spare opening a shard
and replaying the merges in every job, each executor keeps a working copy in Spark's scratch
folder, to which each merge is applied once. A copy that is missing only costs the time to make it.

A job first sends only the shards' names and the last rounds of merges, because sending the
neighbourhoods takes as long as most queries. If a task finds no usable copy, the job runs again
with them. Once that happens often, the first try is skipped.
"""

import os
import pickle
import shutil
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cspm_spark.arrays.csr import take_rows
from cspm_spark.arrays.hashing import id_hashes
from cspm_spark.dataflow.partitions import Partitions
from cspm_spark.dataflow.session import Caches
from cspm_spark.dataflow.spark_partitions import CacheMiss
from cspm_spark.engines.neighbourhoods import Neighbourhoods
from cspm_spark.engines.shard import Pairs, Shard

T = TypeVar("T")
S = TypeVar("S")

_JOBS_PER_MISS, _RECENT_ROUNDS = 8, 3


class _InitialShard(NamedTuple):
    name: str
    opened: Callable[[], Shard] | None  # called only to make a working copy


@dataclass
class _Tries:
    jobs: int = 0
    misses: int = 0


@dataclass(frozen=True)
class _WorkingCopies(Partitions[T]):
    """A job is first tried with no more than the names of the working copies.

    Sending the shards themselves to Python would take as long as most queries.
    """

    by_name: Partitions[T]
    whole: Callable[[], Partitions[T]]  # planned only if it is needed
    tries: _Tries

    def map(self, step: Callable[[T], S]) -> "_WorkingCopies[S]":
        return _WorkingCopies(self.by_name.map(step), lambda: self.whole().map(step), self.tries)

    def fold(
        self, name: str, summarise: Callable[[T], S], combine: Callable[[S, S], S]
    ) -> S | None:
        self.tries.jobs += 1
        # The first job always misses. So may many, where tasks often move between executors.
        if self.tries.misses <= 1 + self.tries.jobs // _JOBS_PER_MISS:
            try:
                return self.by_name.fold(name, summarise, combine)
            except CacheMiss:
                self.tries.misses += 1
        return self.whole().fold(name, summarise, combine)

    def cache(self, caches: Caches) -> Partitions[T]:
        return self.whole().cache(caches)

    def shuffle(
        self, tasks: int, receive: Callable[[int, list[Any]], S], *more: Partitions[Any]
    ) -> "_WorkingCopies[S]":
        by_name = self.by_name.shuffle(tasks, receive, *more)
        return _WorkingCopies(
            by_name, lambda: self.whole().shuffle(tasks, receive, *more), self.tries
        )


class SparkShards:
    def __init__(
        self,
        vertices: Partitions[Neighbourhoods],
        opened: Callable[[Neighbourhoods], Shard],
        caches: Caches,
    ) -> None:
        self._first = vertices.map(partial(_named, opened))
        self._names = self._first.map(lambda one: one._replace(opened=None)).cache(caches)
        self._run, self._tries = f"cspm-{uuid.uuid4().hex}", _Tries()

    def after(self, rounds: list[Pairs]) -> Partitions[Shard]:
        """A copy that is found by its name gets only the latest merges."""
        rounds, recent = [*rounds], rounds[-_RECENT_ROUNDS:]
        earlier = sum(len(merges.left) for merges in rounds[:-_RECENT_ROUNDS])
        return _WorkingCopies(
            self._names.map(partial(_current, self._run, earlier, Pairs.join(recent))),
            lambda: self._first.map(partial(_current, self._run, 0, Pairs.join(rounds))),
            self._tries,
        )

    def close(self) -> None:
        """What this misses goes when the executor ends."""
        run = self._run
        with suppress(Exception):
            cleared = self._names.map(lambda _: shutil.rmtree(_folder(run), ignore_errors=True))
            cleared.collect("clear the working copies")


def _named(opened: Callable[[Neighbourhoods], Shard], vertices: Neighbourhoods) -> _InitialShard:
    """No two shards share a vertex."""
    return _InitialShard(str(id_hashes(vertices.ids).min()), partial(opened, vertices))


def _folder(run: str) -> Path:
    return Path(os.environ.get("SPARK_LOCAL_DIRS", tempfile.gettempdir()).split(",")[0], run)


def _current(run: str, earlier: int, merges: Pairs, first: _InitialShard) -> Shard:
    """After so many `earlier` merges, and then these."""
    path, total, applied = _folder(run) / first.name, earlier + len(merges.left), -1
    shard: Shard
    with suppress(OSError), path.open("rb") as file:
        applied, shard = pickle.load(file)
    if applied == total:
        return shard
    if not earlier <= applied < total:
        if first.opened is None:
            raise CacheMiss
        applied, shard = 0, first.opened()
    shard = shard.merged(take_rows(merges, slice(applied - earlier, None)))
    with suppress(OSError):  # such as a full disk
        path.parent.mkdir(mode=0o700, exist_ok=True)
        path.unlink(missing_ok=True)
        # Under a name of its own until it is whole, since two attempts may do this at once.
        with tempfile.NamedTemporaryFile(dir=path.parent) as draft:
            pickle.dump((total, shard), draft, protocol=5)
            draft.flush()
            os.link(draft.name, path)
    return shard
