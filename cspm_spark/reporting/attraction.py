"""The map of which values attract which, or of which alarms raise which."""

import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats
from cspm_spark.model import display
from cspm_spark.reporting.layout import place

MOST_NODES, MOST_LINKS = 45, 60
WIDTH = 1060
_LABEL, _HEIGHT, _MARGIN = 26, 26, 10
_LIFTS, _SHARES = (2, 5), (0.1, 0.4)  # at which an arrow gets thicker


class Fan(NamedTuple):
    """The arrows of one finding, or of one pair of alarms."""

    core: list[str]
    leaves: list[str]
    about: str
    weight: int


class Node(NamedTuple):
    name: str
    label: str
    x: float
    y: float
    width: float
    is_core: bool
    attracts_itself: bool


class Arrow(NamedTuple):
    about: str
    ends: list[float]  # x1, y1, x2, y2
    weight: int


class Map(NamedTuple):
    nodes: list[Node]
    arrows: list[Arrow]
    findings: int  # how many are drawn
    width: float
    height: float
    node_height: int = _HEIGHT


def _label_width(label: str) -> float:
    wide = (unicodedata.east_asian_width(c) in "WF" or c in "mwMW" for c in label)
    return 22 + 7.0 * len(label) + 6 * sum(wide) + 2 * sum(map(str.isupper, label))


def _on_border(centre: Floats, size: Floats, towards: Floats) -> Floats:
    step = towards - centre
    border: Floats = centre + step / (np.abs(step) / (size / 2 + 4)).max()
    return border


def attraction(findings: list[dict[str, Any]]) -> Map:
    return map_of(
        Fan(f["core"], f["leaves"], display.sentence(f), int(np.searchsorted(_LIFTS, f["lift"])))
        for f in findings
    )


def causes(pairs: list[dict[str, Any]]) -> Map:
    return map_of(
        Fan(
            [p["cause"]],
            [p["effect"]],
            f"{p['cause']} -> {p['effect']}",
            int(np.searchsorted(_SHARES, p.get("share") or 0)),
        )
        for p in pairs
    )


def map_of(fans: Iterable[Fan]) -> Map:
    """As many as fit, from the first on."""
    number: dict[tuple[str, ...], int] = {}
    links: dict[tuple[int, int], Fan] = {}
    drawn = 0
    for fan in fans:
        names = [tuple(fan.core), *((leaf,) for leaf in fan.leaves)]
        if len(number.keys() | names) > MOST_NODES or len(links) >= MOST_LINKS:
            break
        core, *leaves = (number.setdefault(name, len(number)) for name in names)
        links = {(core, leaf): fan for leaf in leaves} | links
        drawn += 1

    titles = [", ".join(name) for name in number]
    labels = [display.shortened(title, _LABEL) for title in titles]
    sizes = np.array([(_label_width(label), _HEIGHT) for label in labels])
    linked = np.zeros((len(number), len(number)), np.bool_)
    linked[tuple(zip(*links, strict=True))] = True
    centres = (place(sizes, linked, WIDTH) + _MARGIN).round(1)

    nodes = [
        Node(titles[i], labels[i], x, y, sizes[i, 0], bool(linked[i].any()), linked[i, i])
        for i, (x, y) in enumerate(centres)
    ]
    arrows = [
        Arrow(
            fan.about,
            [
                round(float(coordinate), 1)
                for a, b in ((core, leaf), (leaf, core))
                for coordinate in _on_border(centres[a], sizes[a], centres[b])
            ],
            fan.weight,
        )
        for (core, leaf), fan in links.items()
        if core != leaf
    ]
    width, height = (centres + sizes / 2).max(axis=0) + _MARGIN
    return Map(nodes, arrows, drawn, max(width, WIDTH), height)
