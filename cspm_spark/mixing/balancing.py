"""Weighs the swaps so that the luck of their draw cancels.

Where an arc has few partners, the swapped arcs are about as noisy as the real ones. But the mean
count of a term over all swaps among n arcs is known. With f for what the term counts in an arc,

    real    = the sum of f(u, v) over the arcs u -> v
    crossed = the sum of f(u, y) over all sources u and all targets y, a product of two sums
    mean    = 2 (n real - crossed) / (n (n - 1))

The weights make the drawn swaps add up to that mean, as a survey is calibrated to a census (Deville
and Saerndal, 1992). With the counts x_i of swap i, the fitted chance r_i of its swapped arcs, and
the fit's Hessian H,

    weight_i = 1 + r_i (1 - r_i) x_i H^-1 (the wanted sum of x - the drawn one)

The fit's gradient is the sum of r x. So this helps only where r hardly varies, with weak terms.
"""

from dataclasses import replace

import numpy as np

from cspm_spark.arrays.compiling import Floats
from cspm_spark.mixing.regression import Cells, Fit, arcs_and_swaps, column_sums
from cspm_spark.mixing.swaps import SwapSample
from cspm_spark.mixing.terms import Near, Term, TermSpace

_WEAK_FIT, _WEAK_TERM = 0.2, 0.7  # the least mean of r (1 - r), and the largest coefficient
_MOST_FACTOR = 2.0


class Balancer:
    def __init__(self, data: SwapSample, space: TermSpace) -> None:
        self._data, self._space = data, space
        self._lacking: dict[Term, float] = {}

    def __call__(self, fit: Fit) -> Fit:
        if self._data.draw is None:
            return fit
        spread = (1 - np.tanh(fit.log_odds() / 2) ** 2) / 4
        if (fit.weight != 1).any():
            fit = replace(fit, weight=np.ones(len(spread)))
        if spread.mean() < _WEAK_FIT or not fit.terms:
            return fit
        if new := [term for term in fit.terms if term not in self._lacking]:
            drawn = column_sums(fit.design, fit.weight, len(fit.terms))
            wanted = dict(zip(new, self._wanted(new), strict=True))
            sums = zip(fit.terms, drawn, strict=True)
            self._lacking |= {term: wanted[term] - x for term, x in sums if term in wanted}
        # The count of a `near` term is no product, so it is left to chance.
        is_product = [not isinstance(term, Near) for term in fit.terms]
        known = np.flatnonzero(is_product & (np.abs(fit.coefficients) < _WEAK_TERM))
        shift, information = np.zeros(len(fit.terms)), fit.state.information[np.ix_(known, known)]
        shift[known] = np.linalg.solve(information, [self._lacking[fit.terms[n]] for n in known])
        weight = 1 + spread * replace(fit, coefficients=shift).log_odds()
        return replace(fit, weight=weight.clip(1 / _MOST_FACTOR, _MOST_FACTOR))

    def _wanted(self, terms: list[Term]) -> Floats:
        """The sum over the fitted swaps that would give all drawn ones their mean."""
        data, space = self._data, self._space
        assert data.draw
        (one, two), world, drawn = data.draw
        size = np.bincount(world)
        per_pair = 2 * drawn / np.maximum(size * (size - 1), 1)
        weight = np.append((per_pair * size)[world], np.full(len(one), -1))
        design = arcs_and_swaps(data, one, two, space, terms)
        wanted = column_sums(design, weight, len(terms))
        held, width, term, value, other = Cells.of(data.held, space, terms)
        holder, vertices = held.parent_rows(), len(held.start) - 1
        for number, factor in enumerate(per_pair):
            leaving, arriving = (
                np.bincount(
                    held.item, np.bincount(end[world == number], None, vertices)[holder], width
                )
                for end in (data.source, data.target)
            )
            wanted -= factor * np.bincount(term, leaving[value] * arriving[other], len(terms))
        return wanted
