"""Tables as other programs really write them."""

import json
import uuid
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cspm_spark import InputError, complete, find_alarm_rules, members, mine, score
from tests.graphs import PAPER, ROOT, assert_same_model, bundled, read

LINKS = pa.table({"src": [1, 2], "dst": [2, 3]})
HELD = pa.table({"id": [1, 2, 3], "value": ["a", "b", "a"]})
CLEAN = [(1, 2), (2, 3)], [(1, "a"), (2, "b"), (3, "a")]


def test_several_tables_of_any_format_and_shape_are_joined(on, file):
    edges = [LINKS[:1], file("from\tto\n2\t3\n", "e.tsv")]
    wide = file("person,city\n3,Oslo\n", "a.csv")
    found = read(edges, [HELD, wide], on, id_column="person")
    assert found == (CLEAN[0], [*CLEAN[1], (3, "city=Oslo")])


def test_a_flag_that_is_given_again_adds_up_or_is_refused(cspm, file):
    tables = {"e": "src,dst,w\n1,2,1\n1,3,5\n", "f": "src,dst,w\n2,3,2\n3,4,0\n"}
    given = [part for name in tables for part in ("--edges", file(tables[name], name))]
    given += ["--attributes", file("id,x,y,z\n1,a,b,c\n", "a"), "--dry-run"]
    more = "--edges-where", "w > 0", "--edges-where", "w < 5", "--columns", "x", "--columns", "z"
    printed = cspm("mine", *given, *more)[1]
    assert ("\nedges: 2\n" in printed, "values from 'x', 'z'" in printed) == (True, True)
    status, _, error = cspm("mine", *given, "--bins", 2, "--bins", 3)
    assert (status, "--bins specified multiple times" in error) == (2, True)


def test_two_numberings_are_kept_apart_and_outputs_have_the_users_ids(on, tmp_path):
    """Users 0 to 59 mostly like films of their own parity, which have the same numbers."""
    pairs = [(user, (user + 2 * step) % 60) for user in range(60) for step in range(4)] + [(0, 1)]
    likes = pa.table([*zip(*pairs, strict=True)], ["user", "film"])
    users = pa.table({"user": range(59), "age": ["old", "young"] * 29 + ["old"]})
    films = pa.table({"film": range(60), "genre": ["noir", "anime"] * 30})
    graph = likes, [users, films]
    options = {"src_column": "user", "dst_column": "film", "bipartite": True}
    model = mine(*graph, **options, output=tmp_path / "m", positions=True, **on)
    assert [model.manifest["input"][n] for n in ("vertices", "edges")] == [120, 241]
    assert model.table("inverted_database").column_names[-2:] == ["id", "side"]
    for row in members(model, *graph, **on).table().to_pylist():
        its = [
            (row["id"], other)[:: 1 if row["side"] == "user" else -1] for other in row["witnesses"]
        ]
        assert {*its} <= {*pairs}
    scored = score(model, *graph, explain="film:3", **on)
    assert scored.table("explanation")["core"].to_pylist() == [["genre=anime"]]
    assert scored.table()["id"].type == pa.int64()
    (guess,) = complete(model, *graph, vertices=[59], top=1, **on).table().to_pylist()
    assert (guess["side"], guess["id"], guess["value"]) == ("user", 59, "age=young")


@pytest.mark.parametrize(
    ("edges", "holder", "options", "sides"),
    [
        (":START_ID(Cat),:END_ID(Toy)\n1,1\n2,1\n", "no:ID(Toy)", {}, ("Cat", "Toy")),
        ("% bip unweighted\n1 1\n2 1\n", "id", {"attributes_of": "dst"}, ("src", "dst")),
        (
            "%%MatrixMarket matrix coordinate pattern general\n2 1 2\n1 1\n2 1\n",
            "id",
            {"attributes_of": "dst"},
            ("src", "dst"),
        ),
    ],
)
def test_a_file_may_declare_two_numberings(file, edges, holder, options, sides):
    a, b = sides
    found = read(file(edges), file(f"{holder},value\n1,red\n", "a.csv"), {}, **options)
    assert found == ([(f"{a}:1", f"{b}:1"), (f"{a}:2", f"{b}:1")], [(f"{b}:1", "red")])


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ("7\n8\n7\n", ["7", "8", "7"]),
        ("kind\na\nb\na\n", ["kind=a", "kind=b", "kind=a"]),
        ("id,kind\n30,a\n,\n10,a\n", ["kind=a", None, "kind=a"]),
    ],
)
def test_rows_may_stand_for_ids(on, file, rows, values):
    expected = [(n, value) for n, value in enumerate(values, 1) if value]
    assert read(LINKS, file(rows), on, row_ids=1)[1] == expected


def test_rows_are_not_counted_where_they_may_slip(file):
    with pytest.raises(InputError, match="blank line"):
        read(LINKS, file("7\n\n7\n"), {}, row_ids=1)
    parts = [file("kind\na\n", f"parts/{n}.csv") for n in (2, 10)]
    with pytest.raises(InputError, match="no set order"):
        read(LINKS, parts[0].parent, {}, row_ids=1)


@pytest.mark.parametrize(
    "edges",
    [
        "0,1\n1,2\n2,3\n",
        "2\n1 2\n2 3\n",
        "src,dst\n1,2\n2,NA\n\\N,1\n2,3\n",
        '"from" "to"\n"r 1" 1 2\n"r 2" 2 3\n',
        '"from"\t"to"\n"1"\t1\t2\n"2"\t2\t3\n',
    ],
)
def test_what_is_plainly_no_edge_is_left_out(on, file, edges):
    assert read(file(edges), HELD, on) == CLEAN


def test_a_line_of_counts_is_told_by_the_number_of_rows(file):
    assert read(file("3 4\n1 2\n2 3\n1 3\n3 1\n"), HELD, {})[0] == [(1, 2), (1, 3), (2, 3), (3, 1)]
    assert (3, 5) in read(file("3 5\n1 2\n2 3\n1 3\n3 1\n"), HELD, {})[0]


def test_rs_round_numbers_are_whole_and_rounded_ones_are_refused(file):
    held = file("id,n\n100000,2e+05\n1,7\n", "a.csv")
    expected = [(1, 100_000)], [(1, "n=7"), (100_000, "n=200000")]
    assert read(file("src,dst\n1,1e+05\n"), held, {}) == expected
    with pytest.raises(InputError, match="has lost its last digits"):
        read(file("src,dst\n1,1.23457e+11\n"), held, {})


def test_quotes_may_be_escaped_by_a_backslash(on, file):
    rows = '1,"5\\", \\"wide\\""\n2,"C:\\dir\\"\n3,"say ""a"""\n'
    values = [value for _, value in read(LINKS, file(f"id,value\n{rows}"), on)[1]]
    assert values == ['5", "wide"', "C:\\dir\\", 'say "a"']


@pytest.mark.parametrize(
    ("ids", "spelled"),
    [
        (pa.array(map(Decimal, (0, 10**15 + 1)), pa.decimal128(38, 10)), (0, 10**15 + 1)),
        (pa.array([bytes(16), b"\xff" * 20]), (str(uuid.UUID(int=0)), "ff" * 20)),
        (pa.array([{"set": "a/b", "key": 1}, {"set": "b", "key": 1}]), ("1/a\\/b", "1/b")),
    ],
)
def test_typed_ids(on, tmp_path, ids, spelled):
    pq.write_table(pa.table({"src": ids[:1], "dst": ids[1:]}), tmp_path / "e.parquet")
    found = read(tmp_path / "e.parquet", pa.table({"id": ids[:1], "value": ["a"]}), on)
    assert found == ([spelled], [(spelled[0], "a")])


def test_pairs_and_vectors_are_read_for_what_they_mean():
    sparse = {"type": 0, "size": 9, "indices": [2, 5], "values": [0.0, 1.0]}
    dense = {"type": 1, "size": None, "indices": None, "values": [1.0, 0.0, 1.0]}
    pairs = [None, [{"key": "city", "value": "Oslo"}], []]
    held = pa.table({"id": [1, 2, 3], "v": [dense, None, sparse], "p": pairs})
    assert read(LINKS, held, {})[1] == [(1, "v=0"), (1, "v=2"), (2, "p.city=Oslo"), (3, "v=5")]


def test_sparks_own_types_are_read_or_refused_by_name(spark, tmp_path):
    from pyspark.ml.linalg import Matrices, Vectors

    rows = [(1, Vectors.sparse(4, {3: 1}), Matrices.dense(1, 1, [1]))]
    frame = spark.createDataFrame(rows, ["id", "v", "m"])
    frame.write.parquet(str(tmp_path / "a"))
    for held, on in ((frame, {"engine": "spark"}), (tmp_path / "a", {})):
        with pytest.raises(InputError, match=r"'m' .*MatrixUDT"):
            read(LINKS, held, on)
        assert read(LINKS, held, on, exclude_columns="m")[1] == [(1, "v=3")]


def test_pandas_range_index_is_an_id_and_its_intervals_are_refused(on, tmp_path):
    frame = pd.DataFrame({"value": [*"aba"]}, pd.RangeIndex(1, 4, name="id"))
    frame.to_parquet(tmp_path / "a.parquet")
    assert read(LINKS, tmp_path / "a.parquet", on) == CLEAN
    frame.assign(value=pd.cut([1, 2, 3], 2).astype("interval")).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match=r"pandas\.interval"):
        read(LINKS, tmp_path / "a.parquet", on)


def test_a_nested_field_can_be_named(on):
    ends = pa.array([[("to", 2)], [("to", 3)]], pa.map_(pa.string(), pa.int64()))
    edges = pa.table({"a": [{"b": {"id": 1}}, {"b": {"id": 2}}], "m": ends})
    assert read(edges, HELD, on, src_column="a.b.id", dst_column="m.to") == CLEAN


NODES = [{"id": n, "value": value} for n, value in CLEAN[1]]
EDGES = [{"source": a, "target": b} for a, b in CLEAN[0]]


@pytest.mark.parametrize(
    "graph",
    [
        {"nodes": NODES, "links": [{"source": 0, "target": 1}, {"source": 1, "target": 2}]},
        {"nodes": NODES, "edges": [{"from": a, "to": b} for a, b in CLEAN[0]]},
        {"elements": [{"data": one} for one in NODES + EDGES]},
        {
            "data": {},
            "elements": {
                "nodes": [{"data": n | {"SUID": n["id"], "name": f"n{n['id']}"}} for n in NODES],
                "edges": [{"data": edge} for edge in EDGES],
            },
        },
        {
            "options": {"type": "undirected"},
            "nodes": [{"key": n, "attributes": {"value": v, "x": 0.5}} for n, v in CLEAN[1]],
            "edges": EDGES,
        },
    ],
)
def test_graphs_in_json(file, graph):
    assert read(file(json.dumps(graph)), None, {}) == CLEAN


def test_a_drawing_is_no_data_and_a_list_is_split(file):
    yed = """<graphml xmlns:y="y"><key id="k" for="node" attr.name="x" attr.type="string"/>
    <key id="d" for="node" yfiles.type="nodegraphics"/><graph edgedefault="undirected">
    <node id="1"><data key="k">a</data><data key="d"><y:ShapeNode><y:Geometry x="1.5" y="2"/>
    </y:ShapeNode></data></node><node id="2"/><edge source="1" target="2"/></graph></graphml>"""
    assert read(file(yed), None, {})[1] == [(1, "x=a")]
    gexf = """<gexf xmlns="http://gexf.net/1.3" version="1.3"><graph><attributes class="node">
    <attribute id="0" title="x" type="liststring"/></attributes><nodes><node id="1"><attvalues>
    <attvalue for="0" value="[a, b c]"/></attvalues></node><node id="2"><attvalues>
    <attvalue for="0" value="a|d"/></attvalues></node></nodes>
    <edges><edge source="1" target="2"/></edges></graph></gexf>"""
    assert read(file(gexf), None, {})[1] == [(1, "x=a"), (1, "x=b c"), (2, "x=a"), (2, "x=d")]


@pytest.mark.parametrize(
    ("where", "times"),
    [
        (">= '2026-03-01 12:00:00'", ["2026-03-01T12:00Z", "2026-03-01T13:00:00+02:00"]),
        ("< '2026-03-10'", ["2026/3/9 9:05", "2026-03-10"]),
        ("= '2026-03-01'", ["2026-03-01T00:00:00.000Z", "unknown"]),
        ("!= '2026-03-01'", ["unknown", "2026-03-01"]),
    ],
)
def test_times_in_text_are_compared_as_times(on, where, times):
    edges = LINKS.append_column("at", [times])
    edges = on["spark"].createDataFrame(edges.to_pylist()) if on["spark"] else edges
    assert read(edges, HELD, on, edges_where=f"at {where}")[0] == [(1, 2)]


@pytest.mark.parametrize(
    ("where", "time"),
    [
        ("> '2026-03-01'", "02/03/2026"),
        ("> '1 Mar 2026'", "2 Feb 2026"),
        ("< '20260301'", "2026-04-01"),
    ],
)
def test_times_that_would_be_compared_as_text_are_refused(where, time):
    with pytest.raises(InputError, match="as text"):
        read(LINKS.append_column("at", [[time] * 2]), HELD, {}, edges_where=f"at {where}")


def test_a_model_of_several_tables_is_that_of_one():
    edges, held = bundled(people=90)
    assert_same_model(mine([edges[:70], edges[70:]], (held[:9], held[9:])), mine(edges, held))
    with pytest.raises(InputError, match="is a list"):
        mine([], PAPER[1])


def test_a_log_may_come_in_parts_with_nested_fields_and_zero_dates(file):
    log = pd.read_csv(ROOT / "data" / "alarms" / "events.csv", dtype=str).iloc[:, :3]
    rows = [
        json.dumps({"labels": {"name": a, "host": d}, "start": s, "end": "0000-00-00 00:00:00"})
        for a, d, s in log.itertuples(index=False)
    ]
    parts = [file("\n".join(rows[n::2]), f"{n}.jsonl") for n in range(2)]
    options = {"alarm_column": "labels.name", "device_column": "labels.host"}
    found = find_alarm_rules(parts, **options)
    assert found.table("pairs") == find_alarm_rules(log).table("pairs")


def test_a_pair_that_was_seen_once_is_not_kept_and_an_absurd_date_is_doubted(caplog):
    starts = [9e9 + 5000 * (n // 2) + n % 2 for n in range(12)]
    log = pa.table({"alarm": [*"abcdefghijkl"], "device": ["d"] * 12, "start": starts})
    assert not any(find_alarm_rules(log).table("pairs")["keep"].to_pylist())
    assert "unlikely as that is" in caplog.text
