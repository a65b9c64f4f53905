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
from benchmarks.measure import Cost, count_jobs, lost_executors, measure, projection, shuffled_bytes
from benchmarks.tables import Row, print_table

ROOT = Path(__file__).parent.parent
# The flags of each run that mines on Spark.
ON_SPARK = {
    "spark": [],
    "executors": ["--search-on", "executors"],
    "cluster": ["--search-on", "executors"],
    "projected": ["--search-on", "executors"],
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
SUBMIT = (ROOT / "scripts" / "submit", ROOT / "conf" / "laptop.properties")
# By the sign after a run's name.
PARTS = {"": ["--no-findings"], "+": [], "-": ["--no-code-table"]}
PLANNED = 32  # the slots that a projected run is cut up for
CLUSTER_LIMITS = ("--driver-memory", "1g", "--executor-memory", "1536m")


class Case(NamedTuple):
    run: str
    cores: int
    sign: str
    code: Path = ROOT  # the checkout that mines


def run_once(graph: Path, case: Case, limit: float, check: bool, scratch: Path) -> Row | None:
    run, cores, sign, code = case
    log, model, events = scratch / "log", scratch / "model", scratch / "events"
    flags: list[Any] = [
        "--edges",
        graph / "edges.parquet",
        "--attributes",
        graph / "attributes.parquet",
    ]
    applied = [model, *flags, "--quiet"]
    flags += ["--output", model, "--quiet", *PARTS[sign]]
    cspm = [sys.executable, "-m", "cspm_spark"]
    submit: list[Any] = [*SUBMIT, "--master", f"local[{cores}]", "--driver-memory", "4g"]
    with ExitStack() as stack:
        helpers: list[Any] = []
        if run == "cluster":
            url, helpers = stack.enter_context(standalone_cluster(scratch, spark_environment()))
            submit = [*SUBMIT, "--master", url, *CLUSTER_LIMITS]
        if run == "projected":
            submit += ["--conf", f"spark.default.parallelism={PLANNED}"]
        if run in ("cluster", "projected"):
            events.mkdir()
            for setting in ("enabled=true", "compress=false", f"dir={events}"):
                submit += ["--conf", f"spark.eventLog.{setting}"]
        command: list[Any]
        if run == "literal":
            command = [sys.executable, ROOT / "benchmarks" / "literal.py", graph]
        elif run in ("floor", "empty"):
            command = [*submit, ROOT / "benchmarks" / f"{run}.py", graph]
        elif run in ON_SPARK:
            command = [*submit, code / "jobs" / "mine.py", *flags, *ON_SPARK[run]]
        elif run in APPLICATIONS:
            measure([*cspm, "mine", *flags, "--engine", "local"], log, cores)
            command = [*submit, ROOT / "jobs" / f"{run}.py", *applied, "--output", scratch / "out"]
        else:
            search = "batched" if run == "local" else run
            command = [*cspm, "mine", *flags, "--engine", "local", "--search", search]
        patience = limit if run in ("literal", "basic") else None
        if (cost := measure(command, log, cores, patience, helpers, code)) is None:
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
            checks = {"verify": applied, "score": [*applied, "--output", scratch / "out"]}
            if sign == "-":
                del checks["score"]  # which needs the code table
            for name in checks:
                job = [*submit, code / "jobs" / f"{name}.py"] if run in ON_SPARK else [*cspm, name]
                checks[name] = [*job, *checks[name]]
            if sign:
                checks["findings"] = [*cspm, "findings", model, "--top", 3]
            for name, command in checks.items() if check else ():
                costs = _costs(measure(command, log, cores, None, helpers, code))
                row["notes"].append(f"{name}: {costs['seconds']:.0f} s, MiB {costs['peak MiB']}")
            if run == "cluster":
                row["notes"].append(f"{lost_executors(events)} executors lost")
    return row


def _costs(cost: Cost | None) -> Row:
    assert cost
    peaks = (f"{kind} {size >> 20:,}" for kind, size in sorted(cost.peak_bytes.items()))
    return {"seconds": cost.seconds, "peak MiB": ", ".join(peaks).removeprefix("python ")}


def _figures(model: Path, run: str, events: Path) -> Row:
    manifest = json.loads((model / "manifest.json").read_text())
    search = manifest["search"] or {"rounds": 0}
    rounds, notes = search["rounds"], [f"{manifest['engine']['partitions']} shards"]
    if run in ("basic", "partial") and rounds:
        record = pq.read_table(model / "rounds").to_pylist()
        ratios = [row["gain_evaluations"] / row["possible_pairs"] for row in record]
        notes = [f"update ratio {sum(ratios) / rounds:.3f}"]
    if run == "slim":
        usage = pq.read_table(model / "coresets")["usage"].to_numpy()
        notes.append(f"{(usage > 0).sum():,} coresets")
    if run == "cluster":
        total, in_rounds = shuffled_bytes(events)
        notes.append(f"shuffle {(total - in_rounds) >> 20:,} MiB + {in_rounds >> 20:,} in rounds")
    row = dict(manifest["seconds"]) | {"rounds": rounds, "notes": notes}
    if run == "projected":
        found = {slots: projection(events, slots) for slots in (8, PLANNED, 128)}
        notes += (f"projected on {slots} slots: {s:.0f} s" for slots, (s, _) in found.items())
        row["projected"], alone = found[PLANNED]
        notes += f"the driver alone: {alone:.0f} s", f"{count_jobs(events)} jobs"
    notes.append(f"{manifest['input']['edges']:,} edges")
    if manifest["search"]:
        notes.append(f"{manifest['astars']:,} lines")
        bits = manifest["description_length"]["final"]["total_bits"]
        row |= {"merges": search["merges"], "total bits": round(bits)}
    return row


def _ratios(row: Row, earlier: dict[Case, Row], case: Case) -> Iterator[str]:
    def of(run: str) -> Row | None:
        return earlier.get(Case(run, case.cores, "", case.code))

    if case.run in APPLICATIONS and (mining := of("spark")):
        yield f"{row['seconds'] / mining['seconds']:.2f} of the time of mining"
    if "rounds" not in row:
        return
    if "projected" in row and (local := earlier.get(case._replace(run="local"))):
        yield f"on {PLANNED} slots, {row['projected'] / local['seconds']:.2f} of local's time"
    for twin, its in earlier.items():
        if twin.code != case.code and twin[:3] == case[:3]:
            yield f"{row['seconds'] / its['seconds']:.2f} of the time of {twin.code.name}"
    if "search" in row and (literal := of("literal")):
        search, whole = (literal[key] / row[key] for key in ("search", "seconds"))
        yield f"{search:.1f}x literal's speed in search, {whole:.1f}x in all"
    for baseline, unit in (
        ("floor", "of the time of plain SQL"),
        ("empty", "empty jobs"),
        (case.run, "of no findings"),
    ):
        if other := of(baseline):
            yield f"{row['seconds'] / other['seconds']:.2f} {unit}"
    if "search" in row and (single := earlier.get(case._replace(cores=1))):
        yield f"search {single['search'] / row['search']:.2f}x one core's speed"


def _rows(flags: argparse.Namespace, names: list[str]) -> Iterator[Row]:
    asked = ((name := run.rstrip("+-"), run[len(name) :]) for run in flags.runs)
    cases = [Case(run, cores, sign) for run, sign in asked for cores in flags.cores]
    if flags.beside:
        mining = (case for case in cases if case.run in ("local", *ON_SPARK))
        cases = [*(case._replace(code=flags.beside) for case in mining), *cases]
    cases.sort(key=lambda case: (RUNS.index(case.run), case.cores, case.sign))
    for name in names:
        earlier: dict[Case, Row] = {}
        for case in cases:
            row = _best(
                (flags.folder / name).resolve(), case, flags.limit, flags.repeat, flags.check
            )
            if row:
                row["notes"] = [*row.get("notes", []), *_ratios(row, earlier, case)]
                earlier[case] = row
            row = row or {"notes": f"not done after {flags.limit:.0f} s"}
            run = case.run + case.sign + ("" if case.code == ROOT else f" of {case.code.name}")
            yield {"graph": name, "run": run, "cores": case.cores} | row


def _best(graph: Path, case: Case, limit: float, repeat: int, check: bool) -> Row | None:
    rows = []
    for _ in range(repeat):
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(run_once(graph, case, limit, check, Path(scratch)))
    return min(filter(None, rows), key=lambda row: row["seconds"], default=None)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("folder", type=Path, nargs="?", default=os.environ.get("CSPM_DATA"), help="($CSPM_DATA)")
    add("--only", nargs="+", metavar="GRAPH", help="these graphs of the folder")
    choices = [*RUNS, *(run + sign for run in ("local", *ON_SPARK) for sign in "+-")]
    add(
        "--runs",
        nargs="+",
        choices=choices,
        default=["floor", "local+"],
        help="+ adds findings; - is findings alone",
    )
    add("--beside", type=lambda path: Path(path).resolve(), help="also mine with this checkout")
    add("--check", action="store_true", help="also run verify, score and findings on each model")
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

    for code in filter(None, (ROOT, flags.beside)):  # compiles the kernels
        _best(ROOT / "data" / "sample", Case("local", 1, "+", code), 0, 1, flags.check)
    print_table(_rows(flags, flags.only or found), 2, COLUMNS)


if __name__ == "__main__":
    main()
