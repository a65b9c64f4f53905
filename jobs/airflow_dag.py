"""Each day: wait for the date's input, mine it into a dated folder, and verify the model.

Needs Airflow 3, its Spark provider, the connection `spark_default` and three Variables:

    cspm_home     the folder with jobs/ and conf/
    cspm_input    holds edges/date=YYYY-MM-DD/ and attributes/date=YYYY-MM-DD/
    cspm_output   gets date=YYYY-MM-DD/

`cspm_properties` may name another Spark properties file than conf/cluster.properties.
"""

import os
from datetime import UTC, datetime, timedelta

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.providers.standard.sensors.python import PythonSensor
from airflow.sdk import DAG, ObjectStoragePath

HOME = "{{ var.value.cspm_home }}"
PROPERTIES = (
    "{{ var.value.get('cspm_properties', var.value.cspm_home ~ '/conf/cluster.properties') }}"
)
DAY = "date={{ (dag_run.logical_date or dag_run.run_after) | ds }}"
EDGES = "{{ var.value.cspm_input }}/edges/" + DAY
ATTRIBUTES = "{{ var.value.cspm_input }}/attributes/" + DAY
MODEL = "{{ var.value.cspm_output }}/" + DAY
RETRY_DELAY = timedelta(seconds=float(os.environ.get("CSPM_RETRY_SECONDS", "300")))


def written(*folders: str) -> bool:
    return all((ObjectStoragePath(folder) / "_SUCCESS").exists() for folder in folders)


def submit(job: str, *arguments: str) -> SparkSubmitOperator:
    return SparkSubmitOperator(
        task_id=job,
        name=f"cspm {job} {DAY}",
        application=f"{HOME}/jobs/{job}.py",
        application_args=[*arguments, "--edges", EDGES, "--attributes", ATTRIBUTES],
        properties_file=PROPERTIES,
    )


with DAG(
    "cspm",
    schedule="@daily",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    default_args={"retries": 2, "retry_delay": RETRY_DELAY},
    doc_md=__doc__,
):
    wait = PythonSensor(
        task_id="wait_for_input",
        python_callable=written,
        op_args=[EDGES, ATTRIBUTES],
        mode="reschedule",
        poke_interval=RETRY_DELAY,
        timeout=timedelta(hours=12),
    )
    # With --resume a retry goes on from the checkpoint, and a finished date is left as it is.
    wait >> submit("mine", "--output", MODEL, "--resume") >> submit("verify", MODEL)
