"""For each vertex: how many neighbours hold each leaf that matters, and the lowest of their ids.

A partition knows only its own vertices' values. So it counts those among the neighbours of any
vertex, and the owner of that vertex adds the counts up.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Flags, Ids, Ints, kernel
from cspm_spark.arrays.ragged import Lists, offsets
from cspm_spark.arrays.ragged_arrow import whole
from cspm_spark.dataflow.partitions import Mail
from cspm_spark.engines.census import Census
from cspm_spark.engines.kernels.arcs import count_values, neighbours
from cspm_spark.engines.linking import Linked
from cspm_spark.engines.owners import Owners
from cspm_spark.inputs.meaning.edge_types import Kind


class Sighted(NamedTuple):
    """Over one kind of edge."""

    degree: Ints
    values: Lists  # ascending
    tallies: Ids
    witnesses: pa.Array


class Holders(NamedTuple):
    """A partition's vertices with attributes."""

    ids: pa.Array
    held: Lists
    sighted: list[Sighted]  # by the kinds that were asked for
    census: Census


class _SightedFrom(NamedTuple):
    side: int
    ids: pa.Array
    sighted: Sighted  # its values in no set order


@kernel
def _lowest(around: Lists, held: Lists, rank: Ids, found: Lists, values: int) -> Ids:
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


@dataclass(frozen=True)
class Sighting:
    kinds: list[Kind]
    wanted: Flags  # by place among those kinds, and value
    owners: Owners

    def send(self, linked: Linked) -> Mail[Holders | _SightedFrom]:
        ids, held, values = linked.ids, linked.held, self.wanted.shape[1]
        holds = held.lengths() > 0
        own = np.flatnonzero(holds)
        home = self.owners.home(ids.filter(linked.own))
        yield home, Holders(ids.take(own), held.take(own), [], linked.census)
        order = np.asarray(pc.sort_indices(ids))
        rank, members = np.argsort(order).astype(np.uint32), self.owners.members(ids)
        for side, kind in enumerate(self.kinds):
            theirs = held.where(self.wanted[side][held.item])
            for number, receivers in members.filled():
                around = neighbours(linked.ways_of(kind).forward, receivers, holds)
                some = np.flatnonzero(around.lengths())
                around = Lists(np.append(around.start[some], len(around.item)), around.item)
                start, item, tallies = count_values(around, theirs, values)
                witness = order[_lowest(around, theirs, rank, Lists(start, item), values)]
                sighted = Sighted(around.lengths(), Lists(start, item), tallies, ids.take(witness))
                yield number, _SightedFrom(side, ids.take(receivers[some]), sighted)

    def receive(self, number: int, mail: list[Holders | _SightedFrom]) -> Holders:
        homes, census = [m for m in mail if isinstance(m, Holders)], Census()
        for home in homes:
            census = census.plus(home.census)
        messages = [m for m in mail if isinstance(m, _SightedFrom)]
        if not any(len(home.ids) for home in homes):
            return Holders(pa.array([]), Lists.of([]), [], census)
        ids, held = pa.concat_arrays([h.ids for h in homes]), Lists.join([h.held for h in homes])
        sides = ([m for m in messages if m.side == side] for side in range(len(self.kinds)))
        return Holders(ids, held, [self._added_up(ids, side) for side in sides], census)

    def _added_up(self, ids: pa.Array, messages: list[_SightedFrom]) -> Sighted:
        values, parts = self.wanted.shape[1], [message.sighted for message in messages]
        # Vertices without attributes make up one last row, which is left out.
        named = pa.concat_arrays([message.ids for message in messages])
        vertex = np.asarray(pc.index_in(named, ids).fill_null(len(ids))).astype(np.int64)
        degree = np.bincount(vertex, np.concatenate([part.degree for part in parts]), len(ids) + 1)
        found = Lists.join([part.values for part in parts])
        key = vertex[found.owners()] * values + found.item
        rows = pa.table(
            {
                "key": key,
                "n": np.concatenate([part.tallies for part in parts]),
                "by": pa.concat_arrays([part.witnesses for part in parts]),
            }
        ).filter(key < len(ids) * values)
        if len(messages) > 1:
            sums = rows.group_by("key", use_threads=False).aggregate([("n", "sum"), ("by", "min")])
            rows = pa.table({"key": sums["key"], "n": sums["n_sum"], "by": sums["by_min"]})
        rows = rows.take(np.argsort(np.asarray(rows["key"]), kind="stable"))
        owner, value = np.divmod(np.asarray(rows["key"]), values)
        lists = Lists(offsets(np.bincount(owner, minlength=len(ids))), value.astype(np.uint32))
        return Sighted(
            degree[:-1].astype(np.int64), lists, np.array(rows["n"], np.uint32), whole(rows["by"])
        )
