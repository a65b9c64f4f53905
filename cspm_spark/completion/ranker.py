"""From scores to rows: each chosen vertex's best values, and the a-stars behind them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Floats
from cspm_spark.arrays.ragged_arrow import to_rows, whole
from cspm_spark.completion import kernels, methods
from cspm_spark.completion.clues import Clues
from cspm_spark.completion.evidence import Channel, Plan
from cspm_spark.completion.knowledge import Support
from cspm_spark.completion.methods import DenseScores, Method
from cspm_spark.model.schemas import VALUE_SET

COLUMNS = {
    "value": pa.string(),
    "score": pa.float64(),
    "rank": pa.int64(),
    "astar_rank": pa.int64(),
    "astar_core": VALUE_SET,
    "astar_leaves": VALUE_SET,
    "finding_rank": pa.int64(),
    "finding_leaves": VALUE_SET,
}


@dataclass(frozen=True)
class Ranker:
    plan: Plan
    method: Method
    fuse_with: Method | None
    top: int
    popularity: Floats
    values: pa.Array
    support: Support
    clues: Clues
    schema: pa.Schema

    def __call__(self, table: pa.Table) -> pa.Table:
        entries = self.plan.entries(to_rows(table["facts"]))
        table = table.filter(entries.found_in(Channel.CHOSEN, len(table)))
        blocks = methods.blocks(self.plan, whole(table["id"]), to_rows(table["facts"]))
        ranked = [self.schema.empty_table(), *map(self._ranked, blocks)]
        return pa.concat_tables(ranked).combine_chunks()

    def _ranked(self, block: DenseScores) -> pa.Table:
        scores, ties = self.method(block), self.popularity[None]
        if self.fuse_with:
            scores, ties = methods.fused(scores, self.fuse_with(block)), scores
        scores = np.where(block.own, -np.inf, scores)
        best = kernels.highest(scores, ties, min(self.top, self.plan.values))
        keys = (-np.take_along_axis(x, best, axis=1) for x in (ties, scores))
        best = np.take_along_axis(best, np.lexsort((best, *keys)), axis=1)
        vertex, place = np.nonzero(~np.take_along_axis(block.own, best, axis=1))
        vertex, value = vertex.copy(), best[vertex, place]
        line = kernels.supporting_lines(block.around, vertex, value, self.support.astars)
        columns = [
            block.ids.take(vertex),
            self.values.take(value),
            scores[vertex, value],
            place + 1,
        ]
        named = self.support.rows.take(pa.array(line, mask=line < 0))
        found = self.clues.named(block, vertex, value)
        return pa.table([*columns, *named.columns, *found.columns], schema=self.schema)
