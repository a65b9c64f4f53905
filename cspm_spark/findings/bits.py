"""The code that chooses findings: what a rule saves, and what it costs.

It says which vertices hold a core. Without a rule, each stratum has one rate for that.
"""

import math
from typing import NamedTuple

from cspm_spark.arrays.compiling import Ints, helper, kernel


class Crossing(NamedTuple):
    """By stratum, a 2x2 table: the vertices that hold a core, that match a rule, and both."""

    vertices: Ints
    holders: Ints
    matched: Ints
    both: Ints


@helper
def _cell_bits(found: int, fitted: float, expected: float) -> float:
    return found * math.log2(max(fitted, 1e-12) / expected) if found else 0.0


@kernel
def saving(table: Crossing) -> float:
    """The bits saved when matching vertices get a higher rate than the others.

    One odds ratio, Mantel and Haenszel's, ties the two rates in all strata. Free rates would
    cost too much to find a rare pattern, and without strata degree would pose as one.
    """
    agree = differ = 0.0
    for s, n in enumerate(table.vertices):
        holders, matched, both = table.holders[s], table.matched[s], table.both[s]
        if holders and matched:
            agree += both / n * (n - holders - matched + both)
            differ += (holders - both) / n * (matched - both)
    if agree <= differ:
        return 0.0
    inverse, bits = differ / agree, 0.0  # of the odds ratio, which may be infinite
    for s, n in enumerate(table.vertices):
        holders, matched, both = table.holders[s], table.matched[s], table.both[s]
        if holders and matched:
            rest, product = n - holders - matched, float(holders) * matched
            # The count of `both` that has these margins and this odds ratio.
            slope = holders + matched + inverse * rest
            root = math.sqrt(max(slope * slope - 4 * (1 - inverse) * product, 0.0))
            fitted, expected = 2 * product / (slope + root), product / n
            bits += _cell_bits(both, fitted, expected)
            bits += _cell_bits(holders - both, holders - fitted, holders - expected)
            bits += _cell_bits(matched - both, matched - fitted, matched - expected)
            bits += _cell_bits(rest + both, rest + fitted, rest + expected)
    return bits


@helper
def cost(values: int, core_size: int, holders: int, leaves: int) -> float:
    """The core, the odds ratio, and the leaves in no order, each with a bit for "more follow"."""
    naming = math.log2(values)
    unordered = math.lgamma(leaves + 1) / math.log(2)
    return core_size * naming + math.log2(holders) / 2 + 1 + leaves * (naming + 1) - unordered
