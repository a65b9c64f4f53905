"""Text tables. The same parsers run here and on the executors."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from cspm_spark.dataflow.files import read_files
from cspm_spark.dataflow.partitions import Frame, union_over
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.files.listing import Files, SchemaMismatch, common_schema
from cspm_spark.inputs.names import LINKS
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import conform
from cspm_spark.inputs.text import delimited, records
from cspm_spark.inputs.text.decoding import TextOrigin, decoded, encoding_of, head_of, unpacked
from cspm_spark.inputs.text.dialects import HEAD_LINES, Dialect, Sniffer
from cspm_spark.inputs.text.records import RECORDS, has_named_attributes
from cspm_spark.options import ReadingOptions, declared_format
from cspm_spark.storage.locations import Entry

_JSON_NAME = re.compile(r"\.(nd)?jsonl?$")
_JSON_START = re.compile(r'\s*[{\[]\s*["{}\[\]]')  # not a title in brackets, nor an id in braces
_PACKING_RATIO = 4
_BY_SPARK = {"gz": "gzip", "bz2": "bz2", "zst": "", "zstd": ""}  # it unpacks by the name
_MEMORY_PER_BYTE = 12
# Spark reads a larger file by lines and in splits, if the format allows.
WHOLE_TEXT_BYTES = 32 << 20


@dataclass(frozen=True)
class _Reader:
    """How one file is read."""

    file: str
    encoding: str
    format: str
    dialect: Dialect | None
    text_bytes: int
    by_lines: bool

    def read(self, file: pa.NativeFile, split: int | None, schema: pa.Schema | None) -> pa.Table:
        place = TextOrigin(self.file, split)
        data = decoded(unpacked(self.file, None, file).data, self.encoding, place).encode()
        if self.dialect:
            return delimited.parse_delimited(delimited.unescaped(data), self.dialect, place)
        if self.format == "jsonl":
            return records.parse_lines(records.as_lines(data, place), schema, place)
        return records.parse_map(data, place)


def _examine(
    role: str, format_: str | None, options: ReadingOptions, entry: Entry
) -> _Reader | None:
    file, (data, packing, name, complete) = str(entry.location), head_of(entry.location)
    encoding = encoding_of(data, options["encoding"])
    wide = encoding.startswith(("utf-16", "utf-32"))
    if "\ufffd" in data.decode(encoding, "replace")[:-1] if wide else b"\0" in data:
        raise InputError(
            f"{file} is neither Parquet nor text; export it as Parquet, CSV or JSON. If it is "
            f"UTF-16 without a byte-order mark, name that with {flag('encoding')}, as utf-16-le"
        )
    head = decoded(data, encoding, TextOrigin(file), head=True)
    if not head.strip():
        return None
    lines = head.split("\n")
    lines = (lines if complete else lines[:-1] or lines)[:HEAD_LINES]
    is_array = re.match(records.ARRAY_OF_OBJECTS, head)
    if format_ is None and (_JSON_NAME.search(name) or _JSON_START.match(head)):
        format_ = "jsonl" if is_array or records.is_json_lines(head, options) else "json"
    dialect = None
    if format_ not in ("json", "jsonl"):
        lines = delimited.unescaped("\n".join(lines).encode()).decode().split("\n")
        dialect = Sniffer(file, role, format_, options).dialect(lines)
    size = entry.size * (_PACKING_RATIO if packing else 1)
    by_spark = packing == _BY_SPARK.get(file.rpartition(".")[2])
    is_whole = wide or is_array or format_ == "json" or (dialect and dialect.spans_lines)
    splits = by_spark and not is_whole
    format_ = dialect.format if dialect else str(format_)
    return _Reader(file, encoding, format_, dialect, size, splits and size > WHOLE_TEXT_BYTES)


def text_source(
    files: Files, role: str, options: ReadingOptions, spark: SparkSession | None
) -> Source:
    examined = files.each(partial(_examine, role, declared_format(options, role), options))
    found = {
        e.location: reader for e, reader in zip(files.entries, examined, strict=True) if reader
    }
    if not found:
        raise InputError(f"{files.label} is empty; check that the export has finished")
    first, *others = found.values()
    for other in others:
        if _layout(other) != _layout(first):
            raise InputError(
                f"{first.file} has {listed(_layout(first))} but {other.file} has "
                f"{listed(_layout(other))}; choose the files of one table with a glob, "
                f"or give each table its own {flag(role)}"
            )
    readers = {place.path: reader for place, reader in found.items()}

    def frame(parse: _Parse, spark: SparkSession | None) -> Frame:
        whole, split = ([p for p, r in found.items() if r.by_lines == way] for way in (False, True))
        return read_files(spark, lambda path, *at: [parse(readers[path], path, *at)], whole, split)

    renamed = {"id": "src", "value": "dst"} if first.format == "json" and role in LINKS else {}
    mismatch = SchemaMismatch()
    if first.dialect or renamed:
        names = first.dialect.columns if first.dialect else renamed.values()
        stored = pa.schema([(name, pa.string()) for name in names])
    elif first.format == "json":
        named = union_over(
            frame(_parse_attributes, spark), "examine JSON", lambda t: t[0].to_pylist()
        )
        stored = RECORDS if has_named_attributes(named, files.label) else RECORDS.remove(1)
    else:
        schemas = frame(_parse_schema, spark).collect("examine JSON")
        parts = sorted({tuple(row.values()) for table in schemas for row in table.to_pylist()})
        stored, mismatch = common_schema(
            [(f, pa.ipc.read_schema(pa.py_buffer(s))) for f, s in parts]
        )
    beside = files.folder_columns.beside(stored)

    def read(schema: pa.Schema, spark: SparkSession | None) -> Frame:
        mismatch.check(schema.names, files.label)
        folder_columns = beside.among(schema.names)
        inside = pa.schema([column for column in schema if column.name in stored.names])

        def parse(reader: _Reader, path: str, file: pa.NativeFile, split: int | None) -> pa.Table:
            table = reader.read(file, split, inside)
            table = table.rename_columns([renamed.get(name, name) for name in table.column_names])
            return conform(schema, folder_columns.fill(table, path))

        return frame(parse, spark)

    schema = pa.schema([*stored, *beside.schema])
    return Source(
        files.label,
        first.format,
        schema,
        read,
        memory=_MEMORY_PER_BYTE * sum(reader.text_bytes for reader in readers.values()),
        untyped=frozenset(beside.schema.names if first.format == "jsonl" else schema.names),
        incidental=tuple(beside.schema.names),
        dialect=first.dialect,
        bipartite=bool(first.dialect and first.dialect.bipartite),
        mismatch=mismatch,
    )


_Parse = Callable[[_Reader, str, pa.NativeFile, int | None], pa.Table]


def _layout(reader: _Reader) -> list[str]:
    return sorted(reader.dialect.columns) if reader.dialect else [reader.format]


def _parse_attributes(
    reader: _Reader, path: str, file: pa.NativeFile, split: int | None
) -> pa.Table:
    return pa.table({"attribute": reader.read(file, split, None)["attribute"].unique()})


def _parse_schema(reader: _Reader, path: str, file: pa.NativeFile, split: int | None) -> pa.Table:
    found = reader.read(file, split, None).schema
    schema = pa.schema([(c.name, records.without_timestamps(c.type)) for c in found])
    return pa.table({"file": [reader.file], "schema": [schema.serialize().to_pybytes()]})
