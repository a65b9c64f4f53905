"""The terms that may shape links, and what it costs to name one.

Each term counts pairs of values, one at each end of a link, with a weight. The log odds of the
link rise by the term's coefficient for each unit of that count.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Ids, Ints
from cspm_spark.arrays.ragged import Lists, Rows, offsets, transpose
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.inputs.spelling import NUMBER

_BIN = re.compile(rf"[\[(]({NUMBER}), ?({NUMBER})[)\]]")
_LEAST_REACH, _MOST_REACH = 4, 16
_ATTRIBUTE_BITS, _PAIR_BITS = 4, 6  # for a term's kind and odds, besides what it names
# In a large graph everything is beyond chance, so these terms must also matter.
_LEAST_PAIR, _LEAST_STEP, _LEAST_SPAN = math.log(1.25), math.log(1.1), math.log(2)


class Attribute(NamedTuple):
    name: str
    values: Ints  # two or more; in their order, if they have one
    reach: int  # values further apart than so many steps are simply far apart; 0 without an order


def attributes_of(graph: Graph, values: list[str], frequency: Ints) -> list[Attribute]:
    """By name. An attribute with a single value says no more than that value, and is left out."""
    table, categorical = graph.reading.get("attributes", {}), graph.options.categorical
    columns = table.get("columns", [])
    members = defaultdict(list)
    for number in np.flatnonzero(frequency).tolist():
        members[attribute_of(values[number], columns)].append(number)
    as_written = table.get("shape") == "long" and set(columns) & set(categorical)
    found = []
    for name, numbers in sorted(members.items()):
        if name and len(numbers) > 1:
            places = [_place(values[number][len(name) + 1 :]) for number in numbers]
            if as_written or name in categorical or not _are_ordered(places):
                found.append(Attribute(name, np.array(numbers), 0))
            else:
                ordered = np.array(numbers)[np.argsort(np.array(places), kind="stable")]
                found.append(Attribute(name, ordered, _reach(frequency[ordered])))
    return found


def attribute_of(value: str, columns: Sequence[str]) -> str:
    """What stands before `=`, or nothing. The name of a column may itself hold that sign."""
    named = [name for name in columns if "=" in name and value.startswith(f"{name}=")]
    return max(named, key=len, default=value.partition("=")[0] if "=" in value else "")


def _place(text: str) -> float | None:
    """Of a number, or of a bin such as `[18, 25)`."""
    if found := _BIN.fullmatch(text):
        return float(found[1])
    return float(text) if re.fullmatch(NUMBER, text) else None


def _are_ordered(places: Collection[float | None]) -> bool:
    return len(places) > 2 and None not in places


def _reach(frequency: Ints) -> int:
    """Half of the steps that the middle 80% of the holders span, within limits."""
    low, high = np.searchsorted(np.cumsum(frequency), np.array([0.1, 0.9]) * frequency.sum())
    return int(np.clip((high - low) // 2, _LEAST_REACH, _MOST_REACH))


class Term(NamedTuple):
    """`known` holds if both ends have any value of an attribute. It is fitted but never listed:
    it keeps those who leave a field blank from passing for an effect of its values."""

    kind: Literal["known", "same", "near", "pair"]
    first: int  # an attribute; for a pair, a value (the source's, or else the lower)
    second: int = 0


class Cells(NamedTuple):
    """Row `a` lists the values `b` that count in some term when a source holds `a`."""

    weights: Rows
    term: Ids


class Terms:
    """All terms that one graph can have. Value `values + n` is the mark of attribute `n`."""

    def __init__(
        self, attributes: list[Attribute], frequency: Ints, directed: bool, types: int
    ) -> None:
        self.attributes, self.values, self.directed = attributes, len(frequency), directed
        self.width = self.values + len(attributes)
        self.attribute_of = np.full(self.values, -1)
        for number, attribute in enumerate(attributes):
            self.attribute_of[attribute.values] = number
        self._value_bits = math.log2(np.count_nonzero(frequency))
        self._type_bits = math.log2(types)

    def with_known(self, held: Lists) -> tuple[Lists, list[Term]]:
        """Vertices' values, plus a mark for each attribute that only some of them have.

        A swap cannot tell "both have it" from "both lack it", so the rarer of the two is marked.
        """
        vertices, attribute = len(held.start) - 1, self.attribute_of[held.item]
        owner, known = held.owners().astype(np.int64), []
        keys = [owner << 32 | held.item]
        named = Lists(held.start, attribute.astype(np.uint32)).where(attribute >= 0)
        holders = transpose(named, len(self.attributes))
        for number in range(len(self.attributes)):
            has = np.zeros(vertices, np.bool_)
            has[holders.section(number, number + 1).item] = True
            if len(marked := np.flatnonzero(has if has.mean() < 0.5 else ~has)):
                keys.append(marked << 32 | self.values + number)
                known.append(Term("known", number))
        merged = np.sort(np.concatenate(keys))
        start = offsets(np.bincount(merged >> 32, minlength=vertices))
        return Lists(start, merged.astype(np.uint32)), known

    def of_attributes(self) -> list[Term]:
        same = [Term("same", number) for number in range(len(self.attributes))]
        return same + [Term("near", n) for n, found in enumerate(self.attributes) if found.reach]

    def cost(self, term: Term) -> float:
        if term.kind != "pair":
            return _ATTRIBUTE_BITS + self._type_bits + math.log2(len(self.attributes) + 1)
        return self.pair_cost(len({term.first, term.second}))

    def pair_cost(self, values: int) -> float:
        return _PAIR_BITS + self._type_bits + self._value_bits * values

    def pair(self, source: int, target: int) -> Term:
        return Term("pair", *((source, target) if self.directed else sorted((source, target))))

    def least(self, term: Term) -> float:
        """The smallest coefficient that is worth listing."""
        if term.kind == "near":
            return min(_LEAST_STEP, _LEAST_SPAN / (self.attributes[term.first].reach - 1))
        return _LEAST_PAIR if term.kind == "pair" else 0

    def cells(self, terms: Sequence[Term]) -> Cells:
        parts = [self._cells(term) for term in terms]
        term = np.repeat(np.arange(len(terms), dtype=np.uint32), [len(part) for part in parts])
        source, target, weight = np.concatenate([np.empty((0, 3), np.int64), *parts]).T
        order, start = np.argsort(source, kind="stable"), np.bincount(source, minlength=self.width)
        rows = Rows(offsets(start), target[order].astype(np.uint32), weight[order])
        return Cells(rows, term[order])

    def _cells(self, term: Term) -> Ints:
        """Rows of the source's value, the target's value and the weight."""
        kind, first, second = term
        if kind == "pair":
            ways = 1 if self.directed or first == second else 2
            return np.array([(first, second, 1), (second, first, 1)][:ways])
        if kind == "known":
            return np.array([(self.values + first, self.values + first, 1)])
        _, values, reach = self.attributes[first]
        if kind == "same":
            return np.column_stack([values, values, np.ones_like(values)])
        # The steps short of the reach. Equal values count as one step apart: the rest is `same`.
        steps = np.arange(1 - reach, reach)
        here, step = (grid.ravel() for grid in np.meshgrid(np.arange(len(values)), steps))
        inside = (here + step >= 0) & (here + step < len(values))
        here, step = here[inside], step[inside]
        return np.column_stack(
            [values[here], values[here + step], reach - np.maximum(abs(step), 1)]
        )
