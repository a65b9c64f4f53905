"""Builds the neighbourhoods on Spark, in one pass over the edges and two shuffles of blocks.

1. Each edge goes to the partitions that own its ends, and each attribute row to its owner.
2. A partition links its rows. To each other partition it sends the values of those of its vertices
   that have a neighbour there, once each, and who those neighbours are.
3. A partition gathers what it has received.

A row of these shuffles is a block for one partition, which kernels make and read.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Ids
from cspm_spark.arrays.hashing import as_numbers, groups_of
from cspm_spark.arrays.ragged import Lists, offsets, transpose
from cspm_spark.arrays.ragged_arrow import as_ids, whole
from cspm_spark.dataflow.machine import task_count
from cspm_spark.dataflow.partitions import Frame, Mail, Partitions
from cspm_spark.dataflow.session import Caches, job
from cspm_spark.dataflow.spark_partitions import SparkPartitions
from cspm_spark.engines.census import Census, Frequent, Vocabulary
from cspm_spark.engines.kernels.arcs import distinct_by_owner, neighbours
from cspm_spark.engines.linking import Linked, Loading, distinct_attributes, link
from cspm_spark.engines.neighbourhoods import Built, Gathering, Neighbourhoods, row_ranges, work_in
from cspm_spark.engines.owners import Owners, Work
from cspm_spark.engines.sampling import ArcSample, Ends
from cspm_spark.errors import InputError
from cspm_spark.inputs.meaning.graph import Graph

BYTES_PER_TASK = 256 << 20  # what a Python worker may need for its partition
_SMALLEST_TASK, _ROWS_PER_SAMPLE, _LEAST_SAMPLE = 8 << 20, 4096, 64
# What linking takes for a row, besides copies of the row; and gathering, for a neighbour's value.
_BYTES_PER_ROW, _BYTES_PER_VALUE = 80, 12


class LinkedPartitions(NamedTuple):
    partitions: Partitions[Linked]
    owners: Owners
    vocabulary: Vocabulary


class _Message(NamedTuple):
    """From one partition to another: for some of the receiver's ids, their neighbours here."""

    side: int
    ids: pa.Array
    neighbours: Lists  # rows of `senders`
    senders: Ends


class _Home(NamedTuple):
    """From a partition to itself: its vertices with attributes."""

    ids: pa.Array
    held: Lists
    census: Census


class _Gathered(NamedTuple):
    parts: list[Neighbourhoods]
    samples: list[list[ArcSample]]
    census: Census
    refusal: InputError | None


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
    start, order = transpose(Lists.of_one_each(partition), int(partition.max(initial=0)) + 1)
    table = table.take(row[order])
    for number in np.flatnonzero(np.diff(start)).tolist():
        yield number, table[start[number] : start[number + 1]]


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
    sums = pa.concat_tables(tables).group_by("value", use_threads=False)
    rows = sums.aggregate([("frequency", "sum")]).select(["value", "frequency_sum"])
    return loading.frequent(rows.rename_columns(["value", "frequency"])), sum(holders)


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
    return loading.vocabulary(frequent), holders


def _link(
    linker: Callable[..., Linked], owners: Owners, number: int, tables: list[pa.Table]
) -> Linked:
    edges, attributes = ([t for t in tables if name in t.column_names] for name in ("src", "id"))
    return linker(edges, attributes, owns=lambda ids: owners.of(ids) == number)


def partition_graph(graph: Graph, loading: Loading, slots: int, caches: Caches) -> LinkedPartitions:
    # What Python has to prepare is prepared once.
    attributes, edges = graph.attributes.kept(caches), graph.edges
    cells = _sized(attributes, ("id",), "size the attributes")
    attribute_bytes = _BYTES_PER_ROW * cells.rows + 2 * cells.bytes
    tasks = _tasks(attribute_bytes, slots)
    vocabulary, holders = _vocabulary(attributes, graph.id_type, loading, tasks)

    assert isinstance(edges, SparkPartitions)
    edges = edges if edges.is_plain or edges.is_quick else edges.kept(caches)
    arcs = _sized(edges, ("src", "dst"), "size the edges")
    values = int(vocabulary.frequency.sum()) / holders
    per_row = max(_BYTES_PER_ROW, int(_BYTES_PER_VALUE * values))
    edge_bytes = 2 * (arcs.rows * per_row + 2 * arcs.bytes)
    partitions = max(_tasks(attribute_bytes + edge_bytes, slots), loading.placement.partitions or 1)
    owners = Owners.of_equal(arcs.work(edge_bytes) + cells.work(attribute_bytes), partitions)
    links = edges.map(partial(_to_owners, ("src", "dst"), owners.of))
    held = attributes.map(partial(_to_owners, ("id",), owners.of))
    linker = partial(
        link,
        id_type=graph.id_type,
        directed=graph.directed,
        types=graph.types.count,
        loading=loading,
    )
    receive = partial(_link, partial(linker, vocabulary=vocabulary), owners)
    return LinkedPartitions(links.shuffle(partitions, receive, held), owners, vocabulary)


def _messages(owners: Owners, gather: Gathering, linked: Linked) -> Mail[_Message | _Home]:
    ids, own, held, _, _, census = linked
    holds = held.lengths() > 0
    vertices = np.flatnonzero(holds)
    # A partition whose only rows have a null id has no vertex, but still has its census.
    yield owners.home(ids.filter(own)), _Home(ids.take(vertices), held.take(vertices), census)
    for number, receivers in owners.members(ids).filled():
        for side, arcs in enumerate(gather.sides(linked)):
            found = neighbours(arcs, receivers, holds)
            some = np.flatnonzero(found.lengths())
            wanted = np.zeros(vertices.max(initial=0) + 1, np.bool_)
            wanted[found.item] = True
            senders = offsets(wanted).astype(np.uint32)[found.item]
            rows = Lists(np.append(found.start[some], len(senders)), senders)
            used = np.flatnonzero(wanted)
            theirs = gather.ends(ids.take(used), held.take(used))
            yield number, _Message(side, ids.take(receivers[some]), rows, theirs)


def _gather(gather: Gathering, number: int, mail: list[_Message | _Home]) -> _Gathered:
    homes = [message for message in mail if isinstance(message, _Home)]
    messages = [message for message in mail if isinstance(message, _Message)]
    mail.clear()
    census = Census()
    for home in homes:
        census = census.plus(home.census)
    if not any(len(home.ids) for home in homes):
        return _Gathered([], [], census, None)
    ids, held = pa.concat_arrays([h.ids for h in homes]), Lists.join([h.held for h in homes])

    theirs = Ends.join([message.senders for message in messages])
    first = offsets(np.array([len(message.senders.held.start) - 1 for message in messages]))
    sides = []
    for side in range(len(gather.kinds)):
        some = [n for n, message in enumerate(messages) if message.side == side]
        named = pa.concat_arrays([messages[n].ids for n in some])
        rows = Lists.join([messages[n].neighbours for n in some])
        shift = np.repeat(first[some], [len(messages[n].neighbours.item) for n in some])
        # Vertices without attributes make up one last list, which is not read.
        owner = np.repeat(as_ids(pc.index_in(named, ids).fill_null(len(ids))), rows.lengths())
        sender = rows.item + shift.astype(np.uint32)
        sides.append(distinct_by_owner(owner, sender, len(ids) + 1, int(first[-1])))
    del messages
    try:
        found = [
            gather(
                ids[row_range],
                held.section(row_range.start, row_range.stop),
                [side.section(row_range.start, row_range.stop) for side in sides],
                theirs,
            )
            for row_range in row_ranges(
                np.sum([side.lengths()[:-1] for side in sides], axis=0), theirs.held
            )
        ]
    except InputError as refusal:  # Spark would retry the task, and log a stack trace each time
        return _Gathered([], [], census, refusal)
    return _Gathered([p for p, _ in found], [samples for _, samples in found], census, None)


def build(graph: Graph, loading: Loading, slots: int, caches: Caches) -> Built:
    linked, owners, vocabulary = partition_graph(graph, loading, slots, caches)
    gather = Gathering.of(vocabulary, loading, graph)
    messages = linked.map(partial(_messages, owners, gather))
    gathered = messages.shuffle(owners.number, partial(_gather, gather)).kept(caches)
    census, entries, samples, work, refusal = Census(), 0, [], [], None
    summaries = gathered.map(_summary).collect("gather the values around each vertex")
    for partition, its_entries, its_work in summaries:
        census, entries = census.plus(partition.census), entries + its_entries
        samples += partition.samples
        work += its_work
        refusal = refusal or partition.refusal
    census.refuse_if_empty()
    if refusal:
        raise refusal
    parts = gathered.map(lambda partition: partition.parts)
    return Built(parts, entries, vocabulary, census, samples, work)


def _summary(partition: _Gathered) -> tuple[_Gathered, int, list[Work]]:
    """All but the neighbourhoods, which stay on the executors."""
    entries = sum(part.entries() for part in partition.parts)
    return partition._replace(parts=[]), entries, work_in(partition.parts)
