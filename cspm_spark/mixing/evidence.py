"""How many bits a term saves, and how far its odds can be trusted.

Swaps that share a vertex are not independent: one popular vertex can make all who hold its value
seem to attract something. So a term's scores are summed within each vertex, and the variance is
taken from those sums (the sandwich variance for pairs of Fafchamps and Gubert).
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, helper, kernel
from cspm_spark.arrays.newton import FitState
from cspm_spark.arrays.ragged import Rows, even_cuts
from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.mixing.swaps import Design, Swaps, arcs_of

RIDGE = 0.1  # keeps a coefficient finite where a rule has no exception
BITS_PER_SQUARED_Z = 1 / (2 * math.log(2))
_PARTS = 6
_BITS_PER_VERTEX = 4


def fit_state(designs: list[Design], offset: Floats, coefficients: Floats) -> FitState:
    parts = (
        LocalPartitions(designs).map(lambda design: _sums(design, offset, coefficients)).collect()
    )
    likelihoods, gradients, halves, log_odds = zip(*parts, strict=True)
    half = sum(halves[1:], halves[0])
    information = half + half.T
    np.fill_diagonal(information, half.diagonal() + RIDGE)
    log_likelihood = sum(likelihoods) - RIDGE * float(coefficients @ coefficients) / 2
    gradient = sum(gradients) - RIDGE * coefficients
    return FitState(coefficients, log_likelihood, gradient, information, np.concatenate(log_odds))


@kernel
def _sums(
    design: Design, offset: Floats, coefficients: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Each entry of the information off its diagonal is split between its two places."""
    (start, term), count, terms = design.terms, design.counts, len(coefficients)
    gradient, half, log_odds = np.zeros(terms), np.zeros((terms, terms)), np.zeros(len(start) - 1)
    log_likelihood, product = 0.0, 1.0
    for row in range(len(log_odds)):
        first, stop, total = (
            np.uint64(start[row]),
            np.uint64(start[row + 1]),
            offset[design.first + row],
        )
        for i in range(first, stop):
            total += coefficients[term[i]] * count[i]
        odds = math.exp(-abs(total))
        swapped = (odds if total > 0 else 1.0) / (1 + odds)
        log_odds[row], log_likelihood, product = (
            total,
            log_likelihood + min(total, 0.0),
            product * (1 + odds),
        )
        if product > 1e300:  # one logarithm serves many rows
            log_likelihood, product = log_likelihood - math.log(product), 1.0
        for i in range(first, stop):
            gradient[term[i]] += swapped * count[i]
            weight = swapped * (1 - swapped) * count[i]
            for j in range(i, stop):
                half[term[i], term[j]] += weight * count[j]
    return log_likelihood - math.log(product), gradient, half, log_odds


class Scores(NamedTuple):
    """By term. A swap's score is the term's count in it, times the chance of the swapped arcs."""

    seen: Floats  # the sum of the positive scores, which real links give
    expected: Floats  # and of the negative ones, which links made by swapping give
    seen_count: Floats  # the sum of the positive counts
    per_swap: Floats  # the score that a link has in one swap, had none been seen to measure it
    by_link: Floats  # the variance of `seen - expected`, if links were independent
    by_vertex: Floats  # and if only vertices are
    of_ratio: Floats  # the same for `log(seen / expected)`, without the noise of drawing swaps


@helper
def saving(seen: float, expected: float, rivals: float) -> float:
    """In bits, if each independent link that a term counts was compared with so many rivals.

    A swap scores about a half. So there are n links and m links made by swapping, where chance
    would give `rivals` of the second for each of the first. This is their likelihood ratio.
    """
    n, m = 2 * seen / rivals, 2 * expected
    links = (n + m) / (1 + rivals)
    return (n * math.log2(n / links) if n > 0 else 0.0) + (
        m * math.log2(m / links / rivals) if m > 0 else 0.0
    )


@helper
def rivals_for(seen: Any, expected: Any, variance: Any) -> Any:
    """Links that come in clusters count as fewer links, each with more rivals."""
    return np.maximum((2 * variance - expected) / np.maximum(seen, expected), 2.0)


class Evidence:
    def __init__(self, swaps: Swaps) -> None:
        self._swaps, arcs = swaps, np.bincount(swaps.edge)
        # The swaps that a link takes part in.
        self._per_link = 2 * swaps.partners * float(arcs[swaps.edge].mean())
        ends = np.bincount(np.append(swaps.source, swaps.target))
        self._share = 2 * np.append(ends, arcs) / len(swaps.edge)

    def savings(self, designs: list[Design], at: FitState, wanted: Flags) -> Floats:
        """What each wanted term saves if the others keep their coefficients."""
        scores = self._scores(designs, at, at.coefficients, wanted)
        seen, expected = (np.maximum(side, 1e-9) for side in scores[:2])
        least_rivals = 2 * self._per_link * scores.per_swap

        def saved(variance: Floats) -> Floats:
            rivals = np.maximum(rivals_for(seen, expected, variance), least_rivals)
            return np.array([saving(*term) for term in zip(seen, expected, rivals, strict=True)])

        # The cautious figure takes the effect itself for noise. Wald's is fair to an effect that
        # all holders share, but would believe a single holder, so each one can add only so much.
        wald = (
            BITS_PER_SQUARED_Z * np.log(seen / expected) ** 2 / np.maximum(scores.of_ratio, 1e-12)
        )
        witnesses = (seen - expected) ** 2 / np.maximum(scores.by_vertex, 1e-12)
        bits = np.maximum(saved(scores.by_vertex), np.minimum(wald, _BITS_PER_VERTEX * witnesses))
        savings: Floats = np.minimum(bits, saved(scores.by_link))
        return savings

    def covariance(self, designs: list[Design], at: FitState) -> Floats:
        """Of the coefficients. It is never less than independent links would give."""
        none = np.zeros_like(at.coefficients)
        scores = self._scores(designs, at, none, none == 0)
        score = np.where(scores.seen_count > 0, scores.seen / np.maximum(scores.seen_count, 1), 1)
        independent = self._per_link * score + 1 - score
        scale = np.sqrt(np.maximum(scores.by_vertex / at.information.diagonal(), independent))
        covariance: Floats = np.linalg.inv(at.information) * np.outer(scale, scale)
        return covariance

    def _scores(
        self, designs: list[Design], at: FitState, without: Floats, wanted: Flags
    ) -> Scores:
        """Each term's are taken with its own coefficient lowered by `without`."""
        sums = np.zeros((len(wanted), len(Scores._fields)))
        if not wanted.any():
            return Scores(*sums.T)
        parts = LocalPartitions(designs).map(lambda design: _by_term(design, wanted)).collect()
        work = np.sum([part.start for part in parts], axis=0)
        counts = tuple(parts)
        LocalPartitions(list(pairwise(even_cuts(work, _PARTS).tolist()))).map(
            lambda run: _sum(self._swaps, self._share, counts, at.log_odds, without, *run, sums)
        )
        return Scores(*sums.T)


@kernel
def _by_term(design: Design, wanted: Flags) -> Rows:
    """For each wanted term, its swaps and its counts in them."""
    start, term = design.terms
    cursor = np.zeros(len(wanted) + 2, np.int64)
    for number in term:
        cursor[number + 2] += 1 if wanted[number] else 0
    cursor = np.cumsum(cursor)
    swap, count = np.empty(cursor[-1] + 1, np.uint32), np.empty(cursor[-1] + 1, np.float32)
    for row in range(len(start) - 1):
        for i in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            place = np.uint64(cursor[term[i] + 1] if wanted[term[i]] else cursor[-1])
            swap[place], count[place] = design.first + row, design.counts[i]
            cursor[term[i] + 1] += 1 if wanted[term[i]] else 0
    return Rows(cursor[:-1], swap, count)


@kernel
def _sum(
    swaps: Swaps,
    share: Floats,
    counts: tuple[Rows, ...],
    log_odds: Floats,
    without: Floats,
    first: int,
    stop: int,
    out: Floats,
) -> None:
    """Fill in the `Scores` of some terms.

    Clusters are the vertices and then the edges. `share` is the part of all swaps that each is in.
    """
    vertices, shares = len(swaps.held.start) - 1, np.zeros(2)
    source, target, edge = swaps.source, swaps.target, swaps.edge
    sums, touched = np.zeros((len(share), 2)), np.empty(len(share) + 1, np.uint32)
    for number, part in enumerate(share):
        shares[int(number >= vertices)] += part * part
    for term in range(first, stop):
        seen = expected = seen_count = if_more = if_less = seen_squares = expected_squares = 0.0
        found = np.uint64(0)
        for start, swap, count in counts:
            for i in range(np.uint64(start[term]), np.uint64(start[term + 1])):
                swapped = 1 / (1 + math.exp(min(log_odds[swap[i]] - without[term] * count[i], 99)))
                more, less = swapped * max(count[i], 0.0), swapped * max(-count[i], 0.0)
                seen, seen_count = seen + more, seen_count + max(count[i], 0.0)
                expected += less
                if_more += more * count[i]
                if_less -= less * count[i] * (1 - swapped)
                seen_squares += more * more
                expected_squares += less * less
                one, two = arcs_of(swap[i], swaps.partners)
                edges = np.uint32(vertices + edge[one]), np.uint32(vertices + edge[two])
                for cluster in (
                    source[one],
                    target[one],
                    source[two],
                    target[two],
                    edges[0],
                    edges[1],
                ):
                    touched[found] = cluster
                    found += np.uint64(sums[cluster, 0] + sums[cluster, 1] == 0)
                    sums[cluster, 0] += more
                    sums[cluster, 1] += less
        # By vertex and by edge: the squares of the sums, each less its share of the total.
        total, ratio = seen - expected, seen / max(expected, 1e-9)
        squares, ratios = shares * (total * total), np.zeros(2)
        for cluster in touched[:found]:
            more, less, level = sums[cluster, 0], sums[cluster, 1], int(cluster >= vertices)
            squares[level] += (more - less) * (more - less - 2 * total * share[cluster])
            ratios[level] += (more - ratio * less) ** 2
            sums[cluster, 0] = sums[cluster, 1] = 0
        # Two swaps that share an edge share two vertices, and must count once.
        alone = seen_squares + expected_squares - total * total / len(log_odds)
        out[term, 0], out[term, 1], out[term, 2] = seen, expected, seen_count
        out[term, 3] = if_more / seen_count if seen > expected else if_less / max(expected, 1e-9)
        out[term, 4] = squares[1] - alone
        out[term, 5] = max(squares[0] - squares[1], squares[1]) - alone
        drawn = seen_squares + 2 * ratio**2 * expected_squares
        out[term, 6] = (max(ratios[0] - ratios[1], ratios[1]) - drawn) / max(seen * seen, 1e-18)
