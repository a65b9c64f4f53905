"""Places the labelled boxes of a small graph, in pixels, so that none overlaps another."""

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ints

_LINK = np.array([140.0, 70.0])  # labels are wide, so links are drawn flatter than they are high
_GAP = np.array([30.0, 22.0])
_ROOM = np.array([40.0, 20.0])  # for each box of a group
_STEPS = 200


def place(sizes: Floats, linked: Flags, width: float) -> Floats:
    """The centre of each box. Connected groups fill rows of `width`, the largest first."""
    hops = np.where(linked | linked.T, 1.0, np.inf)
    np.fill_diagonal(hops, 0)
    for middle in range(len(hops)):
        hops = np.minimum(hops, hops[:, [middle]] + hops[[middle], :])
    group = np.isfinite(hops).argmax(axis=1)
    groups: list[Ints] = [np.flatnonzero(group == first) for first in np.unique(group)]

    centres, corner, bottom = np.zeros_like(sizes), np.zeros(2), 0.0
    for members in sorted(groups, key=len, reverse=True):
        half = sizes[members] / 2
        spots = _by_stress(hops[np.ix_(members, members)]) * _LINK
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


def _by_stress(hops: Floats) -> Floats:
    """Points whose distances are near the hops between them, with the long side level."""
    spots = np.random.default_rng(0).normal(scale=0.1, size=(len(hops), 2))
    if len(hops) == 1:
        return spots
    centring = np.eye(len(hops)) - 1 / len(hops)
    spread, axes = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    spots += axes[:, -2:] * np.sqrt(np.maximum(spread[-2:], 0))
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    solve = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight)
    for _ in range(_STEPS):
        pull = weight * hops / np.maximum(np.linalg.norm(spots[:, None] - spots, axis=2), 1e-9)
        spots = solve @ (np.diag(pull.sum(axis=1)) - pull) @ spots
    level: Floats = spots @ np.linalg.svd(spots)[2].T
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
