"""Prices the lines and puts them in order, partition by partition, wherever they were counted."""

import operator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Floats, Ints
from cspm_spark.arrays.ragged import CsrLists, offsets
from cspm_spark.dataflow.partitions import KeyedRecords, Partitions
from cspm_spark.model.schemas import SCHEMAS, VALUE_PAIRS
from cspm_spark.search import objective
from cspm_spark.search.code_table import CodeTable, LineList, cell_keys, cells
from cspm_spark.search.coded_graph import Usage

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
        margins = self.usage.coresets[core], self.usage.leafsets[place], self.usage.vertices
        return objective.strength(frequency, *margins, self.lines)


class LineRanking:
    """Lines go by code length, then coreset, then leafset. The first two depend only on a line's
    cell in the histogram, so that gives the rank at which each cell begins."""

    def __init__(self, table: CodeTable, usage: Usage, leafsets: CsrLists) -> None:
        in_use, histogram = table.in_use().astype(np.int64), table.histogram
        in_use = in_use[np.asarray(pc.sort_indices(_as_keys(leafsets.take(in_use))))]
        self.leafsets, self.place = leafsets.take(in_use), np.full(table.leafsets, -1)
        self.place[in_use] = np.arange(len(in_use))
        usage = usage._replace(leafsets=usage.leafsets[in_use])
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
