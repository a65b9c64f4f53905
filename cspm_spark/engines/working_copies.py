"""The Spark engine's shards. Its only state is the first shards, cached, and the list of merges.

So plans never deepen, and Spark can rebuild whatever an executor loses. To spare opening a shard
and replaying the merges in every job, each executor keeps a working copy in Spark's scratch
folder. Its Python workers map that into memory, and apply each merge once. A copy that is
missing, in use or half-written only costs the time to make another.
"""

import mmap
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
from typing import Any, BinaryIO, NamedTuple, TypeVar

import numpy as np

from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.csr import CsrLists, take_rows
from cspm_spark.dataflow.partitions import Partitions
from cspm_spark.dataflow.session import Caches
from cspm_spark.dataflow.spark_partitions import CacheMiss, deserialise, serialise
from cspm_spark.engines.shard import CompactShard, Pairs, Shard, ShrinkingLists, merge, open_shard

T = TypeVar("T")
S = TypeVar("S")

_JOBS_PER_MISS, _RECENT_ROUNDS = 8, 3


class _InitialShard(NamedTuple):
    name: str
    packed: bytes | None  # unpacked only to make a working copy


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


class _CopyIndex(NamedTuple):
    """The small part of a working copy. It is on disk only while the large part is whole."""

    lengths: list[int]  # of the mapped arrays
    merges: int
    first: Ints
    stop: Ints
    free: int


_MAPPED = (np.int64, np.int64, np.int64, np.uint32, np.uint32, np.uint32)


class SparkShards:
    def __init__(self, first: Partitions[CompactShard], caches: Caches) -> None:
        self._first = first.map(_named).cache(caches)
        self._names = self._first.map(lambda one: one._replace(packed=None)).cache(caches)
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


def replayed(merges: Pairs, vertices: CompactShard) -> Shard:
    return merge(open_shard(vertices), merges)


def _named(vertices: CompactShard) -> _InitialShard:
    return _InitialShard(uuid.uuid4().hex, serialise(vertices))


def _vertices(first: _InitialShard) -> CompactShard:
    if first.packed is None:
        raise CacheMiss
    vertices: CompactShard = deserialise(first.packed)
    return vertices


def _folder(run: str) -> Path:
    return Path(os.environ.get("SPARK_LOCAL_DIRS", tempfile.gettempdir()).split(",")[0], run)


def _current(run: str, earlier: int, merges: Pairs, first: _InitialShard) -> Shard:
    """After so many `earlier` merges, and then these."""
    try:
        return _working_copy(_folder(run) / first.name, earlier, merges, first)
    except (OSError, ImportError):  # in use by another attempt, a full disk, or no file locks
        return replayed(merges, _vertices(first))


def _working_copy(path: Path, earlier: int, merges: Pairs, first: _InitialShard) -> Shard:
    import fcntl

    path.parent.mkdir(mode=0o700, exist_ok=True)
    path.touch()
    whole, draft = path.with_suffix(".index"), path.with_suffix(".draft")
    with path.open("r+b") as file:
        # The mapping holds the lock, for as long as the shard is in use.
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        index: _CopyIndex | None = deserialise(whole.read_bytes()) if whole.exists() else None
        total = earlier + len(merges.left)
        changes = index is None or index.merges != total
        if index is not None and index.merges < earlier:
            raise CacheMiss
        if changes:
            whole.unlink(missing_ok=True)
        if index is None or index.merges > total:
            index = _write(open_shard(_vertices(first)), file)
        shard = _mapped(file, index)
    if changes:
        shard = merge(shard, take_rows(merges, slice(index.merges - earlier, None)))
        draft.write_bytes(
            pickle.dumps(_CopyIndex(index.lengths, total, *shard.users[:2], shard.free))
        )
        draft.rename(whole)
    return shard


def _write(shard: Shard, file: BinaryIO) -> _CopyIndex:
    cores, covers, users, free = shard
    arrays = cores.start, covers.first, covers.stop, cores.item, covers.item, users.item
    for array in arrays:
        file.write(array.data)
    file.flush()
    return _CopyIndex([len(array) for array in arrays], 0, users.first, users.stop, free)


def _mapped(file: BinaryIO, index: _CopyIndex) -> Shard:
    memory, offset = mmap.mmap(file.fileno(), 0), 0
    arrays: list[Any] = []
    for kind, length in zip(_MAPPED, index.lengths, strict=True):
        arrays.append(np.frombuffer(memory, kind, length, offset))
        offset += arrays[-1].nbytes
    start, first, stop, cores, covers, users = arrays
    by_leafset = ShrinkingLists(index.first, index.stop, users)
    return Shard(
        CsrLists(start, cores), ShrinkingLists(first, stop, covers), by_leafset, index.free
    )
