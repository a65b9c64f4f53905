"""Finds and ranks the findings. The shards get three queries: totals, margins and patterns."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.csr import CsrLists, CsrMatrix, stack, take_rows
from cspm_spark.engines.coresets import Cores
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.findings import choosing, surroundings
from cspm_spark.findings.choosing import Contingency
from cspm_spark.findings.strength import FindingStrength, strength
from cspm_spark.findings.surroundings import Margins, Totals
from cspm_spark.inputs.joining.ids import Sides
from cspm_spark.search import objective

# By core: the values that may be its leaves, the best first.
Partners = Mapping[tuple[int, ...], Sequence[int]]


class CountedAStars(NamedTuple):
    """A-stars, with the vertices that match each, by stratum."""

    core: Ids
    leaves: CsrLists
    gain: Floats
    matched: Ints
    both: Ints


class Finder:
    def __init__(self, engine: GraphEngine, sets: CsrLists, kind: int, sides: Sides) -> None:
        """Over one kind of edge, so its leaves are plain values.

        The engine must have kept its tallies. `sets` are cores besides the single values.
        """
        self._naming = math.log2(len(engine.types.kinds))
        frequency = engine.vocabulary.frequency
        self._values = len(frequency)
        self.cores = Cores.of(sets, frequency)

        count = partial(surroundings.count_totals, kind, self._values, sides)
        totals = Totals.of(engine.neighbourhoods().total("degrees", count))
        self._strata = int(np.flatnonzero(totals.vertices).max(initial=0)) + 1
        self._shards = engine.derived(partial(surroundings.active_vertices, kind, totals, sides))
        count = partial(surroundings.count_margins, self.cores, self._strata)
        margins = np.split(self._shards.total("values around", count), [self.cores.size()])
        self._margins = Margins(totals.vertices.ravel()[: self._strata].copy(), *margins)

    def find(self, partners: Partners) -> CountedAStars:
        """In no set order."""
        cores = self.cores.sets.as_tuples()
        leaves = CsrLists.of([partners.get(core, ())[: choosing.CANDIDATES] for core in cores])
        asked = np.flatnonzero((self._margins.holders.sum(axis=1) > 1) & (leaves.lengths() > 0))
        found = self._patterns(asked.astype(np.uint32), leaves.take(asked), choose=True)
        found = found._replace(gain=objective.rounded(found.gain - self._naming))
        # A later rule pays among the vertices that are left, but is read as one about all.
        return take_rows(found, np.flatnonzero((found.gain > 0) & (self.strength(found).lift > 1)))

    def recount(self, core: Ids, leaves: CsrLists) -> CountedAStars:
        return self._patterns(core, leaves, choose=False)

    def strength(self, astars: CountedAStars) -> FindingStrength:
        holders = self._margins.holders[astars.core]
        table = Contingency(self._margins.vertices, holders, astars.matched, astars.both)
        return strength(table, self.cores.sets.take(astars.core), astars.leaves)

    def _patterns(self, core: Ids, leaves: CsrLists, choose: bool) -> CountedAStars:
        """The rules that can be made of each core's leaves. Without `choose`, all in one."""
        strata = self._strata
        touched = leaves.sums(self._margins.surrounded.sum(axis=1))
        sizes = np.minimum(touched, self._shards.number * strata << leaves.lengths()) + 1
        none = np.zeros((0, strata), np.int64)
        parts = [CountedAStars(core[:0], CsrLists.of([]), np.empty(0), none, none)]
        for row_range in self._shards.batches("findings", sizes):
            some = leaves.section(row_range.start, row_range.stop)
            count = partial(surroundings.count_patterns, self.cores, core[row_range], some, strata)
            asked = core[row_range], self.cores.sets.lengths()[core[row_range]], some
            answer = partial(_counted, asked, choose, self._margins)
            width = surroundings.pattern_width(some, strata)
            parts += self._shards.ask("patterns", count, width, sizes[row_range], answer)
        return stack(parts)


def _counted(
    asked: tuple[Ids, Ints, CsrLists],
    choose: bool,
    margins: Margins,
    rows: slice,
    counts: CsrMatrix,
) -> CountedAStars:
    """From some of the cores that were asked for, with their sizes and leaves."""
    core, size, leaves = asked[0][rows], asked[1][rows], asked[2].section(rows.start, rows.stop)
    row, pattern, gain = np.arange(len(core)), (1 << leaves.lengths()) - 1, np.zeros(len(core))
    if choose:
        row, pattern, gain = choosing.rules(counts, core, size, margins, len(margins.surrounded))
    offered = leaves.take(row)
    rule = offered.parent_rows()
    bit = np.arange(len(rule)) - offered.start[rule]
    chosen = offered.where((pattern[rule] >> bit) % 2 == 1)
    matching = choosing.matching(counts, row, pattern, len(margins.vertices))
    return CountedAStars(core[row], chosen, objective.rounded(gain), *matching)


class Findings(NamedTuple):
    """By rank."""

    cores: CsrLists
    leaves: CsrLists
    strength: FindingStrength
    gain: Floats
    mirror_of: list[int | None]

    def summary(self) -> dict[str, int]:
        listed = self.mirror_of.count(None)
        return {"listed": listed, "mirrors": len(self.mirror_of) - listed}


def find(engine: GraphEngine, partners_over: Callable[[int], Partners]) -> Findings:
    """With the partners over each kind of edge. The engine must have kept its tallies."""
    cores: list[tuple[int, ...]] = []
    leaves: list[tuple[int, ...]] = []
    figures = []
    for kind in range(len(engine.types.kinds)):
        partners = partners_over(kind)
        sets = CsrLists.of(sorted(core for core in partners if core[1:]))
        finder = Finder(engine, sets, kind, engine.sides)
        first = kind * len(engine.vocabulary.values)
        found = finder.find(partners)
        cores += finder.cores.sets.take(found.core).as_tuples()
        leaves += (tuple(sorted(first + v for v in values)) for values in found.leaves.as_tuples())
        figures.append((found.gain, *finder.strength(found)))
    gain, *columns = map(np.concatenate, zip(*figures, strict=True))
    order = sorted(range(len(cores)), key=lambda i: (-gain[i], cores[i], leaves[i]))
    core, around = (CsrLists.of([side[i] for i in order]) for side in (cores, leaves))
    ranked = FindingStrength(*(column[order] for column in columns))
    return Findings(core, around, ranked, gain[order], mirrors(core, around, engine))


def recount(
    engine: GraphEngine, cores: CsrLists, leaves: CsrLists, sides: Sides
) -> FindingStrength:
    """The figures that the engine's graph gives these findings."""
    values, size = len(engine.vocabulary.values), len(cores.start) - 1
    kinds = leaves.item[leaves.start[:-1]] // values
    columns: list[Any] = [np.zeros(size, kind) for kind in (np.int64, *[float] * 4, np.int64)]
    for kind in np.unique(kinds).tolist():
        rows = np.flatnonzero(kinds == kind)
        its_cores, (start, item) = cores.take(rows), leaves.take(rows)
        sets, core = np.flatnonzero(its_cores.lengths() > 1), its_cores.item[its_cores.start[:-1]]
        core[sets] = values + np.arange(len(sets))
        finder = Finder(engine, its_cores.take(sets), kind, sides)
        found = finder.recount(core, CsrLists(start, item % np.uint32(values)))
        for column, part in zip(columns, finder.strength(found), strict=True):
            column[rows] = part
    return FindingStrength(*columns)


def mirrors(cores: CsrLists, leaves: CsrLists, engine: GraphEngine) -> list[int | None]:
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
