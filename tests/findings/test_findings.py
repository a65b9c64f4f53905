import csv
import io
import json
import math
import random
from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.planted import findings_of, judge, plant, rewire, shuffle_people
from cspm_spark import InputError, Model, VerificationError, mine, verify
from cspm_spark.dataflow.table import Table
from cspm_spark.findings.choosing import Contingency, saving
from tests.graphs import (
    INSIGHTS,
    PAPER,
    ROOT,
    SAMPLE,
    TABLES,
    assert_same_model,
    flags,
    paths,
    tables,
)


def stars(findings):
    return [(row["core"], row["leaves"]) for row in findings.to_pylist()]


def by_definition(graph, directed):
    """A function from a core and leaves to frequency, confidence and lift, on plain sets."""
    held, neighbours = defaultdict(set), defaultdict(set)
    for row in graph[1].to_pylist():
        held[row["id"]].add(row["value"])
    for u, v in zip(*graph[0].to_pydict().values(), strict=True):
        if u != v and u in held and v in held:
            neighbours[u].add(v)
            if not directed:
                neighbours[v].add(u)
    seen = {v: Counter(a for u in near for a in held[u]) for v, near in neighbours.items()}
    total, overall = sum(map(len, neighbours.values())), sum(seen.values(), Counter())
    stratum = {v: math.floor(math.log2(len(near) ** 2)) for v, near in neighbours.items()}
    sizes = Counter(stratum.values())

    def figures(core, leaves):
        holders = {v for v in seen if held[v] >= set(core)}
        matched = {
            v
            for v in seen
            if all(seen[v][a] * total > len(neighbours[v]) * overall[a] for a in leaves)
        }
        holding = Counter(stratum[v] for v in holders)
        expected = sum(holding[stratum[v]] / sizes[stratum[v]] for v in matched)
        both = len(holders & matched)
        return both, both / len(holders), both / expected

    return figures


@pytest.fixture(scope="module")
def dirty():
    """Planted, with edges repeated and listed both ways, and some vertices without attributes."""
    (edges, attributes), _ = plant(1, 3000, 60, 6)
    back = edges[::3].rename_columns(["dst", "src"]).select(["src", "dst"])
    return pa.concat_tables([edges, back, edges[::5]]), attributes.filter(
        np.asarray(attributes["id"]) % 7 > 0
    )


@pytest.fixture
def stored(sample_model, tmp_path):
    sample_model.save(tmp_path / "model")
    return tmp_path / "model"


def test_the_sample_has_just_its_three_planted_stars(sample_model):
    assert sorted(stars(sample_model.findings())) == [
        (["chess"], ["go", "maths", "puzzles"]),
        (["climber"], ["camping", "skiing"]),
        (["singer"], ["drums", "guitar"]),
    ]
    assert sample_model.findings()["confidence"].to_pylist() == [1, 1, 1]
    everything = sample_model.findings(mirrors=True).to_pylist()
    assert len(everything) == 10
    for mirror in everything[3:]:
        original = everything[mirror["mirror_of"] - 1]
        assert mirror["leaves"] == original["core"]
        assert mirror["core"][0] in original["leaves"]


def test_planted_stars_are_listed_exactly():
    graphs = (plant(seed, 20_000, 300, 20) for seed in range(3))
    exact, false = np.sum([judge(findings_of(graph), planted) for graph, planted in graphs], axis=0)
    assert exact >= 54
    assert false == 0


@pytest.mark.parametrize("noise", [shuffle_people, rewire])
@pytest.mark.parametrize(("people", "values"), [(2000, 40), (20_000, 300)])
def test_noise_gives_nothing(noise, people, values):
    graph, _ = plant(5, people, values, 6)
    assert len(findings_of(graph)) >= 6
    assert not len(findings_of(noise(graph, 1)))


def test_the_other_values_of_one_hub_are_no_finding():
    draw = random.Random(1)
    rows = [(v, f"any{draw.randrange(40)}") for v in range(3000)] + [(v, "fan") for v in range(99)]
    edges = [(draw.randrange(3000), draw.randrange(3000)) for _ in range(4000)]
    edges += [(v, 2999) for v in range(99)]
    for directed in (False, True):
        assert not len(mine(*tables(edges, rows), max_merges=0, directed=directed).findings())


@pytest.mark.parametrize("directed", [False, True])
def test_the_figures_follow_their_definitions(dirty, directed):
    found = mine(*dirty, max_merges=0, directed=directed).findings(mirrors=True).to_pylist()
    figures = by_definition(dirty, directed)
    assert len(found) >= 6
    assert [row["rank"] for row in found] == [*range(1, len(found) + 1)]
    assert found == sorted(found, key=lambda row: (-row["gain_bits"], row["core"], row["leaves"]))
    for row in found:
        stated = row["frequency"], row["confidence"], row["lift"]
        assert stated == pytest.approx(figures(row["core"], row["leaves"]))


@pytest.mark.parametrize("options", [{}, {"directed": True}])
def test_engines_and_partitions_change_nothing(on, dirty, options, monkeypatch):
    expected = mine(*dirty, max_merges=0, partitions=1, **options)
    monkeypatch.setattr("cspm_spark.engines.protocol.COUNTS_PER_QUERY", 15_000)
    model = mine(*dirty, max_merges=0, partitions=3, **options, **on)
    assert_same_model(model, expected)
    assert verify(expected, *dirty, partitions=2, **on).findings == len(model.table("findings"))


def test_arcs_that_go_one_way_have_no_mirrors(sample_model):
    edges, attributes = map(pq.read_table, SAMPLE)
    one_way = mine(edges, attributes, directed=True, max_merges=0).findings(mirrors=True)
    assert sorted(stars(one_way)) == sorted(stars(sample_model.findings()))
    both = pa.concat_tables([edges, pa.table(edges.columns[::-1], edges.column_names)])
    two_way = mine(both, attributes, directed=True, max_merges=0)
    assert two_way.table("findings") == sample_model.table("findings")


@given(st.lists(st.integers(1, 500), min_size=4, max_size=4))
def test_in_one_stratum_the_saving_is_the_mutual_information(cells):
    (both, holders), (matched, neither) = np.reshape(cells, (2, 2))
    table = np.reshape(cells, (2, 2))
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    bits = (table * np.log2(table / expected)).sum() * (both * neither > holders * matched)
    crossing = Contingency(*np.array([[sum(cells)], [both + holders], [both + matched], [both]]))
    assert saving(crossing) == pytest.approx(bits, abs=1e-6)


def test_the_code_tables_are_the_same_without_findings(cspm, sample_model, tmp_path):
    status, printed, progress = cspm("mine", *flags(*SAMPLE), "--output", tmp_path / "a")
    assert progress.endswith(cspm("findings", tmp_path / "a")[1])
    assert cspm("mine", *flags(*SAMPLE), "--output", tmp_path / "b", "--no-findings")[:2] == (
        status,
        printed,
    )
    assert not (tmp_path / "b" / "findings").exists()
    for name in TABLES:
        assert Model.load(tmp_path / "b").table(name) == sample_model.table(name)


def test_a_model_without_findings_says_how_to_get_them(cspm, tmp_path):
    status, _, error = cspm("findings", ROOT / "tests" / "fixtures" / "model-v1")
    assert (status, "mine its graph again" in error, "--overwrite" in error) == (2, True, True)
    command = "mine", *flags(*SAMPLE), "--output", tmp_path / "m", "--resume"
    cspm(*command, "--no-findings")
    assert "nothing to do" in cspm(*command)[2]
    with pytest.raises(InputError, match="no findings"):
        Model.load(tmp_path / "m").findings()
    cspm(*command, "--overwrite")
    assert len(Model.load(tmp_path / "m").findings()) == 3


def test_the_command_filters_and_says_what_it_hides(cspm, stored):
    def printed(*more):
        return cspm("findings", stored, *more)[1]

    assert "chess: 150 of 150 (100%) have {go, maths, puzzles} around them, 4.5x" in printed()
    assert "(mirrors" not in printed()
    assert printed("--mirrors").count("(mirrors") == 7
    assert "... and 2 more. Give --top 3" in printed("--top", 1)
    assert "--mirrors adds 1." in printed("--core", "go")
    assert [row["core"] for row in json.loads(printed("--leaf", "go", "--format", "json"))] == [
        ["chess"]
    ]
    rows = list(csv.DictReader(io.StringIO(printed("--format", "csv", "--mirrors"))))
    assert [row["mirror_of"] for row in rows[2:4]] == ["", "1"]
    assert cspm("findings", stored, "--top", -1)[0] == 2


def test_an_empty_list_is_an_answer(cspm, on, tmp_path):
    mine(*PAPER, output=tmp_path / "m", max_merges=0, **on)
    status, printed, _ = cspm("findings", tmp_path / "m")
    assert (status, "nothing in this graph goes together beyond" in printed) == (0, True)
    assert cspm("findings", tmp_path / "m", "--format", "json")[1] == "[]\n"
    assert pq.read_table(tmp_path / "m" / "findings").column_names[-1] == "kind"


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("frequency", 149, "frequency of findings"),
        ("lift", 9.0, "lift of findings"),
        ("leaves", ["drums"], "lift of findings"),
        ("core", ["cinema", "singer"], "frequency of findings"),
        ("leaves", [], "empty set"),
        ("gain_bits", 1.0, "out of order"),
        ("mirror_of", 2, "mirror_of of findings"),
    ],
)
def test_verify_recounts_findings(sample_model, column, cell, message):
    parts = {name: sample_model.table(name) for name in TABLES + INSIGHTS}
    first, *rest = parts["findings"].to_pylist()
    parts["findings"] = pa.Table.from_pylist(
        [first | {column: cell}, *rest], parts["findings"].schema
    )
    forged = Model(sample_model.manifest, {k: Table.of(v) for k, v in parts.items()})
    with pytest.raises(VerificationError, match=message):
        verify(forged, *SAMPLE)


@pytest.mark.parametrize("name", ["caltech", "rice"])
def test_dorms_and_years_attract_their_own(real_data, name):
    model = mine(*paths(real_data / name), max_merges=0)
    sizes = model.to_pandas("standard_table").set_index("value").frequency
    large = [value for value in sizes[sizes >= 50].index if value.startswith(("dorm=", "year="))]
    assert len(large) > 10
    for value in large:
        assert value in model.findings(1, core=value)["leaves"][0].as_py()


@pytest.mark.parametrize("name", ["dblp", "deezer-ro", "cora", "rice"])
def test_real_graphs_turned_into_noise_give_nothing(real_data, name):
    graph = tuple(map(pq.read_table, paths(real_data / name)))
    assert [len(findings_of(noise(graph, 1))) for noise in (shuffle_people, rewire)] == [0, 0]
