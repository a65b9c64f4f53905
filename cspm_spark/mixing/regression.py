"""The regression on swaps: its design, and its fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, helper, kernel
from cspm_spark.arrays.csr import CsrLists, offsets, stack, take_rows
from cspm_spark.arrays.newton import FitState, maximised
from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.engines.coresets import Cores
from cspm_spark.mixing.swaps import Swaps, SwapSample
from cspm_spark.mixing.terms import Near, Term, TermSpace

_PARTS = 4  # fixed, so that sums do not depend on the number of threads


class DesignRows(NamedTuple):
    """Of a run of swaps. Only those that are not zero are kept."""

    first: int
    terms: CsrLists
    amount: NDArray[np.float32]


Design = LocalPartitions[DesignRows]


class _Counting(NamedTuple):
    terms: int
    others: CsrLists  # by a source's value: the target's values with which some term counts it
    term: Ids  # for each of those
    attribute: Ints  # by value: its attribute if it has a place, or else -1
    place: Floats
    near: Ints  # rows of a term and its attribute
    rulers: Floats  # rows of its step and its reach


class Cells(NamedTuple):
    """The pairs of values that some terms count. A set is one more value, of its holders."""

    held: CsrLists  # by vertex
    width: int
    term: Ids
    value: Ints
    other: Ints

    @staticmethod
    def of(held: CsrLists, space: TermSpace, terms: Sequence[Term]) -> "Cells":
        cells = [term.cells(space) for term in terms]
        term = np.repeat(np.arange(len(terms), dtype=np.uint32), [len(part) for part in cells])
        ends = np.concatenate([np.empty((0, 2), np.int64), *cells]).T
        sets = np.unique(ends[ends >= space.width])
        if len(sets):
            members = CsrLists.of([*map(space.values_of, sets.tolist())])
            held = Cores.of(members, np.bincount(held.item, minlength=space.width)).among(held)
        numbered = np.minimum(ends, space.width + np.searchsorted(sets, ends))
        return Cells(held, space.width + len(sets), term, *numbered)


def design_of(data: SwapSample, swaps: Swaps, space: TermSpace, terms: Sequence[Term]) -> Design:
    held, width, term, value, other = Cells.of(data.held, space, terms)
    place = np.append(space.place, np.full(width - space.width, np.nan))
    order, start = np.argsort(value, kind="stable"), np.bincount(value, minlength=width)
    near = [(number, term) for number, term in enumerate(terms) if isinstance(term, Near)]
    counting = _Counting(
        len(terms),
        CsrLists(offsets(start), other[order].astype(np.uint32)),
        term[order],
        np.where(np.isnan(place), -1, np.resize(space.attribute_of, width)),
        place,
        np.array([(number, term.attribute) for number, term in near], np.int64).reshape(-1, 2),
        np.array([(term.step, term.reach) for _, term in near], float).reshape(-1, 2),
    )

    def counts(run: tuple[int, int]) -> DesignRows:
        (first, stop), done = run, 0
        room = 32 * (stop - first) + len(terms) + 1  # what stays unused costs nothing
        start, some = np.zeros(stop - first + 1, np.int64), take_rows(swaps, slice(*run))
        term, count = np.empty(room, np.uint32), np.empty(room, np.float32)
        out = DesignRows(first, CsrLists(start, term), count)
        while terms and (done := _fill(held, *data[1:3], some, counting, out, done)) < stop - first:
            out = DesignRows(
                first, CsrLists(start, np.tile(out.terms.item, 2)), np.tile(out.amount, 2)
            )
        return DesignRows(
            first, CsrLists(start, out.terms.item[: start[-1]]), out.amount[: start[-1]]
        )

    bounds = np.linspace(0, len(swaps.one), _PARTS + 1).astype(np.int64).tolist()
    return LocalPartitions(list(pairwise(bounds))).map(counts)


@helper
def _mark(held: CsrLists, vertex: int, amount: int, marks: NDArray[np.int8]) -> None:
    for i in range(np.uint64(held.start[vertex]), np.uint64(held.start[vertex + 1])):
        marks[held.item[i]] += amount


@helper
def _steps(here: float, there: float, step: float, reach: float) -> float:
    """None if an end has no place."""
    steps = abs(here - there) / step
    return 0.0 if np.isnan(steps) else min(steps, reach) if steps else 1.0


@kernel
def _fill(
    held: CsrLists,
    source: Ids,
    target: Ids,
    swaps: Swaps,
    counting: _Counting,
    out: DesignRows,
    done: int,
) -> int:
    """Go on from swap `done` for as long as there is room, and return how far that was.

    With X for a vertex's values and W for a term's cells, the count is (X_u - X_x)' W (X_v - X_y).
    """
    terms, others, cell_term, attribute, place, near, rulers = counting
    (start, term), count, end = out.terms, out.amount, out.terms.start[done]
    sources, targets = np.zeros(len(place), np.int8), np.zeros(len(place), np.int8)
    sums, touched = np.zeros(terms, np.int32), np.empty(len(cell_term) + 1, np.uint32)
    amount, at = np.empty(len(touched), np.int32), np.full((attribute.max() + 2, 4), np.nan)
    for swap in range(done, len(swaps.one)):
        if end + terms >= len(term):
            return swap
        one, two = swaps.one[swap], swaps.two[swap]
        u, v, x, y = source[one], target[one], source[two], target[two]
        _mark(held, u, 1, sources)
        _mark(held, x, -1, sources)
        _mark(held, v, 1, targets)
        _mark(held, y, -1, targets)
        found = np.uint64(0)
        for vertex in (u, x):
            for i in range(np.uint64(held.start[vertex]), np.uint64(held.start[vertex + 1])):
                value = held.item[i]
                sign, sources[value] = sources[value], 0
                if sign:
                    for j in range(
                        np.uint64(others.start[value]), np.uint64(others.start[value + 1])
                    ):
                        touched[found], amount[found] = j, sign * targets[others.item[j]]
                        found += np.uint64(amount[found] != 0)
        for k in range(found):
            sums[cell_term[touched[k]]] += amount[k]
        for k in range(found):
            term[end] = number = cell_term[touched[k]]
            count[end], sums[number] = sums[number], 0
            end += 1 if count[end] else 0
        _mark(held, v, -1, targets)
        _mark(held, y, 1, targets)
        if len(near):
            for k in range(len(near)):
                for corner in range(4):
                    at[near[k, 1], corner] = np.nan
            for k, vertex in enumerate((u, v, x, y)):
                for i in range(np.uint64(held.start[vertex]), np.uint64(held.start[vertex + 1])):
                    at[attribute[held.item[i]], k] = place[held.item[i]]
            for k in range(len(near)):
                a, step, reach = near[k, 1], rulers[k, 0], rulers[k, 1]
                at_u, at_v, at_x, at_y = at[a, 0], at[a, 1], at[a, 2], at[a, 3]
                real = _steps(at_u, at_v, step, reach) + _steps(at_x, at_y, step, reach)
                swapped = _steps(at_u, at_y, step, reach) + _steps(at_x, at_v, step, reach)
                term[end], count[end] = near[k, 0], swapped - real
                end += 1 if abs(count[end]) > 1e-6 else 0
        start[swap + 1] = end
    return len(swaps.one)


def arcs_and_swaps(
    data: SwapSample, one: Ids, two: Ids, space: TermSpace, terms: Sequence[Term]
) -> Design:
    """A row for each arc by itself, and then one for each of these swaps."""
    # Swapped with an arc between vertices without values, an arc has just its own counts.
    blank, arcs = np.uint32(len(data.held.start) - 1), np.arange(len(data.source), dtype=np.uint32)
    source, target = np.append(data.source, blank), np.append(data.target, blank)
    padded = data._replace(held=stack([data.held, CsrLists.of([[]])]), source=source, target=target)
    ends = np.append(arcs, one), np.append(np.full_like(arcs, len(arcs)), two)
    return design_of(padded, Swaps(*ends, *np.ones((2, len(ends[0])))), space, terms)


def untouched_by(term: Term | None, data: SwapSample, space: TermSpace) -> SwapSample:
    """Without the swaps in which the term counts any of the four arcs."""
    one, two, *_ = data.swaps
    design = arcs_and_swaps(data, one, two, space, [term] if term else [])
    is_counted = np.concatenate([rows.terms.lengths() for rows in design.collect()]) > 0
    kept = ~(is_counted[one] | is_counted[two] | is_counted[len(data.source) :])
    return data._replace(swaps=take_rows(data.swaps, kept), draw=None)


def column_sums(design: Design, weight: Floats, terms: int) -> Floats:
    """Each term's count, over rows with these weights."""

    def sums(rows: DesignRows) -> Floats:
        amount = weight[rows.first + rows.terms.parent_rows()] * rows.amount
        return np.bincount(rows.terms.item, amount, terms).astype(float)

    return np.asarray(np.sum(design.map(sums).collect(), axis=0))


def select_columns(design: Design, kept: Flags) -> Design:
    """Without the terms that are not kept."""
    number = np.where(kept, np.cumsum(kept) - 1, -1)
    return design if kept.all() else design.map(lambda counts: _select_columns(counts, number))


@kernel
def _select_columns(counts: DesignRows, number: Ints) -> DesignRows:
    start, item = counts.terms
    kept, term, count = np.zeros_like(start), np.empty_like(item), np.empty_like(counts.amount)
    end = 0
    for row in range(len(start) - 1):
        for i in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            term[end], count[end] = number[item[i]], counts.amount[i]
            end += 1 if number[item[i]] >= 0 else 0
        kept[row + 1] = end
    return DesignRows(counts.first, CsrLists(kept, term[:end]), count[:end])


# The logistic regression that tells real arcs from swapped ones.
#
# With the counts x_i of swap i, its weight w_i and the coefficients b, the chance of the swapped
# arcs is r_i = 1 / (1 + exp(x_i b)). Then
#
#     loss      =  sum_i w_i log(1 + exp(-x_i b))  +  RIDGE |b|^2 / 2
#     gradient  = -sum_i w_i r_i x_i               +  RIDGE b
#     Hessian   =  sum_i w_i r_i (1 - r_i) x_i x_i'  +  RIDGE I
#
# `FitState` holds the first two with the opposite sign.
#
# The same sums serve a Poisson regression, whose rows are vertices with the outcomes w_i. Its loss
# is sum_i exp(x_i b) - w_i x_i b, and exp(x_i b) is each row's weight in the Hessian.

RIDGE = 0.1  # keeps a coefficient finite where a rule has no exception
_LOGISTIC, _POISSON, _PLAIN = range(3)


@dataclass(frozen=True)
class Fit:
    """Some terms, at some coefficients."""

    terms: list[Any]
    design: Design
    weight: Floats
    coefficients: Floats
    poisson: bool = False

    @cached_property
    def state(self) -> FitState:
        return self._state_at(self.coefficients)

    @cached_property
    def inverse(self) -> Floats:
        """Of the Hessian. It would be the covariance, if swaps were independent."""
        return np.asarray(np.linalg.inv(self.state.information), float)

    @property
    def deviance(self) -> float:
        return -2 * self.state.log_likelihood - RIDGE * float(self.coefficients @ self.coefficients)

    def log_odds(self) -> Floats:
        """By swap, of the real arcs."""
        parts = self.design.map(lambda counts: _log_odds(counts, self.coefficients))
        return np.concatenate(parts.collect())

    def only(self, kept: Flags, coefficients: Floats | None = None) -> "Fit":
        start = (self.coefficients if coefficients is None else coefficients)[kept]
        terms, design = [*compress(self.terms, kept)], select_columns(self.design, kept)
        return replace(self, terms=terms, design=design, coefficients=start)

    def products(self, weight: Floats) -> Floats:
        """The sum of x_i x_i', each with a weight."""
        return self._sums(weight, self.coefficients, _PLAIN)[2]

    def at_best(self, tolerance: float) -> "Fit":
        """Its `state` says whether it got there."""
        state = maximised(self._state_at, self.state, tolerance)
        best = replace(self, coefficients=state.coefficients)
        object.__setattr__(best, "state", state)
        return best

    def _state_at(self, coefficients: Floats) -> FitState:
        likelihood, gradient, information, log_odds = self._sums(
            self.weight, coefficients, _POISSON if self.poisson else _LOGISTIC
        )
        information[np.diag_indices_from(information)] += RIDGE
        likelihood -= RIDGE * float(coefficients @ coefficients) / 2
        return FitState(
            coefficients, likelihood, gradient - RIDGE * coefficients, information, log_odds
        )

    def _sums(
        self, weight: Floats, coefficients: Floats, kind: int
    ) -> tuple[float, Floats, Floats, Floats]:
        parts = self.design.map(lambda counts: _sums(counts, weight, coefficients, kind)).collect()
        likelihoods, gradients, halves, log_odds = zip(*parts, strict=True)
        half = sum(halves[1:], halves[0])
        whole = half + half.T
        np.fill_diagonal(whole, half.diagonal())
        return sum(likelihoods), sum(gradients[1:], gradients[0]), whole, np.concatenate(log_odds)


@kernel
def _log_odds(counts: DesignRows, coefficients: Floats) -> Floats:
    start, term = counts.terms
    log_odds = np.zeros(len(start) - 1)
    for row in range(len(log_odds)):
        for i in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            log_odds[row] += coefficients[term[i]] * counts.amount[i]
    return log_odds


@kernel
def _sums(
    counts: DesignRows, weight: Floats, coefficients: Floats, kind: int
) -> tuple[float, Floats, Floats, Floats]:
    """Each entry of the Hessian off its diagonal is split between its two places."""
    (start, term), count, terms = counts.terms, counts.amount, len(coefficients)
    log_likelihood, gradient, half = 0.0, np.zeros(terms), np.zeros((terms, terms))
    log_odds = _log_odds(counts, coefficients)
    for row, total in enumerate(log_odds):
        w, stop = weight[counts.first + row], np.uint64(start[row + 1])
        pull = spread = w
        if kind == _LOGISTIC:
            odds = math.exp(-abs(total))
            swapped = (odds if total > 0 else 1.0) / (1 + odds)
            log_likelihood += w * (min(total, 0.0) - math.log(1 + odds))
            pull, spread = w * swapped, w * swapped * (1 - swapped)
        elif kind == _POISSON:
            spread = math.exp(min(total, 200.0))
            log_likelihood, pull = log_likelihood + w * total - spread, w - spread
        for i in range(np.uint64(start[row]), stop):
            gradient[term[i]] += pull * count[i]
            factor, line = spread * count[i], half[term[i]]
            for j in range(i, stop):
                line[term[j]] += factor * count[j]
    return log_likelihood, gradient, half, log_odds
