"""Parquet tables. Both engines go by the files' footers as pyarrow reads them."""

import re
from functools import partial, reduce
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from cspm_spark.errors import listed
from cspm_spark.inputs.formats.files import FILE_COLUMN, Files, Partitions, by_file, scan_files
from cspm_spark.inputs.formats.snapshot import Snapshot, unsupported
from cspm_spark.inputs.formats.source import Source, common_schema, plain_schema
from cspm_spark.inputs.spelling import conform, may_be_list
from cspm_spark.runtime.parquet_files import read_columns, read_file, read_footer
from cspm_spark.runtime.pieces import Frame, LocalPieces, cut
from cspm_spark.runtime.session import DataFrame, SparkSession
from cspm_spark.runtime.spark_pieces import SparkPieces, spark_path, spark_schema
from cspm_spark.runtime.storage import Entry

_NOT_IN_SPARK = re.compile(r"timestamp\[ns|time(32|64)\[|duration\[|halffloat|fixed_size_binary")
_BYTES_PER_ROW = 80  # in process, measured on edges with integer ids


class _Part(NamedTuple):
    entry: Entry
    schema: pa.Schema  # by the table's names
    stored_as: dict[str, str]
    memory: int
    foreign: set[str]  # the columns that Spark cannot read
    metadata: pq.FileMetaData


def _examine(snapshot: Snapshot | None, entry: Entry) -> _Part:
    file = read_footer(entry)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    memory = sum(_BYTES_PER_ROW * group.num_rows + 2 * group.total_byte_size for group in groups)
    named = [(snapshot.column_of(c) if snapshot else c.name, c) for c in file.schema_arrow]
    schema = plain_schema(pa.schema([(name, c.type) for name, c in named if name is not None]))
    # Arrow shows Spark's own INT96 timestamps as nanoseconds too.
    by_spark = any(column.physical_type == "INT96" for column in file.schema)
    foreign = {c.name for c in schema if not by_spark and _NOT_IN_SPARK.search(str(c.type))}
    stored_as = {name: column.name for name, column in named if name is not None}
    return _Part(entry, schema, stored_as, memory, foreign, file.metadata)


class ParquetSource(Source):
    format = "parquet"

    def __init__(self, files: Files, snapshot: Snapshot | None = None) -> None:
        self.label, self._snapshot = files.label, snapshot
        self._parts = files.each(partial(_examine, snapshot))
        self.memory = sum(part.memory for part in self._parts)
        if snapshot:
            self.format, self.snapshot = snapshot.kind.lower(), snapshot.version
            self._partitions, self.schema = files.partitions, snapshot.schema
        else:
            stored = common_schema([part.schema for part in self._parts], self.label)
            self._partitions = files.partitions.beside(stored)
            self.untyped = frozenset(self._partitions.schema.names)
            self.schema = pa.schema([*stored, *self._partitions.schema])
        self.incidental = tuple(self._partitions.schema.names)

    def may_hold_lists(self, name: str) -> bool:
        """By the lowest and highest text of the first file."""
        metadata, stored = self._parts[0].metadata, self._parts[0].stored_as.get(name)
        group = metadata.row_group(0) if metadata.num_row_groups else None
        for column in map(group.column, range(group.num_columns)) if group else ():
            seen = column.statistics if column.path_in_schema == stored else None
            if seen is not None and seen.has_min_max:
                ends = (end.decode(errors="replace") for end in (seen.min_raw, seen.max_raw))
                return all(map(may_be_list, ends))
        return True

    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        if self._snapshot and (remapped := set(names) & set(self._snapshot.remapped)):
            feature = f"column mapping inside {listed(sorted(remapped))}"
            raise unsupported(self.label, self._snapshot.kind, feature)
        schema, partitions = self.schema_of(names), self._partitions.among(names)
        # For each file, the wanted columns by the names that they have there.
        wanted = {
            part.entry.location.path: {part.stored_as[n]: n for n in names if n in part.stored_as}
            for part in self._parts
        }
        if spark is None:
            pieces = []
            for entry, *_ in self._parts:
                path = entry.location.path
                table = _renamed(read_file(entry, list(wanted[path])), wanted[path])
                pieces += [conform(schema, piece) for piece in cut(partitions.fill(table, path))]
            return LocalPieces(pieces)
        if any(part.foreign & set(names) for part in self._parts):
            files = scan_files(spark, [part.entry for part in self._parts], "binaryFile", "content")
            return SparkPieces(files).map(partial(_read_whole_files, schema, partitions, wanted))
        rows = self._scan(spark, names, bool(partitions.schema))
        frame: Frame = SparkPieces(rows)
        if partitions.schema:
            return frame.map(partial(_add_partitions, schema, partitions))
        if set(rows.columns) == set(names) and all(map(pa.types.is_signed_integer, schema.types)):
            return frame
        return frame.map(partial(conform, schema))

    def _scan(self, spark: SparkSession, names: list[str], with_file: bool) -> DataFrame:
        """Ask for the wanted columns only: Spark cannot open every type that Arrow writes."""
        from pyspark.sql import functions as sql

        groups: dict[tuple[pa.Schema, tuple[str, ...]], list[Entry]] = {}
        for entry, stored, stored_as, *_ in self._parts:
            present = [c for c in stored if c.name in names and c.type != pa.null()]
            readable = pa.schema([(stored_as[c.name], _readable(c.type)) for c in present])
            groups.setdefault((readable, tuple(c.name for c in present)), []).append(entry)
        scans = []
        for (readable, known_as), entries in groups.items():
            reader = spark.read.schema(spark_schema(readable)).option("recursiveFileLookup", "true")
            scan = reader.parquet(*(spark_path(e.location) for e in entries)).toDF(*known_as)
            scans.append(scan.withColumn(FILE_COLUMN, sql.input_file_name()) if with_file else scan)
        return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), scans)


def _renamed(table: pa.Table, names: dict[str, str]) -> pa.Table:
    return table.rename_columns([names[name] for name in table.column_names]) if names else table


def _readable(kind: pa.DataType) -> pa.DataType:
    """The type that Spark reads a stored type as."""
    if pa.types.is_unsigned_integer(kind):
        return {8: pa.int16(), 16: pa.int32(), 32: pa.int64(), 64: pa.decimal128(20)}[
            kind.bit_width
        ]
    if kind == pa.timestamp("ns"):
        return pa.timestamp("us", "UTC")
    if pa.types.is_list(kind):
        return pa.list_(_readable(kind.value_type))
    if pa.types.is_map(kind):
        return pa.map_(_readable(kind.key_type), _readable(kind.item_type))
    if pa.types.is_struct(kind):
        return pa.struct([(part.name, _readable(part.type)) for part in kind])
    return kind


def _add_partitions(schema: pa.Schema, partitions: Partitions, table: pa.Table) -> pa.Table:
    return pa.concat_tables(
        conform(schema, partitions.fill(rows, path)) for path, rows in by_file(table)
    )


def _read_whole_files(
    schema: pa.Schema, partitions: Partitions, wanted: dict[str, dict[str, str]], files: pa.Table
) -> pa.Table:
    tables = []
    for path, rows in by_file(files):
        table = read_columns(pa.BufferReader(rows["data"][0].as_buffer()), path, list(wanted[path]))
        tables.append(conform(schema, partitions.fill(_renamed(table, wanted[path]), path)))
    return pa.concat_tables(tables)
