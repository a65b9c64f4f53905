import os
import subprocess
import sys

import pyarrow as pa
import pytest

from cspm_spark import CspmError
from cspm_spark.dataflow.machine import machine_memory
from cspm_spark.dataflow.session import explain_failure
from cspm_spark.dataflow.spark_partitions import SparkPartitions, parallelize
from tests.graphs import SAMPLE, flags, naming_flags


@pytest.mark.parametrize(
    ("text", "setting"),
    [
        ("(TID 9) (host executor driver): java.lang.OutOfMemoryError", "spark.driver.memory "),
        ("(TID 9) (host executor 3): java.lang.OutOfMemoryError", "spark.executor.memory"),
        ("is bigger than spark.driver.maxResultSize (1024.0 MiB)", "--search-on executors"),
        ("Python worker exited unexpectedly (crashed)", "spark.executor.memoryOverhead"),
        ("java.io.IOException: No space left on device", "spark.local.dir"),
        ("exceeds max allowed: spark.rpc.message.maxSize (134217728 bytes)", "give its path"),
    ],
)
def test_a_lack_of_room_names_its_setting(text, setting):
    with naming_flags():
        assert setting in str(explain_failure(RuntimeError(text)))


def test_other_failures_are_left_as_they_are():
    assert explain_failure(RuntimeError("Job aborted")) is None


def test_a_worker_out_of_memory_is_one_line(spark):
    with pytest.raises(CspmError, match=r"^a Python worker ran out of memory; raise [^\n]*$"):
        SparkPartitions.of(spark, [2**60]).map(bytearray).collect()


def test_no_task_carries_more_than_a_partition_of_a_table_from_memory(spark, monkeypatch):
    monkeypatch.setattr("cspm_spark.dataflow.spark_partitions.PARTITION_BYTES", 1 << 20)
    table = pa.table({"text": ["x" * 1000] * 3000})
    sizes = parallelize(table, spark).rows.rdd.mapPartitions(
        lambda rows: [sum(len(r[0]) for r in rows)]
    )
    assert max(sizes.collect()) < 1 << 20
    assert pa.concat_tables(parallelize(table, spark).collect()) == table


def test_an_incomplete_client_of_spark_connect_is_one_line(cspm, monkeypatch):
    monkeypatch.setenv("SPARK_REMOTE", "sc://127.0.0.1:1")
    monkeypatch.setitem(sys.modules, "pyspark.sql.connect.session", None)
    status, _, error = cspm("mine", *flags(*SAMPLE), "--dry-run", "--engine", "spark")
    assert (status, error.count("\n"), "pyspark[connect]" in error) == (1, 1, True)


def test_the_driver_out_of_memory_is_one_line_that_names_the_remedy(cspm, tmp_path, monkeypatch):
    monkeypatch.setattr("cspm_spark.mining.job.run_search", lambda *_: bytearray(2**60))
    status, _, error = cspm("mine", *flags(*SAMPLE), "--output", tmp_path / "m", "--quiet")
    assert (status, error.count("\n")) == (1, 1)
    assert error.endswith("or mine with --search-on executors\n")


@pytest.mark.parametrize("chosen", ["", "--driver-memory 700m"])
def test_embedded_spark_gets_a_heap_that_suits_the_machine_unless_one_is_set(chosen):
    code = """from cspm_spark.dataflow.session import get_session
print(get_session()._jvm.java.lang.Runtime.getRuntime().maxMemory())"""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("SPARK_DRIVER", "PYSPARK"))}
    environment = clean | {"PYSPARK_SUBMIT_ARGS": f"{chosen} pyspark-shell"}
    heap = int(subprocess.check_output([sys.executable, "-c", code], env=environment))
    expected = 700 << 20 if chosen else min(max(machine_memory() // 4, 1 << 30), 16 << 30)
    assert heap == pytest.approx(expected, rel=0.15)
