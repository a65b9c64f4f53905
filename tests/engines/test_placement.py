import logging

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cspm_spark import InputError, mine
from cspm_spark.engines import adjacency
from cspm_spark.engines.placement import Placement
from tests.graphs import PAPER, SAMPLE, assert_same_model


@pytest.mark.parametrize(
    ("options", "where", "logged"),
    [
        ({}, "driver", "search on the driver (it needs about 1 MiB, within the `driver_budget`"),
        ({"driver_budget": 0}, "executors", "over the `driver_budget` of 0"),
        ({"driver_budget": 0, "search_on": "driver"}, "driver", ""),
    ],
)
def test_every_path_gives_the_same_tables(spark, caplog, options, where, logged):
    with caplog.at_level(logging.INFO, "cspm_spark"):
        model = mine(*SAMPLE, spark=spark, max_merges=6, **options)
    assert model.manifest["engine"]["search_on"] == where
    assert logged in caplog.text
    assert_same_model(model, mine(*SAMPLE, max_merges=6))


def test_the_default_budget_follows_a_small_machine(monkeypatch):
    placement = Placement(search_on="auto")
    monkeypatch.setattr("cspm_spark.engines.placement.machine_memory", lambda: 64 << 30)
    assert placement.plan(40_000_000, 1_000_000, 8).threads
    assert not placement.plan(400_000_000, 1_000_000, 8).threads
    monkeypatch.setattr("cspm_spark.engines.placement.machine_memory", lambda: 2 << 30)
    assert not placement.plan(40_000_000, 1_000_000, 8).threads


def test_the_local_engine_has_no_executors():
    with pytest.raises(InputError, match="needs Spark"):
        mine(*PAPER, engine="local", search_on="executors")


@given(st.lists(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(0, 9), max_size=40)))
def test_integer_ids_are_numbered_as_they_first_come(chunks):
    distinct, numbers = adjacency._number_integers(
        [pa.array(chunk, pa.int64()) for chunk in chunks]
    )
    ids = [key for chunk in chunks for key in chunk]
    assert distinct.to_pylist() == list(dict.fromkeys(ids))
    assert np.asarray(distinct)[numbers].tolist() == ids
