"""From a model and a graph to the holders of each chosen finding's core."""

import operator
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arguments import EngineName, check_count
from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged import Lists, offsets, transpose
from cspm_spark.arrays.ragged_arrow import from_lists
from cspm_spark.calling import public
from cspm_spark.dataflow.session import Caches, SparkSession
from cspm_spark.engines.census import Census
from cspm_spark.engines.engine import linked_partitions
from cspm_spark.engines.placement import Placement
from cspm_spark.errors import InputError, counted, listed
from cspm_spark.findings.surroundings import above_chance
from cspm_spark.inputs.keywords import GraphKeywords, asked
from cspm_spark.inputs.opening import open_as_mined
from cspm_spark.inputs.options import InputOptions
from cspm_spark.membership.sightings import Holders, Sighting
from cspm_spark.model import display
from cspm_spark.model.model import Model
from cspm_spark.model.numbering import Numbering, loading_for
from cspm_spark.model.opening import ModelOrPath, as_model
from cspm_spark.model.schemas import VALUE_SET
from cspm_spark.progress import log
from cspm_spark.results.result import Result, delivery
from cspm_spark.results.result_table import ResultTable

_USUAL_TOP = 20


@public
def members(
    model: ModelOrPath,
    edges: Any,
    attributes: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    top: int | None = None,
    rank: int | Sequence[int] | None = None,
    engine: EngineName = "auto",
    partitions: int | None = None,
    input_options: InputOptions | None = None,
    spark: SparkSession | None = None,
    **options: Unpack[GraphKeywords],
) -> Result:
    """List who follows each finding, and who is an exception to it.

    Args:
        model: a `Model`, or the path of its folder.
        edges, attributes: the graph, as for `mine`. The model need not have seen it.
        output, overwrite: a folder to store the result in, and whether to replace one there.
        top: take the first so many findings that are not mirrors (20).
        rank: or take the findings with these ranks.
        engine, partitions, input_options, spark: as for `mine`.
        **options: reading options, which add to those that the model was mined with.

    Returns:
        The table `members`, with a row for each active holder of each chosen finding's core.

    >>> graph = "data/sample/edges.parquet", "data/sample/attributes.parquet"
    >>> members(mine(*graph), *graph, rank=1).table().column_names
    ['rank', 'id', 'matches', 'missing', 'witnesses']
    """
    model = as_model(model, spark, engine)
    reading = asked(input_options, options)
    chosen, placement = _choose(model, top, rank), Placement(partitions)
    given = open_as_mined(model.manifest, edges, attributes, engine, reading, spark, output)
    with (
        delivery("members", {"members": ""}, given.output, overwrite) as out,
        closing(Caches()) as caches,
    ):
        graph = given.graph()
        linked, owners, vocabulary = linked_partitions(graph, loading_for(model, placement), caches)
        numbering, values = Numbering(model, vocabulary.values, graph.types), len(vocabulary.values)
        cores, leaves = numbering.sides(chosen)
        kinds, side = np.unique(leaves.item // values, return_inverse=True)
        wanted = np.zeros((len(kinds), values), np.bool_)
        wanted[side, leaves.item % values] = True
        sighting = Sighting([graph.types.kinds[kind] for kind in kinds], wanted, owners)
        holders = linked.map(sighting.send).shuffle(owners.number, sighting.receive).kept(caches)

        census, totals = holders.fold(
            "count the values around", lambda part: (part.census, _totals(wanted.shape, part)), _add
        ) or (Census(), np.zeros(0, np.int64))
        counts = census.counts(vocabulary, graph.directed)
        log.info("read %s", counts.summary())
        columns = {"rank": pa.int64(), "id": graph.id_type, "matches": pa.bool_()}
        schema = pa.schema(columns | {"missing": VALUE_SET, "witnesses": pa.list_(graph.id_type)})
        ranks = chosen["rank"].to_pylist()
        roll = _Roll(
            ranks, cores, leaves, side[leaves.start[:-1]], totals, numbering.leaves, schema
        )
        table = graph.sides.outside(ResultTable(holders.map(roll), schema)).kept()
        findings = _tallied(table, chosen)
        summary = {
            "rows": sum(f["holders"] for f in findings),
            "findings": findings,
            "input": asdict(counts),
        }
        return out.result({"members": table}, summary, _as_text(findings))


def _choose(model: Model, top: int | None, rank: int | Sequence[int] | None) -> pa.Table:
    if top is not None and rank is not None:
        raise InputError("give --top or --rank, not both")
    everything = model.findings(mirrors=True)
    if not len(everything):
        raise InputError("the model lists no finding, so there are no members; see `cspm findings`")
    if rank is None:
        return model.findings(check_count("--top", top, 1) or _USUAL_TOP)
    ranks = sorted(
        {check_count("--rank", one, 1) or 1 for one in np.atleast_1d(rank).tolist() or [0]}
    )
    if beyond := [one for one in ranks if one > len(everything)]:
        raise InputError(
            f"--rank names {listed(beyond)}, but the last finding has rank {len(everything)}"
        )
    return everything.take(np.array(ranks) - 1)


def _totals(shape: tuple[int, ...], holders: Holders) -> Ints:
    """For each kind of edge, how often each value is seen, and last the sum of the degrees."""
    totals = np.zeros((shape[0], shape[1] + 1), np.int64)
    for row, (degree, values, tallies, _) in zip(totals, holders.sighted, strict=False):
        row[:-1], row[-1] = np.bincount(values.item, tallies, shape[1]), degree.sum()
    return totals


def _add(a: tuple[Census, Ints], b: tuple[Census, Ints]) -> tuple[Census, Ints]:
    return a[0].plus(b[0]), a[1] + b[1]


@dataclass(frozen=True)
class _Roll:
    ranks: list[int]
    cores: Lists
    leaves: Lists
    sides: Ints  # by finding
    totals: Ints
    names: pa.Array  # of the leaves
    schema: pa.Schema

    def __call__(self, holders: Holders) -> Iterator[pa.Table]:
        if not len(holders.ids):
            return
        values = self.totals.shape[1] - 1
        by_value, around = transpose(holders.held, values), []
        for (degree, seen, tallies, _), totals in zip(holders.sighted, self.totals, strict=True):
            entries = np.flatnonzero(above_chance(seen, tallies, degree, totals[:-1], totals[-1]))
            keys = seen.owners()[entries].astype(np.int64) * values + seen.item[entries]
            around.append((np.append(keys, np.iinfo(np.int64).max), entries))
        findings = self.ranks, self.cores.as_tuples(), self.leaves.as_tuples(), self.sides
        for rank, core, leaves, side in zip(*findings, strict=True):
            sighted, (keys, entries) = holders.sighted[side], around[side]
            held = np.bincount(by_value.take(np.array(core)).item, minlength=len(holders.ids))
            vertices = np.flatnonzero((held == len(core)) & (sighted.degree > 0))
            asked = vertices[:, None] * values + np.array(leaves) % values
            place = np.searchsorted(keys, asked)
            has = keys[place] == asked
            lacking = np.broadcast_to(np.array(leaves, np.uint32), has.shape)[~has]
            witnesses = Lists(offsets(has.sum(axis=1)), entries[place[has]].astype(np.uint32))
            columns = [
                np.full(len(vertices), rank),
                holders.ids.take(vertices),
                has.all(axis=1),
                from_lists(Lists(offsets((~has).sum(axis=1)), lacking), self.names),
                from_lists(witnesses, sighted.witnesses),
            ]
            yield pa.table(columns, schema=self.schema)


def _tallied(table: ResultTable, chosen: pa.Table) -> list[dict[str, Any]]:
    ranks = chosen["rank"].combine_chunks()

    def count(rows: pa.Table) -> Ints:
        cells = 2 * np.asarray(pc.index_in(rows["rank"], ranks)) + np.asarray(rows["matches"])
        return np.bincount(cells, minlength=2 * len(ranks)).reshape(-1, 2)

    sums = table.partitions.fold("count the members", count, operator.add)
    sums = count(table.schema.empty_table()) if sums is None else sums
    return [
        finding | {"holders": exceptions + matches, "matches": matches}
        for finding, (exceptions, matches) in zip(
            chosen.select(["rank", "core", "leaves"]).to_pylist(), sums.tolist(), strict=True
        )
    ]


def _as_text(findings: list[dict[str, Any]]) -> str:
    rows = [
        (
            str(f["rank"]),
            f"{f['matches']:,}",
            f"{f['holders'] - f['matches']:,}",
            display.pattern(f),
        )
        for f in findings
    ]
    total = counted(sum(finding["holders"] for finding in findings), "row")
    table = display.grid(("rank", "match", "do not", "finding"), rows)
    return f"{total} for {counted(len(findings), 'finding')}\n{table}"
