"""Single Parquet files, read and written by this process."""

import re
import uuid
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from cspm_spark.errors import InputError, first_line
from cspm_spark.storage.locations import ArrowLocation, Entry, Location

MAGIC = b"PAR1"
_OF_A_STORE = re.compile(r"AWS Error|google::cloud|Azure Error")
# Spark's INT96 timestamps reach beyond nanoseconds' years, as the common 9999-12-31 does.
_INT96_UNIT = "us"


def _unreadable(path: object, why: object) -> InputError:
    if getattr(why, "errno", None) or _OF_A_STORE.search(str(why)):
        return InputError(f"cannot read {path}: {first_line(why)}")
    return InputError(
        f"{path} is truncated or not Parquet ({first_line(why)}); write or copy it "
        "again, or name its format with --edges-format or --attributes-format"
    )


def read_footer(entry: Entry) -> pq.ParquetFile:
    tail = entry.location.read(max(entry.size - 8, 0))
    if entry.size < 12 or not tail.endswith(MAGIC):
        raise _unreadable(entry.location, "it has no footer")
    footer = entry.location.read(max(entry.size - 8 - int.from_bytes(tail[:4], "little"), 0))
    try:
        return pq.ParquetFile(pa.BufferReader(footer), coerce_int96_timestamp_unit=_INT96_UNIT)
    except (OSError, pa.ArrowException) as error:
        raise _unreadable(entry.location, error) from None


def read_columns(file: pa.NativeFile, path: object, names: list[str] | None) -> pa.Table:
    """Those of the columns that the file has."""
    try:
        parquet = pq.ParquetFile(file, pre_buffer=True, coerce_int96_timestamp_unit=_INT96_UNIT)
        if parquet.num_row_groups:
            return parquet.read(names)
        empty = parquet.schema_arrow.empty_table()  # which older releases of pyarrow cannot read
        return empty.select([n for n in empty.column_names if names is None or n in names])
    except (OSError, pa.ArrowException) as error:
        raise _unreadable(path, error) from None


def batches_in(
    data: bytes | pa.Buffer, path: object, names: list[str] | None, rows: int = 2**16
) -> Iterator[pa.Table]:
    """At least one."""
    try:
        parquet = pq.ParquetFile(pa.BufferReader(data), coerce_int96_timestamp_unit=_INT96_UNIT)
        if not parquet.metadata.num_rows:
            yield read_columns(pa.BufferReader(data), path, names)
            return
        for batch in parquet.iter_batches(rows, columns=names):
            yield pa.Table.from_batches([batch])
    except (OSError, pa.ArrowException) as error:
        raise _unreadable(path, error) from None


def read_file(entry: Entry, names: list[str] | None = None) -> pa.Table:
    place = entry.location
    if isinstance(place, ArrowLocation):
        return place.reading(lambda file: read_columns(file, place, names))
    return read_columns(pa.BufferReader(place.read()), place, names)


def write_part(table: pa.Table, folder: Location, number: int) -> None:
    new_part(folder, number).write(encoded([table], table.schema))


def encoded(tables: Iterable[pa.Table], schema: pa.Schema) -> bytes:
    sink = pa.BufferOutputStream()
    # A dictionary seldom pays for numbers, and statistics of lists help no reader.
    lists = [column.name for column in schema if pa.types.is_list(column.type)]
    text = [column.name for column in schema if pa.types.is_string(column.type)]
    with pq.ParquetWriter(
        sink,
        schema,
        use_dictionary=[*text, *(f"{name}.list.element" for name in lists)],
        write_statistics=[name for name in schema.names if name not in lists],
    ) as writer:
        for table in tables:
            writer.write_table(table)
    return bytes(sink.getvalue())


def new_part(folder: Location, number: int) -> Location:
    """In an object store a part lies beside those that it replaces, so its name is its own."""
    own = f"-{uuid.uuid4().hex}" if folder.in_object_store else ""
    return folder / f"part-{number:05d}{own}.parquet"
