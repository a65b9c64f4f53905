"""Asks the shards three queries, for all cores at once: totals, margins and patterns."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints
from cspm_spark.arrays.ragged import Lists, Rows
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.findings import choosing, counting, surroundings
from cspm_spark.findings.bits import Crossing, cost, saving
from cspm_spark.findings.counting import Margins
from cspm_spark.findings.surroundings import Cores, Totals
from cspm_spark.search import objective


class FindingStrength(NamedTuple):
    frequency: Ints
    confidence: Floats
    lift: Floats
    holders: Ints


class Counted(NamedTuple):
    """A-stars, with the vertices that match each, by stratum."""

    core: Ids
    leaves: Lists
    gain: Floats
    matched: Ints
    both: Ints

    def take(self, rows: Ints) -> "Counted":
        tables = self.matched[rows], self.both[rows]
        return Counted(self.core[rows], self.leaves.take(rows), self.gain[rows], *tables)


class Finder:
    def __init__(self, engine: GraphEngine, sets: Lists, kind: int) -> None:
        """Over one kind of edge, so its leaves are plain values.

        The engine must have kept its tallies. `sets` are cores besides the single values.
        """
        self._naming = math.log2(len(engine.types.kinds))
        frequency = engine.vocabulary.frequency
        self._values = len(frequency)
        singles = Lists.of_one_each(np.arange(self._values, dtype=np.uint32))
        self.cores = Cores(Lists.join([singles, sets]), frequency)

        count = partial(surroundings.count_totals, kind, self._values)
        totals = Totals.of(engine.neighbourhoods().total("degrees", count))
        self._strata = int(np.flatnonzero(totals.vertices).max(initial=0)) + 1
        self._shards = engine.derived(partial(surroundings.view, kind, totals))
        count = partial(counting.count_margins, self.cores, self._strata)
        margins = np.split(self._shards.total("values around", count), [self.cores.size()])
        self._margins = Margins(totals.vertices[: self._strata].copy(), *margins)

    def find(self, partners: Lists) -> Counted:
        """In no set order. `partners` has the values that may be leaves of each, the best first."""
        leaves = candidates(self.cores.sets, partners, choosing.CANDIDATES)
        asked = np.flatnonzero((self._margins.holders.sum(axis=1) > 1) & (leaves.lengths() > 0))
        found = self._patterns(asked.astype(np.uint32), leaves.take(asked), choose=True)
        found = found._replace(gain=objective.rounded(found.gain - self._naming))
        # A later rule pays among the vertices that are left, but is read as one about all.
        found = found.take(np.flatnonzero((found.gain > 0) & (self.strength(found).lift > 1)))
        return found.take(np.flatnonzero(~self._needless(found)))

    def recount(self, core: Ids, leaves: Lists) -> Counted:
        return self._patterns(core, leaves, choose=False)

    def strength(self, astars: Counted) -> FindingStrength:
        holders, frequency = self._margins.holders[astars.core], astars.both.sum(axis=1)
        expected = (astars.matched * (holders / np.maximum(self._margins.vertices, 1))).sum(1)
        confidence = frequency / np.maximum(holders.sum(axis=1), 1)
        lift = frequency / np.where(frequency, expected, 1)
        return FindingStrength(frequency, confidence, lift, holders.sum(axis=1))

    def pays(self, astars: Counted) -> Flags:
        """Whether each would gain as its core's only rule."""
        vertices, holders = self._margins.vertices, self._margins.holders[astars.core]
        sizes = self.cores.sets.lengths()[astars.core], astars.leaves.lengths()
        pays = (
            saving(Crossing(vertices, held, matched, both))
            > self._naming + cost(self._values, core, max(held.sum(), 1), leaves)
            for held, matched, both, core, leaves in zip(
                holders, astars.matched, astars.both, *sizes, strict=True
            )
        )
        return np.fromiter(pays, np.bool_)

    def _patterns(self, core: Ids, leaves: Lists, choose: bool) -> Counted:
        """The rules that can be made of each core's leaves. Without `choose`, all in one."""
        strata = self._strata
        touched = leaves.sums(self._margins.surrounded.sum(axis=1))
        sizes = np.minimum(touched, self._shards.number * strata << leaves.lengths()) + 1
        none = np.zeros((0, strata), np.int64)
        parts = [Counted(core[:0], Lists.of([]), np.empty(0), none, none)]
        for row_range in self._shards.batches("findings", sizes):
            some = leaves.section(row_range.start, row_range.stop)
            count = partial(counting.count_patterns, self.cores, core[row_range], some, strata)
            answer = _Patterns(
                core[row_range],
                self.cores.sets.lengths()[core[row_range]],
                some,
                choose,
                self._margins,
                self._values,
            )
            width = counting.pattern_width(some, strata)
            parts += self._shards.ask("patterns", count, width, sizes[row_range], answer)
        cores, lists, *figures = zip(*parts, strict=True)
        return Counted(np.concatenate(cores), Lists.join(lists), *map(np.concatenate, figures))

    def _needless(self, found: Counted) -> Flags:
        """A set must say more than each of its values, or stands for those with its holders."""
        sets = np.flatnonzero(found.core >= self._values)
        parts = self.cores.sets.take(found.core[sets].astype(np.int64))
        whole = sets[parts.owners()]
        alone = self.recount(parts.item, found.leaves.take(whole)).both
        holders, needless = self._margins.holders, np.zeros(len(found.core), np.bool_)
        alike = (holders[parts.item] == holders[found.core[whole]]).all(axis=1)
        sizes = found.leaves.lengths()
        for i in np.flatnonzero(~alike):
            line, theirs = whole[i], holders[found.core[whole[i]]]
            bits = saving(Crossing(holders[parts.item[i]], theirs, alone[i], found.both[line]))
            needless[line] |= bits <= cost(self._values, 1, theirs.sum(), sizes[line])
        for i in np.flatnonzero(alike & ~needless[whole]):
            needless[found.core == parts.item[i]] = True
        return needless


def candidates(cores: Lists, partners: Lists, most: int | None = None) -> Lists:
    """The partners of each core's values: the first of each value, then the second, and so on."""
    of_value = partners.as_tuples()
    turns = (
        chain(*zip_longest(*(of_value[value] for value in core))) for core in cores.as_tuples()
    )
    return Lists.of([[v for v in dict.fromkeys(turn) if v is not None][:most] for turn in turns])


@dataclass(frozen=True)
class _Patterns:
    core: Ids
    core_size: Ints
    leaves: Lists
    choose: bool
    margins: Margins
    values: int

    def __call__(self, row_range: slice, counts: Rows) -> Counted:
        core, leaves = self.core[row_range], self.leaves.section(row_range.start, row_range.stop)
        row, pattern, gain = np.arange(len(core)), (1 << leaves.lengths()) - 1, np.zeros(len(core))
        if self.choose:
            row, pattern, gain = choosing.rules(
                counts, core, self.core_size[row_range], self.margins, self.values
            )
        offered = leaves.take(row)
        rule = offered.owners()
        bit = np.arange(len(rule)) - offered.start[rule]
        chosen = offered.where((pattern[rule] >> bit) % 2 == 1)
        matching = choosing.matching(counts, row, pattern, len(self.margins.vertices))
        return Counted(core[row], chosen, objective.rounded(gain), *matching)
