"""Graphs and comparisons that several tests use."""

import ast
import random
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Unpack

import pyarrow as pa
from hypothesis import strategies as st

from cspm_spark.arguments import public
from cspm_spark.errors import on_command_line
from cspm_spark.inputs.sources import open_graph
from cspm_spark.options import MineOptions

ROOT = Path(__file__).parent.parent
TABLES = ("astars", "coresets", "standard_table", "merges", "rounds")
INSIGHTS = ("mixing", "importance", "activity", "mixing_matrix", "findings")
CSPM = (sys.executable, "-m", "cspm_spark")


def paths(folder):
    return folder / "edges.parquet", folder / "attributes.parquet"


def flags(edges, attributes):
    return "--edges", str(edges), "--attributes", str(attributes)


def tables(edges, rows):
    return tuple(
        pa.table([[row[0] for row in data], [row[1] for row in data]], names=names)
        for data, names in ((edges, ["src", "dst"]), (rows, ["id", "value"]))
    )


def assert_same_model(found, expected):
    assert found.manifest["findings"] == expected.manifest["findings"]
    for name in TABLES + (INSIGHTS if expected.manifest["findings"] else ()):
        assert found.table(name).to_pylist() == expected.table(name).to_pylist(), name
    assert found.manifest["description_length"] == expected.manifest["description_length"]


SAMPLE = paths(ROOT / "data" / "sample")

# The paper's running example (its Fig. 1).
PAPER = tables(
    [(1, 2), (1, 3), (1, 4), (3, 5), (4, 5)],
    [(1, "a"), (2, "a"), (2, "c"), (3, "c"), (4, "b"), (5, "a"), (5, "b")],
)


def bundled(seed=1, people=600):
    """Those with {bass, drums} befriend those with {mic, piano, voice}; cooks befriend cooks."""
    draw = random.Random(seed)
    kinds = [["bass", "drums"], ["mic", "piano", "voice"], ["cook"]]
    rows = [(v, value) for v in range(people) for value in (*kinds[v % 3], draw.choice("wxyz"))]
    edges = [
        (v, 3 * draw.randrange(people // 3) + (1, 0, 2)[v % 3])
        for v in range(people)
        for _ in range(2)
    ]
    return tables(edges, rows)


@st.composite
def small_graphs(draw):
    """With loops, repeats, isolated vertices and vertices without values."""
    vertex = st.integers(0, draw(st.integers(2, 14)))
    edges = draw(st.lists(st.tuples(vertex, vertex), min_size=4, max_size=40))
    rows = draw(st.lists(st.tuples(vertex, st.sampled_from("abcdef")), min_size=4, max_size=40))
    return [(0, 1), *edges], [(0, "a"), *rows]


@contextmanager
def naming_flags():
    """Messages are worded as for the command line."""
    on_command_line.set()
    try:
        yield
    finally:
        on_command_line.clear()


@public
def opened(edges: Any, attributes: Any, **options: Unpack[MineOptions]):
    """**options: as for `mine`."""
    return open_graph(edges, attributes, {"directed": False, "engine": "local"} | options)


@naming_flags()
def read(edges, attributes, on, **options):
    """The sorted tidy rows that an engine would get, less those with a null."""
    graph = opened(edges, attributes, **on, **options).graph()
    return tuple(
        sorted(
            tuple(row.values())
            for partition in frame.collect()
            for row in partition.drop_null().to_pylist()
        )
        for frame in (graph.edges, graph.attributes)
    )


def advised_options(*folders):
    """The options that messages name in these folders, each with its value if that is constant."""
    trees = (ast.parse(path.read_text()) for folder in folders for path in folder.rglob("*.py"))
    calls = (n for tree in trees for n in ast.walk(tree) if isinstance(n, ast.Call))
    return {
        (call.args[0].value, getattr(call.args[-1], "value", None) if call.args[1:] else None)
        for call in calls
        if ast.unparse(call.func) == "flag" and isinstance(call.args[0], ast.Constant)
    }


def shop():
    """Buyers mostly choose goods from their own country. It draws nothing, so it never changes."""
    pairs = [
        (b, (3 * (b * b + 7 * n) + b + (n == b % 5)) % 90) for b in range(240) for n in range(4)
    ]
    buyers, goods = (pa.table({"id": range(n), "country": [*"xyz"] * (n // 3)}) for n in (240, 90))
    return pa.table([*zip(*pairs, strict=True)], ["src", "dst"]), [buyers, goods]


def guild():
    """Only smiths who live in town know the millers. It draws nothing, so it never changes."""
    kinds = [["smith", "town"], ["smith"], ["town"], ["miller"], [], []]
    rows = [(v, value) for v in range(360) for value in (*kinds[v % 6], "person")]
    edges = [(v, (v * v + 37 * n * v + 11 * n) % 359) for v in range(360) for n in range(1, 4)]
    edges += [(6 * v, 6 * ((v * v + 7 * n + v * n) % 59) + 3) for v in range(60) for n in range(6)]
    return tables(edges, rows)
