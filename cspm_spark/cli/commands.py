"""What each command does and prints. Its flags are its own parameters, and those of its job."""

import json
import math
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any, Literal, NamedTuple

import pyarrow as pa

import cspm_spark
from cspm_spark.arguments import Count
from cspm_spark.dataflow.session import session_for
from cspm_spark.errors import counted, redacted
from cspm_spark.inputs.casts import csv_line
from cspm_spark.model import change_text, display, mixing_text
from cspm_spark.model.folder import has_code_table, is_current
from cspm_spark.model.model import as_model, context_of, from_one_model, summaries
from cspm_spark.progress import log
from cspm_spark.storage.locating import locate

Form = Literal["table", "csv", "json"]

_SHOWN = 20
_CHANGED = 3  # the exit status
_LIKE_A_FORMULA = re.compile(r"\s*[-=+@\uff0b\uff0d\uff1d\uff20]|['\t\r\n]")


def run_mine(edges: Any, attributes: Any, dry_run: bool = False, **options: Any) -> None:
    """
    Args:
        dry_run: print how the input is understood, and stop.
    """
    if dry_run:
        return _describe_input(edges, attributes, options)
    model = cspm_spark.mine(edges, attributes, **options)
    print(display.headline(model.manifest), flush=True)
    log.info("the model is in %s", redacted(options["output"]))
    for summary in summaries(model, _SHOWN):
        log.info("%s", summary)
    if options.get("findings", True) and not model.manifest.get("findings"):
        log.info("%s", display.lacks("findings"))


def _describe_input(edges: Any, attributes: Any, options: dict[str, Any]) -> None:
    # Imported here, so that commands which only read a model need no reader and no engine.
    from cspm_spark.engines.engine import GraphEngine
    from cspm_spark.engines.stats import BuildOptions
    from cspm_spark.mining.job import open_run

    given, settings, placement = open_run(edges, attributes, options.get("bins_from"), options)
    graph = given.graph()
    with GraphEngine(graph, BuildOptions(settings["min_frequency"], placement)) as engine:
        commonest = (-engine.vocabulary.frequency).argsort(kind="stable")[:8]
        examples = engine.vocabulary.values.take(commonest).to_pylist()
    edges, attributes = graph.reading["edges"], graph.reading["attributes"]
    arrow = "->" if given.directed else "--"
    print(f"engine: {engine.name} ({given.reason}), {counted(engine.plan.shards, 'partition')}")
    for table in (edges, *edges.get("more", ())):
        print(f"{table['source']}: {table['format']}, {table['src']!r} {arrow} {table['dst']!r}")
    for table in (attributes, *attributes.get("more", ())):
        print(
            f"{table['source']}: {table['format']}, {table['shape']}, "
            f"id {table['id']!r}, values from {', '.join(map(repr, table['columns']))}"
        )
    for decision in graph.decisions:
        print(f"decision: {decision}")
    for name, count in graph.reading.get("weights", {}).items():
        if name != "checksum":
            print(f"{name.replace('_', ' ')}: {count:,}")
    if graph.sides.names:
        print(f"sides: {', '.join(map(repr, graph.sides.names))}")
    if graph.types:
        sizes = zip(graph.types.kinds, engine.edges_by_kind, strict=True)
        print(f"edges by kind: {', '.join(f'{kind.prefix!r} {n:,}' for kind, n in sizes)}")
        print(f"edges with null type: {graph.reading['edge_types']['edges_with_null_type']:,}")
    print(f"ids: {graph.reading['id_type']}")
    for column, cuts in graph.reading["cuts"].items():
        print(f"bins of {column!r}: cut at {cuts}")
    print(f"commonest values: {', '.join(map(repr, examples))}")
    for name, count in asdict(engine.counts).items():
        print(f"{name.replace('_', ' ')}: {count:,}")


def run_mixing(
    model: str,
    top: Count = _SHOWN,
    format: Form = "table",
    table: Literal["mixing", "importance", "activity"] = "mixing",
) -> None:
    """
    Args:
        table: the terms, each attribute's share, or who has more links.
    """
    stored = as_model(model)
    manifest, rows = stored.manifest, stored.table(table)
    shown, note = rows[:top], "Give --top {} for all of them."
    notes = [note.format(len(rows))] if len(shown) < len(rows) else []
    if format != "table":
        log.info("%s", " ".join([mixing_text.mixing_headline(manifest), *notes]))
        _print_rows(shown, format)
    elif table == "mixing":
        print(mixing_text.list_terms(manifest, rows, top, note, context_of(stored)))
    elif table == "activity":
        lines = mixing_text.list_activity(manifest, context_of(stored).activity, top, note)
        print("\n".join(lines) or mixing_text.NO_ACTIVITY)
    else:
        print(mixing_text.list_importance(manifest, shown), *notes)


def run_findings(
    model: str, top: Count = _SHOWN, format: Form = "table", mirrors: bool = False, **choice: Any
) -> None:
    stored = as_model(model)
    chosen = stored.findings(**choice, mirrors=mirrors)
    every = bool(choice) or format != "table"
    listed, notes = len(chosen if every else display.split_findings(chosen)[0]), []
    if top < listed:
        notes.append(f"Give --top {listed} for all of them.")
    elif not len(chosen) and len(stored.findings()):
        hidden = len(stored.findings(**choice, mirrors=True))
        notes.append(
            "None of them has these values." + (f" --mirrors adds {hidden:,}." if hidden else "")
        )
    if format == "table":
        print(display.list_findings(stored.manifest, chosen, top, notes, every))
    else:
        log.info("%s", " ".join([display.findings_headline(stored.manifest), *notes]))
        _print_rows(chosen[:top], format)


def run_show(model: str, top: Count = _SHOWN, format: Form = "table", **choice: Any) -> None:
    folder = locate(model, session_for(model))
    stored, astars = from_one_model(folder, lambda opened: (opened, opened.top(top, **choice)))
    if format == "table":
        print(f"{display.headline(stored.manifest)}\n{display.astar_grid(astars)}")
        return
    log.info("%s", display.headline(stored.manifest).replace("\n", ". "))
    _print_rows(astars, format)


def _print_rows(rows: pa.Table, format: str) -> None:
    if format == "json":
        # JSON has no infinity, so an open end of an interval is null there.
        finite = [{k: None if v == math.inf else v for k, v in r.items()} for r in rows.to_pylist()]
        print(json.dumps(finite, indent=2, ensure_ascii=False))
        return
    cells = (map(_as_cell, row.values()) for row in rows.to_pylist())
    sys.stdout.writelines(map(csv_line, [rows.column_names, *cells]))


def _as_cell(cell: Any) -> Any:
    """A list's bracket, or else an apostrophe, keeps a spreadsheet from running a value."""
    if isinstance(cell, list):
        return json.dumps(cell, ensure_ascii=False)
    return f"'{cell}" if isinstance(cell, str) and _LIKE_A_FORMULA.match(cell) else cell


def _print_result(job: str, **options: Any) -> None:
    print(getattr(cspm_spark, job)(**options))


def run_diff(
    format: Form = "table",
    table: Literal["changes", "mixing", "comparison"] = "changes",
    fail_on_change: bool = False,
    **options: Any,
) -> int:
    """
    Args:
        table: changed findings, changed terms, or all terms and shares side by side.
        fail_on_change: exit with status 3 if there is a change.
    """
    result = cspm_spark.diff(**options)
    with suppress(BrokenPipeError):  # the status still matters
        if format == "table" and table == "comparison":
            print(change_text.list_comparison(result.summary, result.table(table).to_pylist()))
        elif format == "table":
            print(result)
        else:
            _print_rows(result.table(table), format)
    changed = result.summary["changes"] or result.summary["mixing_changes"]
    return _CHANGED if fail_on_change and changed else 0


def run_report(model: str, output: str, **options: Any) -> None:
    cspm_spark.report(model, output, **options)
    log.info("the report is in %s", redacted(output))


def run_verify(model: str, **options: Any) -> None:
    stored = as_model(model, options)
    found = cspm_spark.verify(stored, **options)
    if has_code_table(stored.manifest):
        print(f"lossless: {found.vertices:,} vertices decode to their neighbours' values")
        merges, astars = counted(found.merges, "merge"), counted(found.astars, "a-star")
        print(f"replayed {merges} and recounted {astars}; all agree")
        print(
            f"{found.data_bits:,.3f} data bits + {found.model_bits:,.3f} model bits "
            f"= {found.total_bits:,.3f} bits"
        )
    else:
        print(f"recounted {counted(found.astars, 'pair')} of values; all agree")
    if found.findings is not None:
        print(f"recounted {counted(found.findings, 'finding')}, mirrors included; all agree")
    if found.terms is not None:
        terms = f"{counted(found.terms, 'term')} of the mixing table"
        if is_current(stored.manifest):
            print(f"refitted {terms}; all agree")
        else:
            print(f"checked {terms}, but not their odds, which an earlier method estimated")


class Command(NamedTuple):
    run: Callable[..., int | None]
    job: str  # the public function whose keywords are flags too
    about: str
    example: str


def _printing(job: str, about: str, example: str) -> Command:
    return Command(partial(_print_result, job), job, about, example)


_GRAPH = "--edges edges.parquet --attributes attributes.parquet"
_BY_MODEL = f"model {_GRAPH} --output"
COMMANDS = {
    "mine": Command(run_mine, "mine", "Mine a graph and store its model.", f"{_GRAPH} --output m"),
    "mixing": Command(run_mixing, "Model.mixing", "Print what shapes the links.", "model --top 5"),
    "findings": Command(run_findings, "Model.findings", "Print what goes with what.", "model"),
    "report": Command(run_report, "report", "Write an HTML report.", "model --output report.html"),
    "members": _printing("members", "List who is in each finding.", f"{_BY_MODEL} members"),
    "diff": Command(run_diff, "diff", "Print what has changed.", f"yesterday today {_GRAPH}"),
    "show": Command(run_show, "Model.top", "Print a code table's a-stars.", "model --core jazz"),
    "verify": Command(run_verify, "verify", "Check a model against its graph.", f"model {_GRAPH}"),
    "score": _printing("score", "Encode a graph with a model.", f"{_BY_MODEL} scores"),
    "complete": _printing("complete", "Guess or check attributes.", f"{_BY_MODEL} guesses"),
    "evaluate": _printing("evaluate", "Measure how well attributes can be guessed.", _GRAPH),
    "alarms": _printing("find_alarm_rules", "Find rules in a log.", "--events log.csv --output r"),
}
