import pytest

from benchmarks.towns import town
from cspm_spark import diff, find_alarm_rules, mine
from tests.graphs import ROOT


@pytest.fixture(scope="package")
def pages():
    """A model, changes of every kind, and alarm rules."""
    before = {
        ("same", "district"): 6,
        ("attract", "job=j1", "job=j2"): 30,
        ("attract", "job=j5", "job=j6"): 40,
    }
    after = {
        ("same", "district"): 2,
        ("attract", "job=j3", "job=j4"): 30,
        ("attract", "job=j5", "job=j6"): 9,
    }
    graphs = [town(0, 4000, 8, forces) for forces in (before, after)]
    models = [mine(*graph, max_merges=3) for graph in graphs]
    changes = diff(*models, *graphs[1])
    assert {"new", "gone", "weaker"} <= {*changes.table()["change"].to_pylist()}
    return models[1], changes, find_alarm_rules(ROOT / "data" / "alarms" / "events.csv")
