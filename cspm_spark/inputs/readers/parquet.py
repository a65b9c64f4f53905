"""Parquet tables. Both engines go by the files' footers as pyarrow reads them."""

import json
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from functools import partial, reduce
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cspm_spark.arrays.compiling import Ints
from cspm_spark.dataflow.partitions import Frame, LocalPartitions, cut
from cspm_spark.dataflow.session import DataFrame, SparkSession
from cspm_spark.dataflow.spark_partitions import Batches, SparkPartitions, spark_schema
from cspm_spark.errors import listed
from cspm_spark.inputs.files.listing import FILE_COLUMN, Files, FolderColumns, by_file, scan_files
from cspm_spark.inputs.files.parts import common_schema, spellings
from cspm_spark.inputs.files.snapshot import Snapshot, unsupported
from cspm_spark.inputs.readers.source import Source, foreign_types
from cspm_spark.inputs.spelling import conform, may_be_list, plain_schema
from cspm_spark.storage.locations import Entry
from cspm_spark.storage.parquet_files import batches_in, read_file, read_footer
from cspm_spark.storage.spark_files import load_files

_NOT_IN_SPARK = re.compile(r"timestamp\[ns|time(32|64)\[|duration\[|halffloat|fixed_size_binary")
_SPARKS_KEY = b"org.apache.spark.sql.parquet.row.metadata"
_ROW, _BATCH = "__cspm_row__", 500_000
# Spark hands a file to Python whole far sooner than row by row. A larger one it splits among tasks.
WHOLE_FILE_BYTES = 32 << 20
_BYTES_PER_ROW = 80  # in process, measured on edges with integer ids


class _Part(NamedTuple):
    entry: Entry
    schema: pa.Schema  # by the table's names
    stored_as: dict[str, str]
    memory: int
    has_int96: bool  # as Spark writes timestamps
    metadata: pq.FileMetaData

    def renamed(self, names: dict[str, str]) -> "_Part":
        schema = pa.schema([(names[column.name], column.type) for column in self.schema])
        stored_as = {names[name]: stored for name, stored in self.stored_as.items()}
        return self._replace(schema=schema, stored_as=stored_as)

    def without_blank(self, names: Collection[str]) -> "_Part":
        """A column that is null throughout has whatever type its writer fell back on."""
        nulls: Counter[str] = Counter()
        for column in _column_chunks(self.metadata):
            if column.statistics is not None:
                nulls[column.path_in_schema] += column.statistics.null_count or 0
        rows = self.metadata.num_rows
        blank = {name for name in names if nulls[self.stored_as.get(name, "")] == rows}
        schema = pa.schema([(c.name, pa.null()) if c.name in blank else c for c in self.schema])
        stored_as = {name: stored for name, stored in self.stored_as.items() if name not in blank}
        return self._replace(schema=schema, stored_as=stored_as)


def _column_chunks(footer: pq.FileMetaData) -> Iterator[pq.ColumnChunkMetaData]:
    for group in map(footer.row_group, range(footer.num_row_groups)):
        yield from map(group.column, range(group.num_columns))


def _written_by(footer: pq.FileMetaData, key: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads((footer.metadata or {})[key]))
    except (KeyError, ValueError, TypeError):
        return {}


def _examine(snapshot: Snapshot | None, entry: Entry) -> _Part:
    file = read_footer(entry)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    memory = sum(_BYTES_PER_ROW * group.num_rows + 2 * group.total_byte_size for group in groups)
    named = [(snapshot.column_of(c) if snapshot else c.name, c) for c in file.schema_arrow]
    schema = plain_schema(pa.schema([(name, c.type) for name, c in named if name is not None]))
    has_int96 = any(column.physical_type == "INT96" for column in file.schema)
    stored_as = {name: column.name for name, column in named if name is not None}
    return _Part(entry, schema, stored_as, memory, has_int96, file.metadata)


class ParquetSource(Source):
    format = "parquet"

    def __init__(self, files: Files, snapshot: Snapshot | None = None) -> None:
        self.label, self._snapshot = files.label, snapshot
        parts = files.each(partial(_examine, snapshot))
        self._parts = [part for part in parts if part.metadata.num_rows] or parts
        self.memory = sum(part.memory for part in self._parts)
        if snapshot:
            self.format, self.snapshot = snapshot.kind.lower(), snapshot.version
            self._folder_columns, self.schema = files.folder_columns, snapshot.schema
        else:
            stored = self._stored_schema()
            self._folder_columns = files.folder_columns.beside(stored)
            self.untyped = frozenset(self._folder_columns.schema.names)
            self.schema = pa.schema([*stored, *self._folder_columns.schema])
        self.incidental = tuple(self._folder_columns.schema.names)
        footer = self._parts[0].metadata
        spark, pandas = (_written_by(footer, key) for key in (_SPARKS_KEY, b"pandas"))
        self.foreign = foreign_types(footer.schema.to_arrow_schema(), spark.get("fields", ()))
        for index in pandas.get("index_columns", ()):
            if isinstance(index, dict) and index.get("kind") == "range" and index.get("name"):
                self.row_index = str(index["name"]), index["start"], index["step"]
                self.hint = f". Its index {index['name']!r} is not stored; save with index=True"

    def _stored_schema(self) -> pa.Schema:
        names = spellings(part.schema.names for part in self._parts)
        self._parts = [part.renamed(names) for part in self._parts]
        schema, self.uneven = common_schema(
            [(str(p.entry.location), p.schema) for p in self._parts]
        )
        if clashes := self.uneven.clashes:
            self._parts = [part.without_blank(clashes) for part in self._parts]
            schema, self.uneven = common_schema(
                [(str(part.entry.location), part.schema) for part in self._parts]
            )
        return schema

    def may_hold_lists(self, name: str) -> bool:
        """By the lowest and highest text of the first file."""
        seen = next(self._statistics(name), None)
        ends = (seen.min_raw, seen.max_raw) if seen else ()
        return all(may_be_list(end.decode(errors="replace")) for end in ends)

    def may_hold_zero(self, name: str) -> bool:
        if self.schema.field(name).type == pa.string():
            return True
        return any(not seen or seen.min <= 0 for seen in self._statistics(name))

    def _statistics(self, name: str) -> Iterator[pq.Statistics | None]:
        for part in self._parts:
            for column in _column_chunks(part.metadata):
                if column.path_in_schema == part.stored_as.get(name):
                    seen = column.statistics
                    yield seen if seen is not None and seen.has_min_max else None

    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        if self._snapshot and (remapped := set(names) & set(self._snapshot.remapped)):
            feature = f"column mapping inside {listed(sorted(remapped))}"
            raise unsupported(self.label, self._snapshot.kind, feature)
        schema, folder_columns = self.schema_of(names), self._folder_columns.among(names)
        # For each file, the wanted columns by the names that they have there.
        wanted = {
            part.entry.location.path: {part.stored_as[n]: n for n in names if n in part.stored_as}
            for part in self._parts
        }
        deletes = self._snapshot.deletes if self._snapshot else {}
        live = {
            path: _Live.of(deletes[path](part.metadata.num_rows), part.metadata.num_rows)
            for part in self._parts
            if (path := part.entry.location.path) in deletes
        }
        finish = partial(_finished, schema, folder_columns, live)
        if spark is None:
            partitions = []
            for entry, *_ in self._parts:
                path = entry.location.path
                partitions += cut(
                    finish(path, _renamed(read_file(entry, list(wanted[path])), wanted[path]))
                )
            return LocalPartitions(partitions)
        types = (c.type for part in self._parts for c in part.schema if c.name in names)
        small = all(part.entry.size <= WHOLE_FILE_BYTES for part in self._parts)
        if small or any(_NOT_IN_SPARK.search(str(kind)) for kind in types):
            files = scan_files(spark, [part.entry for part in self._parts], "binaryFile", "content")
            return SparkPartitions(files, partial(_read_whole_files, finish, wanted), is_quick=True)
        per_file = {FILE_COLUMN: "input_file_name()"} if folder_columns.schema or live else {}
        rows = self._scan(spark, names, per_file | ({_ROW: "_metadata.row_index"} if live else {}))
        frame: Frame = SparkPartitions(rows)
        if per_file:
            return frame.map(lambda table: pa.concat_tables(starmap(finish, by_file(table))))
        if set(rows.columns) == set(names) and all(map(pa.types.is_signed_integer, schema.types)):
            return frame
        return frame.map(partial(conform, schema))

    def _scan(self, spark: SparkSession, names: list[str], more: dict[str, str]) -> DataFrame:
        """Ask for the wanted columns only: Spark cannot open every type that Arrow writes."""
        groups: dict[tuple[pa.Schema, tuple[str, ...]], list[Entry]] = {}
        for entry, stored, stored_as, _, has_int96, _ in self._parts:
            present = [c for c in stored if c.name in names and c.type != pa.null()]
            readable = pa.schema(
                [(stored_as[c.name], _readable(c.type, has_int96)) for c in present]
            )
            groups.setdefault((readable, tuple(c.name for c in present)), []).append(entry)
        scans = []
        for (readable, known_as), entries in groups.items():
            scan = load_files(spark, entries, "parquet", spark_schema(readable))
            scans.append(scan.selectExpr("*", *more.values()).toDF(*known_as, *more))
        return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), scans)


class _Live(NamedTuple):
    """Which rows of a file are not deleted: a bit for each, compressed, since tasks carry it."""

    bits: bytes

    @staticmethod
    def of(deleted: Ints, rows: int) -> "_Live":
        flags = np.ones(rows, np.bool_)
        flags[deleted] = False
        return _Live(zlib.compress(np.packbits(flags).tobytes(), 1))

    def kept(self, table: pa.Table) -> pa.Table:
        """Of rows with their numbers, or else of the whole file."""
        row = np.asarray(table[_ROW]) if _ROW in table.column_names else np.arange(len(table))
        flags = np.unpackbits(np.frombuffer(zlib.decompress(self.bits), np.uint8))
        return table.filter(flags.view(np.bool_)[row])


def _finished(
    schema: pa.Schema,
    folder_columns: FolderColumns,
    live: dict[str, _Live],
    path: str,
    rows: pa.Table,
) -> pa.Table:
    return conform(
        schema, folder_columns.fill(live[path].kept(rows) if path in live else rows, path)
    )


def _renamed(table: pa.Table, names: dict[str, str]) -> pa.Table:
    return table.rename_columns([names[name] for name in table.column_names]) if names else table


def _readable(kind: pa.DataType, has_int96: bool) -> pa.DataType:
    """The type that Spark reads a stored type as."""
    inner = partial(_readable, has_int96=has_int96)
    if pa.types.is_unsigned_integer(kind):
        wider = {8: pa.int16(), 16: pa.int32(), 32: pa.int64(), 64: pa.decimal128(20)}
        return wider[kind.bit_width]
    if has_int96 and pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC")
    if pa.types.is_list(kind):
        return pa.list_(inner(kind.value_type))
    if pa.types.is_map(kind):
        return pa.map_(inner(kind.key_type), inner(kind.item_type))
    if pa.types.is_struct(kind):
        return pa.struct([(part.name, inner(part.type)) for part in kind])
    return kind


def _read_whole_files(
    finish: Callable[[str, pa.Table], pa.Table], wanted: dict[str, dict[str, str]], files: Batches
) -> Iterator[pa.Table]:
    for path, file in (f for batch in files for f in by_file(pa.Table.from_batches([batch]))):
        first = 0
        for rows in batches_in(file["data"][0].as_buffer(), path, list(wanted[path]), _BATCH):
            numbers = pa.array(np.arange(first, first := first + len(rows)))
            yield finish(path, _renamed(rows, wanted[path]).append_column(_ROW, numbers))
