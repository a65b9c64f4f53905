"""Nothing is lost: outputs, overwrites, rival runs, kills and checkpoints."""

import logging
import os
import shutil
import signal
import subprocess
import sys
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cspm_spark import InputError, Model, __version__, mine
from cspm_spark.dataflow.session import get_session
from cspm_spark.dataflow.spark_partitions import SparkPartitions
from cspm_spark.dataflow.table import Table
from cspm_spark.mining import record
from cspm_spark.model.folder import MODEL
from cspm_spark.outputs import publication_of
from cspm_spark.storage.locating import locate
from cspm_spark.storage.locations import Location
from tests.graphs import CSPM, PAPER, ROOT, SAMPLE, assert_same_model, flags

# Runs `cspm`, saving a checkpoint every round, and sends itself a signal just before a given step.
# That is "change N" to the file system, or the saving of "round N".
FAULTY = """
import itertools, os, sys
from cspm_spark import cli
from cspm_spark.storage import locations
from cspm_spark.mining import record
record._SECONDS_BETWEEN = record._TIMES_THE_COST = 0
number, fatal = int(sys.argv.pop(1)), sys.argv.pop(1)
counts = {"change": itertools.count(1), "round": itertools.count(1)}
def watch(owner, name, kind):
    step = getattr(owner, name)
    def faulty(*arguments):
        if f"{kind} {next(counts[kind])}" == fatal:
            os.kill(os.getpid(), number)
        return step(*arguments)
    setattr(owner, name, faulty)
for name in ("write", "rename", "delete"):
    watch(locations.ArrowLocation, name, "change")
watch(record.Checkpoints, "save_if_due", "round")
cli.run()
"""


def run_faulty(number, fatal, output, *more):
    command = [sys.executable, "-c", FAULTY, str(int(number)), fatal, "mine", *flags(*SAMPLE)]
    return subprocess.run([*command, "--output", output, *more], capture_output=True, text=True)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture
def output(tmp_path):
    return tmp_path / "model"


def test_an_existing_model_needs_overwrite(output, sample_model):
    output.mkdir()  # an empty folder holds nothing to lose
    earlier = mine(*PAPER, output=output)
    with pytest.raises(InputError, match="pass overwrite=True"):
        mine(*SAMPLE, output=output)
    with pytest.raises(InputError, match="share no id"):
        mine(PAPER[0].slice(0, 1), PAPER[1].slice(5), output=output, overwrite=True)
    assert_same_model(Model.load(output), earlier)
    mine(*SAMPLE, output=output, overwrite=True)
    assert_same_model(Model.load(output), sample_model)
    assert names(output.parent) == ["model"]


@pytest.mark.parametrize("other", ["model", "model/notes.txt", "model/manifest.json"])
def test_what_is_not_a_model_is_never_deleted(output, other):
    path = output.parent / other
    path.parent.mkdir(exist_ok=True)
    path.write_text('{"format_version": 1}')
    with pytest.raises(InputError, match="is not a model"):
        mine(*PAPER, output=output, overwrite=True)
    assert path.exists()


def test_a_users_file_in_a_model_is_never_deleted(output):
    mine(*PAPER, output=output)
    (output / "notes.txt").touch()
    with pytest.raises(InputError, match=r"also holds 'notes\.txt'"):
        mine(*PAPER, output=output, overwrite=True)


def test_output_and_input_stay_apart(tmp_path):
    shutil.copytree(SAMPLE[0].parent, tmp_path / "in")
    (tmp_path / "link").symlink_to(tmp_path / "in")
    with pytest.raises(InputError, match="holds the edges"):
        mine(tmp_path / "in" / "edges*", SAMPLE[1], output=tmp_path / "link", overwrite=True)
    (tmp_path / "in" / "attributes.parquet").unlink()
    with pytest.raises(InputError, match="lies in the edges"):
        mine(tmp_path / "in", SAMPLE[1], output=tmp_path / "in" / "model")


def test_an_unwritable_output_fails_before_the_graph_is_built(cspm, tmp_path):
    (tmp_path / "file").touch()  # unlike a mode, this stops root too
    status, _, err = cspm("mine", *flags(*SAMPLE), "--output", tmp_path / "file" / "model")
    assert status == 2
    assert "cannot write beside" in err
    assert "cspm: read" not in err


def test_a_full_disk_leaves_the_earlier_model(output):
    earlier = mine(*PAPER, output=output)
    command = ["bash", "-c", 'ulimit -f 8; exec "$@"', "-", *CSPM, "mine", *flags(*SAMPLE)]
    done = subprocess.run(
        [*command, "--output", output, "--overwrite"], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert_same_model(Model.load(output), earlier)


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
def test_of_rival_runs_one_wins_whole(output, overwrite):
    command = [*CSPM, "mine", *flags(*SAMPLE), "--output", output, *overwrite, "--max-merges"]
    runs = {n: subprocess.Popen([*command, str(n)]) for n in (10, 11, 12)}
    statuses = {n: run.wait() for n, run in runs.items()}
    model = Model.load(output)
    assert statuses[len(model.table("merges"))] == 0
    assert sorted(statuses.values()) == ([0, 0, 0] if overwrite else [0, 2, 2])
    assert_same_model(model, mine(*SAMPLE, max_merges=len(model.table("merges"))))


def test_a_run_that_was_overtaken_cannot_publish_the_rest_of_its_files(output):
    with publication_of(locate(output), overwrite=True, kind=MODEL) as slow:
        (slow.staging / "first").write(b"")
        winner = mine(*PAPER, output=output)
        (slow.staging / "second").write(b"")
        with pytest.raises(InputError, match="another run"):
            slow.publish()
    assert_same_model(Model.load(output), winner)
    assert names(output.parent) == ["model"]


@pytest.mark.parametrize("while_writing", [False, True])
def test_the_later_of_two_overwrites_replaces_the_model(output, monkeypatch, while_writing):
    step = (Location, "write_json") if while_writing else (record.RunRecord, "close")
    usual = getattr(*step)

    def overtaken(*arguments):
        monkeypatch.setattr(*step, usual)
        mine(*PAPER, output=output, overwrite=True, max_merges=0)
        return usual(*arguments)

    monkeypatch.setattr(*step, overtaken)
    mine(*PAPER, output=output, overwrite=True)
    assert_same_model(Model.load(output), mine(*PAPER))
    assert names(output.parent) == ["model"]


def test_a_resume_with_nothing_to_do_leaves_another_run_alone(output):
    mine(*PAPER, output=output)
    with publication_of(locate(output), overwrite=True, kind=MODEL) as other:
        (checkpoint := other.folder / "checkpoint-1").write(b"")
        mine(*PAPER, output=output, resume=True)
        assert checkpoint.exists()


def test_a_task_that_fails_while_it_writes_leaves_no_rows_twice(spark, tmp_path):
    def rows(first):
        from pyspark import TaskContext

        yield pa.table({"n": range(first, first + 50_000)})
        assert TaskContext.get().attemptNumber()

    table = Table(SparkPartitions.of(spark, [0, 50_000]).map(rows), pa.schema({"n": pa.int64()}))
    table.write(locate(tmp_path))
    assert sorted(pq.read_table(tmp_path)["n"].to_pylist()) == list(range(100_000))


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_run():
    code = """
import os, signal, time
from cspm_spark.cli import commands, run
class Doomed:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
commands.locate = lambda *_: (Doomed() is None, time.sleep(60))
run("show", "model")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (143, "cspm: interrupted\n")


def test_a_signal_that_a_library_turns_into_an_error_is_still_one():
    code = """
import signal
from cspm_spark.cli import commands, run
def locate(*_):
    try:
        signal.raise_signal(signal.SIGTERM)
    finally:
        raise RuntimeError
commands.locate = locate
run("show", "model")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (143, "cspm: interrupted\n")


def test_a_signal_waits_until_java_is_launched(monkeypatch):
    from pyspark.sql import SparkSession

    steps = []

    def launch(builder):
        signal.raise_signal(signal.SIGINT)
        steps.append("launched")

    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(SparkSession, "getActiveSession", lambda: None)
    monkeypatch.setattr(SparkSession.Builder, "getOrCreate", launch)
    usual = signal.signal(signal.SIGINT, lambda *_: steps.append("stopped"))
    try:
        get_session()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert steps == ["launched", "stopped"]


@pytest.mark.parametrize("findings", [False, pytest.param(True, marks=pytest.mark.deployment)])
def test_kill_9_before_any_write_rename_or_delete_loses_nothing(output, findings):
    options = {"max_merges": 12, "findings": findings}
    more = ["--overwrite", "--max-merges=12", *([] if findings else ["--no-findings"])]
    earlier, expected = mine(*PAPER), mine(*SAMPLE, **options)
    seen = set()
    for fatal in (f"change {number}" for number in range(1, 100)):
        earlier.save(output, overwrite=True)
        status = run_faulty(signal.SIGKILL, fatal, output, *more).returncode
        if status == 0:
            break
        assert status == -signal.SIGKILL
        if output.exists():
            merges = len(Model.load(output).table("merges"))
            assert_same_model(Model.load(output), {2: earlier, 12: expected}[merges])
            seen.add(merges)
        else:
            with pytest.raises(InputError, match="the earlier output is whole in"):
                Model.load(output)
            with pytest.raises(InputError, match="pass overwrite=True"):  # so it was put back
                mine(*SAMPLE, output=output)
            assert_same_model(Model.load(output), earlier)
            seen.add("set aside")
        mine(*SAMPLE, output=output, overwrite=True, resume=True, **options)
        assert_same_model(Model.load(output), expected)
        assert names(output.parent) == ["model"]
    assert (status, seen) == (0, {2, "set aside", 12})


@pytest.mark.parametrize("search", ["batched", "basic", "partial"])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signals_keep_the_checkpoint(output, caplog, search, number):
    stopped = run_faulty(number, "round 5", output, "--search", search)
    assert stopped.returncode == 128 + number
    assert "Traceback" not in stopped.stderr
    with caplog.at_level(logging.INFO, "cspm_spark"):
        resumed = mine(*SAMPLE, output=output, search=search, resume=True, partitions=3)
    assert "resuming after round 4" in caplog.text
    assert_same_model(resumed, mine(*SAMPLE, search=search))


@pytest.mark.parametrize("where", ["driver", "executors"])
def test_spark_resumes_on_a_hadoop_uri(spark, lake, sample_model, caplog, monkeypatch, where):
    output = f"viewfs://lake/data/{where}"
    run_faulty(signal.SIGKILL, "round 5", lake / where)
    monkeypatch.setattr(record, "_SECONDS_BETWEEN", 0)
    with caplog.at_level(logging.INFO, "cspm_spark"):
        mine(*SAMPLE, output=output, resume=True, spark=spark, search_on=where)
    assert "resuming after round 4" in caplog.text
    assert_same_model(Model.load(lake / where), sample_model)
    assert not (lake / f".{where}.work").exists()


def test_a_checkpoint_of_another_run_is_refused(output):
    run_faulty(signal.SIGKILL, "round 5", output)
    fewer = pq.read_table(SAMPLE[0]).slice(1)
    for edges, options in ((fewer, {}), (SAMPLE[0], {"directed": True})):
        with pytest.raises(InputError, match="from other input, other options"):
            mine(edges, SAMPLE[1], output=output, resume=True, **options)
    mine(fewer, SAMPLE[1], output=output)
    assert names(output.parent) == ["model"]


@pytest.mark.parametrize("damage", ["flipped", "cut"])
def test_a_damaged_checkpoint_is_noticed(output, sample_model, caplog, damage):
    run_faulty(signal.SIGKILL, "round 5", output)
    (saved,) = output.parent.rglob("checkpoint-*")
    data = bytearray(saved.read_bytes())
    data[data.index(b"gains.npy") + 170] ^= 1
    saved.write_bytes(data if damage == "flipped" else data[:1000])
    assert_same_model(mine(*SAMPLE, output=output, resume=True), sample_model)
    assert "damaged checkpoint" in caplog.text


def test_resuming_a_finished_run_changes_nothing(output):
    mine(*SAMPLE, output=output)
    written = (output / "manifest.json").stat().st_mtime_ns
    time.sleep(0.01)
    mine(*SAMPLE, output=output, resume=True)
    assert (output / "manifest.json").stat().st_mtime_ns == written
    with pytest.raises(InputError, match="pass overwrite=True"):
        mine(*PAPER, output=output, resume=True)


def test_resuming_leaves_alone_what_an_earlier_release_finished(output):
    shutil.copytree(ROOT / "tests" / "fixtures" / "model-v2", output)
    manifest = (output / "manifest.json").read_bytes()
    assert Model.load(output).manifest["cspm_spark_version"] != __version__
    edges, typed = PAPER[0].append_column("type", [list("xxyxy")]), {"edge_type_column": "type"}
    mine(edges, PAPER[1], output=output, resume=True, positions=True, **typed)
    assert (output / "manifest.json").read_bytes() == manifest
    with pytest.raises(InputError, match="pass overwrite=True"):
        mine(edges, PAPER[1], output=output, resume=True, **typed)


def test_resuming_a_model_that_has_lost_a_part_takes_overwrite(output):
    whole = mine(*PAPER, output=output)
    next((output / "astars").iterdir()).unlink()
    with pytest.raises(InputError, match=r"is missing.*overwrite=True"):
        mine(*PAPER, output=output, resume=True)
    mine(*PAPER, output=output, resume=True, overwrite=True)
    assert_same_model(Model.load(output), whole)
