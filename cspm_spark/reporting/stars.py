"""The strongest a-stars, laid out as stars."""

import math
from collections import Counter
from typing import Any, NamedTuple

from cspm_spark.model import display
from cspm_spark.model.model import Model
from cspm_spark.model.schemas import TYPED_LEAVES

MOST_STARS, PER_CORE = 12, 2
MOST_RAYS = 6
_LOOKED_AT = 2000


class Ray(NamedTuple):
    """From the centre, in percent of the picture."""

    x: float
    y: float
    leaf: str | None  # none for the ray that stands for the rest


class Star(NamedTuple):
    astar: dict[str, Any]
    core_users: int
    rays: list[Ray]
    undrawn: int


def strongest(model: Model) -> list[Star]:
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
            found.append(laid_out(astar))
    return found[:MOST_STARS]


def laid_out(astar: dict[str, Any]) -> Star:
    leaves = astar["leaves"]
    drawn = leaves if len(leaves) <= MOST_RAYS else [*leaves[: MOST_RAYS - 1], None]
    # Labels are wide, so no ray is level with the core: they fan out above and below it.
    above = math.ceil(len(drawn) / 2)
    rays = []
    for side, row in ((-1, drawn[:above]), (1, drawn[above:])):
        for place, leaf in enumerate(row):
            across = 2 * place / (len(row) - 1) - 1 if len(row) > 1 else 0
            height = 24 if across and len(row) == 3 else 32 if across else 40 if row[1:] else 32
            rays.append(Ray(50 + 25 * across, 50 + side * height, leaf))
    return Star(astar, display.holders(astar), rays, len(leaves) - len(drawn) + drawn.count(None))
