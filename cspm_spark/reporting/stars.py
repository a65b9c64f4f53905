"""The strongest a-stars, laid out as stars."""

import math
from collections import Counter
from typing import Any

from cspm_spark.model.model import Model
from cspm_spark.model.schemas import TYPED_LEAVES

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
