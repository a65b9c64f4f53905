"""From fitted terms to the rows of the mixing table and of the importance table."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags
from cspm_spark.mixing.evidence import Evidence
from cspm_spark.mixing.regression import Fit, design_of
from cspm_spark.mixing.selection import SelectedTerms
from cspm_spark.mixing.swaps import SwapSample, shared_values
from cspm_spark.mixing.terms import Near, Pair, Same, TermSpace
from cspm_spark.search.objective import Z

# Of a term. The manifest holds them.
DETAILS = ("unit", "reach", "separated", "replaced", "stand_in")


class Effect(NamedTuple):
    """A row of the table, and its details. The last two fields are not stored."""

    kind: str
    attribute: str | None
    value: str | None
    other: str | None
    edge_type: str | None
    odds: float
    odds_low: float
    odds_high: float
    gain_bits: float
    value_and: str | None = None
    other_and: str | None = None
    step: float | None = None
    unit: str | None = None
    reach: float | None = None
    separated: bool = False  # whether all arcs of the sample have the same value, or none has
    replaced: str | None = None  # a value of the term, for which the next would do nearly as well
    stand_in: str | None = None
    cost_bits: float = 0.0
    clearance: float = 0.0  # the standard errors by which it is more than too faint to list

    @staticmethod
    def of(row: dict[str, Any]) -> "Effect":
        return Effect(**{name: row[name] for name in Effect._fields if name in row})

    def term(self) -> tuple[str, ...]:
        """What stays the same if its odds change."""
        names = self.attribute and self.kind, self.attribute, self.value, self.other, self.edge_type
        return tuple(name or "" for name in (*names, self.value_and, self.other_and))

    def ends(self) -> list[list[str]]:
        """The values that each must hold; none for a term of a whole attribute."""
        both = (self.value, self.value_and), (self.other, self.other_and)
        return [[*filter(None, end)] for end in both]

    def order(self) -> tuple[Any, ...]:
        return -self.gain_bits, self.kind, self.term()

    def error(self, towards: float) -> float:
        """The standard error of the log odds, from the interval on the side of those odds."""
        end = self.odds_high if towards > self.odds else self.odds_low
        return 2 * math.sinh(abs(math.log(end / self.odds)) / 2) / Z if end else math.inf


def factors(size: float, below: float, above: float) -> tuple[float, float, float]:
    """From a coefficient and its margins: the factor and its interval, in four digits."""
    middle, low, high = (
        float(f"{math.exp(min(size + x, 700) if x < math.inf else x):.4g}")
        for x in (0, -below, above)
    )
    return middle, low, high


def effects_of(
    chosen: SelectedTerms,
    data: SwapSample,
    space: TermSpace,
    values: list[str],
    edge_type: str | None,
) -> Iterator[Effect]:
    """Of the terms that are listed."""
    fit = chosen.fit
    # The row of a value with itself gives the whole factor, that of `same` included.
    sums, place = np.eye(len(fit.terms)), {term: n for n, term in enumerate(fit.terms)}
    for n, term in enumerate(fit.terms):
        if isinstance(term, Pair) and term.value == term.other < space.width:
            sums[place.get(Same(space.attribute_of[term.value]), n), n] = 1
    margins, bounded = Evidence(data).margins(fit, sums)
    for n, (term, whole) in enumerate(zip(fit.terms, fit.coefficients @ sums, strict=True)):
        if not space.is_listed(term):
            continue
        margin, own = margins[n], fit.coefficients[n]
        below, above = np.where(bounded[:, sums[:, n] > 0].all(axis=1), margin, np.inf)
        odds, low, high = factors(whole, below, above)
        cost, least = term.threshold(space)
        gain = float(np.round(chosen.saving[n] - cost, 2))
        row = Effect("", None, None, None, edge_type, odds, low, high, gain)
        row = row._replace(cost_bits=cost, clearance=Z * (abs(own) - least) / margin)
        if isinstance(term, Pair):
            twice = term.value == term.other
            kind = (
                "avoid" if own < 0 and (high < 1 or not twice) else "alike" if twice else "attract"
            )
            if rival := chosen.stand_ins.get(term):
                row = row._replace(replaced=values[rival.replaced], stand_in=values[rival.stand_in])
            # A set is named first, unless the ends have a direction.
            turned = not space.directed and term.value < space.width <= term.other
            ends = (term.value, term.other)[:: -1 if turned else 1]
            one, two = ([*(values[v] for v in space.values_of(end)), None] for end in ends)
            yield row._replace(
                kind=kind, value=one[0], value_and=one[1], other=two[0], other_and=two[1]
            )
            continue
        attribute = space.attributes[term.attribute]
        row = row._replace(attribute=attribute.name, unit=attribute.unit)
        if isinstance(term, Near):
            yield row._replace(kind="near", step=term.step, reach=term.reach)
        else:
            separated = math.inf in (below, above) and _is_separated(data, space, term.attribute)
            yield row._replace(kind="same", separated=separated)


def _is_separated(data: SwapSample, space: TermSpace, attribute: int) -> bool:
    held = data.held.where(space.attribute_of[data.held.item] == attribute)
    alike = shared_values(held, data.source, data.target, space.width).sum()
    return bool(not alike or alike >= held.lengths()[data.source] @ held.lengths()[data.target])


_TOLERANCE = 0.02


def importance_shares(
    fit: Fit, data: SwapSample, groups: Mapping[str | None, Flags]
) -> Iterator[float]:
    """For each group of terms, the deviance that is lost without it, over what all terms save."""
    weight = data.swaps.weight
    whole = cache(lambda: replace(fit, weight=weight).at_best(_TOLERANCE))
    nothing = 2 * np.log(2) * weight.sum()
    for gone in groups.values():
        if gone.all():
            yield 1.0
            continue
        # The fit starts where a parabola puts the others, once those are zero.
        best, inverse = whole().coefficients, whole().inverse
        shift = inverse[:, gone] @ np.linalg.solve(inverse[np.ix_(gone, gone)], best[gone])
        rest = whole().only(~gone, best - shift.clip(-1, 1)).at_best(_TOLERANCE)
        yield float(
            np.clip((rest.deviance - whole().deviance) / (nothing - whole().deviance), 0, 1)
        )


def swap_accuracy(fit: Fit, data: SwapSample, space: TermSpace) -> float | None:
    """On the swaps that were not fitted. A tie counts half."""
    swaps = data.held_out
    if not len(swaps.one):
        return None
    log_odds = replace(fit, design=design_of(data, swaps, space, fit.terms)).log_odds()
    return float(np.average(np.sign(log_odds.round(9)), weights=swaps.weight) + 1) / 2
