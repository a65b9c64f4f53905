"""Fits the terms' coefficients: a logistic regression of real arcs against swapped ones."""

import math
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, kernel
from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.mixing.swaps import Design

RIDGE = 0.1  # keeps a coefficient finite where a rule has no exception
_MOST_STEPS, _LONGEST_STEP = 60, 3.0


class Slope(NamedTuple):
    """The log likelihood of the swaps, at some coefficients."""

    coefficients: Floats
    height: float
    gradient: Floats
    information: Floats
    log_odds: Floats  # by swap, of the real arcs against the swapped ones


def slope(designs: list[Design], offset: Floats, coefficients: Floats) -> Slope:
    parts = (
        LocalPartitions(designs).map(lambda design: _slope(design, offset, coefficients)).collect()
    )
    heights, gradients, halves, log_odds = zip(*parts, strict=True)
    half = sum(halves[1:], halves[0])
    information = half + half.T
    np.fill_diagonal(information, half.diagonal() + RIDGE)
    height = sum(heights) - RIDGE * float(coefficients @ coefficients) / 2
    gradient = sum(gradients) - RIDGE * coefficients
    return Slope(coefficients, height, gradient, information, np.concatenate(log_odds))


def fitted(designs: list[Design], offset: Floats, start: Floats, tolerance: float) -> Slope:
    """Newton's method, until no coefficient would move by more than `tolerance`."""
    at = slope(designs, offset, start)
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(at.information, at.gradient)
        longest = np.abs(step).max(initial=0)
        if longest < tolerance:
            break
        step *= min(1, _LONGEST_STEP / longest)
        # A step that is too short for the height to judge is short enough to trust.
        while (then := slope(designs, offset, at.coefficients + step)).height < at.height and (
            step @ at.gradient > 1e-3
        ):
            step /= 2
        at = then
    return at


@kernel
def _slope(
    design: Design, offset: Floats, coefficients: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Each entry of the information off its diagonal is split between its two places."""
    (start, term), count, terms = design.terms, design.counts, len(coefficients)
    gradient, half, log_odds = np.zeros(terms), np.zeros((terms, terms)), np.zeros(len(start) - 1)
    height, product = 0.0, 1.0
    for row in range(len(log_odds)):
        first, stop, total = (
            np.uint64(start[row]),
            np.uint64(start[row + 1]),
            offset[design.first + row],
        )
        for i in range(first, stop):
            total += coefficients[term[i]] * count[i]
        odds = math.exp(-abs(total))
        swapped = (odds if total > 0 else 1.0) / (1 + odds)
        log_odds[row], height, product = total, height + min(total, 0.0), product * (1 + odds)
        if product > 1e300:  # one logarithm serves many rows
            height, product = height - math.log(product), 1.0
        for i in range(first, stop):
            gradient[term[i]] += swapped * count[i]
            weight = swapped * (1 - swapped) * count[i]
            for j in range(i, stop):
                half[term[i], term[j]] += weight * count[j]
    return height - math.log(product), gradient, half, log_odds
