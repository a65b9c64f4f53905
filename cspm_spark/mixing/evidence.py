"""How many bits a term saves, and how far its odds can be trusted.

Swap i has the count x_i for a term, and r_i is the fitted chance of its swapped arcs. Its score is
r_i |x_i|. The term is seen in a `real` link if x_i > 0, and in a `swapped` one if x_i < 0, and
`_Sums` adds the scores up for each of the two.

Swaps that share a vertex are not independent: one popular vertex can make all who hold its value
seem to attract something. So each score is also added to the swap's four vertices. The vertices are
dealt into as many clusters as the memory allows. That adds noise, but no bias. Since a link has
two ends,

    vertex_variance(y) = sum over the clusters c of y_c^2 / 2

That counts each swap with itself twice, so the swaps' own squares are then taken off once.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats, helper, kernel
from cspm_spark.mixing.regression import DesignRows, Fit
from cspm_spark.mixing.swaps import SwapSample
from cspm_spark.search.objective import Z

BITS_PER_SQUARED_Z = 1 / (2 * math.log(2))
_FEWEST_CLUSTERS, _MOST_CLUSTERS = 1 << 9, 1 << 16
_CELLS = 1 << 20  # clusters times terms
_BITS_PER_WITNESS, _FEW = 2.5, 10
_TINY = 1e-30  # keeps 0 / 0 and log 0 out


class _Sums(NamedTuple):
    """Over the real links of each term, or over its swapped ones. The last index is the term."""

    by_cluster: Floats  # sum of the scores, for each cluster of vertices
    score: Floats  # sum of the scores
    squared: Floats  # sum of score^2
    size: Floats  # sum of |x|
    product: Floats  # sum of score |x|
    repeated: Floats  # sum of score times the swap's `repeats`


class _Swaps(NamedTuple):
    vertices: NDArray[np.uint16]  # the low bits of each swap's four
    clusters: int  # a power of two
    repeats: Floats
    weight: Floats
    log_odds: Floats


_SCORE, _SQUARED, _SIZE, _PRODUCT, _REPEATED = range(5)  # those sums, in a kernel's array


@helper
def likelihood_bits(real: Any, swapped: Any, rivals: Any) -> Any:
    """The likelihood ratio of so many real and swapped links, where chance would give `rivals`
    swapped ones for each real one.

        expected = (real + swapped) / (1 + rivals)
        bits     = real log2(real / expected) + swapped log2(swapped / (rivals expected))
    """
    expected = (real + swapped) / (1 + rivals)
    of_real = real * np.log2(real / expected + _TINY)
    return of_real + swapped * np.log2(swapped / expected / rivals + _TINY)


def most_bits(witnesses: Floats) -> Floats:
    """That so many vertices can vouch for."""
    return _BITS_PER_WITNESS * witnesses * np.maximum(witnesses / _FEW, 1)


def _vertex_variance(by_cluster: Floats) -> Floats:
    squares: Floats = np.einsum("ct,ct->t", by_cluster, by_cluster)
    return squares / 2


class Evidence:
    def __init__(self, data: SwapSample) -> None:
        one, two, _, self._repeats = data.swaps
        ends = [end[arc] for arc in (one, two) for end in (data.source, data.target)]
        self._vertices, self._per_link = np.column_stack(ends).astype(np.uint16), data.per_link
        self._most = min(1 << len(data.held.start).bit_length(), _MOST_CLUSTERS)
        self._share = np.bincount(self._vertices.ravel(), minlength=self._most) / max(len(one), 1)

    def savings(self, fit: Fit, log_odds: Floats, wanted: Flags) -> Floats:
        """What each wanted term saves if the others keep their coefficients.

        With the scores `seen` in real links and `made` by swapping, and ratio = seen / made:

            independent = likelihood_bits(seen / per_link, made / per_swap, per_link / per_swap)
            by_link     = per_link seen + ratio^2 per_swap made
            by_vertex   = vertex_variance(seen - ratio made), and at least by_link
            wald        = (seen log ratio)^2 / by_vertex, in bits
            bits        = wald, between independent by_link / by_vertex and independent

        So where vertices vary more than independent links would, the saving shrinks in proportion.
        That would still believe a single holder, so it is at most `most_bits(witnesses)`, with

            witnesses   = (seen - made)^2 / vertex_variance(excess)
        """
        real, swapped = self._sums(fit, log_odds, fit.coefficients, wanted)
        seen, made = real.score + _TINY, swapped.score + _TINY
        per_link, per_swap = self._score_units(real, swapped)
        independent = likelihood_bits(seen / per_link, made / per_swap, per_link / per_swap)
        ratio = np.where(swapped.size > 0, seen / made, 0)
        by_link = per_link * seen + ratio**2 * per_swap * made
        by_vertex = _vertex_variance(real.by_cluster - ratio * swapped.by_cluster)
        by_vertex = by_vertex - real.squared - ratio**2 * swapped.squared
        by_vertex = np.where(ratio > 0, np.maximum(by_vertex, by_link), by_link)
        wald = BITS_PER_SQUARED_Z * (seen * np.log(seen / made)) ** 2 / by_vertex
        bits = np.clip(wald, independent * by_link / by_vertex, independent)
        witnesses = (seen - made) ** 2 / (_vertex_variance(self._excess(real, swapped)) + _TINY)
        saved = np.zeros(len(wanted))
        saved[wanted] = np.minimum(bits, most_bits(witnesses))
        return saved

    def margins(self, fit: Fit, sums: Floats) -> tuple[Floats, Flags]:
        """Half the width of a 95% interval for each term's column of `sums` of coefficients. And
        whether any swap speaks against lowering the term without end, and against raising it.

        With the fit's Hessian H, a column a, and the mean `chance` of the swapped arcs:

            independent = a' H^-1 a
            sandwich    = vertex_variance(excess H^-1 a) - independent
            of_a_count  = independent (swaps per link chance + swaps per absence (1 - chance))
            wald        = Z sqrt(max(sandwich, of_a_count))
            margin      = 2 arcsinh(size wald / 2) / size

        `of_a_count` is there because the spread of few links says little. The last line gives
        Wilson's interval for counts of that mean `size`, since Wald's is far too wide if a rule has
        few exceptions.
        """
        none = np.zeros_like(fit.coefficients)
        real, swapped = self._sums(fit, fit.state.log_odds, none, none == 0)
        influence = fit.inverse @ sums
        independent = (sums * influence).sum(axis=0)
        sandwich = _vertex_variance(self._excess(real, swapped) @ influence) - independent
        chance = np.where(real.size > 0, real.score / (real.size + _TINY), 1)
        per_absence = self._swaps_per_absence(real, swapped)
        of_a_count = independent * (self._per_link * chance + per_absence * (1 - chance))
        wald = Z * np.sqrt(np.maximum(sandwich, of_a_count))
        size = (real.product + swapped.product + _TINY) / (real.score + swapped.score + _TINY)
        return 2 * np.arcsinh(size * wald / 2) / size, np.array([real.size, swapped.size]) > 0

    def _excess(self, real: _Sums, swapped: _Sums) -> Floats:
        """By cluster: the real score less the swapped one, beyond the cluster's share of that."""
        share = self._share.reshape(-1, len(real.by_cluster)).sum(axis=0)
        whole = np.outer(share, real.score - swapped.score)
        return real.by_cluster - swapped.by_cluster - whole

    def _score_units(self, real: _Sums, swapped: _Sums) -> tuple[Floats, Floats]:
        """The score of one real link in all its swaps, and that of an absent one.

        Both are measured on the commoner of the two, whose swaps also tell what they would score
        the other way round: reverse = sum of score (|x| - score) / sum of score.
        """
        real, swapped = (_Sums(*(part + _TINY for part in sums)) for sums in (real, swapped))
        of_real, of_swapped = (
            np.maximum(sums.product - sums.squared, _TINY) / sums.score for sums in (real, swapped)
        )
        attracts = real.score > swapped.score
        per_link = np.where(attracts, real.product / real.size, of_swapped)
        per_swap = np.where(attracts, of_real, swapped.squared / swapped.score)
        return max(self._per_link, 1) * per_link, self._swaps_per_absence(real, swapped) * per_swap

    def _swaps_per_absence(self, real: _Sums, swapped: _Sums) -> Floats:
        """The swaps that an absent link of a term's kind is in. Between two hubs they are many.

        Of the two links of a swap, one is taken to be of that kind, and the other like any.
        """
        both = (real.repeated + swapped.repeated) / (real.score + swapped.score + _TINY)
        swaps: Floats = 1 + np.maximum(both - self._repeats.mean() / 2, 0)
        return swaps

    def _sums(self, fit: Fit, log_odds: Floats, without: Floats, wanted: Flags) -> list[_Sums]:
        """Real and swapped, of the wanted terms, each with its coefficient lowered by `without`."""
        column = np.where(wanted, np.cumsum(wanted) - 1, -1)
        fitting = max(_CELLS >> int(wanted.sum()).bit_length(), _FEWEST_CLUSTERS)
        swaps = _Swaps(
            self._vertices, min(fitting, self._most), self._repeats, fit.weight, log_odds
        )
        parts = fit.design.map(lambda counts: _sum(counts, swaps, without, column))
        by_cluster, sums = (sum(some[1:], some[0]) for some in zip(*parts.collect(), strict=True))
        return [_Sums(by_cluster[..., side].astype(float), *sums[:, side].T) for side in (0, 1)]


@kernel
def _sum(
    counts: DesignRows,
    swaps: _Swaps,
    without: Floats,
    column: NDArray[np.int64],
) -> tuple[NDArray[np.float32], Floats]:
    """Side 0 is real, and side 1 swapped."""
    (start, term), terms = counts.terms, column.max() + 1 if len(column) else 0
    (vertices, clusters, repeats, weight, log_odds), low = swaps, swaps.clusters - 1
    by_cluster, sums = np.zeros((clusters, terms, 2), np.float32), np.zeros((terms, 2, 5))
    factors = np.column_stack((np.exp(-without), np.exp(without)))
    for row in range(len(start) - 1):
        swap = counts.first + row
        odds = math.exp(min(log_odds[swap], 60.0))
        a, b = vertices[swap, 0] & low, vertices[swap, 1] & low
        c, d = vertices[swap, 2] & low, vertices[swap, 3] & low
        for i in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            if column[term[i]] >= 0:
                t, count = np.uint64(column[term[i]]), counts.amount[i]
                side, size = np.uint64(count < 0), abs(count)
                factor = (
                    factors[term[i], side] if size == 1 else math.exp(-without[term[i]] * count)
                )
                score = weight[swap] / (1 + odds * factor) * size
                sums[t, side, _SCORE] += score
                sums[t, side, _SQUARED] += score * score / weight[swap]
                sums[t, side, _SIZE] += size * weight[swap]
                sums[t, side, _PRODUCT] += score * size
                sums[t, side, _REPEATED] += score * repeats[swap]
                by_cluster[a, t, side] += score
                by_cluster[b, t, side] += score
                by_cluster[c, t, side] += score
                by_cluster[d, t, side] += score
    return by_cluster, sums
