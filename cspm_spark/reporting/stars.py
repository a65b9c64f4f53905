"""The strongest a-stars, laid out as stars, and as many rows of a table as the page can carry."""

import json
import math
from collections import Counter
from typing import Any

from cspm_spark.model.display import MOST_CHARACTERS, shortened
from cspm_spark.model.model import Model
from cspm_spark.model.schemas import TYPED_LEAVES

MOST_STARS, PER_CORE = 12, 2
MOST_RAYS = 6
_LOOKED_AT = 2000
MOST_LISTED, MOST_VALUES = 20_000, 40
BUDGET = 3_500_000  # bytes
_ESCAPED = "<>&'"  # each of these takes six bytes in a script element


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


def _bytes(data: object) -> int:
    text = json.dumps(data, ensure_ascii=False, separators=(",", ":"))
    return 1 + len(text.encode()) + 5 * sum(map(text.count, _ESCAPED))


def within_budget(model: Model) -> dict[str, Any]:
    """The strongest a-stars. Each set is its size, then the numbers of its first values."""
    number: dict[str, int] = {}
    rows, spent, cut_sets = [], 0, False
    for astar in model.top(MOST_LISTED).to_pylist():
        row: list[Any] = []
        for values in (astar["core"], astar["leaves"]):
            shown = values[:MOST_VALUES]
            spent += sum(_bytes(shortened(value)) for value in shown if value not in number)
            row.append([len(values), *(number.setdefault(value, len(number)) for value in shown)])
            cut_sets |= len(values) > MOST_VALUES
        row += [astar["frequency"], round(astar["confidence"], 4), round(astar["lift"], 2)]
        row += [round(astar["evidence_bits"], 1), round(astar["code_bits"], 2)]
        rows.append([*row, int(astar["significant"])])
        if (spent := spent + _bytes(rows[-1])) > BUDGET:
            break
    limits = {
        f"Sets show their first {MOST_VALUES} values.": cut_sets,
        f"Values are cut at {MOST_CHARACTERS} characters.": any(shortened(v) != v for v in number),
    }
    return {
        "data": {"names": [shortened(value) for value in number], "rows": rows},
        "significant": sum(row[-1] for row in rows),
        "limits": [limit for limit, reached in limits.items() if reached],
    }
