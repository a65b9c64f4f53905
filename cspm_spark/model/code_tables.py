"""Draws a model's tables from what the searches have found."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.engines.engine import GraphEngine
from cspm_spark.model.numbered_table import NumberedTable
from cspm_spark.model.positions import Positions
from cspm_spark.model.schemas import SCHEMAS, TYPED_LEAVES
from cspm_spark.runtime.compiling import Floats, Ids, Ints
from cspm_spark.runtime.pieces import LocalPieces
from cspm_spark.runtime.ragged import Lists
from cspm_spark.search import objective
from cspm_spark.search.database import InvertedDatabase
from cspm_spark.search.decoding import members
from cspm_spark.search.driver import Round

_ROWS_AT_ONCE = 100_000  # so that they stay in the cache


class CodeTables:
    """Of a database that a search has finished with."""

    def __init__(self, database: InvertedDatabase, engine: GraphEngine) -> None:
        self._database, self._vocabulary, self._types = database, engine.vocabulary, engine.types
        self._names = engine.vocabulary.values, engine.leaves
        self._leafsets = members(len(engine.leaves), database.history()[0])
        self._coresets = database.coresets.sets

    def with_history(self, rounds: Sequence[Round]) -> dict[str, NumberedTable]:
        record = np.array([row[:-1] for row in rounds], np.int64).reshape(-1, 4)
        number, merges, leafsets, evaluations = record.T.copy()
        pairs, gains = self._database.history()
        total = self._database.initial.total_bits - np.array(
            [row.saved_bits for row in rounds], np.float64
        )
        return self.tables() | {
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
        values, frequency = self._vocabulary.values, self._vocabulary.frequency
        codes, order = self._database.table.codes, self._database.coresets.order
        coresets = [np.arange(1, len(order) + 1), order, codes.usage[order], codes.core[order]]
        return {
            "astars": self._astars(),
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
        return self._table(TYPED_LEAVES, [*columns, self._database.table.codes.standard])

    def positions(self) -> Positions:
        return Positions(self._coresets, self._leafsets, *self._names)

    def _table(self, name: str, columns: Sequence[object], **sets: Lists) -> NumberedTable:
        return NumberedTable(pa.table(list(columns), names=SCHEMAS[name].names), sets, *self._names)

    def _astars(self) -> NumberedTable:
        table, usage = self._database.table, self._database.usage()
        leafset, core, frequency = table.line_list()
        place = _places(self._leafsets, table.in_use())

        def codes(rows: slice | Ints) -> tuple[Floats, Floats]:
            leaf_code = objective.code_bits(frequency[rows], table.coresets.total[core[rows]])
            # Rounded, so that codes of equal length tie and content decides.
            return leaf_code, np.round(table.codes.core[core[rows]] + leaf_code, 10)

        order = np.argsort(core.astype(np.int64) << 32 | place[leafset])
        order = order[np.argsort(codes(slice(None))[1][order], kind="stable")]

        def ranked(first: int) -> pa.Table:
            rows = order[first : first + _ROWS_AT_ONCE]
            cores, leaves, both = core[rows], leafset[rows], frequency[rows]
            margins = usage.coresets[cores], usage.leafsets[leaves], usage.vertices
            columns: list[object] = [first + 1 + np.arange(len(rows)), cores, leaves, both]
            columns += table.coresets.total[cores], *codes(rows)
            columns += objective.strength(both, *margins, len(order))
            return self._table("astars", columns).rows

        parts = LocalPieces(list(range(0, max(len(order), 1), _ROWS_AT_ONCE))).map(ranked)
        sets = {"core": self._coresets, "leaves": self._leafsets}
        return NumberedTable(pa.concat_tables(parts.collect()), sets, *self._names)


def as_keys(lists: Lists) -> pa.Array:
    """Each list as a byte string. They sort as the lists do."""
    buffers = [None, pa.py_buffer(4 * lists.start), pa.py_buffer(lists.item.astype(">u4"))]
    return pa.Array.from_buffers(pa.large_binary(), len(lists.start) - 1, buffers)


def _places(lists: Lists, some: Ids) -> Ints:
    """The place of each of some lists, when those are sorted by content."""
    order = np.asarray(pc.sort_indices(as_keys(lists.take(some.astype(np.int64)))))
    place = np.zeros(len(lists.start), np.int64)
    place[some[order]] = np.arange(len(some))
    return place
