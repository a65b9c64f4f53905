"""How far from chance the change of a finding is, and whether it matters.

The two graphs are taken for independent samples.
"""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.csr import CsrLists, CsrMatrix
from cspm_spark.inputs.edges import EdgeTypes
from cspm_spark.mixing.evidence import BITS_PER_SQUARED_Z
from cspm_spark.mixing.terms import LEAST_PAIR
from cspm_spark.model.codebook import Codebook, known_values
from cspm_spark.model.display import Row
from cspm_spark.model.model import Model

_FALSE_ALARMS = 0.05  # the chance of any, if nothing has changed
# What matters in a finding: five points or a quarter of its share. Its lift may lag by a tenth.
_LEAST_LIFT, _LEAST_POINTS = math.log(1.1), 0.05
_SAME_DENSITY = 0.03

Link = tuple[str, str]  # a value of a core, and a leaf


class Share(NamedTuple):
    matches: float
    holders: float


def change_bits(old: Share, new: Share) -> float:
    """What two rates save over one; negative if the new one is lower."""

    def coded(matches: float, holders: float) -> float:
        parts = matches, holders - matches
        return -sum(part * math.log2(part / holders) for part in parts if part > 0)

    saved = coded(old.matches + new.matches, old.holders + new.holders) - coded(*old) - coded(*new)
    return math.copysign(saved, new.matches * old.holders - old.matches * new.holders)


def least_bits(tests: int) -> float:
    """By Wilks's theorem, with Bonferroni's correction."""
    return NormalDist().inv_cdf(_FALSE_ALARMS / 2 / max(tests, 1)) ** 2 * BITS_PER_SQUARED_Z


def finding_bits(old: Share, new: Share, lifts: tuple[float, float]) -> float:
    """Signed; or none, for a change that does not matter or that the lift contradicts.

    If nobody holds the core any more, it is as if none of its holders matched.
    """
    bits = change_bits(old, Share(new.matches, new.holders or old.holders))
    if not new.matches:
        return bits
    then, now = old.matches / old.holders, new.matches / new.holders
    matters = abs(now - then) >= _LEAST_POINTS or abs(math.log(now / then)) >= LEAST_PAIR
    along = math.log(lifts[1] / lifts[0]) * np.sign(bits)
    return bits if matters and along >= -_LEAST_LIFT else 0


def is_as_dense(old: Model, new: Model) -> bool:
    return abs(growth(old, new)) < _SAME_DENSITY


def growth(old: Model, new: Model) -> float:
    """The logarithm of the ratio of their mean degrees."""
    then, now = (model.manifest["input"] for model in (old, new))
    return math.log(now["edges"] / now["vertices"] * then["vertices"] / then["edges"])


def links_of(finding: Row) -> list[Link]:
    return [(value, leaf) for value in finding["core"] for leaf in finding["leaves"]]


def split_links(types: EdgeTypes, links: Iterable[Link]) -> list[tuple[str, int, str]]:
    """The value, the kind of edge and the other value, of those whose type has not gone."""
    prefixes = tuple(kind.prefix for kind in types.kinds)
    return [(value, *types.split(leaf)) for value, leaf in links if leaf.startswith(prefixes)]


def known_links(model: Model) -> set[Link]:
    """Those that its findings state, from either end."""
    links = {
        link for finding in model.findings(mirrors=True).to_pylist() for link in links_of(finding)
    }
    return links | reversed_links(model, links)


def reversed_links(model: Model, links: Iterable[Link]) -> set[Link]:
    types, reverse = EdgeTypes.of(model.manifest["reading"]), set[Link]()
    if model.manifest["options"]["directed"] and not types.both_directions:
        return reverse
    for value, kind, other in split_links(types, links):
        reverse.add((other, types.kinds[types.opposite(kind)].prefix + value))
    return reverse


class Meetings:
    """How many holders of a value have a neighbour with a leaf. A model's lines give that exactly,
    so it is known of a graph that is no longer at hand."""

    def __init__(self, model: Model, links: Iterable[Link]) -> None:
        codebook = Codebook(model, known_values(model))
        self._holders = dict(
            zip(codebook.values.to_pylist(), codebook.frequency.tolist(), strict=True)
        )
        self._leaf = {leaf: n for n, leaf in enumerate(codebook.leaves.to_pylist())}
        self._uses = int(codebook.frequency.sum())
        # All the values that no link names share the key 0.
        self._key = {value: n for n, value in enumerate({value for value, _ in links}, 1)}
        key = np.array([self._key.get(value, 0) for value in self._holders], np.uint32)
        start, values = codebook.coresets.sets
        self._both = codebook.meetings(CsrLists(start, key[values]), len(self._key) + 1)

    def _around(self, leaf: str) -> CsrMatrix:
        row = self._leaf.get(leaf)
        return CsrMatrix.none(1) if row is None else self._both.section(row, row + 1)

    def share(self, link: Link) -> Share:
        _, key, tally = self._around(link[1])
        return Share(int(tally[key == self._key[link[0]]].sum()), self._holders.get(link[0], 0))

    def usual(self, leaf: str) -> float:
        """Among the uses of all values, those that have the leaf around."""
        return int(self._around(leaf).tally.sum()) / self._uses


def link_bits(link: Link, old: Meetings, new: Meetings) -> float:
    """For a rise. One that the leaf has had everywhere, as in a denser graph, does not count."""
    then, now = old.share(link), new.share(link)
    before, after = old.usual(link[1]), new.usual(link[1])
    if not (then.holders and before):  # a new value: compare with what is usual now
        return change_bits(Share(after * now.holders, now.holders), now)
    expected = min(then.matches * max(after / before, 1), then.holders)
    return change_bits(Share(expected, then.holders), now)
