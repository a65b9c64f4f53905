"""The graph with its edges kept, for work in which vertices send to their neighbours.

A state is a frame of `(id, facts, message)`. Facts and messages are sparse rows of integers,
so their sums are the same in any order and on either engine.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.ragged import Lists, Rows, even_cuts, offsets, sum_rows
from cspm_spark.arrays.ragged_arrow import from_lists, from_rows
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.engines.census import Counts, Vocabulary
from cspm_spark.engines.kernels.arcs import neighbours
from cspm_spark.engines.linking import Linked

Update = Callable[[pa.Array, Rows], tuple[Rows, Rows]]  # ids and sums to facts and messages

ENTRIES_PER_PARTITION = 1_000_000


class Network(Protocol):
    vocabulary: Vocabulary
    counts: Counts

    def vertices(self, with_degree: bool) -> Frame:
        """`(id, held, degree)`, with or without attributes. A degree that is not wanted is 0."""

    def exchange(
        self, states: Sequence[Frame], width: int, hops: Sequence[Update], passed_on: int
    ) -> Frame:
        """At each hop, each vertex adds up its facts and its neighbours' messages.

        Keys are below `width`. A message of a later hop has at most `passed_on` entries.
        """

    def close(self) -> None: ...


def state(ids: pa.Array, facts: Rows, message: Rows | None = None) -> pa.Table:
    message = Rows.none(len(ids)) if message is None else message
    return pa.table({"id": ids, "facts": from_rows(facts), "message": from_rows(message)})


def updated(
    ids: pa.Array, sources: Lists, rows: Rows, width: int, update: Update
) -> list[pa.Table]:
    """`sources` lists the rows that each vertex adds up."""
    start = offsets(np.minimum(sources.sums(np.diff(rows.start)), width))
    cuts = even_cuts(start, int(start[-1]) // ENTRIES_PER_PARTITION + 1).tolist()
    return [
        state(ids[a:b], *update(ids[a:b], sum_rows(sources.section(a, b), rows, width)))
        for a, b in pairwise(cuts)
    ]


def all_neighbours(linked: Linked) -> Lists:
    everyone = np.arange(len(linked.ids), dtype=np.uint32)
    return neighbours(linked.ways[0].forward, everyone, np.ones(len(everyone), np.bool_))


def vertex_table(with_degree: bool, linked: Linked) -> pa.Table:
    ((forward, backward),) = linked.ways
    held, degree = linked.held, forward.degrees()
    exists = linked.own & (held.lengths() + degree + backward.degrees() > 0)
    columns = {"id": linked.ids, "held": from_lists(held), "degree": degree * with_degree}
    return pa.table(columns).filter(exists)
