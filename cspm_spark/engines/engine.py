"""A graph that has been built, here or on Spark."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple, Self, TypeVar

import pyarrow as pa

from cspm_spark.arrays.csr import CsrLists
from cspm_spark.dataflow.partitions import LocalPartitions, Partitions
from cspm_spark.dataflow.session import Caches, count_slots, setting
from cspm_spark.engines import neighbourhoods, sampling
from cspm_spark.engines.checks import checked_counts
from cspm_spark.engines.coresets import CoreTable
from cspm_spark.engines.exchange import partition_graph
from cspm_spark.engines.neighbourhoods import BuildResult, Neighbourhoods
from cspm_spark.engines.placement import RangePartitioner
from cspm_spark.engines.protocol import Shards
from cspm_spark.engines.sampling import ArcSample, EdgeAnswer, EdgeQuery, VertexSample
from cspm_spark.engines.shard import CompactShard, Pairs, Shard, merge, open_shard
from cspm_spark.engines.stats import BuildOptions
from cspm_spark.engines.working_copies import SparkShards, replayed
from cspm_spark.inputs.graph import Graph

S = TypeVar("S")
_ADAPTIVE = "spark.sql.adaptive.enabled"


class EncodedShard(NamedTuple):
    """The vertices of a shard."""

    ids: pa.Array
    cores: CsrLists
    covers: CsrLists


class _OpenShards:
    """Those of a search in this process. Merges rewrite them in place."""

    def __init__(self, first: Partitions[CompactShard]) -> None:
        self._shards = first.map(open_shard)
        self._applied = 0

    def after(self, rounds: list[Pairs]) -> Partitions[Shard]:
        if pending := rounds[self._applied :]:
            self._shards = self._shards.map(partial(merge, merges=Pairs.join(pending)))
            self._applied = len(rounds)
        return self._shards


class GraphEngine:
    """The `Engine` of a search, and what a whole run needs besides."""

    def __init__(self, graph: Graph, build: BuildOptions) -> None:
        self.spark, self.id_type, self.directed = graph.spark, graph.id_type, graph.directed
        self.name = "spark" if graph.spark else "local"
        self._ending = ExitStack()
        self._caches = self._ending.enter_context(Caches())
        try:
            linked = partition_graph(graph, build, self._caches)
            self.vocabulary, self.types, self.sides = linked.vocabulary, graph.types, graph.sides
            gathered = neighbourhoods.build_neighbourhoods(
                linked, build, graph.types, graph.sides
            ).cache(self._caches)
            self._edges, self._small_networks = linked.edges, graph.mined.knows("types")
            del linked
            built = gathered.fold(
                "gather the values around each vertex", BuildResult().plus, BuildResult.plus
            )
            built = built or BuildResult()
            if graph.spark:  # from here on the tasks are fixed, and planning again only takes time
                self._ending.enter_context(setting(graph.spark, _ADAPTIVE, "false"))
            self._samples = built.samples
            self.counts = checked_counts(graph, built.stats, self.vocabulary)
            self.skew = built.squares * self.counts.holders / max(built.entries, 1) ** 2
            self.edges_by_type = built.stats.edges_by_type(graph.directed)
            self.edges_by_kind = self.edges_by_type[[kind.type for kind in graph.types.kinds]]
            self.leaves = graph.types.leaves(self.vocabulary.values)
            slots = count_slots(graph.spark) if graph.spark else None
            self.plan = build.placement.plan(built.entries, self.counts.holders, slots)
            partitioner = RangePartitioner.of_equal(built.work, self.plan.shards)
            self._neighbourhoods = neighbourhoods.into_shards(
                gathered, partitioner, self.plan.tasks
            ).cache(self._caches)
        except BaseException:
            self._ending.close()
            raise
        self._coresets = CoreTable.of_single_values(self.vocabulary.frequency)
        self._searching = build.searching
        self._rounds: list[Pairs] = []
        self._yields: dict[str, float] = {}
        self._shards: _OpenShards | SparkShards | None = None

    def shards(self) -> Shards[Shard]:
        moment = f" after {len(self._rounds)} rounds"
        parallelism = self.plan.threads or self.plan.tasks
        return Shards(
            self._opened(), self.plan.shards, parallelism, self._caches, moment, self._yields
        )

    def _opened(self) -> Partitions[Shard]:
        if self._shards is None:
            first = self._neighbourhoods.map(partial(_vertices, self._coresets))
            if self.plan.threads:
                self._shards = _OpenShards(LocalPartitions(first.collect("fetch the shards")))
            elif self._searching:
                self._shards = SparkShards(first, self._caches)
            else:
                return first.map(open_shard)
        return self._shards.after(self._rounds)

    def merge(self, merges: Pairs) -> None:
        self._rounds.append(merges)

    def use_coresets(self, coresets: CoreTable) -> None:
        self._coresets = coresets
        if not coresets.is_single():
            self.end_search()

    def end_search(self) -> None:
        """Let the search's shards go. They are made again if they are asked for."""
        if isinstance(self._shards, SparkShards):
            self._shards.close()
        self._shards = None

    def sample(self, edge_type: int) -> ArcSample:
        return ArcSample.join([arcs[edge_type] for _, arcs in self._samples])

    def vertex_sample(self) -> VertexSample:
        return VertexSample.join([vertices for vertices, _ in self._samples])

    def look_up_edges(self, asked: Mapping[int, EdgeQuery]) -> dict[int, EdgeAnswer]:
        """By type of edge."""
        return sampling.look_up_edges(
            self._edges, self.directed, self.edges_by_type, self._small_networks, asked
        )

    def neighbourhoods(self) -> Shards[Neighbourhoods]:
        """As they were built, whatever has been merged since."""
        return Shards(self._neighbourhoods, self.plan.shards, self.plan.tasks, self._caches)

    def derived(self, step: Callable[[Neighbourhoods], S]) -> Shards[S]:
        """Other shards, made once from the neighbourhoods."""
        partitions = self._neighbourhoods.map(step).cache(self._caches)
        return Shards(partitions, self.plan.shards, self.plan.tasks, self._caches)

    def encoded(self) -> Partitions[EncodedShard]:
        """All vertices with attributes, as they now stand."""
        return self._neighbourhoods.map(partial(_encoded, self._coresets, Pairs.join(self._rounds)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: object, trace: object) -> None:
        if error is None:  # a run that has failed or been stopped starts no further job
            self.end_search()
        self._ending.close()


def _vertices(coresets: CoreTable, shard: Neighbourhoods) -> CompactShard:
    vertices = shard.vertices(len(coresets.frequency))
    return vertices._replace(cores=coresets.cover(vertices.cores))


def _encoded(coresets: CoreTable, merges: Pairs, shard: Neighbourhoods) -> EncodedShard:
    cores, covers, *_ = replayed(merges, _vertices(coresets, shard))
    return EncodedShard(shard.ids, cores, covers.compact())
