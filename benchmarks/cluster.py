"""A real standalone cluster on loopback: a master and two workers."""

import json
import os
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

LOOPBACK = "127.0.0.1"
_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Cluster(NamedTuple):
    url: str
    workers: list[psutil.Process]


def spark_environment(python: Path = Path(sys.executable)) -> dict[str, str]:
    """Has Spark's scripts use this Python's Spark, and listen on loopback only."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("SPARK_", "PYSPARK_"))}
    path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    return inherited | {"PATH": path, "SPARK_LOCAL_IP": LOOPBACK}


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def get_json(url: str) -> Any:
    with _NO_PROXY.open(url, timeout=10) as response:
        return json.load(response)


def family(process: psutil.Process) -> list[psutil.Process]:
    try:
        return [process, *process.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


@contextmanager
def started(command: list[str], log: Path, **details: Any) -> Iterator[psutil.Popen]:
    """Run a process for the length of the block, then end it and all that it started."""
    with log.open("wb") as output:
        process = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT, **details)
    try:
        yield process
    finally:
        for member in family(process):
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


@contextmanager
def standalone_cluster(
    folder: Path, environment: dict[str, str], cores: int = 1
) -> Iterator[Cluster]:
    port, page = free_port(), free_port()
    url = f"spark://{LOOPBACK}:{port}"
    environment = environment | {"SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false"}
    environment["SPARK_LOCAL_DIRS"] = str(folder / "scratch")  # killed workers leave their files
    with ExitStack() as stack:

        def start(name: str, kind: str, *flags: object) -> psutil.Popen:
            command = ["spark-class", f"org.apache.spark.deploy.{kind}", "--host", LOOPBACK]
            command += map(str, flags)
            log = folder / f"{name}.log"
            return stack.enter_context(started(command, log, env=environment, cwd=folder))

        start("master", "master.Master", "--port", port, "--webui-port", page)
        flags = "--cores", cores, "--memory", "2g", "--webui-port", 0, "--work-dir"
        workers = [start(name, "worker.Worker", *flags, folder / name, url) for name in ("a", "b")]
        for _ in range(120):
            with suppress(OSError, json.JSONDecodeError):  # it answers in HTML while it starts
                if get_json(f"http://{LOOPBACK}:{page}/json/")["aliveworkers"] == len(workers):
                    break
            time.sleep(1)
        else:
            raise TimeoutError(f"the cluster did not start; see the logs in {folder}")
        yield Cluster(url, workers)
