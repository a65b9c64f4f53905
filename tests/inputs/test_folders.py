"""Plain folders, as writers leave them: half written, overwritten, and with uneven parts."""

import json
import re
from datetime import datetime

import pyarrow as pa
import pytest

from cspm_spark import InputError, mine
from cspm_spark.dataflow.session import Caches
from cspm_spark.dataflow.spark_partitions import SparkPartitions
from cspm_spark.inputs.sources import open_graph
from tests.graphs import PAPER, read
from tests.inputs.test_lakes import edges, write

pytestmark = pytest.mark.usefixtures("as_large_files")

FOLDERS = {
    "markers": "a b.parquet._COPYING_ _c .d _e/f",
    "a stray folder": "a backup/b",
    "partitions": "k=1/a k=2/b k=2/c",
    "a file beside partitions": "a k=1/b",
    "a folder beside partitions": "k=1/a backup/b",
    "a copy of the partitions": "k=1/a backup/k=1/b",
    "a folder in a partition": "k=1/a k=1/more/b",
    "partitions further down": "x/k=1/a x/k=2/b",
    "only folders": "x/a y/b",
}


@pytest.mark.parametrize("case", FOLDERS)
def test_a_folder_gives_the_files_that_spark_reads(spark, tmp_path, case):
    for row, name in enumerate(FOLDERS[case].split()):
        write(tmp_path / (name if "COPY" in name else f"{name}.parquet"), PAPER[0][row : row + 1])
    try:
        by_spark = sorted(row[:2] for row in spark.read.parquet(str(tmp_path)).collect())
    except Exception:
        with pytest.raises(InputError, match=r"glob.* (\S+) for all") as refusal:
            edges(tmp_path)
        assert len(edges(str(refusal.value).split()[-3])) == 2
    else:
        options = {}
        if case in ("a stray folder", "a file beside partitions"):
            with pytest.raises(InputError, match=r"give the glob (\S+)\. .*--as-is files") as doubt:
                edges(tmp_path)
            assert len(edges(re.search(r"glob (\S+)\.", str(doubt.value))[1])) == 2
            options = {"as_is": "files"}
        for on in ({}, {"engine": "spark", "spark": spark}):
            assert edges(tmp_path, on, **options) == by_spark


def test_a_streams_folder_gives_its_committed_files(spark, tmp_path):
    write(tmp_path / "in" / "a.parquet", PAPER[0][:1])
    stream = spark.readStream.schema("src long, dst long").parquet(str(tmp_path / "in")).writeStream
    stream = stream.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)
    stream.start(str(tmp_path / "out")).awaitTermination()
    write(tmp_path / "out" / "of-a-failed-task.parquet")
    assert edges(tmp_path / "out") == [(1, 2)]


@pytest.mark.parametrize("below", ["", "day=1"])
def test_an_unfinished_write_is_refused_and_a_finished_one_beside_it_is_read(
    tmp_path, caplog, below
):
    write(tmp_path / "day=1" / "a.parquet", PAPER[0][:1])
    write(tmp_path / "_temporary" / "0" / "task_1" / "day=1" / "b.parquet")
    with pytest.raises(InputError, match="_temporary holds files of a write that has not finished"):
        edges(tmp_path / below)
    (tmp_path / "_SUCCESS").touch()
    assert edges(tmp_path / below) == [(1, 2)]
    assert "which are passed over" in caplog.text


def test_a_write_to_another_partition_does_not_matter(tmp_path):
    write(tmp_path / "day=1" / "a.parquet", PAPER[0][:1])
    write(tmp_path / "_temporary" / "0" / "task_1" / "day=2" / "b.parquet")
    assert edges(tmp_path / "day=1") == [(1, 2)]


def test_only_what_databricks_has_committed_is_read(tmp_path, caplog):
    parts = [f"part-0-tid-{n}-x.parquet" for n in range(4)]  # replaced, current, failed, foreign
    for row, part in enumerate(parts):
        write(tmp_path / part, PAPER[0][row : row + 1])
    for n in range(3):
        (tmp_path / f"_started_{n}").touch()
    (tmp_path / "_committed_0").write_text(json.dumps({"added": parts[:1], "removed": []}))
    (tmp_path / "_committed_1").write_text(json.dumps({"added": parts[1:2], "removed": parts[:1]}))
    assert edges(tmp_path) == [(1, 3), (3, 5)]
    assert "do not list 2 files" in caplog.text
    (tmp_path / "_committed_1").write_text('{"added": [')
    with pytest.raises(InputError, match="_committed_1 is damaged"):
        edges(tmp_path)


def test_a_link_to_a_missing_part_is_an_error(on, tmp_path):
    write(tmp_path / "a.parquet")
    (tmp_path / "b.parquet").symlink_to(tmp_path / "nowhere")
    with pytest.raises(InputError, match=r"b\.parquet links to .*nowhere, which is missing"):
        edges(tmp_path, on)


def test_parts_may_differ_in_case_in_width_and_in_columns_that_are_not_read(on, tmp_path):
    write(tmp_path / "k=1/a.parquet", pa.table({"src": [1], "dst": [2], "note": ["x"]}))
    narrow = pa.array([3], pa.int8())
    write(tmp_path / "K=2/b.parquet", pa.table({"DST": [4], "Src": narrow, "note": [0.5]}))
    assert edges(tmp_path, on) == [(1, 2), (3, 4)]
    assert edges(tmp_path, on, edges_where="k = 2") == [(3, 4)]
    assert mine(tmp_path, PAPER[1], findings=False, **on).manifest["input"]["edge_rows"] == 2
    with pytest.raises(InputError, match=r"'note' is string in .*a\.parquet|'note' is double in"):
        edges(tmp_path, on, edges_where="note is null")


def test_a_part_without_the_ends_is_named(tmp_path, file):
    write(tmp_path / "p" / "a.parquet")
    write(tmp_path / "p" / "b.parquet", PAPER[0].rename_columns(["one", "other"]))
    file('{"src": 1, "dst": 2}\n' * 2, "j/a.jsonl")
    file('{"one": 1, "other": 3}\n' * 2, "j/b.jsonl")
    for folder in "pj":
        with pytest.raises(InputError, match=r"/b\.\w+ has no column 'src'"):
            edges(tmp_path / folder)


def test_an_attribute_may_be_new_or_blank_in_a_part(on, tmp_path, caplog):
    write(tmp_path / "a.parquet", pa.table({"id": [1], "a": pa.array([None], pa.float64())}))
    write(tmp_path / "b.parquet", pa.table({"id": [2], "a": ["x"], "b": ["y"]}))
    assert read(PAPER[0], tmp_path, on)[1] == [(2, "a=x"), (2, "b=y")]
    assert "a.parquet has no column 'b'" in caplog.text


def test_sparks_timestamps_may_lie_far_ahead(on, tmp_path):
    ends = [datetime(9999, 12, 31), datetime(2020, 1, 1)]
    rows = pa.table({"src": [1, 3], "dst": [2, 4], "until": ends})
    write(tmp_path / "a.parquet", rows, use_deprecated_int96_timestamps=True)
    assert edges(tmp_path, on, edges_where="until > '2026-01-01'") == [(1, 2)]


def test_a_sites_setting_drops_no_damaged_part(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("cspm_spark.inputs.parsing.source.SMALL_BYTES", 0)
    for name in "ab":
        write(tmp_path / f"{name}.parquet")
    whole = (tmp_path / "b.parquet").read_bytes()
    (tmp_path / "b.parquet").write_bytes(whole[:4] + bytes(60) + whole[64:])
    spark.conf.set("spark.sql.files.ignoreCorruptFiles", "true")
    try:
        with pytest.raises(InputError, match=r"cannot read .*b\.parquet"):
            mine(tmp_path, PAPER[1], spark=spark)
        rows = spark.read.schema("src long, dst long").parquet(str(tmp_path))
        with pytest.raises(InputError, match=r"cannot read .*b\.parquet"):
            mine(rows, PAPER[1], spark=spark)
        with Caches() as caches, pytest.raises(InputError, match=r"b\.parquet"):
            SparkPartitions(rows).cache(caches).collect()
    finally:
        spark.conf.unset("spark.sql.files.ignoreCorruptFiles")


@pytest.mark.parametrize("name", ["_b.parquet", ".b.parquet", "_in/b.parquet", "_b.csv"])
def test_a_file_that_is_named_is_read_whatever_its_name(on, tmp_path, name):
    write(tmp_path / "a.parquet", PAPER[0][:2])
    write(named := tmp_path / name, PAPER[0][2:])
    if name.endswith("csv"):
        PAPER[0][2:].to_pandas().to_csv(named, index=False)
    assert edges([tmp_path / "a.parquet", named], on) == edges(PAPER[0])


def test_small_parts_make_few_partitions(on, tmp_path):
    for n in range(40):
        write(tmp_path / f"k={n % 2}" / f"{n}.parquet", pa.table({"src": [n], "dst": [n + 1]}))
    given = open_graph(tmp_path, PAPER[1], {"directed": False, **on})
    parts = given.graph().edges.collect()
    assert (len(parts) <= 2, sum(map(len, parts))) == (True, 40)
