"""How many bits a term saves, and how far its odds can be trusted.

A swap's score for a term is its count, times the chance of the swapped arcs. Swaps that share a
vertex are not independent: one popular vertex can make all who hold its value seem to attract
something. So each score is added to the swap's four vertices, and a variance is half the sum of
the squares of those totals, since a link has two ends. That counts each swap with itself twice,
so its own square is taken off once.

The vertices are dealt into a fixed number of clusters, which bounds the memory and adds no bias.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats, helper, kernel
from cspm_spark.mixing.design import Counts
from cspm_spark.mixing.regression import Fit
from cspm_spark.mixing.swaps import Comparisons

BITS_PER_SQUARED_Z = 1 / (2 * math.log(2))
Z = 1.96  # for 95%
_CLUSTERS = 512
_BITS_PER_WITNESS, _FEW = 2.5, 10


class _Scores(NamedTuple):
    """The last index is the term. Before it comes the sign of its count: a positive one means
    that the term is seen in a real link, and a negative one in a link that swapping makes."""

    by_cluster: Floats  # the sizes of the scores
    total: Floats
    squares: Floats
    counts: Floats
    products: Floats  # of the scores and the counts
    repeats: Floats  # each weighted by the score


@helper
def saving(seen: Any, expected: Any, rivals: Any) -> Any:
    """In bits: the likelihood ratio of so many real links and links made by swapping, where chance
    would give `rivals` of the second for each of the first."""
    links = (seen + expected) / (1 + rivals)
    return seen * np.log2(seen / links + 1e-30) + expected * np.log2(
        expected / links / rivals + 1e-30
    )


def most_bits(witnesses: Floats) -> Floats:
    """That so many vertices can vouch for."""
    return _BITS_PER_WITNESS * witnesses * np.maximum(witnesses / _FEW, 1)


class Evidence:
    def __init__(self, data: Comparisons) -> None:
        one, two, _, self._repeats = data.swaps
        ends = [end[arc] % _CLUSTERS for arc in (one, two) for end in (data.source, data.target)]
        self._clusters, self._per_link = np.column_stack(ends).astype(np.uint16), data.per_link
        self._share = np.bincount(self._clusters.ravel(), minlength=_CLUSTERS) / max(len(one), 1)

    def savings(self, fit: Fit, log_odds: Floats, wanted: Flags) -> Floats:
        """What each wanted term saves if the others keep their coefficients.

        It is the likelihood ratio for independent links. If the vertices vary more than those
        would, it shrinks in proportion, though not below Wald's figure with their variance.
        That would still believe a single holder, so each of a few can add only so much.
        """
        scores, saved = self._scores(fit, log_odds, fit.coefficients, wanted), np.zeros(len(wanted))
        (seen, expected), (more, less) = scores.total + 1e-30, scores.by_cluster
        of_link, of_swap = self._units(scores)
        bits = saving(seen / of_link, expected / of_swap, of_link / of_swap)

        ratio = np.where(scores.counts[1] > 0, seen / expected, 0)
        by_vertex = (
            _squared(more - ratio * less) / 2 - scores.squares[0] - ratio**2 * scores.squares[1]
        )
        by_link = of_link * seen + ratio**2 * of_swap * expected
        by_vertex = np.where(ratio > 0, np.maximum(by_vertex, by_link), by_link)
        wald = BITS_PER_SQUARED_Z * (seen * np.log(seen / expected)) ** 2 / by_vertex
        bits = np.clip(wald, bits * by_link / by_vertex, bits)
        spread = _squared(more - less - np.outer(self._share, seen - expected)) / 2
        witnesses = (seen - expected) ** 2 / (spread + 1e-30)
        saved[wanted] = np.minimum(bits, most_bits(witnesses))
        return saved

    def margins(self, fit: Fit, sums: Floats) -> tuple[Floats, Flags]:
        """Half the width of a 95% interval for each term's column of `sums` of coefficients. And
        whether any swap speaks against lowering the term without end, and against raising it."""
        none = np.zeros_like(fit.coefficients)
        scores = self._scores(fit, fit.state.log_odds, none, none == 0)
        (more, less), (seen, expected), influence = (
            scores.by_cluster,
            scores.total,
            fit.inverse @ sums,
        )
        by_cluster = more - less - np.outer(self._share, seen - expected)
        independent = (sums * influence).sum(axis=0)
        sandwich = _squared(by_cluster @ influence) / 2 - independent
        # Where few links are seen, their spread says little. So it is at least that of a count.
        score = np.where(scores.counts[0] > 0, seen / (scores.counts[0] + 1e-30), 1)
        least = independent * (self._per_link * score + self._per_absence(scores) * (1 - score))
        # Wilson's interval, since Wald's is far too wide if a rule has few exceptions.
        count = (scores.products.sum(axis=0) + 1e-30) / (seen + expected + 1e-30)
        wald = Z * np.sqrt(np.maximum(sandwich, least))
        return 2 * np.arcsinh(count * wald / 2) / count, scores.counts > 0

    def _units(self, scores: _Scores) -> tuple[Floats, Floats]:
        """The score of one real link in all its swaps, and that of an absent one.

        Both are measured on the commoner of the two, whose swaps also tell the reverse score.
        """
        total, squares, counts, products = (sums + 1e-30 for sums in scores[1:-1])
        reverse, attracts = np.maximum(products - squares, 1e-30) / total, total[0] > total[1]
        of_link = max(self._per_link, 1) * np.where(attracts, products[0] / counts[0], reverse[1])
        of_swap = np.where(attracts, reverse[0], squares[1] / total[1])
        return of_link, self._per_absence(scores) * of_swap

    def _per_absence(self, scores: _Scores) -> Floats:
        """The swaps that an absent link of a term's kind is in. Between two hubs they are many.

        Of the two links of a swap, one is taken to be of that kind, and the other like any.
        """
        both = scores.repeats.sum(axis=0) / (scores.total.sum(axis=0) + 1e-30)
        swaps: Floats = 1 + np.maximum(both - self._repeats.mean() / 2, 0)
        return swaps

    def _scores(self, fit: Fit, log_odds: Floats, without: Floats, wanted: Flags) -> _Scores:
        """Of the wanted terms, each with its own coefficient lowered by `without`."""
        column = np.where(wanted, np.cumsum(wanted) - 1, -1)
        parts = fit.design.map(
            lambda counts: _sum(counts, self._clusters, self._repeats, log_odds, without, column)
        )
        by_cluster, totals = (sum(some[1:], some[0]) for some in zip(*parts.collect(), strict=True))
        return _Scores(by_cluster.transpose(2, 0, 1).astype(float, order="C"), *totals.T)


def _squared(by_cluster: Floats) -> Floats:
    squares: Floats = np.einsum("ct,ct->t", by_cluster, by_cluster)
    return squares


@kernel
def _sum(
    counts: Counts,
    clusters: NDArray[np.uint16],
    repeats: Floats,
    log_odds: Floats,
    without: Floats,
    column: NDArray[np.int64],
) -> tuple[NDArray[np.float32], Floats]:
    (start, term), terms = counts.terms, column.max() + 1 if len(column) else 0
    by_cluster, totals = np.zeros((_CLUSTERS, terms, 2), np.float32), np.zeros((terms, 2, 5))
    factors = np.column_stack((np.exp(-without), np.exp(without)))
    for row in range(len(start) - 1):
        swap = counts.first + row
        odds = math.exp(min(log_odds[swap], 60.0))
        a, b, c, d = clusters[swap, 0], clusters[swap, 1], clusters[swap, 2], clusters[swap, 3]
        for i in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            if column[term[i]] >= 0:
                t, count = np.uint64(column[term[i]]), counts.amount[i]
                sign, size = np.uint64(count < 0), abs(count)
                factor = (
                    factors[term[i], sign] if size == 1 else math.exp(-without[term[i]] * count)
                )
                swapped = 1 / (1 + odds * factor)
                score = swapped * size
                totals[t, sign, 0] += score
                totals[t, sign, 1] += score * score
                totals[t, sign, 2] += size
                totals[t, sign, 3] += score * size
                totals[t, sign, 4] += score * repeats[swap]
                by_cluster[a, t, sign] += score
                by_cluster[b, t, sign] += score
                by_cluster[c, t, sign] += score
                by_cluster[d, t, sign] += score
    return by_cluster, totals
