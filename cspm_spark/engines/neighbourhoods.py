"""What is left of a graph once it is built: each vertex's values, and those of its neighbours."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Ids, Ints
from cspm_spark.arrays.hashing import as_numbers, id_hashes
from cspm_spark.arrays.ragged import Lists, even_cuts, offsets
from cspm_spark.dataflow.partitions import Mail, Partitions
from cspm_spark.engines import census
from cspm_spark.engines.census import Census, Vocabulary
from cspm_spark.engines.kernels.arcs import Arcs, count_values
from cspm_spark.engines.kernels.shard import Vertices, loop_order
from cspm_spark.engines.linking import Linked, Loading
from cspm_spark.engines.owners import Owners, Work
from cspm_spark.engines.sampling import ArcSample, Ends, Sampling
from cspm_spark.errors import InputError
from cspm_spark.inputs.meaning.edge_types import Kind
from cspm_spark.inputs.meaning.graph import Graph

_ENTRIES_PER_RANGE, _SAMPLED_PER_RANGE = 2_000_000, 64


class Seen(NamedTuple):
    """By vertex, what its neighbours with attributes hold."""

    values: Lists
    tallies: Ids | None  # for each of those, how many neighbours hold it
    degree: Ints

    def take(self, rows: Ints) -> "Seen":
        tallies = None
        if self.tallies is not None:
            tallies = Lists(self.values.start, self.tallies).take(rows).item
        return Seen(self.values.take(rows), tallies, self.degree[rows])

    @staticmethod
    def join(parts: Sequence["Seen"]) -> "Seen":
        values, tallies, degree = zip(*parts, strict=True)
        joined = None if tallies[0] is None else np.concatenate(tallies)
        return Seen(Lists.join(values), joined, np.concatenate(degree))


class Neighbourhoods(NamedTuple):
    """Of some vertices with attributes."""

    ids: pa.Array
    held: Lists
    seen: list[Seen]  # for each kind of edge

    def cover_sizes(self) -> Ints:
        sizes: Ints = np.sum([side.values.lengths() for side in self.seen], axis=0)
        return sizes

    def entries(self) -> int:
        return sum(len(side.values.item) for side in self.seen)

    def vertices(self, values: int) -> Vertices:
        """With the first covers: a copy, since merges rewrite them."""
        covers = [
            Lists(side.values.start, side.values.item + np.uint32(kind * values))
            for kind, side in enumerate(self.seen)
        ]
        kinds = len(covers)
        if kinds > 1:
            by_vertex = np.arange(kinds * len(self.ids)).reshape(kinds, -1).T.ravel()
            start, item = Lists.join(covers).take(by_vertex)
            covers = [Lists(start[::kinds].copy(), item)]
        return Vertices(self.held, covers[0], kinds * values)

    def take(self, rows: Ints) -> "Neighbourhoods":
        seen = [side.take(rows) for side in self.seen]
        return Neighbourhoods(self.ids.take(rows), self.held.take(rows), seen)

    @staticmethod
    def join(parts: Sequence["Neighbourhoods"]) -> "Neighbourhoods":
        ids, held, seen = zip(*parts, strict=True)
        sides = [Seen.join(side) for side in zip(*seen, strict=True)]
        return Neighbourhoods(pa.concat_arrays(ids), Lists.join(held), sides)


class Built(NamedTuple):
    partitions: Partitions[list[Neighbourhoods]]
    entries: int  # of all first covers together
    vocabulary: Vocabulary
    census: Census
    samples: list[list[ArcSample]]  # in parts, each by type of edge; if they were asked for
    work: list[Work]


class Gathering(NamedTuple):
    vocabulary: Vocabulary
    loading: Loading
    most_values: int  # around one vertex
    kinds: list[Kind]
    sampling: Sampling | None

    @staticmethod
    def of(vocabulary: Vocabulary, loading: Loading, graph: Graph) -> "Gathering":
        kinds, values = graph.types.kinds, len(vocabulary.values)
        if graph.types and len(kinds) * values > census.MAX_LEAVES:
            raise InputError(
                f"{values:,} values over {len(kinds)} kinds of edge make more than the limit of "
                f"{census.MAX_LEAVES:,} leaves; choose fewer --edge-types, or raise --min-frequency"
            )
        sampling = Sampling.of(vocabulary.frequency, graph.types.count) if loading.sample else None
        return Gathering(vocabulary, loading, census.MAX_COVER, kinds, sampling)

    def sides(self, linked: Linked) -> list[Arcs]:
        """In the order of `Neighbourhoods.seen`."""
        return [linked.ways_of(kind).forward for kind in self.kinds]

    def ends(self, ids: pa.Array, held: Lists) -> Ends:
        """Only a sample needs the hashes of the ids."""
        return Ends(id_hashes(ids) if self.sampling else np.empty(0, np.int64), held)

    def __call__(
        self, ids: pa.Array, held: Lists, neighbours: list[Lists], theirs: Ends
    ) -> tuple[Neighbourhoods, list[ArcSample]]:
        """`neighbours` has, for each side, each vertex's rows in `theirs`."""
        seen = []
        for side in neighbours:
            start, item, tallies = count_values(side, theirs.held, len(self.vocabulary.values))
            kept = tallies.copy() if self.loading.tallies else None
            seen.append(Seen(Lists(start, item.copy()), kept, side.lengths()))
        found, values = Neighbourhoods(ids, held, seen), len(self.vocabulary.values)
        for row in np.flatnonzero(found.cover_sizes() > self.most_values)[:1]:
            cover = found.take(np.array([row])).vertices(values).covers.item % values
            least = self.loading.min_frequency
            raise census.cover_too_large(ids[row].as_py(), cover, self.vocabulary, least)
        if not self.sampling:
            return found, []
        outgoing = sorted((k.type, n) for n, k in enumerate(self.kinds) if not k.incoming)
        own = self.ends(ids, held)
        return found, [self.sampling.draw(own, neighbours[n], theirs) for _, n in outgoing]


def row_ranges(degree: Ints, held: Lists) -> list[slice]:
    """Ranges of vertices that are gathered at once, so that a refusal comes before memory ends."""
    start = offsets(degree)
    entries = int(start[-1]) * len(held.item) // max(len(held.start) - 1, 1)
    cuts = even_cuts(start, entries // _ENTRIES_PER_RANGE + 1).tolist()
    return [slice(*bounds) for bounds in pairwise(cuts)]


def work_in(parts: Sequence[Neighbourhoods]) -> list[Work]:
    return [Work.among(part.ids, part.cover_sizes() + 1, _SAMPLED_PER_RANGE) for part in parts]


def deal(built: Built, shards: int, tasks: int) -> Partitions[Neighbourhoods]:
    """Spread the cover entries evenly over so many shards. On Spark, a task has several."""
    owners = Owners.of_equal(built.work, shards)
    return built.partitions.map(partial(_dealt, owners)).shuffle(tasks, _as_shard)


def _dealt(owners: Owners, parts: list[Neighbourhoods]) -> Mail[Neighbourhoods]:
    for part in parts:
        for shard, rows in owners.members(part.ids).filled():
            yield shard, part if len(rows) == len(part.ids) else part.take(rows.astype(np.int64))


def _as_shard(number: int, parts: list[Neighbourhoods]) -> Neighbourhoods:
    shard = Neighbourhoods.join(parts)
    parts.clear()
    by_id = np.argsort(as_numbers(shard.ids))
    return shard.take(by_id[loop_order(shard.held.lengths()[by_id], shard.cover_sizes()[by_id])])
