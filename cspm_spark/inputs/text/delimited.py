"""From delimited lines to columns of trimmed text."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cspm_spark.arrays.ragged import as_array
from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs.spelling import to_string
from cspm_spark.inputs.text.decoding import LONGEST_LINE, TextOrigin, check_lines
from cspm_spark.inputs.text.dialects import DATA, ROW_COUNT, RULE, SPACES, Dialect, split_line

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
                column_names=numbers, use_threads=False, block_size=LONGEST_LINE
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
        check_lines(data, place, skipped)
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
