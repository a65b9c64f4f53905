import sys
from types import SimpleNamespace

import pytest

from cspm_spark.dataflow.machine import release_freed_memory


@pytest.mark.skipif(sys.platform != "linux", reason="only glibc's heap is trimmed")
def test_only_a_driver_trims_its_heap_and_only_if_the_c_library_can(monkeypatch):
    calls = []
    library = SimpleNamespace(malloc_trim=calls.append)
    monkeypatch.setattr(
        "cspm_spark.dataflow.machine.ctypes", SimpleNamespace(CDLL=lambda _: library)
    )
    monkeypatch.delitem(sys.modules, "pyspark", raising=False)
    release_freed_memory()
    assert calls == []
    monkeypatch.setitem(sys.modules, "pyspark", SimpleNamespace())
    release_freed_memory()
    del library.malloc_trim
    release_freed_memory()
    assert calls == [0]
