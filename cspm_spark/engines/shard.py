"""A shard of the factorised inverted database, and how merges rewrite it.

positions(c, L) = users(c) ∩ users(L), so a shard keeps two short lists for each vertex, its
coresets and its cover, and never their product. Leafsets are numbered: first the single
values, then one for each merge.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Ids, Ints, helper, kernel, prefetch
from cspm_spark.arrays.csr import CsrLists, compact, pair_keys, transpose

_BLOCK = 4096


class Pairs(NamedTuple):
    """Pairs of leafsets."""

    left: Ids
    right: Ids

    def keys(self) -> Ints:
        """One sortable number for each pair, whichever way round it is."""
        return pair_keys(np.minimum(*self), np.maximum(*self))

    @staticmethod
    def of(keys: Ints) -> "Pairs":
        return Pairs((keys >> 32).astype(np.uint32), keys.astype(np.uint32))

    @staticmethod
    def join(parts: "Iterable[Pairs]") -> "Pairs":
        none = np.empty(0, np.uint32)
        return Pairs(*map(np.concatenate, zip((none, none), *parts, strict=True)))


class CompactShard(NamedTuple):
    """The compact form of a shard: what is stored and sent."""

    cores: CsrLists
    covers: CsrLists
    leafsets: int


class ShrinkingLists(NamedTuple):
    """Lists that get shorter in place: list `i` is `item[first[i]:stop[i]]`."""

    first: Ints
    stop: Ints
    item: Ids

    def compact(self) -> CsrLists:
        return compact(self.first, self.stop, self.item)


class Shard(NamedTuple):
    """The working form of a shard."""

    cores: CsrLists  # by vertex
    covers: ShrinkingLists  # by vertex, in no set order
    users: ShrinkingLists  # by leafset, ascending
    free: int  # where the users of the next union go


def loop_order(core_sizes: Ints, cover_sizes: Ints) -> Ints:
    """An order of the vertices in which the kernels' short loops have predictable lengths.

    Vertices move only within a block, since those with close ids often share leafsets."""
    block = np.arange(len(cover_sizes)) // _BLOCK
    return np.lexsort((core_sizes << 32 | cover_sizes, block))


def open_shard(vertices: CompactShard) -> Shard:
    """Index the vertices. Later merges rewrite `vertices.covers.item` in place."""
    start, item = vertices.covers
    users = transpose(vertices.covers, vertices.leafsets)
    # Each user of a union shortens one cover, so all unions together fit in as much again.
    room = np.zeros(2 * len(item) + 1, np.uint32)
    room[: len(item)] = users.item
    return Shard(
        vertices.cores,
        ShrinkingLists(start[:-1], start[1:].copy(), item),
        ShrinkingLists(users.start[:-1], users.start[1:].copy(), room),
        len(item),
    )


def close_shard(shard: Shard) -> CompactShard:
    return CompactShard(shard.cores, shard.covers.compact(), len(shard.users.first))


def merge(shard: Shard, merges: Pairs) -> Shard:
    """Apply merges in order. The old shard shares the arrays and must not be used again."""
    first, stop, item = shard.users
    new = np.zeros(len(merges.left), np.int64)
    users = ShrinkingLists(np.concatenate((first, new)), np.concatenate((stop, new)), item)
    return Shard(shard.cores, shard.covers, users, _merge(shard.covers, users, merges, shard.free))


@kernel
def _merge(covers: ShrinkingLists, users: ShrinkingLists, merges: Pairs, free: int) -> int:
    union = len(users.first) - len(merges.left)
    for step in range(len(merges.left)):
        left, right = merges.left[step], merges.right[step]
        users.first[union] = free
        free = users.stop[union] = move_common(users, left, right, free)
        for u in range(users.first[union], free):
            vertex = users.item[u]
            look_ahead(covers, users.item, u, free)
            kept = np.uint64(covers.first[vertex])
            for i in range(kept, np.uint64(covers.stop[vertex])):
                leafset = covers.item[i]
                covers.item[kept] = leafset
                kept += np.uint64((leafset != left) & (leafset != right))
            covers.item[kept] = union
            covers.stop[vertex] -= 1
        union += 1
    return free


@helper
def look_ahead(covers: ShrinkingLists, users: Ids, at: int, stop: int) -> None:
    """Fetch the covers of the next users. Waiting for memory is most of a pass over them."""
    far = users[np.uint64(min(at + 6, stop - 1))]
    prefetch(covers.first, far)
    prefetch(covers.stop, far)
    near = covers.first[users[np.uint64(min(at + 3, stop - 1))]]
    prefetch(covers.item, near)
    prefetch(covers.item, near + 16)


@helper
def _first_from(item: Ids, first: Any, stop: Any, least: int) -> Any:
    while first < stop:
        middle = (first + stop) >> np.uint64(1)
        first, stop = (middle + np.uint64(1), stop) if item[middle] < least else (first, middle)
    return first


@helper
def move_common(users: ShrinkingLists, left: int, right: int, free: int) -> int:
    """Move the vertices in both ascending lists to `free`, without a branch to mispredict."""
    item = users.item
    i, stop_i = np.uint64(users.first[left]), np.uint64(users.stop[left])
    j, stop_j = np.uint64(users.first[right]), np.uint64(users.stop[right])
    if i == stop_i or j == stop_j:
        return free
    i = kept_i = _first_from(item, i, stop_i, item[j])
    j = kept_j = _first_from(item, j, stop_j, item[min(i, stop_i - np.uint64(1))])
    end = np.uint64(free)
    while i < stop_i and j < stop_j:
        a, b = item[i], item[j]
        item[kept_i], item[kept_j], item[end] = a, b, a
        kept_i += np.uint64(a < b)
        kept_j += np.uint64(b < a)
        end += np.uint64(a == b)
        i += np.uint64(a <= b)
        j += np.uint64(b <= a)
    moved = end - np.uint64(free)
    for side, rest in ((left, i), (right, j)):
        for k in range(rest, np.uint64(users.stop[side]) if moved else rest):
            item[k - moved] = item[k]
        users.stop[side] -= np.int64(moved)
    return free + int(np.int64(moved))
