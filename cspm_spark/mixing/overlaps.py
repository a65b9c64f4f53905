"""Terms that stand next to a fitted one: with a set for an end, or with a like value."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ints
from cspm_spark.arrays.csr import CsrLists, transpose
from cspm_spark.mixing.regression import Fit
from cspm_spark.mixing.terms import Pair, Term, TermSpace

_MOST_SETS, _MOST_REFINED = 100, 200  # offers in a round, and the terms that they come from
_COMPANIONS, _RIVALS = 3, 3  # for each value
_FEWEST_HOLDERS, _LEAST_CORRELATION = 5, 0.3
_SAME = -1  # for the other end of a term whose two ends are alike


class Rival(NamedTuple):
    term: Pair
    instead: Pair
    replaced: int  # a value of the term
    stand_in: int


class Overlaps:
    """Which values the vertices of the sample hold together."""

    def __init__(self, held: CsrLists, space: TermSpace) -> None:
        self._space, self._held, self._holders = space, held, transpose(held, space.width)
        self._sizes = self._holders.lengths()[: space.values]
        self._with_each = cache(self._count_with_each)

    def sets(self, fit: Fit) -> dict[Term, int]:
        """If only the holders of both a and b draw c, then a seems to draw it a little.

        So each value of a term is joined with those that most of its holders have, and with those
        that have a like term. Strong terms and large sets come first. Each offer has the sign of
        its term, since one of the other sign would only say that two forces do not quite multiply.
        """
        promise: dict[tuple[Term, int], float] = defaultdict(float)
        for (other, place, sign), z in self._by_other_end(fit).items():
            for value in z:
                both = self._with_each(value)
                is_proper = (both >= _FEWEST_HOLDERS) & (both < self._sizes.clip(0, both[value]))
                share = is_proper * both / max(both[value], 1)
                for second in (n for n in {*_first(share, _COMPANIONS), *z} if share[n]):
                    if other in (value, second):
                        continue
                    end = self._space.set_of([value, second])
                    ends = end, end if other == _SAME else other
                    weight = z[value] * share[second] + z.get(second, 0)
                    promise[self._space.pair(*ends[:: -1 if place else 1]), sign] += weight
        return dict(sorted(promise, key=lambda offer: -round(promise[offer], 6))[:_MOST_SETS])

    def rivals(self, terms: Sequence[Term]) -> Iterator[Rival]:
        """Each term about values, with one of those replaced by a value that goes with it."""
        space, sizes, vertices = self._space, self._sizes, len(self._held.start) - 1
        spread = np.sqrt(sizes * (vertices - sizes) + 1.0)
        for term in (term for term in terms if isinstance(term, Pair) and space.is_listed(term)):
            for value in sorted(end for end in {term.value, term.other} if end < space.width):
                beyond_chance = vertices * self._with_each(value) - sizes[value] * sizes
                correlation = beyond_chance / spread[value] / spread
                for other in _first(correlation, 1 + _RIVALS):
                    if other != value and correlation[other] > _LEAST_CORRELATION:
                        ends = (other if end == value else end for end in (term.value, term.other))
                        yield Rival(term, space.pair(*ends), value, other)

    def _count_with_each(self, value: int) -> Ints:
        theirs = self._held.take(self._holders.take(np.array([value])).item)
        return np.bincount(theirs.item, minlength=self._space.width)[: self._space.values]

    def _by_other_end(self, fit: Fit) -> dict[tuple[int, int, int], dict[int, float]]:
        """The single values of the strongest terms, with the sizes of those terms' z-scores. They
        go by the other end, by their own place, and by the term's sign."""
        space, z = self._space, fit.coefficients * np.sqrt(fit.state.information.diagonal())
        groups: dict[tuple[int, int, int], dict[int, float]] = defaultdict(dict)
        for n in _first(np.abs(z), _MOST_REFINED):
            if isinstance(term := fit.terms[n], Pair) and space.is_listed(term):
                ends = [(term.value, term.other, 0), (term.other, term.value, int(space.directed))]
                ends += [(term.value, _SAME, 0)] * (term.value == term.other)
                for value, other, place in (end for end in ends if end[0] < space.width):
                    groups[other, place, int(np.sign(z[n]))][value] = abs(z[n])
        return groups


def _first(scores: Floats, most: int) -> list[int]:
    """Those with the highest scores. A tie goes to the lower number."""
    return [*np.argsort(-scores.round(6), kind="stable")[:most].tolist()]
