"""What is left of a graph once it is built: each vertex's values, and those of its neighbours."""

import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Flags, Ints
from cspm_spark.arrays.csr import CsrLists, CsrMatrix, even_ranges, group_rows, stack, take_rows
from cspm_spark.arrays.hashing import id_draws, id_hashes, id_numbers
from cspm_spark.dataflow.partitions import KeyedRecords, Partitions
from cspm_spark.engines.adjacency import GraphPartition, count_values, neighbours
from cspm_spark.engines.exchange import PartitionedGraph, with_neighbours_values
from cspm_spark.engines.placement import RangePartitioner, WorkSample
from cspm_spark.engines.sampling import ArcSample, SampledVertices, Sampling, VertexSample
from cspm_spark.engines.shard import loop_order
from cspm_spark.engines.stats import (
    MAX_COVER,
    MAX_LEAVES,
    BuildOptions,
    GraphStats,
    cover_too_large,
    if_values_are_rare,
)
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.edges import EdgeTypes, Kind
from cspm_spark.inputs.joining.ids import Sides

_ENTRIES_PER_RANGE, _SAMPLED_PER_RANGE = 2_000_000, 64


class NeighbourValues(NamedTuple):
    """By vertex, what its neighbours with attributes hold."""

    values: CsrLists
    tallies: CsrLists | None  # for each of those, how many neighbours hold it
    degree: Ints

    @staticmethod
    def among(around: CsrLists, held: CsrLists, values: int, tallied: bool) -> "NeighbourValues":
        start, item, tallies = count_values(around, held, values)
        kept = CsrLists(start, tallies.copy()) if tallied else None
        return NeighbourValues(CsrLists(start, item.copy()), kept, around.lengths())

    def counts(self) -> CsrMatrix:
        assert self.tallies is not None
        return CsrMatrix(*self.values, self.tallies.item)


class Neighbourhoods(NamedTuple):
    """Of some vertices with attributes."""

    ids: pa.Array
    held: CsrLists
    seen: list[NeighbourValues]  # for each kind of edge

    def cover_sizes(self) -> Ints:
        sizes: Ints = np.sum([side.values.lengths() for side in self.seen], axis=0)
        return sizes

    def degrees(self) -> Ints:
        degrees: Ints = np.sum([side.degree for side in self.seen], axis=0)
        return degrees

    def sampled(self, share: float) -> "Neighbourhoods":
        """A smaller share gives a part of a larger one."""
        untallied = self._replace(seen=[side._replace(tallies=None) for side in self.seen])
        return take_rows(untallied, np.flatnonzero(id_draws(self.ids, 6) < share))

    def first_covers(self, values: int) -> CsrLists:
        covers = [
            CsrLists(side.values.start, side.values.item + np.uint32(kind * values))
            for kind, side in enumerate(self.seen)
        ]
        kinds = len(covers)
        if kinds > 1:
            by_vertex = np.arange(kinds * len(self.ids)).reshape(kinds, -1).T.ravel()
            start, item = stack(covers).take(by_vertex)
            covers = [CsrLists(start[::kinds].copy(), item)]
        return covers[0]


class BuildResult(NamedTuple):
    """Of some vertices. It adds up over any split of them."""

    parts: tuple[Neighbourhoods, ...] = ()
    stats: GraphStats = GraphStats()
    entries: int = 0  # of all first covers together
    squares: int = 0  # of those covers' sizes
    samples: tuple[tuple[VertexSample, list[ArcSample]], ...] = ()  # the arcs by type; if asked for
    work: tuple[WorkSample, ...] = ()

    def plus(self, other: "BuildResult") -> "BuildResult":
        sums = map(operator.add, self[2:], other[2:])
        return BuildResult((), self.stats.plus(other.stats), *sums)


def build_neighbourhoods(
    graph: PartitionedGraph, build: BuildOptions, types: EdgeTypes, sides: Sides
) -> Partitions[BuildResult]:
    """In ranges of vertices, so that a refusal comes before memory ends."""
    kinds, values = types.kinds, len(graph.vocabulary.values)
    if types and len(kinds) * values > MAX_LEAVES:
        raise InputError(
            f"{values:,} values over {len(kinds)} kinds of edge make more than the limit of "
            f"{MAX_LEAVES:,} leaves; choose fewer {flag('edge_types')}"
            + if_values_are_rare(graph.vocabulary.frequency, MAX_LEAVES / len(kinds) / values)
        )
    sampling = Sampling.of(graph.vocabulary.frequency, types.count) if build.sample else None
    gathering = _Builder(build, MAX_COVER, kinds, sides, sampling)
    return with_neighbours_values(graph).flat_map(gathering.tasks).map(operator.call)


class _Builder(NamedTuple):
    build: BuildOptions
    most_values: int  # around one vertex
    kinds: list[Kind]
    sides: Sides
    sampling: Sampling | None

    def tasks(self, partition: GraphPartition) -> Iterator[Callable[[], BuildResult]]:
        held, holds = partition.held, partition.held.lengths() > 0
        ends = None
        if self.sampling:
            ends = SampledVertices(
                id_hashes(partition.ids), held, self.sides.numbers(partition.ids)
            )
        vertices = np.flatnonzero(holds & partition.own)
        degree = np.sum([arcs.degrees()[vertices] for arcs in partition.arcs], axis=0)
        entries = int(degree.sum()) * len(held.item) // max(int(holds.sum()), 1)
        yield partial(BuildResult, stats=partition.stats)
        for span in even_ranges(degree, entries // _ENTRIES_PER_RANGE + 1):
            yield partial(self._gathered, partition, holds, ends, vertices[span])

    def _gathered(
        self, partition: GraphPartition, holds: Flags, ends: SampledVertices | None, rows: Ints
    ) -> BuildResult:
        vocabulary, values = partition.vocabulary, len(partition.vocabulary.values)
        around = [neighbours(arcs, rows.astype(np.uint32), holds) for arcs in partition.arcs]
        held, tallied = partition.held, self.build.tallies
        seen = [NeighbourValues.among(side, held, values, tallied) for side in around]
        found = Neighbourhoods(partition.ids.take(rows), held.take(rows), seen)
        sizes, samples = found.cover_sizes(), []
        for row in np.flatnonzero(sizes > self.most_values)[:1]:
            cover = take_rows(found, np.array([row])).first_covers(values).item % values
            raise cover_too_large(found.ids[row].as_py(), cover, vocabulary, self.most_values)
        if self.sampling and ends:
            sources, arcs = take_rows(ends, rows), []
            for number, n in sorted(
                (k.type, n) for n, k in enumerate(self.kinds) if not k.incoming
            ):
                amount = np.empty(0)
                if partition.amounts:
                    amount = partition.amounts[number].at(
                        rows.astype(np.uint32)[around[n].parent_rows()], around[n].item
                    )
                arcs.append(self.sampling.arcs(sources, around[n], ends, amount))
            samples.append(
                (self.sampling.vertices(VertexSample(sources, partition.totals[rows])), arcs)
            )
        work = WorkSample.among(found.ids, sizes + 1, _SAMPLED_PER_RANGE)
        return BuildResult(
            (found,), GraphStats(), int(sizes.sum()), int(sizes @ sizes), (*samples,), (work,)
        )


def into_shards(
    parts: Partitions[Neighbourhoods], partitioner: RangePartitioner, tasks: int
) -> Partitions[Neighbourhoods]:
    """One shard for each owner. On Spark, a task has several."""
    return parts.map(partial(_by_shard, partitioner)).shuffle(tasks, _as_shard)


def _by_shard(partitioner: RangePartitioner, part: Neighbourhoods) -> KeyedRecords[Neighbourhoods]:
    for shard, rows in group_rows(partitioner.of(part.ids)):
        yield shard, part if len(rows) == len(part.ids) else take_rows(part, rows)


def _as_shard(number: int, parts: list[Neighbourhoods]) -> Neighbourhoods:
    shard = stack(parts)
    parts.clear()
    by_id = np.argsort(id_numbers(shard.ids))
    return take_rows(
        shard, by_id[loop_order(shard.held.lengths()[by_id], shard.cover_sizes()[by_id])]
    )
