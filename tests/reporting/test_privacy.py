import re

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from cspm_spark import diff, find_alarm_rules, mine, report
from cspm_spark.reporting.privacy import without_folders
from tests.graphs import ROOT


def office(pull, typed=False):
    """Everyone has an address, and four people, who are hubs, have a title that draws a team."""
    random, people = np.random.default_rng(0), np.arange(400)
    src, dst = random.integers(400, size=(2, 2000))
    dst = np.where(random.random(2000) < 0.6, dst - dst % 4 + src % 4, dst)
    fans = people[people % 4 == 1][:pull]
    src, dst = np.append(src, fans.repeat(4)), np.append(dst, np.tile([0, 4, 8, 12], len(fans)))
    edges = {"src": src, "dst": dst} | ({"type": np.resize(["a", "b"], len(src))} if typed else {})
    cells = {
        "id": people,
        "email": [f"person{n}@example.org" for n in people],
        "team": [f"team{n % 4}" for n in people],
        "title": ["chief" if n in (0, 4, 8, 12) else "clerk" for n in people],
        "room": ["attic" if n < 5 else "hall" for n in people],
    }
    return pa.table(edges), pa.table(cells)


@pytest.mark.parametrize(
    "options", [{}, {"findings": False}, {"code_table": False}, {"edge_type_column": "type"}]
)
def test_values_of_fewer_than_five_vertices_are_left_out(options):
    model = mine(*office(100, "edge_type_column" in options), max_merges=50, **options)
    page = report(model)
    assert not re.search("example.org|chief", page)
    assert all(value in page for value in ("team=team1", "room=attic", "leaves out 401 values"))
    assert "title=chief" in report(model, min_holders=4)
    assert "person7@example.org" in report(model, min_holders=1)
    assert model.manifest["input"]["values"] == len(model.table("standard_table")) == 408


def test_a_diff_leaves_them_out_too(cspm, tmp_path):
    graphs = office(0), office(100)
    diff(*(mine(*graph, code_table=False) for graph in graphs), *graphs[1], output=tmp_path / "d")
    for flags, is_shown in (((), False), (("--min-holders", 4), True)):
        assert cspm("report", tmp_path / "d", "--output", tmp_path / "r.html", *flags)[0] == 0
        assert ("chief" in (tmp_path / "r.html").read_text()) == is_shown


def test_no_page_names_a_folder_above_its_input(tmp_path):
    folder = tmp_path / "secret plan's"
    (folder / "links" / "old").mkdir(parents=True)
    edges, cells = office(0)
    pyarrow.csv.write_csv(edges, folder / "links" / "1.csv")
    (folder / "links" / "old" / "notes.json").write_text("{}")
    pyarrow.csv.write_csv(
        cells.append_column("user", cells["id"]).drop(["email"]), folder / "a.csv"
    )
    (folder / "log.csv").write_bytes((ROOT / "data" / "alarms" / "events.csv").read_bytes())
    graph = folder / "links", folder / "a.csv"
    model = mine(*graph, code_table=False, exclude_columns=["user"])
    assert any("secret" in decision for decision in model.manifest["decisions"])
    pages = [
        *map(report, (model, diff(model, model, *graph), find_alarm_rules(folder / "log.csv")))
    ]
    assert not re.search(f"secret|{tmp_path.name}", "".join(pages))
    assert "<title>links" in pages[0]
    assert "a.csv" in pages[0]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("edges 'hr/2026/e.csv'", "edges 'e.csv'"),
        ("edges 's3://hr/lake/links/date=1/hour=2/'", "edges 'links/date=1/hour=2'"),
        ("edges 's3://hr/links?endpoint_override=host:1'", "edges 'links'"),
        ("edges 'table:hr.links'", "edges 'table:hr.links'"),
        ("such as /my plan/links/1.csv; a glob reads */*", "such as 1.csv; a glob reads */*"),
        ("in 'born', 'N/A' means none, as %d/%m/%Y", "in 'born', 'N/A' means none, as %d/%m/%Y"),
    ],
)
def test_only_folders_are_taken_out(text, shown):
    assert without_folders(text) == shown
