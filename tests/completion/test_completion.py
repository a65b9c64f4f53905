from collections import Counter, defaultdict
from math import log2

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.planted import plant
from cspm_spark import InputError, complete, evaluate, mine
from cspm_spark.completion import evaluation, methods
from cspm_spark.engines import exchange
from tests.graphs import SAMPLE, assert_same_model, bundled, flags, paths, small_graphs, tables

METHODS = ["blend", "astar", "neighbours", "popularity"]


def ranked(result):
    return result.table().sort_by([("id", "ascending"), ("rank", "ascending")]).to_pylist()


@pytest.fixture(scope="module")
def town():
    """A model, its edges, and the attributes of all but every fourth vertex."""
    edges, rows = bundled()
    rows = rows.filter(np.asarray(rows["id"]) % 4 > 0)
    return mine(edges, rows), edges, rows


@settings(max_examples=25)
@given(
    graph=small_graphs(),
    method=st.sampled_from(METHODS),
    directed=st.booleans(),
    coresets=st.sampled_from(["single", "slim"]),
)
def test_each_method_follows_its_definition(graph, method, directed, coresets):
    edges, rows = graph
    held, around = defaultdict(set), defaultdict(set)
    for vertex, value in rows:
        held[vertex].add(value)
    for u, v in edges if directed else [*edges, *((v, u) for u, v in edges)]:
        around[u] |= {v} & held.keys() - {u}
    holders = Counter(value for values in held.values() for value in values)
    model = mine(*tables(*graph), directed=directed, coresets=coresets)
    astars = model.table().to_pylist()
    found = ranked(
        complete(model, *tables(*graph), method=method, vertices=range(16), top=9, as_is="join")
    )

    for vertex in range(16):
        answers = [row for row in found if row["id"] == vertex]
        assert sorted(row["value"] for row in answers) == sorted(
            holders.keys() - held.get(vertex, ())
        )
        assert [row["rank"] for row in answers] == list(range(1, len(answers) + 1))
        assert answers == sorted(answers, key=lambda row: -row["score"])
        near = Counter(value for other in around[vertex] for value in held[other])
        for row in answers:
            lines = [
                -(len(near.keys() | a["leaves"]) + 1)
                / (len(near.keys() & a["leaves"]) + 1)
                * a["code_bits"]
                for a in astars
                if row["value"] in a["core"]
            ]
            expected = {
                "popularity": holders[row["value"]] / len(held),
                "neighbours": near[row["value"]] / max(len(around[vertex]), 1),
                "astar": max(lines, default=None),
            }.get(method)
            if expected is not None:
                assert row["score"] == pytest.approx(expected)
            assert method != "blend" or 0 <= row["score"] <= 1


def test_the_default_finds_planted_values_and_names_their_astars(town):
    model, edges, rows = town
    found = ranked(complete(*town, top=2))
    assert {row["id"] for row in found} == set(range(0, 600, 4))
    rhythm = [row for row in found if row["id"] % 3 == 0]
    assert np.mean([row["value"] in ("bass", "drums") for row in rhythm]) > 0.9
    named = [row for row in found if row["astar_rank"]]
    assert len(named) > len(found) / 2
    for row in named:
        astar = model.table().slice(row["astar_rank"] - 1, 1).to_pylist()[0]
        assert (astar["core"], astar["leaves"]) == (row["astar_core"], row["astar_leaves"])
        assert row["value"] in astar["core"]
        friends = [
            e["src"] + e["dst"] - row["id"] for e in edges.to_pylist() if row["id"] in e.values()
        ]
        near = rows.filter(pc.is_in(rows["id"], pa.array(friends)))["value"].to_pylist()
        assert set(astar["leaves"]) <= set(near)


def test_findings_bring_planted_cores_into_the_first_guesses():
    (edges, rows), planted = plant(0, 10_000, 200, 20)
    shown = np.asarray(rows["id"]) % 2 == 0
    cores = pa.array([core for core, _ in planted])
    truth = rows.filter(~shown & np.asarray(pc.is_in(rows["value"], cores)))
    graph = edges, rows.filter(shown)
    models = [mine(*graph, max_merges=0, findings=wanted) for wanted in (True, False)]
    found, without = (complete(model, *graph, top=3).table() for model in models)
    recall = [evaluation.metrics(table, truth, 3)["recall"] for table in (found, without)]
    assert recall[0] > max(2 * recall[1], 0.1)
    assert without["finding_rank"].null_count == len(without)
    findings = models[0].findings(mirrors=True).to_pylist()
    named = found.filter(found["finding_rank"].is_valid()).to_pylist()
    assert named
    for row in named:
        finding = findings[row["finding_rank"] - 1]
        assert ([row["value"]], row["finding_leaves"]) == (finding["core"], finding["leaves"])


def test_calibration_is_not_fooled_by_a_model_that_memorised_noise():
    random = np.random.default_rng(0)
    edges = pa.table(
        {"src": random.integers(900, size=1500), "dst": random.integers(900, size=1500)}
    )
    words = [f"w{n}" for n in random.integers(300, size=3000)]
    rows = pa.table({"id": random.integers(600, size=3000), "value": words})
    scores = complete(mine(edges, rows), edges, rows, top=1).to_pandas().score
    assert scores.mean() < 3 * (5 / 300)  # a vertex holds about 5 of the 300 words


def test_spark_ranks_alike(spark, town, tmp_path):
    model, *graph = town
    edges, rows = (
        pa.table({n: c.cast(pa.string()) for n, c in zip(t.column_names, t.columns, strict=True)})
        for t in graph
    )
    edges = pa.concat_tables([edges, edges.slice(0, 300)])
    result = complete(model, edges, rows, spark=spark, partitions=3, output=tmp_path / "values")
    expected = complete(model, edges, rows)
    assert result.summary == expected.summary
    assert result.summary["hops"] > 2
    assert ranked(result) == ranked(expected)
    assert len(pq.read_table(tmp_path / "values")) == result.summary["rows"]
    baseline = pa.table({"id": ["1", "1", "nobody"], "value": ["x", "y", "z"], "score": [1, 3, 2]})
    chosen = {"vertices": ["1", "4", "nobody"], "baseline": baseline, "as_is": "join"}
    on_spark = complete(model, edges, rows, spark=spark, **chosen)
    assert ranked(on_spark) == ranked(complete(model, edges, rows, **chosen))


def test_spark_evaluates_alike(spark):
    graph = bundled(people=90)
    arguments = {"top": [2], "directed": True}
    assert (
        evaluate(*graph, spark=spark, **arguments).summary == evaluate(*graph, **arguments).summary
    )


def test_a_vertex_with_only_empty_cells_and_no_edge_gets_an_answer(town):
    model, edges, rows = town
    blanks = pa.table({"id": [1, 4, 9000, None], "value": [None] * 4}, rows.schema)
    found = ranked(complete(model, edges, pa.concat_tables([rows, blanks]), top=1))
    assert [row["id"] for row in found] == [*range(0, 600, 4), 9000]


def test_small_blocks_change_nothing(town, monkeypatch):
    expected = ranked(complete(*town))
    monkeypatch.setattr(methods, "BLOCK_CELLS", 70)
    monkeypatch.setattr(exchange, "ENTRIES_PER_PARTITION", 5000)
    assert ranked(complete(*town)) == expected


@pytest.mark.parametrize("given_scores", [[0.2, 0.8, 0.4], [-3.0, 1.0, -1.0]])
def test_fusion_multiplies_normalised_scores(town, given_scores):
    listed = dict(zip(["x", "y", "cook"], given_scores, strict=True))
    baseline = pa.table({"id": [0] * 3, "value": list(listed), "score": given_scores})
    alone, fused = (
        {row["value"]: row["score"] for row in ranked(complete(*town, vertices=[0], **how))}
        for how in ({"method": "astar"}, {"baseline": baseline})
    )
    low, high, floor = min(alone.values()), max(alone.values()), min(0, *given_scores)
    for value, score in alone.items():
        theirs = (listed.get(value, floor) - floor) / (max(given_scores) - floor)
        assert fused[value] == pytest.approx((score - low) / (high - low) * theirs)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,value,score\n0,x,1\n0,x,2\n", "scores 'x' twice for vertex 0"),
        ("id,value,score\n0,x,high\n", "should hold numbers"),
        ("id,value,score\n0,x,inf\n", "NaN or infinity"),
        ("id,value\n0,x\n", "no value and score columns"),
        ("id,value,score\n0,unheard of,1\n", "scores no known value"),
        ("id,value,score\nann,x,1\n", "ids are integers"),
    ],
)
def test_a_bad_baseline_is_refused(town, tmp_path, text, message):
    (tmp_path / "scores.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        complete(*town, baseline=tmp_path / "scores.csv")


@pytest.mark.parametrize("text", ["id\n5\n7\n", "5\n7\n7\n", "name,ID\nann,5\nbo,7\n"])
def test_the_command_takes_chosen_vertices(cspm, sample_model, tmp_path, text):
    sample_model.save(tmp_path / "model")
    (tmp_path / "ids.csv").write_text(text)
    command = "complete", tmp_path / "model", *flags(*SAMPLE), "--top", 3, "--output"
    assert "6 values for 2 vertices" in cspm(*command, tmp_path / "a", "--ids", 5, 7)[1]
    assert cspm(*command, tmp_path / "b", "--vertices", tmp_path / "ids.csv")[0] == 0
    assert pq.read_table(tmp_path / "a") == pq.read_table(tmp_path / "b")
    assert "Nothing to complete" in cspm(*command, tmp_path / "c")[1]
    assert pq.read_table(tmp_path / "c").column_names[:4] == ["id", "value", "score", "rank"]


def test_hidden_attributes_reach_neither_the_model_nor_the_predictions(monkeypatch):
    edges, _ = bundled()
    ids, random = pa.array(range(600)), np.random.default_rng(0)
    known = evaluation.Split(0).known(ids)
    assert 0.35 < known.mean() < 0.45
    models, predictions = [], []
    mine_graph, metrics = evaluation.mine_graph, evaluation.metrics
    monkeypatch.setattr(
        evaluation, "mine_graph", lambda *a: models.append(mine_graph(*a)) or models[-1]
    )
    monkeypatch.setattr(evaluation, "metrics", lambda *a: predictions.append(a[0]) or metrics(*a))

    kind, size = np.array(["a", "b", "c"])[np.arange(600) % 3], random.random(600)
    honest = pa.table({"id": ids, "kind": kind, "size": size})
    forged = pa.table(
        {"id": ids, "kind": np.where(known, kind, "secret"), "size": size + 9 * ~known}
    )
    results = [evaluate(edges, t, top=[2], bins=3) for t in (honest, forged)]
    assert_same_model(*models)
    assert models[0].manifest["fingerprint"] == models[1].manifest["fingerprint"]
    assert predictions[:6] == predictions[6:]
    assert results[0].summary != results[1].summary


def test_unknown_values_of_a_baseline_get_a_warning(town, caplog):
    complete(*town, baseline=pa.table({"id": [0, 0], "value": ["x", "Cook"], "score": [1, 2]}))
    assert "that the graph lacks: 'Cook'" in caplog.text


def test_metrics_follow_the_protocol():
    truth = pa.table({"id": [1, 1, 1, 2], "value": ["a", "b", "c", "a"]})
    found = pa.table({"id": [1, 1, 1, 2, 3], "value": list("xabxa"), "rank": [1, 2, 3, 1, 1]})
    ndcg = (1 / log2(3)) / (1 + 1 / log2(3) + 1 / 2) / 2
    assert evaluation.metrics(found, truth, 2) == pytest.approx(
        {"recall": 1 / 6, "ndcg": ndcg, "tested": 2}
    )


def test_evaluate_prints_every_method(cspm):
    status, printed, _ = cspm("evaluate", *flags(*SAMPLE), "--top", 1, 3, "--splits", 2)
    assert status == 0
    assert all(word in printed for word in (*METHODS, "recall@1", "ndcg@3", "2 splits"))


@pytest.mark.parametrize(
    ("name", "k", "splits", "least"),
    [("cora", 10, 2, 0.170), ("dblp", 3, 5, 0.540), ("deezer-ro", 3, 1, 0)],
)
def test_real_graphs_reach_their_recall(real_data, name, k, splits, least):
    found = evaluate(*paths(real_data / name), top=[k], splits=splits).summary["methods"]
    assert found["blend"][f"recall@{k}"] >= max(least, found["popularity"][f"recall@{k}"])
