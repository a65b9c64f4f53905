import os
import shutil
import subprocess
import sys
import time

import pytest

from benchmarks.cluster import spark_environment
from tests.graphs import ROOT

LAPTOP = ROOT / "conf" / "laptop.properties"


@pytest.fixture(scope="session")
def environment():
    return spark_environment()


@pytest.fixture(scope="session")
def packed(tmp_path_factory):
    """What a user copies to a cluster's edge node, and a bare Python."""
    folder = tmp_path_factory.mktemp("site")
    subprocess.run(
        [ROOT / "scripts" / "pack", folder / "dist"],
        env=os.environ | {"PYTHON": sys.executable},
        check=True,
    )
    for name in ("jobs", "conf", "scripts"):
        shutil.copytree(ROOT / name, folder / name)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "bare"], check=True)
    return folder


def run(command, environment, **details):
    """The exit status, and both outputs in one."""
    done = subprocess.run(
        list(map(str, command)),
        env=environment,
        text=True,
        timeout=900,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        **details,
    )
    return done.returncode, done.stdout


def wait_until(holds, seconds=300):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)
