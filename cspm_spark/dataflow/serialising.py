"""Objects as bytes, for Spark to cache and shuffle. The bytes never outlive a run."""

import io
import pickle
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.ragged import CsrLists, CsrMatrix, offsets


def _narrowed(table: pa.Table) -> pa.Table:
    for place, column in enumerate(table.columns):
        if column.type == pa.int64():
            with suppress(pa.ArrowInvalid):
                table = table.set_column(place, table.field(place).name, column.cast(pa.int32()))
    return table


def _table(data: bytes, schema: pa.Schema) -> pa.Table:
    table = pa.ipc.open_stream(data).read_all()
    return table if table.schema == schema else table.cast(schema)


def _array(table: pa.Table) -> pa.Array:
    return table[0].combine_chunks()


def _widened(data: bytes, narrow: str, wide: str) -> np.ndarray:
    return np.frombuffer(data, narrow).astype(wide)


def _ragged(
    kind: type[CsrLists | CsrMatrix], lengths: np.ndarray, *cells: np.ndarray
) -> CsrLists | CsrMatrix:
    return kind(offsets(lengths), *cells)


class _Pickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, pa.Table):  # a pickled slice would carry the whole table behind it
            sink, table = pa.BufferOutputStream(), _narrowed(thing)
            with pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write_table(table)
            return _table, (sink.getvalue().to_pybytes(), thing.schema)
        if isinstance(thing, pa.Array):
            return _array, (pa.table([thing], ["cells"]),)
        if isinstance(thing, CsrLists | CsrMatrix):
            return _ragged, (type(thing), np.diff(thing.start), *thing[1:])
        if isinstance(thing, np.ndarray) and thing.ndim == 1 and thing.dtype.kind in "iu":
            signed = thing.dtype.kind == "i" and thing.min(initial=0) < 0
            narrow = thing if signed else thing.astype(np.min_scalar_type(thing.max(initial=0)))
            return _widened, (narrow.tobytes(), narrow.dtype.str, thing.dtype.str)
        return NotImplemented


def serialise(thing: object) -> bytes:
    """Integers go in the narrowest type that holds them, and come back in their own."""
    sink = io.BytesIO()
    _Pickler(sink, protocol=5).dump(thing)
    return sink.getvalue()


def deserialise(data: bytes | bytearray | pa.Buffer) -> Any:
    return pickle.loads(data)
