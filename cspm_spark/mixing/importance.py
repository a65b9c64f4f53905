"""How much of the links each attribute explains, and how well all terms together do."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from cspm_spark.arrays.compiling import Flags
from cspm_spark.mixing.design import design_of
from cspm_spark.mixing.regression import Fit
from cspm_spark.mixing.swaps import SwapSample
from cspm_spark.mixing.terms import TermSpace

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
