"""Shortens a command's start-up."""

import atexit
import os
import subprocess
import sys
from contextlib import suppress

from cspm_spark.dataflow.machine import available_cores


class _NoPandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def spare_pandas() -> None:
    """Arrow imports pandas just to ask whether a list is a Series: a fifth of a small run.

    It asks once, so let it find none. Spark Connect's client does hand it Series.
    """
    if "pandas" in sys.modules or "SPARK_REMOTE" in os.environ:
        return
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)


def compile_findings_beside() -> None:
    """While this process compiles the search. Numba compiles on only one thread of a process."""
    if available_cores() > 1:
        command = [sys.executable, "-m", "cspm_spark.cli.warm_up", "findings"]
        quiet = subprocess.DEVNULL
        with suppress(OSError):
            atexit.register(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet).kill)
