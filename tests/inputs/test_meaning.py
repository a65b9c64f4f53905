"""Sources, shapes, names and ids. Each case runs on both engines."""

import datetime
import decimal
import uuid
from collections import Counter

import networkx
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cspm_spark import InputError, mine, verify
from tests.graphs import PAPER, assert_same_model, read, tables

EDGE = pa.table({"src": [1], "dst": [2]})
ROW = pa.table({"id": [1], "value": ["a"]})
STRINGS = pa.map_(pa.string(), pa.string())


@pytest.fixture
def parquet(tmp_path):
    def write(columns, name=None):
        path = tmp_path / (name or f"{uuid.uuid4().hex}.parquet")
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), path)
        return path

    return write


SHAPES = {
    "triples": (
        {"Attribute": ["city", "pet"], "VALUE": ["Oslo", "cat"]},
        {},
        ["city=Oslo"],
        ["pet=cat"],
    ),
    "some triples": (
        {"key": ["city", "pet"], "value": ["Oslo", "cat"]},
        {"exclude_columns": "pet"},
        ["city=Oslo"],
        [],
    ),
    "wide": ({"a.b": ["x", None], "c `d": ["", "y"]}, {}, ["a.b=x"], ["c `d=y"]),
    "chosen": ({"a": ["x", "y"], "b": [0.5, 1.5]}, {"columns": ["A"]}, ["a=x"], ["a=y"]),
    "left out": ({"a": ["x", "y"], "b": [0.5, 1.5]}, {"exclude_columns": ["b"]}, ["a=x"], ["a=y"]),
    "named value": ({"genre": ["x", "y"], "b": [1, 2]}, {"value_column": "genre"}, ["x"], ["y"]),
    "array": ({"values": [["x", None, "y"], []]}, {}, ["x", "y"], []),
    "named array": ({"tags": pa.array([[3], None], pa.large_list(pa.int8()))}, {}, ["tags=3"], []),
    "map": ({"m": pa.array([[("k", "v"), ("l", None)], None], STRINGS)}, {}, ["k=v"], []),
    "map and more": (
        {"m": pa.array([[("k", "v")], []], STRINGS), "n": [None, 1]},
        {},
        ["m.k=v"],
        ["n=1"],
    ),
    "struct": ({"s": [{"k": True}, None], "t": [None, None]}, {}, ["s.k=true"], []),
    "lists in a cell": ({"value": ["x; y;", "z"]}, {"list_separator": ";"}, ["x", "y"], ["z"]),
    "one list": (
        {"a": ["x|y", None], "b": [None, "x|y"]},
        {"list_separator": "|", "list_columns": "a"},
        ["a=x", "a=y"],
        ["b=x|y"],
    ),
    "dictionary": ({"value": pa.array(["x", "y"]).dictionary_encode()}, {}, ["x"], ["y"]),
    "text stays text": ({"value": ["1.0", " TRUE"]}, {}, ["1.0"], [" TRUE"]),
    "whole floats": ({"n": [1e11, float("nan")]}, {}, ["n=100000000000"], []),
    "unsigned": ({"n": pa.array([255, 0], pa.uint8())}, {}, ["n=255"], ["n=0"]),
    "dates": ({"d": [datetime.date(2020, 1, 2), None]}, {}, ["d=2020-01-02"], []),
    "times": (
        {"t": pa.array([0, 3600_000], pa.timestamp("ms", "Europe/Oslo"))},
        {},
        ["t=1970-01-01"],
        ["t=1970-01-01 01:00:00"],
    ),
    "nanoseconds": (
        {"t": pa.array([10**9, None], pa.timestamp("ns"))},
        {},
        ["t=1970-01-01 00:00:01"],
        [],
    ),
    "categorical": ({"x": [0.5, 2.0]}, {"categorical": "x"}, ["x=0.5"], ["x=2"]),
    "bins": ({"x": [0.5, 2.25]}, {"bins": 2}, ["x=(-inf, 2.25)"], ["x=[2.25, inf)"]),
    "decimals": ({"x": [decimal.Decimal("1.50"), None]}, {"bins": 2}, ["x=(-inf, inf)"], []),
    "binned integers": (
        {"x": [5, 70]},
        {"bins": 3, "continuous": "x"},
        ["x=(-inf, 70)"],
        ["x=[70, inf)"],
    ),
}


@pytest.mark.parametrize("case", SHAPES)
def test_attribute_shapes(on, parquet, case):
    columns, options, first, second = SHAPES[case]
    _, rows = read(EDGE, parquet({"id": [1, 2]} | columns), on, **options)
    assert rows == [(1, value) for value in first] + [(2, value) for value in second]


BIG, UUID = 2**53 + 1, uuid.UUID(int=7)
IDS = {
    "int32 and int64": (pa.array([-1, 2], pa.int32()), [-1, BIG], [-1, 2], [-1, BIG]),
    "whole floats": ([1.0, 2.0], [1, 2], [1, 2], [1, 2]),
    "integers and text": ([7, BIG], ["007", "7"], ["7", str(BIG)], ["007", "7"]),
    "floats and text": ([7.0, 8.0], ["7", "x"], ["7", "8"], ["7", "x"]),
    "uint64": (pa.array([1, 2**63], pa.uint64()), [1, 2], ["1", str(2**63)], ["1", "2"]),
    "uuid": (
        pa.array([UUID.bytes] * 2, pa.binary(16)),
        [str(UUID), "x"],
        [str(UUID)] * 2,
        [str(UUID), "x"],
    ),
}


@pytest.mark.parametrize("case", IDS)
def test_ids(on, parquet, case):
    ends, holders, expected_ends, expected_holders = IDS[case]
    extra = pa.array([1, 2], pa.timestamp("ns"))  # a type that some versions of Spark cannot open
    edges = parquet({"Source": ends, "at": extra, "TARGET": ends})
    found = read(edges, parquet({"Node ID": holders, "value": ["a", "a"]}), on)
    assert found == ([(n, n) for n in expected_ends], [(n, "a") for n in expected_holders])


def test_sparks_own_timestamps(on, tmp_path):
    times = pa.table({"id": [1], "t": pa.array([1], pa.timestamp("s"))})
    pq.write_table(times, tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False)
    assert read(EDGE, tmp_path / "a", on)[1] == [(1, "t=1970-01-01 00:00:01")]


def test_flags_name_any_column(on, parquet):
    edges, rows = (
        parquet({"a.b": [1], "c `d`": [2], "src": [9]}),
        parquet({"who?": [1], "value": ["a"]}),
    )
    found = read(edges, rows, on, src_column="a.b", dst_column="c `d`", id_column="who?")
    assert found == ([(1, 2)], [(1, "a")])


def test_folders_globs_and_hive_partitions(on, parquet, tmp_path):
    parquet({"src": pa.array([1], pa.int32()), "dst": [2]}, "e [1]/day=1/a.parquet")
    parquet({"dst": [4], "src": [3], "weight": [0.5]}, "e [1]/day=2/b")
    parquet({"id": [1], "value": ["x"]}, "a/attribute=zip%2Fcode/a.parquet")
    parquet({"id": [2], "value": ["y"]}, "a/attribute=007/a.parquet")
    for litter in ("e [1]/_SUCCESS", "e [1]/day=1/.other.crc", "a/_temporary/0", "a/_SUCCESS"):
        (tmp_path / litter).parent.mkdir(exist_ok=True)
        (tmp_path / litter).write_text("litter")
    assert read(tmp_path / "e [1]", tmp_path / "a", on) == (
        [(1, 2), (3, 4)],
        [(1, "zip/code=x"), (2, "007=y")],
    )
    parquet({"id": [5], "value": ["z"]}, "dated/day=1/a.parquet")
    assert read(tmp_path / "e [1]/day={2,3}/*", tmp_path / "dated", on) == ([(3, 4)], [(5, "z")])


REFUSED = {
    "continuous": (EDGE, {"id": [1], "height": [1.8]}, "continuous attribute 'height'.*bins=N"),
    "beside value": (
        EDGE,
        {"id": [1], "value": ["a"], "n": [1]},
        "'n' beside 'value'.*value_column=",
    ),
    "no id": (EDGE, {"name": [1], "value": ["a"]}, "no id column.*'name', 'value'.*id_column"),
    "no values": (EDGE, {"id": [1]}, "no column of values"),
    "fraction id": ({"src": [1.5], "dst": [2.0]}, ROW, "holds the id 1.5"),
    "inexact id": ({"src": [2.0**60], "dst": [2.0]}, ROW, "too large to be exact"),
    "no shared id": (
        {"src": ["u1"], "dst": ["u2"]},
        ROW,
        "edges have 'u1' and the attributes have '1'",
    ),
    "no edges": (EDGE.slice(0, 0), ROW, "edge table is empty"),
    "only loops": ({"src": [1], "dst": [1]}, ROW, "edge table is empty"),
    "no attributes": (EDGE, ROW.slice(0, 0), "attribute table is empty"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(on, parquet, case):
    edges, attributes, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        mine(parquet(edges), parquet(attributes), **on)


@pytest.mark.parametrize("keep", [0, 60, -1])
def test_a_truncated_file_is_named(on, parquet, tmp_path, keep):
    parquet(EDGE, "e/a.parquet")
    broken = parquet(EDGE, "e/b.parquet")
    broken.write_bytes(broken.read_bytes()[:keep])
    with pytest.raises(InputError, match=r"e/b\.parquet is truncated or not Parquet"):
        mine(tmp_path / "e", ROW, **on)


def test_a_damaged_page_is_named(on, parquet):
    broken = parquet(EDGE, "pages.parquet")
    broken.write_bytes(b"PAR1" + b"\xff" * 40 + broken.read_bytes()[44:])
    with pytest.raises(InputError, match=r"pages\.parquet"):
        mine(broken, ROW, **on)


def test_nulls_loops_and_repeats_are_dropped_and_counted(on, caplog):
    edges = [(1, 2), (2, 1), (1, 2), (1, 3), (1, 4), (3, 5), (4, 5), (3, 3), (None, 1), (4, 9)]
    rows = [tuple(row.values()) for row in PAPER[1].to_pylist()]
    dropped = [(1, "a"), (None, "a"), (2, None), (2, ""), (8, "rare")]
    with caplog.at_level("INFO", "cspm_spark"):
        model = mine(*tables(edges, rows + dropped), min_frequency=2, **on)
    assert_same_model(model, mine(*PAPER))
    assert model.manifest["input"] == {
        "edge_rows": 10, "edges_with_null_id": 1, "self_loops": 1, "repeated_edges": 1,
        "edges_listed_both_ways": 1, "edges": 6, "attribute_rows": 12, "attributes_with_null_id": 1,
        "empty_values": 2, "repeated_attributes": 1, "rare_values": 1, "rare_attributes": 1,
        "values": 3, "vertices": 6, "vertices_without_attributes": 1, "vertices_without_edges": 0,
    }  # fmt: skip
    assert "6 vertices, 6 edges, 3 values; edges with null id: 1; self loops: 1" in caplog.text


@pytest.mark.parametrize(
    ("limit", "message"),
    [("stats.MAX_VALUES", "41 distinct values"), ("neighbourhoods.MAX_COVER", "vertex 0 hold 40")],
)
def test_limits_name_the_offending_column(on, monkeypatch, limit, message):
    monkeypatch.setattr(f"cspm_spark.engines.{limit}", 20)
    edges = pa.table({"src": [0] * 39, "dst": range(1, 40)})
    people = pa.table({"id": range(40), "mail": [f"{n}@x" for n in range(40)], "town": ["A"] * 40})
    with pytest.raises(InputError, match=f"{message}.*'mail'.*exclude_columns.*min_frequency="):
        mine(edges, people, **on)
    model = mine(edges, people, min_frequency=2, **on)
    assert (model.manifest["input"]["rare_values"], model.manifest["input"]["values"]) == (40, 1)


def test_quantiles_are_even_and_stored(on):
    people = pa.table({"id": range(100), "x": [n / 8 for n in range(100)]})
    assert set(Counter(value for _, value in read(EDGE, people, on, bins=4)[1]).values()) == {25}
    model = mine(EDGE, people, bins=4)
    assert model.manifest["reading"]["cuts"] == {"x": [3.125, 6.25, 9.375]}
    assert verify(model, EDGE, people).vertices == 100


def test_pandas_tables():
    edges = pandas.DataFrame({"from": [1, None], "to": [2, 3]})
    people = pandas.DataFrame(
        {"age": [30, None], "odd": ["x", 4], "kind": pandas.Categorical(["a", "b"])}
    )
    people.index = pandas.Index([1, 2], name="id")
    rows = [(1, "age=30"), (1, "kind=a"), (1, "odd=x"), (2, "kind=b"), (2, "odd=4")]
    assert read(edges, people, {}) == ([(1, 2)], rows)


@pytest.mark.parametrize("kind", [networkx.Graph, networkx.DiGraph])
def test_networkx(kind):
    graph = kind([tuple(row.values()) for row in PAPER[0].to_pylist()])
    for row in PAPER[1].to_pylist():
        graph.nodes[row["id"]].setdefault("values", []).append(row["value"])
    assert_same_model(mine(graph), mine(*PAPER, directed=graph.is_directed()))
    club = mine(networkx.karate_club_graph()).table("standard_table")
    assert club["value"].to_pylist() == ["club=Mr. Hi", "club=Officer"]


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_graphframes_style_dataframes(spark, ansi):
    spark.conf.set("spark.sql.ansi.enabled", ansi)
    try:
        vertices = spark.createDataFrame(
            [("7", True, datetime.date(2020, 1, 2), {"k": 1}), ("x", None, None, None)],
            "id string, `is.new` boolean, since date, extra map<string, int>",
        )
        edges = spark.createDataFrame(
            [(7, 8.0, "knows")], "src int, dst double, relationship string"
        )
        values = mine(edges, vertices).table("standard_table")["value"].to_pylist()
    finally:
        spark.conf.unset("spark.sql.ansi.enabled")
    assert values == ["extra.k=1", "is.new=true", "since=2020-01-02"]
