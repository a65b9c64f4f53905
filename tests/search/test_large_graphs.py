"""The search of a large graph, with the limits lowered until small graphs count as large."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cspm_spark import InputError, Model, mine
from cspm_spark.mining import record
from cspm_spark.search import algorithms
from data.make_sample import PLANTED
from tests.graphs import SAMPLE, assert_same_model
from tests.reference import Reference, assert_exact


@pytest.fixture
def as_large(monkeypatch):
    monkeypatch.setattr(algorithms, "LARGE", 1000)
    monkeypatch.setattr(algorithms, "_MOST_SHARE", 0.5)


@pytest.fixture
def in_stages(as_large, monkeypatch):
    """Half of the vertices are too many for the driver."""
    monkeypatch.setattr(algorithms, "_LEAST_PART", 0.5)
    monkeypatch.setattr(algorithms, "SAMPLE_SIZE", 1)
    for module in ("search.algorithms", "engines.engine"):
        monkeypatch.setattr(f"cspm_spark.{module}.SAMPLE_ON_DRIVER", 5000)


def bits(model):
    return model.manifest["description_length"]["final"]["total_bits"]


def test_a_samples_merges_have_their_exact_gains_on_the_whole_graph(sample_model, as_large):
    model = mine(*SAMPLE, findings=False)
    edges, rows = ([*zip(*pq.read_table(t).to_pydict().values(), strict=True)] for t in SAMPLE)
    assert_exact(model, Reference(edges, rows))
    first, *_ = model.table("rounds").to_pylist()
    assert first["gain_evaluations"] == 0 < first["merges"]
    assert model.manifest["search"]["rounds"] < sample_model.manifest["search"]["rounds"] / 2
    assert bits(model) < 1.05 * bits(sample_model)  # as another order may cost a small graph
    for core, leaves in PLANTED.items():
        assert set(leaves) <= set(model.top(1, core=core)["leaves"][0].as_py())


def test_engines_and_partitions_draw_the_same_samples(in_stages, spark, caplog):
    options = {"findings": False, "max_merges": 60}
    local = mine(*SAMPLE, **options)
    samples = [line for line in caplog.messages if "a sample of" in line]
    assert samples == [f"searching a sample of 1 vertex in {n}" for n in (2, 4)]
    shuffled = (
        t.take(np.random.default_rng(0).permutation(len(t))) for t in map(pq.read_table, SAMPLE)
    )
    assert_same_model(mine(*shuffled, partitions=5, **options), local)
    assert_same_model(mine(*SAMPLE, spark=spark, search_on="executors", **options), local)


@pytest.mark.parametrize("back", [0, 1, None])
def test_a_search_resumes_to_the_same_model(as_large, monkeypatch, tmp_path, caplog, back):
    """From its last round, the one before, and the sample's."""
    whole = mine(*SAMPLE, findings=False)
    last = 1 if back is None else whole.manifest["search"]["rounds"] - back
    save = record.Checkpoints.save_if_due

    def save_and_stop(checkpoints, coded, state):
        if len(state.rounds) == last:
            checkpoints._due = 0
            save(checkpoints, coded, state)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(record.Checkpoints, "save_if_due", save_and_stop)
        mine(*SAMPLE, findings=False, output=tmp_path / "m")
    caplog.clear()
    mine(*SAMPLE, findings=False, output=tmp_path / "m", resume=True)
    assert f"resuming after round {last}," in caplog.text
    assert "a sample of" not in caplog.text
    assert_same_model(Model.load(tmp_path / "m"), whole)
    assert Model.load(tmp_path / "m").manifest["search"] == whole.manifest["search"]


def test_a_search_among_rare_values_ends_before_it_memorises_them(request):
    codes = [f"postal={n}" for n in np.random.default_rng(0).integers(600, size=3000)]
    rows = pq.read_table(SAMPLE[1])
    rows = pa.concat_tables([rows, pa.table([range(3000), codes], schema=rows.schema)])
    small = mine(SAMPLE[0], rows, findings=False)
    request.getfixturevalue("as_large")
    large = mine(SAMPLE[0], rows, findings=False)
    assert large.manifest["search"]["stopped"] == "dwindled"
    assert large.manifest["search"]["merges"] < small.manifest["search"]["merges"] / 2
    for core, leaves in PLANTED.items():
        assert set(leaves) <= set(large.top(1, core=core)["leaves"][0].as_py())


def test_a_round_opens_only_so_many_lines(sample_model, monkeypatch):
    monkeypatch.setattr(algorithms, "LINES_PER_ROUND", 18)  # a merge may open one for each value
    monkeypatch.setattr(algorithms, "_ENTRIES_PER_LINE", 10**9)
    model = mine(*SAMPLE, findings=False, max_merges=30)
    most = [max(one.table("rounds")["merges"].to_pylist()[:8]) for one in (model, sample_model)]
    assert most[0] == 1 < most[1]


def test_executors_refuse_a_search_that_would_not_end(as_large, monkeypatch, spark):
    monkeypatch.setattr("cspm_spark.mining.job.MAX_POSITIONS", 10)
    options = {"spark": spark, "search_on": "executors", "findings": False}
    with pytest.raises(InputError, match=r"the mean vertex has \d+ values.*`time_limit`"):
        mine(*SAMPLE, **options)
    assert mine(*SAMPLE, time_limit=0, **options).manifest["astars"] > 0
