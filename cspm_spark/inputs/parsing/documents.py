"""Formats that are parsed whole, by this process, on either engine: graphs and workbooks."""

import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from cspm_spark.errors import InputError, first_line, listed, require
from cspm_spark.inputs import names
from cspm_spark.inputs.casts import csv_line
from cspm_spark.inputs.names import LINKS
from cspm_spark.inputs.opening.listing import Files
from cspm_spark.inputs.parsing import text_tables
from cspm_spark.inputs.parsing.decoding import TextOrigin, decoded, encoding_of, head_of, unpacked
from cspm_spark.inputs.parsing.dialects import HEAD_LINES, Sniffer
from cspm_spark.inputs.parsing.objects import GraphParts, arrow_source, graph_source
from cspm_spark.inputs.parsing.records import cell_text
from cspm_spark.inputs.parsing.source import Source
from cspm_spark.options import ReadingOptions

_GEPHI_DRAWING = {"label", "x", "y", "size", "r", "g", "b"}
_JSON_DRAWING = {"x", "y", "SUID", "selected"}
_DIRECTED = {"directed": True, "undirected": False}
_PAJEK_DRAWING = re.compile(r"[xys]_(fact|size)|[ibl]c|bw|l?phi|l[ar]|[rq]|fos|font|sh")
_MATRIX_HEAD = re.compile(
    r"%+MatrixMarket +matrix +(coordinate|array) +\w+ +([\w-]+)[ \t]*\n(?:(?:%.*|[ \t]*)\n)*"
    r"[ \t]*(\d{1,15})[ \t]+(\d{1,15})(?:[ \t]+(\d+))?[ \t]*\n",
    re.IGNORECASE,
)


def _without(keys: Collection[str], graph: Any) -> GraphParts:
    """With the file's default values, which NetworkX keeps apart."""
    parts, defaults = GraphParts.of(graph), graph.graph
    nodes = {
        node: {k: v for k, v in (defaults.get("node_default", {}) | held).items() if k not in keys}
        for node, held in parts.nodes.items()
    }
    edges = [(a, b, defaults.get("edge_default", {}) | data) for a, b, data in parts.edges]
    return GraphParts(nodes, edges, parts.directed)


def _xml(text: str) -> io.StringIO:
    """Entities can only be declared before the first element."""

    def refuse(name: str, *details: object) -> None:
        raise ValueError(f"it declares the entity {name!r}, and entities are never expanded")

    def stop(*element: object) -> None:
        raise StopIteration

    parser = expat.ParserCreate()
    parser.EntityDeclHandler, parser.StartElementHandler = refuse, stop
    with suppress(StopIteration):
        parser.Parse(text, True)
    return io.StringIO(text)


def graphml(text: str) -> GraphParts:
    from networkx.readwrite.graphml import GraphMLReader

    if "graphml.graphdrawing.org/xmlns" not in text:
        text = text.replace("<graphml", f'<graphml xmlns="{GraphMLReader.NS_GRAPHML}"', 1)
    root = ElementTree.parse(_xml(text)).getroot()
    drawing = {key.get("id") for key in root.iterfind("{*}key[@yfiles.type]")}
    for element in root.iterfind(".//{*}data/.."):
        element[:] = [part for part in element if part.get("key", "") not in drawing]
    graphs = list(GraphMLReader(force_multigraph=True)(string=ElementTree.tostring(root)))
    if len(graphs) != 1:
        raise ValueError(f"it holds {len(graphs)} graphs")
    keys = {key.get("attr.name") for key in root.iterfind("{*}key")}
    return _without(_GEPHI_DRAWING if keys >= _GEPHI_DRAWING else (), graphs[0])


def gexf(text: str) -> GraphParts:
    import networkx

    # The versions differ in nothing that is read here, and NetworkX knows only some by name.
    text = re.sub(r"https?://(www\.)?gexf\.net/1\.\d(draft)?", "http://www.gexf.net/1.2draft", text)
    declared = ElementTree.parse(_xml(text)).iterfind(".//{*}attribute")
    lists = {one.get("title", "") for one in declared if one.get("type", "").startswith("list")}
    text = re.sub(r"""(<attribute\s[^>]*type=["'])list\w+""", r"\1string", text)
    parts = _without(["label", "viz", "spells", "slices"], networkx.read_gexf(_xml(text)))
    nodes = {
        node: {k: _gexf_list(v) if k in lists else v for k, v in held.items()}
        for node, held in parts.nodes.items()
    }
    return parts._replace(nodes=nodes)


def _gexf_list(cell: Any) -> Any:
    if not isinstance(cell, str):  # it changes in time
        return cell
    items = re.findall(r"""\s*(?:"([^"]*)"|'([^']*)'|([^|,;]+))""", re.sub(r"^\[|\]$", "", cell))
    return ["".join(item).strip() for item in items]


def gml(text: str) -> GraphParts:
    import networkx

    # Published files repeat edges without saying so.
    text = re.sub(
        r"\bgraph\s*\[", "graph [ multigraph 1 ", re.sub(r"\bmultigraph\s+\d", "", text), count=1
    )
    return _by_label(_without(["graphics", "LabelGraphics"], networkx.parse_gml(text, label=None)))


def _by_label(graph: GraphParts) -> GraphParts:
    """Labels are the ids, if each vertex has its own."""
    label = {node: held.get("label") for node, held in graph.nodes.items()}
    if None in label.values() or len(set(label.values())) < len(label):
        return graph
    if any(end not in label for edge in graph.edges for end in edge[:2]):
        return graph
    nodes = {
        label[node]: {key: value for key, value in held.items() if key != "label"}
        for node, held in graph.nodes.items()
    }
    return GraphParts(
        nodes, [(label[a], label[b], data) for a, b, data in graph.edges], graph.directed
    )


def _both_ways(arcs: list[Any], edges: list[Any]) -> tuple[list[Any], bool]:
    """For a file that has both kinds."""
    back = [(b, a, data) for a, b, data in edges] if arcs else []
    return [*arcs, *edges, *back], bool(arcs)


def pajek(text: str) -> GraphParts:
    """NetworkX's reader passes over `*Arcslist`, and needs a line for every vertex."""
    nodes: dict[int, dict[str, Any]] = {}
    found: dict[str, list[Any]] = {"*arcs": [], "*edges": []}
    section, relation, row = "", {}, 0
    for line in text.split("\n"):
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]
        if not cells or cells[0].startswith("%"):
            continue
        if cells[0].startswith("*"):
            section, row = cells[0].lower(), 0
            relation = {"relation": cells[-1]} if ":" in line else {}
        elif section == "*vertices":
            rest = cells[2:]
            while rest and re.fullmatch(
                r"-?[\d.]+(e-?\d+)?|ellipse|box|diamond|triangle|cross|empty", rest[0]
            ):
                rest.pop(0)
            held = zip(rest[::2], rest[1::2], strict=False)
            nodes[int(cells[0])] = {k: v for k, v in held if not _PAJEK_DRAWING.fullmatch(k)}
            nodes[int(cells[0])]["label"] = cells[1] if cells[1:] else None
        elif section == "*matrix":
            row += 1
            found["*arcs"] += [(row, n, relation) for n, cell in enumerate(cells, 1) if float(cell)]
        elif section in ("*arcs", "*edges", "*arcslist", "*edgeslist"):
            ends = cells[1:] if section.endswith("list") else [cells[1]]
            found[section.removesuffix("list")] += [
                (int(cells[0]), int(end), relation) for end in ends
            ]
        else:
            raise ValueError(f"the line {line[:60]!r} is in no section of vertices or edges")
    return _by_label(GraphParts(nodes, *_both_ways(*found.values())))


def node_link(text: str, first_row: int | None = None) -> GraphParts:
    """As NetworkX, D3, Cytoscape and Graphology write it."""
    whole = json.loads(text)
    held = whole.get("elements", whole)
    if isinstance(held, list):
        links = [element for element in held if "source" in element["data"]]
        held = {"nodes": [e for e in held if "source" not in e["data"]], "edges": links}
    nodes, links = held["nodes"], held["links"] if "links" in held else held["edges"]
    if "elements" in whole or all("key" in node and "attributes" in node for node in nodes):
        nodes, links = _without_names([*map(_unwrapped, nodes)]), [*map(_unwrapped, links)]
    ends = ("from", "to") if links and "source" not in links[0] else ("source", "target")
    edges = [(link.pop(ends[0]), link.pop(ends[1]), link) for link in links]
    met = {end for edge in edges for end in edge[:2]}
    by_name = not any("id" in node for node in nodes) and met <= {n.get("name") for n in nodes}
    ids = [node.pop("name" if by_name else "id", place) for place, node in enumerate(nodes)]
    if first_row is not None:
        ids = [*range(first_row, first_row + len(ids))]
    elif {*map(str, met)} - {*map(str, ids)} and met <= {*range(len(ids))}:
        edges = [(ids[a], ids[b], data) for a, b, data in edges]  # they are places in the list
    if len(set(ids)) < len(ids):
        raise ValueError("two nodes have one id")
    directed = whole.get("directed", _DIRECTED.get(whole.get("options", {}).get("type")))
    return GraphParts(dict(zip(ids, nodes, strict=True)), edges, directed)


def _unwrapped(element: dict[str, Any]) -> dict[str, Any]:
    own = {"id": element.get("key")} | {k: element[k] for k in ("source", "target") if k in element}
    data = element["data"] if "data" in element else element.get("attributes", {}) | own
    return {key: value for key, value in data.items() if key not in _JSON_DRAWING}


def _without_names(nodes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """These programs give each node a name besides its id."""
    keys = ("name", "shared_name", "label", "value", "id_original")
    names = [key for key in keys if len({str(node.get(key)) for node in nodes}) == len(nodes)]
    return [{key: value for key, value in node.items() if key not in names} for node in nodes]


def sif(text: str) -> GraphParts:
    """A source, a relation and any number of targets. With tabs, names may have spaces."""
    edges, delimiter = [], "\t" if "\t" in text else None
    for line in text.split("\n"):
        cells = [cell.strip() for cell in line.split(delimiter) if cell.strip()]
        if len(cells) == 2:
            raise ValueError(f"the line {line[:60]!r} has a relation but no target")
        edges += [(cells[0], target, {"relation": cells[1]}) for target in cells[2:]]
    return GraphParts({}, edges, None)


def matrix_source(text: str, label: str, links: bool) -> Source:
    """Matrix Market. Each entry but zero is an edge, or gives the row's vertex the column's value.

    SciPy has a reader, but some damaged files make it crash the process.
    """
    head = _MATRIX_HEAD.match(text)
    if not head:
        raise ValueError("it does not begin with a banner and a line of sizes")
    layout, symmetry, rows, columns = head[1].lower(), head[2].lower(), int(head[3]), int(head[4])
    mirrored = symmetry != "general"
    if mirrored and rows != columns:
        raise ValueError(f"it has {rows:,} rows and {columns:,} columns, so it is not square")
    cells = np.loadtxt(io.StringIO(text[head.end() :]), comments="%", ndmin=2)
    skew = 1 if symmetry.startswith("skew") else 0  # then the diagonal is left out
    full = rows * (rows + 1 - 2 * skew) // 2 if mirrored else rows * columns
    if len(cells) != (announced := int(head[5] or full)):
        raise ValueError(f"it announces {announced:,} entries, and has {len(cells):,}")
    if layout == "array":  # column by column
        places = np.triu_indices(rows, skew) if mirrored else np.divmod(np.arange(full), rows)
        cells = np.column_stack([places[1] + 1, places[0] + 1, cells])
    ends = cells[cells[:, 2:].any(axis=1) | (cells.shape[1] == 2), :2]
    if not ((ends >= 1) & (ends <= [rows, columns]) & (ends % 1 == 0)).all():
        raise ValueError("an entry lies outside the matrix, whose rows and columns count from 1")
    row, column = ends.astype(np.int64).T.copy()
    if links:
        said = {"directed": False if mirrored else None, "bipartite": rows != columns}
        return arrow_source(pa.table({"src": row, "dst": column}), label, (), "mtx", **said)
    if mirrored:
        row, column = np.r_[row, column], np.r_[column, row]
    return arrow_source(pa.table({"id": row, "value": column}), label, (), "mtx")


MOST_BYTES = 256 << 20
_GRAPHS: dict[str, Callable[..., GraphParts]] = {
    "graphml": graphml,
    "gexf": gexf,
    "gml": gml,
    "pajek": pajek,
    "node-link": node_link,
    "sif": sif,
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
    table = text_tables.parse_delimited(text.encode(), dialect, TextOrigin(label))
    return arrow_source(table, label, table.column_names, "xlsx", dialect=dialect)
