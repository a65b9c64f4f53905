"""`jobs/mine.py`, but half way through publishing it waits for a file called `go`."""

import itertools
import os
import time

from cspm_spark.cli import run
from cspm_spark.storage.publishing import ByCommitting

step, steps = ByCommitting._step, itertools.count()


def held(publication):
    step(publication)
    if next(steps) == 4:
        print("half published", flush=True)
        while not os.path.exists("go"):
            time.sleep(0.1)


ByCommitting._step = held
run("mine")
