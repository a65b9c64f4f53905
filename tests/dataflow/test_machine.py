from cspm_spark import mine
from tests.graphs import SAMPLE


def test_a_c_library_that_cannot_trim_its_heap_changes_nothing(monkeypatch, sample_model):
    monkeypatch.setattr("cspm_spark.dataflow.machine.ctypes.CDLL", lambda name: object())
    assert mine(*SAMPLE, code_table=False).mixing() == sample_model.mixing()
