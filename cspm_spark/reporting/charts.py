"""The report's charts: their scales, and the cells of its heat maps."""

import math
import operator
import unicodedata
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, groupby, takewhile
from typing import Any

import networkx
import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats
from cspm_spark.model import display
from cspm_spark.model.display import Row
from cspm_spark.model.folder import TYPED_LEAVES
from cspm_spark.model.model import Model

FAINT_BITS = 5  # a count with less evidence may be chance
MOST_ROWS, MOST_SHARES, _MOST_MATRICES, _MOST_TICKS, _MOST_POINTS = 20, 10, 6, 6, 400
# Of observed over expected, or its inverse, at which the colour deepens.
SHADE_STEPS = (1.25, 2, 4, 10)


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


def labels(names: Sequence[str], most: int) -> list[str]:
    """Cut short, but each with the place at which it differs from the others."""
    found: list[str] = []
    for name in names:
        label = display.shortened(name, most)
        alike = max((_alike_for(name, one) for one in names if one != name), default=0)
        if label != name and alike >= most - 1:
            head = most // 3
            rest = name[min(alike - 3, len(name) - (most - head - 1)) :]
            label = f"{name[:head]}\u2026{display.shortened(rest, most - head - 1)}"
        found.append(f"{label} ({len(found) + 1})" if label in found else label)
    return found


def _alike_for(one: str, other: str) -> int:
    return len([*takewhile(bool, map(operator.eq, one, other))])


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


# The strongest a-stars, laid out as stars.

MOST_STARS, PER_CORE = 12, 2
MOST_RAYS = 6
_LOOKED_AT = 2000


def strongest(model: Model) -> list[dict[str, Any]]:
    """By evidence. Lines that chance could give appear only if there are no others."""
    astars = [row for row in model.top(_LOOKED_AT).to_pylist() if row["lift"] > 1]
    found, per_core = [], Counter[tuple[str, ...]]()
    standard = model.table("standard_table").to_pydict()
    holders = dict(zip(standard["value"], standard["frequency"], strict=True))
    if model.manifest.get("edges_by_kind"):
        typed = model.table(TYPED_LEAVES).to_pylist()
        holders = {leaf["leaf"]: holders[leaf["value"]] for leaf in typed}
    for astar in [row for row in astars if row["significant"]] or astars:
        per_core[core := tuple(astar["core"])] += 1
        if per_core[core] <= PER_CORE:
            astar["leaves"].sort(key=holders.get)  # the rarest say the most, so they are drawn
            found.append(astar)
    return found[:MOST_STARS]


def rays(leaves: list[str]) -> list[tuple[float, float, str | None]]:
    """Their ends, in percent of the picture, and their leaves. None stands for the rest."""
    drawn = leaves if len(leaves) <= MOST_RAYS else [*leaves[: MOST_RAYS - 1], None]
    # Labels are wide, so no ray is level with the core: they fan out above and below it.
    above = math.ceil(len(drawn) / 2)
    ends: list[tuple[float, float, str | None]] = []
    for side, row in ((-1, drawn[:above]), (1, drawn[above:])):
        for place, leaf in enumerate(row):
            across = 2 * place / (len(row) - 1) - 1 if len(row) > 1 else 0
            height = 24 if across and len(row) == 3 else 32 if across else 40 if row[1:] else 32
            ends.append((50 + 25 * across, 50 + side * height, leaf))
    return ends


# The map of which values attract which, or of which alarms raise which.

MOST_NODES, MOST_LINKS = 45, 60
WIDTH = 1060
_LABEL, _HEIGHT, _MARGIN = 26, 26, 10
_LIFTS, _SHARES = (2, 5), (0.1, 0.4)  # at which an arrow gets thicker
_LINK = np.array([140.0, 70.0])  # labels are wide, so links are drawn flatter than they are high
_GAP = np.array([30.0, 22.0])
_ROOM = np.array([40.0, 20.0])  # for each box of a group
_STEPS = 200


def _label_width(label: str) -> float:
    wide = (unicodedata.east_asian_width(c) in "WF" or c in "mwMW" for c in label)
    return 22 + 7.0 * len(label) + 6 * sum(wide) + 2 * sum(map(str.isupper, label))


def _on_border(node: Row, towards: Row) -> list[float]:
    step = towards["centre"] - node["centre"]
    return [*(node["centre"] + step / (np.abs(step) / (node["size"] / 2 + 4)).max()).round(1)]


def of_findings(findings: list[Row], alike: list[Row], terms: list[Row]) -> Row:
    """A ring goes to each value that a finding or a term draws to its own kind."""
    found = _map(
        (f["core"], f["leaves"], display.sentence(f), bisect_left(_LIFTS, f["lift"]))
        for f in findings
    )
    cores = (tuple(finding["core"]) for finding in alike)
    own = {
        t["value"] or f"{t['attribute']}=": t["odds"]
        for t in terms
        if t["kind"] != "near" and t["value"] == t["other"] and not t.get("value_and")
    }
    singles = (n for n in found["graph"] if not n[1:])
    drawn = (n for n in singles if own.get(n[0], own.get(n[0][: n[0].find("=") + 1], 0)) > 1)
    found["rings"] = {*cores, *drawn, *networkx.nodes_with_selfloops(found["graph"])}
    return found


def of_causes(pairs: list[Row]) -> Row:
    found = _map(
        (
            [p["cause"]],
            [p["effect"]],
            f"{p['cause']} -> {p['effect']}",
            bisect_left(_SHARES, p["share"] or 0),
        )
        for p in pairs
    )
    return found | {"unsure": {((p["cause"],), (p["effect"],)) for p in pairs if p["unsure"]}}


def _map(fans: Iterable[tuple[list[str], list[str], str, int]]) -> Row:
    """As many as fit, from the first on. Each is a core, its leaves, a title and a thickness."""
    graph, drawn = networkx.DiGraph(), 0
    for core, leaves, about, weight in fans:
        arrows = [(tuple(core), (leaf,)) for leaf in leaves]
        if len({*graph, *chain(*arrows)}) > MOST_NODES or graph.size() >= MOST_LINKS:
            break
        graph.add_edges_from(
            [a for a in arrows if a not in graph.edges], about=about, weight=weight
        )
        drawn += 1
    names = labels([", ".join(name) for name in graph], _LABEL)
    sizes = np.array([(_label_width(label), _HEIGHT) for label in names])
    linked = networkx.to_numpy_array(graph, weight=None) > 0
    centres = (place(sizes, linked, WIDTH) + _MARGIN).round(1)
    for node, label, size, centre in zip(graph.nodes.values(), names, sizes, centres, strict=True):
        node.update(label=label, size=size, centre=centre)
    for a, b, arrow in graph.edges(data=True):
        if a != b:
            one, other = graph.nodes[a], graph.nodes[b]
            arrow["ends"] = _on_border(one, other) + _on_border(other, one)
    width, height = (centres + sizes / 2).max(axis=0) + _MARGIN
    return {"graph": graph, "drawn": drawn, "width": max(width, WIDTH), "height": height}


def place(sizes: Floats, linked: Flags, width: float) -> Floats:
    """The centre of each box. Connected groups fill rows of `width`, the largest first."""
    graph = networkx.from_numpy_array((linked | linked.T) & ~np.eye(len(linked), dtype=np.bool_))
    groups = map(sorted, networkx.connected_components(graph))
    centres, corner, bottom = np.zeros_like(sizes), np.zeros(2), 0.0
    for members in sorted(groups, key=len, reverse=True):
        half = sizes[members] / 2
        spots = _sprung(graph.subgraph(members)) * _LINK
        # A crowded group is given more of the page.
        wanted = np.minimum(len(members) * _ROOM, width - 2 * half.max())
        spots = _apart(spots * np.clip(wanted / (np.ptp(spots, axis=0) + 1), 1, 3), half)
        spots -= (spots - half).min(axis=0)
        extent = (spots + half).max(axis=0)
        if corner[0] and corner[0] + extent[0] > width:
            corner = np.array([0, bottom + _GAP[1]])
        centres[members] = corner + spots
        corner[0], bottom = corner[0] + extent[0] + _GAP[0], max(bottom, corner[1] + extent[1])
    return centres


def _sprung(group: networkx.Graph) -> Floats:
    """Points whose links are about 1 long, with the long side level."""
    spot = networkx.spring_layout(group, iterations=_STEPS, seed=0)
    spots = np.array([spot[node] for node in sorted(group)])
    length = np.median([np.linalg.norm(spot[a] - spot[b]) for a, b in group.edges] or 1)
    level: Floats = spots @ np.linalg.svd(spots)[2].T / length
    return level


def _apart(spots: Floats, half: Floats) -> Floats:
    """Push boxes that overlap apart, the shorter way."""
    room = half[:, None] + half + _GAP * [1, 0.5]
    for _ in range(_STEPS):
        offset = spots[:, None] - spots
        overlap = room - np.abs(offset)
        clash = (overlap > 0).all(axis=2) & ~np.eye(len(spots), dtype=np.bool_)
        if not clash.any():
            break
        axis = (overlap / room).argmin(axis=2)[..., None] == np.arange(2)
        spots = spots + (np.sign(offset) * (overlap / 2 + 1) * (clash[..., None] & axis)).sum(1)
    return spots
