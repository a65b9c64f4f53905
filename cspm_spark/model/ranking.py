"""Prices the lines and puts them in order, partition by partition, wherever they were counted."""

import operator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Floats, Ints
from cspm_spark.arrays.ragged import Lists, offsets
from cspm_spark.dataflow.partitions import Mail, Partitions
from cspm_spark.model.schemas import SCHEMAS
from cspm_spark.search import objective
from cspm_spark.search.code_table import CodeTable
from cspm_spark.search.coded_graph import Usage
from cspm_spark.search.lines import Histogram, LineList

LINES_PER_PART = 250_000


@dataclass(frozen=True)
class Pricing:
    """Here a leafset goes by its place among those in use, when they are sorted by content."""

    total: Ints  # by coreset
    core_code: Floats
    usage: Usage
    lines: int

    def codes(self, core: Ints, frequency: Ints) -> tuple[Floats, Floats]:
        leaf_code = objective.code_bits(frequency, self.total[core])
        # Rounded, so that codes of equal length tie and content decides.
        return leaf_code, np.round(self.core_code[core] + leaf_code, 10)

    def rows(self, rank: Ints, core: Ints, place: Ints, frequency: Ints) -> pa.Table:
        columns = [rank, core, place, frequency, self.total[core], *self.codes(core, frequency)]
        strength = self.strength(core, place, frequency)
        return pa.table([*columns, *strength], names=SCHEMAS["astars"].names)

    def strength(self, core: Ints, place: Ints, frequency: Ints) -> objective.Strength:
        margins = self.usage.coresets[core], self.usage.leafsets[place], self.usage.vertices
        return objective.strength(frequency, *margins, self.lines)


class Ranking:
    """Lines go by code length, then coreset, then leafset. The first two depend only on a line's
    cell in the histogram, so that gives the rank at which each cell begins."""

    def __init__(self, table: CodeTable, usage: Usage, leafsets: Lists) -> None:
        in_use, histogram = table.in_use().astype(np.int64), table.histogram
        in_use = in_use[np.asarray(pc.sort_indices(_as_keys(leafsets.take(in_use))))]
        self.leafsets, self.place = leafsets.take(in_use), np.full(table.leafsets, -1)
        self.place[in_use] = np.arange(len(in_use))
        usage = usage._replace(leafsets=usage.leafsets[in_use])
        lines = int(histogram.lines.sum())
        self.pricing = Pricing(table.coresets.total, table.codes.core, usage, lines)
        order = np.argsort(self.pricing.codes(*histogram.cells())[1], kind="stable")
        first = offsets(histogram.lines[order])[:-1]
        starts = np.unique(first // LINES_PER_PART, return_index=True)[1]
        self._sorting = _Sorting(histogram.key, np.argsort(order), self.place, starts)
        cells = Histogram(histogram.key[order], first).cells()
        self._parts = _RankedParts(*cells, first, self.pricing)

    def significant(self, lines: Partitions[LineList]) -> int:
        count = partial(_significant, self.pricing, self.place)
        return lines.map(count).fold("count significant a-stars", int, operator.add) or 0

    def ranked(self, lines: Partitions[LineList]) -> Partitions[tuple[int, pa.Table]]:
        """A task for each part, so that Spark writes the parts in order."""
        return lines.map(self._sorting).shuffle(max(len(self._sorting.starts), 1), self._parts)


@dataclass(frozen=True)
class _Sorting:
    key: Ints  # the histogram's
    turn: Ints  # of each of its cells
    place: Ints
    starts: Ints  # the turn at which each part begins

    def __call__(self, lines: LineList) -> Mail[Ints]:
        turn = self.turn[np.searchsorted(self.key, Histogram.keys(lines))]
        keys = np.sort(turn << 32 | self.place[lines.leafset])
        cuts = [*np.searchsorted(keys, self.starts << 32).tolist(), len(keys)]
        return [(part, keys[a:b]) for part, (a, b) in enumerate(pairwise(cuts)) if a < b]


@dataclass(frozen=True)
class _RankedParts:
    core: Ints  # by turn
    frequency: Ints
    first: Ints
    pricing: Pricing

    def __call__(self, part: int, mail: list[Ints]) -> tuple[int, pa.Table]:
        keys = np.sort(np.concatenate(mail))
        turn = keys >> 32
        rank = self.first[turn[0]] + 1 + np.arange(len(keys))
        place = keys & 0xFFFFFFFF
        return part, self.pricing.rows(rank, self.core[turn], place, self.frequency[turn])


def _significant(pricing: Pricing, place: Ints, lines: LineList) -> int:
    strength = pricing.strength(lines.core.astype(np.int64), place[lines.leafset], lines.frequency)
    return int(strength.significant.sum())


def _as_keys(lists: Lists) -> pa.Array:
    """Each list as a byte string. They sort as the lists do."""
    buffers = [None, pa.py_buffer(4 * lists.start), pa.py_buffer(lists.item.astype(">u4"))]
    return pa.Array.from_buffers(pa.large_binary(), len(lists.start) - 1, buffers)
