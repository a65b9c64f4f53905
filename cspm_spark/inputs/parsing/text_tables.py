"""Text tables. The same parsers run here and on the executors."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cspm_spark.arrays.csr import as_array
from cspm_spark.dataflow.files import read_files
from cspm_spark.dataflow.partitions import Frame, union_over
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, first_line, flag, listed
from cspm_spark.inputs.casts import conform, to_string
from cspm_spark.inputs.names import LINKS
from cspm_spark.inputs.opening.listing import Files, SchemaMismatch, common_schema
from cspm_spark.inputs.parsing import decoding, records
from cspm_spark.inputs.parsing.decoding import TextOrigin
from cspm_spark.inputs.parsing.dialects import (
    DATA,
    HEAD_LINES,
    ROW_COUNT,
    RULE,
    SPACES,
    Dialect,
    Sniffer,
    split_line,
)
from cspm_spark.inputs.parsing.records import RECORDS, has_named_attributes
from cspm_spark.inputs.parsing.source import Source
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
        data = decoding.decoded(
            decoding.unpacked(self.file, None, file).data, self.encoding, place
        ).encode()
        if self.dialect:
            return parse_delimited(unescaped(data), self.dialect, place)
        if self.format == "jsonl":
            return records.parse_lines(records.as_lines(data, place), schema, place)
        return records.parse_map(data, place)


def _examine(
    role: str, format_: str | None, options: ReadingOptions, entry: Entry
) -> _Reader | None:
    file, (data, packing, name, complete) = str(entry.location), decoding.head_of(entry.location)
    encoding = decoding.encoding_of(data, options["encoding"])
    wide = encoding.startswith(("utf-16", "utf-32"))
    if "\ufffd" in data.decode(encoding, "replace")[:-1] if wide else b"\0" in data:
        raise InputError(
            f"{file} is neither Parquet nor text; export it as Parquet, CSV or JSON. If it is "
            f"UTF-16 without a byte-order mark, name that with {flag('encoding')}, as utf-16-le"
        )
    head = decoding.decoded(data, encoding, TextOrigin(file), head=True)
    if not head.strip():
        return None
    lines = head.split("\n")
    lines = (lines if complete else lines[:-1] or lines)[:HEAD_LINES]
    is_array = re.match(records.ARRAY_OF_OBJECTS, head)
    if format_ is None and (_JSON_NAME.search(name) or _JSON_START.match(head)):
        format_ = "jsonl" if is_array or records.is_json_lines(head, options) else "json"
    dialect = None
    if format_ not in ("json", "jsonl"):
        lines = unescaped("\n".join(lines).encode()).decode().split("\n")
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


# From delimited lines to columns of trimmed text.

_LAST_ROW = "\x1e"

_ESCAPED, _DOUBLED = rb'"((?:[^"\\\n]|\\.)*+)"', rb'"(?:[^"]|"")*+"'
_QUOTED_CELL = re.compile(rb"(?<![^,;|\s])(?:%s|%s)(?![^,;|\s])" % (_ESCAPED, _DOUBLED))


def unescaped(data: bytes) -> bytes:
    """Spark and R put a backslash before a quote. A cell that only ends in one stays as it is."""

    def doubled(cell: re.Match[bytes]) -> bytes:
        if b'"' not in (cell[1] or b""):
            return cell[0]
        return b'"%s"' % re.sub(rb'\\(["\\])', rb"\1", cell[1]).replace(b'"', b'""')

    return _QUOTED_CELL.sub(doubled, data) if b'\\"' in data else data


def parse_delimited(data: bytes, dialect: Dialect, place: TextOrigin) -> pa.Table:
    header = split_line(dialect.preamble[-1], dialect.delimiter) if dialect.preamble else []
    skipped = len(dialect.preamble) if place.split is None else 0
    data = b"".join(data.split(b"\n", skipped)[skipped:])
    if place.split == 0:  # these lines may or may not be the split's first
        for line in dialect.preamble:
            data = data.removeprefix(f"{line}\n".encode())
    if dialect.preamble and not place.split and (rule := re.match(f"{RULE}\n".encode(), data)):
        data, skipped = data[rule.end() :], skipped + 1
    if footer := re.search(rf"(?:^|\n){ROW_COUNT}\s*\Z".encode(), data[-100:]):
        data = data[: -len(footer[0])]
    if dialect.comment and (b"#" in data or b"%" in data):
        data = re.sub(f"(?m)^{dialect.comment}.*".encode(), b"", data)
    if dialect.with_data:
        data = re.sub(f"(?m){DATA}".encode(), b"", data)
    if dialect.by_row and re.search(rb"(^|\n)[ \t]*\n\s*\S", data):
        raise InputError(
            f"{place.file} has a blank line, and its rows are counted; remove or fill it"
        )
    if dialect.delimiter == SPACES and not dialect.adjacency and b'"' in data:
        lines = (split_line(line, SPACES, quotes=True) for line in data.decode().split("\n"))
        data, dialect = "\n".join(map("\t".join, lines)).encode(), replace(dialect, delimiter="\t")
    read = _split_lines if dialect.adjacency or dialect.delimiter == SPACES else _read_delimited
    cells = [pc.utf8_trim_whitespace(column) for column in read(data, dialect, place, skipped)]
    table = pa.table(cells, names=dialect.columns)
    unwanted = _all_equal(cells, [""] * len(cells))
    if len(header) == len(cells):  # files that were joined with `cat` repeat their header
        unwanted = pc.or_(unwanted, _all_equal(cells, header))
    table = table if dialect.by_row else table.filter(pc.invert(unwanted))
    if footer and place.split is None and not dialect.adjacency and int(footer[1]) != len(cells[0]):
        raise InputError(
            f"{place.file} ends with {footer[0].strip().decode()!r}, but has {len(cells[0]):,} "
            "rows; export it again, or remove that line"
        )
    return _in_digits(table, place) if dialect.scientific else table


def _in_digits(table: pa.Table, place: TextOrigin) -> pa.Table:
    try:
        numbers = [as_array(column).cast(pa.float64()) for column in table.columns]
    except pa.ArrowInvalid as error:
        raise InputError(f"{place.file} begins with numbers only; correct it: {error}") from None
    return pa.table([to_string(column, "").fill_null("") for column in numbers], table.column_names)


def _all_equal(cells: list[pa.Array], row: list[str]) -> pa.Array:
    return reduce(pc.and_, map(pc.equal, cells, row))


def _malformed(place: TextOrigin, line: int, text: str, found: int, dialect: Dialect) -> InputError:
    advice = "quote cells that hold the delimiter"
    if found == len(dialect.columns) + 1:
        advice += "; if the rows begin with row names, give those a name in the header"
    if not dialect.preamble:
        advice = "if each row is an id and a list, pass 'adjacency' as the file's format"
    return place.error(
        line,
        f"the row {text[:80]!r} has {found} fields, not {len(dialect.columns)}; "
        f"correct it, or {advice}",
    )


def _split_lines(data: bytes, dialect: Dialect, place: TextOrigin, skipped: int) -> list[pa.Array]:
    text = pa.array([data], pa.large_binary()).cast(pa.large_string())
    lines = pc.utf8_trim_whitespace(pc.split_pattern(text, "\n").flatten())
    filled = np.flatnonzero(np.asarray(pc.binary_length(lines)))
    lines = lines.take(filled).cast(pa.string())
    if dialect.delimiter == SPACES:
        rows = pc.ascii_split_whitespace(lines)
    else:
        rows = pc.split_pattern(lines, dialect.delimiter)
    if dialect.adjacency:
        lists = pc.list_slice(rows, 1)
        owners = pc.utf8_rtrim(pc.list_element(rows, 0), ":")
        return [owners.take(pc.list_parent_indices(lists)), lists.flatten()]
    widths = np.asarray(pc.list_value_length(rows))
    for row in np.flatnonzero(widths != len(dialect.columns))[:1]:
        raise _malformed(place, skipped + filled[row] + 1, lines[row].as_py(), widths[row], dialect)
    return [pc.list_element(rows, i) for i in range(len(dialect.columns))]


def _read_delimited(
    data: bytes, dialect: Dialect, place: TextOrigin, skipped: int
) -> list[pa.Array]:
    if dialect.delimiter == "\t" and b'"' in data:
        # If every line is a whole row, no quote spans anything, and a stray one is text.
        with suppress(InputError):
            return list(map(_unquoted, _read_csv(data, dialect, place, skipped, quoting=False)))
    return _read_csv(data, dialect, place, skipped)


def _unquoted(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells)
    inner = pc.replace_substring(pc.utf8_slice_codeunits(cells, 1, -1), '""', '"')
    return pc.if_else(pc.match_substring_regex(cells, '^"([^"]|"")*"$'), inner, cells)


def _read_csv(
    data: bytes, dialect: Dialect, place: TextOrigin, skipped: int, quoting: bool = True
) -> list[pa.Array]:
    delimiter, width = dialect.delimiter, len(dialect.columns)
    if quoting and b' "' in data:
        # Arrow knows a quote only at the very start of a cell.
        padded = rf'(?m)(^|{re.escape(delimiter)}) *("(?:[^"]|"")*")'
        data = re.sub(padded.encode(), rb"\1\2", data)
    # A quote that never closes swallows the rest of the file without complaint, this row too.
    data += f"\n{delimiter.join([_LAST_ROW] * width)}\n".encode()
    bad = []

    def on_bad_row(row: pyarrow.csv.InvalidRow) -> str:
        if row.text.strip(f" \t{delimiter}") == "":
            return "skip"
        bad.append(row)
        return "error"

    def line_of(text: str) -> int:
        return skipped + 1 + data.count(b"\n", 0, (b"\n" + data).find(f"\n{text}\n".encode()))

    numbers = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=numbers, use_threads=False, block_size=decoding.LONGEST_LINE
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                quote_char=quoting and '"',
                newlines_in_values=True,
                invalid_row_handler=on_bad_row,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(numbers, pa.string())),
        )
    except pa.ArrowInvalid as error:
        decoding.check_lines(data, place, skipped)
        if bad and _LAST_ROW not in bad[0].text:
            text = bad[0].text
            raise _malformed(place, line_of(text), text, bad[0].actual_columns, dialect) from None
        if b'"' not in data:
            raise InputError(f"{place.file} is not delimited text: {first_line(error)}") from None
    else:
        if table[width - 1][-1].as_py() == _LAST_ROW:
            return list(table.slice(0, len(table) - 1).columns)
    opening = next((line for line in data.split(b"\n") if line.count(b'"') % 2), b"").decode()
    raise place.error(line_of(opening), f"a quote in {opening[:80]!r} is never closed; close it")
