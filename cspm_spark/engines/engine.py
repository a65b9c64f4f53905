"""A graph that has been built, here or on Spark."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import copy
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
from cspm_spark.engines.placement import SAMPLE_ON_DRIVER, Placement, RangePartitioner
from cspm_spark.engines.protocol import Shards
from cspm_spark.engines.sampling import ArcSample, EdgeAnswer, EdgeQuery, VertexSample
from cspm_spark.engines.shard import Pairs, Shard, strata
from cspm_spark.engines.stats import BuildOptions
from cspm_spark.engines.working_copies import SparkShards
from cspm_spark.inputs.graph import Graph

S = TypeVar("S")
_ADAPTIVE = "spark.sql.adaptive.enabled"


class EncodedShard(NamedTuple):
    """The vertices of a shard."""

    ids: pa.Array
    cores: CsrLists
    covers: CsrLists


class _LocalShards:
    """Those of a search in this process."""

    def __init__(self, first: list[Shard]) -> None:
        self._shards, self._applied = first, 0

    def after(self, rounds: list[Pairs]) -> Partitions[Shard]:
        if pending := rounds[self._applied :]:
            places = LocalPartitions([*range(len(self._shards))])
            places.map(partial(self._merge, Pairs.join(pending)))
            self._applied = len(rounds)
        return LocalPartitions(self._shards)

    def _merge(self, merges: Pairs, place: int) -> None:
        self._shards[place] = self._shards[place].merged(merges)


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
            self.entries, self.share, self._work = built.entries, 1.0, built.work
            self._cut_into_shards(gathered.flat_map(lambda some: some.parts), build.placement)
        except BaseException:
            self._ending.close()
            raise
        self._coresets = CoreTable.of_single_values(self.vocabulary.frequency)
        self._searching = build.searching

    def _cut_into_shards(self, parts: Partitions[Neighbourhoods], placement: Placement) -> None:
        slots = count_slots(self.spark) if self.spark else None
        self.plan = placement.plan(int(self.share * self.entries), self.counts.holders, slots)
        if self.plan.threads and self.share < 1:
            parts = LocalPartitions(parts.collect("fetch a sample"))
        partitioner = RangePartitioner.of_equal(self._work, self.plan.shards)
        shards = neighbourhoods.into_shards(parts, partitioner, self.plan.tasks)
        self._neighbourhoods = shards.cache(self._caches)
        self._rounds: list[Pairs] = []
        self._yields: dict[str, float] = {}
        self._shards: _LocalShards | SparkShards | None = None

    @contextmanager
    def sampled(self, share: float) -> Iterator["GraphEngine"]:
        sample = copy(self)
        with Caches() as sample._caches:
            sample.share, drawn = share, self._neighbourhoods.map(lambda one: one.sampled(share))
            fits = share * self.entries <= SAMPLE_ON_DRIVER
            sample._cut_into_shards(drawn, Placement(search_on="driver" if fits else "executors"))
            yield sample
            sample.end_search()

    def shards(self) -> Shards[Shard]:
        moment = f" after {len(self._rounds)} rounds"
        parallelism = self.plan.threads or self.plan.tasks
        return Shards(
            self._opened(), self.plan.shards, parallelism, self._caches, moment, self._yields
        )

    def _opened(self) -> Partitions[Shard]:
        if self._shards is None:
            opened = partial(_first_shard, self._coresets)
            if self.plan.threads:
                first = self._neighbourhoods.map(opened).collect("fetch the shards")
                self._shards = _LocalShards(first)
            elif self._searching:
                self._shards = SparkShards(self._neighbourhoods, opened, self._caches)
            else:
                return self._neighbourhoods.map(opened)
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


def _first_shard(coresets: CoreTable, vertices: Neighbourhoods) -> Shard:
    values = len(coresets.frequency)
    covers = vertices.first_covers(values)
    shard = Shard.of(coresets.cover(vertices.held), covers, values * len(vertices.seen))
    return shard._replace(stratum=strata(vertices.degrees()))


def _encoded(coresets: CoreTable, merges: Pairs, vertices: Neighbourhoods) -> EncodedShard:
    shard = _first_shard(coresets, vertices).merged(merges)
    return EncodedShard(vertices.ids, shard.cores, shard.covers())
