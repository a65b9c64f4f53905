"""A sample of arcs, of bounded size, with the values at both ends. The mixing table rests on it.

Whether an arc is taken depends only on the ids of its ends, and on its source's values and
degree. So the sample is the same on every engine, and it does not distort whom a source chooses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, kernel
from cspm_spark.arrays.hashing import pair_draw
from cspm_spark.arrays.ragged import Lists, stack, taken

# One part of the sample is spread over all vertices, and one is reserved for each value, so that
# rare values are seen too. Neither part has more than MOST_ARCS, over all types of edge together.
SPREAD_ARCS, ARCS_PER_VALUE, MOST_ARCS = 300_000, 300, 1_600_000
_FEW_HOLDERS = 20  # a rarer value gets no more arcs from each holder
# A vertex with more values gets no more arcs, since each costs more to work with. But it does
# not get less than this part of its due.
_MANY_VALUES, _SPARING = 8, 6


class Ends(NamedTuple):
    """Vertices as a sample knows them."""

    id_hash: Ints
    held: Lists
    side: Ids


class ArcSample(NamedTuple):
    vertices: Ends
    source: Ids
    target: Ids
    weight: Floats  # by vertex: how many arcs each of its sampled ones stands for

    @staticmethod
    def join(parts: Sequence["ArcSample"]) -> "ArcSample":
        """With each vertex once, and everything in an order that no partitioning can change."""
        ends = stack([part.vertices for part in parts])
        id_hash, first, number = np.unique(ends.id_hash, return_index=True, return_inverse=True)
        held, weight, arcs, start = ends.held.take(first), np.zeros(len(first)), [], 0
        for part in parts:
            own = number[start : start + len(part.vertices.id_hash)]
            arcs.append(own[part.source] << 32 | own[part.target])
            weight[own[part.source]] = part.weight[part.source]
            start += len(own)
        keys = np.sort(np.concatenate(arcs))
        items = np.sort(held.owners().astype(np.int64) << 32 | held.item).astype(np.uint32)
        vertices = Ends(id_hash, Lists(held.start, items), ends.side[first])
        return ArcSample(vertices, (keys >> 32).astype(np.uint32), keys.astype(np.uint32), weight)


class Sampling(NamedTuple):
    spread: float  # arcs for each value that a vertex holds
    reserved: Floats  # by value: further arcs for a vertex whose rarest value it is

    @staticmethod
    def of(frequency: Ints, types: int) -> "Sampling":
        most = MOST_ARCS / types
        per_value = min(ARCS_PER_VALUE, most / np.count_nonzero(frequency))
        spread = min(SPREAD_ARCS, most) / frequency.sum()
        return Sampling(spread, per_value / np.maximum(frequency, _FEW_HOLDERS))

    def draw(self, sources: Ends, neighbours: Lists, targets: Ends) -> ArcSample:
        """`neighbours` has each source's rows in `targets`."""
        held = sources.held
        wanted = self.spread * np.clip(_MANY_VALUES, held.lengths() / _SPARING, held.lengths())
        wanted += np.maximum.reduceat(self.reserved[held.item], held.start[:-1])
        chance = np.minimum(wanted / np.maximum(neighbours.lengths(), 1), 1)
        drawn = np.flatnonzero(_taken(sources.id_hash, chance, neighbours, targets.id_hash))
        owner = np.searchsorted(neighbours.start, drawn, side="right") - 1
        some, source = np.unique(owner, return_inverse=True)
        others, target = np.unique(neighbours.item[drawn].astype(np.int64), return_inverse=True)
        vertices = stack([taken(sources, some), taken(targets, others)])
        ends = source.astype(np.uint32), (len(some) + target).astype(np.uint32)
        return ArcSample(vertices, *ends, np.append(1 / chance[some], np.zeros(len(others))))


@kernel
def _taken(source: Ints, chance: Floats, neighbours: Lists, target: Ints) -> Flags:
    taken = np.empty(len(neighbours.item), np.bool_)
    for row, id_hash in enumerate(source):
        for i in range(np.uint64(neighbours.start[row]), np.uint64(neighbours.start[row + 1])):
            taken[i] = pair_draw(id_hash, target[neighbours.item[i]]) < chance[row]
    return taken
