"""Text tables. The same parsers run here and on the executors."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged_arrow import whole
from cspm_spark.dataflow.partitions import Frame, LocalPartitions, cut, union_over
from cspm_spark.dataflow.session import DataFrame, SparkSession
from cspm_spark.dataflow.spark_partitions import SparkPartitions
from cspm_spark.errors import InputError, listed
from cspm_spark.inputs.files.listing import Files, by_file, scan_files
from cspm_spark.inputs.files.parts import common_schema
from cspm_spark.inputs.names import LINKS
from cspm_spark.inputs.options import InputOptions, declared_format
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import conform
from cspm_spark.inputs.text import delimited, json_text
from cspm_spark.inputs.text.compression import head_of, unpacked
from cspm_spark.inputs.text.decoding import Place, decoded, find_encoding
from cspm_spark.inputs.text.dialects import HEAD_LINES, Dialect, Sniffer
from cspm_spark.inputs.text.records import RECORDS, has_named_attributes
from cspm_spark.storage.locations import Entry

_JSON_NAME = re.compile(r"\.(nd)?jsonl?$")
_JSON_START = re.compile(r'\s*[{\[]\s*["{}\[\]]')  # not a title in brackets, nor an id in braces
_PACKING_RATIO = 4
_BY_SPARK = {"gz": "gzip", "bz2": "bz2", "zst": "", "zstd": ""}  # it unpacks by the name
_MEMORY_PER_BYTE = 12
# Spark reads a larger file by lines and in splits, if the format allows.
WHOLE_FILE_BYTES = 32 << 20


@dataclass(frozen=True)
class _Reader:
    """How one file is read."""

    file: str
    encoding: str
    format: str
    dialect: Dialect | None
    text_bytes: int
    by_lines: bool

    def read(self, data: bytes, split: int | None, schema: pa.Schema | None) -> pa.Table:
        place = Place(self.file, split)
        data = decoded(unpacked(data, self.file), self.encoding, place)
        if self.dialect:
            return delimited.parse(delimited.unescaped(data), self.dialect, place)
        if self.format == "jsonl":
            return json_text.parse_lines(data, schema, place)
        return json_text.parse_map(data, place)


def _examine(role: str, format_: str | None, options: InputOptions, entry: Entry) -> _Reader | None:
    file, (data, packing, name, complete) = str(entry.location), head_of(entry)
    encoding = find_encoding(data, options.encoding)
    wide = encoding.startswith(("utf-16", "utf-32"))
    if b"\0" in data and not wide:
        raise InputError(f"{file} is neither Parquet nor text; export it as Parquet, CSV or JSON")
    head = decoded(data, encoding, Place(file), head=True).decode()
    if not head.strip():
        return None
    lines = head.split("\n")
    lines = (lines if complete else lines[:-1] or lines)[:HEAD_LINES]
    if format_ is None and (_JSON_NAME.search(name) or _JSON_START.match(head)):
        format_ = "jsonl" if json_text.is_json_lines(head, options) else "json"
    dialect = None
    if format_ not in ("json", "jsonl"):
        lines = delimited.unescaped("\n".join(lines).encode()).decode().split("\n")
        dialect = Sniffer(file, role, format_, options).dialect(lines)
    size = entry.size * (_PACKING_RATIO if packing else 1)
    by_spark = packing == _BY_SPARK.get(file.rpartition(".")[2])
    splits = by_spark and not (wide or format_ == "json" or (dialect and dialect.spans_lines))
    format_ = dialect.format if dialect else str(format_)
    return _Reader(file, encoding, format_, dialect, size, splits and size > WHOLE_FILE_BYTES)


class TextSource(Source):
    def __init__(
        self, files: Files, role: str, options: InputOptions, spark: SparkSession | None
    ) -> None:
        format_ = declared_format(options, role)
        found = zip(
            files.entries, files.each(partial(_examine, role, format_, options)), strict=True
        )
        self.label = files.label
        self._readers = {entry: reader for entry, reader in found if reader}
        if not self._readers:
            raise InputError(f"{self.label} is empty; check that the export has finished")
        first, *others = self._readers.values()
        for other in others:
            if _layout(other) != _layout(first):
                raise InputError(
                    f"{first.file} has {listed(_layout(first))} but {other.file} has "
                    f"{listed(_layout(other))}; choose the files of one table with a glob, "
                    f"or give each table its own --{role}"
                )
        self.format = first.format
        self.memory = _MEMORY_PER_BYTE * sum(r.text_bytes for r in self._readers.values())
        self._renamed = (
            {"id": "src", "value": "dst"} if self.format == "json" and role in LINKS else {}
        )
        self._stored = self._find_schema(first, spark)
        self._folder_columns = files.folder_columns.beside(self._stored)
        self.incidental = tuple(self._folder_columns.schema.names)
        self.schema = pa.schema([*self._stored, *self._folder_columns.schema])
        self.untyped = frozenset(self.incidental if self.format == "jsonl" else self.schema.names)
        if first.dialect:
            self.laid_out_as(first.dialect)

    def _find_schema(self, first: _Reader, spark: SparkSession | None) -> pa.Schema:
        if first.dialect:
            return pa.schema([(name, pa.string()) for name in first.dialect.columns])
        if self._renamed:
            return pa.schema([(name, pa.string()) for name in self._renamed.values()])
        if self.format == "json":
            frame = self._frame(_parse_records, spark)
            names = union_over(frame, "examine JSON", lambda t: t["attribute"].unique().to_pylist())
            return RECORDS if has_named_attributes(names, self.label) else RECORDS.remove(1)
        frame = self._frame(_parse_schema, spark)
        found: set[tuple[str, bytes]] = union_over(
            frame, "examine JSON", lambda table: zip(*table.to_pydict().values(), strict=True)
        )
        schema, self.uneven = common_schema(
            [(file, pa.ipc.read_schema(pa.py_buffer(schema))) for file, schema in sorted(found)]
        )
        return schema

    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        schema, renamed = self.schema_of(names), self._renamed
        folder_columns = self._folder_columns.among(names)
        stored = pa.schema([column for column in schema if column.name not in self.incidental])

        def parse(reader: _Reader, path: str, data: bytes, split: int | None) -> pa.Table:
            table = reader.read(data, split, stored)
            table = table.rename_columns([renamed.get(name, name) for name in table.column_names])
            return conform(schema, folder_columns.fill(table, path))

        return self._frame(parse, spark)

    def _frame(self, parse: "_Parse", spark: SparkSession | None) -> Frame:
        if spark is None:
            tables = (
                parse(reader, entry.location.path, entry.location.read(), None)
                for entry, reader in self._readers.items()
            )
            return LocalPartitions([partition for table in tables for partition in cut(table)])
        readers = {entry.location.path: reader for entry, reader in self._readers.items()}
        return SparkPartitions(self._scan(spark)).map(partial(_parse_rows, parse, readers))

    def _scan(self, spark: SparkSession) -> DataFrame:
        scans = []
        for by_lines, source, data in ((False, "binaryFile", "content"), (True, "text", "value")):
            if entries := [e for e, reader in self._readers.items() if reader.by_lines == by_lines]:
                scans.append(scan_files(spark, entries, source, data))
        return reduce(lambda a, b: a.union(b), scans)


_Parse = Callable[[_Reader, str, bytes, int | None], pa.Table]


def _layout(reader: _Reader) -> list[str]:
    return sorted(reader.dialect.columns) if reader.dialect else [reader.format]


def _parse_records(reader: _Reader, path: str, data: bytes, split: int | None) -> pa.Table:
    return reader.read(data, split, None)


def _parse_schema(reader: _Reader, path: str, data: bytes, split: int | None) -> pa.Table:
    found = reader.read(data, split, None).schema
    schema = pa.schema([(c.name, json_text.without_timestamps(c.type)) for c in found])
    return pa.table({"file": [reader.file], "schema": [schema.serialize().to_pybytes()]})


def _parse_rows(parse: _Parse, readers: dict[str, _Reader], table: pa.Table) -> pa.Table:
    parsed = []
    for path, rows in by_file(table):
        reader = readers[path]
        for split in rows["split"].unique().to_pylist():
            lines = whole(rows["data"].filter(pc.equal(rows["split"], split)))
            text = pc.binary_join(pa.ListArray.from_arrays(np.array([0, len(lines)]), lines), b"\n")
            parsed.append(parse(reader, path, text[0].as_py(), split if reader.by_lines else None))
    return pa.concat_tables(parsed)
