"""Every job under spark-submit."""

import re

import pyarrow.parquet as pq
import pytest

from tests.deployment.conftest import LAPTOP, run
from tests.graphs import ROOT, SAMPLE, flags

pytestmark = pytest.mark.deployment


def rows(folder):
    files = folder.rglob("*.parquet")
    return sum(pq.read_metadata(file).num_rows for file in files)


def test_every_job_writes_what_its_command_does(environment, cspm, tmp_path):
    graph, model = flags(*SAMPLE), tmp_path / "spark" / "mine"
    jobs = {
        "mine": [*graph, "--positions"],
        "verify": [model, *graph],
        "score": [model, *graph],
        "complete": [model, *graph, "--ids", 5],
        "members": [model, *graph],
        "diff": [model, model, *graph],
        "evaluate": graph,
        "alarms": ["--events", ROOT / "data" / "alarms" / "events.csv", "--suppress"],
    }
    assert {*jobs, "report", "airflow_dag"} == {path.stem for path in (ROOT / "jobs").glob("*.py")}
    submit = [ROOT / "scripts" / "submit", LAPTOP]
    for job, arguments in jobs.items():
        there, here = (
            [] if job in ("verify", "diff") else ["--output", tmp_path / engine / job]
            for engine in ("spark", "local")
        )
        status, output = run(
            [*submit, ROOT / "jobs" / f"{job}.py", *arguments, *there], environment
        )
        assert (status, "engine: spark" in output) == (0, True), output
        assert cspm(job, *arguments, *here)[0] == 0
        assert not there or rows(there[1]) == rows(here[1]) > 0


def test_a_properties_file_adds_to_the_sites_settings(environment, file, tmp_path):
    file("spark.a site\nspark.b site", "spark-defaults.conf")
    ours = file("# spark.a no\nspark.b = two \\\n  words\r\nspark.master local")
    code = "import pyspark\nget = pyspark.SparkContext().getConf().get\n"
    code += "print([get('spark.a'), get('spark.b')])"
    command = [ROOT / "scripts" / "submit", ours, file(code, "job.py")]
    _, output = run(command, environment | {"SPARK_CONF_DIR": str(tmp_path)})
    assert re.search(r"\['site', 'two +words'\]", output)
