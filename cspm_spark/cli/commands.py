"""What each command does and prints. The arguments are its flags."""

import json
import math
import re
import sys
from contextlib import suppress
from functools import partial
from typing import Any

import pyarrow as pa

import cspm_spark
from cspm_spark.arguments import Count, checked
from cspm_spark.arrays.compiling import first_compilation
from cspm_spark.cli.warm_up import compile_findings_beside
from cspm_spark.dataflow.session import session_for
from cspm_spark.errors import counted, flag, redacted
from cspm_spark.inputs.spelling import csv_line
from cspm_spark.model import display, findings_text, mixing_text
from cspm_spark.model.folder import has_code_table, has_exact_swaps
from cspm_spark.model.model import as_model, from_one_model, summaries, with_terms
from cspm_spark.progress import log
from cspm_spark.storage.locating import locate

_SHOWN = 20
_CHANGED = 3  # the exit status
_LIKE_A_FORMULA = re.compile(r"\s*[-=+@\uff0b\uff0d\uff1d\uff20]|['\t\r\n]")


def mine(
    dry_run: bool = False, no_findings: bool = False, no_code_table: bool = False, **flags: Any
) -> None:
    if dry_run:
        # Imported here, so that commands which only read a model need no reader and no engine.
        from cspm_spark.cli.dry_run import describe_input

        describe_input(flags)
        return
    if not (no_findings or no_code_table):
        first_compilation.meanwhile = compile_findings_beside
    model = cspm_spark.mine(**flags, findings=not no_findings, code_table=not no_code_table)
    print(display.headline(model.manifest), flush=True)
    log.info("the model is in %s", redacted(flags["output"]))
    for summary in summaries(model, _SHOWN):
        log.info("%s", summary)
    if not (no_findings or model.manifest.get("findings")):
        log.info("%s", display.lacks("findings"))


def mixing(model: str, form: str = "table", n: int = _SHOWN, table: str = "mixing") -> None:
    stored = as_model(model)
    manifest, rows = stored.manifest, stored.table(table)
    shown, note = rows[: checked(flag("top"), n, Count)], "Give --top {} for all of them."
    notes = [note.format(len(rows))] if len(shown) < len(rows) else []
    if form != "table":
        log.info("%s", " ".join([mixing_text.headline(manifest), *notes]))
        _print_rows(shown, form)
    elif table == "mixing":
        print(mixing_text.list_terms(manifest, rows, n, note, **with_terms(stored)))
    elif table == "activity":
        lines = mixing_text.list_activity(manifest, with_terms(stored)[table], n, *notes)
        print("\n".join(lines) or mixing_text.NO_ACTIVITY)
    else:
        print(mixing_text.list_importance(manifest, shown), *notes)


def findings(
    model: str, form: str = "table", n: int = _SHOWN, mirrors: bool = False, **choice: Any
) -> None:
    stored = as_model(model)
    shown, chosen = (stored.findings(most, **choice, mirrors=mirrors) for most in (n, None))
    every = bool(choice) or form != "table"
    listed, notes = len(chosen if every else findings_text.split(chosen)[0]), []
    if n < listed:
        notes.append(f"Give --top {listed} for all of them.")
    elif not len(chosen) and len(stored.findings()):
        hidden = len(stored.findings(**choice, mirrors=True))
        notes.append(
            "None of them has these values." + (f" --mirrors adds {hidden:,}." if hidden else "")
        )
    if form == "table":
        print(findings_text.list_findings(stored.manifest, chosen, n, notes, every))
    else:
        log.info("%s", " ".join([findings_text.headline(stored.manifest), *notes]))
        _print_rows(shown, form)


def show(model: str, form: str = "table", **choice: Any) -> None:
    folder = locate(model, session_for(model))
    stored, astars = from_one_model(folder, lambda opened: (opened, opened.top(**choice)))
    if form == "table":
        print(f"{display.headline(stored.manifest)}\n{display.astar_grid(astars)}")
        return
    log.info("%s", display.headline(stored.manifest).replace("\n", ". "))
    _print_rows(astars, form)


def _print_rows(rows: pa.Table, form: str) -> None:
    if form == "json":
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


def _printing(job: str, ids: list[str] | None = None, **flags: Any) -> None:
    print(getattr(cspm_spark, job)(**flags | ({"vertices": ids} if ids else {})))


score, members, complete, evaluate, alarms = (
    partial(_printing, job)
    for job in ("score", "members", "complete", "evaluate", "find_alarm_rules")
)


def diff(
    form: str = "table", fail_on_change: bool = False, table: str = "changes", **flags: Any
) -> int:
    result = cspm_spark.diff(**flags)
    with suppress(BrokenPipeError):  # the status still matters
        if form == "table" and table == "comparison":
            print(mixing_text.list_comparison(result.summary, result.table(table).to_pylist()))
        elif form == "table":
            print(result)
        else:
            _print_rows(result.table(table), form)
    changed = result.summary["changes"] or result.summary["mixing_changes"]
    return _CHANGED if fail_on_change and changed else 0


def report(model: str, output: str) -> None:
    cspm_spark.report(model, output)
    log.info("the report is in %s", redacted(output))


def verify(model: str, **flags: Any) -> None:
    stored = as_model(model, engine=flags.get("engine", "auto"))
    found = cspm_spark.verify(stored, **flags)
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
        if has_exact_swaps(stored.manifest):
            print(f"refitted {terms}; all agree")
        else:
            print(f"checked {terms}, but not their odds, which an earlier method estimated")
