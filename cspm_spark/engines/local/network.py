"""Messages to neighbours in this process."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged import Lists, offsets, stack, sum_rows, transpose
from cspm_spark.arrays.ragged_arrow import as_ids, to_rows
from cspm_spark.dataflow.partitions import Frame, LocalPartitions
from cspm_spark.engines.linking import Loading, link_whole
from cspm_spark.engines.network import Update, all_neighbours, updated, vertex_table
from cspm_spark.inputs.meaning.graph import Graph


class LocalNetwork:
    def __init__(self, graph: Graph, loading: Loading) -> None:
        self._linked = linked = link_whole(graph, loading)
        self._ids, self._around = linked.ids, all_neighbours(linked)
        self.vocabulary = linked.vocabulary
        self.counts = linked.census.counts(self.vocabulary, graph.directed)

    def vertices(self, with_degree: bool) -> Frame:
        return LocalPartitions([vertex_table(with_degree, self._linked)])

    def exchange(
        self, states: Sequence[Frame], width: int, hops: Sequence[Update], passed_on: int
    ) -> Frame:
        for update in hops:
            states = [self._hop(states, width, update)]
        return states[0]

    def _hop(self, states: Sequence[Frame], width: int, update: Update) -> Frame:
        table = pa.concat_tables(partition for frame in states for partition in frame.collect())
        strangers = table["id"].filter(pc.invert(pc.is_in(table["id"], self._ids))).unique()
        ids = pa.concat_arrays([self._ids, strangers])
        vertex = as_ids(pc.index_in(table["id"], ids))
        own = transpose(Lists.of_one_each(vertex), len(ids))
        # Each vertex's messages are added up first, so that its neighbours can read them by number.
        facts, messages = (
            sum_rows(own, to_rows(table[name]), width) for name in ("facts", "message")
        )
        present = np.flatnonzero(own.lengths())
        around = Lists(np.pad(self._around.start, (0, len(strangers)), "edge"), self._around.item)
        around = around.take(present)
        item = np.insert(around.item, around.start[:-1], len(ids) + present)
        sources = Lists(offsets(around.lengths() + 1), item)
        return LocalPartitions(
            updated(ids.take(present), sources, stack([messages, facts]), width, update)
        )

    def close(self) -> None:
        pass
