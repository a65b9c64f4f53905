"""A graph that has been built, here or on Spark."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple, Self, TypeVar

import pyarrow as pa

from cspm_spark.arrays.ragged import Lists
from cspm_spark.dataflow.partitions import LocalPartitions, Partitions
from cspm_spark.dataflow.session import Caches, count_slots, setting
from cspm_spark.engines.kernels.coresets import CoreTable
from cspm_spark.engines.kernels.shard import Pairs, Shard, Vertices, open_shard
from cspm_spark.engines.linking import Loading, link_whole
from cspm_spark.engines.local import build as local_build
from cspm_spark.engines.local import shards as local
from cspm_spark.engines.local.network import LocalNetwork
from cspm_spark.engines.neighbourhoods import Neighbourhoods, deal
from cspm_spark.engines.network import Network
from cspm_spark.engines.owners import ONE_OWNER
from cspm_spark.engines.protocol import Shards
from cspm_spark.engines.sampling import ArcSample
from cspm_spark.engines.spark import build as spark_build
from cspm_spark.engines.spark import shards as spark
from cspm_spark.engines.spark.network import SparkNetwork
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.inputs.meaning.remarks import remark_on
from cspm_spark.progress import log

S = TypeVar("S")
_ADAPTIVE = "spark.sql.adaptive.enabled"


class Encoded(NamedTuple):
    """The vertices of a shard."""

    ids: pa.Array
    cores: Lists
    covers: Lists


class GraphEngine:
    """The `Engine` of a search, and what a whole run needs besides."""

    def __init__(self, graph: Graph, loading: Loading) -> None:
        self.spark, self.id_type, self.directed = graph.spark, graph.id_type, graph.directed
        self._caches, self._ending = Caches(), ExitStack()
        self._ending.callback(self._caches.close)
        try:
            slots = count_slots(graph.spark) if graph.spark else None
            if slots is None:
                built = local_build.build(graph, loading)
            else:
                built = spark_build.build(graph, loading, slots, self._caches)
            if graph.spark:  # from here on the tasks are fixed, and planning again only takes time
                self._ending.enter_context(setting(graph.spark, _ADAPTIVE, "false"))
            self.vocabulary, self.types, self.sides = built.vocabulary, graph.types, graph.sides
            self._samples = built.samples
            self.counts = built.census.counts(self.vocabulary, graph.directed)
            by_type = built.census.edges_by_type(graph.directed)
            self.edges_by_kind = by_type[[kind.type for kind in graph.types.kinds]]
            self.leaves = graph.types.leaves(self.vocabulary.values)
            log.info("read %s", self.counts.summary())
            if loading.known is None:
                remark_on(self.vocabulary.values.to_pylist())
            self.plan = loading.placement.plan(built.entries, self.counts.holders, slots)
            self._neighbourhoods = deal(built, self.plan.shards, self.plan.tasks).kept(self._caches)
        except BaseException:
            self._ending.close()
            raise
        self._coresets = CoreTable.of_single_values(self.vocabulary.frequency)
        self._searching = loading.searching
        self._rounds: list[Pairs] = []
        self._yields: dict[str, float] = {}
        self._shards: local.LocalShards | spark.SparkShards | None = None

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
                self._shards = local.LocalShards(LocalPartitions(first.collect("fetch the shards")))
            elif self._searching:
                self._shards = spark.SparkShards(first, self._caches)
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
        if isinstance(self._shards, spark.SparkShards):
            self._shards.close()
        self._shards = None

    def sample(self, edge_type: int) -> ArcSample:
        return ArcSample.join([part[edge_type] for part in self._samples])

    def neighbourhoods(self) -> Shards[Neighbourhoods]:
        """As they were built, whatever has been merged since."""
        return Shards(self._neighbourhoods, self.plan.shards, self.plan.tasks, self._caches)

    def derived(self, step: Callable[[Neighbourhoods], S]) -> Shards[S]:
        """Other shards, made once from the neighbourhoods."""
        partitions = self._neighbourhoods.map(step).kept(self._caches)
        return Shards(partitions, self.plan.shards, self.plan.tasks, self._caches)

    def encoded(self) -> Partitions[Encoded]:
        """All vertices with attributes, as they now stand."""
        return self._neighbourhoods.map(partial(_encoded, self._coresets, Pairs.join(self._rounds)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: object, trace: object) -> None:
        if error is None:  # a run that has failed or been stopped starts no further job
            self.end_search()
        self._ending.close()


def linked_partitions(
    graph: Graph, loading: Loading, caches: Caches
) -> spark_build.LinkedPartitions:
    """The graph with its arcs."""
    if graph.spark:
        return spark_build.partition_graph(graph, loading, count_slots(graph.spark), caches)
    linked = link_whole(graph, loading)
    return spark_build.LinkedPartitions(LocalPartitions([linked]), ONE_OWNER, linked.vocabulary)


def start_network(graph: Graph, loading: Loading) -> Network:
    network = (
        SparkNetwork(graph.spark, graph, loading) if graph.spark else LocalNetwork(graph, loading)
    )
    log.info("read %s", network.counts.summary())
    return network


def _vertices(coresets: CoreTable, shard: Neighbourhoods) -> Vertices:
    vertices = shard.vertices(len(coresets.frequency))
    return vertices._replace(cores=coresets.cover(vertices.cores))


def _encoded(coresets: CoreTable, merges: Pairs, shard: Neighbourhoods) -> Encoded:
    cores, covers, *_ = spark.replayed(merges, _vertices(coresets, shard))
    return Encoded(shard.ids, cores, covers.compact())
