"""Samples of bounded size: of arcs for the mixing table, and of vertices for the activity table.

Whether an arc is taken depends only on the ids of its ends, on its source's values and degree, and
on any amounts. So the sample is alike on every engine, and does not distort whom one chooses.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, kernel
from cspm_spark.arrays.hashing import draws, pair_draw
from cspm_spark.arrays.ragged import CsrLists, stack, take_rows

# One part of the sample is spread over all vertices, and one is reserved for each value, so that
# rare values are seen too. Neither part has more than MOST_ARCS, over all types of edge together.
SPREAD_ARCS, ARCS_PER_VALUE, MOST_ARCS = 300_000, 300, 1_600_000
# Likewise the vertices, whose first part is bounded by the values that they hold together.
_SPREAD_VALUES, _VERTICES_PER_VALUE, _MOST_RESERVED = 150_000, 100, 50_000
_FEWEST_UNITS, _UNITS_PER_ARC = 150_000, 32
_FEW_HOLDERS = 20  # a rarer value gets no more arcs from each holder
# A vertex with more values gets no more arcs, since each costs more to work with. But it does
# not get less than this part of its due.
_MANY_VALUES, _SPARING = 8, 6


class SampledVertices(NamedTuple):
    """Vertices as a sample knows them."""

    id_hash: Ints
    held: CsrLists
    side: Ids

    def in_order(self) -> tuple["SampledVertices", Ints, Ints]:
        """Each once, in an order that no partitioning can change. Also gives the place at which
        each of those stood, and the new place of each."""
        id_hash, first, number = np.unique(self.id_hash, return_index=True, return_inverse=True)
        held = self.held.take(first)
        items = np.sort(held.parent_rows().astype(np.int64) << 32 | held.item).astype(np.uint32)
        return (
            SampledVertices(id_hash, CsrLists(held.start, items), self.side[first]),
            first,
            number,
        )


class VertexSample(NamedTuple):
    vertices: SampledVertices
    totals: NDArray[Any]  # as in `Linked`

    @staticmethod
    def join(parts: Sequence["VertexSample"]) -> "VertexSample":
        ends, totals = stack(parts)
        vertices, first, _ = ends.in_order()
        return VertexSample(vertices, totals[first])


def without_outliers(amounts: Floats) -> Floats:
    """None is over three times the fifth largest, or the largest of all but a thousandth."""
    ascending = np.sort(amounts[amounts > 0])
    return amounts.clip(
        0, float(3 * ascending[-max(5, len(ascending) // 1000) :].min(initial=np.inf))
    )


class ArcSample(NamedTuple):
    vertices: SampledVertices
    source: Ids
    target: Ids
    weight: Floats  # by vertex: how many arcs each of its sampled ones stands for
    amount: Floats  # by arc, if there are weights: that which it stands for among those

    @staticmethod
    def join(parts: Sequence["ArcSample"]) -> "ArcSample":
        """With weights, an arc is there once for each unit of its amount."""
        vertices, _, number = stack([part.vertices for part in parts]).in_order()
        weight, arcs, start = np.zeros(len(vertices.id_hash)), [], 0
        for part in parts:
            own = number[start : start + len(part.vertices.id_hash)]
            arcs.append(own[part.source] << 32 | own[part.target])
            weight[own[part.source]] = part.weight[part.source]
            start += len(own)
        keys, amount = np.concatenate(arcs), np.concatenate([part.amount for part in parts])
        if len(amount):
            amount = without_outliers(amount[np.argsort(keys)])
        keys.sort()
        if len(amount):
            units = np.clip(_FEWEST_UNITS, min(len(keys), MOST_ARCS), _UNITS_PER_ARC * len(keys))
            keys = keys.repeat((units * (amount / amount.sum()) + draws(keys, 3)).astype(np.int64))
        return ArcSample(
            vertices, (keys >> 32).astype(np.uint32), keys.astype(np.uint32), weight, amount
        )


class Sampling(NamedTuple):
    spread: float  # arcs for each value that a vertex holds
    reserved: Floats  # by value: further arcs for a vertex whose rarest value it is
    chance: Floats  # by value: that such a vertex is itself in the sample of vertices

    @staticmethod
    def of(frequency: Ints, types: int) -> "Sampling":
        most = MOST_ARCS / types
        per_value = min(ARCS_PER_VALUE, most / np.count_nonzero(frequency))
        spread = min(SPREAD_ARCS, most) / frequency.sum()
        vertices = min(_VERTICES_PER_VALUE, _MOST_RESERVED / np.count_nonzero(frequency))
        chance = _SPREAD_VALUES / frequency.sum() + vertices / np.maximum(frequency, _FEW_HOLDERS)
        return Sampling(spread, per_value / np.maximum(frequency, _FEW_HOLDERS), chance)

    def vertices(self, everyone: VertexSample) -> VertexSample:
        id_hash, held, _ = everyone.vertices
        chance = np.maximum.reduceat(self.chance[held.item], held.start[:-1])
        return take_rows(everyone, np.flatnonzero(draws(id_hash, 4) < chance))

    def arcs(
        self,
        sources: SampledVertices,
        neighbours: CsrLists,
        targets: SampledVertices,
        amount: Floats,
    ) -> ArcSample:
        """`neighbours` has each source's rows in `targets`. Each may have an `amount`."""
        held = sources.held
        wanted = self.spread * np.clip(_MANY_VALUES, held.lengths() / _SPARING, held.lengths())
        wanted += np.maximum.reduceat(self.reserved[held.item], held.start[:-1])
        chance = np.minimum(wanted / np.maximum(neighbours.lengths(), 1), 1)
        boost = amount
        if len(amount):  # an arc above its source's mean is as much likelier to be taken
            owner, order = neighbours.parent_rows().astype(np.int64), np.argsort(amount)
            mean = np.bincount(owner[order], amount[order])[owner] / neighbours.lengths()[owner]
            boost = np.clip(amount / mean, 1, 1 / chance[owner])
        drawn = np.flatnonzero(
            _is_drawn(sources.id_hash, chance, neighbours, targets.id_hash, boost)
        )
        owner = np.searchsorted(neighbours.start, drawn, side="right") - 1
        some, source = np.unique(owner, return_inverse=True)
        others, target = np.unique(neighbours.item[drawn].astype(np.int64), return_inverse=True)
        vertices = stack([take_rows(sources, some), take_rows(targets, others)])
        ends = source.astype(np.uint32), (len(some) + target).astype(np.uint32)
        weight = np.append(1 / chance[some], np.zeros(len(others)))
        return ArcSample(
            vertices, *ends, weight, (amount / boost)[drawn] if len(amount) else amount
        )


@kernel
def _is_drawn(
    source: Ints, chance: Floats, neighbours: CsrLists, target: Ints, boost: Floats
) -> Flags:
    taken = np.empty(len(neighbours.item), np.bool_)
    for row, id_hash in enumerate(source):
        for i in range(np.uint64(neighbours.start[row]), np.uint64(neighbours.start[row + 1])):
            draw = pair_draw(id_hash, target[neighbours.item[i]])
            taken[i] = draw < (chance[row] * boost[i] if len(boost) else chance[row])
    return taken
