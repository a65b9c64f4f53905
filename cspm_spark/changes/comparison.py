"""Two models side by side: all their terms and shares, changed or not."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import pyarrow as pa

from cspm_spark.inputs.spelling import casefolded
from cspm_spark.mixing.attributes import attribute_of
from cspm_spark.mixing.effects import Effect, factors
from cspm_spark.mixing.evidence import Z
from cspm_spark.model import mixing_text
from cspm_spark.model.model import Model, with_terms
from cspm_spark.model.numbering import known_values
from cspm_spark.model.schemas import ACTIVITY, IMPORTANCE, TERM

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
COMPARISON = pa.schema(dict.fromkeys(_NAMES, pa.string()) | dict.fromkeys(_FIGURES, pa.float64()))


def read_otherwise(old: Model, new: Model) -> dict[str, str]:
    """The values that may mean something else in the two models, each with its attribute."""
    readings = [model.manifest["reading"] for model in (old, new)]
    columns = [name for reading in readings for name in reading["attributes"]["columns"]]
    held: dict[str, tuple[set[str], set[str]]] = defaultdict(lambda: (set(), set()))
    for age, model in enumerate((old, new)):
        for value in known_values(model).to_pylist():
            held[attribute_of(value, columns)][age].add(value)

    def differs(name: str, then: set[str], now: set[str]) -> bool:
        cuts = [reading["cuts"].get(name) for reading in readings]
        types = [reading.get("types", {}).get(name, {}) for reading in readings]
        dropped = {
            f"{name}={cell}" if name else cell for its in types for cell in its.get("missing", ())
        }
        if all("types" in reading for reading in readings):
            is_retyped = len({(its.get("kind", "text"), its.get("unit")) for its in types}) > 1
        else:
            splits = any(name in reading.get("splits", ()) for reading in readings)
            is_retyped = splits or any(its.get("form") or its.get("fold") for its in types)
        is_respelled = {*map(casefolded, then - now)} & {*map(casefolded, now - then)}
        is_unlike = cuts[0] != cuts[1] or (name and then.isdisjoint(now))
        return bool(is_unlike or is_retyped or is_respelled or dropped & (then | now))

    return {
        v: name
        for name, (then, now) in held.items()
        if differs(name, then, now)
        for v in then | now
    }


def _rows_of(model: Model) -> dict[tuple[Any, ...], Row]:
    """By what each is about. Slopes for steps of other sizes are other terms."""
    more = with_terms(model)
    terms = mixing_text.detailed(model.manifest, model.mixing())
    shares = (row | {"kind": "share"} for row in more[IMPORTANCE])
    return {
        (
            row["kind"] if row.get("other") is None else "pair",
            *(row.get(name) for name in (*_NAMES[1:], "step")),
        ): row
        for row in (*shares, *terms, *map(mixing_text.as_term, more[ACTIVITY]))
    }


def comparison(old: Model, new: Model, uncompared: Collection[str]) -> Iterator[Row]:
    """A figure that a model does not list is unknown, and so is a ratio across two readings."""
    older, newer = _rows_of(old), _rows_of(new)
    order = {"share": 0, "activity": 2}
    for key, either in sorted(
        (newer | older | newer).items(), key=lambda item: order.get(item[1]["kind"], 1)
    ):
        then, now = older.get(key, {}), newer.get(key, {})
        row = {name: either.get(name) for name in (*_NAMES, "step")}
        for age, its in (("old", then), ("new", now)):
            row |= {f"{age}_factor": its.get("odds"), f"{age}_share": its.get("share")}
        values = filter(None, (row["value"], row["other"]))
        if {row["attribute"], *(attribute_of(value, ()) for value in values)} & {*uncompared}:
            pass
        elif then.get("share") and now:
            row["ratio"] = round(now["share"] / then["share"], 4)
        elif "odds" in then and now:
            a, b = Effect.of(then), Effect.of(now)
            margins = (
                Z * math.hypot(a.error(x), b.error(y)) for x, y in ((math.inf, 0), (0, math.inf))
            )
            row |= zip(_FIGURES[-3:], factors(math.log(b.odds / a.odds), *margins), strict=True)
        yield row
