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
from cspm_spark.arrays.hashing import as_numbers, groups_of
from cspm_spark.arrays.ragged import grouped, sums_by, whole
from cspm_spark.dataflow.machine import task_count
from cspm_spark.dataflow.partitions import Frame, LocalPartitions, Mail, Partitions
from cspm_spark.dataflow.session import Caches, count_slots, job
from cspm_spark.dataflow.spark_partitions import SparkPartitions
from cspm_spark.engines.census import Frequent, Loading, Vocabulary, make_vocabulary
from cspm_spark.engines.linking import Linked, distinct_attributes, link
from cspm_spark.engines.placement import Owners, Work
from cspm_spark.errors import counted
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.progress import log

BYTES_PER_TASK = 256 << 20  # what a Python worker may need for its partition
_SMALLEST_TASK, _ROWS_PER_SAMPLE, _LEAST_SAMPLE = 8 << 20, 4096, 64
# What linking takes for a row, besides copies of the row; and gathering, for a neighbour's value.
_BYTES_PER_ROW, _BYTES_PER_VALUE = 80, 12


class LinkedGraph(NamedTuple):
    partitions: Partitions[Linked]
    owners: Owners
    vocabulary: Vocabulary
    slots: int | None  # Spark's
    edges: Frame  # the rows, for another pass


def _tasks(size: int, slots: int) -> int:
    return task_count(size, BYTES_PER_TASK, max(1, min(slots, size // _SMALLEST_TASK)))


class _Sized(NamedTuple):
    rows: int
    bytes: int
    ids: list[Work]  # a sample, with the rows that each stands for

    def work(self, size: int) -> list[Work]:
        total = sum(part.amount.sum() for part in self.ids)
        return [part._replace(amount=part.amount * size / total) for part in self.ids]


def _sized(frame: Frame, columns: tuple[str, ...], name: str) -> _Sized:
    assert isinstance(frame, SparkPartitions)
    if frame.is_plain:  # then most rows need not reach Python
        with job(frame.rows.sparkSession, name):
            rows = frame.rows.count()
        chance = min(max(1 / _ROWS_PER_SAMPLE, _LEAST_SAMPLE**2 / max(rows, 1)), 1.0)
        sample: Frame = SparkPartitions(frame.rows.sample(chance, 0))
        ids = sample.map(partial(_sampled, columns, 1)).collect(name)
        return _Sized(rows, 16 * rows, list(chain(*ids)))
    sampled = partial(_sampled, columns, _ROWS_PER_SAMPLE)
    found = frame.map(lambda table: (len(table), table.nbytes, sampled(table))).collect(name)
    counts, sizes, ids = map(list, zip((0, 0, []), *found, strict=True))
    return _Sized(sum(counts), sum(sizes), list(chain(*ids)))


def _sampled(columns: tuple[str, ...], one_in: int, table: pa.Table) -> list[Work]:
    step = max(min(one_in, len(table) // _LEAST_SAMPLE), 1)
    rows = table.take(np.arange(step // 2, len(table), step))
    ids = (as_numbers(whole(rows[name].drop_null())) for name in columns)
    return [Work(some, np.full(len(some), float(step))) for some in ids if len(some)]


def _to_owners(
    columns: tuple[str, ...], owner_of: Callable[[pa.Array], Ids], table: pa.Table
) -> Mail[pa.Table]:
    """Each row goes to the owner of each of its ids, once. A row with a null id goes once."""
    ends = [table[name] for name in columns]
    blank = "" if pa.types.is_string(ends[0].type) else 0
    partition, *others = (owner_of(whole(end.fill_null(blank))) for end in ends)
    row = np.arange(len(table), dtype=np.uint32)
    for other in others:
        again = (other != partition) & np.asarray(pc.and_(*(end.is_valid() for end in ends)))
        row, partition = np.append(row, row[again]), np.append(partition, other[again])
    return ((number, table.take(row[its])) for number, its in grouped(partition))


def _count_held(
    id_type: pa.DataType, partitions: int, number: int, tables: list[pa.Table]
) -> Mail[tuple[pa.Table, int]]:
    """The frequencies within a partition, by value, and once the number of its holders."""
    found = distinct_attributes(tables, id_type)
    yield 0, (found.frequencies()[:0], len(found.held.start) - 1)
    for partition, rows in _to_owners(
        ("value",), partial(groups_of, groups=partitions), found.frequencies()
    ):
        yield partition, (rows, 0)


def _frequent(
    loading: Loading, number: int, parts: list[tuple[pa.Table, int]]
) -> tuple[Frequent, int]:
    tables, holders = zip(*parts, strict=True)
    return Frequent.among(sums_by(["value"], *tables), loading), sum(holders)


def _vocabulary(
    attributes: Frame, id_type: pa.DataType, loading: Loading, tasks: int
) -> tuple[Vocabulary, int]:
    """And how many vertices have attributes. Rare values never reach the driver."""
    by_id = attributes.map(partial(_to_owners, ("id",), partial(groups_of, groups=tasks)))
    by_value = by_id.shuffle(tasks, partial(_count_held, id_type, tasks))
    found = by_value.shuffle(tasks, partial(_frequent, loading)).fold(
        "count attribute values", lambda part: part, lambda a, b: (a[0].plus(b[0]), a[1] + b[1])
    )
    frequent, holders = found or (None, 0)
    return make_vocabulary(frequent, loading), holders


def link_graph(graph: Graph, loading: Loading, caches: Caches, arc_bytes: int = 0) -> LinkedGraph:
    """`arc_bytes` are those of a message that a task may have to hold for each arc."""
    if graph.options["weight_column"] and not loading.sample:
        graph = replace(graph, edges=graph.edges.map(lambda rows: rows.drop_columns("weight")))
    if graph.spark is None:
        alone = Owners(np.empty(0, np.int64))
        tables = [*graph.edges.collect(), *graph.attributes.collect()]
        linked = link(graph.form, loading, alone, 0, tables)
        return LinkedGraph(LocalPartitions([linked]), alone, linked.vocabulary, None, graph.edges)
    # What Python has to prepare is prepared once.
    attributes, edges = graph.attributes.kept(caches), graph.edges
    cells = _sized(attributes, ("id",), "size the attributes")
    attribute_bytes = _BYTES_PER_ROW * cells.rows + 2 * cells.bytes
    tasks = _tasks(attribute_bytes, count_slots(graph.spark))
    vocabulary, holders = _vocabulary(attributes, graph.id_type, loading, tasks)

    assert isinstance(edges, SparkPartitions)
    edges = edges if edges.is_plain or edges.is_quick else edges.kept(caches)
    arcs = _sized(edges, ("src", "dst"), "size the edges")
    values = int(vocabulary.frequency.sum()) / holders
    per_row = max(_BYTES_PER_ROW, int(_BYTES_PER_VALUE * values), arc_bytes)
    edge_bytes = 2 * (arcs.rows * per_row + 2 * arcs.bytes)
    slots = count_slots(graph.spark)
    partitions = max(_tasks(attribute_bytes + edge_bytes, slots), loading.placement.partitions or 1)
    log.info("building in %s, for %s", counted(partitions, "task"), counted(slots, "slot"))
    owners = Owners.of_equal(arcs.work(edge_bytes) + cells.work(attribute_bytes), partitions)
    links = edges.map(partial(_to_owners, ("src", "dst"), owners.of))
    held = attributes.map(partial(_to_owners, ("id",), owners.of))
    receive = partial(link, graph.form, vocabulary, owners)
    return LinkedGraph(links.shuffle(partitions, receive, held), owners, vocabulary, slots, edges)
