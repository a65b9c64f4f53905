"""Ragged arrays in compressed sparse rows: lists of ids, and rows of counts."""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Flags, Ids, Ints, helper, kernel

T = TypeVar("T")


class CsrLists(NamedTuple):
    """List `i` is `item[start[i]:start[i + 1]]`."""

    start: Ints
    item: Ids

    @staticmethod
    def of_one_each(items: Ids) -> "CsrLists":
        return CsrLists(np.arange(len(items) + 1), items)

    @staticmethod
    def of(lists: Sequence[Sequence[int]]) -> "CsrLists":
        lengths = np.array([len(items) for items in lists], np.int64)
        return CsrLists(offsets(lengths), np.fromiter(chain.from_iterable(lists), np.uint32))

    def as_tuples(self) -> list[tuple[int, ...]]:
        items = self.item.tolist()
        return [tuple(items[first:stop]) for first, stop in pairwise(self.start.tolist())]

    def filled(self) -> Iterator[tuple[int, Ids]]:
        """The lists that are not empty, with their numbers."""
        for number in np.flatnonzero(self.lengths()).tolist():
            yield number, self.item[self.start[number] : self.start[number + 1]]

    def where(self, kept: Flags) -> "CsrLists":
        """Without the items that are not kept."""
        return CsrLists(offsets(kept)[self.start], self.item[kept])

    def only(self, kept: Flags) -> "CsrLists":
        """With the other lists emptied."""
        return compact(self.start[:-1], np.where(kept, self.start[1:], self.start[:-1]), self.item)

    def section(self, first: int, stop: int) -> "CsrLists":
        start = self.start[first : stop + 1]
        return CsrLists(start - start[0], self.item[start[0] : start[-1]])

    def take(self, rows: NDArray[Any]) -> "CsrLists":
        return compact(self.start[rows], self.start[rows + 1], self.item)

    def lengths(self) -> Ints:
        return self.start[1:] - self.start[:-1]

    def sums(self, amount: NDArray[Any]) -> NDArray[Any]:
        """For each list, the sum of its items' amounts."""
        sums, filled = np.zeros(len(self.start) - 1, amount.dtype), self.lengths() > 0
        sums[filled] = np.add.reduceat(amount[self.item], self.start[:-1][filled])
        return sums

    def parent_rows(self) -> Ids:
        """For each item, the number of its list."""
        return np.repeat(np.arange(len(self.start) - 1, dtype=np.uint32), self.lengths())


class CsrMatrix(NamedTuple):
    """Sparse rows of counts. Shards count in 32 bits; sums over shards have 64."""

    start: Ints
    key: Ids
    tally: NDArray[Any]

    @staticmethod
    def none(rows: int) -> "CsrMatrix":
        return CsrMatrix(
            np.zeros(rows + 1, np.int64), np.empty(0, np.uint32), np.empty(0, np.int64)
        )

    def section(self, first: int, stop: int) -> "CsrMatrix":
        start = self.start[first : stop + 1]
        span = slice(start[0], start[-1])
        return CsrMatrix(start - start[0], self.key[span], self.tally[span])

    def where(self, kept: Flags) -> "CsrMatrix":
        return CsrMatrix(*CsrLists(self.start, self.key).where(kept), self.tally[kept])

    def take(self, rows: NDArray[Any]) -> "CsrMatrix":
        start, key = CsrLists(self.start, self.key).take(rows)
        return CsrMatrix(start, key, CsrLists(self.start, self.tally).take(rows).item)

    def parent_rows(self) -> Ids:
        return CsrLists(self.start, self.key).parent_rows()

    def dense(self, width: int) -> Ints:
        table = np.zeros((len(self.start) - 1, width), np.int64)
        table[self.parent_rows(), self.key] = self.tally
        return table

    def sums(self) -> Ints:
        return np.diff(offsets(self.tally)[self.start])


def offsets(lengths: NDArray[Any]) -> Ints:
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=start[1:])
    return start


@kernel
def compact(first: Ints, stop: Ints, item: NDArray[Any]) -> CsrLists:
    """Copy the runs `item[first[i]:stop[i]]` next to each other."""
    start = np.zeros(len(first) + 1, np.int64)
    for row in range(len(first)):
        start[row + 1] = start[row] + stop[row] - first[row]
    packed = np.empty(start[-1], item.dtype)
    for row in range(len(first)):
        for i in range(stop[row] - first[row]):
            packed[np.uint64(start[row] + i)] = item[np.uint64(first[row] + i)]
    return CsrLists(start, packed)


def take_rows(columns: T, rows: Any) -> T:
    """Some rows of an array or a ragged one, or of each of those in a tuple or a list."""
    whole: Any = columns
    if isinstance(whole, CsrLists | CsrMatrix | pa.Array | pa.Table):
        whole = whole.take(rows)
    elif isinstance(whole, tuple | list):
        whole = getattr(whole, "_make", list)(take_rows(part, rows) for part in whole)
    elif whole is not None:
        whole = whole[rows]
    return cast(T, whole)


def stack(parts: Sequence[T]) -> T:
    """The rows of one part after another's. The parts are of a kind that `take_rows` takes."""
    first: Any = parts[0]
    stacked: Any = first
    if isinstance(first, CsrLists | CsrMatrix):
        if parts[1:]:
            start, *cells = zip(*parts, strict=True)
            lengths = np.concatenate([one[1:] - one[:-1] for one in start])
            stacked = cast(Any, type(first))(offsets(lengths), *map(np.concatenate, cells))
    elif isinstance(first, tuple | list):
        stacked = getattr(first, "_make", list)(map(stack, zip(*parts, strict=True)))
    elif first is not None:
        concatenate: Any = pa.concat_arrays if isinstance(first, pa.Array) else np.concatenate
        stacked = concatenate(parts)
    return cast(T, stacked)


def look_up(keys: Ints, ascending: Ints, values: NDArray[Any]) -> NDArray[Any]:
    """The value of each key, and zero for one that is not there."""
    place = np.searchsorted(ascending, keys)
    place[np.append(ascending, -1)[place] != keys] = len(ascending)
    return np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])[place]


def even_ranges(sizes: NDArray[Any], parts: int) -> list[slice]:
    """At most `parts` ranges of rows that are not empty, and of about equal size."""
    return [slice(*bounds) for bounds in pairwise(even_cuts(offsets(sizes), parts).tolist())]


def even_cuts(start: Ints, parts: int) -> Ints:
    """Cut a ragged array into at most `parts` non-empty ranges of about equal weight."""
    inner = np.searchsorted(start, np.arange(1, parts) * (start[-1] / parts))
    return np.array(sorted({0, *inner.tolist(), len(start) - 1}), np.int64)


@kernel
def sum_rows(sources: CsrLists, rows: CsrMatrix, width: int) -> CsrMatrix:
    """For each list, the sum of the rows that it names. Tallies are above zero."""
    start, room = np.zeros(len(sources.start), np.int64), 0
    for row in range(len(start) - 1):
        entries = 0
        for source in sources.item[sources.start[row] : sources.start[row + 1]]:
            entries += rows.start[source + 1] - rows.start[source]
        room += min(entries, width)
    key, tally = np.empty(room + 1, np.uint32), np.empty(room, np.int64)
    sums = np.zeros(width, np.int64)
    for row in range(len(start) - 1):
        end = start[row]
        for source in sources.item[sources.start[row] : sources.start[row + 1]]:
            for i in range(np.uint64(rows.start[source]), np.uint64(rows.start[source + 1])):
                end = accumulate(sums, key, end, rows.key[i], rows.tally[i])
        flush(sums, key, tally, start[row], end)
        start[row + 1] = end
    return CsrMatrix(start, key[: start[-1]], tally[: start[-1]])


@helper
def new_matrix(rows: int, width: int) -> CsrMatrix:
    room = 2 * width + 65536
    return CsrMatrix(
        np.zeros(rows + 1, np.int64), np.empty(room, np.uint32), np.empty(room, np.uint32)
    )


@helper
def grown(out: CsrMatrix) -> CsrMatrix:
    """In long steps: copying takes time, while room that is never written takes no memory."""
    key, tally = np.empty(4 * len(out.key), np.uint32), np.empty(4 * len(out.key), np.uint32)
    for i in range(len(out.key)):
        key[i], tally[i] = out.key[i], out.tally[i]
    return CsrMatrix(out.start, key, tally)


@helper
def trimmed(out: CsrMatrix) -> CsrMatrix:
    return CsrMatrix(out.start, out.key[: out.start[-1]], out.tally[: out.start[-1]])


@helper
def accumulate(sums: NDArray[Any], key: Ids, end: int, name: int, amount: float) -> int:
    """Add to a dense sum and list its key if it is new. `key` needs one spare slot."""
    key[np.uint64(end)] = name
    before = sums[name]
    sums[name] = before + amount
    return end + int(before == 0)


@helper
def flush(sums: NDArray[Any], key: Ids, tally: NDArray[Any], first: int, end: int) -> None:
    """Move the listed sums into a sparse row, which leaves `sums` all zero."""
    for i in range(np.uint64(first), np.uint64(end)):
        tally[i] = sums[key[i]]
        sums[key[i]] = 0


@helper
def bucket_cursors(keys: Ids, width: int) -> Ints:
    """Begin a counting sort: `cursor[key + 1]` is where the next `key` goes.

    Once every key is placed, `cursor[:-1]` holds the offsets of the buckets.
    """
    cursor = np.zeros(width + 2, np.int64)
    for key in keys:
        cursor[key + 2] += 1
    for i in range(2, width + 2):
        cursor[i] += cursor[i - 1]
    return cursor


@kernel
def transpose(lists: CsrLists, width: int) -> CsrLists:
    """For each item below `width`, the ascending numbers of the lists that hold it."""
    start = bucket_cursors(lists.item, width)
    holder = np.empty(len(lists.item), np.uint32)
    for row in range(len(lists.start) - 1):
        for i in range(np.uint64(lists.start[row]), np.uint64(lists.start[row + 1])):
            slot = lists.item[i] + 1
            holder[np.uint64(start[slot])] = row
            start[slot] += 1
    return CsrLists(start[:-1], holder)


def as_array(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def as_ids(column: pa.ChunkedArray | pa.Array) -> np.ndarray:
    """A writable copy, since a read-only array would have kernels compiled a second time."""
    return np.asarray(column).astype(np.uint32)


def to_lists(column: pa.ChunkedArray | pa.Array) -> CsrLists:
    return CsrLists(
        offsets(np.asarray(pc.list_value_length(column))), as_ids(pc.list_flatten(column))
    )


def from_lists(lists: CsrLists, names: pa.Array | None = None) -> pa.Array:
    """The lists as numbers, or as the names that the numbers stand for."""
    items = pa.array(lists.item.view(np.int32))
    starts = pa.array(lists.start, pa.int32())
    return pa.ListArray.from_arrays(starts, items if names is None else names.take(items))


def sums_by(keys: list[str], *parts: pa.Table) -> pa.Table:
    """The sums of the other columns, for each distinct row of these."""
    table = pa.concat_tables(parts)
    others = [name for name in table.column_names if name not in keys]
    sums = table.group_by(keys, use_threads=False).aggregate([(name, "sum") for name in others])
    return pa.table({key: sums[key] for key in keys} | {n: sums[f"{n}_sum"] for n in others})


def group_rows(groups: NDArray[Any]) -> Iterator[tuple[int, Ids]]:
    """Each number that occurs, from zero on, and the rows that have it."""
    each = CsrLists.of_one_each(groups.astype(np.uint32, copy=False))
    return transpose(each, int(groups.max(initial=0)) + 1).filled()


def split_rows(columns: T, groups: NDArray[Any]) -> Iterator[tuple[int, T]]:
    """Each number that occurs, with its rows of anything that `take_rows` takes."""
    return ((number, take_rows(columns, rows)) for number, rows in group_rows(groups))


def pair_keys(high: NDArray[Any], low: Any) -> Ints:
    """One number for each pair of 32-bit numbers. The keys sort as the pairs do."""
    keys: Ints = high.astype(np.int64) << 32 | low
    return keys


class KeyCounts(NamedTuple):
    key: Ints  # ascending
    sums: Ints  # by key, and perhaps by more

    @staticmethod
    def of(keys: Ints, counts: Ints) -> "KeyCounts":
        order = np.argsort(keys, kind="stable")  # which is quick where runs are sorted already
        first = np.flatnonzero(np.diff(keys[order], prepend=keys[order[:1]] - 1))
        return KeyCounts(keys[order[first]], np.add.reduceat(counts[order], first, dtype=np.int64))

    @staticmethod
    def none() -> "KeyCounts":
        return KeyCounts(*np.empty((2, 0), np.int64))

    def plus(self, *others: "KeyCounts") -> "KeyCounts":
        return KeyCounts.of(*stack([self, *others]))

    def at(self, keys: Ints) -> Ints:
        return look_up(keys, *self)
