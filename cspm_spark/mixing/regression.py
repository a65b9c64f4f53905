"""The logistic regression that tells real arcs from swapped ones.

With the counts x_i of swap i, its weight w_i and the coefficients b, the chance of the swapped
arcs is r_i = 1 / (1 + exp(x_i b)). Then

    loss      =  sum_i w_i log(1 + exp(-x_i b))  +  RIDGE |b|^2 / 2
    gradient  = -sum_i w_i r_i x_i               +  RIDGE b
    Hessian   =  sum_i w_i r_i (1 - r_i) x_i x_i'  +  RIDGE I

`FitState` holds the first two with the opposite sign.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, kernel
from cspm_spark.arrays.newton import FitState, maximised
from cspm_spark.mixing.design import Counts, Design, narrowed
from cspm_spark.mixing.terms import Term

RIDGE = 0.1  # keeps a coefficient finite where a rule has no exception


@dataclass(frozen=True)
class Fit:
    """Some terms, at some coefficients."""

    terms: list[Term]
    design: Design
    weight: Floats
    coefficients: Floats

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
        return Fit([*compress(self.terms, kept)], narrowed(self.design, kept), self.weight, start)

    def at_best(self, tolerance: float) -> "Fit":
        """Its `state` says whether it got there."""
        state = maximised(self._state_at, self.coefficients, tolerance)
        best = replace(self, coefficients=state.coefficients)
        object.__setattr__(best, "state", state)
        return best

    def _state_at(self, coefficients: Floats) -> FitState:
        parts = self.design.map(lambda counts: _sums(counts, self.weight, coefficients)).collect()
        likelihoods, gradients, halves, log_odds = zip(*parts, strict=True)
        half = sum(halves[1:], halves[0])
        information = half + half.T
        np.fill_diagonal(information, half.diagonal() + RIDGE)
        log_likelihood = sum(likelihoods) - RIDGE * float(coefficients @ coefficients) / 2
        gradient = sum(gradients) - RIDGE * coefficients
        return FitState(
            coefficients, log_likelihood, gradient, information, np.concatenate(log_odds)
        )


@kernel
def _log_odds(counts: Counts, coefficients: Floats) -> Floats:
    start, term = counts.terms
    log_odds = np.zeros(len(start) - 1)
    for row in range(len(log_odds)):
        for i in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            log_odds[row] += coefficients[term[i]] * counts.amount[i]
    return log_odds


@kernel
def _sums(
    counts: Counts, weight: Floats, coefficients: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Each entry of the Hessian off its diagonal is split between its two places."""
    (start, term), count, terms = counts.terms, counts.amount, len(coefficients)
    log_likelihood, gradient, half = 0.0, np.zeros(terms), np.zeros((terms, terms))
    log_odds = _log_odds(counts, coefficients)
    for row, total in enumerate(log_odds):
        odds, w = math.exp(-abs(total)), weight[counts.first + row]
        swapped, stop = (odds if total > 0 else 1.0) / (1 + odds), np.uint64(start[row + 1])
        log_likelihood += w * (min(total, 0.0) - math.log(1 + odds))
        for i in range(np.uint64(start[row]), stop):
            gradient[term[i]] += w * swapped * count[i]
            factor, line = w * swapped * (1 - swapped) * count[i], half[term[i]]
            for j in range(i, stop):
                line[term[j]] += factor * count[j]
    return log_likelihood, gradient, half, log_odds
