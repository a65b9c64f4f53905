"""Partitions on Spark: rows of a table, or objects as binary rows."""

import gc
import io
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.csr import CsrLists, CsrMatrix, offsets
from cspm_spark.dataflow.partitions import (
    Frame,
    KeyedRecords,
    LocalPartitions,
    Partitions,
    by_group,
    in_batches,
    split_table,
    tables_in,
)
from cspm_spark.dataflow.session import Caches, DataFrame, SparkSession, job, quoted
from cspm_spark.errors import InputError, on_command_line
from cspm_spark.storage.locating import is_classic

T = TypeVar("T")
S = TypeVar("S")
Batches = Iterator[pa.RecordBatch]

PARTITION_BYTES = 16 << 20
PIECE_BYTES = 256 << 10
_ROWS_PER_BATCH = 10_000
_MISS = b""  # no packed message is empty
_frozen_modules = 0


class CacheMiss(InputError):
    """A step lacks something that another try of its task would lack too.

    It reaches the caller of `fold`, even through a shuffle, and no task fails.
    """


@dataclass(frozen=True)
class SparkPartitions(Partitions[T]):
    """A DataFrame, and what is still to be done to it, all in one Python stage."""

    rows: DataFrame
    source: Callable[[Batches], Iterator[Any]] | None = None  # none if the rows are a table
    steps: tuple[Callable[[Any], Any], ...] = ()  # each from partitions to partitions
    is_quick: bool = False  # whether the source is read again sooner than a copy of it

    @staticmethod
    def of(spark: SparkSession, partitions: Iterable[S]) -> "SparkPartitions[S]":
        """Send them as they are: Spark's own conversions differ from version to version."""
        rows: Any = [(serialise(partition),) for partition in partitions]
        if is_classic(spark) and len(rows) > 1:  # a task carries its rows, so give it only one
            rows = spark.sparkContext.parallelize(rows, len(rows))
        return SparkPartitions(spark.createDataFrame(rows, "partition binary"), _unpacked)

    @property
    def is_plain(self) -> bool:
        """Whether `rows` are the table itself, with no Python to run."""
        return self.source is None and not self.steps

    def map(self, step: Callable[[T], S]) -> "SparkPartitions[S]":
        return SparkPartitions(
            self.rows, self.source, (*self.steps, partial(map, step)), self.is_quick
        )

    def flat_map(self, step: Callable[[T], Iterable[S]]) -> "SparkPartitions[S]":
        steps = *self.map(step).steps, chain.from_iterable
        return SparkPartitions(self.rows, self.source, steps, self.is_quick)

    def as_int64(self, columns: dict[str, str], step: Callable[[T], T]) -> "Partitions[T]":
        """So the largest table can stay out of Python."""
        if not self.is_plain:
            return self.map(step)
        casts = (f"cast({quoted(old)} as bigint) as {new}" for new, old in columns.items())
        return SparkPartitions(self.rows.selectExpr(*casts))

    def fold(
        self, name: str, summarise: Callable[[T], S], combine: Callable[[S, S], S]
    ) -> S | None:
        with job(self.rows.sparkSession, name):
            rows = self.into(partial(_folded, summarise, combine), "partition binary").collect()
        return reduce(combine, (_opened(row[0]) for row in rows)) if rows else None

    def plus(self, others: Sequence[Any]) -> "SparkPartitions[T]":
        packed = (some.into(_packed, "partition binary") for some in (self, *others))
        return SparkPartitions(reduce(lambda a, b: a.union(b), packed), _unpacked)

    def cache(self, caches: Caches) -> "SparkPartitions[T]":
        pieces = self.into(_in_pieces, "piece binary")
        return SparkPartitions(caches.on_disk(pieces), _pieced_together)

    def shuffle(
        self, tasks: int, receive: Callable[[int, list[Any]], S], *more: Partitions[Any]
    ) -> "SparkPartitions[S]":
        schema = "key int, number bigint, partition binary"
        post = partial(_shuffle_write, _keys(tasks))
        rows = self.into(post, schema)
        for partitions in more:
            assert isinstance(partitions, SparkPartitions)
            rows = rows.union(partitions.into(post, schema))
        return SparkPartitions(rows.repartition(tasks, "key"), partial(_shuffle_read, receive))

    def to_spark(self, schema: Any) -> DataFrame:
        """`schema` declares the tables that the last step returns, one or several at a time."""
        return self.rows if self.is_plain else self.into(_as_batches, schema)

    def into(self, sink: Callable[[Iterator[T]], Batches], schema: Any) -> DataFrame:
        rows, source = self.rows, self.source
        if source is None:
            # `mapInArrow` would take a dot or a backtick in a column's name for syntax.
            source = partial(_gathered, rows.columns)
            rows = rows.toDF(*(f"c{i}" for i in range(len(rows.columns))))
        run = partial(_run, on_command_line.is_set(), source, self.steps, sink)
        return rows.mapInArrow(run, schema)


def frame_of(table: pa.Table, spark: SparkSession | None) -> Frame:
    return LocalPartitions(split_table(table)) if spark is None else parallelize(table, spark)


def partitions_on(partitions: list[T], spark: SparkSession | None) -> Partitions[T]:
    return LocalPartitions(partitions) if spark is None else SparkPartitions.of(spark, partitions)


def parallelize(table: pa.Table, spark: SparkSession) -> SparkPartitions[pa.Table]:
    """In partitions that fit a message to an executor."""
    limit = int(spark.conf.get("spark.rpc.message.maxSize", None) or 128) << 20
    partitions, waiting = [], split_table(table)[::-1]
    while waiting:
        partition = waiting.pop()
        if partition.nbytes > min(PARTITION_BYTES, limit // 2) and len(partition) > 1:
            waiting += split_table(partition, (len(partition) + 1) // 2)[::-1]
        else:
            partitions.append(partition)
    return SparkPartitions.of(spark, partitions)


def spark_schema(schema: pa.Schema) -> Any:
    from pyspark.sql.pandas.types import from_arrow_schema

    return from_arrow_schema(schema, prefer_timestamp_ntz=True)


@cache
def _keys(tasks: int) -> list[int]:
    """For each task, a key that `repartition` sends to it. Consecutive numbers would collide.

    Spark hashes an int with Murmur3 and the seed 42. Were it not so, only balance would suffer.
    """
    bits: Any = np.arange(50 * tasks, dtype=np.uint32) * np.uint32(0xCC9E2D51)
    bits = (bits << 15 | bits >> 17) * np.uint32(0x1B873593) ^ 42
    bits = ((bits << 13 | bits >> 19) * 5 + np.uint32(0xE6546B64)) ^ 4
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        bits = (bits ^ bits >> shift) * np.uint32(factor)
    return list(np.unique(bits.view(np.int32) % tasks, return_index=True)[1].tolist())


def _run(
    for_command_line: bool,
    source: Callable[[Batches], Iterator[Any]],
    steps: tuple[Callable[[Any], Any], ...],
    sink: Callable[[Iterator[Any]], Batches],
    batches: Batches,
) -> Batches:
    # A worker collects garbage after each task. Sparing it what has been imported saves a tenth of
    # a whole run on the executors. What is frozen is never collected, so this is done seldom.
    global _frozen_modules
    if _frozen_modules != len(sys.modules):
        _frozen_modules = len(sys.modules)
        gc.freeze()
    if for_command_line:  # so that a task words its errors as the driver does
        on_command_line.set()
    else:
        on_command_line.clear()
    yield from sink(reduce(lambda partitions, step: step(partitions), steps, source(batches)))
    for _ in batches:  # after a refusal: Spark would replace a worker that left rows unread
        pass


def _in_batches(things: Iterable[T], bytes_of: Callable[[T], int]) -> Iterator[list[T]]:
    """Worth a call, but far from the 2 GiB that a column of a batch can hold."""
    return in_batches(things, bytes_of, PARTITION_BYTES)


def _gathered(names: list[str], batches: Batches) -> Iterator[pa.Table]:
    for bundle in _in_batches(
        filter(len, batches), lambda batch: max(batch.nbytes, 8 * len(batch))
    ):
        yield pa.Table.from_batches(bundle).rename_columns(names)


def _unpacked(batches: Batches) -> Iterator[Any]:
    return (deserialise(cell.as_buffer()) for batch in batches for cell in batch["partition"])


def _shuffle_read(receive: Callable[[int, list[Any]], S], batches: Batches) -> Iterator[S]:
    """A group's records stay serialised until its turn."""
    groups = by_group(
        (number, cell.as_py())
        for batch in batches
        for number, cell in zip(batch["number"].to_pylist(), batch["partition"], strict=True)
    )
    if any(_MISS in records for _, records in groups):
        raise CacheMiss
    while groups:
        number, records = groups.pop()
        yield receive(number, [deserialise(records.pop()) for _ in range(len(records))])


def _packed(partitions: Iterable[object]) -> Batches:
    for partition in partitions:
        yield pa.record_batch({"partition": pa.array([serialise(partition)], pa.binary())})


def _or_refusal(things: Iterable[object]) -> Iterator[object]:
    """Returned, not raised: Spark would retry the task, and log a stack trace each time."""
    try:
        yield from things
    except InputError as error:
        yield error


def _opened(packed: bytes | bytearray) -> Any:
    if isinstance(thing := deserialise(packed), InputError):
        raise thing
    return thing


def _in_pieces(partitions: Iterable[object]) -> Batches:
    """Spark copies a row several times on its way from a cache, which for a whole partition takes
    much of a small heap. Only a partition's last piece is short, and it may be empty."""
    for packed in map(serialise, _or_refusal(partitions)):
        cuts = np.append(np.arange(0, len(packed) + 1, PIECE_BYTES), len(packed)).astype(np.int32)
        buffers = [None, pa.py_buffer(cuts), pa.py_buffer(packed)]
        yield pa.record_batch({"piece": pa.Array.from_buffers(pa.binary(), len(cuts) - 1, buffers)})


def _pieced_together(batches: Batches) -> Iterator[Any]:
    packed = bytearray()
    for piece in (cell.as_buffer() for batch in batches for cell in batch["piece"]):
        packed += piece
        if len(piece) < PIECE_BYTES:
            partition, packed = [_opened(packed)], bytearray()
            yield partition.pop()  # so that it is not held here while it is worked on


def _shuffle_write(keys: list[int], partitions: Iterator[KeyedRecords[object]]) -> Batches:
    schema = pa.schema({"key": pa.int32(), "number": pa.int64(), "partition": pa.binary()})
    try:
        for records in partitions:
            posted = (
                (keys[number % len(keys)], number, serialise(message))
                for number, message in records
            )
            for rows in _in_batches(posted, lambda row: len(row[2])):
                yield pa.record_batch(list(zip(*rows, strict=True)), schema=schema)
    except CacheMiss:
        # To every task, since after a loss Spark may run only some of them again.
        yield pa.record_batch([keys, [0] * len(keys), [_MISS] * len(keys)], schema=schema)


def _as_batches(partitions: Iterator[Any]) -> Batches:
    return (batch for table in tables_in(partitions) for batch in table.to_batches(_ROWS_PER_BATCH))


def _folded(
    summarise: Callable[[T], S], combine: Callable[[S, S], S], partitions: Iterator[T]
) -> Batches:
    summaries = map(summarise, partitions)
    return _packed(_or_refusal(reduce(combine, summaries, first) for first in summaries))


# Objects as bytes, for Spark to cache and shuffle. The bytes never outlive a run.


def _narrowed(table: pa.Table) -> pa.Table:
    for place, column in enumerate(table.columns):
        if column.type == pa.int64():
            with suppress(pa.ArrowInvalid):
                table = table.set_column(place, table.field(place).name, column.cast(pa.int32()))
    return table


def _table(data: bytes, schema: pa.Schema) -> pa.Table:
    table = pa.ipc.open_stream(data).read_all()
    return table if table.schema == schema else table.cast(schema)


def _array(table: pa.Table) -> pa.Array:
    return table[0].combine_chunks()


def _widened(data: bytes, narrow: str, wide: str) -> np.ndarray:
    return np.frombuffer(data, narrow).astype(wide)


def _ragged(
    kind: type[CsrLists | CsrMatrix], lengths: np.ndarray, *cells: np.ndarray
) -> CsrLists | CsrMatrix:
    return kind(offsets(lengths), *cells)


class _Pickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, pa.Table):  # a pickled slice would carry the whole table behind it
            sink, table = pa.BufferOutputStream(), _narrowed(thing)
            with pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write_table(table)
            return _table, (sink.getvalue().to_pybytes(), thing.schema)
        if isinstance(thing, pa.Array):
            return _array, (pa.table([thing], ["cells"]),)
        if isinstance(thing, CsrLists | CsrMatrix):
            return _ragged, (type(thing), np.diff(thing.start), *thing[1:])
        if isinstance(thing, np.ndarray) and thing.ndim == 1 and thing.dtype.kind in "iu":
            signed = thing.dtype.kind == "i" and thing.min(initial=0) < 0
            narrow = thing if signed else thing.astype(np.min_scalar_type(thing.max(initial=0)))
            return _widened, (narrow.tobytes(), narrow.dtype.str, thing.dtype.str)
        return NotImplemented


def serialise(thing: object) -> bytes:
    """Integers go in the narrowest type that holds them, and come back in their own."""
    sink = io.BytesIO()
    _Pickler(sink, protocol=5).dump(thing)
    return sink.getvalue()


def deserialise(data: bytes | bytearray | pa.Buffer) -> Any:
    return pickle.loads(data)
