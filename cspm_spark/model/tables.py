"""Draws a model's tables from what a run has found."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.csr import CsrLists, even_ranges, offsets
from cspm_spark.dataflow.partitions import KeyedRecords, Partitions
from cspm_spark.dataflow.table import CELLS_PER_PARTITION, SetDictionary, Table, decode_sets
from cspm_spark.engines.engine import EncodedShard, GraphEngine
from cspm_spark.findings.finder import Findings
from cspm_spark.model.folder import FINDINGS, SCHEMAS, TYPED_LEAVES, VALUE_PAIRS, VALUE_SET
from cspm_spark.search import objective
from cspm_spark.search.algorithms import Round
from cspm_spark.search.code_table import CodeTable, LineList, cell_keys, cells
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.decoding import leafset_values
from cspm_spark.search.objective import Usage

LINES_PER_PART = 250_000


@dataclass(frozen=True)
class LineCodes:
    """Here a leafset goes by its place among those in use, when they are sorted by content."""

    total: Ints  # by coreset
    core_code: Floats
    usage: Usage
    lines: int

    def lengths(self, core: Ints, frequency: Ints) -> tuple[Floats, Floats]:
        leaf_code = objective.code_bits(frequency, self.total[core])
        # Rounded, so that codes of equal length tie and content decides.
        return leaf_code, np.round(self.core_code[core] + leaf_code, 10)

    def rows(self, rank: Ints, core: Ints, place: Ints, frequency: Ints) -> pa.Table:
        columns = [rank, core, place, frequency, self.total[core], *self.lengths(core, frequency)]
        strength = self.strength(core, place, frequency)
        return pa.table([*columns, *strength], names=SCHEMAS["astars"].names)

    def strength(self, core: Ints, place: Ints, frequency: Ints) -> objective.Strength:
        return objective.strength(core, place, frequency, self.usage, self.lines)


class LineRanking:
    """Lines go by code length, then coreset, then leafset. The first two depend only on a line's
    cell in the histogram, so that gives the rank at which each cell begins."""

    def __init__(self, table: CodeTable, usage: Usage, leafsets: CsrLists) -> None:
        in_use, histogram = table.in_use().astype(np.int64), table.histogram
        in_use = in_use[np.asarray(pc.sort_indices(_as_keys(leafsets.take(in_use))))]
        self.leafsets, self.place = leafsets.take(in_use), np.full(table.leafsets, -1)
        self.place[in_use] = np.arange(len(in_use))
        usage = usage._replace(leafsets=usage.leafsets.take(in_use))
        lines = int(histogram.sums.sum())
        self.line_codes = LineCodes(table.coresets.total, table.codes.core, usage, lines)
        self._histogram = histogram

    def significant(self, lines: Partitions[LineList]) -> int:
        codes, place = self.line_codes, self.place

        def count(some: LineList) -> int:
            found = codes.strength(some.core.astype(np.int64), place[some.leafset], some.frequency)
            return int(found.significant.sum())

        return lines.map(count).fold("count significant a-stars", int, operator.add) or 0

    def ranked(self, lines: Partitions[LineList], priced: bool) -> Partitions[pa.Table]:
        """A task for each part, so that Spark writes the parts in order.

        Lines that are not `priced` have only the columns of `value_pairs`.
        """
        codes, place, histogram = self.line_codes, self.place, self._histogram
        order = np.argsort(codes.lengths(*cells(histogram))[1], kind="stable")
        first, key, turn_of = offsets(histogram.sums[order])[:-1], histogram.key, np.argsort(order)
        starts = np.unique(first // LINES_PER_PART, return_index=True)[1]  # the turns, by part
        core, frequency = (side[order] for side in cells(histogram))

        def send(some: LineList) -> KeyedRecords[Ints]:
            turn = turn_of[np.searchsorted(key, cell_keys(some))]
            keys = np.sort(turn << 32 | place[some.leafset])
            parts = np.split(keys, np.searchsorted(keys, starts[1:] << 32))
            return [(number, part) for number, part in enumerate(parts) if len(part)]

        def receive(part: int, records: list[Ints]) -> pa.Table:
            turn, leafset = np.divmod(np.sort(np.concatenate(records)), 2**32)
            rank = first[turn[0]] + 1 + np.arange(len(turn))
            if not priced:
                sets = core[turn].astype(np.int32), leafset.astype(np.int32)
                return pa.table([rank, *sets, frequency[turn]], names=SCHEMAS[VALUE_PAIRS].names)
            return codes.rows(rank, core[turn], leafset, frequency[turn])

        return lines.map(send).shuffle(max(len(starts), 1), receive)


def _as_keys(lists: CsrLists) -> pa.Array:
    """Each list as a byte string. They sort as the lists do."""
    buffers = [None, pa.py_buffer(4 * lists.start), pa.py_buffer(lists.item.astype(">u4"))]
    return pa.Array.from_buffers(pa.large_binary(), len(lists.start) - 1, buffers)


def _table(name: str, columns: Iterable[object], **sets: SetDictionary) -> Table:
    return Table.of(pa.table([*columns], names=SCHEMAS[name].names), **sets)


class CodeTables:
    """Of a database that a search has finished with."""

    def __init__(self, coded: CodedGraph, engine: GraphEngine) -> None:
        self._coded, self._engine = coded, engine
        self._leafsets = leafset_values(len(engine.leaves), coded.history()[0]), engine.leaves
        self._coresets = coded.coresets.sets, engine.vocabulary.values

    def history(self, rounds: Sequence[Round]) -> dict[str, Table]:
        record = np.array([row[:-1] for row in rounds], np.int64).reshape(-1, 4)
        number, merges, leafsets, evaluations = record.T.copy()
        pairs, gains = self._coded.history()
        total = self._coded.initial.total_bits - np.array([row.saved_bits for row in rounds], float)
        steps = np.arange(1, len(gains) + 1), np.repeat(number, merges), *pairs, gains
        possible = leafsets * (leafsets - 1) // 2
        return {
            "merges": _table("merges", steps, left=self._leafsets, right=self._leafsets),
            "rounds": _table("rounds", [number, merges, evaluations, possible, total]),
        }

    def tables(self) -> dict[str, Table]:
        """Those that grow only with the values."""
        values, frequency = self._engine.vocabulary.values, self._engine.vocabulary.frequency
        codes = self._coded.table.codes
        order = self._coded.coresets.order
        types = self._engine.types
        coresets = np.arange(1, len(order) + 1), order, codes.usage[order], codes.core[order]
        standard = values, frequency, objective.code_bits(frequency)
        tables = {
            "coresets": _table("coresets", coresets, values=self._coresets),
            "standard_table": _table("standard_table", standard),
        }
        if types:
            kind, value = np.divmod(np.arange(len(self._engine.leaves)), len(values))
            names = pa.array([(types.names or [None])[k.type] for k in types.kinds], pa.string())
            incoming = pa.array([k.incoming for k in types.kinds])
            columns = self._engine.leaves, names.take(kind), incoming.take(kind), values.take(value)
            tables[TYPED_LEAVES] = _table(TYPED_LEAVES, [*columns, codes.standard])
        return tables

    def positions(self) -> Table:
        """The paper's inverted database: every vertex of every line."""
        rows = partial(_positions, {"core": self._coresets, "leaves": self._leafsets})
        schema = pa.schema({"core": VALUE_SET, "leaves": VALUE_SET, "id": self._engine.id_type})
        size = int(self._coded.table.positions.sum())
        return self._engine.sides.outside(
            Table(self._engine.encoded().map(rows), schema, size=size)
        )

    @cached_property
    def ranking(self) -> LineRanking:
        return LineRanking(self._coded.table, self._coded.usage(), self._leafsets[0])

    def lines(self, name: str) -> Table:
        """As the table of a-stars, or that of value pairs."""
        ranking = self.ranking
        if name != "astars":
            self._engine.end_search()  # these lines can be the largest thing of such a run
        sets = {"core": self._coresets, "leaves": (ranking.leafsets, self._engine.leaves)}
        ranked = ranking.ranked(self._coded.table.partitions(), priced=name == "astars")
        return Table(ranked, SCHEMAS[name], sets, ranking.line_codes.lines)


def _positions(sets: dict[str, SetDictionary], shard: EncodedShard) -> Iterator[pa.Table]:
    for vertex, core, leafset in lines_by_vertex(shard.cores, shard.covers):
        rows = pa.table({"core": core, "leaves": leafset, "id": shard.ids.take(vertex)})
        yield from decode_sets(sets, rows)


def lines_by_vertex(cores: CsrLists, covers: CsrLists) -> Iterator[tuple[Ints, Ids, Ids]]:
    """The vertex, coreset and leafset of every position, a partition at a time."""
    sizes = cores.lengths() * covers.lengths()
    for span in even_ranges(sizes, int(sizes.sum()) // CELLS_PER_PARTITION + 1):
        some = cores.section(span.start, span.stop)
        vertex = some.parent_rows().astype(np.int64) + span.start
        leaves = covers.take(vertex)
        line = leaves.parent_rows()
        yield vertex[line], some.item[line], leaves.item


def table_of(name: str, rows: Iterable[Any]) -> Table:
    """From named tuples, which are numbered in the first column."""
    cells = [{SCHEMAS[name].names[0]: n, **row._asdict()} for n, row in enumerate(rows, 1)]
    return Table.of(pa.Table.from_pylist(cells, SCHEMAS[name]))


def findings_table(found: Findings, engine: GraphEngine) -> Table:
    row, values = np.arange(len(found.gain)), engine.vocabulary.values
    kinds = [
        "alike" if core == tuple(leaf % len(values) for leaf in leaves) else "news"
        for core, leaves in zip(found.cores.as_tuples(), found.leaves.as_tuples(), strict=True)
    ]
    *strength, holders = found.strength
    more = pa.array(found.mirror_of, pa.int64()), holders, pa.array(kinds, pa.string())
    sets = {"core": (found.cores, values), "leaves": (found.leaves, engine.leaves)}
    return _table(FINDINGS, [row + 1, row, row, *strength, found.gain, *more], **sets)
