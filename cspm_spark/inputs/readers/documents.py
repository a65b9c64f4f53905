"""Formats that are parsed whole, by this process, on either engine."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable
from functools import partial

from cspm_spark.errors import InputError, first_line, listed, require
from cspm_spark.inputs import names
from cspm_spark.inputs.files.listing import Files
from cspm_spark.inputs.names import LINKS
from cspm_spark.inputs.readers import graph_files
from cspm_spark.inputs.readers.graph_files import matrix_source
from cspm_spark.inputs.readers.in_memory import GraphParts, arrow_source, graph_source
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import csv_line
from cspm_spark.inputs.text import delimited
from cspm_spark.inputs.text.decoding import TextOrigin, decoded, encoding_of, head_of, unpacked
from cspm_spark.inputs.text.dialects import HEAD_LINES, Sniffer
from cspm_spark.inputs.text.records import cell_text
from cspm_spark.options import ReadingOptions

MOST_BYTES = 256 << 20
_GRAPHS: dict[str, Callable[..., GraphParts]] = {
    "graphml": graph_files.graphml,
    "gexf": graph_files.gexf,
    "gml": graph_files.gml,
    "pajek": graph_files.pajek,
    "node-link": graph_files.node_link,
    "sif": graph_files.sif,
}
# Comments are taken out first.
_BEGINNINGS = {
    "graphml": r"(?=<).*?<graphml[\s>]",
    "gexf": r"(?=<).*?<gexf[\s>]",
    "gml": r"(\w+[ \t]+[^\n\[]*\n\s*){0,5}graph\s*\[",
    "pajek": r"\*(network|vertices)\b",
    "node-link": r'\{\s*("(directed|multigraph|graph|options|attributes|data|format_version)"'
    r"\s*:.*?)?"
    r'"(nodes|links|edges|elements)"\s*:\s*(\[\s*[{\]]|\{\s*"(nodes|edges)")',
}
_BY_NAME = ("xlsx", "sif", "graphml", "gexf", "gml", "mtx")
_SHEET_NAMES = {"edges": ("links",), "attributes": ("nodes", "vertices")}


def document_format(files: Files, declared: str | None, options: ReadingOptions) -> str | None:
    if declared:
        return declared if declared in (*_GRAPHS, *_BY_NAME) else None
    head = head_of(files.entries[0].location)
    text = head.data.decode(encoding_of(head.data, options["encoding"]), "replace").lstrip("\ufeff")
    if re.match(r"\s*%+MatrixMarket", text, re.IGNORECASE):
        return "mtx"
    text = re.sub(r"(?m)^[#%].*", "", text.replace("\r", "\n")).lstrip()
    found = (name for name, start in _BEGINNINGS.items() if re.match(start, text, re.I | re.S))
    suffix = head.name.rpartition(".")[2].lower()
    return next(found, suffix if suffix in _BY_NAME else None)


def open_document(files: Files, format_: str, role: str, options: ReadingOptions) -> Source:
    label, (entry, *others) = files.label, files.entries
    if others:
        raise InputError(f"{label} has several {format_} files; give one of them")
    too_large = InputError(
        f"{label} is over {MOST_BYTES >> 20} MiB unpacked, the limit for {format_}, "
        "which is parsed whole; export its tables as Parquet or CSV"
    )
    if entry.size > MOST_BYTES:
        raise too_large
    data = entry.location.reading(partial(unpacked, str(entry.location), MOST_BYTES + 1)).data
    try:
        if (unpacked_size(data) if format_ == "xlsx" else len(data)) > MOST_BYTES:
            raise too_large
        with warnings.catch_warnings(action="ignore"):
            return _parsed(data, format_, label, role, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries' errors have no common class
        why = f"no {error}" if isinstance(error, KeyError) else first_line(error)
        raise InputError(f"{label} cannot be read as {format_} ({why}); correct it") from None


def _parsed(data: bytes, format_: str, label: str, role: str, options: ReadingOptions) -> Source:
    if format_ == "xlsx":
        return workbook_source(data, label, role, options)
    stated = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", data)
    encoding = encoding_of(data, options["encoding"] or (stated[1].decode() if stated else None))
    text = decoded(data, encoding, TextOrigin(label)).lstrip()
    if format_ == "mtx":
        return matrix_source(text, label, role in LINKS)
    more = [options["row_ids"]] if format_ == "node-link" else []
    source = graph_source(_GRAPHS[format_](text, *more), label, format_)
    return source if role in LINKS else source.own_attributes()


def unpacked_size(data: bytes) -> int:
    return sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())


def _as_saved(cell: object) -> str | None:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell)) if abs(cell) < 1e15 else f"{cell:.14E}"  # a sheet keeps 15 digits
    return cell_text(cell)


def workbook_source(data: bytes, label: str, role: str, options: ReadingOptions) -> Source:
    """A sheet is read as the CSV file that it would be saved as."""
    require("python_calamine", "xlsx", f"{label} is a workbook. Reading that")
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    texts = {
        name: "".join(csv_line(map(_as_saved, row)) for row in rows)
        for name, rows in sheets.items()
        if rows
    }
    options = options | {"delimiter": ","}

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
    table = delimited.parse_delimited(text.encode(), dialect, TextOrigin(label))
    return arrow_source(table, label, table.column_names, "xlsx", dialect=dialect)
