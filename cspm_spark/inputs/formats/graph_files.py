"""One adapter for each format that holds a whole graph."""

import io
import json
import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any
from xml.parsers import expat

from cspm_spark.inputs.formats.in_memory import Parts

_PAJEK_DRAWING = re.compile(r"[xys]_(fact|size)|[ibl]c|bw|l?phi|l[ar]|[rq]|fos|font|sh")


def _without(keys: Collection[str], graph: Any) -> Parts:
    """With the file's default values, which NetworkX keeps apart."""
    parts, defaults = Parts.of(graph), graph.graph
    nodes = {
        node: {k: v for k, v in (defaults.get("node_default", {}) | held).items() if k not in keys}
        for node, held in parts.nodes.items()
    }
    edges = [(a, b, defaults.get("edge_default", {}) | data) for a, b, data in parts.edges]
    return Parts(nodes, edges, parts.directed)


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


def graphml(text: str) -> Parts:
    from networkx.readwrite.graphml import GraphMLReader

    if "graphml.graphdrawing.org/xmlns" not in text:
        text = text.replace("<graphml", f'<graphml xmlns="{GraphMLReader.NS_GRAPHML}"', 1)
    graphs = list(GraphMLReader(force_multigraph=True)(string=_xml(text).read()))
    if len(graphs) != 1:
        raise ValueError(f"it holds {len(graphs)} graphs")
    return _without(["shape_type"], graphs[0])


def gexf(text: str) -> Parts:
    import networkx

    # The versions differ in nothing that is read here, and NetworkX knows only some by name.
    text = re.sub(r"https?://(www\.)?gexf\.net/1\.\d(draft)?", "http://www.gexf.net/1.2draft", text)
    return _without(["label", "viz", "spells", "slices"], networkx.read_gexf(_xml(text)))


def gml(text: str) -> Parts:
    import networkx

    # Published files repeat edges without saying so.
    text = re.sub(
        r"\bgraph\s*\[", "graph [ multigraph 1 ", re.sub(r"\bmultigraph\s+\d", "", text), count=1
    )
    return _by_label(_without(["graphics", "LabelGraphics"], networkx.parse_gml(text, label=None)))


def _by_label(graph: Parts) -> Parts:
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
    return Parts(nodes, [(label[a], label[b], data) for a, b, data in graph.edges], graph.directed)


def _both_ways(arcs: list[Any], edges: list[Any]) -> tuple[list[Any], bool]:
    """For a file that has both kinds."""
    back = [(b, a, data) for a, b, data in edges] if arcs else []
    return [*arcs, *edges, *back], bool(arcs)


def pajek(text: str) -> Parts:
    """NetworkX's reader passes over `*Arcslist`, and needs a line for every vertex."""
    nodes: dict[int, dict[str, Any]] = {}
    found: dict[bool, list[Any]] = {True: [], False: []}  # arcs, edges
    section, relation, row = "", {}, 0
    for line in text.split("\n"):
        cells = _pajek_cells(line)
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
            found[True] += [(row, n, relation) for n, cell in enumerate(cells, 1) if float(cell)]
        elif section in ("*arcs", "*edges", "*arcslist", "*edgeslist"):
            ends = cells[1:] if section.endswith("list") else [cells[1]]
            found["arcs" in section] += [(int(cells[0]), int(end), relation) for end in ends]
        else:
            raise ValueError(f"the line {line[:60]!r} is in no section of vertices or edges")
    return _by_label(Parts(nodes, *_both_ways(found[True], found[False])))


def _pajek_cells(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]


def node_link(text: str) -> Parts:
    """As NetworkX and D3 write it. NetworkX's reader would take D3's places for new ids."""
    whole = json.loads(text)
    links = whole["links"] if "links" in whole else whole["edges"]
    ids = [node.pop("id", place) for place, node in enumerate(whole["nodes"])]
    edges = [(link.pop("source"), link.pop("target"), link) for link in links]
    if len(set(ids)) < len(ids):
        raise ValueError("two nodes have one id")
    known = set(map(str, ids))
    if all(type(end) is int and end >= 0 and str(end) not in known for e in edges for end in e[:2]):
        edges = [(ids[a], ids[b], data) for a, b, data in edges]
    return Parts(dict(zip(ids, whole["nodes"], strict=True)), edges, whole.get("directed"))


def sif(text: str) -> Parts:
    """A source, a relation and any number of targets. With tabs, names may have spaces."""
    edges, delimiter = [], "\t" if "\t" in text else None
    for line in text.split("\n"):
        cells = [cell.strip() for cell in line.split(delimiter) if cell.strip()]
        if len(cells) == 2:
            raise ValueError(f"the line {line[:60]!r} has a relation but no target")
        edges += [(cells[0], target, {"relation": cells[1]}) for target in cells[2:]]
    return Parts({}, edges, None)
