"""Builds the neighbourhoods in this process."""

import numpy as np

from cspm_spark.engines.kernels.arcs import neighbours
from cspm_spark.engines.linking import Loading, link_whole
from cspm_spark.engines.neighbourhoods import Built, Gathering, Neighbourhoods, runs
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.runtime.pieces import LocalPieces


def build(graph: Graph, loading: Loading) -> Built:
    linked = link_whole(graph, loading)
    ids, _, held, _, vocabulary, census = linked
    census.refuse_if_empty()
    gather, holds = Gathering.of(vocabulary, loading, graph), held.lengths() > 0
    vertices, sides = np.flatnonzero(holds), gather.sides(linked)

    def gathered(run: slice) -> list[Neighbourhoods]:
        rows = vertices[run]
        found = [neighbours(arcs, rows.astype(np.uint32), holds) for arcs in sides]
        return [gather(ids.take(rows), held.take(rows), found, held)]

    degree = np.sum([arcs.degrees()[vertices] for arcs in sides], axis=0)
    pieces = LocalPieces(runs(degree, held)).map(gathered)
    return Built(pieces, sum(part.entries() for (part,) in pieces.collect()), vocabulary, census)
