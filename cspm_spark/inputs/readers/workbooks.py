"""Workbooks. A sheet is read as the CSV file that it would be saved as."""

import csv
import io
import zipfile
from collections.abc import Iterable
from dataclasses import replace

from cspm_spark.errors import InputError, listed, require
from cspm_spark.inputs import names
from cspm_spark.inputs.options import InputOptions
from cspm_spark.inputs.readers.in_memory import ArrowSource
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.text import delimited
from cspm_spark.inputs.text.decoding import Place
from cspm_spark.inputs.text.dialects import HEAD_LINES, Sniffer
from cspm_spark.inputs.text.records import as_text

_SHEET_NAMES = {"edges": ("links",), "attributes": ("nodes", "vertices")}


def unpacked_size(data: bytes) -> int:
    return sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())


def _as_csv(rows: Iterable[Iterable[object]]) -> str:
    def spelled(cell: object) -> str | None:
        if isinstance(cell, float) and cell.is_integer():
            return str(int(cell)) if abs(cell) < 1e15 else f"{cell:.14E}"  # it keeps 15 digits
        return as_text(cell)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(spelled, row) for row in rows)
    return text.getvalue()


def workbook_source(data: bytes, label: str, role: str, options: InputOptions) -> Source:
    require("python_calamine", "xlsx", f"{label} is a workbook. Reading that")
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    texts = {name: _as_csv(rows) for name, rows in sheets.items() if rows}
    options = replace(options, delimiter=",")

    def fits(text: str) -> bool:
        rows = list(csv.reader(text.split("\n", 30)[:30]))
        is_links = any(names.endpoints(row, options) for row in rows)
        is_known = any(names.ROLES[role][0](row, options) for row in rows)
        return is_known and is_links == (role in names.LINKS)

    named = [name for name in texts if name.lower() in (role, *_SHEET_NAMES.get(role, ()))]
    chosen = list(texts) if len(texts) < 2 else named or [n for n in texts if fits(texts[n])]
    if len(chosen) != 1:
        raise InputError(f"{label} has the sheets {listed(texts)}; name the right one {role!r}")
    label, text = f"{label}, sheet {chosen[0]!r}", texts[chosen[0]]
    dialect = Sniffer(label, role, None, options).dialect(text.split("\n", HEAD_LINES)[:HEAD_LINES])
    table = delimited.parse(text.encode(), dialect, Place(label))
    source = ArrowSource(table, label, table.column_names, "xlsx")
    source.laid_out_as(dialect)
    return source
