"""Builds the neighbourhoods in this process."""

import numpy as np

from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.engines.kernels.arcs import neighbours
from cspm_spark.engines.linking import Loading, link_whole
from cspm_spark.engines.neighbourhoods import Built, Gathering, Neighbourhoods, row_ranges, work_in
from cspm_spark.engines.sampling import ArcSample
from cspm_spark.inputs.meaning.graph import Graph


def build(graph: Graph, loading: Loading) -> Built:
    linked = link_whole(graph, loading)
    ids, _, held, _, vocabulary, census = linked
    census.refuse_if_empty()
    gather, holds = Gathering.of(vocabulary, loading, graph), held.lengths() > 0
    vertices, sides = np.flatnonzero(holds), gather.sides(linked)
    ends = gather.ends(ids, held)

    def gathered(row_range: slice) -> tuple[Neighbourhoods, list[ArcSample]]:
        rows = vertices[row_range]
        found = [neighbours(arcs, rows.astype(np.uint32), holds) for arcs in sides]
        return gather(ids.take(rows), held.take(rows), found, ends)

    degree = np.sum([arcs.degrees()[vertices] for arcs in sides], axis=0)
    found = LocalPartitions(row_ranges(degree, held)).map(gathered).collect()
    partitions, entries = (
        LocalPartitions([[part] for part, _ in found]),
        sum(p.entries() for p, _ in found),
    )
    work = work_in([part for part, _ in found])
    return Built(partitions, entries, vocabulary, census, [samples for _, samples in found], work)
