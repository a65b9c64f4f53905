"""Parquet tables. Both engines go by the files' footers as pyarrow reads them."""

import json
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cspm_spark.arrays.compiling import Ints
from cspm_spark.dataflow.files import FILE_COLUMN, by_file, load_files, read_files
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.dataflow.spark_partitions import SparkPartitions, spark_schema
from cspm_spark.errors import listed
from cspm_spark.inputs.casts import conform, contains, converted, plain_schema
from cspm_spark.inputs.opening import listing
from cspm_spark.inputs.opening.listing import Files, FolderColumns, SchemaMismatch, Snapshot
from cspm_spark.inputs.parsing.objects import conformed
from cspm_spark.inputs.parsing.source import Source, foreign_types
from cspm_spark.storage.locations import Entry, Location
from cspm_spark.storage.parquet_files import batches_in, read_footer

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
        if all(old == new for old, new in names.items()):
            return self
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


def _examine(snapshot: Snapshot | None, earlier: list[_Part], entry: Entry) -> _Part:
    """Most parts have the columns of an `earlier` one."""
    file = read_footer(entry.location)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    memory = sum(_BYTES_PER_ROW * group.num_rows + 2 * group.total_byte_size for group in groups)
    alike = (part for part in earlier[:] if _is_like(part.metadata, file.metadata))
    if like := None if snapshot else next(alike, None):
        return like._replace(entry=entry, memory=memory, metadata=file.metadata)
    named = [(snapshot.column_of(c) if snapshot else c.name, c) for c in file.schema_arrow]
    schema = plain_schema(pa.schema([(name, c.type) for name, c in named if name is not None]))
    has_int96 = any(column.physical_type == "INT96" for column in file.schema)
    stored_as = {name: column.name for name, column in named if name is not None}
    earlier[:] = [part := _Part(entry, schema, stored_as, memory, has_int96, file.metadata)]
    return part


def _is_like(one: pq.FileMetaData, other: pq.FileMetaData) -> bool:
    return bool(one.schema.equals(other.schema) and one.metadata == other.metadata)


def parquet_source(files: Files, snapshot: Snapshot | None = None) -> Source:
    parts = files.each(partial(_examine, snapshot, []))
    parts, mismatch = [part for part in parts if part.metadata.num_rows] or parts, SchemaMismatch()
    if snapshot:
        folder_columns, schema = files.folder_columns, snapshot.schema
    else:
        names = listing.canonical_names(part.schema.names for part in parts)
        parts = [part.renamed(names) for part in parts]
        stored, mismatch = _common_schema(parts)
        if mismatch.clashes:
            stored, mismatch = _common_schema(
                parts := [p.without_blank(mismatch.clashes) for p in parts]
            )
        folder_columns = files.folder_columns.beside(stored)
        schema = pa.schema([*stored, *folder_columns.schema])
    footer = parts[0].metadata
    table = _Table(files.label, parts, folder_columns, snapshot, mismatch)
    spark, pandas = (_written_by(footer, key) for key in (_SPARKS_KEY, b"pandas"))
    indexes = (
        (str(index["name"]), index["start"], index["step"])
        for index in pandas.get("index_columns", ())
        if isinstance(index, dict) and index.get("kind") == "range" and index.get("name")
    )
    return Source(
        files.label,
        snapshot.kind.lower() if snapshot else "parquet",
        schema,
        table.read,
        memory=sum(part.memory for part in parts),
        untyped=frozenset(() if snapshot else folder_columns.schema.names),
        incidental=tuple(folder_columns.schema.names),
        version=snapshot.version if snapshot else None,
        mismatch=mismatch,
        foreign=foreign_types(footer.schema.to_arrow_schema(), spark.get("fields", ())),
        row_index=next(indexes, None),
    )


def _common_schema(parts: list[_Part]) -> tuple[pa.Schema, SchemaMismatch]:
    return listing.common_schema([(str(part.entry.location), part.schema) for part in parts])


class _Table(NamedTuple):
    label: str
    parts: list[_Part]
    folder_columns: FolderColumns
    snapshot: Snapshot | None
    mismatch: SchemaMismatch

    def read(self, schema: pa.Schema, spark: SparkSession | None) -> Frame:
        names, snapshot = schema.names, self.snapshot
        self.mismatch.check(names, self.label)
        if snapshot and (remapped := set(names) & set(snapshot.remapped)):
            feature = f"column mapping inside {listed(sorted(remapped))}"
            raise listing.unsupported(self.label, snapshot.kind, feature)
        wanted, live = {}, {}
        for part in self.parts:
            path, rows = part.entry.location.path, part.metadata.num_rows
            wanted[path] = {part.stored_as[n]: n for n in names if n in part.stored_as}
            if snapshot and path in snapshot.deletes:
                live[path] = _Live.of(snapshot.deletes[path](rows), rows)
        finish = _Finish(schema, self.folder_columns.among(names), live)
        types = (c.type for part in self.parts for c in part.schema if c.name in names)
        large = any(part.entry.size > WHOLE_FILE_BYTES for part in self.parts)
        by_spark = large and not any(contains(kind, _is_not_in_spark) for kind in types)
        scan, files = partial(self._scan, finish), [part.entry.location for part in self.parts]
        parse = partial(_parse, finish, wanted)
        tables = max(part.metadata.num_rows for part in self.parts) // _BATCH + 1
        return read_files(spark, parse, files, (), scan if by_spark else None, True, tables)

    def _scan(self, finish: "_Finish", spark: SparkSession) -> Frame:
        """Ask for the wanted columns only: Spark cannot open every type that Arrow writes."""
        needs_file = finish.folder_columns.schema or finish.live
        more = {FILE_COLUMN: "_metadata.file_path"} if needs_file else {}
        more |= {_ROW: "_metadata.row_index"} if finish.live else {}
        groups: dict[tuple[pa.Schema, tuple[str, ...]], list[Location]] = {}
        for entry, stored, stored_as, _, has_int96, _ in self.parts:
            present = [c for c in stored if c.name in finish.schema.names and c.type != pa.null()]
            as_read = partial(_as_spark_reads, has_int96)
            readable = pa.schema((stored_as[c.name], converted(c.type, as_read)) for c in present)
            groups.setdefault((readable, tuple(c.name for c in present)), []).append(entry.location)
        scans = []
        for (readable, known_as), files in groups.items():
            scan = load_files(spark, files, "parquet", spark_schema(readable))
            scans.append(scan.selectExpr("*", *more.values()).toDF(*known_as, *more))
        rows = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), scans)
        if not more:
            return conformed(rows, finish.schema)
        frame: Frame = SparkPartitions(rows)
        return frame.map(lambda table: pa.concat_tables(finish(*one) for one in by_file(table)))


class _Live(NamedTuple):
    """Which rows of a file are not deleted: a bit for each, compressed, since tasks carry it."""

    bits: bytes

    @staticmethod
    def of(deleted: Ints, rows: int) -> "_Live":
        flags = np.ones(rows, np.bool_)
        flags[deleted] = False
        return _Live(zlib.compress(np.packbits(flags).tobytes(), 1))

    def filter(self, table: pa.Table) -> pa.Table:
        flags = np.unpackbits(np.frombuffer(zlib.decompress(self.bits), np.uint8))
        return table.filter(flags.view(np.bool_)[np.asarray(table[_ROW])])


class _Finish(NamedTuple):
    """From some rows of one file to rows of the table."""

    schema: pa.Schema
    folder_columns: FolderColumns
    live: dict[str, _Live]  # by path

    def __call__(self, path: str, rows: pa.Table) -> pa.Table:
        rows = self.live[path].filter(rows) if path in self.live else rows
        return conform(self.schema, self.folder_columns.fill(rows, path))


def _parse(
    finish: _Finish,
    wanted: dict[str, dict[str, str]],
    path: str,
    file: pa.NativeFile,
    split: int | None,
) -> Iterator[pa.Table]:
    """`wanted` has each file's columns, by the names that they have there."""
    first, names = 0, wanted[path]
    for rows in batches_in(file, path, list(names), _BATCH):
        size, rows = len(rows), rows.rename_columns([names[n] for n in rows.column_names])
        if path in finish.live or not names:
            rows = pa.table(
                [*rows.columns, np.arange(first, first + size)], [*rows.column_names, _ROW]
            )
        first += size
        yield finish(path, rows)


def _is_not_in_spark(kind: pa.DataType) -> bool:
    odd = pa.types.is_time, pa.types.is_duration, pa.types.is_float16, pa.types.is_fixed_size_binary
    return any(test(kind) for test in odd) or (pa.types.is_timestamp(kind) and kind.unit == "ns")


def _as_spark_reads(has_int96: bool, kind: pa.DataType) -> pa.DataType:
    if pa.types.is_unsigned_integer(kind):
        wider = {8: pa.int16(), 16: pa.int32(), 32: pa.int64(), 64: pa.decimal128(20)}
        return wider[kind.bit_width]
    return pa.timestamp("us", "UTC") if has_int96 and pa.types.is_timestamp(kind) else kind
