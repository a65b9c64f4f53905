from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks import robustness
from benchmarks.robustness import ends, ends_of, judge_sets, with_sets
from benchmarks.shapes import linked
from cspm_spark import diff, members, mine, report, verify
from cspm_spark.mixing import swaps
from tests.graphs import assert_same_model, paths


@pytest.fixture(scope="module")
def graph():
    return with_sets(0)[0]


@pytest.fixture(scope="module")
def model(graph):
    return mine(*graph)


def stars(model):
    return [(row["core"], row["leaves"]) for row in model.findings().to_pylist()]


def test_sets_are_found_without_their_echoes_and_lone_forces_stay_apart():
    total = Counter()
    for graph, truth in map(with_sets, range(5)):
        total.update(judge_sets(mine(*graph, code_table=False), truth))
    assert (total["found"], total["false"]) == (20, 0)
    assert total["true odds in the interval"] >= 17


def test_a_set_is_the_core_of_a_finding_and_its_values_are_not(graph, model):
    assert (["urban", "young"], ["jazz"]) in stars(model)
    assert not {("young",), ("urban",), ("jazz",)} & {tuple(core) for core, _ in stars(model)}
    assert "{urban, young} and jazz attract each other" in str(model)
    assert "{urban, young} with" in report(model)
    rank = model.findings(core="young")["rank"].to_pylist()
    assert (
        len(members(model, *graph, rank=rank).table())
        == model.findings(core="young")["holders"][0].as_py()
    )


def test_both_engines_agree_on_sets(on, graph, model):
    assert_same_model(mine(*graph, partitions=3, **on), model)
    assert verify(model, *graph, **on).terms == 4


def test_slim_coresets_change_no_finding(graph, model):
    assert mine(*graph, coresets="slim").table("findings") == model.table("findings")


def test_a_set_keeps_its_end_its_type_of_edge_and_its_attributes():
    (edges, rows), _ = with_sets(1, directed=True)
    named = {"young": "age=young", "urban": "home=urban"}
    rows = rows.set_column(1, "value", [[named.get(v, v) for v in rows["value"].to_pylist()]])
    edges = pa.table({"src": edges["dst"], "dst": edges["src"], "how": ["asks"] * len(edges)})
    model = mine(edges, rows, directed=True, edge_type_column="how", both_directions=True)
    (term,) = (row for row in model.mixing().to_pylist() if row["value"] == "jazz")
    assert (term["value_and"], term["other"], term["other_and"]) == (None, *named.values())
    assert {"age", "home"} < {*model.importance()["attribute"].to_pylist()}
    (finding,) = model.findings(core="age=young", mirrors=True).to_pylist()
    assert (finding["core"], finding["leaves"]) == ([*named.values()], ["<asks:jazz"])
    assert verify(model, edges, rows).terms == 4


def test_a_set_can_draw_its_own_kind():
    random = np.random.default_rng(0)
    age, home = random.random((2, 2000)) < 0.3
    edges = linked(random, np.log(5) * np.outer(age & home, age & home), 12)
    cells = {"id": range(2000), "is": ["person"] * 2000, "age": np.where(age, "young", None)}
    model = mine(edges, pa.table(cells | {"home": np.where(home, "town", None)}), code_table=False)
    (term,) = model.mixing().to_pylist()
    assert (term["kind"], ends_of(term)) == ("alike", ends("age=young home=town"))
    assert term["odds_low"] < 5 < term["odds_high"]
    assert stars(model) == [(["age=young", "home=town"],) * 2]


def test_diff_follows_a_set(graph, model, monkeypatch):
    again = with_sets(1)[0]
    assert not diff(model, mine(*again), *again).summary["mixing_changes"]
    monkeypatch.setattr(robustness, "SET_ODDS", 2.5)
    weaker = with_sets(1)[0]
    changed = diff(model, mine(*weaker), *weaker).table("mixing").to_pylist()
    assert {(ends_of(row), row["change"]) for row in changed} == {
        (ends("young urban", "jazz"), "weaker"),
        (ends("old rural", "folk"), "weaker"),
    }


def test_a_value_that_would_do_nearly_as_well_is_named(graph):
    edges, rows = graph
    cooks = rows.filter(np.array(rows["value"]) == "cook")
    chefs = cooks.set_column(1, "value", [["chef"] * len(cooks)])[: len(cooks) * 9 // 10]
    model = mine(edges, pa.concat_tables([rows, chefs]), code_table=False)
    assert str(model).count("would do nearly as well") == 1
    assert "chef in place of cook would do nearly as well." in report(model)
    assert "chef" not in report(model, min_holders=len(cooks) - 1)


def test_weights_take_out_most_of_the_luck_of_the_swaps(monkeypatch):
    """Against a fit with 32 times as many swaps."""
    random = np.random.default_rng(0)
    holds = random.random((1500, 4)) < 0.3
    edges = linked(random, np.log(1.5) * (1.0 * holds @ holds.T), 16)
    ids, tag = np.nonzero(np.column_stack([holds, np.ones(1500)]))
    graph = edges, pa.table({"id": ids, "value": np.array([*"abcde"])[tag]})

    def log_odds(seed):
        terms = mine(*robustness.renumbered(graph, seed), code_table=False).mixing()
        return np.log(terms.sort_by("value")["odds"])

    monkeypatch.setattr(swaps, "_SWAPS", 1_000_000)
    exact = log_odds(0)
    monkeypatch.setattr(swaps, "_SWAPS", 1)
    balanced = np.mean([(log_odds(seed) - exact) ** 2 for seed in range(5)])
    monkeypatch.setattr(swaps, "_FEW_WORLDS", 0)
    assert balanced < np.mean([(log_odds(seed) - exact) ** 2 for seed in range(5)]) / 3


def test_the_terms_hardly_depend_on_the_ids(real_data):
    graph = tuple(map(pq.read_table, paths(real_data / "deezer-ro")))
    found = robustness.agreement(graph, range(4))
    assert (found["terms"] >= 13, found["all"] >= 0.8, found["first five"] >= 0.9) == (True,) * 3
    assert str(mine(*graph, code_table=False)).startswith("The terms explain little")


@pytest.mark.parametrize("name", ["usflight", "dblp"])
def test_degree_alone_makes_no_astar_significant(real_data, name):
    graph = tuple(map(pq.read_table, paths(real_data / name)))
    for seed in range(3):
        noise = robustness.shuffled_by_degree(graph, seed)
        assert not mine(*noise, findings=False, directed=False).manifest["significant_astars"]


def test_a_real_core_of_two_values_is_found_alike_on_both_engines(real_data, spark):
    graph = paths(real_data / "rice")
    here, there = (mine(*graph, code_table=False, **on) for on in ({}, {"spark": spark}))
    assert ["status=1", "year=2009"] in [core for core, _ in stars(here)]
    assert (here.mixing(), here.findings()) == (there.mixing(), there.findings())
