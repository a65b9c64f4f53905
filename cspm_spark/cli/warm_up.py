"""Compiles kernels ahead of their use, by running the jobs on a small invented graph.

`python -m cspm_spark.cli.warm_up` compiles all of them; with `findings`, only those of findings.
"""

import atexit
import subprocess
import sys
from contextlib import suppress

import pyarrow as pa

import cspm_spark
from cspm_spark.dataflow.machine import available_cores


def compile_findings_beside() -> None:
    """While this process compiles the search. Numba compiles on only one thread of a process."""
    if available_cores() > 1:
        command = [sys.executable, "-m", "cspm_spark.cli.warm_up", "findings"]
        quiet = subprocess.DEVNULL
        with suppress(OSError):
            atexit.register(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet).kill)


def warm_up(everything: bool) -> None:
    people = range(120)
    edges = pa.table({"src": [*people] * 2, "dst": [(v + n) % 120 for n in (3, 4) for v in people]})
    values = [f"{kind}{v % 3}" for kind in "ab" for v in people]
    graph = edges, pa.table({"id": [*people] * 2, "value": values})
    cspm_spark.mine(*graph, engine="local", max_merges=0)
    if not everything:
        return
    named = edges.cast(pa.schema({"src": pa.string(), "dst": pa.string()})), graph[1]
    model = cspm_spark.mine(*named, engine="local", coresets="slim")
    cspm_spark.verify(model, *named, engine="local")
    cspm_spark.score(model, *named, engine="local")
    cspm_spark.members(model, *named, engine="local")
    cspm_spark.diff(model, model, *named, engine="local")
    for method in ("blend", "astar"):
        cspm_spark.complete(model, *named, vertices=[1], method=method, engine="local")
    cells = pa.table({"id": people, "a": [None, "x", "y"] * 40})
    cspm_spark.evaluate(edges, cells, fill="a", engine="local")
    log = {"alarm": ["a", "b"] * 60, "device": ["x"] * 120, "start": [*people]}
    cspm_spark.find_alarm_rules(pa.table(log), engine="local", device_column="device")


if __name__ == "__main__":
    warm_up(sys.argv[1:] != ["findings"])
