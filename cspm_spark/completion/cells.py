"""The clues to a cell's value, which a regression as that of `blend` weighs into chances."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.arrays.ragged import KeyCounts, take_rows
from cspm_spark.completion import kernels
from cspm_spark.completion.blend import SHORTLIST, Examples, chances, fitted_weights, weighed
from cspm_spark.completion.evidence import UNIT, Channel
from cspm_spark.completion.methods import BLOCK_CELLS
from cspm_spark.completion.residuals import ImputationTask
from cspm_spark.engines.exchange import VertexState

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
        rows, size = (
            np.flatnonzero(kept),
            BLOCK_CELLS // max(len(self.task.column.values), SHORTLIST) + 1,
        )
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
        return replace(self, weights=fitted_weights(examples, start, exclusive=True))

    def __call__(self, cells: Cells) -> Floats:
        """By vertex, the chance of each value."""
        assert self.weights is not None
        rest, shortlist, features = self._features(cells)
        chance = chances(weighed(self.weights, features), exclusive=True)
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
        shortlist = np.sort(kernels.highest(first, cells.prior, min(SHORTLIST, count.shape[1])))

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
