"""Between Arrow's lists and the kernels' lists."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged import Lists, Rows, offsets

_ENTRY = np.dtype([("key", "<u4"), ("tally", "<i8")])


def whole(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def as_ids(column: pa.ChunkedArray | pa.Array) -> np.ndarray:
    """A writable copy, since a read-only array would have kernels compiled a second time."""
    return np.asarray(column).astype(np.uint32)


def to_lists(column: pa.ChunkedArray | pa.Array) -> Lists:
    return Lists(offsets(np.asarray(pc.list_value_length(column))), as_ids(pc.list_flatten(column)))


def from_lists(lists: Lists, names: pa.Array | None = None) -> pa.Array:
    """The lists as numbers, or as the names that the numbers stand for."""
    items = pa.array(lists.item.view(np.int32))
    starts = pa.array(lists.start, pa.int32())
    return pa.ListArray.from_arrays(starts, items if names is None else names.take(items))


def from_rows(rows: Rows) -> pa.Array:
    """Each row as a byte string, which Spark moves far faster than a list."""
    entries = np.empty(len(rows.key), _ENTRY)
    entries["key"], entries["tally"] = rows.key, rows.tally
    buffers = [None, pa.py_buffer(rows.start * _ENTRY.itemsize), pa.py_buffer(entries)]
    return pa.Array.from_buffers(pa.large_binary(), len(rows.start) - 1, buffers).cast(pa.binary())


def to_rows(column: pa.ChunkedArray | pa.Array) -> Rows:
    start, data = to_bytes_by_row(column)
    entries = data.view(_ENTRY)
    return Rows(start // _ENTRY.itemsize, entries["key"].copy(), entries["tally"].copy())


def to_bytes_by_row(column: pa.ChunkedArray | pa.Array) -> tuple[Ints, np.ndarray]:
    """The offsets of text or binary cells, and a read-only view of their bytes."""
    column = whole(column.cast(pa.large_binary()))
    start = offsets(np.asarray(pc.binary_length(column)))
    if not start[-1]:
        return start, np.frombuffer(b"", np.uint8)
    first = int(np.frombuffer(column.buffers()[1], np.int64)[column.offset])
    data = np.frombuffer(column.buffers()[2], np.uint8, int(start[-1]), first)
    data.flags.writeable = False
    return start, data
