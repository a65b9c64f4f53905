"""Between Arrow's lists and the kernels' lists, and Arrow tables as bytes."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.kernels.sparse import Lists, offsets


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


def to_bytes(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def from_bytes(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
