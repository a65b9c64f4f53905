"""The map of which values attract which, or of which alarms raise which."""

import unicodedata
from bisect import bisect_left
from collections.abc import Iterable
from itertools import chain
from typing import Any

import networkx
import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats
from cspm_spark.model import display

MOST_NODES, MOST_LINKS = 45, 60
WIDTH = 1060
_LABEL, _HEIGHT, _MARGIN = 26, 26, 10
_LIFTS, _SHARES = (2, 5), (0.1, 0.4)  # at which an arrow gets thicker
_LINK = np.array([140.0, 70.0])  # labels are wide, so links are drawn flatter than they are high
_GAP = np.array([30.0, 22.0])
_ROOM = np.array([40.0, 20.0])  # for each box of a group
_STEPS = 200

Row = dict[str, Any]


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
        if t["kind"] != "near" and t["value"] == t["other"]
    }
    drawn = (n for n in found["graph"] if own.get(n[0], own.get(n[0][: n[0].find("=") + 1], 0)) > 1)
    found["rings"] = {*cores, *drawn, *networkx.nodes_with_selfloops(found["graph"])}
    return found


def of_causes(pairs: list[Row]) -> Row:
    ends = ((p["cause"], p["effect"], p["share"] or 0) for p in pairs)
    return _map(([a], [b], f"{a} -> {b}", bisect_left(_SHARES, share)) for a, b, share in ends)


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
    labels = [display.shortened(", ".join(name), _LABEL) for name in graph]
    sizes = np.array([(_label_width(label), _HEIGHT) for label in labels])
    linked = networkx.to_numpy_array(graph, weight=None) > 0
    centres = (place(sizes, linked, WIDTH) + _MARGIN).round(1)
    for node, label, size, centre in zip(graph.nodes.values(), labels, sizes, centres, strict=True):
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
