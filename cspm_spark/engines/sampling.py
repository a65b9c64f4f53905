"""Samples of bounded size: of arcs for the mixing table, and of vertices for the activity table.

Whether an arc is taken depends only on the ids of its ends, on its source's values and degree, and
on any amounts. So the sample is alike on every engine, and does not distort whom one chooses.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, helper, kernel
from cspm_spark.arrays.csr import CsrLists, as_array, pair_keys, stack, take_rows
from cspm_spark.arrays.hashing import HashSet, draws, id_hashes, pair_draw, pair_hashes, places_in
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.engines.adjacency import distinct_by_row

# One part of the sample is spread over all vertices, and one is reserved for each value, so that
# rare values are seen too. Neither part has more than MOST_ARCS, over all types of edge together.
SPREAD_ARCS, ARCS_PER_VALUE, MOST_ARCS = 300_000, 300, 1_600_000
# A graph whose vertices hold fewer values than this gets a larger first part, and so most arcs.
_SMALL_GRAPH, _MOST_BOOST = 1_500_000, 5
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
        items = np.sort(pair_keys(held.parent_rows(), held.item)).astype(np.uint32)
        vertices = SampledVertices(id_hash, CsrLists(held.start, items), self.side[first])
        return vertices, first, number


class VertexSample(NamedTuple):
    vertices: SampledVertices
    totals: NDArray[Any]  # as in `GraphPartition`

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
        boost = float(np.clip(_SMALL_GRAPH / frequency.sum(), 1, _MOST_BOOST))
        spread = min(boost * SPREAD_ARCS, most) / frequency.sum()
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


# What a sample cannot tell of itself, from one more pass over the edges: whether some pairs of
# its vertices are linked, and whether they lie in separate networks.

MOST_TRACED = 6_000_000  # edges; of a larger graph, only a random part is traced for its pieces
# Smaller or sparser pieces come about by chance, and more so if only some edges are traced.
_FEWEST_VERTICES, _MOST_LINKS_NEEDED = 10, 3
_MANY_FRAGMENTS = 0.25  # of the links; then all edges are traced, through any vertex


class EdgeQuery(NamedTuple):
    sample: ArcSample
    pairs: Ints  # hashes


class EdgeAnswer(NamedTuple):
    linked: Flags  # by pair
    piece: Ids  # by vertex
    networks: int  # the pieces that are no fragments; one if the largest has nearly all links


class _Lookup(NamedTuple):
    vertices: HashSet
    pairs: HashSet
    traced: float  # the share of the edges


def look_up_edges(
    edges: Frame, directed: bool, counts: Ints, small_networks: bool, asked: Mapping[int, EdgeQuery]
) -> dict[int, EdgeAnswer]:
    """The `counts` of edges, the queries and the answers are by type. Earlier releases did not
    look for `small_networks`."""
    traced = min(MOST_TRACED / counts.sum(), 1.0)
    lookups = {
        number: _Lookup(HashSet.of(sample.vertices.id_hash), HashSet.of(pairs), traced)
        for number, (sample, pairs) in asked.items()
    }
    look_up = partial(_look_up, lookups, directed, len(counts) > 1)
    found = edges.map(look_up).collect("look up swapped links")
    del lookups, look_up
    answers = {}
    for number, (sample, pairs) in asked.items():
        linked, source, target = stack([part.pop(number) for part in found])
        piece, networks, in_fragments = _pieces(sample, source, target, counts[number])
        if small_networks and in_fragments > _MANY_FRAGMENTS and traced == 1:
            ends = edges.map(partial(_ends, number if len(counts) > 1 else None))
            traced_ends = stack(ends.collect("trace all edges"))
            piece, networks = _small_networks(sample, *traced_ends) or (piece, networks)
        answers[number] = EdgeAnswer(places_in(HashSet.of(linked), pairs) >= 0, piece, networks)
    return answers


def _ends(edge_type: int | None, edges: pa.Table) -> list[Ints]:
    rows = edges if edge_type is None else edges.filter(pc.equal(edges["type"], edge_type))
    return [id_hashes(as_array(end)) for end in rows.drop_null().select(["src", "dst"]).columns]


def _look_up(
    lookups: dict[int, _Lookup], directed: bool, typed: bool, edges: pa.Table
) -> dict[int, list[np.ndarray]]:
    """The pairs that are there, and the two ends of the traced edges within the sample."""
    found = {}
    for number, (vertices, pairs, traced) in lookups.items():
        ends = _ends(number if typed else None, edges)
        hashes = pair_hashes(ends[0], ends[1], directed)
        some = np.flatnonzero(hashes & 0xFFFF < traced * 0x10000)
        u, v = (places_in(vertices, end[some]) for end in ends)
        within = (u >= 0) & (v >= 0) & (u != v)
        arcs = (u, v) if directed else (np.minimum(u, v), np.maximum(u, v))
        linked = hashes[places_in(pairs, hashes) >= 0]
        found[number] = [linked, *(end[within].astype(np.uint32) for end in arcs)]
    return found


def _pieces(sample: ArcSample, source: Ids, target: Ids, edges: int) -> tuple[Ids, int, float]:
    """The connected components, the networks among them, and the share of the links in fragments.

    Fragments count to the largest, if that has most of the links."""
    size = len(sample.weight)
    piece = _components(size, np.append(source, sample.source), np.append(target, sample.target))
    degree = distinct_by_row(source, target, size, size).lengths()
    links, vertices = np.bincount(piece, degree), np.bincount(piece)
    needed = min((edges / max(links.sum(), 1)) ** 2, _MOST_LINKS_NEEDED)
    whole_networks = (vertices >= _FEWEST_VERTICES) & (links > needed * vertices)
    largest, separate = links.argmax(), links[whole_networks].sum()
    if separate <= 0.75 * links.sum() or links[largest] > separate / 2:
        piece = np.where(whole_networks[piece], piece, largest).astype(np.uint32)
    networks = int(whole_networks.sum()) if links[largest] < 0.9 * separate else 1
    return piece, networks, 1 - separate / max(links.sum(), 1)


def _small_networks(sample: ArcSample, source: Ints, target: Ints) -> tuple[Ids, int] | None:
    """The components of the whole graph, if they are separate by design, as crews or classes are.

    Chance mostly leaves pairs and stars. Those, and cliques, also allow no swap within them. So
    the other pieces must be a third of all, and have most of the links outside the largest.
    """
    vertices = HashSet.of(np.unique(np.append(source, target)))
    size, proper = len(vertices.ascending), source != target
    u, v = (places_in(vertices, end[proper]).astype(np.uint32) for end in (source, target))
    piece = _components(size, u, v)
    degree = distinct_by_row(np.append(u, v), np.append(v, u), size, size).lengths()
    members, ends, busiest = np.bincount(piece), np.bincount(piece, degree), np.zeros(size, int)
    np.maximum.at(busiest, piece, degree)
    is_star, is_clique = 2 * busiest[: len(ends)] == ends, ends == members * (members - 1)
    networks, largest = (members > 0) & ~is_star & ~is_clique, ends.max()
    is_designed = 3 * networks.sum() > np.count_nonzero(members) > 1
    if not is_designed or 2 * (ends[networks].sum() - largest) <= ends.sum() - largest:
        return None
    return piece[places_in(vertices, sample.vertices.id_hash)], int(networks.sum())


@kernel
def _components(size: int, source: Ids, target: Ids) -> Ids:
    """For each vertex, the lowest one that it is connected to."""
    parent = np.arange(size).astype(np.uint32)
    for arc in range(len(source)):
        a, b = _root(parent, source[arc]), _root(parent, target[arc])
        parent[max(a, b)] = min(a, b)
    for vertex in range(size):
        parent[vertex] = parent[parent[vertex]]
    return parent


@helper
def _root(parent: Ids, vertex: int) -> int:
    while parent[vertex] != vertex:
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex
