import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from cspm_spark import mine
from cspm_spark.cli import main
from cspm_spark.dataflow.session import UNIX_SOCKETS
from tests.graphs import SAMPLE

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "AWS_EC2_METADATA_DISABLED": "true"}

# Jobs on tiny graphs end before the JVM's optimising compiler pays for itself.
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)


@pytest.fixture(scope="session")
def lake(tmp_path_factory):
    """The folder behind viewfs://lake/data, a scheme that only Hadoop can read."""
    return tmp_path_factory.mktemp("lake")


@pytest.fixture(scope="session")
def spark(tmp_path_factory, lake):
    from pyspark.sql import SparkSession

    os.environ["PYSPARK_PYTHON"] = sys.executable
    builder = SparkSession.builder
    if jars := os.environ.get("CSPM_JARS"):
        for key, value in {
            "driver.extraClassPath": f"{jars}/*",
            "sql.extensions": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
            "sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
            "sql.catalog.ice.type": "hadoop",
            "sql.catalog.ice.warehouse": str(lake / "ice"),
        }.items():
            builder = builder.config(f"spark.{key}", value)
    session = (
        builder.master("local[2,2]")  # a task gets a second try
        .config(map=UNIX_SOCKETS)
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.driver.extraJavaOptions", QUICK_JVM)
        .config("spark.sql.shuffle.partitions", "4")
        .config("spark.sql.session.timeZone", "Asia/Tokyo")
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        .config("spark.hadoop.fs.viewfs.mounttable.lake.link./data", lake.as_uri())
        .getOrCreate()
    )
    yield session
    session.stop()


@pytest.fixture
def connectors(request):
    """A session that has Iceberg's and S3's jars."""
    if "CSPM_JARS" not in os.environ:
        pytest.skip("set CSPM_JARS to a folder of connectors; scripts/test-deployment does")
    return request.getfixturevalue("spark")


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def on(request):
    """The arguments that choose each engine."""
    session = request.getfixturevalue("spark") if request.param == "spark" else None
    return {"engine": request.param, "spark": session}


@pytest.fixture
def as_large_files(monkeypatch):
    """Has Spark's own reader scan every Parquet file."""
    monkeypatch.setattr("cspm_spark.inputs.parsing.parquet.WHOLE_FILE_BYTES", 0)


@pytest.fixture(scope="session")
def real_data():
    if "CSPM_DATA" not in os.environ:
        pytest.skip("set CSPM_DATA to a folder of real graphs")
    return Path(os.environ["CSPM_DATA"])


@pytest.fixture(scope="session")
def sample_model():
    return mine(*SAMPLE)


@pytest.fixture
def cspm(capsys):
    """Runs a command in process, and gives its status, output and error output."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def caplog(caplog):
    """With the decisions, which are logged as progress."""
    caplog.set_level("INFO", "cspm_spark")
    return caplog
