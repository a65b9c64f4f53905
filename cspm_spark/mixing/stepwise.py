"""Adds terms to a fit, or drops them, by what a parabola around that fit foretells.

A term's rate turns its squared z-score, were all rows independent, into the bits that it saves.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats
from cspm_spark.mixing.regression import Fit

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

    def eliminate(self, number: int) -> None:
        earlier, root = self._factors[: self._done], np.sqrt(self.diagonal[number])
        factor = (self._matrix[number] - earlier[:, number] @ earlier) / root
        self._factors[self._done], self._done = factor, self._done + 1
        self.vector -= factor * (self.vector[number] / root)
        self.diagonal = np.maximum(self.diagonal - factor**2, 1e-12)


def forward(fit: Fit, old: int, rates: Floats, cost: Floats, least: Floats) -> tuple[Flags, Floats]:
    """Take the best offer, discount the others by what it explains of them, and so on.

    Also gives the coefficients after one step of Newton's method."""
    information, gradient, kept = (
        fit.state.information,
        fit.state.gradient,
        np.arange(len(cost)) < old,
    )
    offers = Elimination.after(information, gradient, np.flatnonzero(kept), np.flatnonzero(~kept))
    for _ in range(min(len(cost), MOST_TERMS) - old):
        gain = offers.gains(rates[old:], cost[old:])
        gain[kept[old:] | (np.abs(offers.vector / offers.diagonal) < least[old:])] = 0
        if gain.max() <= 0:
            break
        # Of two that say the same with opposite signs, the attraction is the one to list.
        twins = np.flatnonzero(gain >= gain.max() * 0.999)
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
