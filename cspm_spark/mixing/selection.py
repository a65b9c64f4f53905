"""Chooses the terms: each must save more bits than it costs, with all the others held fixed."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.dataflow.machine import release_freed_memory
from cspm_spark.errors import counted
from cspm_spark.mixing.balancing import Balancer
from cspm_spark.mixing.evidence import Evidence
from cspm_spark.mixing.overlaps import Overlaps, Rival
from cspm_spark.mixing.proposing import PairScreen
from cspm_spark.mixing.regression import Fit, design_of
from cspm_spark.mixing.swaps import SwapSample
from cspm_spark.mixing.terms import Near, Pair, Term, TermSpace
from cspm_spark.progress import log

# These bound the work. None is a threshold of strength.
MOST_ROUNDS, MOST_OFFERS, _MOST_TRIES = 12, 2000, 2
_ROUGH, _FINE = 0.1, 1e-4  # tolerances of a fit: between rounds, and at the end
_MOST_WEIGHED = 1000  # offers against each other
_SETTLED = 0.05  # a round that adds no more than this share to the terms is the last
_NEARLY = 2 / 3
_LONGER_REACH = 2.0  # the log-likelihood by which a reach short of the whole must be better


class SelectedTerms(NamedTuple):
    fit: Fit
    saving: Floats  # by term, in bits
    stand_ins: dict[Term, Rival]
    finished: bool  # whether no limit on the work has ended the choice


class TermSelection:
    """On one type of edge. Terms that are `given` stay, and then no others are listed."""

    def __init__(
        self, data: SwapSample, space: TermSpace, given: Collection[Term] | None = None
    ) -> None:
        self._data, self._space, self._given = data, space, given
        self._overlaps, self._balanced = Overlaps(data.held, space), Balancer(data, space)
        self.evidence, self._tries = Evidence(data), Counter[Term]()

    def choose(self) -> SelectedTerms:
        """Whole attributes are offered first, so that pairs need only explain what they leave."""
        space, propose = self._space, PairScreen(self._data, self._space)
        blanks = [space.blank(number) for number in range(len(space.attributes))]
        fit, finished = self._fit([*(self._given or ())], np.empty(0)).at_best(_ROUGH), False
        whole = [*blanks, *space.sames()]
        for offers in (whole, [*whole, *space.nears()]):
            fit = self._pruned(self._with_best(fit, self._untried(fit, offers), {}), _ROUGH)[0]
        fit = self._with_best_reaches(fit)
        for _ in range(MOST_ROUNDS):
            log.info("fitting the mixing table: %s so far", counted(len(fit.terms), "term"))
            before, pairs = {*fit.terms}, self._untried(fit, propose(fit.state.log_odds))
            offers = [*self._untried(fit, space.nears()), *pairs[:MOST_OFFERS]]
            sets = self._overlaps.sets(fit)
            fit = self._with_best(fit, [*offers, *self._untried(fit, sets)], sets)
            if before.issuperset(fit.terms):
                finished = True
                break
            fit = self._pruned(fit, _ROUGH)[0]
            finished = len({*fit.terms} - before) <= _SETTLED * len(before)
            if finished or len(fit.terms) >= MOST_TERMS:
                break
        finished &= len(fit.terms) < MOST_TERMS
        fit, saving = self._pruned(self._balanced(self._with_best_reaches(fit)), _FINE)
        return SelectedTerms(fit, saving, {} if self._given else self._stand_ins(fit), finished)

    def _stand_ins(self, fit: Fit) -> dict[Term, Rival]:
        """For each term, the best rival that would save most of what it saves, if there is one."""
        fitted = {term: number for number, term in enumerate(fit.terms)}
        rivals = [r for r in self._overlaps.rivals(fit.terms) if r.instead not in fitted]
        if not rivals:
            return {}
        wide = self._fit([*fit.terms, *{rival.instead: 0 for rival in rivals}], fit.coefficients)
        state, old = self._balanced(wide).state, len(fit.terms)
        own, new = np.array([(fitted[r.term], wide.terms.index(r.instead)) for r in rivals]).T
        # The rival's regression on the fitted terms gives its score once the term has gone.
        across = state.information[:old, new]
        slopes, variance = fit.inverse @ across, fit.inverse[own, own]
        slope, size = slopes[own, np.arange(len(own))], fit.coefficients[own]
        left = state.information[new, new] - (across * slopes).sum(axis=0) + slope**2 / variance
        score = state.gradient[new] - state.gradient[:old] @ slopes + slope * size / variance
        kept = (score**2 / left * variance / size**2).round(6)
        return {rivals[n].term: rivals[n] for n in np.argsort(kept) if kept[n] >= _NEARLY}

    def _untried(self, fit: Fit, terms: Iterable[Term]) -> list[Term]:
        def plain(term: Term) -> Term:
            return replace(term, reach=0) if isinstance(term, Near) else term

        fitted = {*map(plain, fit.terms)}
        return [
            term
            for term in terms
            if plain(term) not in fitted
            and self._tries[term] < _MOST_TRIES
            and (self._given is None or not self._space.is_listed(term))
        ]

    def _fit(self, terms: list[Term], first: Floats) -> Fit:
        """Terms beyond the `first` coefficients start at zero."""
        release_freed_memory()
        swaps, start = self._data.swaps, np.append(first, np.zeros(len(terms) - len(first)))
        design = design_of(self._data, swaps, self._space, terms)
        return Fit(terms, design, np.ones(len(swaps.one)), start)

    def _thresholds(self, terms: list[Term], present: Flags) -> tuple[Floats, Floats]:
        """The saving and the size that each term must reach. An attribute that has a term among
        those present gets that of its blanks for nothing."""
        named = (
            t for t, there in zip(terms, present, strict=True) if there and not isinstance(t, Pair)
        )
        free = {*(self._space.blank(term.attribute) for term in named), *(self._given or ())}
        bars = [(-np.inf, 0) if term in free else term.threshold(self._space) for term in terms]
        cost, least = np.array(bars, float).reshape(-1, 2).T
        return cost, least

    def _with_best(self, fit: Fit, offers: list[Term], sets: Mapping[Term, int]) -> Fit:
        """Only offers that pay on their own are weighed against each other. Sets always are, since
        one may pay only in the place of the terms that suggested it."""
        if not offers:
            return fit
        old, log_odds = len(fit.terms), fit.state.log_odds
        fit = self._fit(fit.terms + offers, fit.coefficients)
        is_old = np.arange(len(fit.terms)) < old
        savings = self.evidence.savings(fit, log_odds, ~is_old)
        surplus = savings - self._thresholds(fit.terms, is_old)[0] / 2
        pays = is_old | (surplus > np.sort(surplus[old:])[:-_MOST_WEIGHED].max(initial=0))
        signs = np.array([sets.get(term, 0) for term in fit.terms])
        pays |= signs != 0
        cost, least = self._thresholds(fit.terms, pays)
        kept = pays | (cost < 0) & (savings > 0)
        fit = fit.only(kept)
        savings = savings[kept]
        if (balanced := self._balanced(fit)) is not fit:
            fit, savings = balanced, self.evidence.savings(balanced, log_odds, ~is_old[kept])
        information, gradient = fit.state.information.diagonal(), fit.state.gradient
        rates = savings * information / np.maximum(gradient**2, 1e-12)
        fit = fit.only(*forward(fit, old, rates, cost[kept], least[kept], signs[kept]))
        self._tries.update(fit.terms[old:])
        return fit

    def _pruned(self, fit: Fit, tolerance: float) -> tuple[Fit, Floats]:
        """And what each term saves, if the others may make up for its loss."""
        while True:
            fit, everything = fit.at_best(tolerance), np.ones(len(fit.terms), np.bool_)
            size = np.maximum(fit.coefficients**2 * fit.state.information.diagonal(), 1e-12)
            rates = self.evidence.savings(fit, fit.state.log_odds, everything) / size
            kept, coefficients = backward(fit, rates, *self._thresholds(fit.terms, everything))
            if kept.all():
                return fit, rates * fit.coefficients**2 / fit.inverse.diagonal()
            fit = fit.only(kept, coefficients)

    def _with_best_reaches(self, fit: Fit) -> Fit:
        """Each `near` term gets the reach that fits best, as a parabola around the fit tells."""
        for _ in range(MOST_ROUNDS if self._given is None else 0):
            nears = [term for term in fit.terms if isinstance(term, Near)]
            others = [v for near in nears for v in near.variants(self._space) if v != near]
            if not others:
                break
            wide = self._fit(fit.terms + others, fit.coefficients)
            best = {near: self._best_reach(wide, len(fit.terms), near) for near in nears}
            if all(near == found for near, found in best.items()):
                break
            terms = [best[term] if isinstance(term, Near) else term for term in fit.terms]
            fit = self._fit(terms, fit.coefficients).at_best(_ROUGH / 10)
        return fit

    def _best_reach(self, wide: Fit, fitted: int, near: Near) -> Near:
        information, variants = wide.state.information, near.variants(self._space)
        pull = wide.state.gradient + information @ wide.coefficients
        own = [wide.terms.index(variant) for variant in variants]
        rest = np.delete(np.arange(fitted), wide.terms.index(near))
        left = Elimination.after(information, pull, rest, own)
        log_likelihoods = left.vector**2 / left.diagonal / (1 + self._data.per_link)
        log_likelihoods[-1] += _LONGER_REACH
        if near in variants:
            log_likelihoods[variants.index(near)] += 0.1  # so that near ties do not take turns
        return variants[int(log_likelihoods.argmax())]


# Adds terms to a fit, or drops them, by what a parabola around that fit foretells.
#
# A term's rate turns its squared z-score, were all rows independent, into the bits that it saves.

MOST_TERMS = 1500


class Elimination:
    """A quadratic form from which one variable after another is eliminated (pivoted Cholesky)."""

    def __init__(self, matrix: NDArray[Any], vector: Floats) -> None:
        self.vector, self.diagonal = vector.copy(), matrix.diagonal().copy()
        self._matrix, self._factors, self._done = matrix, np.zeros_like(matrix), 0

    @staticmethod
    def after(matrix: Floats, vector: Floats, gone: Any, left: Any) -> "Elimination":
        """Of the variables that are `left`, once those that are `gone` have been eliminated."""
        across = matrix[np.ix_(gone, left)]
        solved = np.linalg.solve(matrix[np.ix_(gone, gone)], across)
        return Elimination(
            matrix[np.ix_(left, left)] - across.T @ solved, vector[left] - vector[gone] @ solved
        )

    def gains(self, rates: Floats, cost: Floats) -> Floats:
        """Rounded, so that twins tie and the first is taken."""
        gains: Floats = np.round(rates * self.vector**2 / self.diagonal - cost, 2)
        return gains

    def clearances(self, rates: Floats, least: Floats) -> Floats:
        """What each would save against the `least` size, rather than against zero."""
        beyond = np.maximum(np.abs(self.vector) - least * self.diagonal, 0)
        bits: Floats = rates * beyond**2 / self.diagonal
        return bits

    def eliminate(self, number: int) -> None:
        earlier, root = self._factors[: self._done], np.sqrt(self.diagonal[number])
        factor = (self._matrix[number] - earlier[:, number] @ earlier) / root
        self._factors[self._done], self._done = factor, self._done + 1
        self.vector -= factor * (self.vector[number] / root)
        self.diagonal = np.maximum(self.diagonal - factor**2, 1e-12)


def forward(
    fit: Fit, old: int, rates: Floats, cost: Floats, least: Floats, signs: Ints | None = None
) -> tuple[Flags, Floats]:
    """Take the best offer, discount the others by what it explains of them, and so on. Also gives
    the coefficients after one step of Newton's method.

    The terms of the mixing table come with `signs`, which an offer must have unless they are zero.
    The best of those is the one that most surely has its `least` size. By gain alone, it would be
    a common pair that barely has it. With a little noise, that would come and go, and others too.
    """
    information = fit.state.information
    gradient = fit.state.gradient
    kept = np.arange(len(cost)) < old
    offers = Elimination.after(information, gradient, np.flatnonzero(kept), np.flatnonzero(~kept))
    for _ in range(min(len(cost), MOST_TERMS) - old):
        gain = offers.gains(rates[old:], cost[old:])
        gain[kept[old:] | (np.abs(offers.vector / offers.diagonal) < least[old:])] = 0
        merit = gain
        if signs is not None:
            gain[offers.vector * signs[old:] < 0] = 0
            merit = (gain > 0) * (offers.clearances(rates[old:], least[old:]) + 1e-9)
        if gain.max() <= 0:
            break
        # Of two that say the same with opposite signs, the attraction is the one to list.
        twins = np.flatnonzero(merit >= merit.max() * 0.999)
        offers.eliminate(best := int(twins[(offers.vector[twins] > 0).argmax()]))
        kept[old + best] = True
    step = np.zeros(len(kept))
    step[kept] = np.linalg.solve(information[np.ix_(kept, kept)], gradient[kept])
    return kept, fit.coefficients + step.clip(-2, 2)


def backward(fit: Fit, rates: Floats, cost: Floats, least: Floats) -> tuple[Flags, Floats]:
    """Drop the worst term, let the others make up for it, and so on. Also gives where they end."""
    terms, kept = Elimination(fit.inverse, fit.coefficients), np.ones(len(cost), np.bool_)
    while True:
        gain = terms.gains(rates, cost)
        failing = np.flatnonzero(kept & ((gain <= 0) | (np.abs(terms.vector) < least)))
        if not len(failing):
            return kept, terms.vector
        terms.eliminate(worst := int(failing[gain[failing].argmin()]))
        kept[worst] = False
