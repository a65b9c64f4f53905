"""The terms of the mixing table whose odds have changed beyond chance."""

import math
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from cspm_spark.changes.evidence import least_bits
from cspm_spark.errors import counted
from cspm_spark.mixing.effects import Effect, Mixer
from cspm_spark.mixing.evidence import BITS_PER_SQUARED_Z
from cspm_spark.model import display, mixing_text
from cspm_spark.model.model import Model
from cspm_spark.model.schemas import TERM

SCHEMA = pa.schema(
    {
        **TERM,
        "change": pa.string(),
        "old_odds": pa.float64(),
        "new_odds": pa.float64(),
        "change_bits": pa.float64(),
        "old_rank": pa.int64(),
        "new_rank": pa.int64(),
    }
)
NOT_COMPARED = (
    "Terms were not compared, since a model is from an earlier release and has no mixing table. "
    "Its findings may include echoes, which are listed only if their own counts have changed."
)
UNCHANGED = "No term of the mixing table has changed beyond chance."

Row = dict[str, Any]


def changes(old: Model, new: Model, mixer: Mixer, stays: Callable[[str], bool]) -> list[Row]:
    """The largest first. `mixer` has the newer graph.

    A term's odds depend on which others are fitted. So the older terms are fitted to the newer
    graph twice, alone and beside the newer ones, and a change must show both times.
    """
    older, newer = ([Effect.of(row) for row in model.mixing().to_pylist()] for model in (old, new))
    old_rank, new_rank = ({e.term(): n for n, e in enumerate(t, 1)} for t in (older, newer))
    fresh = [effect for effect in newer if effect.term() not in old_rank]
    alone = mixer.refit(older)
    together = mixer.refit(older + fresh) if fresh else alone
    found: list[tuple[Effect, float, Row]] = []
    for then, first, second in zip(older, alone, together, strict=False):
        # If nobody holds its values any more, it is as if it had no effect.
        now = second or then._replace(odds=1.0, odds_low=1.0, odds_high=1.0)
        z = min(_shift(then, fit or now) for fit in (first, second))
        change = (
            "stronger" if math.log(now.odds / then.odds) * math.log(then.odds) > 0 else "weaker"
        )
        if then.term() not in new_rank and (second is None or second.gain_bits <= 0):
            change = "gone"
        odds = {"old_odds": then.odds, "new_odds": second and second.odds}
        found.append((then, z, {"change": change, **odds}))
    scale = math.sqrt(min(old.manifest["input"]["edges"] / new.manifest["input"]["edges"], 1))
    for effect, fit in zip(fresh, together[len(older) :], strict=True):
        z = _beyond_missing(fit, scale) if fit else 0
        found.append((effect, z, {"change": "new", "old_odds": None, "new_odds": effect.odds}))
    rows: list[Row] = [
        {name: getattr(effect, name) for name in TERM}
        | row
        | {"change_bits": round(z * z * BITS_PER_SQUARED_Z, 2)}
        | {"old_rank": old_rank.get(effect.term()), "new_rank": new_rank.get(effect.term())}
        for effect, z, row in found
        if stays(effect.value or "") and stays(effect.other or "")
    ]
    rows = [row for row in rows if row["change_bits"] > least_bits(len(found))]
    return sorted(rows, key=lambda row: -row["change_bits"])


def _shift(then: Effect, now: Effect) -> float:
    """In standard errors."""
    error = math.hypot(then.error(now.odds), now.error(then.odds), 1e-4)  # the last, of rounding
    return abs(math.log(now.odds / then.odds)) / error


def _beyond_missing(now: Effect, scale: float) -> float:
    """The standard errors by which a term is too strong for the older model to have missed it.

    `scale` is what a z-score shrinks by in the older graph, if that was smaller.
    """
    saved, cost = max(now.gain_bits + now.cost_bits, 0), now.cost_bits
    z, needed = (math.sqrt(bits / BITS_PER_SQUARED_Z) for bits in (saved, cost))
    return max(min(scale * z - needed, scale * now.clearance), 0) / math.hypot(1, scale)


def as_text(summary: Row, rows: list[Row]) -> str:
    if not rows:
        return NOT_COMPARED if summary["mixing_changes"] is None else UNCHANGED
    cells = [
        (
            row["change"],
            mixing_text.odds(row["old_odds"]),
            mixing_text.odds(row["new_odds"]),
            mixing_text.label(row, summary["directed"]),
        )
        for row in rows
    ]
    table = display.grid(("change", "odds before", "now", "term"), cells)
    return f"{counted(len(rows), 'term')} of the mixing table changed beyond chance:\n{table}"
