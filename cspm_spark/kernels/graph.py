"""From numbered edges and attribute rows to each vertex's values and first cover."""

from typing import NamedTuple

import numpy as np

from cspm_spark.jit import Ids, kernel
from cspm_spark.kernels.sparse import Lists, bucket_cursors


class Arcs(NamedTuple):
    outgoing: Lists
    incoming: Lists


@kernel
def distinct_by_owner(owner: Ids, item: Ids, owners: int, width: int) -> Lists:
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
    return Lists(start[:-1], grouped[:kept])


@kernel
def count_mutual(arcs: Arcs) -> int:
    """The number of edges that are listed in both directions."""
    outgoing, incoming = arcs
    seen_by = np.zeros(len(outgoing.start), np.uint32)
    mutual = 0
    for vertex in range(len(outgoing.start) - 1):
        for i in range(outgoing.start[vertex], outgoing.start[vertex + 1]):
            seen_by[outgoing.item[i]] = vertex + 1
        for i in range(incoming.start[vertex], incoming.start[vertex + 1]):
            mutual += seen_by[incoming.item[i]] == vertex + 1
    return mutual // 2


@kernel
def neighbour_values(arcs: Arcs, held: Lists, vertices: Ids, values: int, limit: int) -> Lists:
    """The distinct values around each of `vertices`.

    Stops after the first list longer than `limit`, and leaves the later ones empty.
    """
    start = np.zeros(len(vertices) + 1, np.int64)
    found = np.empty(2 * values + 2, np.uint32)
    seen_by = np.zeros(values, np.uint32)
    end = 0
    for row, vertex in enumerate(vertices):
        if end + values >= len(found):
            found = np.concatenate((found, found))
        for side in (arcs.outgoing, arcs.incoming):
            for i in range(side.start[vertex], side.start[vertex + 1]):
                neighbour = side.item[i]
                for j in range(held.start[neighbour], held.start[neighbour + 1]):
                    value = found[end] = held.item[j]
                    end += seen_by[value] != row + 1
                    seen_by[value] = row + 1
        start[row + 1] = end
        if end - start[row] > limit:
            start[row + 1 :] = end
            break
    return Lists(start, found[:end])
