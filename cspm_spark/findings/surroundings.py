"""What a shard counts for findings, by stratum.

A value is around a vertex if that sees more of it than its degree explains. In a graph with
several sides, each vertex is compared only with its own side.
"""

from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays import csr
from cspm_spark.arrays.compiling import Flags, Ids, Ints, helper, kernel
from cspm_spark.arrays.csr import CsrLists, CsrMatrix
from cspm_spark.engines.coresets import Cores
from cspm_spark.engines.neighbourhoods import Neighbourhoods, NeighbourValues
from cspm_spark.engines.shard import MOST_STRATA, strata
from cspm_spark.inputs.joining.ids import Sides

MOST_COUNTED = 15  # leaves in a pattern


class Totals(NamedTuple):
    """Over the active vertices of the whole graph. The last index is the side."""

    degree: Ints  # D
    vertices: Ints  # by stratum of degree
    seen: Ints  # C_a, by value

    @staticmethod
    def of(counts: Ints) -> "Totals":
        return Totals(counts[0], counts[1 : 1 + MOST_STRATA], counts[1 + MOST_STRATA :])


class ActiveVertices(NamedTuple):
    """A shard's active vertices, over one kind of edge."""

    stratum: Ids
    held: CsrLists
    around: CsrLists


def count_totals(kind: int, values: int, sides: Sides, shard: Neighbourhoods) -> Ints:
    seen, side, width = shard.seen[kind], sides.numbers(shard.ids), sides.count()
    active, keys = seen.degree > 0, seen.values.item
    if width > 1:
        keys = keys * np.uint32(width) + side[seen.values.parent_rows()]
    counts = (
        np.bincount(side, seen.degree, width),
        np.bincount(
            strata(seen.degree[active]) * width + side[active], minlength=MOST_STRATA * width
        ),
        np.bincount(keys, seen.counts().tally, values * width),
    )
    return np.concatenate(counts).astype(np.int64).reshape(-1, width)


def active_vertices(
    kind: int, totals: Totals, sides: Sides, shard: Neighbourhoods
) -> ActiveVertices:
    (values, _, degree), side = shard.seen[kind], sides.numbers(shard.ids)
    around, active = values.where(is_around(shard.seen[kind], side, totals)), np.flatnonzero(degree)
    stratum = strata(degree[active]) * np.uint32(sides.count()) + side[active]
    return ActiveVertices(stratum, shard.held.take(active), around.take(active))


def is_around(seen: NeighbourValues, side: Ids, totals: Totals) -> Flags:
    return _above_chance(seen.values, seen.counts().tally, seen.degree, side, totals)


@kernel
def _above_chance(values: CsrLists, tallies: Ids, degree: Ints, side: Ids, totals: Totals) -> Flags:
    """c(v, a) D > d_v C_a."""
    above = np.empty(len(tallies), np.bool_)
    for vertex, its in enumerate(side):
        for i in range(np.uint64(values.start[vertex]), np.uint64(values.start[vertex + 1])):
            usual = degree[vertex] * totals.seen[values.item[i], its]
            above[i] = np.int64(tallies[i]) * totals.degree[its] > usual
    return above


class Margins(NamedTuple):
    """The last index is the stratum."""

    vertices: Ints
    holders: Ints  # by core
    surrounded: Ints  # by value: the vertices that have it around them


def count_margins(cores: Cores, strata: int, view: ActiveVertices) -> Ints:
    """The `holders` and then the `surrounded` of `Margins`."""
    holders = _by_stratum(cores.among(view.held), view.stratum, cores.size(), strata)
    return np.vstack(
        [holders, _by_stratum(view.around, view.stratum, len(cores.frequency), strata)]
    )


@kernel
def _by_stratum(lists: CsrLists, stratum: Ids, width: int, strata: int) -> Ints:
    counts = np.zeros((width, strata), np.int64)
    for vertex in range(len(stratum)):
        for i in range(np.uint64(lists.start[vertex]), np.uint64(lists.start[vertex + 1])):
            counts[lists.item[i], stratum[vertex]] += 1
    return counts


def count_patterns(
    cores: Cores, asked: Ids, leaves: CsrLists, strata: int, view: ActiveVertices
) -> CsrMatrix:
    """For each core and its leaves, the vertices by which of those are around them.

    The key is `2 * (pattern * strata + stratum) + holds the core`. Bit `i` of a pattern stands
    for leaf `i`, and the empty pattern is not counted. This one table prices every rule that
    can be made of the leaves, so that choosing among them needs no further pass.
    """
    holders = csr.transpose(cores.among(view.held), cores.size())
    surrounded = csr.transpose(view.around, len(cores.frequency))
    width = pattern_width(leaves, strata)
    return _count_patterns(holders, surrounded, view.stratum, asked, leaves, width, strata)


def pattern_width(leaves: CsrLists, strata: int) -> int:
    return 2 * strata << int(leaves.lengths().max())


@kernel
def _count_patterns(
    holders: CsrLists,
    surrounded: CsrLists,
    stratum: Ids,
    asked: Ids,
    leaves: CsrLists,
    width: int,
    strata: int,
) -> CsrMatrix:
    out, sums = csr.new_matrix(len(asked), width), np.zeros(width, np.uint32)
    marks = np.zeros(len(stratum), np.uint16)  # a vertex's pattern, above its bit for the core
    touched = np.empty(len(stratum) + 1, np.uint32)
    for row, core in enumerate(asked):
        found = np.uint64(0)
        for bit, leaf in enumerate(_list(leaves, row)):
            for vertex in _list(surrounded, leaf):
                touched[found] = vertex
                found += np.uint64(marks[vertex] == 0)
                marks[vertex] |= np.uint16(2 << bit)
        for vertex in _list(holders, core):
            marks[vertex] |= np.uint16(marks[vertex] != 0)
        end = out.start[row]
        if end + width >= len(out.key):
            out = csr.grown(out)
        key = out.key
        for vertex in touched[:found]:
            mark, marks[vertex] = np.int64(marks[vertex]), 0
            cell: Any = 2 * ((mark >> 1) * strata + np.int64(stratum[vertex])) + (mark & 1)
            end = csr.accumulate(sums, key, end, cell, 1)
        csr.flush(sums, key, out.tally, out.start[row], end)
        out.start[row + 1] = end
    return csr.trimmed(out)


@helper
def _list(lists: CsrLists, number: int) -> Ids:
    return lists.item[lists.start[number] : lists.start[number + 1]]
