"""How neighbours exchange data. Every job that needs a neighbour's data goes through `exchange`.

An owner has all arcs of its vertices. So it needs only one row for each of their neighbours that
another owner has, and then works as if it had the whole graph.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged import (
    CsrLists,
    CsrMatrix,
    as_ids,
    even_ranges,
    group_rows,
    offsets,
    stack,
    sum_rows,
    take_rows,
    transpose,
)
from cspm_spark.dataflow.partitions import KeyedRecords, LocalPartitions, Partitions
from cspm_spark.dataflow.session import Caches
from cspm_spark.engines.census import BuildOptions, GraphStats
from cspm_spark.engines.checks import checked_counts
from cspm_spark.engines.distributing import BYTES_PER_TASK, PartitionedGraph, partition_graph
from cspm_spark.engines.kernels.arcs import neighbours
from cspm_spark.engines.linking import GraphPartition, build_adjacency
from cspm_spark.engines.placement import RangePartitioner
from cspm_spark.inputs.meaning.graph import Graph

R = TypeVar("R", CsrLists, CsrMatrix)
T = TypeVar("T")

ENTRIES_PER_PARTITION = 1_000_000
_BYTES_PER_ENTRY = 12


def exchange(
    parts: Partitions[tuple[GraphPartition, R, T]], ranges: RangePartitioner
) -> Partitions[tuple[GraphPartition, R, T]]:
    """Each part has a row for each vertex, and fills in those of other owners' vertices."""
    return parts if ranges.number == 1 else parts.map(_sent).shuffle(ranges.number, _received)


def _sent(part: tuple[GraphPartition, R, Any]) -> KeyedRecords[Any]:
    partition, rows, _ = part
    yield partition.number, part
    for number, read in partition.readers.where(
        np.diff(rows.start)[partition.readers.item] > 0
    ).filled():
        yield number, (partition.ids.take(read), rows.take(read.astype(np.int64)))


def _received(number: int, records: list[Any]) -> tuple[GraphPartition, Any, Any]:
    ((partition, rows, rest),) = (
        message for message in records if isinstance(message[0], GraphPartition)
    )
    messages = (message for message in records if message[0] is not partition)
    ids, rows = stack([[*message] for message in (*messages, (partition.ids, rows))])
    records.clear()
    return partition, rows.take(np.array(pc.index_in(partition.ids, ids), np.int64)), rest


def with_neighbours_values(graph: PartitionedGraph) -> Partitions[GraphPartition]:
    shared = exchange(graph.partitions.map(lambda one: (one, one.held, None)), graph.ranges)
    return shared.map(lambda part: part[0]._replace(held=part[1]))


class VertexState(NamedTuple):
    """Of some vertices. The rows are of integers, so their sums are the same in any order."""

    ids: pa.Array
    facts: CsrMatrix


class VertexValues(NamedTuple):
    ids: pa.Array
    held: CsrLists
    degree: Ints


Messages = tuple[VertexState, CsrMatrix]  # and the message of each of those vertices
_Part = tuple[GraphPartition, CsrMatrix, list[VertexState]]


class MessageGraph:
    """A graph whose vertices send to their neighbours, hop after hop."""

    def __init__(self, graph: Graph, build: BuildOptions, caches: Caches) -> None:
        self._graph, self._build, self._caches = graph, build, caches
        built = partition_graph(graph, build, caches)
        self._built = built._replace(partitions=built.partitions.cache(caches))
        stats = self._built.partitions.fold("count edges", lambda one: one.stats, GraphStats.plus)
        self.vocabulary = built.vocabulary
        self.counts = checked_counts(graph, stats or GraphStats(), self.vocabulary)

    def vertices(self) -> Partitions[VertexValues]:
        return self._built.partitions.map(_vertex_values)

    def hops(
        self,
        start: Callable[[VertexValues], Messages],
        more: Sequence[Partitions[VertexState]],
        updates: Sequence[Callable[[VertexState], Messages]],
        width: int,
        passed_on: int,
    ) -> Partitions[VertexState]:
        """At each hop, each vertex adds up its facts and its neighbours' messages for an update.

        `more` are further facts, of any ids. Keys are below `width`, and a message of a later hop
        has at most `passed_on` entries. On Spark all hops are one query, of which it can compute
        again whatever an executor loses.
        """
        partitions, ranges, _, slots, _ = self._built
        arc_bytes = _BYTES_PER_ENTRY * passed_on if slots and updates[1:] else 0
        if 2 * self.counts.edges * arc_bytes > ranges.number * BYTES_PER_TASK:
            partitions, ranges, *_ = partition_graph(
                self._graph, self._build, self._caches, arc_bytes
            )
        nobody = build_adjacency(self._graph.form, self.vocabulary, ranges, 0, [])
        facts = (states.map(partial(_states_by_partition, ranges)) for states in more)
        homes = partitions.map(lambda one: [(one.number, one)])
        parts = homes.shuffle(ranges.number, partial(_started, start, nobody), *facts)
        for update in updates:
            parts = exchange(parts, ranges).map(partial(_hop, width, update, not slots))
        return parts.flat_map(lambda part: part[2]).cache(self._caches)


def _states_by_partition(ranges: RangePartitioner, state: VertexState) -> KeyedRecords[VertexState]:
    return (
        (n, take_rows(state, rows.astype(np.int64))) for n, rows in group_rows(ranges.of(state.ids))
    )


def _started(
    start: Callable[[VertexValues], Messages],
    nobody: GraphPartition,
    number: int,
    records: list[Any],
) -> _Part:
    partition = next(
        (m for m in records if isinstance(m, GraphPartition)), nobody._replace(number=number)
    )
    return _part(
        partition, [start(_vertex_values(partition))], [m for m in records if m is not partition]
    )


def _vertex_values(partition: GraphPartition) -> VertexValues:
    everyone = VertexValues(partition.ids, partition.held, partition.arcs[0].degrees())
    return take_rows(everyone, np.flatnonzero(partition.own))


def _part(
    partition: GraphPartition, sent: list[Messages], more: Sequence[VertexState] = ()
) -> _Part:
    states, messages = zip(*sent, strict=True)
    ids = pa.concat_arrays([state.ids for state in states])
    row = np.array(pc.index_in(partition.ids, ids).fill_null(len(ids)), np.int64)
    return partition, stack([*messages, CsrMatrix.none(1)]).take(row), [*states, *more]


def _hop(
    width: int, update: Callable[[VertexState], Messages], in_threads: bool, part: _Part
) -> _Part:
    partition, messages, states = part
    named, facts = stack(states)
    ids, size = pc.dictionary_encode(named), len(partition.ids)
    own = transpose(CsrLists.of_one_each(as_ids(ids.indices)), len(ids.dictionary))
    rows = stack([messages, sum_rows(own, facts, width)])
    vertex = np.array(pc.index_in(ids.dictionary, partition.ids).fill_null(-1), np.int64)
    (arcs, *_), everyone, known = partition.arcs, np.ones(size, np.bool_), vertex >= 0
    degree = np.append(arcs.degrees(), 0)[vertex]  # an id that the graph lacks has none
    heard = degree * len(messages.key) // max(size, 1)  # roughly
    sizes = (
        np.minimum(heard, np.count_nonzero(np.bincount(messages.key))) + np.diff(rows.start)[size:]
    )

    def updated(span: slice) -> Messages:
        """Each vertex's own facts come after all messages."""
        start = offsets(degree[span])
        around = neighbours(arcs, vertex[span][known[span]].astype(np.uint32), everyone)
        item = np.insert(around.item, start[:-1], size + np.arange(span.start, span.stop))
        sources = CsrLists(start + np.arange(len(start)), item)
        return update(VertexState(ids.dictionary[span], sum_rows(sources, rows, width)))

    spans = even_ranges(sizes, int(sizes.sum()) // ENTRIES_PER_PARTITION + 1) or [slice(0, 0)]
    return _part(
        partition,
        LocalPartitions(spans).map(updated).collect() if in_threads else [*map(updated, spans)],
    )
