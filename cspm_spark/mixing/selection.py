"""Chooses the terms: each must save more bits than it costs, with all the others held fixed."""

from collections import Counter
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats
from cspm_spark.arrays.newton import FitState, maximised
from cspm_spark.dataflow.machine import release_freed_memory
from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.engines.sampling import ArcSample
from cspm_spark.mixing.evidence import Evidence, fit_state
from cspm_spark.mixing.proposing import Proposer
from cspm_spark.mixing.swaps import Design, designs, narrowed, swaps_of
from cspm_spark.mixing.terms import Term, Terms

# These bound the work. None is a threshold of strength.
MOST_ROUNDS, MOST_OFFERS, MOST_TERMS, _MOST_TRIES = 8, 1000, 1500, 2
_ROUGH, _FINE = 0.1, 1e-5  # tolerances of a fit: between rounds, and at the end
_SAFE = 3  # a term that saves so many times its cost is not weighed again until the end


class Fit(NamedTuple):
    terms: list[Term]
    coefficients: Floats
    covariance: Floats
    saving: Floats


class _State(NamedTuple):
    terms: list[Term]
    designs: list[Design]
    coefficients: Floats

    def only(self, kept: Flags) -> "_State":
        number = np.where(kept, np.cumsum(kept) - 1, -1)
        terms = [term for term, keep in zip(self.terms, kept, strict=True) if keep]
        parts = LocalPartitions(self.designs).map(lambda design: narrowed(design, number))
        return _State(terms, parts.collect(), self.coefficients[kept])


class Regression:
    """Fits terms to one sample of arcs. The `known` terms are always fitted, and come first."""

    def __init__(self, sample: ArcSample, space: Terms) -> None:
        held, self._known = space.with_known(sample.vertices.held)
        self._space, self._swaps = space, swaps_of(sample, held, space.directed)
        self._evidence = Evidence(self._swaps)
        self._safe_rates: dict[Term, float] = {}

    def choose(self) -> Fit:
        """The attributes are offered first, so that pairs need only explain what they leave."""
        propose, tries = Proposer(self._swaps, self._space), Counter[Term]()
        state = _State(self._known, [], np.zeros(len(self._known)))
        log_odds = None if self._space.attributes else self._swaps.offset
        for _ in range(MOST_ROUNDS):
            before, pairs = set(state.terms), [] if log_odds is None else propose(log_odds)
            untried = (
                term
                for term in (*self._space.of_attributes(), *pairs)
                if term not in before and tries[term] < _MOST_TRIES
            )
            tries.update(offers := list(islice(untried, MOST_OFFERS)))
            state = self._with_best(state, offers)
            if log_odds is not None and len(state.terms) == len(before):
                break
            state, at, _ = self._pruned(state, _ROUGH)
            log_odds = at.log_odds
        self._safe_rates.clear()
        return self._result(*self._pruned(state, _FINE))

    def refit(self, terms: list[Term]) -> Fit:
        state = self._state(self._known + terms, np.empty(0))
        at = self._fitted(state, _FINE)
        return self._result(state, at, self._rates(state, at))

    def _state(self, terms: list[Term], first: Floats) -> _State:
        """Terms beyond the `first` coefficients start at zero."""
        release_freed_memory()
        parts = designs(self._swaps, self._space.cells(terms), len(terms))
        return _State(terms, parts, np.append(first, np.zeros(len(terms) - len(first))))

    def _fitted(self, state: _State, tolerance: float) -> FitState:
        state_at = partial(fit_state, state.designs, self._swaps.offset)
        return maximised(state_at, state.coefficients, tolerance)

    def _bars(self, terms: list[Term]) -> tuple[Floats, Floats]:
        """The saving and the coefficient that each term must reach."""
        cost = [-np.inf if term.kind == "known" else self._space.cost(term) for term in terms]
        return np.array(cost), np.array([self._space.least(term) for term in terms])

    def _with_best(self, state: _State, offers: list[Term]) -> _State:
        old, state = len(state.terms), self._state(state.terms + offers, state.coefficients)
        at = fit_state(state.designs, self._swaps.offset, state.coefficients)
        savings = self._evidence.savings(state.designs, at, np.arange(len(state.terms)) >= old)
        return state.only(_forward(at, old, savings, *self._bars(state.terms)))

    def _pruned(self, state: _State, tolerance: float) -> tuple[_State, FitState, Floats]:
        while True:
            release_freed_memory()
            at = self._fitted(state, tolerance)
            rates, (cost, least) = self._rates(state, at), self._bars(state.terms)
            if tolerance == _ROUGH:
                safe = np.flatnonzero(_saved(at, rates) > _SAFE * cost)
                self._safe_rates |= {state.terms[n]: rates[n] for n in safe}
            kept, coefficients = _backward(at, rates, cost, least)
            state = state._replace(coefficients=coefficients)
            if kept.all():
                return state, at, rates
            state = state.only(kept)

    def _rates(self, state: _State, at: FitState) -> Floats:
        """The bits that each term saves for a unit of its squared z-score."""
        rates = np.array([self._safe_rates.get(term, 0.0) for term in state.terms])
        wanted = (rates == 0) & (np.arange(len(rates)) >= len(self._known))
        size = np.maximum(at.coefficients**2 * at.information.diagonal(), 1e-12)
        return np.where(wanted, self._evidence.savings(state.designs, at, wanted) / size, rates)

    def _result(self, state: _State, at: FitState, rates: Floats) -> Fit:
        listed = slice(len(self._known), None)
        covariance = self._evidence.covariance(state.designs, at)[listed, listed]
        return Fit(
            state.terms[listed], at.coefficients[listed], covariance, _saved(at, rates)[listed]
        )


def _saved(at: FitState, rates: Floats) -> Floats:
    """By each term, if the others may make up for its loss."""
    saved: Floats = rates * at.coefficients**2 / np.linalg.inv(at.information).diagonal()
    return saved


class _Elimination:
    """A quadratic form from which one variable after another is eliminated (pivoted Cholesky)."""

    def __init__(self, matrix: NDArray[Any], vector: Floats) -> None:
        self.vector, self.diagonal = vector.copy(), matrix.diagonal().copy()
        self._matrix, self._factors, self._done = matrix, np.zeros_like(matrix), 0

    def gains(self, rates: Floats, cost: Floats) -> Floats:
        """Rounded, so that twins tie and the first is taken."""
        gains: Floats = np.round(rates * self.vector**2 / self.diagonal - cost, 2)
        return gains

    def eliminate(self, number: int) -> None:
        earlier, root = self._factors[: self._done], np.sqrt(self.diagonal[number])
        factor = (self._matrix[number] - earlier[:, number] @ earlier) / root
        self._factors[self._done], self._done = factor, self._done + 1
        self.vector -= factor * (self.vector[number] / root)
        self.diagonal = np.maximum(self.diagonal - factor**2, 1e-12)


def _forward(at: FitState, old: int, savings: Floats, cost: Floats, least: Floats) -> Flags:
    """Take the best offer, discount the others by what it explains of them, and so on."""
    information, gradient, kept = at.information, at.gradient, np.arange(len(cost)) < old
    solved = np.linalg.solve(information[:old, :old], information[:old, old:])
    offers = _Elimination(
        information[old:, old:] - information[old:, :old] @ solved,
        gradient[old:] - gradient[:old] @ solved,
    )
    rates = (savings * information.diagonal() / np.maximum(gradient**2, 1e-12))[old:]
    for _ in range(min(len(cost), MOST_TERMS) - old):
        gain = offers.gains(rates, cost[old:])
        gain[kept[old:] | (np.abs(offers.vector / offers.diagonal) < least[old:])] = 0
        if gain.max() <= 0:
            break
        offers.eliminate(best := int(gain.argmax()))
        kept[old + best] = True
    return kept


def _backward(at: FitState, rates: Floats, cost: Floats, least: Floats) -> tuple[Flags, Floats]:
    """Drop the worst term, let the others make up for it, and so on. Also gives where they end."""
    terms = _Elimination(np.linalg.inv(at.information), at.coefficients)
    kept = np.ones(len(cost), np.bool_)
    while True:
        gain = terms.gains(rates, cost)
        failing = np.flatnonzero(kept & ((gain <= 0) | (np.abs(terms.vector) < least)))
        if not len(failing):
            return kept, terms.vector
        terms.eliminate(worst := int(failing[gain[failing].argmin()]))
        kept[worst] = False
