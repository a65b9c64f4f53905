"""The mixing table as pictures: intervals on a logarithmic scale, and matrices of links."""

import math
from itertools import groupby
from typing import Any, NamedTuple

from cspm_spark.model import mixing_text
from cspm_spark.model.model import Model
from cspm_spark.model.schemas import MATRIX
from cspm_spark.reporting import heat_map

MOST_ROWS = 20  # of each plot
_LEADING, _MOST_MATRICES, _MOST_TICKS = 3, 6, 8
_STEPS = (1.25, 2, 4, 10)  # of observed over expected, or its inverse, at which the colour deepens

Row = dict[str, Any]


class Bar(NamedTuple):
    term: Row
    label: str
    sentence: str
    low: float  # these three are in percent of the axis
    point: float
    high: float


class Plot(NamedTuple):
    bars: list[Bar]
    ticks: list[tuple[float, str]]
    left_out: int


class Matrix(NamedTuple):
    attribute: str
    edge_type: str | None
    names: list[str]
    rows: list[list[Row]]  # the stored cells, each with its `ratio` and `shade`
    steps: tuple[float, ...] = _STEPS


class Forces(NamedTuple):
    leading: list[str]
    attributes: Plot
    matrices: list[Matrix]
    pairs: Plot
    alike: Plot


def forces(model: Model) -> Forces:
    terms, directed = model.mixing(), model.manifest["options"]["directed"]
    sentences = mixing_text.sentences(model.manifest, terms, len(terms))
    bars = [
        Bar(term, mixing_text.label(term, directed), sentence, 0, 0, 0)
        for term, sentence in zip(terms.to_pylist(), sentences, strict=True)
    ]

    def plot(*kinds: str) -> Plot:
        return _plot([bar for bar in bars if bar.term["kind"] in kinds])

    cells = groupby(model.table(MATRIX).to_pylist(), lambda c: (c["attribute"], c["edge_type"]))
    matrices = [_matrix(*names, list(rows)) for names, rows in cells][:_MOST_MATRICES]
    return Forces(
        sentences[:_LEADING],
        plot("same", "near"),
        matrices,
        plot("attract", "avoid"),
        plot("alike"),
    )


def _plot(bars: list[Bar]) -> Plot:
    shown = bars[:MOST_ROWS]
    ends = [1, *(bar.term[end] for bar in shown for end in ("odds_low", "odds_high"))]
    margin = 0.1 + math.log10(max(ends) / min(ends)) / 20
    low, high = math.log10(min(ends)) - margin, math.log10(max(ends)) + margin

    def place(odds: float) -> float:
        return round(100 * (math.log10(odds) - low) / (high - low), 2)

    powers = [10.0**power for power in range(math.floor(low), math.ceil(high) + 1)]
    for factors in ((1, 2, 5), (1, 3), (1,)):
        ticks = [n * power for power in powers for n in factors if 2 <= place(n * power) <= 97]
        if len(ticks) <= _MOST_TICKS:
            break
    placed = [
        Bar(*bar[:3], *(place(bar.term[name]) for name in ("odds_low", "odds", "odds_high")))
        for bar in shown
    ]
    return Plot(placed, [(place(tick), f"{tick:g}") for tick in ticks], len(bars) - len(shown))


def _matrix(attribute: str, edge_type: str | None, cells: list[Row]) -> Matrix:
    for cell in cells:
        cell["ratio"] = _brief(cell["links"] / cell["expected"] if cell["expected"] else 1)
        cell["shade"] = heat_map.shade(cell["links"], cell["expected"], _STEPS)
    rows = [list(row) for _, row in groupby(cells, lambda cell: cell["value"])]
    names = [row[0]["value"].removeprefix(f"{attribute}=") for row in rows]
    return Matrix(attribute, edge_type, names, rows)


def _brief(ratio: float) -> str:
    if 0 < ratio < 0.005:
        return "<.01"
    return (
        f"{ratio:.0f}" if ratio >= 9.95 or not ratio else f"{ratio:.{1 if ratio >= 0.095 else 2}f}"
    )
