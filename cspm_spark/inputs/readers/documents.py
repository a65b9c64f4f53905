"""Formats that are parsed whole, by this process, on either engine."""

import re
import warnings
from collections.abc import Callable

from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs.files.listing import Files
from cspm_spark.inputs.names import LINKS
from cspm_spark.inputs.options import InputOptions
from cspm_spark.inputs.readers import graph_files
from cspm_spark.inputs.readers.in_memory import Parts, graph_source
from cspm_spark.inputs.readers.matrices import matrix_source
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.readers.workbooks import unpacked_size, workbook_source
from cspm_spark.inputs.text.compression import head_of, unpacked
from cspm_spark.inputs.text.decoding import Place, decoded, find_encoding

MOST_BYTES = 256 << 20
_GRAPHS: dict[str, Callable[..., Parts]] = {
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


def document_format(files: Files, declared: str | None, options: InputOptions) -> str | None:
    if declared:
        return declared if declared in (*_GRAPHS, *_BY_NAME) else None
    head = head_of(files.entries[0])
    text = head.data.decode(find_encoding(head.data, options.encoding), "replace").lstrip("\ufeff")
    if re.match(r"\s*%+MatrixMarket", text, re.IGNORECASE):
        return "mtx"
    text = re.sub(r"(?m)^[#%].*", "", text.replace("\r", "\n")).lstrip()
    found = (name for name, start in _BEGINNINGS.items() if re.match(start, text, re.I | re.S))
    suffix = head.name.rpartition(".")[2].lower()
    return next(found, suffix if suffix in _BY_NAME else None)


def open_document(files: Files, format_: str, role: str, options: InputOptions) -> Source:
    label, (entry, *others) = files.label, files.entries
    if others:
        raise InputError(f"{label} has several {format_} files; give one of them")
    too_large = InputError(
        f"{label} is over {MOST_BYTES >> 20} MiB unpacked, the limit for {format_}, "
        "which is parsed whole; export its tables as Parquet or CSV"
    )
    if entry.size > MOST_BYTES:
        raise too_large
    data = unpacked(entry.location.read(), str(entry.location), MOST_BYTES + 1)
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


def _parsed(data: bytes, format_: str, label: str, role: str, options: InputOptions) -> Source:
    if format_ == "xlsx":
        return workbook_source(data, label, role, options)
    stated = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", data)
    encoding = find_encoding(data, options.encoding or (stated[1].decode() if stated else None))
    text = decoded(data, encoding, Place(label)).decode().lstrip()
    if format_ == "mtx":
        return matrix_source(text, label, role in LINKS)
    more = [options.row_ids] if format_ == "node-link" else []
    source = graph_source(_GRAPHS[format_](text, *more), label, format_)
    return source if role in LINKS else source.own_attributes()
