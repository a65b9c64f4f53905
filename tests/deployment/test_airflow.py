"""The shipped DAG under `airflow dags test`, from an environment of Airflow's own."""

import json
import os
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from benchmarks.cluster import family, started
from cspm_spark import Model, mine
from tests.deployment.conftest import LAPTOP, run, wait_until
from tests.graphs import ROOT, SAMPLE, assert_same_model

pytestmark = pytest.mark.deployment
DAY = "2026-03-01"


@pytest.fixture
def airflow(environment, tmp_path):
    if "CSPM_AIRFLOW" not in os.environ:
        pytest.skip("set CSPM_AIRFLOW to the airflow command of another environment")
    (tmp_path / "dags").mkdir()
    shutil.copy(ROOT / "jobs" / "airflow_dag.py", tmp_path / "dags")
    shutil.copytree(ROOT / "jobs", tmp_path / "home" / "jobs")
    shutil.copy(Path(__file__).with_name("slow_mine.py"), tmp_path / "home" / "jobs" / "mine.py")
    variables = environment | {
        "AIRFLOW_HOME": str(tmp_path),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[2]"}),
        "AIRFLOW_VAR_CSPM_HOME": str(tmp_path / "home"),
        "AIRFLOW_VAR_CSPM_PROPERTIES": str(LAPTOP),
        "AIRFLOW_VAR_CSPM_INPUT": str(tmp_path / "in put"),
        "AIRFLOW_VAR_CSPM_OUTPUT": str(tmp_path / "models"),
        "CSPM_RETRY_SECONDS": "1",
        "PYTHONUNBUFFERED": "1",
    }
    status, output = run([os.environ["CSPM_AIRFLOW"], "db", "migrate"], variables)
    assert status == 0, output
    return [os.environ["CSPM_AIRFLOW"], "dags", "test", "cspm", DAY], variables


def deliver(tmp_path, edges, attributes):
    for name, file in (("edges", edges), ("attributes", attributes)):
        folder = tmp_path / "in put" / name / f"date={DAY}"
        folder.mkdir(parents=True)
        shutil.copy(file, folder)
        (folder / "_SUCCESS").touch()


def test_it_waits_mines_resumes_verifies_and_can_run_again(airflow, tmp_path, sample_model):
    command, variables = airflow
    log, model = tmp_path / "log", tmp_path / "models" / f"date={DAY}"
    with started(command, log, env=variables) as dag:
        wait_until(lambda: "Poking" in log.read_text())
        assert "spark-submit" not in log.read_text()
        deliver(tmp_path, *SAMPLE)
        wait_until(lambda: "round 4:" in log.read_text())
        for member in family(dag)[1:]:
            if "java" in member.name():
                for victim in family(member):
                    victim.kill()
        assert dag.wait(600) == 0
    assert "resuming after round" in log.read_text()
    assert "lossless" in log.read_text()
    assert_same_model(Model.load(model), sample_model)

    assert not (tmp_path / "models" / "changes").exists()

    manifest = (model / "manifest.json").read_bytes()
    mine(*SAMPLE, attributes_where="value != 'chess'", output=model.with_name("date=2026-02-20"))
    model.with_name("date=2026-02-28").mkdir()  # a day that never finished
    status, output = run(command, variables)
    assert (status, "nothing to do" in output) == (0, True)
    assert (model / "manifest.json").read_bytes() == manifest
    assert len(pq.read_table(tmp_path / "models" / "changes" / f"date={DAY}")) > 0


def test_a_failing_job_fails_its_task(airflow, tmp_path):
    deliver(tmp_path, SAMPLE[1], SAMPLE[1])
    status, output = run(*airflow)
    assert status != 0
    assert output.count("has no src and dst columns") >= 3  # the first try and two retries
    assert "jobs/verify.py" not in output


def test_a_job_that_exits_with_0_but_leaves_no_model_fails_in_yarns_cluster_mode(airflow, tmp_path):
    """A stand-in for spark-submit notes its arguments, so no cluster is asked for."""
    command, variables = airflow
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "spark-submit").write_text(f'#!/bin/sh\necho "$@" >>{tmp_path}/calls\n')
    (tmp_path / "bin" / "spark-submit").chmod(0o755)
    yarn = {"conn_type": "spark", "host": "yarn", "extra": {"deploy-mode": "cluster"}}
    variables |= {
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps(yarn),
        "PATH": f"{tmp_path / 'bin'}{os.pathsep}{variables['PATH']}",
    }
    for name, path in zip(("edges", "attributes"), SAMPLE, strict=True):
        rows = pq.read_table(path)
        rows = rows.append_column("date", [[DAY] * len(rows)])
        write_deltalake(tmp_path / "in put" / name, rows, partition_by="date")
    status, output = run(command, variables)
    assert (status != 0, "has no _SUCCESS" in output) == (True, True)
    calls = (tmp_path / "calls").read_text()
    assert "--deploy-mode cluster" in calls
    assert f"--edges file://{tmp_path}/in put/edges/date={DAY}" in calls
    assert "verify.py" not in calls
    assert ("--conf spark.log.level=WARN" in calls, "--properties-file" in calls) == (True, False)


def test_a_scheduled_run_starts_when_its_date_has_ended(airflow, tmp_path):
    code = """
import pendulum
from airflow.timetables.base import TimeRestriction
from airflow_dag import DAY, dag
times = TimeRestriction(pendulum.datetime(2026, 3, 1), None, True)
run = dag.timetable.next_dagrun_info(last_automated_data_interval=None, restriction=times)
day = dag.get_template_env().from_string(DAY)
print(day.render(dag_run=run), "at", run.run_after)
from airflow.sdk.execution_time import macros
print(day.render(dag_run={"logical_date": None, "run_after": run.run_after}, macros=macros), "too")
"""
    python = Path(airflow[0][0]).with_name("python")
    _, output = run([python, "-c", code], airflow[1], cwd=tmp_path / "dags")
    assert f"date={DAY} at 2026-03-02 00:00:00+00:00\ndate={DAY} too" in output


def test_airflow_is_given_the_place_that_spark_means(airflow, tmp_path):
    code = """
import airflow_dag
airflow_dag.ObjectStoragePath = lambda path, conn_id: print(path, conn_id)
airflow_dag.place("abfss://box@account.dfs.core.windows.net/x")
airflow_dag.place("s3a://bucket/x")
airflow_dag.uri("/lake")
"""
    python = Path(airflow[0][0]).with_name("python")
    _, output = run(
        [python, "-c", code], airflow[1] | {"HADOOP_CONF_DIR": "x"}, cwd=tmp_path / "dags"
    )
    assert "abfs://box/x wasb_default\ns3://bucket/x aws_default\n" in output
    assert "begin it with hdfs:// or file://" in output
