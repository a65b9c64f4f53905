"""From tidy rows to numbered vertices, their values and their arcs.

The local engine links the whole graph at once. On Spark, each task links the rows that touch
its own partition of the vertices.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Flags, Ids
from cspm_spark.arrays.ragged import Lists, transpose
from cspm_spark.engines.census import Census, Frequent, TableCounts, Vocabulary, make_vocabulary
from cspm_spark.engines.kernels.arcs import Arcs, Numbers, distinct_by_owner, number_keys, one_way
from cspm_spark.engines.placement import Placement
from cspm_spark.inputs.meaning.edge_types import Kind
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.inputs.spelling import composed


@dataclass(frozen=True)
class Loading:
    """How an engine is to take a graph."""

    min_frequency: int = 1
    placement: Placement = field(default_factory=Placement)
    known: pa.Array | None = None  # a model's values, which are kept however rare or absent
    tallies: bool = False  # also count how many neighbours hold each value, as findings need
    sample: bool = False  # also draw a sample of the arcs, as the mixing table needs
    searching: bool = True  # whether the shards get many queries, or any merge

    def frequent(self, rows: pa.Table) -> Frequent:
        return Frequent.among(rows, self.min_frequency, self.known)

    def vocabulary(self, frequent: Frequent | None) -> Vocabulary:
        return make_vocabulary(frequent, self.min_frequency, self.known)


class Attributes(NamedTuple):
    """Distinct attribute rows, with values numbered as they came."""

    held: Lists
    values: pa.Array

    def frequencies(self) -> pa.Table:
        frequency = np.bincount(self.held.item, minlength=len(self.values))
        return pa.table({"value": self.values, "frequency": frequency})

    def in_terms_of(self, values: pa.Array) -> Lists:
        number = np.asarray(pc.index_in(self.values, values).fill_null(-1))[self.held.item]
        return Lists(self.held.start, number.astype(np.uint32)).where(number >= 0)


class Ways(NamedTuple):
    forward: Arcs  # to each vertex's neighbours, each once
    backward: Arcs  # to the vertices whose neighbour it is


class Linked(NamedTuple):
    ids: pa.Array
    own: Flags  # the vertices all of whose rows are here
    held: Lists
    ways: list[Ways]  # by type of edge
    vocabulary: Vocabulary
    census: Census  # of the own vertices

    def ways_of(self, kind: Kind) -> Ways:
        forward, backward = self.ways[kind.type]
        return Ways(backward, forward) if kind.incoming else Ways(forward, backward)


def _number(*columns: list[pa.Array], kind: pa.DataType) -> tuple[pa.Array, list[Ids]]:
    """Number the distinct cells of all columns together."""
    chunks = [chunk for column in columns for chunk in column]
    distinct, numbers = (_number_text if kind == pa.string() else _number_integers)(chunks)
    return distinct, np.split(numbers, np.cumsum([sum(map(len, c)) for c in columns])[:-1])


def _number_text(chunks: list[pa.Array]) -> tuple[pa.Array, Ids]:
    cells = pa.chunked_array(chunks, pa.string()).cast(pa.large_string())
    coded = pc.dictionary_encode(cells).chunks
    numbers = np.concatenate([np.empty(0, np.int32), *(np.asarray(c.indices) for c in coded)])
    distinct = coded[-1].dictionary if coded else pa.array([])
    return distinct.cast(pa.string()), numbers.view(np.uint32)


def _number_integers(chunks: list[pa.Array]) -> tuple[pa.Array, Ids]:
    numbers = np.empty(sum(map(len, chunks)), np.uint32)
    table, known, row = Numbers.with_room(np.empty(0, np.int64), 0), 0, 0
    for chunk in chunks:
        if known + len(chunk) > len(table.keys):
            table = Numbers.with_room(table.keys[:known], known + len(chunk))
        known = number_keys(table, known, np.array(chunk), numbers[row : row + len(chunk)])
        row += len(chunk)
    return pa.array(table.keys[:known].copy()), numbers


def _columns(tables: list[pa.Table], *names: str) -> list[list[pa.Array]]:
    """The chunks of each column, without the rows that have a null."""
    tables = [t.drop_null() if any(c.null_count for c in t.columns) else t for t in tables]
    return [[chunk for table in tables for chunk in table[name].chunks] for name in names]


def _attributes(holder: Ids, cells: list[pa.Array], vertices: int) -> Attributes:
    values, (value,) = _number(cells, kind=pa.string())
    return Attributes(distinct_by_owner(holder, value, vertices, len(values)), values)


def distinct_attributes(rows: list[pa.Table], id_type: pa.DataType) -> Attributes:
    holders, cells = _columns(rows, "id", "value")
    ids, (holder,) = _number(holders, kind=id_type)
    return _attributes(holder, cells, len(ids))


def link_whole(graph: Graph, loading: Loading) -> Linked:
    tables = graph.edges.collect(), graph.attributes.collect()
    return link(*tables, graph.id_type, graph.directed, graph.types.count, loading)


def link(
    edges: list[pa.Table],
    attributes: list[pa.Table],
    id_type: pa.DataType,
    directed: bool,
    types: int,
    loading: Loading,
    vocabulary: Vocabulary | None = None,
    owns: Callable[[pa.Array], Flags] | None = None,
) -> Linked:
    """For one partition, give the vocabulary of the whole graph, and which ids it owns."""
    holders, cells = _columns(attributes, "id", "value")
    ids, (holder, src, dst) = _number(holders, *_columns(edges, "src", "dst"), kind=id_type)
    own = np.ones(len(ids), np.bool_) if owns is None else owns(ids)

    found = _attributes(holder, cells, len(ids))
    vocabulary = vocabulary or loading.vocabulary(loading.frequent(found.frequencies()))
    held = found.in_terms_of(vocabulary.values)
    holds = held.lengths() > 0
    attribute_tally = TableCounts(
        rows=sum(map(len, attributes)),
        with_id=sum(len(table) - table["id"].null_count for table in attributes),
        usable=len(holder),
        distinct=len(found.held.item),
        vertices=int(holds.sum()),
        lowest_id=pc.min(ids.filter(holds)).as_py(),
    )

    # An edge is counted with its source, though its target's partition has it too.
    without_id = sum(map(len, edges)) - len(src)
    with_id = len(src) if owns is None else int(np.count_nonzero(own[src]))
    proper = src != dst
    loops = len(src) - int(np.count_nonzero(proper))
    if loops:
        src, dst = src[proper], dst[proper]
    arcs = [(src, dst)]
    if types > 1:
        numbers = np.concatenate([np.empty(0, np.uint8), *_columns(edges, "type")[0]])[proper]
        arcs = [(src[its], dst[its]) for its in (numbers == number for number in range(types))]
    del holder, src, dst, proper
    ways, by_type, linked = [], np.zeros((types, 2), np.int64), np.zeros(len(ids), np.bool_)
    for number in range(types):
        outgoing = distinct_by_owner(*arcs.pop(0), len(ids), len(ids))
        incoming = transpose(outgoing, len(ids))
        both = Arcs(outgoing, one_way(Arcs(outgoing, incoming)))
        linked |= own & (outgoing.lengths() + incoming.lengths() > 0)
        mutual = incoming.lengths() - both.incoming.lengths()
        by_type[number] = outgoing.lengths()[own].sum(), mutual[own].sum()
        none = Lists(np.zeros_like(outgoing.start), outgoing.item[:0])
        ways.append(
            Ways(Arcs(outgoing, none), Arcs(none, incoming)) if directed else Ways(both, both)
        )
    distinct, mutual_arcs = by_type.sum(axis=0).tolist()
    edge_tally = TableCounts(
        rows=with_id + without_id,
        with_id=with_id,
        usable=with_id - loops,
        distinct=distinct,
        vertices=int(linked.sum()),
        lowest_id=pc.min(ids.filter(linked)).as_py(),
    )
    odd = (
        ids.filter(pc.not_equal(ids, composed(ids)))[:1].to_pylist()
        if id_type == pa.string()
        else []
    )
    in_both = int((linked & holds).sum())
    census = Census(edge_tally, attribute_tally, mutual_arcs, in_both, by_type, *odd)
    return Linked(ids, own, held, ways, vocabulary, census)
