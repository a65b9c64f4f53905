"""Who has more links: a Poisson regression of each vertex's degree, or amount, on its values.

Terms are chosen as those of the mixing table are. Degrees have heavy tails, so a group with a hub
looks busy by chance, and one without looks quiet. So a term's variance is the larger of two: that
which its own holders show, and that which the spread of all vertices gives.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.csr import CsrLists, offsets
from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.engines.sampling import without_outliers
from cspm_spark.mixing.evidence import BITS_PER_SQUARED_Z, most_bits
from cspm_spark.mixing.regression import DesignRows, Fit
from cspm_spark.mixing.selection import backward, forward
from cspm_spark.mixing.terms import LEAST_PAIR, Near, TermSpace
from cspm_spark.search.objective import Z

_ROUNDS, _OFFERS, _TOLERANCE = 3, 200, 1e-3


class Activity(NamedTuple):
    """A row of the table. The manifest holds the last two fields."""

    attribute: str | None
    value: str | None
    edge_type: str | None
    direction: str | None
    factor: float
    factor_low: float
    factor_high: float
    gain_bits: float
    step: float | None = None
    unit: str | None = None

    def term(self) -> tuple[str, ...]:
        return tuple(name or "" for name in self[:4])


class ActivityDesign(NamedTuple):
    """The terms are numbered: the values and marks, a slope for each attribute, and the sides."""

    vertex: Ids  # with the next two: each count that is not zero, by vertex
    term: Ints
    amount: Floats
    cost: Floats  # by term
    least: Floats

    @staticmethod
    def of(held: CsrLists, side: Ids, space: TermSpace) -> "ActivityDesign":
        held, slopes = space.with_marks(held), len(space.attributes)
        cost = np.repeat(
            [space.pair_bits(1), space.attribute_bits + 1, -np.inf],
            [space.width, slopes, side.max() + 1],
        )
        least = np.where(np.arange(len(cost)) < space.width, LEAST_PAIR, 0)
        owner, item, steps = held.parent_rows(), held.item.astype(np.int64), np.zeros(space.width)
        holders = np.bincount(item, minlength=space.width)
        for number, attribute in enumerate(space.attributes):
            values = attribute.values[~np.isnan(space.place[attribute.values])]
            if holders[values].any():
                place = space.place[values] / attribute.step
                middle = place[np.searchsorted(holders[values].cumsum(), holders[values].sum() / 2)]
                steps[values] = np.clip(place - middle, -1.5 * attribute.span, 1.5 * attribute.span)
                least[space.width + number] = Near(number, 1, math.inf).threshold(space).least
        sloped, everyone = steps[item] != 0, np.arange(len(side), dtype=np.uint32)
        vertex = np.concatenate([owner, owner[sloped], everyone])
        term: Ints = np.concatenate(
            [item, space.width + space.attribute_of[item[sloped]], space.width + slopes + side]
        )
        count = np.concatenate([np.ones(len(item)), steps[item[sloped]], np.ones(len(side))])
        order = np.argsort(vertex, kind="stable")
        return ActivityDesign(vertex[order], term[order], count[order], cost, least)

    def sums(self, by_vertex: Floats, power: int = 1) -> Floats:
        return np.bincount(
            self.term, by_vertex[self.vertex] * self.amount**power, len(self.cost)
        ).astype(float)

    def fit(self, terms: list[int], outcome: Floats, first: Floats) -> Fit:
        column = np.full(len(self.cost), -1)
        column[terms] = np.arange(len(terms))
        kept = column[self.term] >= 0
        start = offsets(np.bincount(self.vertex[kept], minlength=len(outcome)))
        in_rows = CsrLists(start, column[self.term[kept]].astype(np.uint32))
        design = LocalPartitions([DesignRows(0, in_rows, self.amount[kept].astype(np.float32))])
        coefficients = np.append(first, np.zeros(len(terms) - len(first)))
        return Fit(terms, design, outcome, coefficients, poisson=True)


def activity(
    found: ActivityDesign, totals: Floats, weighted: bool
) -> Iterator[tuple[int, float, float, float]]:
    """Each chosen term with its coefficient, half the width of its interval, and its gain."""
    totals = without_outliers(totals) if weighted else totals
    outcome, sides = totals / totals.mean(), np.flatnonzero(found.cost < 0).tolist()
    counted = 0 if weighted else 1 / totals.mean()  # a count's variance, over its mean
    holders = found.sums(np.ones(len(outcome)), 0)
    busy = found.sums(outcome, 0) ** 2 / (found.sums(outcome**2, 0) + 1e-30)  # few, if hubs lead

    def variances(fit: Fit) -> tuple[Floats, Floats, Floats]:
        """The residuals, and by vertex the two variances."""
        mean = np.exp(fit.state.log_odds)
        own = (outcome - mean) ** 2 * len(mean) / max(len(mean) - len(fit.terms), 1)
        beyond = max(float((own - counted * mean).sum() / (mean @ mean)), 0)
        return outcome - mean, own, counted * mean + beyond * mean**2 + 1e-9

    def saved(terms: list[int] | slice, size: Floats, variance: Floats) -> Floats:
        witnesses = np.where(
            (size > 0) & (found.least[terms] == LEAST_PAIR), busy[terms], holders[terms]
        )
        return np.minimum(BITS_PER_SQUARED_Z * size**2 / (variance + 1e-30), most_bits(witnesses))

    fit, tried = found.fit(sides, outcome, np.empty(0)).at_best(_TOLERANCE), set(sides)
    variance = savings = np.zeros(len(sides))
    for _ in range(_ROUNDS):
        (residual, *both), mean = variances(fit), np.exp(fit.state.log_odds)
        centre = found.sums(mean) / mean.sum()
        spreads = [
            found.sums(v, 2) - 2 * centre * found.sums(v) + centre**2 * v.sum()
            for v in (mean, *both)
        ]
        spread = np.maximum(*spreads[1:])
        surplus = saved(slice(None), found.sums(residual), spread) - found.cost / 2
        surplus[[*tried]] = 0
        best = np.argsort(-surplus.round(6), kind="stable")[:_OFFERS]
        offers = best[surplus[best] > 0].tolist()
        if not offers:
            break
        old, fit = len(fit.terms), found.fit(fit.terms + offers, outcome, fit.coefficients)
        rates = BITS_PER_SQUARED_Z * (spreads[0] / (spread + 1e-30))[fit.terms]
        fit = fit.only(*forward(fit, old, rates, found.cost[fit.terms], found.least[fit.terms]))
        tried.update(fit.terms)
        before, kept = len(fit.terms), np.zeros(1, np.bool_)
        while not kept.all():
            fit = fit.at_best(_TOLERANCE)
            sandwiches = (
                ((fit.inverse @ fit.products(v)) * fit.inverse).sum(axis=1)
                for v in variances(fit)[1:]
            )
            variance = np.maximum(*sandwiches)
            savings = saved(fit.terms, fit.coefficients, variance)
            rates = savings * fit.inverse.diagonal() / (fit.coefficients**2 + 1e-30)
            kept, coefficients = backward(fit, rates, found.cost[fit.terms], found.least[fit.terms])
            fit = fit if kept.all() else fit.only(kept, coefficients)
        if before == old:
            break
    gains = savings - found.cost[fit.terms]
    return zip(fit.terms, fit.coefficients, Z * np.sqrt(variance), gains, strict=True)
