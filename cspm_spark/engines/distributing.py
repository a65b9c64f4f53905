"""Deals a graph's rows out to the owners of their vertices, and links them there.

On Spark each edge goes to the owners of both its ends, in one pass and one shuffle of blocks.
The local engine has a single owner.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Ids
from cspm_spark.arrays.hashing import groups_of, id_numbers
from cspm_spark.arrays.ragged import as_array, group_rows, sums_by
from cspm_spark.dataflow.machine import task_count
from cspm_spark.dataflow.partitions import Frame, KeyedRecords, LocalPartitions, Partitions
from cspm_spark.dataflow.session import Caches, count_slots, job
from cspm_spark.dataflow.spark_partitions import SparkPartitions
from cspm_spark.engines.census import BuildOptions, FrequentValues, Vocabulary, make_vocabulary
from cspm_spark.engines.linking import GraphPartition, build_adjacency, distinct_attributes
from cspm_spark.engines.placement import RangePartitioner, WorkSample
from cspm_spark.errors import counted
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.progress import log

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
    ids = (id_numbers(as_array(rows[name].drop_null())) for name in columns)
    return [WorkSample(some, np.full(len(some), float(step))) for some in ids if len(some)]


def _by_partition(
    columns: tuple[str, ...], partition_of: Callable[[pa.Array], Ids], table: pa.Table
) -> KeyedRecords[pa.Table]:
    """Each row goes to the owner of each of its ids, once. A row with a null id goes once."""
    ends = [table[name] for name in columns]
    blank = "" if pa.types.is_string(ends[0].type) else 0
    partition, *others = (partition_of(as_array(end.fill_null(blank))) for end in ends)
    row = np.arange(len(table), dtype=np.uint32)
    for other in others:
        again = (other != partition) & np.asarray(pc.and_(*(end.is_valid() for end in ends)))
        row, partition = np.append(row, row[again]), np.append(partition, other[again])
    return ((number, table.take(row[its])) for number, its in group_rows(partition))


def _count_held(
    id_type: pa.DataType, partitions: int, number: int, tables: list[pa.Table]
) -> KeyedRecords[tuple[pa.Table, int]]:
    """The frequencies within a partition, by value, and once the number of its holders."""
    found = distinct_attributes(tables, id_type)
    yield 0, (found.frequencies()[:0], len(found.held.start) - 1)
    for partition, rows in _by_partition(
        ("value",), partial(groups_of, groups=partitions), found.frequencies()
    ):
        yield partition, (rows, 0)


def _frequent(
    build: BuildOptions, number: int, parts: list[tuple[pa.Table, int]]
) -> tuple[FrequentValues, int]:
    tables, holders = zip(*parts, strict=True)
    return FrequentValues.among(sums_by(["value"], *tables), build), sum(holders)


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
        linked = build_adjacency(graph.form, build, alone, 0, tables)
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
    receive = partial(build_adjacency, graph.form, vocabulary, ranges)
    return PartitionedGraph(
        links.shuffle(partitions, receive, held), ranges, vocabulary, slots, edges
    )
