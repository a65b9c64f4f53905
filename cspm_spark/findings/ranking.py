"""The order of findings, and which of them only restate another."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats
from cspm_spark.arrays.ragged import Lists
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.findings.finder import Finder, FindingStrength


class Findings(NamedTuple):
    """By rank."""

    cores: Lists
    leaves: Lists
    strength: FindingStrength
    gain: Floats
    mirror_of: list[int | None]

    def summary(self) -> dict[str, int]:
        listed = self.mirror_of.count(None)
        return {"listed": listed, "mirrors": len(self.mirror_of) - listed}


class Recount(NamedTuple):
    strength: FindingStrength
    pays: Flags


def find(engine: GraphEngine, sets: Lists, partners: Callable[[int], Lists]) -> Findings:
    """The engine must have kept its tallies. `sets` are cores besides the single values.

    `partners` gives, for a kind of edge, the values that may be leaves of each value.
    """
    cores: list[tuple[int, ...]] = []
    leaves: list[tuple[int, ...]] = []
    figures = []
    for kind in range(len(engine.types.kinds)):
        finder, first = Finder(engine, sets, kind), kind * len(engine.vocabulary.values)
        found = finder.find(partners(kind))
        cores += finder.cores.sets.take(found.core.astype(np.int64)).as_tuples()
        leaves += (tuple(sorted(first + v for v in values)) for values in found.leaves.as_tuples())
        figures.append((found.gain, *finder.strength(found)))
    gain, *strength = map(np.concatenate, zip(*figures, strict=True))
    order = sorted(range(len(cores)), key=lambda i: (-gain[i], cores[i], leaves[i]))
    core, around = (Lists.of([side[i] for i in order]) for side in (cores, leaves))
    ranked = FindingStrength(*(column[order] for column in strength))
    return Findings(core, around, ranked, gain[order], _mirrors(core, around, engine))


def recount(engine: GraphEngine, cores: Lists, leaves: Lists) -> Recount:
    """The figures that the engine's graph gives these findings."""
    values, size = len(engine.vocabulary.values), len(cores.start) - 1
    kinds = leaves.item[leaves.start[:-1]] // values
    columns = [np.zeros(size, kind) for kind in (np.int64, float, float, np.int64, np.bool_)]
    for kind in np.unique(kinds).tolist():
        rows = np.flatnonzero(kinds == kind)
        its_cores, (start, item) = cores.take(rows), leaves.take(rows)
        sets, core = np.flatnonzero(its_cores.lengths() > 1), its_cores.item[its_cores.start[:-1]]
        core[sets] = values + np.arange(len(sets))
        finder = Finder(engine, its_cores.take(sets), kind)
        found = finder.recount(core, Lists(start, item % np.uint32(values)))
        figures = *finder.strength(found), finder.pays(found)
        for column, part in zip(columns, figures, strict=True):
            column[rows] = part
    *strength, pays = columns
    return Recount(FindingStrength(*strength), pays)


def recounted(engine: GraphEngine, cores: Lists, leaves: Lists, gain: Floats) -> Findings:
    strength = recount(engine, cores, leaves).strength
    return Findings(cores, leaves, strength, gain, _mirrors(cores, leaves, engine))


def _mirrors(cores: Lists, leaves: Lists, engine: GraphEngine) -> list[int | None]:
    """For each finding, the rank of the first that is no mirror and that it only restates.

    It does if its core is among the other's leaves, and its leaves are in the other's core, over
    the same edges. Where most arcs go one way only, the other end is another fact.
    """
    counts, types, values = engine.counts, engine.types, len(engine.vocabulary.values)
    mutual = 4 * counts.edges_listed_both_ways > counts.edges
    two_way = not engine.directed or types.both_directions or mutual
    # By the kind of edge as the other end sees it, and a value of the core.
    listed: dict[tuple[int, int], list[tuple[int, set[int], set[int]]]] = defaultdict(list)
    found: list[int | None] = []
    for core, typed in zip(map(set, cores.as_tuples()), leaves.as_tuples(), strict=True):
        kind, around = typed[0] // values, [leaf % values for leaf in typed]
        restated = (
            rank
            for rank, its_core, its_leaves in listed[kind, around[0]]
            if two_way and core != its_core and core <= its_leaves and its_core.issuperset(around)
        )
        found.append(next(restated, None))
        if found[-1] is None:
            for value in core:
                listed[types.opposite(kind), value].append((len(found), core, set(around)))
    return found
