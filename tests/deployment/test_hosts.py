"""A driver, a master, two workers and an S3 server, with a network and nothing else in common."""

import json
import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pyspark
import pytest

from benchmarks.cluster import family
from cspm_spark import Model, mine
from tests.deployment.conftest import wait_until
from tests.deployment.hosts import network
from tests.graphs import ROOT, SAMPLE, assert_same_model, flags

pytestmark = pytest.mark.deployment

# The site's own settings, which a job must not lose. It gives up on a dead host sooner than usual.
DEFAULTS = """
spark.master spark://master:7077
spark.driver.extraClassPath /tmp/jars/*
spark.executor.extraClassPath /tmp/jars/*
spark.hadoop.fs.s3a.endpoint http://store:8333
spark.hadoop.fs.s3a.endpoint.region us-east-1
spark.hadoop.fs.s3a.path.style.access true
spark.hadoop.fs.s3a.aws.credentials.provider org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider
spark.hadoop.fs.s3a.access.key test
spark.hadoop.fs.s3a.secret.key test-secret
spark.hadoop.fs.s3a.attempts.maximum 1
spark.hadoop.fs.s3a.retry.limit 2
spark.network.timeout 20s
spark.network.timeoutInterval 5s
spark.executor.heartbeatInterval 3s
spark.shuffle.io.maxRetries 0
spark.eventLog.enabled true
spark.eventLog.compress false
spark.eventLog.rolling.enabled false
spark.eventLog.dir file:///tmp/events
"""
LOGIN = {"accessKey": "test", "secretKey": "test-secret"}
USERS = {"identities": [{"name": "test", "credentials": [LOGIN], "actions": ["Admin"]}]}
URI = "s3://test:test-secret@lake/{}?endpoint_override=store:8333&scheme=http&region=us-east-1"
UPLOAD = f"""
import boto3, pathlib
s3 = boto3.client("s3", "us-east-1", endpoint_url="http://store:8333",
                  aws_access_key_id="test", aws_secret_access_key="test-secret")
if not s3.list_buckets()["Buckets"]:
    s3.create_bucket(Bucket="lake")
for path in {list(map(str, SAMPLE))}:
    s3.upload_file(path, "lake", pathlib.Path(path).name)
"""


class Site:
    def __init__(self, hosts):
        self.hosts, self.driver = hosts, hosts["driver"]
        self.workers, self.log = {}, None

    def start_store(self):
        store = self.hosts["store"]
        (store.folder / "users.json").write_text(json.dumps(USERS))
        self.store = store.start(
            "/tmp/weed/weed", "server", "-dir=.", f"-ip={store.address}", "-s3",
            "-s3.config=/tmp/users.json", "-master.telemetry=false", "-volume.max=100",
            "-master.volumeSizeLimitMB=64", "-volume.preStopSeconds=0", folder="data",
        )  # fmt: skip
        wait_until(lambda: self.driver.run(sys.executable, "-c", UPLOAD)[0] == 0, 120)

    def submit(self, *more, job="/tmp/site/jobs/mine.py", settings=()):
        """As the manual says, from a new, empty folder."""
        folder = f"run{time.monotonic_ns()}"
        self.log = self.driver.folder / folder / "log"
        settings = ["spark.archives=/tmp/site/dist/environment.tar.gz#environment", *settings]
        return self.driver.start(
            "/tmp/site/scripts/submit", "/tmp/site/conf/cluster.properties",
            "--executor-cores", 1, "--executor-memory", "1g",
            *(word for setting in settings for word in ("--conf", setting)),
            job, *flags(*(f"s3a://lake/{path.name}" for path in SAMPLE)),
            "--output", "s3a://lake/model", "--partitions", 4, "--search-on", "executors", *more,
            folder=folder,
        )  # fmt: skip

    def wait_for(self, job, text):
        wait_until(lambda: text in self.log.read_text() or job.poll() is not None)
        assert text in self.log.read_text()

    def python(self, code):
        status, output = self.driver.run(sys.executable, "-c", f"from cspm_spark import *; {code}")
        assert status == 0, output

    def model(self):
        self.python(f"Model.load({URI.format('model')!r}).save('/tmp/copy', overwrite=True)")
        return Model.load(self.driver.folder / "copy")

    def assert_ends_with(self, job, expected):
        assert job.wait(800) == 0, self.log.read_text()
        assert_same_model(self.model(), expected)

    def tasks(self):
        lines = (
            line for file in self.driver.folder.glob("events/app-*") for line in file.open("rb")
        )
        return [json.loads(line) for line in lines if b'"SparkListenerTaskEnd"' in line]


@pytest.fixture
def site(request, tmp_path):
    if not (weed := shutil.which("weed")) or "CSPM_JARS" not in os.environ:
        pytest.skip("needs SeaweedFS's `weed` on PATH, and S3's connector in CSPM_JARS")
    if any(Path(folder).resolve().is_relative_to("/tmp") for folder in (ROOT, sys.prefix)):
        pytest.skip("each host has a /tmp of its own, so the checkout must lie elsewhere")
    packed = request.getfixturevalue("packed")  # only now, because it takes minutes
    spark = {"spark": Path(pyspark.__file__).parent, "jars": os.environ["CSPM_JARS"]}
    with network(tmp_path, ["driver", "master", "a", "b", "store"]) as (hosts, names):
        hosts["store"].boot(names, {"weed": Path(weed).resolve().parent})
        hosts["driver"].boot(names, spark | {"site": packed})
        (hosts["driver"].folder / "spark-defaults.conf").write_text(DEFAULTS)
        (hosts["driver"].folder / "events").mkdir()
        hosts["driver"].environment["SPARK_CONF_DIR"] = "/tmp"
        site, command = Site(hosts), "/tmp/spark/bin/spark-class"
        for name in ("master", "a", "b"):
            host = hosts[name]
            host.boot(names, spark | {"bare": packed / "bare"}, hidden=[sys.prefix, ROOT])
            host.environment |= {"SPARK_HOME": "/tmp/spark", "SPARK_SCALA_VERSION": "none"}
            host.environment["PATH"] = f"/tmp/bare/bin:{os.environ['PATH']}"
            assert host.run("python", "-c", "import cspm_spark")[0] == 1
        hosts["master"].start(command, "org.apache.spark.deploy.master.Master", "--host", "master")
        for name in "ab":
            site.workers[name] = hosts[name].start(
                command, "org.apache.spark.deploy.worker.Worker", "--cores", 1, "--memory", "2g",
                "--work-dir", "/tmp/work", "spark://master:7077",
            )  # fmt: skip
        site.start_store()
        wait_until(lambda: (tmp_path / "master/log").read_text().count("Registering worker") == 2)
        yield site


def test_undisturbed(site, sample_model):
    site.assert_ends_with(site.submit(), sample_model)
    assert len({task["Task Info"]["Host"] for task in site.tasks()}) == 2


def test_a_worker_is_cut_off_for_good(site, sample_model):
    site.wait_for(job := site.submit(), "round 2:")
    site.hosts["b"].unplug()
    site.assert_ends_with(job, sample_model)
    assert "Lost executor" in site.log.read_text()


def test_a_slow_workers_tasks_run_twice(site, sample_model):
    eager = ["", ".quantile=0.5", ".multiplier=1.5", ".efficiency.enabled=false"]
    settings = [f"spark.speculation{part or '=true'}" for part in eager]
    job = site.submit(
        settings=[*settings, "spark.locality.wait=0"]
    )  # or a task waits for its shard
    site.wait_for(job, "round 1:")
    before = time.time()
    while job.poll() is None:
        for act, seconds in ((psutil.Process.suspend, 1.5), (psutil.Process.resume, 1.5)):
            for member in family(site.workers["b"]):
                with suppress(psutil.NoSuchProcess):
                    if "python" in member.name():
                        act(member)
            time.sleep(seconds)
    site.assert_ends_with(job, sample_model)
    hosts = {}
    for task, about in ((task, task["Task Info"]) for task in site.tasks()):
        if about["Launch Time"] > 1000 * before:
            hosts.setdefault((task["Stage ID"], about["Index"]), set()).add(about["Host"])
    assert any(len(both) == 2 for both in hosts.values())


def test_a_killed_driver_resumes_from_the_store(site, sample_model):
    site.wait_for(job := site.submit(), "round 3:")
    for member in family(job):
        with suppress(psutil.NoSuchProcess):
            member.kill()
    site.assert_ends_with(site.submit("--resume"), sample_model)
    assert "resuming after round" in site.log.read_text()


def test_the_store_stops_while_the_model_is_published(site, sample_model):
    site.python(f"mine(*{list(map(str, SAMPLE))}, max_merges=3, output={URI.format('model')!r})")
    job = site.submit("--overwrite", job=Path(__file__).with_name("held_mine.py"))
    site.wait_for(job, "half published")
    site.store.terminate()
    site.store.wait(120)
    site.log.with_name("go").touch()
    assert job.wait(800) == 1
    assert "cspm: error: cannot finish s3a://lake/model" in site.log.read_text()
    assert "Traceback" not in site.log.read_text()
    site.start_store()
    assert_same_model(site.model(), mine(*SAMPLE, max_merges=3))
    site.assert_ends_with(site.submit("--overwrite", "--resume"), sample_model)
