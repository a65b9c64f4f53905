"""Two models side by side: all their terms and shares, changed or not."""

import math
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from cspm_spark.mixing.effects import Effect, factors
from cspm_spark.mixing.evidence import Z
from cspm_spark.model import mixing_text
from cspm_spark.model.folder import has_exact_swaps
from cspm_spark.model.model import Model, with_terms
from cspm_spark.model.schemas import ACTIVITY, IMPORTANCE, MIXING, TERM

Row = dict[str, Any]
_NAMES = (*TERM, "direction")
_FIGURES = (
    "step",
    "old_factor",
    "new_factor",
    "old_share",
    "new_share",
    "ratio",
    "ratio_low",
    "ratio_high",
)
SCHEMA = pa.schema(dict.fromkeys(_NAMES, pa.string()) | dict.fromkeys(_FIGURES, pa.float64()))


def _rows_of(model: Model) -> dict[tuple[Any, ...], Row]:
    """By what each is about. Slopes for steps of other sizes are other terms."""
    more = with_terms(model)
    terms = (
        mixing_text.detailed(model.manifest, model.mixing()) if model.manifest.get(MIXING) else []
    )
    shares = (row | {"kind": "share"} for row in more[IMPORTANCE])
    return {
        (
            row["kind"] if row.get("other") is None else "pair",
            *(row.get(name) for name in (*_NAMES[1:], "step")),
        ): row
        for row in (*shares, *terms, *map(mixing_text.as_term, more[ACTIVITY]))
    }


def comparison(old: Model, new: Model) -> Iterator[Row]:
    """A figure that a model does not list is unknown, and so is a ratio across two methods."""
    older, newer = _rows_of(old), _rows_of(new)
    alike = has_exact_swaps(old.manifest) == has_exact_swaps(new.manifest)
    order = {"share": 0, "activity": 2}
    for key, either in sorted(
        (newer | older | newer).items(), key=lambda item: order.get(item[1]["kind"], 1)
    ):
        then, now = older.get(key, {}), newer.get(key, {})
        row = {name: either.get(name) for name in (*_NAMES, "step")}
        for age, its in (("old", then), ("new", now)):
            row |= {f"{age}_factor": its.get("odds"), f"{age}_share": its.get("share")}
        if then.get("share") and now:
            row["ratio"] = round(now["share"] / then["share"], 4)
        elif "odds" in then and now and alike:
            a, b = Effect.of(then), Effect.of(now)
            margins = (
                Z * math.hypot(a.error(x), b.error(y)) for x, y in ((math.inf, 0), (0, math.inf))
            )
            row |= zip(_FIGURES[-3:], factors(math.log(b.odds / a.odds), *margins), strict=True)
        yield row
