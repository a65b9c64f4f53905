"""Draws a model's tables from what the searches have found."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.ragged import Lists
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.model.numbered_table import NumberedTable, SpreadTable
from cspm_spark.model.positions import Positions
from cspm_spark.model.ranking import Ranking
from cspm_spark.model.schemas import SCHEMAS, TYPED_LEAVES
from cspm_spark.search import objective
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.decoding import members
from cspm_spark.search.rounds import Round


class CodeTables:
    """Of a database that a search has finished with."""

    def __init__(self, coded: CodedGraph, engine: GraphEngine) -> None:
        self._coded, self._vocabulary, self._types = coded, engine.vocabulary, engine.types
        self._names = engine.vocabulary.values, engine.leaves
        self._leafsets = members(len(engine.leaves), coded.history()[0])
        self._coresets = coded.coresets.sets

    def history(self, rounds: Sequence[Round]) -> dict[str, NumberedTable]:
        record = np.array([row[:-1] for row in rounds], np.int64).reshape(-1, 4)
        number, merges, leafsets, evaluations = record.T.copy()
        pairs, gains = self._coded.history()
        total = self._coded.initial.total_bits - np.array(
            [row.saved_bits for row in rounds], np.float64
        )
        return {
            "merges": self._table(
                "merges",
                [np.arange(1, len(gains) + 1), np.repeat(number, merges), *pairs, gains],
                left=self._leafsets,
                right=self._leafsets,
            ),
            "rounds": self._table(
                "rounds", [number, merges, evaluations, leafsets * (leafsets - 1) // 2, total]
            ),
        }

    def tables(self) -> dict[str, NumberedTable]:
        """Those that grow only with the values."""
        values, frequency = self._vocabulary.values, self._vocabulary.frequency
        codes, order = self._coded.table.codes, self._coded.coresets.order
        coresets = [np.arange(1, len(order) + 1), order, codes.usage[order], codes.core[order]]
        return {
            "coresets": self._table("coresets", coresets, values=self._coresets),
            "standard_table": self._table(
                "standard_table", [values, frequency, objective.code_bits(frequency)]
            ),
        } | ({TYPED_LEAVES: self._typed_leaves()} if self._types else {})

    def _typed_leaves(self) -> NumberedTable:
        (values, leaves), types = self._names, self._types
        kind, value = np.divmod(np.arange(len(leaves)), len(values))
        names = pa.array(
            [types.names[k.type] if types.names else None for k in types.kinds], pa.string()
        )
        incoming = pa.array([k.incoming for k in types.kinds])
        columns = leaves, names.take(kind), incoming.take(kind), values.take(value)
        return self._table(TYPED_LEAVES, [*columns, self._coded.table.codes.standard])

    def positions(self) -> Positions:
        return Positions(self._coresets, self._leafsets, *self._names)

    def _table(self, name: str, columns: Sequence[object], **sets: Lists) -> NumberedTable:
        return NumberedTable(pa.table(list(columns), names=SCHEMAS[name].names), sets, *self._names)

    @cached_property
    def ranking(self) -> Ranking:
        return Ranking(self._coded.table, self._coded.usage(), self._leafsets)

    def astars(self) -> SpreadTable:
        ranking = self.ranking
        none = ranking.pricing.rows(*np.empty((4, 0), np.int64))
        form = NumberedTable(
            none, {"core": self._coresets, "leaves": ranking.leafsets}, *self._names
        )
        ranked = ranking.ranked(self._coded.table.partitions())
        return SpreadTable(ranked, ranking.pricing.lines, form)
