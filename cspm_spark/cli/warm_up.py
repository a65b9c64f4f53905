"""Compiles kernels ahead of their use, by running the jobs on a small invented graph.

`python -m cspm_spark.cli.warm_up` does so for an image, an archive or a shared installation.
"""

import pyarrow as pa

import cspm_spark


def warm_up() -> None:
    people = range(120)
    edges = pa.table({"src": [*people] * 2, "dst": [(v + n) % 120 for n in (3, 4) for v in people]})
    values = [f"{kind}{v % 3}" for kind in "ab" for v in people]
    graph = edges, pa.table({"id": [*people] * 2, "value": values})
    cspm_spark.mine(*graph, engine="local", max_merges=0)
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
    warm_up()
