"""The terms that a graph can have, and the attributes that they are about."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Floats, Ints
from cspm_spark.arrays.csr import CsrLists, offsets, pair_keys, transpose
from cspm_spark.inputs.casts import NUMBER, as_days, as_numbers
from cspm_spark.inputs.graph import Graph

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


# The kinds of term. Each says here what it counts in a link, and what it takes to be listed.
#
# The log odds of a link rise by a term's coefficient for each unit of its count.

_ATTRIBUTE_BITS, _PAIR_BITS = 5, 6  # for a term's kind and odds, besides what it names
# In a large graph everything is beyond chance, so these terms must also matter.
LEAST_PAIR, _LEAST_STEP, _LEAST_SPAN = math.log(1.25), math.log(1.1), math.log(2)
_REACHES = (2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 32, 40, 50, 64, 80, 100)
_NO_CELLS = np.empty((0, 2), np.int64)


class Threshold(NamedTuple):
    """What a term must reach."""

    cost: float  # in bits
    least: float  # the size of its coefficient


@dataclass(frozen=True)
class Same:
    """Counts the values of an attribute that both ends hold."""

    attribute: int

    def cells(self, space: "TermSpace") -> Ints:
        """Rows of a value of the source and one of the target, which count one together."""
        return np.repeat(space.attributes[self.attribute].values[:, None], 2, axis=1)

    def threshold(self, space: "TermSpace") -> Threshold:
        return Threshold(space.attribute_bits, 0)


@dataclass(frozen=True)
class Near:
    """Counts down the steps between the ends, as far as its reach.

    Equal values count as one step apart, and `Same` has the rest.
    """

    attribute: int
    step: float
    reach: float

    def cells(self, space: "TermSpace") -> Ints:
        return _NO_CELLS

    def threshold(self, space: "TermSpace") -> Threshold:
        steps = max(min(self.reach, space.attributes[self.attribute].span) - 1, 1)
        return Threshold(space.attribute_bits + 1, min(_LEAST_STEP, _LEAST_SPAN / steps))

    def variants(self, space: "TermSpace") -> list["Near"]:
        """With each reach that is tried, the longest last."""
        found = space.attributes[self.attribute]
        assert found.places is not None
        whole = (np.nanmax(found.places) - np.nanmin(found.places)) / self.step
        longest = max(math.ceil(round(min(whole, 2 * found.span), 6)), 2)
        return [replace(self, reach=n) for n in (*(n for n in _REACHES if n < longest), longest)]


@dataclass(frozen=True)
class Pair:
    """Counts how often one end holds a value while the other holds another, or the same.

    In place of a value there may be a set of two, which an end must both hold.
    With the mark of a blank cell for a value, it is fitted but never listed. Such terms keep those
    who leave a cell blank from passing for an effect of the values.
    """

    value: int  # the source's, or else the lower
    other: int

    def cells(self, space: "TermSpace") -> Ints:
        ways = 1 if space.directed or self.value == self.other else 2
        return np.array([(self.value, self.other), (self.other, self.value)][:ways])

    def threshold(self, space: "TermSpace") -> Threshold:
        named = sum(len(space.values_of(end)) for end in {self.value, self.other})
        return Threshold(space.pair_bits(named), LEAST_PAIR)


Term = Same | Near | Pair


class TermSpace:
    """All terms that one graph can have. Value `values + n` is the mark of attribute `n`."""

    def __init__(
        self, attributes: list[Attribute], frequency: Ints, directed: bool, types: int
    ) -> None:
        self.attributes, self.values, self.directed = attributes, len(frequency), directed
        self.width = self.values + len(attributes)
        self.attribute_of, self.place = np.full(self.width, -1), np.full(self.width, np.nan)
        for number, attribute in enumerate(attributes):
            self.attribute_of[attribute.values] = number
            self.place[attribute.values] = attribute.places
        self.attribute_bits = _ATTRIBUTE_BITS + math.log2(types * (len(attributes) + 1))
        self._value_bits, self._type_bits = math.log2(np.count_nonzero(frequency)), math.log2(types)

    def pair_bits(self, values: int) -> float:
        return _PAIR_BITS + self._type_bits + self._value_bits * values

    def pair(self, source: int, target: int) -> Pair:
        return Pair(*((source, target) if self.directed else sorted((source, target))))

    def set_of(self, values: Sequence[int]) -> int:
        """The number of one value, or of a set of two. Those of sets are `width` or more."""
        return min(values) + self.width * max(values) if values[1:] else values[0]

    def values_of(self, end: int) -> tuple[int, ...]:
        return (end,) if end < self.width else divmod(end, self.width)[::-1]

    def sames(self) -> list[Term]:
        return [Same(number) for number in range(len(self.attributes))]

    def nears(self) -> list[Term]:
        """With a middling reach."""
        found = enumerate(self.attributes)
        return [Near(n, a.step, max(round(a.span / 2), 2)) for n, a in found if a.step]

    def blank(self, attribute: int) -> Pair:
        """The term for two ends that both leave the attribute blank, or both fill it."""
        return Pair(self.values + attribute, self.values + attribute)

    def is_listed(self, term: Term) -> bool:
        ends = (term.value, term.other) if isinstance(term, Pair) else ()
        return not any(self.values <= end < self.width for end in ends)

    def with_marks(self, held: CsrLists) -> CsrLists:
        """Vertices' values, plus a mark for each attribute that only some of them have.

        A swap cannot tell "has it" from "lacks it", so the rarer of the two is marked.
        A word among numbers is as good as a blank.
        """
        vertices, attribute = len(held.start) - 1, self.attribute_of.copy()
        for found in (found for found in self.attributes if found.places is not None):
            attribute[found.values[np.isnan(self.place[found.values])]] = -1
        attribute = attribute[held.item]
        keys = [pair_keys(held.parent_rows(), held.item)]
        named = CsrLists(held.start, attribute.astype(np.uint32)).where(attribute >= 0)
        for number, holders in transpose(named, len(self.attributes)).filled():
            has = np.zeros(vertices, np.bool_)
            has[holders] = True
            keys.append(
                np.flatnonzero(has if has.mean() < 0.5 else ~has) << 32 | self.values + number
            )
        merged = np.sort(np.concatenate(keys))
        start = offsets(np.bincount(merged >> 32, minlength=vertices))
        return CsrLists(start, merged.astype(np.uint32))
