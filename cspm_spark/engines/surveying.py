"""What a sample cannot tell of itself, from one more pass over the edges: whether some pairs of
its vertices are linked, and whether they lie in separate networks."""

import operator
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Flags, Ids, Ints, helper, kernel
from cspm_spark.arrays.hashing import HashSet, id_hashes, pair_hashes, places_in
from cspm_spark.arrays.ragged import as_array, stack
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.engines.kernels.arcs import distinct_by_row
from cspm_spark.engines.sampling import ArcSample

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
    found = edges.map(look_up).fold("look up swapped links", lambda one: [one], operator.add)
    assert found
    del lookups, look_up
    answers = {}
    for number, (sample, pairs) in asked.items():
        linked, source, target = stack([part.pop(number) for part in found])
        piece, networks, in_fragments = _pieces(sample, source, target, counts[number])
        if small_networks and in_fragments > _MANY_FRAGMENTS and traced == 1:
            ends = edges.map(partial(_ends, number if len(counts) > 1 else None))
            piece, networks = _small_networks(sample, *stack(ends.collect("trace all edges"))) or (
                piece,
                networks,
            )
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
