"""From a model and a graph to the holders of each chosen a-star's core, and its strength."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arguments import Positive, public
from cspm_spark.arrays.compiling import Flags, Ids, Ints, kernel
from cspm_spark.arrays.csr import CsrLists, from_lists, look_up, offsets, pair_keys, transpose
from cspm_spark.dataflow.session import Caches
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.adjacency import GraphPartition, neighbours
from cspm_spark.engines.checks import checked_counts
from cspm_spark.engines.exchange import partition_graph, with_neighbours_values
from cspm_spark.engines.neighbourhoods import Neighbourhoods, NeighbourValues
from cspm_spark.engines.stats import GraphStats
from cspm_spark.errors import InputError, counted, flag, listed
from cspm_spark.findings.choosing import Contingency
from cspm_spark.findings.strength import FindingStrength, strength
from cspm_spark.findings.surroundings import Totals, active_vertices, count_totals, is_around
from cspm_spark.inputs.edges import EdgeTypes
from cspm_spark.inputs.joining.ids import Sides
from cspm_spark.model import display
from cspm_spark.model.codebook import Codebook, build_options_for, open_as_mined
from cspm_spark.model.display import Columns, Row
from cspm_spark.model.folder import FINDINGS, SCHEMAS, VALUE_SET, sides_counted
from cspm_spark.model.model import Model, ModelOrPath, as_model, spelled
from cspm_spark.options import GraphJobOptions
from cspm_spark.outputs import Result

_USUAL_TOP = 20


class _Witnessed(NamedTuple):
    """An owner's vertices with attributes, and what they see over some kinds of edge."""

    vertices: Neighbourhoods
    witnesses: list[pa.Array]  # by kind, for each value that is seen
    stats: GraphStats


@public
def members(
    model: ModelOrPath,
    edges: Any,
    attributes: Any = None,
    *,
    top: Positive | None = None,
    rank: Sequence[Positive] | None = None,
    core: Sequence[str] | None = None,
    leaves: Sequence[str] | None = None,
    **options: Unpack[GraphJobOptions],
) -> Result:
    """List who follows each finding, or any other a-star, and who is an exception to it.

    Args:
        model: the model, or the path of its folder.
        edges: the edge table, as for `mine`. The model need not have seen the graph.
        attributes: the attribute table.
        top: take the first so many findings that are not mirrors (20).
        rank: or take the findings with these ranks.
        core: or count any a-star, listed or not. These are the values of its core.
        leaves: and these are its leaves.
        **options: as for `mine`. Reading options add to those that the model was mined with.

    Returns:
        The table `members`, with a row for each active holder of each chosen core. The summary's
        `findings` have the holders, the matches and the lift on this graph.

    >>> graph = "data/sample/edges.parquet", "data/sample/attributes.parquet"
    >>> members(mine(*graph), *graph, rank=1).table().column_names
    ['rank', 'id', 'matches', 'missing', 'witnesses']
    """
    model = as_model(model, options)
    is_asked = core is not None or leaves is not None
    if (top is not None) + (rank is not None) + is_asked > 1:
        raise InputError(f"give only one of {flag('top')}, {flag('rank')} and {flag('core')}")
    chosen = _asked_for(model, core, leaves) if is_asked else _choose(model, top, rank)
    given = open_as_mined(model, edges, attributes, options)
    with given.delivery("members") as deliver, Caches() as caches:
        graph = given.graph()
        sides = sides_counted(model.manifest, graph.sides)
        built = partition_graph(graph, build_options_for(model, given.partitions), caches)
        vocabulary = built.vocabulary
        codebook, values = Codebook(model, vocabulary.values, graph.types), len(vocabulary.values)
        cores, around = codebook.sides(chosen)
        kinds, side = np.unique(around.item // values, return_inverse=True)
        wanted = np.zeros((len(kinds), values), np.bool_)
        wanted[side, around.item % values] = True
        holders = (
            with_neighbours_values(built).map(partial(_with_witnesses, kinds, wanted)).cache(caches)
        )

        counts_of = holders.map(lambda part: (part.stats, _totals(values, sides, part)))
        stats, totals = counts_of.reduce("count the values around", _add)
        counts = checked_counts(graph, stats, vocabulary)
        columns = {"rank": pa.int64(), "id": graph.id_type, "matches": pa.bool_()}
        schema = pa.schema(columns | {"missing": VALUE_SET, "witnesses": pa.list_(graph.id_type)})
        asked = chosen["rank"].to_pylist(), cores, around, side[around.start[:-1]]
        roll = _MemberRows(*asked, [*map(Totals.of, totals)], sides, codebook.leaves, schema)
        table = graph.sides.outside(Table(holders.map(roll), schema)).cache()
        table_of_counts = holders.map(roll.counts).reduce("count the members", operator.add)
        found = strength(Contingency(*table_of_counts), cores, roll.plain_leaves())
        findings = _summarised(chosen, found)
        summary = {
            "rows": sum(f["holders"] for f in findings),
            "findings": findings,
            "input": asdict(counts),
            "decisions": graph.decisions,
        }
        text = _verdict(*findings) if is_asked else _list_members(findings)
        return deliver({"members": table}, summary, text)


def _asked_for(model: Model, core: Sequence[str] | None, leaves: Sequence[str] | None) -> pa.Table:
    """It has a rank only if the model lists it."""
    if not (core and leaves):
        raise InputError(f"an a-star needs both {flag('core')} and {flag('leaves')}")
    types = EdgeTypes.of(model.manifest["reading"])
    prefixes = [kind.prefix for kind in types.kinds]
    if not any(all(leaf.startswith(prefix) for leaf in leaves) for prefix in prefixes):
        raise InputError(
            f"all of {flag('leaves')} must begin with the same kind of edge, one of "
            f"{listed(prefixes)}"
        )
    sides = {
        "core": sorted({spelled(model, "core", value)[0] for value in core}),
        "leaves": sorted({spelled(model, "leaves", leaf)[0] for leaf in leaves}),
    }
    listing = model.findings(mirrors=True).to_pylist() if model.manifest.get(FINDINGS) else []
    rank = next((row["rank"] for row in listing if row | sides == row), None)
    return pa.Table.from_pylist([sides | {"rank": rank}], SCHEMAS[FINDINGS])


def _choose(model: Model, top: int | None, rank: Any) -> pa.Table:
    everything = model.findings(mirrors=True)
    if not len(everything):
        raise InputError("the model lists no finding, so there are no members; see `cspm findings`")
    if rank is None:
        return model.findings(top or _USUAL_TOP)
    if not (ranks := sorted({*rank})):
        raise InputError(f"{flag('rank')} is empty; give the rank of a finding")
    if beyond := [one for one in ranks if one > len(everything)]:
        raise InputError(
            f"{flag('rank')} names {listed(beyond)}, but the last finding has rank "
            f"{len(everything)}"
        )
    return everything.take(np.array(ranks) - 1)


def _totals(values: int, sides: Sides, holders: _Witnessed) -> Ints:
    kinds = range(len(holders.witnesses))
    return np.array([count_totals(kind, values, sides, holders.vertices) for kind in kinds])


def _add(a: tuple[GraphStats, Ints], b: tuple[GraphStats, Ints]) -> tuple[GraphStats, Ints]:
    return a[0].plus(b[0]), a[1] + b[1]


@dataclass(frozen=True)
class _MemberRows:
    ranks: list[int | None]
    cores: CsrLists
    leaves: CsrLists
    kinds: Ints  # of edge, by finding
    totals: list[Totals]
    sides: Sides
    names: pa.Array  # of the leaves
    schema: pa.Schema

    def plain_leaves(self) -> CsrLists:
        return CsrLists(self.leaves.start, self.leaves.item % np.uint32(len(self.totals[0].seen)))

    def counts(self, found: _Witnessed) -> Ints:
        """As in `Contingency`, with a row for each a-star."""
        values, strata = len(self.totals[0].seen), self.totals[0].vertices.size
        counts = np.zeros((4, len(self.ranks), strata), np.int64)
        cores, leaves = self.cores.as_tuples(), self.plain_leaves().as_tuples()
        for kind, totals in enumerate(self.totals):
            stratum, *lists = active_vertices(kind, totals, self.sides, found.vertices)
            held, around = (transpose(by_vertex, values) for by_vertex in lists)
            for n in np.flatnonzero(self.kinds == kind):
                holds = _have_all(held, cores[n], len(stratum))
                matches = _have_all(around, leaves[n], len(stratum))
                groups = stratum, stratum[holds], stratum[matches], stratum[holds & matches]
                counts[:, n] = [np.bincount(group, minlength=strata) for group in groups]
        return counts

    def __call__(self, found: _Witnessed) -> Iterator[pa.Table]:
        holders, values = found.vertices, len(self.totals[0].seen)
        by_value, around = transpose(holders.held, values), []
        for seen, totals in zip(holders.seen, self.totals, strict=True):
            entries = np.flatnonzero(is_around(seen, self.sides.numbers(holders.ids), totals))
            keys = pair_keys(seen.values.parent_rows()[entries], seen.values.item[entries])
            order = np.argsort(keys)
            around.append((keys[order], entries[order] + 1))
        findings = self.ranks, self.cores.as_tuples(), self.leaves.as_tuples(), self.kinds
        for rank, core, leaves, side in zip(*findings, strict=True):
            holds = _have_all(by_value, core, len(holders.ids))
            vertices = np.flatnonzero(holds & (holders.seen[side].degree > 0))
            asked = pair_keys(vertices[:, None], np.array(leaves) % values)
            entry = look_up(asked, *around[side])  # from 1
            has = entry > 0
            lacking = np.broadcast_to(np.array(leaves, np.uint32), has.shape)[~has]
            witnesses = CsrLists(offsets(has.sum(axis=1)), (entry[has] - 1).astype(np.uint32))
            columns = [
                pa.repeat(pa.scalar(rank, pa.int64()), len(vertices)),
                holders.ids.take(vertices),
                has.all(axis=1),
                from_lists(CsrLists(offsets((~has).sum(axis=1)), lacking), self.names),
                from_lists(witnesses, found.witnesses[side]),
            ]
            yield pa.table(columns, schema=self.schema)


def _have_all(by_value: CsrLists, values: Sequence[int], vertices: int) -> Flags:
    have: Flags = np.bincount(by_value.take(np.array(values)).item, None, vertices) == len(values)
    return have


def _summarised(chosen: pa.Table, found: FindingStrength) -> list[Row]:
    """JSON has no infinity, so an open end of an interval is null."""
    figures = {"holders": found.holders, "matches": found.frequency, "lift": found.lift}
    figures |= {"lift_low": found.lift_low, "lift_high": found.lift_high}
    columns = {name: pa.array(cells, mask=np.isinf(cells)) for name, cells in figures.items()}
    return [*pa.table(chosen.select(["rank", "core", "leaves"]).to_pydict() | columns).to_pylist()]


def _verdict(astar: Row) -> str:
    pattern, low, high = display.pattern(astar), astar["lift_low"], astar["lift_high"]
    if not astar["holders"]:
        return f"{pattern}: no vertex that has neighbours with attributes holds this core."
    share = display.confidence(astar["matches"] / astar["holders"])
    counts = (
        f"{pattern}: {astar['matches']:,} of {counted(astar['holders'], 'holder')} match ({share})"
    )
    if high is None:
        return f"{counts}. Nor does any other vertex of like degree, so chance cannot be judged."
    lift = f"a lift of {display.times(astar['lift'])} ({display.lift_interval(astar)})"
    if low <= 1 <= high:
        return f"{counts}, {lift}.\nThat is not beyond chance: a lift of 1 is within the interval."
    said = f"{counts}, {lift}.\nThat is {'more' if low > 1 else 'fewer'} than chance would give"
    if astar["rank"]:
        return f"{said} to vertices of like degree. It is finding {astar['rank']}."
    echo = " It is no finding, so it may be faint, part of one, or an echo of other values."
    return f"{said} to vertices of like degree.{echo if low > 1 else ''}"


def _list_members(findings: list[Row]) -> str:
    columns: Columns = {
        "rank": "{rank}",
        "match": "{matches:,}",
        "do not": lambda row: f"{row['holders'] - row['matches']:,}",
        "finding": display.pattern,
    }
    total = counted(sum(finding["holders"] for finding in findings), "row")
    return f"{total} for {counted(len(findings), 'finding')}\n{display.grid(findings, columns)}"


def _with_witnesses(kinds: Ids, wanted: Flags, partition: GraphPartition) -> _Witnessed:
    """`wanted` has the values for each of the kinds."""
    ids, held, values = partition.ids, partition.held, wanted.shape[1]
    holds, order = held.lengths() > 0, np.asarray(pc.sort_indices(ids))
    own, rank = np.flatnonzero(holds & partition.own), np.argsort(order).astype(np.uint32)
    seen, witnesses = [], []
    for kind, its in zip(kinds, wanted, strict=True):
        around = neighbours(partition.arcs[kind], own.astype(np.uint32), holds)
        theirs = held.where(its[held.item])
        seen.append(NeighbourValues.among(around, theirs, values, tallied=True))
        witnesses.append(ids.take(order[_lowest(around, theirs, rank, seen[-1].values, values)]))
    return _Witnessed(
        Neighbourhoods(ids.take(own), held.take(own), seen), witnesses, partition.stats
    )


@kernel
def _lowest(around: CsrLists, held: CsrLists, rank: Ids, found: CsrLists, values: int) -> Ids:
    """For each value found around a vertex, the lowest rank of a neighbour that holds it."""
    lowest, best = np.empty(len(found.item), np.uint32), np.empty(values, np.uint32)
    for vertex in range(len(around.start) - 1):
        for i in range(found.start[vertex], found.start[vertex + 1]):
            best[found.item[i]] = len(rank)
        for holder in around.item[around.start[vertex] : around.start[vertex + 1]]:
            for i in range(held.start[holder], held.start[holder + 1]):
                best[held.item[i]] = min(best[held.item[i]], rank[holder])
        for i in range(found.start[vertex], found.start[vertex + 1]):
            lowest[i] = best[found.item[i]]
    return lowest
