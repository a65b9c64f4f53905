import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cspm_spark import Model, VerificationError, verify
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.shard import Shard
from tests.graphs import INSIGHTS, SAMPLE, TABLES


@pytest.mark.parametrize(
    ("name", "column", "cell", "message"),
    [
        ("astars", "frequency", 1, "frequency of astars"),
        ("astars", "leaves", ["go"], "leaves of astars"),
        ("astars", "lift", 99.0, "lift of astars"),
        ("merges", "gain_bits", 1.0, "do not add up"),
        ("merges", "left", ["chess", "go"], "no earlier one formed"),
        ("merges", "left", ["polo"], "standard table lacks"),
        ("coresets", "usage", 1, "usage of coresets"),
    ],
)
def test_verify_notices_a_wrong_cell(sample_model, name, column, cell, message):
    parts = {table: sample_model.table(table) for table in TABLES + INSIGHTS}
    rows = parts[name].to_pylist()
    parts[name] = pa.Table.from_pylist([rows[0] | {column: cell}, *rows[1:]], parts[name].schema)
    forged = Model(sample_model.manifest, {k: Table.of(v) for k, v in parts.items()})
    with pytest.raises(VerificationError, match=message):
        verify(forged, *SAMPLE)


def test_verify_notices_another_graph(sample_model):
    with pytest.raises(VerificationError, match="initial data_bits"):
        verify(sample_model, pq.read_table(SAMPLE[0]).slice(1), SAMPLE[1])


def test_verify_notices_a_lossy_encoding(sample_model, monkeypatch):
    merged = Shard.merged

    def lossy(shard, merges):
        users = merged(shard, merges).users
        return shard._replace(users=users.where(np.arange(len(users.item)) > 0))

    monkeypatch.setattr(Shard, "merged", lossy)
    with pytest.raises(VerificationError, match="1 vertices do not decode"):
        verify(sample_model, *SAMPLE, partitions=1)
