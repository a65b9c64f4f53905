"""Fills the blank cells of an attribute, or checks its filled ones."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Floats
from cspm_spark.arrays.csr import KeyCounts, stack, take_rows
from cspm_spark.completion import kernels
from cspm_spark.completion.cells import CellBlend, Cells, Contexts, ImputationTask
from cspm_spark.completion.evidence import Channel
from cspm_spark.completion.targets import AttributeColumns, Column, Targets
from cspm_spark.dataflow.partitions import Frame, union_over
from cspm_spark.dataflow.session import Caches
from cspm_spark.engines.exchange import MessageGraph, VertexState
from cspm_spark.engines.stats import MAX_VALUES, BuildOptions
from cspm_spark.inputs.edges import EdgeTypes
from cspm_spark.inputs.graph import Graph
from cspm_spark.model import display
from cspm_spark.progress import log

FILLED = {"value": pa.string(), "score": pa.float64(), "rank": pa.int64()}
CHECKED = {
    "value": pa.string(),
    "score": pa.float64(),
    "likeliest": pa.string(),
    "likeliest_score": pa.float64(),
}


def network_for(
    graph: Graph, names: Sequence[str], build: BuildOptions, caches: Caches
) -> MessageGraph:
    """To fill the cells of these attributes, any link is a clue, whatever its direction and type.
    And a rare value fills a cell too."""
    if not names:
        return MessageGraph(graph, build, caches)
    if build.min_frequency > 1:
        found = union_over(graph.attributes, "list the values", partial(_values_of, names))
        found.update([] if build.known is None else build.known.to_pylist())
        build = replace(build, known=pa.array(found, pa.string()) if found else None)
    return MessageGraph(replace(graph, directed=False, types=EdgeTypes()), build, caches)


def _values_of(names: Sequence[str], rows: pa.Table) -> Iterator[str]:
    for name in names:
        its = rows["value"].filter(pc.starts_with(rows["value"], f"{name}="))
        yield from its.unique()[: MAX_VALUES + 1].to_pylist()


class Imputer:
    """For one column. It gathers the evidence once, for any method."""

    def __init__(
        self,
        graph: Graph,
        network: MessageGraph,
        attributes: AttributeColumns,
        column: Column,
        targets: Targets,
        checking: bool = False,
    ) -> None:
        log.info("gathering the evidence on %r", column.name)
        self._values, self._attribute = network.vocabulary.values, attributes.of_value
        self._task = ImputationTask.of(
            column, checking, targets.chosen is not None, graph.sides, network
        )
        self._evidence = self._task.evidence(network, targets.states(self._task.plan, self._values))
        self.schema = pa.schema({"id": graph.id_type} | (CHECKED if checking else FILLED))

    def rows(self, method: str, top: int) -> Frame:
        task, schema = self._task, self.schema
        judge: Callable[[Cells], Floats] = (
            Cells.vote if method == "neighbours" else attrgetter("prior")
        )
        judge = self._blend if method == "blend" else judge
        listing = partial(
            _checked if task.checking else partial(_filled, top),
            self._values.take(task.column.values),
        )

        def of_asked(state: VertexState) -> pa.Table:
            cells = Cells(task, state)
            blocks = cells.blocks(task.is_asked(state.ids, cells.cell, cells.facts))
            tables = (pa.table(listing(block, judge(block)), schema=schema) for block in blocks)
            return pa.concat_tables([schema.empty_table(), *tables]).combine_chunks()

        return self._evidence.map(of_asked)

    @cached_property
    def _blend(self) -> CellBlend:
        found = self._evidence.map(partial(_examples, self._task))
        together, state = found.reduce(
            "take examples", lambda a, b: (a[0].plus(b[0]), stack([a[1], b[1]]))
        )
        state = take_rows(state, np.array(pc.sort_indices(state.ids), np.int64))
        return CellBlend(Contexts.of(together, self._task, self._attribute)).fitted(
            Cells(self._task, state)
        )

    def reasons(self, rows: list[dict[str, Any]]) -> dict[tuple[Any, str], str]:
        """For those of some checked rows that are of this column, by id and value."""
        values = self._values.take(self._task.column.values).to_pylist()
        rows = [row for row in rows if row["value"] in values]
        if not rows:
            return {}
        ids = pa.array([row["id"] for row in rows], self.schema.field("id").type)
        found = self._evidence.map(
            lambda s: take_rows(s, np.flatnonzero(pc.is_in(s.ids, ids)))
        ).collect("find reasons")
        state = stack(found)
        cells = Cells(self._task, take_rows(state, np.array(pc.index_in(ids, state.ids), np.int64)))
        return {
            (row["id"], row["value"]): self._reason(
                cells, n, values.index(row["likeliest"]), values
            )
            for n, row in enumerate(rows)
        }

    def _reason(self, cells: Cells, n: int, best: int, values: list[str]) -> str:
        """The plain count that favours the likeliest value most over the stored one."""
        name, stored = display.value(self._task.column.name), cells.cell[n]
        if best == stored:
            return "no other value is likelier"
        others = f"with a{'n' if name[0].lower() in 'aeiou' else ''} {name}"
        counts = {("its", f"neighbours {others}"): cells.around(Channel.COUNT)[n]}
        (row, table, *_), (vertex, context, *_) = self._blend.contexts, cells.contexts
        for value in sorted(
            context[(vertex == n) & (context < len(self._values)) & (row[context] >= 0)]
        ):
            shown = display.value(self._values[value].as_py())
            counts["the", f"others with {shown}"] = table[row[value]] - cells.own[n]
        (the, whom), count = max(
            counts.items(), key=lambda c: (c[1][best] - c[1][stored]) / (c[1].sum() + 2)
        )
        if count[best] <= count[stored]:
            return "the clues are indirect, from its neighbours' other values and links"
        most = f"{count[best]:,.0f} of {the} {count.sum():,.0f} {whom}"
        return f"{most} have {display.value(values[best])}, and {count[stored]:,.0f} its own value"


def _examples(task: ImputationTask, state: VertexState) -> tuple[KeyCounts, VertexState]:
    cells = Cells(task, state)
    return cells.together(), take_rows(state, np.flatnonzero(cells.is_example))


def _filled(top: int, values: pa.Array, cells: Cells, chance: Floats) -> list[Any]:
    best = kernels.ranked(chance, cells.prior, top)
    vertex, place = np.indices(best.shape).reshape(2, -1)
    value = best.ravel()
    return [cells.state.ids.take(vertex), values.take(value), chance[vertex, value], place + 1]


def _checked(values: pa.Array, cells: Cells, chance: Floats) -> list[Any]:
    stored, likeliest = values.take(cells.cell), values.take(chance.argmax(axis=1))
    return [cells.state.ids, stored, chance[cells.own], likeliest, chance.max(axis=1)]
