"""`jobs/mine.py`, but the last task of the build waits once, for a test to end the executors."""

import os
import time
from pathlib import Path

from cspm_spark.cli import run
from cspm_spark.engines import exchange, neighbourhoods

build, mark = neighbourhoods.build_neighbourhoods, Path(os.environ["CSPM_MARK"])


def held(part):
    from pyspark import TaskContext

    if TaskContext.get().partitionId() == 3 and not mark.exists():
        time.sleep(5)  # in which the other tasks finish
        mark.touch()
        time.sleep(60)
    return part


def sent(part):
    """A task that runs again may send the same rows as other bytes. Here it always does."""
    from cspm_spark.engines.exchange import _sent

    return _sent((*part[:2], os.urandom(8)))


exchange._sent = sent
neighbourhoods.build_neighbourhoods = lambda *arguments: build(*arguments).map(held)
run("mine")
