"""`jobs/mine.py` with a pause after each round, so that a test can step in during any search."""

import time

from cspm_spark.cli import run
from cspm_spark.mining.record import Checkpoints

save = Checkpoints.save_if_due
Checkpoints.save_if_due = lambda *arguments: (time.sleep(0.6), save(*arguments))
run("mine")
