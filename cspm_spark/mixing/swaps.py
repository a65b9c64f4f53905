"""Compares links with what they would be if two of them swapped their ends.

The arcs u -> v and x -> y give every vertex the same degree as u -> y and x -> v. So the odds of
the one pair against the other depend on the terms alone, however popular each vertex is.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, helper, kernel
from cspm_spark.arrays.hashing import draws
from cspm_spark.arrays.ragged import Lists
from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.engines.sampling import ArcSample
from cspm_spark.mixing.terms import Cells

# Each arc is swapped with as many others as these bounds on the work allow.
_FEWEST_PARTNERS, _MOST_PARTNERS = 2, 16
_SWAPS, _PAIRS_OF_VALUES = 600_000, 100_000_000
_PARTS = 4  # fixed, so that sums do not depend on the number of threads
_CLOSED, _CLOSED_ARCS, _ARCS_ACROSS = 0.8, 100, 100_000


class Swaps(NamedTuple):
    """Arcs in a random order. Swap `partners * i + k` is of arc `i` with arc `i + k + 1`."""

    held: Lists
    source: Ids
    target: Ids
    edge: Ids  # the same number for the two arcs of an undirected edge
    partners: int
    void: Flags  # by swap: it would change nothing, or link a vertex to itself
    offset: Floats  # by swap: the log odds of the real arcs without any term


class Design(NamedTuple):
    """For a run of swaps, each term's count in the two real arcs less that in the swapped ones."""

    first: int
    terms: Lists
    counts: NDArray[np.float32]


def swaps_of(sample: ArcSample, held: Lists, directed: bool) -> Swaps:
    """`held` has the sample's values, and any marks."""
    (id_hash, own), source, target = sample
    name, group = id_hash[source] * 3 + id_hash[target], _closed_groups(sample)[source]
    order = np.argsort(draws(name, 0) + group)
    if group.max() >= 0:
        order = np.append(order, np.argsort(draws(name, 1))[:_ARCS_ACROSS])
    arriving = np.bincount(target, minlength=len(id_hash))
    leaving = np.bincount(source if directed else target, minlength=len(id_hash)) / len(source)
    low, high = (
        (source, target) if directed else (np.minimum(source, target), np.maximum(source, target))
    )
    _, edge = _by_first_use((low.astype(np.int64) << 32 | high)[order])
    vertex, ends = _by_first_use(np.column_stack([source, target])[order].ravel().astype(np.int64))

    work = int((own.lengths()[source] * own.lengths()[target])[order].sum())
    affordable = min(_SWAPS // len(order), _PAIRS_OF_VALUES // work)
    partners = int(np.clip(affordable, _FEWEST_PARTNERS, _MOST_PARTNERS))
    source, target = ends[::2].copy(), ends[1::2].copy()
    void, offset = _baseline(source, target, partners, leaving[vertex], arriving[vertex])
    return Swaps(held.take(vertex), source, target, edge, partners, void, offset)


def _by_first_use(keys: Ints) -> tuple[Ints, Ids]:
    """The distinct keys, and each one's number. Kernels then go through memory mostly in order."""
    coded = pc.dictionary_encode(pa.array(keys))
    return np.array(coded.dictionary), np.array(coded.indices, np.uint32)


@kernel
def _baseline(
    source: Ids, target: Ids, partners: int, leaving: Floats, arriving: Ints
) -> tuple[Flags, Floats]:
    """The `void` and the `offset` of `Swaps`.

    Degrees alone would give two vertices n = d d' / D links, but they can have only one. So hubs
    link with each other 1 + n times less often, and would otherwise seem to avoid their own kind.
    """
    void, offset = np.ones(partners * len(source), np.bool_), np.zeros(partners * len(source))
    for one in range(len(source)):
        for two in range(one + 1, min(one + 1 + partners, len(source))):
            u, v, x, y = source[one], target[one], source[two], target[two]
            if u != x and u != y and v != x and v != y:
                real = (1 + leaving[u] * arriving[v]) * (1 + leaving[x] * arriving[y])
                swapped = (1 + leaving[u] * arriving[y]) * (1 + leaving[x] * arriving[v])
                swap = partners * one + two - one - 1
                void[swap], offset[swap] = False, math.log(swapped / real)
    return void, offset


@helper
def arcs_of(swap: int, partners: int) -> tuple[np.uint64, np.uint64]:
    one, later = divmod(np.uint32(swap), np.uint32(partners))
    return np.uint64(one), np.uint64(one + later + 1)


def _closed_groups(sample: ArcSample) -> Ints:
    """For each vertex, a value of its own whose holders keep to themselves, or else -1.

    Swapping across such groups is out of the question, whatever the other terms are. So most
    swaps stay within them. That is fair, since it looks only at the sources.
    """
    held, arcs = sample.vertices.held, len(sample.source)
    width = int(held.item.max()) + 1
    leaving, arriving = (
        np.bincount(
            held.item, np.bincount(end, minlength=len(held.start) - 1)[held.owners()], width
        )
        for end in (sample.source, sample.target)
    )
    inside = _shared(held, sample.source, sample.target, width) / np.maximum(leaving, 1)
    closed = (inside > _CLOSED) & (leaving >= _CLOSED_ARCS) & (arriving < arcs / 2)
    # The smallest such group says the most.
    order = np.append(np.flatnonzero(closed)[np.argsort(arriving[closed], kind="stable")], -1)
    place = np.full(width, len(order) - 1)
    place[order[:-1]] = np.arange(len(order) - 1)
    groups: Ints = order[np.minimum.reduceat(place[held.item], held.start[:-1])]
    return groups


@kernel
def _shared(held: Lists, source: Ids, target: Ids, width: int) -> Ints:
    """For each value, the arcs that have it at both ends."""
    shared, seen_at = np.zeros(width, np.int64), np.zeros(width, np.int64)
    for arc in range(len(source)):
        for i in range(held.start[source[arc]], held.start[source[arc] + 1]):
            seen_at[held.item[i]] = arc + 1
        for i in range(held.start[target[arc]], held.start[target[arc] + 1]):
            shared[held.item[i]] += 1 if seen_at[held.item[i]] == arc + 1 else 0
    return shared


def designs(swaps: Swaps, cells: Cells, terms: int) -> list[Design]:
    bounds = np.linspace(0, len(swaps.void), _PARTS + 1).astype(np.int64).tolist()
    runs = LocalPartitions(list(pairwise(bounds)))
    return runs.map(lambda run: _design(swaps, cells, terms, *run)).collect()


@helper
def _mark(held: Lists, vertex: int, amount: int, marks: Ints) -> None:
    for i in range(np.uint64(held.start[vertex]), np.uint64(held.start[vertex + 1])):
        marks[held.item[i]] += amount


def _design(swaps: Swaps, cells: Cells, terms: int, first: int, stop: int) -> Design:
    start, room, done = np.zeros(stop - first + 1, np.int64), 24 * (stop - first) + terms + 1, first
    term, count = np.empty(room, np.uint32), np.empty(room, np.float32)  # unused room costs nothing
    while (
        done := _fill(swaps, cells, terms, Design(first, Lists(start, term), count), done)
    ) < stop:
        term, count = np.tile(term, 2), np.tile(count, 2)
    return Design(first, Lists(start, term[: start[-1]]), count[: start[-1]])


@kernel
def _fill(swaps: Swaps, cells: Cells, terms: int, out: Design, done: int) -> int:
    """Go on from swap `done` for as long as there is room, and return how far that was.

    With X for a vertex's values and W for a term's cells, the count is (X_u - X_x)' W (X_v - X_y).
    """
    (held, source, target, _, partners, void, _), (first, (start, term), count) = swaps, out
    (cell_start, cell_value, weight), width = cells.weights, len(cells.weights.start)
    stop = first + len(start) - 1
    sources, targets = np.zeros(width, np.int64), np.zeros(width, np.int64)
    sums, touched = np.zeros(terms, np.int64), np.empty(len(weight) + 1, np.uint32)
    amount, end = np.empty(len(touched), np.int64), start[done - first]
    for swap in range(done, stop):
        if end + terms >= len(term):
            return swap
        start[swap - first + 1] = end
        if void[swap]:
            continue
        one, two = arcs_of(swap, partners)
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
                    for j in range(np.uint64(cell_start[value]), np.uint64(cell_start[value + 1])):
                        touched[found], amount[found] = j, sign * targets[cell_value[j]]
                        found += np.uint64(amount[found] != 0)
        for k in range(found):
            sums[cells.term[touched[k]]] += amount[k] * weight[touched[k]]
        for k in range(found):
            term[end] = number = cells.term[touched[k]]
            count[end], sums[number] = sums[number], 0
            end += 1 if count[end] else 0
        _mark(held, v, -1, targets)
        _mark(held, y, 1, targets)
        start[swap - first + 1] = end
    return stop


@kernel
def narrowed(design: Design, number: Ints) -> Design:
    """With the terms numbered anew, and without those whose new number is -1."""
    start, item = design.terms
    kept, term, count = np.zeros_like(start), np.empty_like(item), np.empty_like(design.counts)
    end = 0
    for row in range(len(start) - 1):
        for i in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            term[end], count[end] = number[item[i]], design.counts[i]
            end += 1 if number[item[i]] >= 0 else 0
        kept[row + 1] = end
    return Design(design.first, Lists(kept, term[:end]), count[:end])
