"""From two models, and the newer one's graph, to what has changed."""

from collections.abc import Collection, Iterator
from dataclasses import asdict, replace
from itertools import chain
from typing import Any, Unpack

import pyarrow as pa

from cspm_spark.arguments import public
from cspm_spark.changes import evidence, terms
from cspm_spark.changes.evidence import Meetings, Share
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.engines.placement import Placement
from cspm_spark.errors import InputError, flag
from cspm_spark.findings.finder import recount
from cspm_spark.findings.strength import FindingStrength
from cspm_spark.inputs.edges import EdgeTypes
from cspm_spark.inputs.samples import Reading, records_of
from cspm_spark.inputs.sources import Input
from cspm_spark.mining.job import mine_graph
from cspm_spark.mixing.fitting import MixingFitter
from cspm_spark.model import change_text, display, mixing_text
from cspm_spark.model.change_text import CHANGES
from cspm_spark.model.codebook import Codebook, build_options_for, known_values, open_as_mined
from cspm_spark.model.display import Row, values_named
from cspm_spark.model.folder import MIXING, VALUE_SET, has_exact_swaps
from cspm_spark.model.model import Model, ModelOrPath, as_model
from cspm_spark.options import GraphJobOptions, reading_options
from cspm_spark.outputs import Result
from cspm_spark.progress import log

_SCHEMA = pa.schema(
    {
        "core": VALUE_SET,
        "leaves": VALUE_SET,
        "change": pa.string(),
        "old_confidence": pa.float64(),
        "new_confidence": pa.float64(),
        "change_bits": pa.float64(),
        "old_rank": pa.int64(),
        "new_rank": pa.int64(),
        "mirror": pa.bool_(),
        "diluted": pa.bool_(),
    }
)
# These choose a day's rows, or say how its files are written.
_MAY_DIFFER = (
    "edges_where",
    "attributes_where",
    "edges_format",
    "attributes_format",
    "encoding",
    "delimiter",
    "no_header",
    "as_is",
    "keep_values",
    "time_format",
    "decimal_mark",
)


@public
def diff(
    old: ModelOrPath,
    new: ModelOrPath,
    edges: Any,
    attributes: Any = None,
    **options: Unpack[GraphJobOptions],
) -> Result:
    """Find what has changed between two models, beyond chance.

    The older findings are recounted on the newer graph, and the older terms are fitted to it.

    Args:
        old: the older model, or the path of its folder.
        new: the newer one.
        edges: the edge table that the newer model was mined from.
        attributes: its attribute table.
        **options: as for `mine`. Reading options add to those that the model was mined with.

    Returns:
        The table `changes` of findings, the surest change first, the table `mixing` of terms, and
        the table `comparison`, which has all terms and shares of both models.

    >>> graph = networkx.karate_club_graph()
    >>> diff(mine(graph), mine(graph), graph).summary["changes"]
    0
    """
    old, new = (as_model(model, options) for model in (old, new))
    _check_comparable(old, new)
    given = open_as_mined(new, edges, attributes, options, same_version=True)
    with given.delivery("diff") as deliver:
        stored, new = new, _cut_alike(old, new, given)
        moved = terms.read_otherwise(old, new)

        before, after = (_comparable_findings(model, moved) for model in (old, new))
        # Values and types that only the older graph had are counted too.
        types = [
            name for model in (old, new) for name in EdgeTypes.of(model.manifest["reading"]).names
        ]
        reading = {**new.manifest["reading"], "edge_types": {"types": types}}
        mined = given.mined._replace(reading=reading, cuts=reading["cuts"])
        graph = replace(given, mined=mined).graph()
        known = pa.concat_arrays([known_values(old), known_values(new)]).unique()
        build = build_options_for(new, given.partitions)
        build = replace(build, known=known, tallies=True, sample=True)
        with GraphEngine(graph, build) as built:
            _check_graph(stored, asdict(built.counts))
            astars = Codebook(old, built.vocabulary.values, graph.types).sides(before)
            now = recount(built, *astars, graph.sides)
            moves, tests, unlisted = terms.moves(old, new, MixingFitter(graph, built))
        uncompared = sorted({*moved.values()})
        moves = [m for m in moves if moved.keys().isdisjoint(chain(*m.effect.ends()))]
        moves = [move for move in moves if move.effect.attribute not in uncompared]
        changed = terms.changes(moves, tests, old, stored)
        older, newer = before.to_pylist(), after.to_pylist()
        least = evidence.least_bits(len({*map(_content, older + newer)}))
        rows = [*_of_older(older, newer, now), *_of_newer(old, new, newer)]
        rows = [row for row in rows if row["change_bits"] > least]
        rows = [*_borne_out(rows, moves, old, new)]
        rows.sort(key=lambda row: (-row["change_bits"], row["core"], row["leaves"]))
        ranks = {_content(row): row["rank"] for row in stored.findings(mirrors=True).to_pylist()}
        # A mirror stands for itself, unless the same links have changed from the other end too.
        said: set[evidence.Link] = set()
        for row in sorted(rows, key=lambda row: row["mirror"]):
            row["mirror"] &= not said.isdisjoint(evidence.links_of(row))
            said |= evidence.reversed_links(new, evidence.links_of(row))
            row["new_rank"] = ranks.get(_content(row))
        summary: Row = {
            "changes": len(rows),
            "old_findings": len(older),
            "new_findings": len(newer),
        }
        summary |= {change: sum(row["change"] == change for row in rows) for change in CHANGES[:4]}
        summary |= {
            "mixing_changes": len(changed),
            "directed": graph.directed,
            "not_compared": [name or "value" for name in uncompared],
            "runs": [mixing_text.run_of(model.manifest) for model in (old, stored)],
        }
        side_by_side = [*terms.comparison(old, new, unlisted, uncompared)]
        named = {
            v for row in (*rows, *changed, *side_by_side) for v in values_named(row, graph.types)
        }
        summary["holders"] = _holders(named, old, new)
        summary["reading"] = {"edge_types": graph.reading.get("edge_types", {})}
        tables = {
            "changes": Table.of(pa.Table.from_pylist(rows, _SCHEMA)),
            MIXING: Table.of(pa.Table.from_pylist(changed, terms.TERM_CHANGES)),
            "comparison": Table.of(pa.Table.from_pylist(side_by_side, terms.COMPARISON)),
        }
        if moved:
            log.warning("%s", change_text.not_compared(summary["not_compared"]))
        return deliver(tables, summary, change_text.list_changes(summary, changed, rows))


def _borne_out(rows: list[Row], moves: list[terms.Move], old: Model, new: Model) -> Iterator[Row]:
    """More neighbours put more values around a vertex, and more surely. So if the density has
    changed, a finding has only if a term behind it has."""
    for row in rows:
        if (behind := terms.behind(row, moves, new)) or evidence.is_as_dense(old, new):
            yield row | {"diluted": bool(behind) and all(move.row["diluted"] for move in behind)}


def _holders(values: set[str], *models: Model) -> dict[str, int]:
    """The most that either graph has of each, by which the report leaves out rare values."""
    rows = pa.concat_tables(model.table("standard_table") for model in models).sort_by("frequency")
    return {row["value"]: row["frequency"] for row in rows.to_pylist() if row["value"] in values}


def _cut_alike(old: Model, new: Model, given: Input) -> Model:
    """A bin means something else once the cuts have moved. Then the newer graph is mined again
    with the older cuts."""
    then, now = (model.manifest["reading"]["cuts"] for model in (old, new))
    then = {name: cuts for name, cuts in then.items() if name in now}
    if now | then == now:
        return new
    log.info("the bins have moved, so the newer graph is mined again with the older ones")
    asked = {name: new.manifest["options"][name] for name in ("coresets", "min_frequency")}
    graph = replace(given, mined=given.mined._replace(cuts=now | then)).graph()
    return mine_graph(graph, asked | {"code_table": False}, Placement(given.partitions, "auto"))


def _check_comparable(old: Model, new: Model) -> None:
    options = []
    for name, model in (("older", old), ("newer", new)):
        if not model.manifest.get("findings"):
            raise InputError(display.lacks("findings", f"the {name} model"))
        if not has_exact_swaps(model.manifest):
            raise InputError(
                f"the {name} model is from a release that had no mixing table, or fitted it in "
                f"another way; mine its graph again, with {flag('overwrite', True)}"
            )
        asked = model.manifest["options"]
        own = {key: asked[key] for key in ("directed", "min_frequency", "coresets")}
        options.append(own | dict(reading_options(asked["input"])))
    differences = [
        f"{key} was {then!r} and is {options[1][key]!r}"
        for key, then in options[0].items()
        if then != options[1][key] and key not in _MAY_DIFFER
    ]
    then, now = (model.manifest["reading"] for model in (old, new))
    if "types" not in then and "types" in now and _has_other_rows(now):
        differences.append("an earlier release took all rows and ids as they were")
    if differences:
        raise InputError(
            f"the models were mined with different options ({'; '.join(differences)}), so their "
            "findings cannot be compared; mine the older graph again, as the newer one was"
        )


def _has_other_rows(reading: Reading) -> bool:
    tables = (*records_of(reading, "edges"), *records_of(reading, "attributes"))
    return bool(reading["id_spelling"]) or any("rows" in t or "left_out" in t for t in tables)


def _comparable_findings(model: Model, moved: Collection[str]) -> pa.Table:
    table, types = model.findings(mirrors=True), EdgeTypes.of(model.manifest["reading"])
    values = (values_named(row, types) for row in table.to_pylist())
    return table.filter(pa.array([not any(v in moved for v in its) for its in values], pa.bool_()))


def _check_graph(new: Model, found: dict[str, int]) -> None:
    for name in ("edges", "attribute_rows"):
        if found[name] != (mined := new.manifest["input"][name]):
            raise InputError(
                f"this graph has {found[name]:,} {name.replace('_', ' ')}, and the newer model's "
                f"had {mined:,}; give the older model first, then the newer one and its graph"
            )


def _content(finding: Row) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return tuple(finding["core"]), tuple(finding["leaves"])


def _of_older(older: list[Row], newer: list[Row], now: FindingStrength) -> Iterator[Row]:
    listed = {*map(_content, newer)}
    for finding, frequency, holders, lift, lowest in zip(
        older, now.frequency, now.holders, now.lift, now.lift_low, strict=True
    ):
        then = Share(finding["frequency"], display.holders(finding))
        bits = evidence.finding_bits(then, Share(frequency, holders), (finding["lift"], lift))
        stands = lowest > 1 or _content(finding) in listed
        yield {
            "core": finding["core"],
            "leaves": finding["leaves"],
            "change": "stronger" if bits > 0 else "weaker" if stands else "gone",
            "old_confidence": finding["confidence"],
            "new_confidence": frequency / max(holders, 1),
            "change_bits": round(abs(bits), 4),
            "old_rank": finding["rank"],
            "mirror": finding["mirror_of"] is not None,
        }


def _of_newer(old: Model, new: Model, newer: list[Row]) -> Iterator[Row]:
    """A finding is new by those of its links that no older finding has, if they have risen."""
    known = evidence.known_links(old)
    fresh = [
        [link for link in evidence.links_of(finding) if link not in known] for finding in newer
    ]
    if not (links := [link for some in fresh for link in some]):
        return
    meetings = Meetings(old, links), Meetings(new, links)
    for finding, some in zip(newer, fresh, strict=True):
        by_leaf: dict[str, float] = {}
        for link in some:
            by_leaf[link[1]] = max(by_leaf.get(link[1], 0), evidence.link_bits(link, *meetings))
        # Each further leaf is a further test, and must pay for that.
        bits = sorted(by_leaf.values(), reverse=True) or [0]
        yield {
            "core": finding["core"],
            "leaves": finding["leaves"],
            "change": "new",
            "new_confidence": finding["confidence"],
            "change_bits": round(
                bits[0] + sum(max(more - evidence.least_bits(1), 0) for more in bits[1:]), 4
            ),
            "mirror": finding["mirror_of"] is not None,
        }
