"""How data moves between the partitions of a graph."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays import csr
from cspm_spark.arrays.compiling import Ids, Ints
from cspm_spark.arrays.csr import CsrLists, CsrMatrix
from cspm_spark.arrays.hashing import groups_of, id_numbers
from cspm_spark.dataflow.machine import task_count
from cspm_spark.dataflow.partitions import Frame, KeyedRecords, LocalPartitions, Partitions
from cspm_spark.dataflow.session import Caches, count_slots, job
from cspm_spark.dataflow.spark_partitions import SparkPartitions
from cspm_spark.engines import adjacency
from cspm_spark.engines.adjacency import GraphPartition
from cspm_spark.engines.checks import checked_counts
from cspm_spark.engines.placement import RangePartitioner, WorkSample
from cspm_spark.engines.stats import (
    BuildOptions,
    FrequentValues,
    GraphStats,
    Vocabulary,
    make_vocabulary,
)
from cspm_spark.errors import counted
from cspm_spark.inputs.graph import Graph
from cspm_spark.progress import log

# A partition owns a range of the vertices. On Spark each edge goes to the partitions of both its
# ends, in one pass and one shuffle of blocks. The local engine has a single partition.

BYTES_PER_TASK = 256 << 20  # what a Python worker may need for its partition
_SMALLEST_TASK, _ROWS_PER_SAMPLE, _LEAST_SAMPLE = 8 << 20, 4096, 64
# What linking takes for a row, besides copies of the row; and gathering, for a neighbour's value.
_BYTES_PER_ROW, _BYTES_PER_VALUE = 80, 12


class PartitionedGraph(NamedTuple):
    partitions: Partitions[GraphPartition]
    ranges: RangePartitioner
    vocabulary: Vocabulary
    slots: int | None  # Spark's
    edges: Frame  # the rows, for another pass


def _tasks(size: int, slots: int) -> int:
    return task_count(size, BYTES_PER_TASK, max(1, min(slots, size // _SMALLEST_TASK)))


class _TableSize(NamedTuple):
    rows: int
    bytes: int
    ids: list[WorkSample]  # a sample, with the rows that each stands for

    def work(self, size: int) -> list[WorkSample]:
        total = sum(part.amount.sum() for part in self.ids)
        return [part._replace(amount=part.amount * size / total) for part in self.ids]


def _table_size(frame: Frame, columns: tuple[str, ...], name: str) -> _TableSize:
    assert isinstance(frame, SparkPartitions)
    if frame.is_plain:  # then most rows need not reach Python
        with job(frame.rows.sparkSession, name):
            rows = frame.rows.count()
        chance = min(max(1 / _ROWS_PER_SAMPLE, _LEAST_SAMPLE**2 / max(rows, 1)), 1.0)
        sample: Frame = SparkPartitions(frame.rows.sample(chance, 0))
        ids = sample.map(partial(_sampled, columns, 1)).collect(name)
        return _TableSize(rows, 16 * rows, list(chain(*ids)))
    sampled = partial(_sampled, columns, _ROWS_PER_SAMPLE)
    found = frame.map(lambda table: (len(table), table.nbytes, sampled(table))).collect(name)
    counts, sizes, ids = map(list, zip((0, 0, []), *found, strict=True))
    return _TableSize(sum(counts), sum(sizes), list(chain(*ids)))


def _sampled(columns: tuple[str, ...], one_in: int, table: pa.Table) -> list[WorkSample]:
    step = max(min(one_in, len(table) // _LEAST_SAMPLE), 1)
    rows = table.take(np.arange(step // 2, len(table), step))
    ids = (id_numbers(csr.as_array(rows[name].drop_null())) for name in columns)
    return [WorkSample(some, np.full(len(some), float(step))) for some in ids if len(some)]


def _by_partition(
    columns: tuple[str, ...], partition_of: Callable[[pa.Array], Ids], table: pa.Table
) -> KeyedRecords[pa.Table]:
    """Each row goes to the owner of each of its ids, once. A row with a null id goes once."""
    ends = [table[name] for name in columns]
    blank = "" if pa.types.is_string(ends[0].type) else 0
    partition, *others = (partition_of(csr.as_array(end.fill_null(blank))) for end in ends)
    row = np.arange(len(table), dtype=np.uint32)
    for other in others:
        again = (other != partition) & np.asarray(pc.and_(*(end.is_valid() for end in ends)))
        row, partition = np.append(row, row[again]), np.append(partition, other[again])
    return ((number, table.take(row[its])) for number, its in csr.group_rows(partition))


def _count_held(
    id_type: pa.DataType, partitions: int, number: int, tables: list[pa.Table]
) -> KeyedRecords[tuple[pa.Table, int]]:
    """The frequencies within a partition, by value, and once the number of its holders."""
    found = adjacency.distinct_attributes(tables, id_type)
    yield 0, (found.frequencies()[:0], len(found.held.start) - 1)
    for partition, rows in _by_partition(
        ("value",), partial(groups_of, groups=partitions), found.frequencies()
    ):
        yield partition, (rows, 0)


def _frequent(
    build: BuildOptions, number: int, parts: list[tuple[pa.Table, int]]
) -> tuple[FrequentValues, int]:
    tables, holders = zip(*parts, strict=True)
    return FrequentValues.among(csr.sums_by(["value"], *tables), build), sum(holders)


def _vocabulary(
    attributes: Frame, id_type: pa.DataType, build: BuildOptions, tasks: int
) -> tuple[Vocabulary, int]:
    """And how many vertices have attributes. Rare values never reach the driver."""
    by_id = attributes.map(partial(_by_partition, ("id",), partial(groups_of, groups=tasks)))
    by_value = by_id.shuffle(tasks, partial(_count_held, id_type, tasks))
    found = by_value.shuffle(tasks, partial(_frequent, build)).fold(
        "count attribute values", lambda part: part, lambda a, b: (a[0].plus(b[0]), a[1] + b[1])
    )
    frequent, holders = found or (None, 0)
    return make_vocabulary(frequent, build), holders


def partition_graph(
    graph: Graph, build: BuildOptions, caches: Caches, arc_bytes: int = 0
) -> PartitionedGraph:
    """`arc_bytes` are those of a message that a task may have to hold for each arc."""
    if graph.options["weight_column"] and not build.sample:
        graph = replace(graph, edges=graph.edges.map(lambda rows: rows.drop_columns("weight")))
    if graph.spark is None:
        alone = RangePartitioner(np.empty(0, np.int64))
        tables = [*graph.edges.collect(), *graph.attributes.collect()]
        linked = adjacency.build_adjacency(graph.form, build, alone, 0, tables)
        return PartitionedGraph(
            LocalPartitions([linked]), alone, linked.vocabulary, None, graph.edges
        )
    # What Python has to prepare is prepared once.
    attributes, edges = graph.attributes.cache(caches), graph.edges
    cells = _table_size(attributes, ("id",), "size the attributes")
    attribute_bytes = _BYTES_PER_ROW * cells.rows + 2 * cells.bytes
    tasks = _tasks(attribute_bytes, count_slots(graph.spark))
    vocabulary, holders = _vocabulary(attributes, graph.id_type, build, tasks)

    assert isinstance(edges, SparkPartitions)
    edges = edges if edges.is_plain or edges.is_quick else edges.cache(caches)
    arcs = _table_size(edges, ("src", "dst"), "size the edges")
    values = int(vocabulary.frequency.sum()) / holders
    per_row = max(_BYTES_PER_ROW, int(_BYTES_PER_VALUE * values), arc_bytes)
    edge_bytes = 2 * (arcs.rows * per_row + 2 * arcs.bytes)
    slots = count_slots(graph.spark)
    partitions = max(_tasks(attribute_bytes + edge_bytes, slots), build.placement.partitions or 1)
    log.info("building in %s, for %s", counted(partitions, "task"), counted(slots, "slot"))
    ranges = RangePartitioner.of_equal(
        arcs.work(edge_bytes) + cells.work(attribute_bytes), partitions
    )
    links = edges.map(partial(_by_partition, ("src", "dst"), ranges.of))
    held = attributes.map(partial(_by_partition, ("id",), ranges.of))
    receive = partial(adjacency.build_adjacency, graph.form, vocabulary, ranges)
    return PartitionedGraph(
        links.shuffle(partitions, receive, held), ranges, vocabulary, slots, edges
    )


# How neighbours exchange data. Every job that needs a neighbour's data goes through `exchange`.
#
# An owner has all arcs of its vertices. So it needs only one row for each of their neighbours that
# another owner has, and then works as if it had the whole graph.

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
    readers = partition.readers.where(np.diff(rows.start)[partition.readers.item] > 0)
    for number, read in readers.filled():
        yield number, (partition.ids.take(read), rows.take(read))


def _received(number: int, records: list[Any]) -> tuple[GraphPartition, Any, Any]:
    ((partition, rows, rest),) = (one for one in records if isinstance(one[0], GraphPartition))
    messages = (message for message in records if message[0] is not partition)
    ids, rows = csr.stack([[*message] for message in (*messages, (partition.ids, rows))])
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
        nobody = adjacency.build_adjacency(self._graph.form, self.vocabulary, ranges, 0, [])
        facts = (states.map(partial(_states_by_partition, ranges)) for states in more)
        homes = partitions.map(lambda one: [(one.number, one)])
        parts = homes.shuffle(ranges.number, partial(_started, start, nobody), *facts)
        for update in updates:
            parts = exchange(parts, ranges).map(partial(_hop, width, update, not slots))
        return parts.flat_map(lambda part: part[2]).cache(self._caches)


def _states_by_partition(ranges: RangePartitioner, state: VertexState) -> KeyedRecords[VertexState]:
    return csr.split_rows(state, ranges.of(state.ids))


def _started(
    start: Callable[[VertexValues], Messages],
    nobody: GraphPartition,
    number: int,
    records: list[Any],
) -> _Part:
    homes = [record for record in records if isinstance(record, GraphPartition)]
    home = homes[0] if homes else nobody._replace(number=number)
    return _part(home, [start(_vertex_values(home))], [one for one in records if one is not home])


def _vertex_values(partition: GraphPartition) -> VertexValues:
    everyone = VertexValues(partition.ids, partition.held, partition.arcs[0].degrees())
    return csr.take_rows(everyone, np.flatnonzero(partition.own))


def _part(
    partition: GraphPartition, sent: list[Messages], more: Sequence[VertexState] = ()
) -> _Part:
    states, messages = zip(*sent, strict=True)
    ids = pa.concat_arrays([state.ids for state in states])
    row = np.array(pc.index_in(partition.ids, ids).fill_null(len(ids)), np.int64)
    return partition, csr.stack([*messages, CsrMatrix.none(1)]).take(row), [*states, *more]


def _hop(
    width: int, update: Callable[[VertexState], Messages], in_threads: bool, part: _Part
) -> _Part:
    partition, messages, states = part
    named, facts = csr.stack(states)
    ids, size = pc.dictionary_encode(named), len(partition.ids)
    own = csr.transpose(CsrLists.of_one_each(csr.as_ids(ids.indices)), len(ids.dictionary))
    rows = csr.stack([messages, csr.sum_rows(own, facts, width)])
    vertex = np.array(pc.index_in(ids.dictionary, partition.ids).fill_null(-1), np.int64)
    (arcs, *_), everyone, known = partition.arcs, np.ones(size, np.bool_), vertex >= 0
    degree = np.append(arcs.degrees(), 0)[vertex]  # an id that the graph lacks has none
    heard = degree * len(messages.key) // max(size, 1)  # roughly
    sizes = (
        np.minimum(heard, np.count_nonzero(np.bincount(messages.key))) + np.diff(rows.start)[size:]
    )

    def updated(span: slice) -> Messages:
        """Each vertex's own facts come after all messages."""
        start = csr.offsets(degree[span])
        around = adjacency.neighbours(arcs, vertex[span][known[span]].astype(np.uint32), everyone)
        item = np.insert(around.item, start[:-1], size + np.arange(span.start, span.stop))
        sources = CsrLists(start + np.arange(len(start)), item)
        return update(VertexState(ids.dictionary[span], csr.sum_rows(sources, rows, width)))

    spans = csr.even_ranges(sizes, int(sizes.sum()) // ENTRIES_PER_PARTITION + 1) or [slice(0, 0)]
    return _part(
        partition,
        LocalPartitions(spans).map(updated).collect() if in_threads else [*map(updated, spans)],
    )
