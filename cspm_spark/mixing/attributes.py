"""Which values make up an attribute, and how far apart they are if they have an order."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Floats, Ints
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.inputs.spelling import NUMBER, as_days, as_numbers

_BIN = re.compile(r"[\[(]([^,]+), ?([^,]+)[)\]]")
_AMOUNT = r"\W?(\d[\d,]*(?:\.\d+)?)\s*[^\W\d_]*?"  # perhaps with a currency or a unit
_BETWEEN = re.compile(rf"{_AMOUNT}\s*(?:[-\u2013\u2014]|to)\s*{_AMOUNT}", re.I)
_BELOW = re.compile(rf"(?:<=?|\u2264|under|below|less than|up to)\s*{_AMOUNT}", re.I)
_ABOVE = re.compile(
    rf"(?:>=?|\u2265|over|above|more than)\s*{_AMOUNT}"
    rf"|{_AMOUNT}\s*(?:\+|(?:and|or) (?:over|above|more|older|up))[\s\w]*",
    re.I,
)
_TRUTHS = ({"true", "false"}, {"yes", "no"}, {"y", "n"}, {"t", "f"}, {"0", "1"})
_MOST_STEPS, _ROUND_STEPS = 100, 30  # over the span: of the numbers' own, or else of round ones


class Attribute(NamedTuple):
    name: str
    values: Ints  # two or more; in their order, if they have one
    unit: str | None = None  # "number", "day", "bin" or "band"; or "truth", which has no order
    places: Floats | None = None  # of the values, in that unit. A word among numbers has none
    step: float = 0.0
    span: float = 0.0  # the steps between the middle 90% of the holders


def attributes_of(
    graph: Graph, values: list[str], frequency: Ints, holders: int
) -> list[Attribute]:
    """By name. An attribute with a single value says no more than that value, and is left out."""
    table, categorical = graph.reading.get("attributes", {}), graph.options["categorical"]
    columns = table.get("columns", [])
    members = defaultdict(list)
    for number in np.flatnonzero(frequency).tolist():
        members[attribute_of(values[number], columns)].append(number)
    as_written = table.get("shape") == "long" and set(columns) & set(categorical)
    found = []
    for name, numbers in sorted(members.items()):
        if name and len(numbers) > 1:
            plain, counts = Attribute(name, np.array(numbers)), frequency[numbers]
            texts = [values[number][len(name) + 1 :] for number in numbers]
            if {text.lower() for text in texts} in _TRUTHS:
                plain = plain._replace(unit="truth")
            are_codes = as_written or name in categorical or counts.sum() > 1.1 * holders
            found.append(
                plain if are_codes else _in_order(plain, texts, counts, graph.mined.knows("types"))
            )
    return found


def attribute_of(value: str, columns: Sequence[str]) -> str:
    """What stands before `=`, or nothing. The name of a column may itself hold that sign."""
    named = [name for name in columns if "=" in name and value.startswith(f"{name}=")]
    return max(named, key=len, default=value.partition("=")[0] if "=" in value else "")


def _in_order(plain: Attribute, texts: list[str], counts: Ints, mixed: bool) -> Attribute:
    """It has an order if most of its values, and at least three, have a place. Bins may be
    `mixed` with bands, as in `[20, 25)` and `25+`."""
    cells = pa.array(texts)
    readings = {
        "number": as_numbers(cells),
        "day": as_days(cells),
        "bin": _ranks([_bin(text) for text in texts]),
        "band": _ranks([_band(text) or (_bin(text) if mixed else None) for text in texts]),
    }
    unit, places = max(readings.items(), key=lambda found: np.isfinite(found[1]).sum())
    places = np.where(np.isfinite(places), places, np.nan)
    order, distinct = np.argsort(places, kind="stable"), np.unique(places[~np.isnan(places)])
    placed = order[: np.count_nonzero(~np.isnan(places))]
    if len(distinct) < 3 or 2 * len(placed) <= len(texts):
        return plain
    through = np.cumsum(counts[placed])
    low, high = places[placed[np.searchsorted(through, np.array([0.05, 0.95]) * through[-1])]]
    span, step = high - low or np.ptp(distinct), float(f"{np.diff(distinct).min():.6g}")
    if span > _MOST_STEPS * step:
        power = 10.0 ** math.floor(math.log10(span / _ROUND_STEPS))
        step = power * next(n for n in (1, 2, 5, 10) if n * power >= span / _ROUND_STEPS)
    return Attribute(plain.name, plain.values[order], unit, places[order], step, span / step)


def _bin(text: str) -> tuple[float, float] | None:
    """Such as `[18, 25)`."""
    if not (found := _BIN.fullmatch(text)):
        return None
    bounds = pa.array(found.groups())
    low, high = np.fmax(as_numbers(bounds), as_days(bounds))
    return (low, high) if low <= high else None


def _band(text: str) -> tuple[float, float] | None:
    """Such as `18-24`, `65+`, `under 18` or just `3`."""
    if re.fullmatch(NUMBER, text):
        return float(text), float(text)
    for form, below, above in (
        (_BETWEEN, [], []),
        (_BELOW, [-math.inf], []),
        (_ABOVE, [], [math.inf]),
    ):
        if found := form.fullmatch(text):
            amounts = (float(part.replace(",", "")) for part in found.groups() if part)
            low, high = *below, *amounts, *above
            return (low, high) if low <= high else None
    return None


def _ranks(ranges: list[tuple[float, float] | None]) -> Floats:
    """Ranges that overlap are rather codes, and get none."""
    order = sorted({*filter(None, ranges)})
    apart = all(one[1] <= other[0] for one, other in pairwise(order))
    rank = {found: number for number, found in enumerate(order) if apart}
    return np.array([rank.get(found, np.nan) if found else np.nan for found in ranges], float)
