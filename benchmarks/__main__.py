"""Mine each graph in a folder, beside the baselines, and print one Markdown table.

A graph is a folder with edges.parquet and attributes.parquet. Linux only.

    python -m benchmarks graphs/ --only dblp deezer-ro --runs literal local
"""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow.parquet as pq

from benchmarks.cluster import spark_environment, standalone_cluster
from benchmarks.measure import Cost, measure, shuffled_bytes
from benchmarks.tables import Row, print_table

ROOT = Path(__file__).parent.parent
# The flags of each run that mines on Spark.
ON_SPARK = {
    "spark": [],
    "executors": ["--search-on", "executors"],
    "cluster": ["--search-on", "executors"],
    "slim": ["--coresets", "slim"],
}
RUNS = ("literal", "floor", "empty", "local", *ON_SPARK, "score", "complete", "basic", "partial")
APPLICATIONS = ("score", "complete")  # on Spark, with a model that is mined beforehand
PHASES = ("read", "build", "coresets", "search", "mixing", "findings", "tables", "write")
COLUMNS = (
    "graph",
    "run",
    "cores",
    "seconds",
    *PHASES,
    "peak MiB",
    "rounds",
    "merges",
    "total bits",
    "notes",
)
SUBMIT = ("spark-submit", "--properties-file", ROOT / "conf" / "laptop.properties")
CLUSTER_LIMITS = ("--driver-memory", "1g", "--executor-memory", "1536m")


class Case(NamedTuple):
    run: str
    cores: int
    findings: bool


def run_once(graph: Path, case: Case, limit: float, scratch: Path) -> Row | None:
    run, cores, findings = case
    log, model, events = scratch / "log", scratch / "model", scratch / "events"
    flags: list[Any] = [
        "--edges",
        graph / "edges.parquet",
        "--attributes",
        graph / "attributes.parquet",
    ]
    applied = [model, *flags, "--output", scratch / "results", "--quiet"]
    flags += ["--output", model, "--quiet", *["--no-findings"] * (not findings)]
    submit: list[Any] = [*SUBMIT, "--master", f"local[{cores}]", "--driver-memory", "4g"]
    with ExitStack() as stack:
        helpers: list[Any] = []
        if run == "cluster":
            url, helpers = stack.enter_context(standalone_cluster(scratch, spark_environment()))
            events.mkdir()
            submit = [*SUBMIT, "--master", url, *CLUSTER_LIMITS]
            for setting in ("enabled=true", "compress=false", f"dir={events}"):
                submit += ["--conf", f"spark.eventLog.{setting}"]
        command: list[Any]
        if run == "literal":
            command = [sys.executable, ROOT / "benchmarks" / "literal.py", graph]
        elif run in ("floor", "empty"):
            command = [*submit, ROOT / "benchmarks" / f"{run}.py", graph]
        elif run in ON_SPARK:
            command = [*submit, ROOT / "jobs" / "mine.py", *flags, *ON_SPARK[run]]
        elif run in APPLICATIONS:
            measure(["cspm", "mine", *flags, "--engine", "local"], log, cores)
            command = [*submit, ROOT / "jobs" / f"{run}.py", *applied]
        else:
            search = "batched" if run == "local" else run
            command = ["cspm", "mine", *flags, "--engine", "local", "--search", search]
        cost = measure(command, log, cores, limit if run in ("literal", "basic") else None, helpers)
    if cost is None:
        return None
    row = _costs(cost)
    if run == "literal":
        printed = json.loads(log.read_text())
        row |= printed["seconds"] | {
            "merges": printed["merges"],
            "total bits": round(printed["total_bits"]),
        }
    elif run not in ("floor", "empty", *APPLICATIONS):
        row |= _figures(model, run, events)
    return row


def _costs(cost: Cost) -> Row:
    peaks = (f"{kind} {size >> 20:,}" for kind, size in sorted(cost.peak_bytes.items()))
    return {"seconds": cost.seconds, "peak MiB": ", ".join(peaks).removeprefix("python ")}


def _figures(model: Path, run: str, events: Path) -> Row:
    manifest = json.loads((model / "manifest.json").read_text())
    rounds, notes = manifest["search"]["rounds"], [f"{manifest['engine']['partitions']} shards"]
    if run in ("basic", "partial") and rounds:
        record = pq.read_table(model / "rounds").to_pylist()
        ratios = [row["gain_evaluations"] / row["possible_pairs"] for row in record]
        notes = [f"update ratio {sum(ratios) / rounds:.3f}"]
    if run == "slim":
        usage = pq.read_table(model / "coresets")["usage"].to_numpy()
        notes.append(f"{(usage > 0).sum():,} coresets")
    if run == "cluster":
        total, search = shuffled_bytes(events)
        a_round = search / max(rounds, 1) / 2**20
        notes.append(f"shuffle {(total - search) >> 20:,} MiB + {a_round:.1f} a round")
    return dict(manifest["seconds"]) | {
        "rounds": rounds,
        "merges": manifest["search"]["merges"],
        "total bits": round(manifest["description_length"]["final"]["total_bits"]),
        "notes": notes,
    }


def _ratios(row: Row, earlier: dict[Case, Row], case: Case) -> Iterator[str]:
    def of(run: str) -> Row | None:
        return earlier.get(Case(run, case.cores, False))

    if case.run in APPLICATIONS and (mining := of("spark")):
        yield f"{row['seconds'] / mining['seconds']:.2f} of the time of mining"
    if "rounds" not in row:
        return
    if literal := of("literal"):
        search, whole = (literal[key] / row[key] for key in ("search", "seconds"))
        yield f"{search:.1f}x literal's speed in search, {whole:.1f}x in all"
    for baseline, unit in (
        ("floor", "floors"),
        ("empty", "empty jobs"),
        (case.run, "of no findings"),
    ):
        if other := of(baseline):
            yield f"{row['seconds'] / other['seconds']:.2f} {unit}"
    if single := earlier.get(case._replace(cores=1)):
        yield f"search {single['search'] / row['search']:.2f}x one core's speed"


def _rows(flags: argparse.Namespace, names: list[str]) -> Iterator[Row]:
    asked = (run.partition("+") for run in flags.runs)
    cases = [Case(run, cores, bool(plus)) for run, plus, _ in asked for cores in flags.cores]
    cases.sort(key=lambda case: (RUNS.index(case.run), *case[1:]))
    for name in names:
        earlier: dict[Case, Row] = {}
        for case in cases:
            row = _best((flags.folder / name).resolve(), case, flags.limit, flags.repeat)
            if row:
                row["notes"] = [*row.get("notes", []), *_ratios(row, earlier, case)]
                earlier[case] = row
            row = row or {"notes": f"not done after {flags.limit:.0f} s"}
            yield {"graph": name, "run": case.run + "+" * case.findings, "cores": case.cores} | row


def _best(graph: Path, case: Case, limit: float, repeat: int) -> Row | None:
    rows = []
    for _ in range(repeat):
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(run_once(graph, case, limit, Path(scratch)))
    return min(filter(None, rows), key=lambda row: row["seconds"], default=None)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("folder", type=Path, nargs="?", default=os.environ.get("CSPM_DATA"), help="($CSPM_DATA)")
    add("--only", nargs="+", metavar="GRAPH", help="these graphs of the folder")
    choices = [*RUNS, *(f"{run}+" for run in ("local", *ON_SPARK))]
    add("--runs", nargs="+", choices=choices, default=["floor", "local+"], help="+ adds findings")
    add("--cores", nargs="+", type=int, default=[2], help="run with each of these numbers")
    add("--repeat", type=int, default=1, help="keep the fastest of so many runs")
    add("--limit", type=float, default=300, help="seconds after which literal and basic give up")
    flags = parser.parse_args()
    if flags.folder is None:
        print("skipped: give a folder of graphs, or set CSPM_DATA")
        return
    found = sorted(path.parent.name for path in flags.folder.glob("*/edges.parquet"))
    if not found or not set(flags.only or []) <= set(found):
        parser.error(f"the graphs in {flags.folder} are: {', '.join(found) or 'none'}")

    _best(ROOT / "data" / "sample", Case("local", 1, True), 0, 1)  # compiles the kernels
    print_table(_rows(flags, flags.only or found), 2, COLUMNS)


if __name__ == "__main__":
    main()
