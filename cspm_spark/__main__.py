"""`python -m cspm_spark` is `cspm`."""

from cspm_spark.cli import run

run()
