"""The evidence on one attribute's cells, none of which depends on the cell itself.

Besides the neighbours' values, it is a regression on who the neighbours are. Each known cell has
a residual for each common value, which at first is 1 or 0 less the value's share. A step takes
the mean residual two hops away for a vertex's estimate, and takes that off its residual. So later
steps see what whole communities do not explain, such as one person's popularity with women.

Each fold is hidden from a lane of its own, and its cells are judged by that lane.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.arrays.hashing import id_draws
from cspm_spark.arrays.ragged import CsrMatrix, offsets
from cspm_spark.completion.attributes import Column
from cspm_spark.completion.evidence import CALIBRATION, UNIT, Channel, Entries, MessagePlan
from cspm_spark.completion.kernels import channels_of
from cspm_spark.dataflow.partitions import Partitions
from cspm_spark.engines.exchange import MessageGraph, Messages, VertexState, VertexValues
from cspm_spark.inputs.meaning.sides import Sides

_FOLDS, _SAMPLE = 5, 10_000
_ONE, _OFFSET = 1 << 20, 8 << 20  # a residual of 1; and what keeps each tally above zero
# The steps, and the values that have residuals, are as many as the work allows: entries in a hop.
_STEPS, _VALUES, _WORK = (3, 6), (8, 32), 200_000_000
_RESIDUALS, _ESTIMATES = Channel.LANES + _FOLDS, Channel.LANES + 2 * _FOLDS


@dataclass(frozen=True)
class ImputationTask:
    """Which cells of a column are to be judged, and what is gathered for that."""

    column: Column
    checking: bool  # the filled cells, and not the blank ones
    only_chosen: bool
    sides: Sides
    plan: MessagePlan
    common: Ints  # the places in the column of the values that have residuals

    @staticmethod
    def of(
        column: Column, checking: bool, only_chosen: bool, sides: Sides, network: MessageGraph
    ) -> "ImputationTask":
        sampled = 1 if checking else min(_SAMPLE / column.holders.sum(), 1)
        folds = int(np.ceil(sampled * _FOLDS))
        room = _WORK // (2 * network.counts.edges * folds)
        hops = 2 * int(np.clip(room // 4, *_STEPS))
        plan = MessagePlan(len(network.vocabulary.values), (), hops, folds, sampled / folds)
        common = np.argsort(-column.holders, kind="stable")[: np.clip(room, *_VALUES)]
        return ImputationTask(column, checking, only_chosen, sides, plan, common)

    @cached_property
    def place(self) -> Ints:
        """By value, and last for a mass: its place in the column, or -1."""
        place = np.full(self.plan.values + 1, -1)
        place[self.column.values] = np.arange(len(self.column.values))
        return place

    def cells(self, vertices: int, facts: Entries) -> Ints:
        """The place of each vertex's value, or -1."""
        own, cell = (
            facts.where((facts.channel == Channel.OWN) & (self.place[facts.value] >= 0)),
            np.full(vertices, -1),
        )
        cell[own.vertex] = self.place[own.value]
        return cell

    def is_example(self, ids: pa.Array, cell: Ints) -> Flags:
        drawn: Flags = id_draws(ids, CALIBRATION) < _SAMPLE / self.column.holders.sum()
        return drawn & (cell >= 0)

    def is_asked(self, ids: pa.Array, cell: Ints, facts: Entries) -> Flags:
        chosen = facts.found_in(Channel.CHOSEN, len(ids)) | (not self.only_chosen)
        asked: Flags = (
            chosen & ((cell >= 0) == self.checking) & self.column.sides[self.sides.numbers(ids)]
        )
        return asked

    def estimates(self, facts: CsrMatrix) -> Floats:
        """By step, vertex and common value."""
        return (self._read(facts, _ESTIMATES, self.plan.hops // 2)[0] / _ONE).transpose(1, 0, 2)

    def evidence(
        self, network: MessageGraph, more: Sequence[Partitions[VertexState]]
    ) -> Partitions[VertexState]:
        updates = [partial(self._update, hop) for hop in range(1, self.plan.hops + 1)]
        passed_on = self.plan.folds * (len(self.common) + 1)
        return network.hops(self._start, more, updates, self.plan.width, passed_on)

    def _start(self, holders: VertexValues) -> Messages:
        ids, own = holders.ids, Entries.of(holders.held)
        cell, share = self.cells(len(ids), own), self.column.holders / self.column.holders.sum()
        residual = (_ONE * ((cell[:, None] == self.common) - share[self.common])).astype(np.int64)
        visible = self._visible(ids, cell)
        lanes = np.broadcast_to(residual[:, None], (*visible.shape, len(self.common)))
        facts = self.plan.rows(len(ids), own, self.plan.masses(Channel.OWN, holders.degree))
        facts = self.plan.joined(facts, self._rows(_RESIDUALS, lanes, visible))
        return VertexState(ids, facts), self._rows(Channel.LANES, lanes, visible)

    def _update(self, hop: int, state: VertexState) -> Messages:
        (ids, sums), plan = state, self.plan
        heard, senders = self._read(sums, Channel.LANES, plan.folds)
        mean, span = heard // (senders + 2), plan.values + 1
        is_lane = sums.key >= Channel.LANES * span
        if hop % 2:
            facts = sums.where(~is_lane | (sums.key >= _RESIDUALS * span))
            message = self._rows(Channel.LANES, mean, senders[..., 0] >= 0)
            if hop == plan.hops - 1:
                message = plan.joined(message, self._own_values(len(ids), sums.where(~is_lane)))
            return VertexState(ids, facts), message
        facts = sums.where(~is_lane | (sums.key >= _ESTIMATES * span))
        own = plan.entries(sums.where(sums.key < Channel.BASELINE * span))
        cell, fold = self.cells(len(ids), own), plan.fold(ids)
        wanted = self.is_example(ids, cell) | self.is_asked(ids, cell, own)
        estimate = np.where(
            cell[:, None] < 0, mean.sum(axis=1) // plan.folds, mean[np.arange(len(ids)), fold - 1]
        )
        estimates = self._rows(_ESTIMATES + hop // 2 - 1, estimate[:, None], wanted[:, None])
        if hop == plan.hops:
            facts = facts.where(wanted[facts.parent_rows()] | (facts.key < span))
            return VertexState(ids, plan.joined(facts, estimates)), CsrMatrix.none(len(ids))
        # Any factor below 2 converges, and a large one takes fewer steps.
        lanes = self._read(sums, _RESIDUALS, plan.folds)[0] - mean * 9 // 5
        visible = self._visible(ids, cell)
        facts = plan.joined(facts, estimates, self._rows(_RESIDUALS, lanes, visible))
        return VertexState(ids, facts), self._rows(Channel.LANES, lanes, visible)

    def _own_values(self, vertices: int, facts: CsrMatrix) -> CsrMatrix:
        """All of them as counts, and that of the column with a weight that falls with degree."""
        own = self.plan.entries(facts)
        degree = self.plan.mass(own, vertices, Channel.OWN)
        own = own.where((own.channel == Channel.OWN) & (own.value < self.plan.values))
        cell = own.where(self.place[own.value] >= 0)
        cell = cell._replace(
            tally=(UNIT / np.sqrt(np.maximum(degree[cell.vertex], 1))).astype(np.int64)
        )
        return self.plan.rows(vertices, own.moved(Channel.COUNT), cell.moved(Channel.NEAR))

    def _visible(self, ids: pa.Array, cell: Ints) -> Flags:
        visible: Flags = (cell >= 0)[:, None] & (
            self.plan.fold(ids)[:, None] != np.arange(self.plan.folds) + 1
        )
        return visible

    def _rows(self, first: int, amounts: Ints, kept: Flags) -> CsrMatrix:
        """By vertex, channel and common value. After those of a channel comes a count of one."""
        width = len(self.common) + 1
        tally = np.ones((int(kept.sum()), width), np.int64)
        tally[:, :-1] = amounts[kept].clip(1 - _OFFSET, _OFFSET) + _OFFSET
        channel = (first + np.nonzero(kept)[1]).astype(np.uint32)
        key = channel[:, None] * np.uint32(self.plan.values + 1) + np.arange(width, dtype=np.uint32)
        return CsrMatrix(offsets(kept.sum(axis=1) * width), key.ravel(), tally.ravel())

    def _read(self, rows: CsrMatrix, first: int, channels: int) -> tuple[Ints, Ints]:
        """The sums of such rows, and their counts."""
        sums = channels_of(rows, self.plan.values + 1, int(first), channels, len(self.common) + 1)
        return sums[..., :-1] - _OFFSET * sums[..., -1:], sums[..., -1:]
