"""From numbered edges and attribute rows to each vertex's values and those around it."""

from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Ids, Ints, helper, kernel, prefetch
from cspm_spark.arrays.ragged import (
    CsrLists,
    CsrMatrix,
    accumulate,
    bucket_cursors,
    flush,
    grown,
    new_matrix,
    trimmed,
)


class Arcs(NamedTuple):
    outgoing: CsrLists
    incoming: CsrLists

    def degrees(self) -> Ints:
        return self.outgoing.lengths() + self.incoming.lengths()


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
    start = bucket_cursors(owner, owners)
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
    out, sums = new_matrix(len(neighbours.start) - 1, values), np.zeros(values, np.uint32)
    last = np.uint64(len(neighbours.item) - 1)
    for row in range(len(neighbours.start) - 1):
        end = out.start[row]
        if end + values >= len(out.key):
            out = grown(out)
        key = out.key
        for i in range(np.uint64(neighbours.start[row]), np.uint64(neighbours.start[row + 1])):
            holder = neighbours.item[i]
            prefetch(held.start, neighbours.item[min(i + np.uint64(12), last)])
            prefetch(held.item, held.start[neighbours.item[min(i + np.uint64(6), last)]])
            for j in range(np.uint64(held.start[holder]), np.uint64(held.start[holder + 1])):
                end = accumulate(sums, key, end, held.item[j], 1)
        flush(sums, key, out.tally, out.start[row], end)
        out.start[row + 1] = end
    return trimmed(out)
