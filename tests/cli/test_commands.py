import csv
import io
import json
import os
import pty
import shutil
import subprocess
import sys
import zipfile
from contextlib import suppress

import pytest

from cspm_spark import Model, mine
from tests.graphs import CSPM, PAPER, ROOT, SAMPLE, assert_same_model, flags, tables

GRAPH = flags(*SAMPLE)


def test_mine_show_verify(cspm, tmp_path):
    status, out, err = cspm("mine", *GRAPH, "--output", tmp_path / "m")
    assert (status, len(out.splitlines())) == (0, 1)
    assert "engine: local (the input fits in memory)" in err
    assert "round 2: " in err
    assert "climber -> {camping, skiing}" in cspm("show", tmp_path / "m", "--top", 1)[1]
    listed = json.loads(cspm("show", tmp_path / "m", "--by", "code", "--format", "json")[1])
    assert [row["rank"] for row in listed] == list(range(1, 21))
    status, out, _ = cspm("verify", tmp_path / "m", *GRAPH)
    assert (status, out.startswith("lossless")) == (0, True)


def test_a_failed_verification_is_status_1(cspm, tmp_path):
    mine(*PAPER, output=tmp_path / "m")
    assert cspm("verify", tmp_path / "m", *GRAPH, "--quiet") == (
        1,
        "",
        "cspm: error: the model does not match this graph: its values are not the graph's\n",
    )
    assert "No a-star is significant" in cspm("show", tmp_path / "m")[1]


def test_users_text_stays_text(cspm, tmp_path):
    values = ["=1+1", "a, b}", "\x1b[2Jé\n"]
    mine(*tables([(0, 1)], [(i, value) for i in (0, 1) for value in values]), output=tmp_path / "m")
    assert r'"a, b}" -> {"\x1b[2Jé\n", =1+1, "a, b}"}' in cspm("show", tmp_path / "m")[1]
    rows = list(csv.DictReader(io.StringIO(cspm("show", tmp_path / "m", "--format", "csv")[1])))
    assert sorted(json.loads(row["core"])[0] for row in rows) == sorted(values)
    assert all(row[side][0] == "[" for row in rows for side in ("core", "leaves"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--edges", "nowhere"], "edges 'nowhere' does not exist"),
        (["--edges", SAMPLE[1]], "no src and dst columns; its columns are 'id', 'value'"),
        (["--max-merges", "-1"], "--max-merges is '-1'"),
        (["--partitions", "0"], "--partitions is '0'"),
        (["--time-limit", "nan"], "--time-limit is 'nan'"),
        (["--search", "fast"], 'Choose from: "batched"'),
        (["--bins", "2.5"], "--bins is '2.5'; it should be a valid integer"),
        (["--columns"], "--columns requires"),
        (["--directed", "--undirected"], "not both"),
        (["--overwite"], "Did you mean --overwrite?"),
        (["--config", "nothing.toml"], "cannot read the job file"),
        (["--output", ""], "a path is empty"),
    ],
)
def test_bad_usage_is_one_line_and_status_2(cspm, tmp_path, arguments, message):
    output = [] if "--output" in arguments else ["--output", tmp_path / "m"]
    status, out, err = cspm("mine", *GRAPH, *output, "--quiet", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(tmp_path.iterdir())


def test_the_example_job_file(cspm, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert cspm("mine", "--config", "conf/job.toml", "--output", tmp_path / "m")[0] == 0
    assert Model.load(tmp_path / "m").manifest["options"]["min_frequency"] == 2
    assert cspm("verify", tmp_path / "m", "--config", "conf/job.toml")[0] == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max-merge = 3", "unknown key 'max-merge'; did you mean 'max-merges'?"),
        ("overwrite = 'no'", "it should be a valid boolean"),
        ("engine = 'gpu'", "it should be 'auto', 'spark' or 'local'"),
        ("edges = ", "line 1"),
    ],
)
def test_a_bad_job_file(cspm, tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text + "\n")
    status, _, err = cspm(
        "mine", *GRAPH, "--output", tmp_path / "m", "--config", tmp_path / "job.toml"
    )
    assert status == 2
    assert message in err


def test_a_dry_run_describes_and_writes_nothing(cspm, tmp_path):
    status, out, _ = cspm("mine", *GRAPH, "--output", tmp_path / "m", "--dry-run")
    assert status == 0
    for line in ("engine: local", "parquet, 'src' -- 'dst'", "long, id 'id'", "vertices: 3,000"):
        assert line in out
    assert not list(tmp_path.iterdir())


def python(code, **details):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **details)


def test_local_runs_leave_spark_alone():
    code = "import sys, cspm_spark.cli as c\nc.main({})\nprint(*sys.modules)"
    loaded = python(code.format(["mine", *GRAPH, "--dry-run"])).stdout.split()
    assert ("numba" in loaded, "pyspark" in loaded) == (True, False)


@pytest.mark.parametrize("seed", ["1", "2"])
def test_the_hash_seed_changes_nothing(sample_model, tmp_path, seed):
    command = [*CSPM, "mine", *GRAPH, "--output", tmp_path / "m"]
    subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": seed}, check=True)
    assert_same_model(Model.load(tmp_path / "m"), sample_model)


def test_accents_work_in_an_ascii_locale(tmp_path):
    mine(*tables([(0, 1)], [(0, "é"), (1, "é")]), output=tmp_path / "ö")
    ascii_locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [*CSPM, "show", tmp_path / "ö", "--core", "é"]
    shown = subprocess.check_output(command, env=os.environ | ascii_locale)
    assert "é -> {é}" in shown.decode()


def test_a_terminal_gets_a_bar(tmp_path):
    ours, theirs = pty.openpty()
    command, shown = [*CSPM, "mine", *GRAPH, "--output", tmp_path / "m"], b""
    with subprocess.Popen(
        command, stderr=theirs, env=os.environ | {"TQDM_NCOLS": "80", "TQDM_NROWS": "24"}
    ):
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    assert b"% saved" in shown
    assert b"round 1:" not in shown


def test_missing_java_says_what_to_install(tmp_path):
    command = [*CSPM, "mine", *GRAPH, "--output", tmp_path / "m", "--engine", "spark"]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "install Java 17" in done.stderr


def test_the_wheel_holds_the_package_and_nothing_else(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "build", "dist", "out", "*.egg-info", "__pycache__"),
    )
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", source], cwd=tmp_path, check=True
    )
    (wheel,) = tmp_path.glob("*.whl")
    names = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    modules = {str(path.relative_to(ROOT)) for path in (ROOT / "cspm_spark").rglob("*.py")}
    page = {str(path.relative_to(ROOT)) for path in ROOT.glob("cspm_spark/*/page/*")}
    assert len(page) > 2
    assert names == modules | page | {"cspm_spark/py.typed"}
