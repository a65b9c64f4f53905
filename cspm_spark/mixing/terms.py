"""The kinds of term. Each says here what it counts in a link, and what it takes to be listed.

The log odds of a link rise by a term's coefficient for each unit of its count.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged import CsrLists, offsets, transpose
from cspm_spark.mixing.attributes import Attribute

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

    With the mark of a blank cell for a value, it is fitted but never listed. Such terms keep those
    who leave a cell blank from passing for an effect of the values.
    """

    value: int  # the source's, or else the lower
    other: int

    def cells(self, space: "TermSpace") -> Ints:
        ways = 1 if space.directed or self.value == self.other else 2
        return np.array([(self.value, self.other), (self.other, self.value)][:ways])

    def threshold(self, space: "TermSpace") -> Threshold:
        return Threshold(space.pair_bits(len({self.value, self.other})), LEAST_PAIR)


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
        return not isinstance(term, Pair) or max(term.value, term.other) < self.values

    def with_marks(self, held: CsrLists) -> CsrLists:
        """Vertices' values, plus a mark for each attribute that only some of them have.

        A swap cannot tell "has it" from "lacks it", so the rarer of the two is marked.
        A word among numbers is as good as a blank.
        """
        vertices, attribute = len(held.start) - 1, self.attribute_of.copy()
        for found in (found for found in self.attributes if found.places is not None):
            attribute[found.values[np.isnan(self.place[found.values])]] = -1
        attribute, keys = (
            attribute[held.item],
            [held.parent_rows().astype(np.int64) << 32 | held.item],
        )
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
