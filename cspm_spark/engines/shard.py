"""A shard of the factorised inverted database, and how merges rewrite it.

positions(c, L) = users(c) ∩ users(L), so a shard keeps the coresets of each vertex and the users
of each leafset, and never their product. Leafsets are numbered: first the single values, then one
for each merge.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Ids, Ints, helper, kernel
from cspm_spark.arrays.csr import CsrLists, compact, pair_keys, transpose

_BLOCK = 4096
MOST_STRATA = 64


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


class Shard(NamedTuple):
    cores: CsrLists  # by vertex
    users: CsrLists  # by leafset, ascending
    stratum: Ids = np.empty(0, np.uint32)  # by vertex; the search does not need it

    @staticmethod
    def of(cores: CsrLists, covers: CsrLists, leafsets: int) -> "Shard":
        return Shard(cores, transpose(covers, leafsets))

    def covers(self) -> CsrLists:
        """By vertex, the leafsets that it uses."""
        return transpose(self.users, len(self.cores.start) - 1)

    def merged(self, merges: Pairs) -> "Shard":
        """After these merges, in order."""
        return self._replace(users=compact(*_merged(self.users, merges)))


class ShrinkingLists(NamedTuple):
    """Lists that get shorter in place: list `i` is `item[first[i]:stop[i]]`."""

    first: Ints
    stop: Ints
    item: Ids


def strata(degree: Ints) -> Ids:
    """floor(log2(d^2)), in integers. Vertices are compared only with those of their stratum."""
    squares = np.maximum(degree, 1).astype(np.uint64) ** np.uint64(2)
    powers = np.uint64(1) << np.arange(MOST_STRATA, dtype=np.uint64)
    return (np.searchsorted(powers, squares, side="right") - 1).astype(np.uint32)


def loop_order(core_sizes: Ints, cover_sizes: Ints) -> Ints:
    """An order of the vertices in which the kernels' short loops have predictable lengths.

    Vertices move only within a block, since those with close ids often share leafsets."""
    block = np.arange(len(cover_sizes)) // _BLOCK
    return np.lexsort((core_sizes << 32 | cover_sizes, block))


@kernel
def _merged(users: CsrLists, merges: Pairs) -> ShrinkingLists:
    lists, known, free = with_room(users, len(merges.left)), len(users.start) - 1, len(users.item)
    for step in range(len(merges.left)):
        free = move_common(lists, merges.left[step], merges.right[step], known + step, free)
    return lists


@helper
def with_room(users: CsrLists, unions: int) -> ShrinkingLists:
    """A copy. Each user of a union shortens one cover, so all unions fit in as much again."""
    item, none = np.empty(2 * len(users.item) + 1, np.uint32), np.zeros(unions, np.int64)
    for i in range(len(users.item)):
        item[i] = users.item[i]
    return ShrinkingLists(np.append(users.start[:-1], none), np.append(users.start[1:], none), item)


@helper
def _first_from(item: Ids, first: Any, stop: Any, least: int) -> Any:
    while first < stop:
        middle = (first + stop) >> np.uint64(1)
        first, stop = (middle + np.uint64(1), stop) if item[middle] < least else (first, middle)
    return first


@helper
def move_common(users: ShrinkingLists, left: int, right: int, union: int, free: int) -> int:
    """Move the users of both to the union, whose list begins at `free`, and return its end.

    The loop has no branch to mispredict."""
    item = users.item
    users.first[union] = users.stop[union] = free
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
    users.stop[union] += np.int64(moved)
    return int(users.stop[union])
