import random
from math import log2

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cspm_spark import mine, verify
from cspm_spark.engines.coresets import CoreTable
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.engines.placement import Placement
from cspm_spark.engines.shard import Pairs
from cspm_spark.engines.stats import BuildOptions
from cspm_spark.inputs.sources import open_graph
from cspm_spark.search.coded_graph import CodedGraph
from data.make_sample import PLANTED
from tests.graphs import PAPER, SAMPLE, TABLES, assert_same_model, small_graphs, tables
from tests.reference import ZERO, Reference, assert_exact, merges_of

SEARCHES = ["basic", "partial", "batched"]


def test_the_papers_example(on):
    model = mine(*PAPER, search="basic", **on)
    bits = model.manifest["description_length"]
    assert bits["initial"]["data_bits"] == pytest.approx(18.264663)
    assert bits["initial"]["model_bits"] == pytest.approx(39.140071)
    assert merges_of(model) == [({"b"}, {"c"}), ({"a"}, {"b"})]
    assert model.table("merges")["gain_bits"].to_pylist() == pytest.approx([9.169925, 7.019550])
    assert len(model.table()) == 6
    assert bits["final"]["data_bits"] == pytest.approx(8)
    assert bits["final"]["model_bits"] == pytest.approx(33.215259)


@pytest.mark.parametrize("search", SEARCHES)
@settings(max_examples=60)
@given(graph=small_graphs(), directed=st.booleans(), partitions=st.integers(1, 4))
def test_each_search_agrees_with_the_literal_one(search, graph, directed, partitions):
    model = mine(*tables(*graph), search=search, directed=directed, partitions=partitions)
    assert_exact(model, Reference(*graph, directed))
    if search != "batched":
        assert merges_of(model) == list(getattr(Reference(*graph, directed), search)())
    assert verify(model, *tables(*graph)).merges == len(merges_of(model))


@settings(max_examples=100)
@given(graph=small_graphs(), order=st.randoms(use_true_random=False))
def test_overlapping_merges_in_one_round_keep_their_exact_gains(graph, order):
    """Any plan at all, so that merges are skipped and later counts go wrong."""
    opened = open_graph(*tables(*graph), {"directed": False, "engine": "local"})
    engine = GraphEngine(opened.graph(), BuildOptions(placement=Placement(2)))
    coded = CodedGraph(engine, CoreTable.of_single_values(engine.vocabulary.frequency))
    leafsets = [frozenset(value) for value in engine.vocabulary.values.to_pylist()]
    plan = [(i, j) for j in range(len(leafsets)) for i in range(j)]
    order.shuffle(plan)
    for row in range(1, len(plan), 3):  # some build on the union of an earlier one
        plan[row] = (plan[row][0], len(leafsets) + order.randrange(row))
    coded.merge(Pairs(*np.array(plan, np.uint32).reshape(-1, 2).T.copy()))
    reference, (pairs, gains) = Reference(*graph), coded.history()
    for left, right, gain in zip(*pairs, gains, strict=True):
        assert reference.merge(leafsets[left], leafsets[right]) == pytest.approx(gain, abs=ZERO)
        leafsets.append(leafsets[left] | leafsets[right])
    assert coded.table.description_length()[:2] == pytest.approx(reference.bits(), abs=ZERO)


@settings(max_examples=30)
@given(graph=small_graphs())
def test_strength_and_rank_follow_their_definitions(graph):
    model, reference = mine(*tables(*graph)), Reference(*graph)
    assert_exact(model, reference)
    astars, active = model.table().to_pylist(), set().union(*reference.lines.values())
    holders, (edges, _) = {vertex for vertex, _ in graph[1]}, graph
    arcs = {arc for u, v in edges for arc in ((u, v), (v, u)) if u != v and {u, v} <= holders}
    strata = {v: (sum(u == v for u, _ in arcs) ** 2).bit_length() for v in active}
    like = {v: {u for u in active if strata[u] == strata[v]} for v in active}
    for row in astars:
        core, leaf = (
            {v for key, at in reference.lines.items() if key[side] == wanted for v in at}
            for side, wanted in enumerate((*row["core"], frozenset(row["leaves"])))
        )
        both, expected = len(core & leaf), sum(len(core & like[v]) / len(like[v]) for v in leaf)
        cells = (both, expected), (len(core) - both, len(core) - expected)
        bits, lift = (
            sum(found * log2(found / due) for found, due in cells if found),
            both / expected,
        )
        assert row["lift"] == pytest.approx(lift)
        assert row["evidence_bits"] == pytest.approx(bits if lift > 1 else -bits, abs=ZERO)
        assert row["significant"] == (row["evidence_bits"] > log2(len(astars) / 0.05))
    assert astars == sorted(astars, key=lambda row: (row["code_bits"], row["core"], row["leaves"]))


@pytest.mark.parametrize("partitions", [1, 2, 7])
def test_row_order_ids_and_partitions_change_nothing(sample_model, partitions):
    shuffle = np.random.default_rng(partitions).permutation
    renamed = pa.array([f"v{n}" for n in shuffle(3000)])
    edges, rows = (table.take(shuffle(len(table))) for table in map(pq.read_table, SAMPLE))
    edges = pa.table({"src": renamed.take(edges["dst"]), "dst": renamed.take(edges["src"])})
    rows = rows.set_column(0, "id", renamed.take(rows["id"]))
    model = mine(edges, rows, partitions=partitions)
    for name in (*TABLES, "findings"):
        assert model.table(name).equals(sample_model.table(name)), name
    # Arcs are paired by hashes of ids, so other ids move the odds a little.
    odds, expected = (
        {(row["value"], row["other"]): row["odds"] for row in one.mixing().to_pylist()}
        for one in (model, sample_model)
    )
    assert odds == pytest.approx(expected, rel=0.25)


def test_a_hubs_cover_shrinks_by_many_merges_a_round():
    spokes = range(1, 201)
    edges = pa.table({"src": [0] * len(spokes), "dst": spokes})
    rows = pa.table({"id": [0, *spokes], "value": ["hub", *map(str, spokes)]})
    search = mine(edges, rows, directed=True).manifest["search"]
    assert search["merges"] == 199
    assert search["rounds"] < 40


def path_of_rare_values(length):
    edges = pa.table({"src": range(length - 1), "dst": range(1, length)})
    return edges, pa.table({"id": range(length), "value": [f"v{n}" for n in range(length)]})


def test_a_path_whose_merges_each_wait_for_the_last_takes_few_rounds():
    graph = path_of_rare_values(100)
    model, one_by_one = mine(*graph, findings=False), mine(*graph, findings=False, search="basic")
    assert model.manifest["search"]["rounds"] < 10
    ours, theirs = (m.manifest["description_length"]["final"] for m in (model, one_by_one))
    assert ours["total_bits"] <= theirs["total_bits"] + 1e-6
    assert verify(model, *graph).merges > 90


def test_a_long_search_ends_when_its_rounds_save_next_to_nothing(monkeypatch):
    monkeypatch.setattr("cspm_spark.search.algorithms._following", lambda *_: Pairs.join([]))
    short, long = (mine(*path_of_rare_values(n), findings=False) for n in (120, 3000))
    assert short.manifest["search"]["merges"] > 110
    assert [long.manifest["search"][key] for key in ("rounds", "stopped")] == [40, "dwindled"]
    assert "stopped early" not in str(long)


def test_splitting_large_questions_changes_nothing(sample_model, monkeypatch):
    monkeypatch.setattr("cspm_spark.engines.protocol.COUNTS_PER_QUERY", 50)
    assert_same_model(mine(*SAMPLE), sample_model)


@pytest.mark.parametrize(("core", "leaves"), PLANTED.items())
def test_planted_patterns_are_found(sample_model, core, leaves):
    (best,) = sample_model.top(1, core=core).to_pylist()
    assert best["significant"]
    assert set(leaves) <= set(best["leaves"])


def test_almost_nothing_is_significant_after_shuffling(sample_model):
    rows, others = pq.read_table(SAMPLE[1]), random.Random(1).sample(range(3000), 3000)
    shuffled = mine(SAMPLE[0], rows.set_column(0, "id", pa.array(others).take(rows["id"])))
    assert (
        shuffled.manifest["significant_astars"]
        <= 1
        < 20
        < sample_model.manifest["significant_astars"]
    )


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize(
    ("limit", "amount", "merges"),
    [("max_merges", 5, 5), ("max_merges", 0, 0), ("time_limit", 0, 0)],
)
def test_limits_stop_early_with_a_valid_model(search, limit, amount, merges):
    model = mine(*SAMPLE, search=search, **{limit: amount})
    assert model.manifest["search"]["stopped"] == limit
    assert verify(model, *SAMPLE).merges == merges
    assert "stopped early" in str(model)


def test_partial_evaluates_a_smaller_share_of_the_pairs():
    def update_ratio(search):
        rounds = mine(*SAMPLE, search=search).to_pandas("rounds")
        assert (rounds.merges == 1).all()
        return (rounds.gain_evaluations / rounds.possible_pairs).mean()

    assert 0 < 2 * update_ratio("partial") < update_ratio("basic") <= 1


def test_rounds_record_the_falling_total(sample_model):
    rounds, manifest = sample_model.to_pandas("rounds"), sample_model.manifest
    assert rounds.total_bits.is_monotonic_decreasing
    assert rounds.total_bits.iloc[-1] == pytest.approx(
        manifest["description_length"]["final"]["total_bits"]
    )
    assert len(rounds) < rounds.merges.sum() == manifest["search"]["merges"]
