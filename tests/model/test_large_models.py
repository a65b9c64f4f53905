"""A code table may be too large for the driver."""

import shutil

import pyarrow.parquet as pq
import pytest

from cspm_spark import InputError, Model, mine, outputs, report, score, verify
from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.dataflow.table import Table
from cspm_spark.outputs import StoredTable
from cspm_spark.search.code_table import CodeTable
from tests.graphs import PAPER, SAMPLE, assert_same_model, flags


@pytest.fixture
def no_budget(monkeypatch):
    monkeypatch.setattr("cspm_spark.engines.placement.DRIVER_BUDGET", 0)


def test_a_model_that_fits_outlives_its_folder(on, sample_model, tmp_path):
    where = {"search_on": "executors"} if on["spark"] else {}
    mined = mine(*PAPER, output=tmp_path / "m", **on, **where)
    loaded = Model.load(tmp_path / "m")
    shutil.rmtree(tmp_path / "m")
    for model in (mined, loaded):
        assert_same_model(model, mine(*PAPER))


@pytest.mark.parametrize("change", ["deleted", "replaced"])
def test_a_larger_one_says_when_its_folder_has_changed(sample_model, tmp_path, no_budget, change):
    sample_model.save(tmp_path / "m")
    model = Model.load(tmp_path / "m")
    model.save(tmp_path / "m", overwrite=True)
    assert model.top(5) == sample_model.top(5)
    if change == "deleted":
        shutil.rmtree(tmp_path / "m")
    else:
        mine(*PAPER, output=tmp_path / "m", overwrite=True)
    assert model.findings() == sample_model.findings()
    with pytest.raises(InputError, match="replaced or deleted since it was opened"):
        model.top()


def test_commands_for_reading_decode_no_a_star(cspm, sample_model, tmp_path, monkeypatch):
    sample_model.save(model := tmp_path / "m")
    decoded, batches_in = set(), outputs.batches_in

    def noting(data, path, names):
        decoded.add(path.parent.name)
        return batches_in(data, path, names)

    monkeypatch.setattr(outputs, "batches_in", noting)
    members = ["members", model, *flags(*SAMPLE), "--output", tmp_path / "members"]
    for command in (["findings", model], ["mixing", model], members):
        assert cspm(*command)[0] == 0
    assert "findings" in decoded
    assert decoded.isdisjoint({"astars", "merges"})


def test_many_batches_give_what_one_does(sample_model, tmp_path, monkeypatch, no_budget):
    page, best = report(sample_model), sample_model.top(50, leaf="drums")
    monkeypatch.setattr("cspm_spark.dataflow.table.CELLS_PER_PARTITION", 2500)
    sample_model.save(tmp_path / "m")
    model = Model.load(tmp_path / "m")
    assert len(model.manifest["files"]["astars"]) > 3
    monkeypatch.setattr(StoredTable, "in_memory", None)
    assert (report(model), model.top(50, leaf="drums")) == (page, best)
    assert verify(model, *SAMPLE).astars == sample_model.manifest["astars"]


def test_with_the_search_on_the_executors_the_lines_stay_there(
    spark, tmp_path, monkeypatch, no_budget
):
    monkeypatch.setattr("cspm_spark.model.tables.LINES_PER_PART", 200)
    monkeypatch.setattr("cspm_spark.scoring.FEW_LINES", 300)
    monkeypatch.setattr("cspm_spark.search.recounting._COUNTS_PER_RANGE", 500)
    local = mine(*SAMPLE, max_merges=40)
    scores = score(local, *SAMPLE)
    monkeypatch.setattr(CodeTable, "partitions", None)
    fetched = Table.fetched

    def fetch_only_what_is_here(table):
        assert isinstance(table.partitions, LocalPartitions)
        return fetched(table)

    monkeypatch.setattr(Table, "fetched", fetch_only_what_is_here)
    on = {"spark": spark, "partitions": 3}
    model = mine(*SAMPLE, max_merges=40, output=tmp_path / "m", search_on="executors", **on)
    parts = sorted((tmp_path / "m" / "astars").glob("*.parquet"))
    assert len(parts) > 2
    assert pq.read_table(parts).to_pylist() == local.table().to_pylist()
    assert verify(model, *SAMPLE, **on).astars == len(local.table())
    for stored in (model, local):  # read by the executors, and sent to them
        joined = score(stored, *SAMPLE, **on)
        assert joined.table().sort_by("id") == scores.table().sort_by("id")
        assert joined.summary == scores.summary
