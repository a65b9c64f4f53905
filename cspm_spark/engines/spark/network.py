"""Messages to neighbours on Spark: one join and one shuffle for each exchange."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged import Lists, transpose
from cspm_spark.arrays.ragged_arrow import as_ids, to_rows, whole
from cspm_spark.dataflow.machine import task_count
from cspm_spark.dataflow.partitions import Frame, cut
from cspm_spark.dataflow.session import Caches, DataFrame, SparkSession, count_slots, job
from cspm_spark.dataflow.spark_partitions import SparkPartitions
from cspm_spark.engines.census import Census
from cspm_spark.engines.linking import Linked, Loading
from cspm_spark.engines.network import Update, all_neighbours, updated, vertex_table
from cspm_spark.engines.spark.build import partition_graph
from cspm_spark.errors import counted
from cspm_spark.inputs.meaning.graph import Graph

_ARCS_PER_TASK = 2_000_000
_BYTES_PER_TASK, _BYTES_PER_ENTRY = 128 << 20, 12


class SparkNetwork:
    def __init__(self, spark: SparkSession, graph: Graph, loading: Loading) -> None:
        self._spark, self._cache = spark, Caches()
        self._schema = f"id {graph.id_type_in_sql}, facts binary, message binary"
        self._slots, self._partitions = count_slots(spark), loading.placement.partitions
        try:
            linked, _, self.vocabulary = partition_graph(graph, loading, self._slots, self._cache)
            self._linked = linked.kept(self._cache)
            census = self._linked.fold(
                "count edges", lambda partition: partition.census, Census.plus
            )
            self.counts = (census or Census()).counts(self.vocabulary, graph.directed)
        except BaseException:
            self.close()
            raise
        self._size = self.counts.edges * (1 if graph.directed else 2)
        self._tasks = self._partitions or task_count(self._size, _ARCS_PER_TASK, self._slots)
        arcs = self._linked.map(_arcs)
        assert isinstance(arcs, SparkPartitions)
        ends = f"src {graph.id_type_in_sql}, dst {graph.id_type_in_sql}"
        # By sender, so that the join does not shuffle them again.
        self._arcs = arcs.to_spark(ends).repartition(self._tasks, "dst")

    def vertices(self, with_degree: bool) -> Frame:
        if with_degree:  # wanted only if there are further hops
            self._cache.on_disk(self._arcs)
        return self._linked.map(partial(vertex_table, with_degree))

    def exchange(
        self, states: Sequence[Frame], width: int, hops: Sequence[Update], passed_on: int
    ) -> Frame:
        """One query for all hops, of which Spark can compute again whatever an executor loses."""
        tables = []
        for frame in states:
            assert isinstance(frame, SparkPartitions)
            tables.append(
                frame.rows if frame.is_plain else self._cache.on_disk(frame.to_spark(self._schema))
            )
        table = reduce(lambda a, b: a.union(b), tables)
        with job(self._spark, f"send to neighbours, {counted(len(hops), 'hop')}"):
            kept, sent = table.selectExpr("sum(length(facts))", "avg(length(message))").collect()[0]
            for update in hops:
                size = int(kept + (sent + 8) * self._size)
                tasks = self._partitions or task_count(size, _BYTES_PER_TASK, self._slots)
                rows = self._delivered(table).repartition(tasks, "id")
                table = rows.mapInArrow(partial(_add_up, width, update), self._schema)
                sent = _BYTES_PER_ENTRY * passed_on
            self._cache.on_disk(table).count()
        return SparkPartitions(table)

    def _delivered(self, table: DataFrame) -> DataFrame:
        """`(id, facts)`. The table is named once, or the plan would double with every hop."""
        rows = table.selectExpr("id", "posexplode(array(facts, message)) as (sent, facts)")
        rows = rows.where("sent = 0 or length(facts) > 0").repartition(self._tasks, "id")
        arcs = self._arcs
        joined = rows.hint("shuffle_hash").join(
            arcs, (rows.id == arcs.dst) & (rows.sent == 1), "left"
        )
        return joined.where("sent = 0 or src is not null").selectExpr(
            "coalesce(src, id) as id", "facts"
        )

    def close(self) -> None:
        self._cache.close()


def _arcs(linked: Linked) -> Iterator[pa.Table]:
    """Those that leave the partition's own vertices."""
    around = all_neighbours(linked)
    src = around.owners()
    for rows in cut(pa.table({"src": src, "dst": around.item}).filter(linked.own[src])):
        yield pa.table({end: linked.ids.take(rows[end]) for end in rows.column_names})


def _add_up(
    width: int, update: Update, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    if found := list(batches):
        table = pa.Table.from_batches(found)
        ids, rows = pc.dictionary_encode(whole(table["id"])), to_rows(table["facts"])
        del found, table
        sources = transpose(Lists.of_one_each(as_ids(ids.indices)), len(ids.dictionary))
        for partition in updated(ids.dictionary, sources, rows, width, update):
            yield from partition.to_batches(10_000)
