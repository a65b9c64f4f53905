"""Compares links with what they would be if two of them swapped their ends.

Suppose that either the arcs u -> v and x -> y are in the graph, or else u -> y and x -> v, and
nothing of the other pair. Each vertex has the same degree both ways. So the odds of the one pair
against the other depend on the terms alone, however popular each vertex is (Charbonneau, 2017).

With weights, an arc is a unit of a link's amount. A link can always take one more, so every swap is
possible.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, kernel
from cspm_spark.arrays.csr import CsrLists, pair_keys, take_rows
from cspm_spark.arrays.hashing import draws, pair_hashes
from cspm_spark.engines.sampling import ArcSample, EdgeAnswer, EdgeQuery
from cspm_spark.mixing.terms import TermSpace

# Each arc is swapped with as many others as these bounds on the work allow, and at least one.
# In a small graph it is more than the usual number, since many of its swaps are impossible.
_USUAL_PARTNERS, _FEWEST_SWAPS, _SWAPS, _PAIRS_OF_VALUES = 32, 100_000, 450_000, 200_000_000
_HELD_OUT, _MOST_HELD_OUT = 0.1, 30_000
_CLOSED, _CLOSED_ARCS = 0.8, 20
_FEW_WORLDS = 16  # sides and separate networks


class Swaps(NamedTuple):
    """Each row compares two real arcs with the same two, swapped."""

    one: Ids
    two: Ids
    weight: Floats  # with it, the rows stand for all links alike
    repeats: Floats  # the swaps that would make either of the two links, were it absent


class Draw(NamedTuple):
    """What `Balancer` must know of swaps that were drawn evenly, within a few worlds."""

    impossible: Ids  # the two arcs of each swap that was drawn, and is not possible
    world: Ints  # by arc
    swaps: Ints  # by world


class SwapSample(NamedTuple):
    """The swaps of one type of edge that are possible."""

    held: CsrLists  # by vertex: its values and marks
    source: Ids  # by arc
    target: Ids
    swaps: Swaps
    held_out: Swaps
    per_link: float  # the swaps that a link takes part in
    networks: int  # how many separate ones the links are compared within
    draw: Draw | None  # none if the swaps are many enough as they are, or were drawn otherwise


def draw_swaps(
    samples: Mapping[int, ArcSample],
    space: TermSpace,
    look_up_edges: Callable[[Mapping[int, EdgeQuery]], dict[int, EdgeAnswer]],
) -> dict[int, SwapSample]:
    """By type of edge. Only a graph that turns out to be in many pieces needs a second look-up."""
    drafts = {
        n: _SwapSampler(sample, space, _SWAPS // len(samples)) for n, sample in samples.items()
    }
    answers = look_up_edges({n: draft.query() for n, draft in drafts.items()})
    wasted = [n for n, draft in drafts.items() if draft.is_wasted(answers[n].piece)]
    if wasted:
        answers |= look_up_edges({n: drafts[n].query(answers[n].piece) for n in wasted})
    return {n: draft.possible(answers.pop(n)) for n, draft in drafts.items()}


class _SwapSampler:
    """Draws swaps. It looks only at the arcs' sources, so it favours neither pair of a swap."""

    def __init__(self, sample: ArcSample, space: TermSpace, budget: int) -> None:
        self._sample, self._space, self._budget = sample, space, budget
        shared = shared_values(sample.vertices.held, sample.source, sample.target, space.values)
        self._group = _closed_groups(sample, shared)[sample.source]

    def query(self, piece: Ids | None = None) -> EdgeQuery:
        """Draw, within the sides and any pieces, and ask for the arcs that swapping would make."""
        (id_hash, held, side), source, target, weight, amount = self._sample
        world = side[source].astype(np.int64) << 32 | (0 if piece is None else piece[source])
        name = pair_hashes(id_hash[source], id_hash[target], True)
        if len(amount):  # the units of one link stand together
            keys = pair_keys(source, target)
            name += np.arange(len(keys)) - np.searchsorted(keys, keys)
        work = int(held.lengths()[source] @ held.lengths()[target])
        wanted = min(max(_USUAL_PARTNERS, _FEWEST_SWAPS // len(source)), len(source))
        partners = max(min(wanted, self._budget // len(source), _PAIRS_OF_VALUES // work), 1)
        world, is_even = _by_first_use(world)[1].astype(np.int64), (self._group >= 0).mean() < 0.25
        is_balanced = is_even and partners < wanted and world.max() < _FEW_WORLDS
        self._world = world if is_balanced else None
        if is_even:
            self._order = np.argsort(draws(name, 0) + world)
            one, two = _neighbours_in(self._order, world, range(1, partners + 1))
            density = np.ones(len(one))
        else:
            # A swap across closed groups says nothing of other terms, so half stay within them.
            group, partners = _by_first_use(world << 32 | self._group + 1)[1], max(partners // 2, 1)
            self._order, share = np.argsort(draws(name, 0) + group), self._budget / 3 / len(source)
            some = np.flatnonzero(draws(name, 2) < share)
            across = some[np.argsort(draws(name[some], 1) + world[some])]
            steps = range(1, partners + 1)
            within = _neighbours_in(self._order, group, steps)
            one, two = np.hstack([within, _neighbours_in(across, world, steps)])
            crowding = np.bincount(world)[world[one]] / np.bincount(group)[group[one]]
            density = min(share, 1) + (group[one] == group[two]) * crowding
        held_out = min(_HELD_OUT * len(one), _MOST_HELD_OUT)
        is_out = draws(np.arange(len(one)), 0) * len(one) < held_out
        if is_balanced:  # with so few partners, gaps among them would add noise
            spare = np.array(_neighbours_in(self._order, world, [partners + 1]))
            spare = spare[:, draws(spare[0].astype(np.int64), 0) * len(source) < held_out]
            one, two = np.hstack([(one, two), spare])
            is_out, density = np.arange(len(one)) >= len(density), np.ones(len(one))
        u, v, x, y = source[one], target[one], source[two], target[two]
        out, into = (np.bincount(end, minlength=len(weight)) for end in (source, target))
        ways = out[source] * into[target] + (not self._space.directed) * out[target] * into[source]
        chance = np.minimum(
            2 * partners * density / np.bincount(world)[world[one]], 0 if len(amount) else 1
        )
        swaps = Swaps(one, two, weight[u] * weight[x] / density, chance * (ways[one] + ways[two]))
        proper = (u != x) & (u != y) & (v != x) & (v != y)
        self._swaps, self._is_out = take_rows(swaps, proper), is_out[proper]
        self._improper = np.array([one, two])[:, ~proper & ~is_out]
        one, two, *_ = self._swaps
        if len(amount):
            return EdgeQuery(self._sample, name[:0])
        ends = id_hash[source[np.append(one, two)]], id_hash[target[np.append(two, one)]]
        return EdgeQuery(self._sample, pair_hashes(*ends, self._space.directed))

    def _comparable(self, piece: Ids) -> Flags:
        """Links of separate networks are not, unless values tell those networks apart."""
        (one, two, *_), piece = self._swaps, piece[self._sample.source]
        across, told = piece[one] != piece[two], self._group[one] != self._group[two]
        comparable: Flags = ~across | told & (told[across].sum() >= _CLOSED * across.sum())
        return comparable

    def is_wasted(self, piece: Ids) -> bool:
        return 2 * int(self._comparable(piece).sum()) < len(self._swaps.one)

    def possible(self, answer: EdgeAnswer) -> SwapSample:
        """Arcs and vertices are numbered anew, so that kernels read memory mostly in order."""
        (_, held, _), source, target, *_ = self._sample
        swaps, order = self._swaps, self._order
        kept = self._comparable(answer.piece)
        if len(answer.linked):
            kept &= ~answer.linked.reshape(2, -1).any(axis=0)
        place = np.empty(len(order), np.uint32)
        place[order] = np.arange(len(order))
        impossible = np.hstack([self._improper, np.array(swaps[:2])[:, ~kept & ~self._is_out]])
        one, two, weight, repeats = take_rows(swaps, kept)
        repeats *= 1 - answer.linked.sum() / (len(answer.linked) + 1)  # the other link may be there
        swaps = Swaps(place[one], place[two], weight * len(one) / (weight.sum() or 1), repeats)
        out = self._is_out[kept]
        ends = (source, target) if self._space.directed else np.sort([source, target], axis=0)
        link = _by_first_use(pair_keys(ends[0], ends[1]))[1]
        uses = np.bincount(link[np.append(one[~out], two[~out])])
        vertex, ends = _by_first_use(np.column_stack([source, target])[order].ravel())
        draw = None
        if self._world is not None:
            worlds = self._world[np.append(one[~out], impossible[0])]
            drawn = np.bincount(worlds, minlength=self._world.max() + 1)
            draw = Draw(place[impossible], self._world[order], drawn)
        return SwapSample(
            self._space.with_marks(held.take(vertex)),
            ends[::2].copy(),
            ends[1::2].copy(),
            take_rows(swaps, ~out),
            take_rows(swaps, out),
            float(uses @ uses / max(uses.sum(), 1)),
            answer.networks,
            draw,
        )


def _neighbours_in(order: Ints, group: Ints | Ids, steps: Sequence[int]) -> tuple[Ids, Ids]:
    """Each arc, with those that are so many steps further in its group. No two meet twice."""
    sizes = np.bincount(group[order])
    size, first = (np.repeat(x, sizes)[:, None] for x in (sizes, np.cumsum(sizes) - sizes))
    here, later = np.arange(len(order))[:, None] - first, np.array(steps)
    once = (2 * later < size) | (2 * later == size) & (here < later)
    two = order[(first + (here + later) % size)[once]]
    return np.repeat(order, once.sum(axis=1)).astype(np.uint32), two.astype(np.uint32)


def _by_first_use(keys: Ints | Ids) -> tuple[Ints, Ids]:
    """The distinct keys, and each one's number."""
    coded = pc.dictionary_encode(pa.array(keys))
    return np.array(coded.dictionary), np.array(coded.indices, np.uint32)


def _closed_groups(sample: ArcSample, shared: Ints) -> Ints:
    """For each vertex, a value of its own whose holders keep to themselves, or else -1."""
    held, width = sample.vertices.held, len(shared)
    leaving, arriving = (
        np.bincount(
            held.item, np.bincount(end, minlength=len(sample.weight))[held.parent_rows()], width
        )
        for end in (sample.source, sample.target)
    )
    chance = arriving / len(sample.source)
    beyond_chance = shared - chance * leaving > _CLOSED * (1 - chance) * leaving
    closed = beyond_chance & (leaving >= _CLOSED_ARCS) & (chance < 1)
    # The smallest such group says the most.
    order = np.append(np.flatnonzero(closed)[np.argsort(arriving[closed], kind="stable")], -1)
    place = np.full(width, len(order) - 1)
    place[order[:-1]] = np.arange(len(order) - 1)
    return order[np.minimum.reduceat(place[held.item], held.start[:-1])]


@kernel
def shared_values(held: CsrLists, source: Ids, target: Ids, width: int) -> Ints:
    """For each value, the arcs that have it at both ends."""
    shared, seen_at = np.zeros(width, np.int64), np.zeros(width, np.int64)
    for arc in range(len(source)):
        for i in range(held.start[source[arc]], held.start[source[arc] + 1]):
            seen_at[held.item[i]] = arc + 1
        for i in range(held.start[target[arc]], held.start[target[arc] + 1]):
            shared[held.item[i]] += 1 if seen_at[held.item[i]] == arc + 1 else 0
    return shared
