"""Tables that are read without an error into a graph that nobody meant."""

import json
from itertools import permutations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cspm_spark import InputError, find_alarm_rules, mine, report
from tests.graphs import ROOT, paths, read

IDS = np.arange(1, 121)
RING = pd.DataFrame({"src": IDS, "dst": np.roll(IDS, 1)})
PLAIN = pd.DataFrame({"id": IDS, "soil": ["loam", "sand", "clay"] * 40, "zone": ["n", "s"] * 60})
EVERY = pd.DataFrame(permutations(IDS[:30], 2), columns=["src", "dst"])


def warnings(edges, cells, **options):
    return mine(edges, cells, findings=False, max_merges=0, **options).manifest["warnings"]


def cycle(*cells):
    return PLAIN.assign(x=np.resize(np.array(cells, object), len(IDS)))


@pytest.mark.parametrize(
    ("edges", "cells", "said", "mended"),
    [
        (
            RING,
            pd.concat([PLAIN.assign(wave=1), PLAIN[:9].assign(wave=2, soil="peat")]),
            "several rows that differ in 'soil', 'wave'.*`attributes_where`.*`ids_within`",
            {"attributes_where": "wave = 1"},
        ),
        (
            EVERY.assign(k=EVERY.src % 2),
            PLAIN,
            "100% of all pairs",
            {"edges_where": "k = 1 and dst < 9"},
        ),
        (
            EVERY[EVERY.src < EVERY.dst].assign(k=2),
            PLAIN,
            "100% of all pairs",
            {"weight_column": "k"},
        ),
        (
            pd.concat([RING] * 3).assign(k=1),
            PLAIN,
            "360 rows make only 120 .* counts once",
            {"weight_column": "k"},
        ),
        (
            RING.assign(euros=IDS / 2),
            PLAIN,
            "'euros' .* looks like amounts",
            {"weight_column": "euros"},
        ),
        (
            RING.assign(sign=1 - IDS % 2 * 2),
            PLAIN,
            "negative.*'sign > 0'.*`edge_type_column`",
            {"edges_where": "sign > 0"},
        ),
        (
            RING,
            PLAIN.assign(id=IDS + 100, key=IDS)[["id", "soil"]].assign(k=IDS),
            "only 20 of the edges' 120",
            None,
        ),
        (RING, cycle(0, 1995, 1996, 1997), "drop_values='x=0'", {"drop_values": "x=0"}),
        (
            RING,
            cycle(1, 2, 3, 4, 5, 98, 99),
            r"\['x=98', 'x=99'\]",
            {"drop_values": ["x=98", "x=99"]},
        ),
        (RING, cycle(-9, 0, 1), "'x=-9'", {"drop_values": "x=-9"}),
        (
            RING,
            cycle("a", "b", "Not Stated"),
            "drop_values='Not Stated'",
            {"drop_values": "Not Stated"},
        ),
        (
            RING,
            cycle("a", "b", "a | b", "b | c", "c"),
            r"'a\|b' look like lists",
            {"list_separator": "|"},
        ),
        (
            RING,
            PLAIN.assign(mail=[f"p{n}@x" for n in IDS]),
            "value of its own in 'mail'",
            {"exclude_columns": "mail"},
        ),
    ],
)
def test_each_fault_gets_one_warning_which_its_advice_ends(edges, cells, said, mended):
    found = [w for w in warnings(edges, cells) if mended or "value of its own" not in w]
    assert pd.Series(found).str.contains(said).tolist() == [True]
    assert mended is None or warnings(edges, cells, **mended) == []


@pytest.mark.parametrize(
    "cells",
    [
        cycle(0, 1, 2, 3, 5, 8, 13),
        cycle(-2, -1, 0, 1, 2),
        cycle(14, 15, 16, 41, 42, 43),
        cycle("NA", "EU", "AS", "AF", "OC", "SA"),
        cycle("Paris", "Paris, Texas", "Athens, Ohio", "Rome"),
        cycle("1/2/2020", "2/1/2020", "2/2/2020"),
        cycle(["a", "b"], ["a"], ["c"]),
        pd.concat([PLAIN, PLAIN]),
        pd.concat([PLAIN, PLAIN.assign(soil="peat")])[["id", "soil"]],
        PLAIN[:10],
    ],
)
def test_sound_tables_get_none(cells):
    assert warnings(RING.assign(weight=1, time=IDS / 3), cells) == []


@pytest.mark.parametrize(
    "name", ["air-routes", "caltech", "cora", "dblp-trend", "lawyers", "usflight"]
)
def test_nor_do_real_graphs(real_data, name):
    assert warnings(*paths(real_data / name)) == []


def test_warnings_are_alike_on_spark_and_reach_every_reader(spark, cspm, file, tmp_path):
    cells = pd.concat([cycle("a", "<b>", "?"), PLAIN[:1].assign(soil="peat")])
    assert len(expected := warnings(EVERY, cells)) == 3
    assert warnings(EVERY, cells, spark=spark, partitions=3) == expected
    graph = (
        "--edges",
        file(EVERY.to_csv(index=False), "e"),
        "--attributes",
        file(cells.to_csv(index=False), "a"),
    )
    printed = cspm("mine", *graph, "--dry-run")[1]
    logged = cspm("mine", *graph, "--output", tmp_path / "m", "--quiet")[2]
    stored = json.loads((tmp_path / "m" / "manifest.json").read_text())["warnings"]
    assert [warning in printed and warning in logged for warning in stored] == [True] * 3
    assert report(tmp_path / "m").partition("</header>")[0].count('class="warning"') == 3


def test_two_tables_without_headers(file):
    bare = [file("1\n2\n" * 60, "a"), file("2\n3\n4\n" * 40, "b")]
    (said,) = warnings(RING, bare, row_ids=1)
    assert "give each file a header" in said
    named = [file(f"{path.name}\n{path.read_text()}", path.name) for path in bare]
    assert warnings(RING, named, row_ids=1) == []


def test_a_value_is_dropped_from_one_attribute(file):
    cells = file("id,dorm,kids\n1,0.0,0\n2,7.0,2\n")
    found = read(RING, cells, {}, drop_values=["dorm=0"])[1]
    assert found == [(1, "kids=0"), (2, "dorm=7"), (2, "kids=2")]


def test_one_sheet_of_nominations(on, file):
    sheet = file("pupil,sex,best,next\n1,f,2,3\n2,m,1,\n3,f,,\n")
    found = read(sheet, sheet, on, src_column="pupil", dst_column=["best", "next"])
    assert found == ([(1, 2), (1, 3), (2, 1)], [(1, "sex=f"), (2, "sex=m"), (3, "sex=f")])


def test_no_nomination_is_lost_in_silence(file):
    sheet = file("id,f1,f2,f3\n1,2,3,4\n2,1,,\n3,1,4,\n")
    (said,) = warnings(sheet, PLAIN, dst_column="f1")
    assert "dst_column=['f1', 'f2', 'f3']" in said
    assert read(sheet, PLAIN, {}, edges_format="adjacency") == read(
        sheet, PLAIN, {}, dst_column=["f1", "f2", "f3"]
    )


def test_ids_that_restart_in_each_group(on, file):
    edges = file("room,from,to\n1,1,2\n2.0,2,1\n,1,2\n")
    cells = pa.table({"room": [1, 1, 2], "id": [1, 2, 1], "sex": [*"fmm"]})
    assert read(edges, cells, on, ids_within=["room"], columns=["sex"]) == (
        [("1/1", "1/2"), ("2/2", "2/1")],
        [("1/1", "sex=f"), ("1/2", "sex=m"), ("2/1", "sex=m")],
    )


def test_an_exponent_is_read_if_the_digits_fix_every_place(file):
    assert read(file("src,dst\n1.0E+01,1.23E+02\n7,1e+05\n"), PLAIN, {})[0] == [
        (7, 100_000),
        (10, 123),
    ]
    for cell, cause in (("1.23457E+11", "has lost its last digits"), ("1.55E+01", "is not whole")):
        with pytest.raises(InputError, match=cause):
            read(file(f"src,dst\n1,{cell}\n"), PLAIN, {})


def test_what_cannot_be_read_is_refused_by_name(file):
    for head in ("DL n=3\nformat = fullmatrix", "dl\nN = 3", "DL, NR=3, NC=3"):
        with pytest.raises(InputError, match="UCINET"):
            read(file(f"{head}\ndata:\n0 1 1\n1 0 0\n1 0 0\n"), PLAIN, {})
    with pytest.raises(InputError, match="both the ids and the values"):
        read(RING, PLAIN, {}, id_column="id", value_column="id")
    for matrix in ("0,1,0\n0,0,1\n0,0,0\n", ",a,b,c\na,0,1,0\nb,0,0,1\nc,0,0,0\n"):
        with pytest.raises(InputError, match="looks like a matrix"):
            find_alarm_rules(ROOT / "data" / "alarms" / "events.csv", known_rules=file(matrix))
