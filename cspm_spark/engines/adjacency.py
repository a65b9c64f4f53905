"""From tidy rows to numbered vertices, their values and their arcs.

The local engine builds the whole graph at once. On Spark, each task takes the rows that touch
its own partition of the vertices.
"""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cspm_spark.arrays import csr
from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, helper, kernel, prefetch
from cspm_spark.arrays.csr import CsrLists, CsrMatrix
from cspm_spark.engines.placement import RangePartitioner
from cspm_spark.engines.stats import (
    BuildOptions,
    FrequentValues,
    GraphStats,
    TableCounts,
    Vocabulary,
    make_vocabulary,
)
from cspm_spark.inputs.graph import GraphForm


class Arcs(NamedTuple):
    outgoing: CsrLists
    incoming: CsrLists

    def degrees(self) -> Ints:
        return self.outgoing.lengths() + self.incoming.lengths()


class AttributeRows(NamedTuple):
    """Distinct attribute rows, with values numbered as they came."""

    held: CsrLists
    values: pa.Array

    def frequencies(self) -> pa.Table:
        frequency = np.bincount(self.held.item, minlength=len(self.values))
        return pa.table({"value": self.values, "frequency": frequency})

    def in_terms_of(self, values: pa.Array) -> CsrLists:
        number = np.asarray(pc.index_in(self.values, values).fill_null(-1))[self.held.item]
        return CsrLists(self.held.start, number.astype(np.uint32)).where(number >= 0)


class EdgeWeights(NamedTuple):
    """Of the links of one type."""

    pairs: Ints  # ascending
    sums: Floats
    directed: bool

    @staticmethod
    def of(source: Ids, target: Ids, weight: Floats, directed: bool) -> "EdgeWeights":
        """Rows are added up by rising weight, so that their order changes no last digit."""
        pairs = _pairs(source, target, directed)
        order = np.lexsort((weight, pairs))
        distinct, first = np.unique(pairs[order], return_index=True)
        return EdgeWeights(distinct, np.add.reduceat(weight[order], first), directed)

    def at(self, source: Ids, target: Ids) -> Floats:
        return self.sums[np.searchsorted(self.pairs, _pairs(source, target, self.directed))]

    def totals(self, vertices: int) -> list[Floats]:
        order = np.argsort(self.sums)
        ends, sums = np.divmod(self.pairs[order], 1 << 32), self.sums[order]
        if not self.directed:
            return [
                np.bincount(np.column_stack(ends).ravel(), sums.repeat(2), vertices).astype(float)
            ]
        return [np.bincount(end, sums, vertices).astype(float) for end in ends]


def _pairs(source: Ids, target: Ids, directed: bool) -> Ints:
    if not directed:
        source, target = np.minimum(source, target), np.maximum(source, target)
    return csr.pair_keys(source, target)


class GraphPartition(NamedTuple):
    """One owner's vertices, and their neighbours."""

    number: int  # of that owner
    ids: pa.Array
    own: Flags  # its vertices: those that have an edge or a value, and all their rows here
    held: CsrLists
    arcs: list[Arcs]  # by kind of edge, from each own vertex to its neighbours, each once
    readers: CsrLists  # by owner: the vertices here that are neighbours of that one's
    vocabulary: Vocabulary
    stats: GraphStats  # of the own vertices
    totals: NDArray[Any]  # by vertex, type, and out and in if directed: its links or their amounts
    amounts: list[EdgeWeights]  # by type, if the edges have weights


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
    table, known, row = IdTable.with_room(np.empty(0, np.int64), 0), 0, 0
    for chunk in chunks:
        if known + len(chunk) > len(table.keys):
            table = IdTable.with_room(table.keys[:known], known + len(chunk))
        known = number_keys(table, known, np.array(chunk), numbers[row : row + len(chunk)])
        row += len(chunk)
    return pa.array(table.keys[:known].copy()), numbers


def _columns(tables: list[pa.Table], *names: str) -> list[list[pa.Array]]:
    """The chunks of each column, without the rows that have a null."""
    tables = [t.drop_null() if any(c.null_count for c in t.columns) else t for t in tables]
    return [[chunk for table in tables for chunk in table[name].chunks] for name in names]


def _attributes(holder: Ids, cells: list[pa.Array], vertices: int) -> AttributeRows:
    values, (value,) = _number(cells, kind=pa.string())
    return AttributeRows(distinct_by_row(holder, value, vertices, len(values)), values)


def distinct_attributes(rows: list[pa.Table], id_type: pa.DataType) -> AttributeRows:
    holders, cells = _columns(rows, "id", "value")
    ids, (holder,) = _number(holders, kind=id_type)
    return _attributes(holder, cells, len(ids))


def _span(ids: pa.Array) -> tuple[float, float]:
    low, high = pc.min_max(ids).as_py().values()
    return (-np.inf, -np.inf) if low is None else (-float(low), float(high))


def build_adjacency(
    form: GraphForm,
    vocabulary: Vocabulary | BuildOptions,
    partitioner: RangePartitioner,
    number: int,
    tables: list[pa.Table],
) -> GraphPartition:
    """From the edges and attribute rows of an owner. Only a lone owner can find the vocabulary."""
    id_type, directed, types = form
    edges, attributes = ([t for t in tables if name in t.column_names] for name in ("src", "id"))
    holders, cells = _columns(attributes, "id", "value")
    ids, (holder, src, dst) = _number(holders, *_columns(edges, "src", "dst"), kind=id_type)
    alone, owner = partitioner.number == 1, partitioner.of(ids)
    own = owner == number

    found = _attributes(holder, cells, len(ids))
    if isinstance(vocabulary, BuildOptions):
        vocabulary = make_vocabulary(
            FrequentValues.among(found.frequencies(), vocabulary), vocabulary
        )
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
    with_id = len(src) if alone else int(np.count_nonzero(own[src]))
    proper = src != dst
    loops = len(src) - int(np.count_nonzero(proper))
    rows: list[NDArray[Any]] = [src, dst]
    if edges and "weight" in edges[0].column_names:
        rows.append(np.concatenate([np.empty(0), *_columns(edges, "weight")[0]]))
    arcs = [rows := csr.take_rows(rows, proper) if loops else rows]
    if types.count > 1:
        numbers = np.concatenate([np.empty(0, np.uint8), *_columns(edges, "type")[0]])[proper]
        arcs = [csr.take_rows(rows, numbers == n) for n in range(types.count)]
    amounts = [EdgeWeights.of(its[0], its[1], its[2], directed) for its in arcs if its[2:]]
    del holder, src, dst, proper, rows
    totals: list[Any] = [its.totals(len(ids)) for its in amounts]
    has_ends = np.zeros((2, len(ids)), np.bool_)
    ways, by_type = {}, np.zeros((types.count, 2), np.int64)
    for n in range(types.count):
        outgoing = distinct_by_row(arcs[0][0], arcs.pop(0)[1], len(ids), len(ids))
        incoming = csr.transpose(outgoing, len(ids))
        both = Arcs(outgoing, one_way(Arcs(outgoing, incoming)))
        degrees = np.array([outgoing.lengths(), incoming.lengths()])
        has_ends |= own & (degrees > 0)
        if not amounts:
            totals.append([*degrees] if directed else [both.degrees()])
        mutual = incoming.lengths() - both.incoming.lengths()
        by_type[n] = outgoing.lengths()[own].sum(), mutual[own].sum()
        none = CsrLists(np.zeros_like(outgoing.start), outgoing.item[:0])
        ways[n, False], ways[n, True] = (
            (Arcs(outgoing, none), Arcs(none, incoming)) if directed else (both, both)
        )
    linked = has_ends.any(axis=0)
    distinct, mutual_arcs = by_type.sum(axis=0).tolist()
    edge_tally = TableCounts(
        rows=with_id + without_id,
        with_id=with_id,
        usable=with_id - loops,
        distinct=distinct,
        vertices=int(linked.sum()),
        lowest_id=pc.min(ids.filter(linked)).as_py(),
    )
    ends = np.array([has_ends.sum(axis=1), (has_ends & holds).sum(axis=1)])
    spans = np.full((3, 2), -np.inf)
    if id_type == pa.int64():
        columns = (
            *map(ids.filter, has_ends),
            pa.chunked_array(chain(*(t["id"].chunks for t in attributes)), id_type),
        )
        spans = np.array([_span(column) for column in columns])
    in_both = int((linked & holds).sum())
    stats = GraphStats(edge_tally, attribute_tally, mutual_arcs, in_both, by_type, ends, spans)
    sides, readers = [ways[kind.type, kind.incoming] for kind in types.kinds], CsrLists.of([])
    if not alone:
        others = np.flatnonzero(~own).astype(np.uint32)
        read = csr.stack([neighbours(side, others, own) for side in sides])
        reader = np.tile(owner[others], len(sides))[read.parent_rows()]
        readers = distinct_by_row(reader, read.item, partitioner.number, len(ids))
        sides = [Arcs(*(lists.only(own) for lists in side)) for side in sides]
    own = own & (linked | holds)
    by_vertex = np.array(totals, float if amounts else np.uint32).transpose(2, 0, 1)
    return GraphPartition(
        number, ids, own, held, sides, readers, vocabulary, stats, by_vertex, amounts
    )


# From numbered edges and attribute rows to each vertex's values and those around it.


class IdTable(NamedTuple):
    """A hash table that numbers integers as they first come. It is never over half full."""

    slots: Ids  # one more than a number, or zero if free
    keys: Ints  # by number

    @staticmethod
    def with_room(keys: Ints, room: int) -> "IdTable":
        size = 1 << max(room, 1).bit_length()
        table = IdTable(np.zeros(2 * size, np.uint32), np.empty(size, np.int64))
        number_keys(table, 0, keys, np.empty(len(keys), np.uint32))
        return table


@helper
def _slot(key: int, mask: Any) -> Any:
    bits = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    return (bits ^ bits >> np.uint64(32)) & mask


@kernel
def number_keys(table: IdTable, known: int, keys: Ints, numbers: Ids) -> int:
    """Fill in the number of each key, and return how many there are by now. All must fit.

    Arrow does the same several times as slowly, since it waits for each slot in turn.
    """
    slots, mask, last = table.slots, np.uint64(len(table.slots) - 1), len(keys) - 1
    for row, key in enumerate(keys):
        prefetch(slots, _slot(keys[min(row + 16, last)], mask))
        prefetch(table.keys, np.int64(slots[_slot(keys[min(row + 8, last)], mask)]) - 1)
        slot = _slot(key, mask)
        while slots[slot] and table.keys[slots[slot] - np.uint32(1)] != key:
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot]:
            table.keys[known] = key
            known = slots[slot] = known + 1
        numbers[row] = slots[slot] - np.uint32(1)
    return known


@kernel
def distinct_by_row(owner: Ids, item: Ids, owners: int, width: int) -> CsrLists:
    """Group `(owner, item)` rows into one list for each owner. Repeated rows count once."""
    start = csr.bucket_cursors(owner, owners)
    grouped = np.empty(len(item), np.uint32)
    for row, who in enumerate(owner):
        grouped[start[who + 1]] = item[row]
        start[who + 1] += 1
    seen_by = np.zeros(width, np.uint32)
    first = kept = 0
    for who in range(owners):
        for i in range(first, start[who + 1]):
            if seen_by[grouped[i]] != who + 1:
                seen_by[grouped[i]] = who + 1
                grouped[kept] = grouped[i]
                kept += 1
        first, start[who + 1] = start[who + 1], kept
    return CsrLists(start[:-1], grouped[:kept])


@kernel
def one_way(arcs: Arcs) -> CsrLists:
    """The incoming arcs that are not outgoing arcs too."""
    outgoing, incoming = arcs
    seen_by = np.zeros(len(outgoing.start), np.uint32)
    start, item = np.zeros_like(incoming.start), np.empty(len(incoming.item) + 1, np.uint32)
    for vertex in range(len(outgoing.start) - 1):
        for i in range(np.uint64(outgoing.start[vertex]), np.uint64(outgoing.start[vertex + 1])):
            seen_by[outgoing.item[i]] = vertex + 1
        end = np.uint64(start[vertex])
        for i in range(np.uint64(incoming.start[vertex]), np.uint64(incoming.start[vertex + 1])):
            item[end] = incoming.item[i]
            end += np.uint64(seen_by[incoming.item[i]] != vertex + 1)
        start[vertex + 1] = end
    return CsrLists(start, item[: start[-1]])


@kernel
def neighbours(arcs: Arcs, vertices: Ids, wanted: Flags) -> CsrLists:
    """For each of `vertices`, the wanted ends of its arcs of both kinds."""
    start, room = np.zeros(len(vertices) + 1, np.int64), 1
    for side in arcs:
        for vertex in vertices:
            room += side.start[vertex + 1] - side.start[vertex]
    item, end = np.empty(room, np.uint32), np.uint64(0)
    for row, vertex in enumerate(vertices):
        for side in arcs:
            for i in range(np.uint64(side.start[vertex]), np.uint64(side.start[vertex + 1])):
                item[end] = side.item[i]
                end += np.uint64(wanted[side.item[i]])
        start[row + 1] = end
    return CsrLists(start, item[: start[-1]])


@kernel
def count_values(neighbours: CsrLists, held: CsrLists, values: int) -> CsrMatrix:
    """For each list of neighbours, how many of them hold each value."""
    out, sums = csr.new_matrix(len(neighbours.start) - 1, values), np.zeros(values, np.uint32)
    last = np.uint64(len(neighbours.item) - 1)
    for row in range(len(neighbours.start) - 1):
        end = out.start[row]
        if end + values >= len(out.key):
            out = csr.grown(out)
        key = out.key
        for i in range(np.uint64(neighbours.start[row]), np.uint64(neighbours.start[row + 1])):
            holder = neighbours.item[i]
            prefetch(held.start, neighbours.item[min(i + np.uint64(12), last)])
            prefetch(held.item, held.start[neighbours.item[min(i + np.uint64(6), last)]])
            for j in range(np.uint64(held.start[holder]), np.uint64(held.start[holder + 1])):
                end = csr.accumulate(sums, key, end, held.item[j], 1)
        csr.flush(sums, key, out.tally, out.start[row], end)
        out.start[row + 1] = end
    return csr.trimmed(out)
