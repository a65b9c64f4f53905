"""How often an a-star holds, how far that is from chance, and how sure that is.

The vertices fall into four cells, by whether they hold the core and whether they match the leaves.
For the interval, each cell in turn is moved to the ends of its own 95% interval as a count, and
the changes that this makes to the lift are added in squares (Zou and Donner, 2008). Unlike a
standard error, that also works where a cell is empty.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ints
from cspm_spark.arrays.csr import CsrLists
from cspm_spark.findings.choosing import Contingency
from cspm_spark.search.objective import Z

_TINY = 1e-30  # keeps 0 / 0 out


class FindingStrength(NamedTuple):
    frequency: Ints
    confidence: Floats
    lift: Floats
    lift_low: Floats
    lift_high: Floats
    holders: Ints


def strength(table: Contingency, cores: CsrLists, leaves: CsrLists) -> FindingStrength:
    """Of the a-stars in the table's rows. The leaves are plain values."""
    vertices, holders, matched, both = ((n * (table.holders > 0)).sum(axis=1) for n in table)
    expected = (table.matched * (table.holders / np.maximum(table.vertices, 1))).sum(axis=1)
    lift = both / np.where(both, expected, 1)
    cells = [both, holders - both, matched - both, vertices - holders - matched + both]
    scale = holders * matched / (vertices * expected + _TINY)  # what the strata do to the lift
    # If a leaf is in the core, a link can make both its ends match. That doubles the variance.
    sides = zip(cores.as_tuples(), leaves.as_tuples(), strict=True)
    mutual = np.array([not {*core}.isdisjoint(around) for core, around in sides], np.bool_)
    square, (below, above) = Z**2 * (1 + mutual), np.zeros((2, len(lift)))
    for n, count in enumerate(cells):
        middle, margin = count + square / 2, np.sqrt(square * (count + square / 4))
        ends = (np.maximum(middle - margin, 0) * (count > 0), middle + margin)
        moves = [scale * _pooled_lift([*cells[:n], end, *cells[n + 1 :]]) - lift for end in ends]
        below += np.minimum(np.minimum(*moves), 0) ** 2
        above += np.maximum(np.maximum(*moves), 0) ** 2
    low = np.maximum(lift - np.sqrt(below), 0)
    high = np.where(matched, lift + np.sqrt(above), np.inf)
    return FindingStrength(both, both / np.maximum(holders, 1), lift, low, high, holders)


def _pooled_lift(cells: Sequence[Ints | Floats]) -> Floats:
    both, only_holding, only_matching, _ = cells
    lift: Floats = both * sum(cells) / ((both + only_holding) * (both + only_matching) + _TINY)
    return lift
