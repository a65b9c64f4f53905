import gc
import os
import random
import shutil
from dataclasses import replace
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from chispa import assert_df_equality
from hypothesis import given, settings
from hypothesis import strategies as st
from pyspark import StorageLevel, TaskContext, cloudpickle
from pyspark.sql.readwriter import DataFrameWriter

from benchmarks.cluster import get_json
from cspm_spark import InputError, Model, mine, verify
from cspm_spark.dataflow.session import Caches
from cspm_spark.dataflow.spark_partitions import PIECE_BYTES, SparkPartitions, _keys, serialise
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.protocol import Shards
from cspm_spark.engines.working_copies import _Tries
from cspm_spark.search.coded_graph import CodedGraph
from tests.deployment.conftest import wait_until
from tests.graphs import (
    INSIGHTS,
    PAPER,
    SAMPLE,
    TABLES,
    assert_same_model,
    read,
    small_graphs,
    tables,
)
from tests.reference import Reference, assert_exact


def status(spark, page):
    context = spark.sparkContext
    return get_json(f"{context.uiWebUrl}/api/v1/applications/{context.applicationId}/{page}")


def on_an_executor(spark, look):
    return SparkPartitions.of(spark, [0]).map(lambda _: look()).collect()[0]


def scratch_of(spark):
    return Path(on_an_executor(spark, lambda: os.environ["SPARK_LOCAL_DIRS"]))


@pytest.mark.parametrize("search", ["batched", "partial", "basic"])
@settings(max_examples=3)
@given(graph=small_graphs(), directed=st.booleans(), partitions=st.integers(1, 4))
def test_spark_agrees_with_the_literal_search(spark, search, graph, directed, partitions):
    options = {"search": search, "directed": directed}
    model = mine(
        *tables(*graph), spark=spark, partitions=partitions, search_on="executors", **options
    )
    assert_exact(model, Reference(*graph, directed))
    local = mine(*tables(*graph), **options)
    assert_same_model(model, local)
    assert model.manifest["input"] == local.manifest["input"]


def test_both_engines_write_the_same_tables(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("cspm_spark.dataflow.table.CELLS_PER_PARTITION", 2500)
    # As on a large graph: the driver gives up its lines, and most sums are shuffled.
    monkeypatch.setattr("cspm_spark.search.recounting.LINES_ON_DRIVER", 700)
    monkeypatch.setattr("cspm_spark.engines.protocol.COUNTS_ON_DRIVER", 2000)
    monkeypatch.setattr("cspm_spark.search.recounting._COUNTS_PER_RANGE", 700)
    frames = [spark.read.parquet(str(path)) for path in SAMPLE]
    model = mine(
        *frames, output=tmp_path / "spark", positions=True, partitions=3, search_on="executors"
    )
    local = mine(*SAMPLE, output=tmp_path / "local", positions=True)
    assert model.manifest["engine"] == {"name": "spark", "partitions": 3, "search_on": "executors"}
    assert model.manifest["fingerprint"] == local.manifest["fingerprint"]
    for name in (*TABLES, *INSIGHTS, "inverted_database"):
        found, expected = (spark.read.parquet(str(tmp_path / e / name)) for e in ("spark", "local"))
        assert_df_equality(found, expected, ignore_row_order=True, ignore_nullable=True)
    assert_same_model(Model.load(tmp_path / "spark"), local)
    assert verify(local, *frames).astars == len(local.table())


def test_shuffling_queries_send_shards_only_where_working_copies_are_lost(spark, monkeypatch):
    monkeypatch.setattr("cspm_spark.engines.protocol.COUNTS_ON_DRIVER", 0)
    local, scratch, tries = (
        mine(*SAMPLE, max_merges=12, findings=False),
        scratch_of(spark),
        _Tries(),
    )
    monkeypatch.setattr("cspm_spark.engines.working_copies._Tries", lambda: tries)
    gains, misses = CodedGraph.gains, []

    def after_a_loss(coded, pairs):
        before = tries.misses
        if not misses:
            shutil.rmtree(next(scratch.glob("cspm-*")))
        found = gains(coded, pairs)
        misses.append(tries.misses - before)
        return found

    monkeypatch.setattr(CodedGraph, "gains", after_a_loss)
    model = mine(*SAMPLE, max_merges=12, findings=False, spark=spark, search_on="executors")
    assert_same_model(model, local)
    assert misses[:2] == [1, 0]


def test_a_task_that_runs_again_may_send_other_bytes(spark):
    name = "spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch"
    assert on_an_executor(spark, lambda: TaskContext.get().getLocalProperty(name)) == "false"


def test_the_callers_session_is_left_as_it_was(spark, tmp_path):
    spark.conf.set("spark.job.description", "the caller's")
    mine_too = spark.range(3).persist()
    mine_too.count()
    before = spark.sql("set").collect(), len(status(spark, "storage/rdd"))
    mine(*PAPER, spark=spark, output=tmp_path / "model", search_on="executors")
    assert not list(scratch_of(spark).glob("cspm-*"))
    assert spark.sql("set").collect() == before[0]
    assert len(spark.sparkContext._jsc.getPersistentRDDs()) == before[1]
    names = {job.get("description") for job in status(spark, "jobs")}
    assert {"cspm: count gains after 0 rounds", "cspm: count values around"} <= names
    spark.conf.unset("spark.job.description")
    mine_too.unpersist()


def test_plans_do_not_grow_and_no_kernel_is_sent(spark, monkeypatch):
    depths, ask = [], Shards.ask

    def spy(shards, *query):
        partitions = getattr(shards.partitions, "by_name", shards.partitions)
        depths.append(str(partitions.rows._jdf.queryExecution().analyzed()).count("\n"))
        # Or each task would compile it.
        assert b"numba" not in cloudpickle.dumps((partitions.steps, query))
        return ask(shards, *query)

    monkeypatch.setattr(Shards, "ask", spy)
    mine(*SAMPLE, spark=spark, search="partial", max_merges=5, search_on="executors")
    assert len(set(depths[:-2])) == 1  # the last two are for findings


def test_every_path_may_be_a_hadoop_uri(spark, lake):
    shutil.copytree(SAMPLE[0].parent, lake / "in put")
    graph = [f"viewfs://lake/data/in put/{name}.parq*" for name in ("edges", "attributes")]
    output = "viewfs://lake/data/models/m"
    mine(*PAPER, spark=spark).save(output, spark=spark)
    with pytest.raises(InputError, match="overwrite=True"):
        mine(*graph, output=output)
    model = mine(*graph, output=output, overwrite=True, max_merges=9)
    assert model.manifest["engine"]["name"] == "spark"
    assert_same_model(Model.load(output, spark=spark), mine(*SAMPLE, max_merges=9))
    assert [path.name for path in (lake / "models").iterdir()] == ["m"]


def test_parts_that_the_driver_cannot_see_are_not_published(spark, tmp_path, monkeypatch):
    write = DataFrameWriter.parquet

    def partly_on_another_disk(writer, path):
        write(writer, path)
        max(Path(path.removeprefix("file://")).glob("*.parquet"), key=os.path.getsize).unlink()

    monkeypatch.setattr(DataFrameWriter, "parquet", partly_on_another_disk)
    with pytest.raises(InputError, match="a file system that they share"):
        mine(
            *SAMPLE,
            spark=spark,
            output=tmp_path / "model",
            max_merges=0,
            positions=True,
            partitions=2,
        )
    assert not (tmp_path / "model").exists()


def test_executors_that_lack_the_output_folder_say_so(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("cspm_spark.dataflow.table.os.makedirs", lambda *_, **__: None)
    with pytest.raises(InputError, match="a file system that they share"):
        mine(*PAPER, spark=spark, output=tmp_path / "m", max_merges=0, search_on="executors")


def test_a_scheme_without_a_connector_is_named(spark):
    with pytest.raises(InputError, match=r"cannot reach nowhere://x/e.*--jars"):
        mine("nowhere://x/e", "nowhere://x/a", spark=spark)


def test_catalog_tables(spark):
    spark.createDataFrame(PAPER[0].to_pylist()).write.saveAsTable("links")
    spark.createDataFrame(PAPER[1].to_pylist()).createOrReplaceTempView("tastes")
    for engine in ("auto", "local"):
        assert_same_model(mine("table:default.links", "table:tastes", engine=engine), mine(*PAPER))
    with pytest.raises(InputError, match="not in Spark's catalog"):
        mine("links", "table:nothing", spark=spark)


def test_input_too_large_for_memory_goes_to_spark(spark, monkeypatch, caplog):
    monkeypatch.setattr("cspm_spark.inputs.sources.machine_memory", lambda: 100_000)
    with caplog.at_level("INFO", "cspm_spark"):
        assert mine(*SAMPLE, max_merges=0).manifest["engine"]["name"] == "spark"
    assert "engine: spark (the input needs about" in caplog.text


@pytest.mark.parametrize("tasks", [2, 7, 200])
def test_each_task_of_a_shuffle_has_a_key_of_its_own(spark, tasks):
    keys = spark.createDataFrame([(key,) for key in _keys(tasks)], "key int")
    assert [row[0] for row in keys.selectExpr(f"pmod(hash(key), {tasks})").collect()] == [
        *range(tasks)
    ]


@pytest.mark.parametrize("directed", [False, True])
def test_many_shares_build_what_one_does(spark, monkeypatch, directed):
    monkeypatch.setattr("cspm_spark.engines.exchange.BYTES_PER_TASK", 300_000)
    edges, rows = (table.to_pylist() for table in map(pq.read_table, SAMPLE))
    edges = [(f"v{edge['src']}", f"v{edge['dst']}") for edge in edges]
    edges += (
        [(b, a) for a, b in edges[::3]] + edges[::7] + [("v1", "v1"), (None, "v2"), ("v3", None)]
    )
    rows = [(f"v{row['id']}", row["value"]) for row in rows if row["id"] % 9] + [(None, "go")]
    graph, options = tables(edges, rows), {"directed": directed, "max_merges": 9}
    model, local = mine(*graph, spark=spark, **options), mine(*graph, **options)
    assert model.manifest["input"] == local.manifest["input"]
    assert_same_model(model, local)


def test_the_shuffle_files_and_broadcasts_of_a_past_job_are_let_go(spark, monkeypatch):
    monkeypatch.setattr("cspm_spark.dataflow.session._SECONDS_PER_COLLECTION", 0.001)
    source, scratch, large = SparkPartitions.of(spark, [0]), scratch_of(spark), os.urandom(3 << 20)

    def held():
        memory = spark.sparkContext._jsc.sc().getExecutorMemoryStatus().values().head()
        return {*scratch.rglob("shuffle_*.data")}, memory._1() - memory._2()

    def let_go():
        source.collect()
        spark._jvm.System.gc()
        files, memory = held()
        return not made & files and memory < most - len(large) // 2

    gc.disable()  # so that only the job itself can collect
    try:
        earlier, _ = held()
        source.map(lambda n: [(n, len(large))]).shuffle(2, lambda *_: 0).collect()
        files, most = held()
        made = files - earlier
        assert made
        wait_until(let_go, 30)
    finally:
        gc.enable()


def test_a_kept_partition_comes_back_whole_from_rows_that_are_small(spark):
    overhead = len(serialise(bytes(PIECE_BYTES))) - PIECE_BYTES
    sizes = [0, *(n * PIECE_BYTES - overhead + more for n in (1, 3) for more in (-1, 0, 1))]
    partitions, caches = [random.Random(size).randbytes(size) for size in sizes], Caches()
    kept = SparkPartitions.of(spark, partitions).cache(caches)
    in_one_task = replace(kept, rows=kept.rows.coalesce(1))
    with caches:
        assert in_one_task.collect() == partitions
        lengths = [len(row[0]) for row in kept.rows.collect()]
        assert (min(lengths), max(lengths)) == (0, PIECE_BYTES)


def test_neither_shards_nor_results_are_cached_on_the_heap(spark):
    table = pa.table({"id": [1, 2]})
    partitions = SparkPartitions.of(spark, [table])
    for kept in (
        partitions.cache(Caches()),
        Table(partitions, table.schema).cache().partitions,
    ):
        level = kept.rows.storageLevel
        kept.rows.unpersist()
        assert level == StorageLevel.DISK_ONLY


def test_idle_slots_share_one_file(spark, monkeypatch):
    monkeypatch.setattr("cspm_spark.inputs.parsing.parquet._BATCH", 1000)
    assert read(*SAMPLE, {"engine": "spark", "spark": spark}) == read(*SAMPLE, {})


def test_a_worker_keeps_no_more_files_open_after_many_tasks(spark):
    def opened(_):
        return [(os.getpid(), len(os.listdir("/dev/fd")))]

    counts = {}
    for worker, files in chain(*SparkPartitions.of(spark, range(12)).map(opened).collect()):
        counts.setdefault(worker, []).append(files)
    assert max(map(len, counts.values())) > 1
    assert max(max(some) - min(some) for some in counts.values()) < 3
