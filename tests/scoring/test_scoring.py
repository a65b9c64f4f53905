import json
from collections import Counter, defaultdict
from math import log2

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.scoring import roc_auc, swapped
from cspm_spark import InputError, Model, mine, score
from tests.graphs import PAPER, ROOT, SAMPLE, bundled, flags, small_graphs, tables
from tests.reference import greedy_cover, merges_of


def by_id(result):
    return result.table().sort_by("id").to_pylist()


def literal_bits(model, edges, rows):
    held, around = defaultdict(set), defaultdict(set)
    for vertex, value in rows:
        held[vertex].add(value)
    for u, v in (*edges, *((v, u) for u, v in edges)):
        around[u] |= held.get(v, set()) if u != v else set()
    standard = {r["value"]: r["frequency"] for r in model.table("standard_table").to_pylist()}
    lines, total = Counter(), Counter()
    for row in model.table().to_pylist():
        lines[frozenset(row["core"]), frozenset(row["leaves"])] = row["frequency"]
        total[frozenset(row["core"])] += row["frequency"]

    def cost(core, leaves):
        if lines[core, leaves]:
            return log2(total[core] / lines[core, leaves])
        spelling = sum(log2(sum(standard.values()) / standard.get(value, 1)) for value in leaves)
        return log2(total[core] + 1) + spelling

    coresets = list(map(frozenset, model.table("coresets")["values"].to_pylist()))
    bits = {}
    for vertex, values in held.items():
        cover = {frozenset(value) for value in around[vertex]}
        for left, right in merges_of(model):
            if {left, right} <= cover:
                cover = cover - {left, right} | {left | right}
        cores = greedy_cover(values, coresets + [frozenset(value) for value in values])
        bits[vertex] = sum(cost(core, leaves) for core in cores for leaves in cover)
    return bits


@settings(max_examples=60)
@given(seen=small_graphs(), new=small_graphs(), coresets=st.sampled_from(["single", "slim"]))
def test_any_graph_costs_what_the_definition_says(seen, new, coresets):
    model = mine(*tables(*seen), coresets=coresets)
    found = {row["id"]: row["bits"] for row in by_id(score(model, *tables(*new), partitions=2))}
    assert found == pytest.approx(literal_bits(model, *new))
    data_bits = model.manifest["description_length"]["final"]["data_bits"]
    assert score(model, *tables(*seen)).summary["bits"] == pytest.approx(data_bits, abs=1e-6)


def test_both_engines_score_store_and_explain_alike(on, tmp_path):
    model = mine(*SAMPLE, min_frequency=2)
    edges, rows = map(pq.read_table, SAMPLE)
    rows = rows.filter(pa.compute.not_equal(rows["value"], "go"))
    more = pa.table({"id": [1, 2, 3, 4], "value": ["new", "new", "once", "go"]})
    graph, folder = (edges, pa.concat_tables([rows, more])), tmp_path / "sc[o]res"
    result = score(model, *graph, output=folder, explain=1, partitions=3, **on)
    expected = score(model, *graph, explain="1")
    assert by_id(result) == by_id(expected) == pq.read_table(folder).sort_by("id").to_pylist()
    assert str(result) == str(expected)
    stored = json.loads((folder / "_summary.json").read_text())
    assert stored.pop("files")["scores"].keys() == {part.name for part in folder.glob("*.parquet")}
    assert stored == result.summary | {"checksums": stored["checksums"]}
    assert (result.summary["unseen_values"], result.summary["input"]["rare_values"]) == (1, 1)
    lines = result.to_pandas("explanation")
    for column in ("bits", "misfit_bits"):
        assert lines[column].sum() == pytest.approx(by_id(result)[1][column])


def test_results_convert_to_spark(spark, sample_model):
    result = score(sample_model, *SAMPLE)
    assert [row.asDict() for row in result.to_spark().orderBy("id").collect()] == by_id(result)


def test_drift_is_zero_in_training_and_rises_with_change():
    model = mine(*bundled())
    assert score(model, *bundled()).summary["drift"] == 0
    edges, rows = bundled(seed=2)
    alike = score(model, edges, rows).summary["drift"]
    changed = score(model, edges, swapped(rows, 1.0, seed=1)[0]).summary["drift"]
    assert changed > 3 * alike > 0


def test_misfit_finds_swapped_vertices():
    edges, rows = bundled()
    rows, moved = swapped(rows, 0.1, seed=1)
    scores = score(mine(edges, rows), edges, rows).to_pandas()
    assert roc_auc(scores.misfit_bits.to_numpy(), np.isin(scores.id, moved)) > 0.7


def test_a_new_graph_is_cut_at_the_models_bins():
    edges = pa.table({"src": range(39), "dst": range(1, 40)})
    old, new = (pa.table({"id": range(40), "size": np.arange(40) * by}) for by in (0.5, 0.7))
    model = mine(edges, old, bins=2)
    assert score(model, edges, new).summary["unseen_values"] == 0


def test_the_stored_model_of_version_1_scores():
    model = Model.load(ROOT / "tests" / "fixtures" / "model-v1")
    assert score(model, *PAPER).summary["drift"] == 0


def test_unrelated_values_and_unknown_vertices_are_refused(sample_model):
    with pytest.raises(InputError, match="none of the model's values"):
        score(sample_model, *PAPER)
    with pytest.raises(InputError, match="no a-star covers vertex 'nobody'"):
        score(sample_model, *SAMPLE, explain="nobody")


def test_the_command_replaces_only_its_own_output(cspm, sample_model, tmp_path):
    model, scores = tmp_path / "model", tmp_path / "scores"
    sample_model.save(model)
    command = "score", model, *flags(*SAMPLE)
    status, printed, _ = cspm(*command, "--output", scores)
    assert (status, "drift +0.0%" in printed) == (0, True)
    assert "pass --overwrite" in cspm(*command, "--output", scores)[2]
    assert cspm(*command, "--output", scores, "--overwrite")[0] == 0
    assert "never replaced" in cspm(*command, "--output", model, "--overwrite")[2]
    (scores / "notes.txt").write_text("mine")
    assert "notes.txt" in cspm(*command, "--output", scores, "--overwrite")[2]
    assert "cover vertex 0" in cspm(*command, "--explain", 0)[1]
    assert "give --output" in cspm(*command)[2]


def test_reading_options_add_to_the_models_unless_they_are_cleared():
    model = mine(*PAPER, drop_values=["c"])

    def scored(**options):
        return score(model, *PAPER, **options).table()

    assert scored(edges_where="src > 0") == score(model, *PAPER).table() != scored(drop_values=())
