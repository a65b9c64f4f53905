"""The logistic regression that tells real arcs from swapped ones.

With the counts x_i of swap i, its weight w_i and the coefficients b, the chance of the swapped
arcs is r_i = 1 / (1 + exp(x_i b)). Then

    loss      =  sum_i w_i log(1 + exp(-x_i b))  +  RIDGE |b|^2 / 2
    gradient  = -sum_i w_i r_i x_i               +  RIDGE b
    Hessian   =  sum_i w_i r_i (1 - r_i) x_i x_i'  +  RIDGE I

`FitState` holds the first two with the opposite sign.

The same sums serve a Poisson regression, whose rows are vertices with the outcomes w_i. Its loss is
sum_i exp(x_i b) - w_i x_i b, and exp(x_i b) is each row's weight in the Hessian.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, kernel
from cspm_spark.arrays.newton import FitState, maximised
from cspm_spark.mixing.design import Design, DesignRows, select_columns

RIDGE = 0.1  # keeps a coefficient finite where a rule has no exception
_LOGISTIC, _POISSON, _PLAIN = range(3)


@dataclass(frozen=True)
class Fit:
    """Some terms, at some coefficients."""

    terms: list[Any]
    design: Design
    weight: Floats
    coefficients: Floats
    poisson: bool = False

    @cached_property
    def state(self) -> FitState:
        return self._state_at(self.coefficients)

    @cached_property
    def inverse(self) -> Floats:
        """Of the Hessian. It would be the covariance, if swaps were independent."""
        return np.asarray(np.linalg.inv(self.state.information), float)

    @property
    def deviance(self) -> float:
        return -2 * self.state.log_likelihood - RIDGE * float(self.coefficients @ self.coefficients)

    def log_odds(self) -> Floats:
        """By swap, of the real arcs."""
        parts = self.design.map(lambda counts: _log_odds(counts, self.coefficients))
        return np.concatenate(parts.collect())

    def only(self, kept: Flags, coefficients: Floats | None = None) -> "Fit":
        start = (self.coefficients if coefficients is None else coefficients)[kept]
        terms, design = [*compress(self.terms, kept)], select_columns(self.design, kept)
        return replace(self, terms=terms, design=design, coefficients=start)

    def products(self, weight: Floats) -> Floats:
        """The sum of x_i x_i', each with a weight."""
        return self._sums(weight, self.coefficients, _PLAIN)[2]

    def at_best(self, tolerance: float) -> "Fit":
        """Its `state` says whether it got there."""
        state = maximised(self._state_at, self.coefficients, tolerance)
        best = replace(self, coefficients=state.coefficients)
        object.__setattr__(best, "state", state)
        return best

    def _state_at(self, coefficients: Floats) -> FitState:
        likelihood, gradient, information, log_odds = self._sums(
            self.weight, coefficients, _POISSON if self.poisson else _LOGISTIC
        )
        information[np.diag_indices_from(information)] += RIDGE
        likelihood -= RIDGE * float(coefficients @ coefficients) / 2
        return FitState(
            coefficients, likelihood, gradient - RIDGE * coefficients, information, log_odds
        )

    def _sums(
        self, weight: Floats, coefficients: Floats, kind: int
    ) -> tuple[float, Floats, Floats, Floats]:
        parts = self.design.map(lambda counts: _sums(counts, weight, coefficients, kind)).collect()
        likelihoods, gradients, halves, log_odds = zip(*parts, strict=True)
        half = sum(halves[1:], halves[0])
        whole = half + half.T
        np.fill_diagonal(whole, half.diagonal())
        return sum(likelihoods), sum(gradients[1:], gradients[0]), whole, np.concatenate(log_odds)


@kernel
def _log_odds(counts: DesignRows, coefficients: Floats) -> Floats:
    start, term = counts.terms
    log_odds = np.zeros(len(start) - 1)
    for row in range(len(log_odds)):
        for i in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            log_odds[row] += coefficients[term[i]] * counts.amount[i]
    return log_odds


@kernel
def _sums(
    counts: DesignRows, weight: Floats, coefficients: Floats, kind: int
) -> tuple[float, Floats, Floats, Floats]:
    """Each entry of the Hessian off its diagonal is split between its two places."""
    (start, term), count, terms = counts.terms, counts.amount, len(coefficients)
    log_likelihood, gradient, half = 0.0, np.zeros(terms), np.zeros((terms, terms))
    log_odds = _log_odds(counts, coefficients)
    for row, total in enumerate(log_odds):
        w, stop = weight[counts.first + row], np.uint64(start[row + 1])
        pull = spread = w
        if kind == _LOGISTIC:
            odds = math.exp(-abs(total))
            swapped = (odds if total > 0 else 1.0) / (1 + odds)
            log_likelihood += w * (min(total, 0.0) - math.log(1 + odds))
            pull, spread = w * swapped, w * swapped * (1 - swapped)
        elif kind == _POISSON:
            spread = math.exp(min(total, 200.0))
            log_likelihood, pull = log_likelihood + w * total - spread, w - spread
        for i in range(np.uint64(start[row]), stop):
            gradient[term[i]] += pull * count[i]
            factor, line = spread * count[i], half[term[i]]
            for j in range(i, stop):
                line[term[j]] += factor * count[j]
    return log_likelihood, gradient, half, log_odds
