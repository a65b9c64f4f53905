"""Newton's method, for any log-likelihood that is concave."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats

_MOST_STEPS, _LONGEST_STEP = 60, 3.0


class FitState(NamedTuple):
    """Of a logistic regression, at some coefficients."""

    coefficients: Floats
    log_likelihood: float  # less any penalty
    gradient: Floats
    information: Floats  # the negative Hessian
    log_odds: Floats  # by row
    converged: bool = False


def maximised(state_at: Callable[[Floats], FitState], at: FitState, tolerance: float) -> FitState:
    """Until no coefficient would move by more than `tolerance`, or else for so many steps."""
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(at.information, at.gradient)
        longest = np.abs(step).max(initial=0)
        if longest < tolerance:
            return at._replace(converged=True)
        step *= min(1, _LONGEST_STEP / longest)
        # A step that is too short for the likelihood to judge is short enough to trust.
        then = state_at(at.coefficients + step)
        while then.log_likelihood < at.log_likelihood and step @ at.gradient > 1e-3:
            step /= 2
            then = state_at(at.coefficients + step)
        at = then
    return at._replace(converged=False)
