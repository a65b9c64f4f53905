"""Loops that score and rank values for a block of vertices."""

from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ints, kernel
from cspm_spark.arrays.csr import CsrLists, CsrMatrix


class AStars(NamedTuple):
    """Lines filed under each value of their core, the best first."""

    by_value: CsrLists  # of line numbers
    leafset: Ints  # by line
    code_bits: Floats  # by line
    leafsets: CsrLists


@kernel
def highest(scores: Floats, ties: Floats, keep: int) -> Ints:
    """For each row, the columns of its `keep` highest scores, in no set order.

    Among equals `ties` decides, which has one row for all or one for each; then the lower column.
    """
    found, equals = np.empty((len(scores), keep), np.int64), np.empty(scores.shape[1], np.int64)
    for row, score in enumerate(scores):
        least = np.partition(score, len(score) - keep)[len(score) - keep]
        above = level = 0
        for column in range(len(score)):
            if score[column] > least:
                found[row, above] = column
                above += 1
            elif score[column] == least:
                equals[level] = column
                level += 1
        order = np.argsort(-ties[row % len(ties)][equals[:level]], kind="mergesort")
        for place in range(keep - above):
            found[row, above + place] = equals[order[place]]
    return found


def ranked(scores: Floats, ties: Floats, top: int) -> Ints:
    """The same, in order."""
    best = highest(scores, ties, min(top, scores.shape[1]))
    keys = (-np.take_along_axis(x, best, axis=1) for x in (ties, scores))
    return np.take_along_axis(best, np.lexsort((best, *keys)), axis=1)


@kernel
def heaviest(rows: CsrMatrix, span: int, keep: int) -> Flags:
    """In each row, the `keep` heaviest entries of each `span` keys. Ties go to lower keys."""
    kept = np.ones(len(rows.key), np.bool_)
    for row in range(len(rows.start) - 1):
        first, stop = rows.start[row], rows.start[row + 1]
        if stop - first > keep:
            group = rows.key[first:stop] // span
            weight = rows.tally[first:stop] * span - rows.key[first:stop] % span
            for one in range(group.min(), group.max() + 1):
                members = np.flatnonzero(group == one)
                if len(members) > keep:
                    least = np.partition(weight[members], len(members) - keep)[len(members) - keep]
                    for i in members:
                        kept[first + i] = weight[i] >= least
    return kept


@kernel
def weighted_sums(weights: Floats, rows: CsrMatrix) -> Floats:
    """`weights @ rows`, for a square sparse matrix, added up in a fixed order."""
    sums = np.zeros_like(weights)
    for vertex in range(len(weights)):
        target = sums[vertex]
        for row, weight in enumerate(weights[vertex]):
            if weight:
                for i in range(np.uint64(rows.start[row]), np.uint64(rows.start[row + 1])):
                    target[rows.key[i]] += weight * rows.tally[i]
    return sums


@kernel
def astar_scores(around: Flags, astars: AStars) -> Floats:
    """Algorithm 5, with w = (|L or N| + 1) / (|L and N| + 1) for the neighbours' values N.

    Lines come by ascending code length, so a scan stops when even the least w is too much.
    """
    scores = np.full(around.shape, -np.inf)
    start, item = astars.leafsets
    weight = np.zeros(len(start) - 1)
    for vertex in range(len(around)):
        near = around[vertex].sum()
        for leafset in range(len(weight)):
            held = 0
            for i in range(start[leafset], start[leafset + 1]):
                held += 1 if around[vertex, item[i]] else 0
            weight[leafset] = (near + start[leafset + 1] - start[leafset] - held + 1) / (held + 1)
        least = weight.min() if len(weight) else 1.0
        for value in range(around.shape[1]):
            for i in range(astars.by_value.start[value], astars.by_value.start[value + 1]):
                line = astars.by_value.item[i]
                code, leafset = astars.code_bits[line], astars.leafset[line]
                if -least * code <= scores[vertex, value]:
                    break
                scores[vertex, value] = max(scores[vertex, value], -weight[leafset] * code)
    return scores


@kernel
def supporting_lines(around: Flags, vertices: Ints, values: Ints, astars: AStars) -> Ints:
    """For each vertex and value, the first line whose leaves the neighbours all hold, or -1."""
    found, (start, item) = np.full(len(vertices), -1), astars.leafsets
    for row, value in enumerate(values):
        for i in range(astars.by_value.start[value], astars.by_value.start[value + 1]):
            line = astars.by_value.item[i]
            at, stop = start[astars.leafset[line]], start[astars.leafset[line] + 1]
            while at < stop and around[vertices[row], item[at]]:
                at += 1
            if at == stop:
                found[row] = line
                break
    return found


@kernel
def nearest_findings(
    around: Flags, vertices: Ints, values: Ints, by_core: CsrLists, leaves: CsrLists
) -> Ints:
    """For each vertex and value, its first finding with the most leaves around, if any; or -1."""
    found = np.full(len(vertices), -1)
    for row, value in enumerate(values):
        most = 0
        for finding in by_core.item[by_core.start[value] : by_core.start[value + 1]]:
            seen = 0
            for i in range(leaves.start[finding], leaves.start[finding + 1]):
                seen += 1 if around[vertices[row], leaves.item[i]] else 0
            if seen > most:
                found[row], most = finding, seen
    return found


@kernel
def channels_of(rows: CsrMatrix, span: int, first: int, channels: int, width: int) -> Ints:
    """By row, channel and key: the tallies of some channels, of which each has `span` keys."""
    found = np.zeros((len(rows.start) - 1, channels, width), np.int64)
    low, high = first * span, (first + channels) * span
    for row in range(len(found)):
        for i in range(np.uint64(rows.start[row]), np.uint64(rows.start[row + 1])):
            if low <= rows.key[i] < high:
                channel, key = divmod(np.uint32(rows.key[i] - low), np.uint32(span))
                found[row, channel, key] = rows.tally[i]
    return found


@kernel
def weighted_cells(
    line: Ints, row: Ints, weight: Floats, table: Floats, columns: Ints, sums: Ints
) -> None:
    """Add each weighted row of the table to a line of `sums`, at that line's vertex's `columns`.

    Each product is rounded, so that their order does not matter."""
    for i in range(len(line)):
        its, cells, out = columns[line[i] % len(columns)], table[row[i]], sums[line[i]]
        for j in range(len(its)):
            out[j] += np.int64(weight[i] * cells[its[j]])
