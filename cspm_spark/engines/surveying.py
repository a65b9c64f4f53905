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
from cspm_spark.arrays.ragged import stack, whole
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.engines.kernels.arcs import distinct_by_owner
from cspm_spark.engines.sampling import ArcSample

MOST_TRACED = 6_000_000  # edges; of a larger graph, only a random part is traced for its pieces
# Smaller or sparser pieces come about by chance, and more so if only some edges are traced.
_FEWEST_VERTICES, _MOST_LINKS_NEEDED = 10, 3


class Query(NamedTuple):
    sample: ArcSample
    pairs: Ints  # hashes


class Answer(NamedTuple):
    linked: Flags  # by pair
    piece: Ids  # by vertex
    networks: int  # the pieces that are no fragments; one if the largest has nearly all links


class _Lookup(NamedTuple):
    vertices: HashSet
    pairs: HashSet
    traced: float  # the share of the edges


def survey(
    edges: Frame, directed: bool, counts: Ints, asked: Mapping[int, Query]
) -> dict[int, Answer]:
    """The `counts` of edges, the queries and the answers are by type."""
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
        pieces = _pieces(sample, source, target, counts[number])
        answers[number] = Answer(places_in(HashSet.of(linked), pairs) >= 0, *pieces)
    return answers


def _look_up(
    lookups: dict[int, _Lookup], directed: bool, typed: bool, edges: pa.Table
) -> dict[int, list[np.ndarray]]:
    """The pairs that are there, and the two ends of the traced edges within the sample."""
    found, edges = {}, edges.drop_null()
    for number, (vertices, pairs, traced) in lookups.items():
        rows = edges.filter(pc.equal(edges["type"], number)) if typed else edges
        ends = [id_hashes(whole(rows[end])) for end in ("src", "dst")]
        hashes = pair_hashes(ends[0], ends[1], directed)
        some = np.flatnonzero(hashes & 0xFFFF < traced * 0x10000)
        u, v = (places_in(vertices, end[some]) for end in ends)
        within = (u >= 0) & (v >= 0) & (u != v)
        arcs = (u, v) if directed else (np.minimum(u, v), np.maximum(u, v))
        linked = hashes[places_in(pairs, hashes) >= 0]
        found[number] = [linked, *(end[within].astype(np.uint32) for end in arcs)]
    return found


def _pieces(sample: ArcSample, source: Ids, target: Ids, edges: int) -> tuple[Ids, int]:
    """The connected components. Fragments count to the largest, if that has most of the links."""
    size = len(sample.weight)
    piece = _components(size, np.append(source, sample.source), np.append(target, sample.target))
    degree = distinct_by_owner(source, target, size, size).lengths()
    links, vertices = np.bincount(piece, degree), np.bincount(piece)
    needed = min((edges / max(links.sum(), 1)) ** 2, _MOST_LINKS_NEEDED)
    whole_networks = (vertices >= _FEWEST_VERTICES) & (links > needed * vertices)
    largest, separate = links.argmax(), links[whole_networks].sum()
    if separate <= 0.75 * links.sum() or links[largest] > separate / 2:
        piece = np.where(whole_networks[piece], piece, largest).astype(np.uint32)
    return piece, int(whole_networks.sum()) if links[largest] < 0.9 * separate else 1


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
