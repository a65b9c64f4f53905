"""What is around each vertex: the values of which it sees more than its degree explains."""

from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Ids, Ints, kernel
from cspm_spark.arrays.ragged import Lists
from cspm_spark.engines.kernels.coresets import Itemsets, matches
from cspm_spark.engines.neighbourhoods import Neighbourhoods

MOST_STRATA = 64


class Totals(NamedTuple):
    """Over the active vertices of the whole graph."""

    degree: int  # D
    vertices: Ints  # by stratum
    seen: Ints  # C_a, by value

    @staticmethod
    def of(counts: Ints) -> "Totals":
        return Totals(int(counts[0]), counts[1 : 1 + MOST_STRATA], counts[1 + MOST_STRATA :])


class View(NamedTuple):
    """A shard's active vertices, over one kind of edge."""

    stratum: Ids
    held: Lists
    around: Lists


def strata(degree: Ints) -> Ids:
    """floor(log2(d^2)), in integers."""
    squares = degree.astype(np.uint64) ** np.uint64(2)
    powers = np.uint64(1) << np.arange(MOST_STRATA, dtype=np.uint64)
    return (np.searchsorted(powers, squares, side="right") - 1).astype(np.uint32)


def count_totals(kind: int, values: int, shard: Neighbourhoods) -> Ints:
    side = shard.seen[kind]
    vertices = np.bincount(strata(side.degree[side.degree > 0]), minlength=MOST_STRATA)
    seen = np.bincount(side.values.item, side.tallies, values).astype(np.int64)
    return np.concatenate([[side.degree.sum()], vertices, seen])


def view(kind: int, totals: Totals, shard: Neighbourhoods) -> View:
    values, tallies, degree = shard.seen[kind]
    assert tallies is not None
    above = above_chance(values, tallies, degree, totals.seen, totals.degree)
    active = np.flatnonzero(degree)
    return View(strata(degree[active]), shard.held.take(active), values.where(above).take(active))


@kernel
def above_chance(values: Lists, tallies: Ids, degree: Ints, seen: Ints, total: int) -> Flags:
    """c(v, a) D > d_v C_a."""
    above = np.empty(len(tallies), np.bool_)
    for vertex in range(len(degree)):
        for i in range(np.uint64(values.start[vertex]), np.uint64(values.start[vertex + 1])):
            above[i] = np.int64(tallies[i]) * total > degree[vertex] * seen[values.item[i]]
    return above


class Cores(NamedTuple):
    """Each value, numbered as it is, and then any sets of values."""

    sets: Lists
    frequency: Ints  # by value

    def size(self) -> int:
        return len(self.sets.start) - 1

    def among(self, values: Lists) -> Lists:
        """For each list, the cores all of whose values it has."""
        if self.size() == len(self.frequency):
            return values
        return matches(values, Itemsets.of(self.sets, self.frequency))
