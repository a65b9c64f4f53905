"""How far from chance a change is. The two graphs are taken for independent samples."""

import math
from collections import Counter
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.inputs.meaning.edge_types import EdgeTypes
from cspm_spark.mixing.evidence import BITS_PER_SQUARED_Z
from cspm_spark.model.model import Model, lines_of

_FALSE_ALARMS = 0.05  # the chance of any, if nothing has changed

Finding = dict[str, Any]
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


def links_of(finding: Finding) -> list[Link]:
    return [(value, leaf) for value in finding["core"] for leaf in finding["leaves"]]


def known_links(model: Model) -> set[Link]:
    """Those that its findings state, from either end."""
    links = {
        link for finding in model.findings(mirrors=True).to_pylist() for link in links_of(finding)
    }
    types, reverse = EdgeTypes.of(model.manifest["reading"]), set()
    if model.manifest["options"]["directed"] and not types.both_directions:
        return links
    for value, leaf in links:
        kind = next(n for n, kind in enumerate(types.kinds) if leaf.startswith(kind.prefix))
        other = leaf.removeprefix(types.kinds[kind].prefix)
        reverse.add((other, types.kinds[types.opposite(kind)].prefix + value))
    return links | reverse


class Meetings:
    """How many holders of a value have a neighbour with a leaf. A model's lines give that exactly,
    so it is known of a graph that is no longer at hand."""

    def __init__(self, model: Model, links: Iterable[Link]) -> None:
        values, leaves = (sorted(set(side)) for side in zip(*links, strict=True))
        self._value, self._leaf = (
            {name: n for n, name in enumerate(side)} for side in (values, leaves)
        )
        standard = model.table("standard_table").to_pydict()
        self._holders = dict(zip(standard["value"], standard["frequency"], strict=True))
        self._usual, self._both = np.zeros(len(leaves)), Counter[int]()
        for astars in lines_of(model).batches(["core", "leaves", "frequency"]):
            self._add(astars, values, leaves)
        self._usual /= sum(self._holders.values())

    def _add(self, astars: pa.Table, values: list[str], leaves: list[str]) -> None:
        frequency = np.asarray(astars["frequency"])
        cores, around = _entries(astars["core"], values), _entries(astars["leaves"], leaves)
        # Among the uses of all values, those that have the leaf around.
        uses = frequency * np.asarray(pc.list_value_length(astars["core"]))
        self._usual += np.bincount(around["name"], uses[np.asarray(around["line"])], len(leaves))
        both = cores.join(around, "line", join_type="inner", right_suffix="_of_leaf")
        value, leaf, line = (np.asarray(both[n]) for n in ("name", "name_of_leaf", "line"))
        keys, place = np.unique(value.astype(np.int64) * len(leaves) + leaf, return_inverse=True)
        sums = np.bincount(place, frequency[line]).astype(np.int64)
        self._both.update(dict(zip(keys.tolist(), sums.tolist(), strict=True)))

    def share(self, link: Link) -> Share:
        key = self._value[link[0]] * len(self._leaf) + self._leaf[link[1]]
        return Share(self._both.get(key, 0), self._holders.get(link[0], 0))

    def usual(self, leaf: str) -> float:
        return float(self._usual[self._leaf[leaf]])


def _entries(sets: pa.ChunkedArray, names: list[str]) -> pa.Table:
    name = pc.index_in(pc.list_flatten(sets), pa.array(names, pa.string()))
    return pa.table({"line": pc.list_parent_indices(sets), "name": name}).drop_null()


def link_bits(link: Link, old: Meetings, new: Meetings) -> float:
    """For a rise. One that the leaf has had everywhere, as in a denser graph, does not count."""
    then, now = old.share(link), new.share(link)
    before, after = old.usual(link[1]), new.usual(link[1])
    if not (then.holders and before):  # a new value: compare with what is usual now
        return change_bits(Share(after * now.holders, now.holders), now)
    expected = min(then.matches * max(after / before, 1), then.holders)
    return change_bits(Share(expected, then.holders), now)
