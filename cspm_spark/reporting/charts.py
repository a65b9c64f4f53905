"""The report's charts: their scales, and the cells of its heat maps."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ints
from cspm_spark.arrays.ragged import Lists, transpose
from cspm_spark.model.model import Model, source_of
from cspm_spark.model.numbering import Numbering

SIDE = 16
_CORES_LOOKED_AT = 100
_FAINT_BITS = 5  # a cell with less evidence is left blank
_STEPS = (1.1, 1.3, 2, 4)  # of lift, or its inverse, at which the colour deepens
MOST_ROWS, MOST_SHARES, _MOST_MATRICES, _MOST_TICKS, _MOST_POINTS = 20, 10, 6, 8, 400
STEPS = (1.25, 2, 4, 10)  # of observed over expected, or its inverse, at which the colour deepens

Row = dict[str, Any]


class Tile(NamedTuple):
    vertices: int
    lift: float
    shade: int  # negative for rarer than usual


class HeatMap(NamedTuple):
    cores: list[list[str]]
    leaves: list[str]
    cells: list[list[Tile]]
    steps: tuple[float, ...] = _STEPS


def _margins(model: Model, numbering: Numbering) -> tuple[Ints, Floats, Floats]:
    """The cores of the strongest a-stars, their users, and the share that has each leaf around."""
    share, coresets = np.zeros(len(numbering.leaves) + len(numbering.gains)), numbering.coresets
    users, best = np.zeros(len(coresets.order)), np.empty((3, 0))
    for astars in source_of(model, "astars").batches():
        leafset, core, frequency = numbering.lines_in(astars)
        confidence, lift, evidence, rank = (
            np.asarray(astars[name]) for name in ("confidence", "lift", "evidence_bits", "rank")
        )
        share[leafset], users[core] = confidence / lift, np.rint(frequency / confidence)
        least = -best[1, -1] if best.shape[1] == _CORES_LOOKED_AT else -np.inf
        lines = np.hstack([best, np.array([rank, -evidence, core])[:, evidence >= least]])
        lines = lines[:, np.lexsort(lines[:2])]
        best = lines[:, np.sort(np.unique(lines[2], return_index=True)[1])[:_CORES_LOOKED_AT]]
    in_use = np.flatnonzero(share)
    leaves = numbering.leafsets.take(in_use)
    around = np.bincount(leaves.item, share[in_use][leaves.owners()], len(numbering.leaves))
    cores = best[2].astype(np.int64)
    return cores, users[cores], around.astype(float)


def relations(model: Model, numbering: Numbering) -> HeatMap:
    cores, users, around = _margins(model, numbering)
    keys = transpose(Lists.of_one_each(cores.astype(np.uint32)), len(numbering.coresets.order))
    found = numbering.meetings(keys, len(cores)).dense(len(cores)).T
    expected, values = np.outer(users, around), len(around)
    ratio = found / np.maximum(expected, 1e-12)
    bits = _poisson_bits(found, expected)

    strongest = np.argsort(-np.where(ratio > 1, bits, 0), axis=None, kind="stable")
    strongest = strongest[: np.count_nonzero((ratio > 1) & (bits >= _FAINT_BITS))]
    rows = _first_distinct(strongest // values, SIDE)
    columns = _first_distinct(strongest[np.isin(strongest // values, rows)] % values, SIDE)
    if len(rows):
        rows = rows[_neighbours_alike(np.log2(np.maximum(ratio[np.ix_(rows, columns)], 0.25)))]
        best_row = np.where(ratio > 1, bits, 0)[np.ix_(rows, columns)].argmax(axis=0)
        columns = columns[np.argsort(best_row, kind="stable")]

    def cell(row: int, column: int) -> Tile:
        vertices = int(found[row, column])
        return Tile(vertices, ratio[row, column], shade(vertices, expected[row, column], _STEPS))

    sets = numbering.coresets.sets
    return HeatMap(
        [numbering.values.take(sets.section(c, c + 1).item).to_pylist() for c in cores[rows]],
        numbering.leaves.take(columns).to_pylist(),
        [[cell(row, column) for column in columns] for row in rows],
    )


def shade(found: int, expected: float, steps: tuple[float, ...]) -> int:
    """How many steps a count is above what is expected, or below. Zero if that may be chance."""
    if _poisson_bits(found, expected) < _FAINT_BITS:
        return 0
    times = max(found, 1e-9) / max(expected, 1e-12)
    depth = bisect_right(steps, max(times, 1 / times))
    return depth if times > 1 else -depth


def _poisson_bits(found: Any, expected: Any) -> Any:
    ratio = found / np.maximum(expected, 1e-12)
    return found * np.log2(np.maximum(ratio, 1e-12)) - (found - expected) / np.log(2)


def _first_distinct(numbers: Ints, most: int) -> Ints:
    return numbers[np.sort(np.unique(numbers, return_index=True)[1])[:most]]


def _neighbours_alike(rows: Floats) -> list[int]:
    """An order in which each row is followed by the nearest one left, so that blocks show."""
    order, left = [0], list(range(1, len(rows)))
    while left:
        order.append(left.pop(int(np.abs(rows[left] - rows[order[-1]]).sum(axis=1).argmin())))
    return order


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
        ticks = [n * power for power in powers for n in factors if 2 <= place(n * power) <= 97]
        if len(ticks) <= _MOST_TICKS:
            break
    return place, ticks


def matrices(cells: list[Row]) -> list[list[list[Row]]]:
    """The stored cells by matrix and row, each with its `ratio` in words and its `shade`."""
    for cell in cells:
        ratio = cell["links"] / cell["expected"] if cell["expected"] else 1
        digits = 0 if ratio >= 9.95 or not ratio else 1 if ratio >= 0.095 else 2
        cell["ratio"] = "<.01" if 0 < ratio < 0.005 else f"{ratio:.{digits}f}"
        cell["shade"] = shade(cell["links"], cell["expected"], STEPS)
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
