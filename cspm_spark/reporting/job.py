"""Fills the page in, and writes it."""

import errno
import os
import uuid
from contextlib import suppress
from functools import partial

import numpy as np

from cspm_spark.alarms.direction import is_uncertain
from cspm_spark.arguments import Positive, public
from cspm_spark.dataflow.session import SparkSession, session_for
from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs.edges import EdgeTypes
from cspm_spark.model.display import Row
from cspm_spark.model.folder import MIXING, TERM, has_code_table, is_current
from cspm_spark.model.model import Model, ModelOrPath, context_of, from_one_model
from cspm_spark.model.pages import page
from cspm_spark.outputs import SUMMARY, Result, open_result, read_consistent
from cspm_spark.reporting import charts
from cspm_spark.reporting.lookup import Lookup
from cspm_spark.reporting.privacy import ShownModel, without_folders, without_values
from cspm_spark.storage.locating import locate

_MARK = '<meta name="generator" content="cspm-spark">'
_MOST_ROWS = 1000
_page = partial(
    page, __package__, charts=charts, without_folders=without_folders, is_current=is_current
)
_DROPPED = {
    "self_loops": "edges from a vertex to itself",
    "repeated_edges": "repeated edges",
    "edges_with_null_id": "edges with a missing end",
    "edges_with_null_type": "edges without a type",
    "edges_with_null_weight": "edges without a weight",
    "edges_with_zero_weight": "edges of weight zero",
    "repeated_attributes": "repeated attribute rows",
    "attributes_with_null_id": "attribute rows without an id",
    "empty_values": "empty values",
    "rare_attributes": "attribute rows with a value below --min-frequency",
}


@public
def report(
    model: ModelOrPath | Result,
    output: str | os.PathLike[str] | None = None,
    *,
    min_holders: Positive = 5,
    spark: SparkSession | None = None,
) -> str:
    """Make an HTML report that needs no other file and no network.

    Args:
        model: a model, alarm rules or a diff, or the folder of any of them.
        output: a file to write the report to. Only an earlier report is replaced.
        min_holders: leave out the values that fewer vertices hold.
        spark: with a session, the paths may be any URIs that Spark can reach.

    Returns:
        The page.

    >>> html = report(mine(networkx.karate_club_graph()), "karate.html")
    >>> "same club" in html
    True
    """
    of_model, of_result = (partial(render, min_holders) for render in (_render, _render_result))
    if isinstance(model, Model | Result):
        html = of_model(model) if isinstance(model, Model) else of_result(model)
    else:
        folder = locate(model, spark or session_for(model))
        if (folder / SUMMARY).exists():
            html = read_consistent(folder, SUMMARY, lambda: of_result(open_result(folder)))
        else:
            html = from_one_model(folder, of_model)
    if output is not None:
        _write(html, output, spark or session_for(output))
    return html


def _render_result(min_holders: int, result: Result) -> str:
    summary = result.summary
    if summary["command"] not in ("alarms", "diff"):
        raise InputError(
            f"`cspm {summary['command']}` has no report; give a model, alarm rules or a diff"
        )
    if summary["command"] == "diff":
        rare = {value for value, holders in summary["holders"].items() if holders < min_holders}
        types = EdgeTypes.of(summary["reading"])
        terms, changes, pairs = (
            without_values(result.table(name), rare, types).to_pylist()
            for name in (MIXING, "changes", "comparison")
        )
        changed = {_about(row) for row in terms}
        steady = [row for row in pairs if _about(row) not in changed]
        rows = {"changes": changes, "terms": terms, "steady": steady, "most": _MOST_ROWS}
        return _page("diff.html", summary=summary, rare=rare, min_holders=min_holders, **rows)
    pairs = result.table("pairs").sort_by("rank")
    kept = pairs.filter(pairs["keep"])
    unsure = is_uncertain(*(np.asarray(kept[name]) for name in ("leads", "trails")))
    kept = kept.append_column("unsure", [unsure])
    return _page("alarms.html", summary=summary, pairs=kept[:_MOST_ROWS].to_pylist())


def _about(row: Row) -> tuple[str | None, ...]:
    """A pair of values stays the same term if it turns from avoiding to attracting."""
    kind = "pair" if row["other"] else row["kind"]
    return kind, *(row.get(name) for name in TERM if name != "kind")


def _render(min_holders: int, whole: Model) -> str:
    model = ShownModel(whole, min_holders)
    counts = model.manifest["input"] | model.manifest["reading"].get("edge_types", {})
    counts |= model.manifest["reading"].get("weights", {})
    dropped = {about: n for key, about in _DROPPED.items() if (n := counts.get(key))}
    parts = {
        "lookup": Lookup(model).data(),
        "listing": has_code_table(model.manifest),
        "rare": model.rare,
        "min_holders": min_holders,
        "context": context_of(model),
    }
    return _page("report.html", model=model, dropped=dropped, **parts)


def _write(html: str, output: str | os.PathLike[str], spark: SparkSession | None) -> None:
    file = locate(output, spark)
    entry = file.entry()
    if entry and (entry.is_folder or (entry.size and _MARK.encode() not in file.read(500))):
        raise InputError(f"{file} exists and is not a report; name another file, such as r.html")
    draft = file.parent / f".{file.name}.{uuid.uuid4().hex[:12]}"
    try:
        draft.write(html.encode())
    except OSError as error:
        with suppress(OSError):
            draft.delete()
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
            raise OSError(
                f"cannot write {file} ({first_line(error)}); make room, or choose another"
            ) from None
        raise InputError(f"cannot write {file} ({first_line(error)}); choose another") from None
    file.delete()
    draft.rename(file)
