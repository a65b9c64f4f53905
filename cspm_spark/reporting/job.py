"""Fills the page in, and writes it."""

import os
import uuid
from typing import Any

import jinja2

from cspm_spark.calling import public
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, counted, first_line, redacted
from cspm_spark.model import display, findings_text, mixing_text
from cspm_spark.model.manifest import has_code_table
from cspm_spark.model.model import Model
from cspm_spark.model.numbering import Numbering, known_values
from cspm_spark.model.opening import ModelOrPath, from_one_model
from cspm_spark.model.schemas import MIXING
from cspm_spark.reporting import attraction, charts, forces, heat_map, listing, stars
from cspm_spark.results.result import Result, open_result
from cspm_spark.storage.locating import locate, session_for

_MARK = '<meta name="generator" content="cspm-spark">'
_TABLES = {
    "alarms": {"pairs": "pairs"},
    "diff": {"changes": "", MIXING: "_mixing"},
}  # by command, and their folders
_MOST_FINDINGS, _MOST_STARS, _MOST_ROWS = 200, 6, 1000
_DROPPED = {
    "self_loops": "edges from a vertex to itself",
    "repeated_edges": "repeated edges",
    "edges_with_null_id": "edges with a missing end",
    "edges_with_null_type": "edges without a type",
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
    spark: SparkSession | None = None,
) -> str:
    """Make an HTML report that needs no other file and no network.

    Args:
        model: a `Model`, the result of `find_alarm_rules` or `diff`, or the folder of any of them.
        output: a file to write the report to. Only an earlier report is replaced.
        spark: with a session, the paths may be any URIs that Spark can reach.

    Returns:
        The page.

    >>> page = report(mine(networkx.karate_club_graph()), "karate.html")
    >>> "same club" in page
    True
    """
    if isinstance(model, Model | Result):
        page = _render(model) if isinstance(model, Model) else _render_result(model)
    else:
        folder = locate(model, spark or session_for(model))
        result = open_result(folder, _TABLES)
        page = _render_result(result) if result else from_one_model(folder, _render)
    if output is not None:
        _write(page, output, spark or session_for(output))
    return page


def _template(name: str) -> jinja2.Template:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"n": "{:,.0f}".format, "cut": listing.shortened, "redacted": redacted}
    templates.filters |= {"counted": counted, "share": display.share, "times": display.times}
    templates.globals |= {
        "display": display,
        "findings_text": findings_text,
        "mixing_text": mixing_text,
    }
    templates.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    return templates.get_template(name)


def _render_result(result: Result) -> str:
    summary = result.summary
    if summary["command"] not in _TABLES:
        raise InputError(
            f"`cspm {summary['command']}` has no report; give a model, alarm rules or a diff"
        )
    if summary["command"] == "diff":
        changes = result.table()[:_MOST_ROWS].to_pylist()
        terms = (
            result.table(MIXING)[:_MOST_ROWS].to_pylist() if summary.get("mixing_changes") else []
        )
        return _template("diff.html").render(summary=summary, changes=changes, terms=terms)
    pairs = result.table("pairs").sort_by("rank")
    kept = pairs.filter(pairs["keep"])[:_MOST_ROWS].to_pylist()
    return _template("alarms.html").render(
        summary=summary, pairs=kept, map=kept and attraction.causes(kept)
    )


def _render(model: Model) -> str:
    manifest = model.manifest
    counts = manifest["input"] | manifest["reading"].get("edge_types", {})
    return _template("report.html").render(
        manifest=manifest,
        dropped={about: n for key, about in _DROPPED.items() if (n := counts.get(key))},
        forces=forces.forces(model) if manifest.get(MIXING) else None,
        **_lead(model),
        rays=stars.MOST_RAYS,
        per_core=stars.PER_CORE,
        **(_code_table(model) if has_code_table(manifest) else {"listing": None}),
    )


def _code_table(model: Model) -> dict[str, Any]:
    lengths = model.manifest["description_length"]
    initial, final = (lengths[stage]["total_bits"] for stage in ("initial", "final"))
    return {
        "initial": initial,
        "final": final,
        "saved": 1 - final / initial if initial else 0,
        "curve": charts.curve([initial, *model.table("rounds")["total_bits"].to_pylist()]),
        "heat": heat_map.relations(model, Numbering(model, known_values(model))),
        "listing": listing.within_budget(model),
    }


def _lead(model: Model) -> dict[str, Any]:
    """Findings; or, for a model without that table, its a-stars of most evidence."""
    if not model.manifest.get("findings"):
        return {"findings": None, "stars": stars.strongest(model)}
    news, alike = findings_text.split(model.findings())
    findings = news[:_MOST_FINDINGS].to_pylist()
    return {
        "findings": findings,
        "stars": [stars.laid_out(finding) for finding in findings[:_MOST_STARS]],
        "map": attraction.attraction(findings) if findings else None,
        "news": len(news),
        "alike": len(alike),
        "alike_lines": findings_text.alike_lines(model.manifest, alike),
    }


def _write(page: str, output: str | os.PathLike[str], spark: SparkSession | None) -> None:
    file = locate(output, spark)
    entry = file.entry()
    if entry and (entry.is_folder or (entry.size and _MARK.encode() not in file.read(0, 500))):
        raise InputError(f"{file} exists and is not a report; name another file, such as r.html")
    draft = file.parent / f".{file.name}.{uuid.uuid4().hex[:12]}"
    try:
        draft.write(page.encode())
    except OSError as error:
        raise InputError(f"cannot write {file} ({first_line(error)}); choose another") from None
    file.delete()
    draft.rename(file)
