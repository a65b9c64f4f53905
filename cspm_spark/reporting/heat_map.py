"""Cores against single leaf values.

Covers are lossless, so adding up the lines whose leafset holds a value counts exactly the
vertices that have the core and that value around them.
"""

from bisect import bisect_right
from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ints
from cspm_spark.model.model import Model, source_of
from cspm_spark.model.numbering import Numbering

SIDE = 16
_CORES_LOOKED_AT = 100
_FAINT_BITS = 5  # a cell with less evidence is left blank
_STEPS = (1.1, 1.3, 2, 4)  # of lift, or its inverse, at which the colour deepens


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


def _found(model: Model, numbering: Numbering, cores: Ints) -> Floats:
    row, values = np.full(len(numbering.coresets.order), -1), len(numbering.leaves)
    row[cores], found = np.arange(len(cores)), np.zeros(len(cores) * values)
    for astars in source_of(model, "astars").batches(["core", "leaves", "frequency"]):
        lines = numbering.lines_in(astars)
        leafset, core, frequency = lines.take(row[lines.core] >= 0)
        leaves = numbering.leafsets.take(leafset.astype(np.int64))
        line = leaves.owners()
        np.add.at(found, row[core][line] * values + leaves.item, frequency[line].astype(float))
    return found.reshape(len(cores), values)


def relations(model: Model, numbering: Numbering) -> HeatMap:
    cores, users, around = _margins(model, numbering)
    found, expected, values = _found(model, numbering, cores), np.outer(users, around), len(around)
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
