"""Files that hold a whole graph, matrices and workbooks."""

import gzip
import io
import json

import networkx as nx
import openpyxl
import pyarrow as pa
import pytest

from cspm_spark import InputError, mine
from cspm_spark.inputs.parsing import documents
from tests.graphs import read

EDGES = [("ash", "big elm"), ("ash", "céder")]
ROWS = [("ash", "soil=clay"), ("big elm", "soil=loam"), ("céder", "soil=clay")]
TABLE = pa.table([*map(list, zip(*ROWS, strict=True))], ["id", "value"])
GRAPH = nx.Graph(EDGES)
nx.set_node_attributes(GRAPH, {node: value[5:] for node, value in ROWS}, "soil")


def written(write, graph=GRAPH):
    write(graph, data := io.BytesIO())
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(lambda book, data: book.save(data), book)


NODES = [{"id": node, **held} for node, held in GRAPH.nodes(data=True)]
WHOLE = {
    "graphml": written(nx.write_graphml),
    "graphml with a default": """<graphml>
        <key id="s" for="node" attr.name="soil" attr.type="string">
        <default>clay</default></key><graph edgedefault="undirected"><node id="ash"/>
        <node id="big elm"><data key="s">loam</data></node><node id="céder"/>
        <edge source="ash" target="big elm"/><edge source="ash" target="céder"/>
        </graph></graphml>""".encode(),
    "gexf": written(nx.write_gexf),
    "gml": written(nx.write_gml),
    "pajek": written(nx.write_pajek),
    "node-link": json.dumps(
        {"nodes": NODES, "edges": [{"source": a, "target": b} for a, b in EDGES]}, indent=1
    ).encode(),
    "d3": json.dumps(
        {"links": [{"source": 0, "target": n} for n in (1, 2)], "nodes": NODES}
    ).encode(),
    "xlsx": workbook(
        a=[["Trees"], [], ["Source", "Target", "Id"], *EDGES],
        b=[["id", "soil"], *([*node.values()] for node in NODES)],
    ),
}


@pytest.mark.parametrize("case", WHOLE)
def test_one_file_holds_edges_and_attributes(on, file, case):
    path = file(WHOLE[case])
    assert read(path, path, on) == (EDGES, ROWS)


@pytest.mark.parametrize("case", [case for case in WHOLE if case != "xlsx"])
def test_as_windows_saves_it(file, case):
    text = WHOLE[case].decode().replace("\n", "\r\n")
    for content in (text.encode("utf-8-sig"), gzip.compress(text.encode("utf-16"))):
        assert read(file(content), None, {}) == (EDGES, ROWS)


def test_graph_is_short_for_both_flags(cspm, file, tmp_path):
    path = file(WHOLE["gml"])
    assert cspm("mine", "--graph", path, "--output", tmp_path / "m")[0] == 0
    assert cspm("verify", tmp_path / "m", "--edges", path, "--attributes", path)[0] == 0
    assert "holds no attributes" in cspm("mine", "--graph", file("1,2\n"), "--dry-run")[2]


def test_direction(file):
    assert mine(file(WHOLE["graphml"]), directed=True).manifest["input"]["edges"] == 4
    mine(file(written(nx.write_graphml, nx.DiGraph(GRAPH))))  # each link goes both ways
    one_way = nx.DiGraph([(1, 2), (2, 3)])
    nx.set_node_attributes(one_way, "ash", "tree")
    with pytest.raises(InputError, match=r"says that it is directed.*=True.*directed=False"):
        mine(path := file(written(nx.write_graphml, one_way)))
    assert mine(path, directed=False).manifest["input"]["edges"] == 2


def test_files_of_edges_alone(on, file):
    assert read(file("ash\tpp\tbig elm\tcéder\nlone\n", "g.sif"), TABLE, on)[0] == EDGES
    numbers = pa.table({"id": [1, 2, 3], "value": list("abc")})
    for content in ("*Vertices 3\n*Arcslist\n1 2 3\n", workbook(a=[[1, 2], [1, 3]])):
        assert read(file(content), numbers, on)[0] == [(1, 2), (1, 3)]


def test_matrix_market(on, file):
    path = file("%%MatrixMarket matrix coordinate real symmetric\n%\n3 3 3\n2 1 1\n3 1 2\n3 2 0\n")
    dense = file("%%MatrixMarket matrix array integer symmetric\n3 3\n0\n1\n1\n0\n0\n0", "d")
    assert read(dense, TABLE, on)[0] == [("2", "1"), ("3", "1")]
    features = file("%%MatrixMarket matrix array real general\n3 1\n1\n0\n.5\n", "x.mtx")
    assert read(path, features, on) == ([(2, 1), (3, 1)], [(1, "1"), (3, "1")])
    with pytest.raises(InputError, match="counts vertices from 1"):
        read(path, pa.table({"id": [0], "value": ["a"]}), on)


BAD = {
    "entities": (
        '<?xml version="1.0"?><!DOCTYPE g [<!ENTITY a "b">]><graphml>&a;</graphml>',
        "entity 'a'",
    ),
    "cut": (WHOLE["gexf"][:-20], "cannot be read as gexf"),
    "oblong": ("%%MatrixMarket matrix coordinate pattern symmetric\n2 3 1\n1 3\n", "not square"),
    "sheets": (workbook(a=[[1, 2]], b=[[1, 2]]), "the sheets 'a', 'b'; name the right one 'edges'"),
    "too large": (gzip.compress(WHOLE["gml"] + b" " * 2**20), "over 1 MiB unpacked"),
}


@pytest.mark.parametrize("case", BAD)
def test_refusals(file, case, monkeypatch):
    monkeypatch.setattr(documents, "MOST_BYTES", 1 << 20)
    with pytest.raises(InputError, match=BAD[case][1]):
        read(file(BAD[case][0]), TABLE, {})
