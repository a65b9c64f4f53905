"""The report's charts: their scales, and the cells of its heat maps."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np

FAINT_BITS = 5  # a count with less evidence may be chance
MOST_ROWS, MOST_SHARES, _MOST_MATRICES, _MOST_TICKS, _MOST_POINTS = 20, 10, 6, 6, 400
SHADE_STEPS = (
    1.25,
    2,
    4,
    10,
)  # of observed over expected, or its inverse, at which the colour deepens

Row = dict[str, Any]


def shade(found: int, expected: float) -> int:
    """How many steps a count is above what is expected, or below. Zero if that may be chance."""
    if poisson_bits(found, expected) < FAINT_BITS:
        return 0
    times = max(found, 1e-9) / max(expected, 1e-12)
    depth = bisect_right(SHADE_STEPS, max(times, 1 / times))
    return depth if times > 1 else -depth


def poisson_bits(found: Any, expected: Any) -> Any:
    ratio = found / np.maximum(expected, 1e-12)
    return found * np.log2(np.maximum(ratio, 1e-12)) - (found - expected) / np.log(2)


def share_axis() -> tuple[Callable[[float], float], list[float]]:
    return lambda share: round(6 + 88 * share, 2), [0, 0.25, 0.5, 0.75, 1]


def odds_axis(
    terms: list[Row], columns: Sequence[str] = ("odds_low", "odds", "odds_high")
) -> tuple[Callable[[float], float], list[float]]:
    """A logarithmic scale in percent, which holds these terms' intervals, and its ticks."""
    ends = [1, *(term[end] for term in terms for end in columns)]
    ends = [end for end in ends if end and end < math.inf]
    margin = 0.1 + math.log10(max(ends) / min(ends)) / 20
    low, high = math.log10(min(ends)) - margin, math.log10(max(ends)) + margin

    def place(odds: float) -> float:
        return round(100 * (math.log10(np.clip(odds, 10**low, 10**high)) - low) / (high - low), 2)

    powers = [10.0**power for power in range(math.floor(low), math.ceil(high) + 1)]
    for factors in ((1, 2, 5), (1, 3), (1,)):
        ticks = [n * power for power in powers for n in factors if 4 <= place(n * power) <= 96]
        if len(ticks) <= _MOST_TICKS:
            break
    stride = math.ceil(len(ticks) / _MOST_TICKS) or 1
    return place, [tick for tick in ticks if round(math.log10(tick)) % stride == 0]


def heat_maps(cells: list[Row]) -> list[list[list[Row]]]:
    """The stored cells by matrix and row, each with its `ratio` in words and its `shade`."""
    for cell in cells:
        ratio = cell["links"] / cell["expected"] if cell["expected"] else 1
        digits = 0 if ratio >= 9.95 or not ratio else 1 if ratio >= 0.095 else 2
        cell["ratio"] = "<.01" if 0 < ratio < 0.005 else f"{ratio:.{digits}f}"
        cell["shade"] = shade(cell["links"], cell["expected"])
        cell["name"] = cell["value"].removeprefix(f"{cell['attribute']}=")
    each = groupby(cells, lambda cell: (cell["attribute"], cell["edge_type"]))
    found = [[[*row] for _, row in groupby(its, lambda cell: cell["value"])] for _, its in each]
    return found[:_MOST_MATRICES]


def ticks(top: float) -> list[tuple[float, str]]:
    """Round numbers from zero to `top`: each one's share of it, and its label."""
    unit = 10 ** math.floor(math.log10(max(top / 5, 1)))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor * 5 >= top)
    size, suffix = max(
        pair for pair in ((1, ""), (1e3, "k"), (1e6, "M"), (1e9, "G")) if pair[0] <= top
    )
    return [(n / top, f"{n / size:g}{suffix if n else ''}") for n in range(0, int(top) + 1, step)]


def curve(bits: list[float]) -> list[tuple[float, float]]:
    """Points from 0 to 1. `bits` are those before the first round, and after each."""
    last, top = max(len(bits) - 1, 1), max(bits[0], 1)
    shown = np.unique(np.linspace(0, last, _MOST_POINTS).round().astype(int)).tolist()
    return [(i / last, bits[min(i, len(bits) - 1)] / top) for i in shown]
