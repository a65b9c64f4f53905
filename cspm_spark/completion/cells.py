"""The chance of each value in one attribute's cells.

For a cell's 25 likeliest values, and the rest taken together, `blend` weighs these clues by
multinomial regression. The weights are fitted on about 10,000 filled cells, or on all if there are
fewer.

1. How common the value is, among vertices and among the ends of links.
2. Its share among the neighbours, also with less weight for those of high degree.
3. What the vertex's other values go with, and what its neighbours' values go with.
4. Who the neighbours are, since a person may be popular with one group. This is a regression of the
   8 to 32 commonest values on the neighbours' ids, in 3 to 6 steps of two hops each. A larger graph
   gets fewer of both. A filled cell gets this clue from a run in which its fold, at most a fifth of
   the cells, was hidden.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.arrays.csr import CsrMatrix, KeyCounts, offsets, take_rows
from cspm_spark.arrays.hashing import id_draws
from cspm_spark.completion import kernels, methods
from cspm_spark.completion.evidence import CALIBRATION, UNIT, Channel, Entries, MessagePlan
from cspm_spark.completion.kernels import channels_of
from cspm_spark.completion.methods import Examples
from cspm_spark.completion.targets import Column
from cspm_spark.dataflow.partitions import Partitions
from cspm_spark.engines.exchange import MessageGraph, Messages, VertexState, VertexValues
from cspm_spark.inputs.joining.ids import Sides

# The evidence on one attribute's cells, none of which depends on the cell itself.
#
# Besides the neighbours' values, it is a regression on who the neighbours are. Each known cell has
# a residual for each common value, which at first is 1 or 0 less the value's share. A step takes
# the mean residual two hops away for a vertex's estimate, and takes that off its residual. So later
# steps see what whole communities do not explain, such as one person's popularity with women.
#
# Each fold is hidden from a lane of its own, and its cells are judged by that lane.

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
        own = facts.where((facts.channel == Channel.OWN) & (self.place[facts.value] >= 0))
        cell = np.full(vertices, -1)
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


# The clues to a cell's value, which a regression as that of `blend` weighs into chances.

_WHOLE, _FINE = 1 << 16, 2.0**40  # a context's share of 1; and the resolution of sums of chances
_MOST_CELLS, _MOST_ATTRIBUTES, _PRIOR_CELLS, _FEW_HOLDERS = 2_000_000, 8, 5, 20


class Cells:
    """Of some vertices. A context is another value of a vertex, or a value of its neighbours."""

    def __init__(self, task: ImputationTask, state: VertexState) -> None:
        self.task, self.state, self.size = task, state, len(state.ids)
        self.facts = task.plan.entries(state.facts)
        self.cell = task.cells(self.size, self.facts)
        self.is_example = task.is_example(state.ids, self.cell)

    def blocks(self, kept: Flags) -> Iterator["Cells"]:
        rows = np.flatnonzero(kept)
        size = methods.BLOCK_CELLS // max(len(self.task.column.values), methods.SHORTLIST) + 1
        for first in range(0, len(rows), size):
            yield Cells(self.task, take_rows(self.state, rows[first : first + size]))

    @cached_property
    def own(self) -> Flags:
        own: Flags = self.cell[:, None] == np.arange(len(self.task.column.values))
        return own

    @cached_property
    def degree(self) -> Floats:
        return self.task.plan.mass(self.facts, self.size, Channel.OWN)[:, None]

    @cached_property
    def prior(self) -> Floats:
        """Each value's share of the other cells."""
        return _shares(self.task.column.holders - self.own + 0.5)

    def around(self, channel: Channel) -> Floats:
        place, table = self.task.place[self.facts.value], np.zeros(self.own.shape)
        its = (self.facts.channel == channel) & (place >= 0)
        table[self.facts.vertex[its], place[its]] = self.facts.tally[its]
        return table

    def vote(self) -> Floats:
        return _shares(self.around(Channel.COUNT) + self.prior / 2)

    @cached_property
    def contexts(self) -> tuple[Ints, Ints, Ints, Flags]:
        """Rows of a vertex, a context, its share in it, and whether `together` counts that."""
        (vertex, channel, value, tally), values = self.facts, self.task.plan.values
        own = (channel == Channel.OWN) & (value < values) & (self.task.place[value] < 0)
        kept = own | (channel == Channel.COUNT)
        vertex, own = vertex[kept], own[kept]
        share = _WHOLE * tally[kept] // np.where(own, 1, self.degree[vertex, 0].astype(np.int64))
        counted = (self.cell[vertex] >= 0) & (own | self.is_example[vertex])
        return vertex, value[kept] + values * ~own, share, counted

    def together(self) -> KeyCounts:
        """By context and value."""
        vertex, context, share = (part[self.contexts[-1]] for part in self.contexts[:-1])
        return KeyCounts.of(context * len(self.task.column.values) + self.cell[vertex], share)


class Contexts(NamedTuple):
    """What each context says of the column, for as many contexts as fit."""

    row: Ints  # by context, or -1
    table: Floats  # by row and value: the cells
    total: Floats  # by row
    group: Ints  # by row. Each group has a weight: those of a vertex's own values, then the others
    groups: int

    @staticmethod
    def of(together: KeyCounts, task: ImputationTask, attribute: Ints) -> "Contexts":
        """`attribute` is by value. Those that say most have groups of their own."""
        holders, values = task.column.holders, len(attribute)
        (context, place), cells = np.divmod(together.key, len(holders)), together.sums / _WHOLE
        total = np.bincount(context, cells, 2 * values)
        # A rare value around its own few holders would give their cells away.
        total[values + task.column.values[holders < _FEW_HOLDERS]] = 0
        kept = np.argsort(-total, kind="stable")[
            : min(_MOST_CELLS // len(holders), np.count_nonzero(total))
        ]
        row = np.full(2 * values, -1)
        row[kept] = np.arange(len(kept))
        table = np.zeros((len(kept) + 1, len(holders)))
        table[row[context], place] = cells
        table, expected = table[:-1], np.outer(total[kept], holders / holders.sum())
        surprise = ((table - expected) ** 2 / (expected + 1)).sum(axis=1)
        named = attribute[kept % values]
        rank = np.argsort(np.argsort(-np.bincount(named, surprise, 1), kind="stable"))
        groups = min(len(rank), _MOST_ATTRIBUTES)
        return Contexts(
            row,
            table,
            table.sum(axis=1),
            np.minimum(rank[named], groups - 1) + groups * (kept >= values),
            2 * groups,
        )

    def lifts(self, cells: Cells, columns: Ints, only_own: bool = False) -> Floats:
        """By group, vertex and one of its `columns`: the mean chance that the contexts give the
        value, over its share of all cells. The vertex's own cell is taken off the counts."""
        vertex, context, amount, counted = cells.contexts
        kept = (self.row[context] >= 0) & (context < len(self.row) // (1 + only_own))
        vertex, row, share = vertex[kept], self.row[context[kept]], amount[kept] / _WHOLE
        groups, own = 1 if only_own else self.groups, share * counted[kept]
        line = self.group[row] % groups * cells.size + vertex
        weight = _FINE * share / (self.total[row] - own + _PRIOR_CELLS)
        sums = np.zeros((groups * cells.size, columns.shape[1]), np.int64)
        kernels.weighted_cells(line, row, weight, self.table, columns, sums)
        too_much, smoothing, mass = (
            np.bincount(line, np.floor(part), len(sums)).reshape(groups, -1, 1)
            for part in (weight * own, weight * _PRIOR_CELLS, _FINE * share)
        )
        is_own, prior = cells.cell[:, None] == columns, np.take_along_axis(cells.prior, columns, 1)
        others = np.maximum(sums.reshape(groups, cells.size, -1) - is_own * too_much, 0)
        lifts: Floats = (others / prior + smoothing + 1) / (mass + 1)
        return lifts


@dataclass(frozen=True)
class CellBlend:
    contexts: Contexts
    weights: Floats | None = None

    def fitted(self, cells: Cells) -> "CellBlend":
        examples = []
        for block in cells.blocks(cells.is_example):
            _, shortlist, features = self._features(block)
            labels = np.take_along_axis(block.own, shortlist, 1)
            examples.append(Examples(features, np.column_stack([labels, ~labels.any(axis=1)])))
        start = np.eye(len(examples[0].features))[0]
        return replace(self, weights=methods.fitted_weights(examples, start, exclusive=True))

    def __call__(self, cells: Cells) -> Floats:
        """By vertex, the chance of each value."""
        assert self.weights is not None
        rest, shortlist, features = self._features(cells)
        chance = methods.chances(methods.weighed(self.weights, features), exclusive=True)
        scores: Floats = rest * chance[:, -1:] / np.maximum(rest.sum(axis=1, keepdims=True), 1e-300)
        np.put_along_axis(scores, shortlist, chance[:, :-1], 1)
        return _shares(scores)

    def _features(self, cells: Cells) -> tuple[Floats, Ints, Floats]:
        """A first estimate of the values that are not on the shortlist; the shortlist; and the
        features of its values, and last of all the others together."""
        task, count = cells.task, cells.around(Channel.COUNT)
        every = np.arange(count.shape[1])[None]
        first = _shares(
            count + 3 * cells.prior * self.contexts.lifts(cells, every, only_own=True)[0]
        )
        shortlist = np.sort(
            kernels.highest(first, cells.prior, min(methods.SHORTLIST, count.shape[1]))
        )

        def listed(table: Floats) -> Floats:
            return np.take_along_axis(table, shortlist, 1)

        ends, prior = task.column.ends, listed(cells.prior)
        others = ends.sum() - (cells.cell[:, None] >= 0) * cells.degree
        one_more = 1 + others / task.column.holders.sum()
        usual = ends[shortlist] - (cells.cell[:, None] == shortlist) * cells.degree
        usual = (usual + one_more * prior) / (others + one_more)  # the share among ends of links
        features = [np.log(table) for table in (listed(first), prior, usual)]
        for votes, smoothing in ((count, 1), (count, 10), (cells.around(Channel.NEAR) / UNIT, 0.2)):
            share = (listed(votes) + smoothing * usual) / (
                votes.sum(axis=1, keepdims=True) + smoothing
            )
            features += [np.log(share / usual), share - usual]
        spread = np.zeros(count.shape)
        for estimate in task.estimates(cells.state.facts):
            spread[:, task.common] = 10 * estimate
            features += [
                listed(spread),
                listed(spread) * np.sqrt(np.minimum(cells.degree, 200)) / 3,
            ]
        features += [*np.log(self.contexts.lifts(cells, shortlist))]

        np.put_along_axis(first, shortlist, 0, 1)
        rest, known = np.log(first.sum(axis=1) + 1e-30), np.log1p(count.sum(axis=1))
        table = np.zeros((len(features) + 3, cells.size, shortlist.shape[1] + 1))
        table[:-3, :, :-1], table[0, :, -1] = features, rest
        table[-3:, :, -1] = 5 * np.ones_like(rest), rest, known
        return first, shortlist, table


def _shares(table: NDArray[Any]) -> Floats:
    shares: Floats = table / table.sum(axis=1, keepdims=True)
    return shares
