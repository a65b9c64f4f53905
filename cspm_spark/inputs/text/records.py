"""Python objects, such as JSON's, as rows of an id, an attribute and a value."""

import datetime
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa

from cspm_spark.errors import InputError
from cspm_spark.inputs.names import BARE, VALUES, is_pair

RECORDS = pa.schema({"id": pa.string(), "attribute": pa.string(), "value": pa.string()})


def as_text(cell: object) -> str | None:
    if cell is None or (isinstance(cell, float | np.floating) and np.isnan(cell)):
        return None
    if isinstance(cell, datetime.datetime):
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None) if cell.tzinfo else cell
        return str(cell).removesuffix(" 00:00:00")
    return str(cell).lower() if isinstance(cell, bool | np.bool_) else str(cell)


def _cells(attribute: str, cell: object) -> Iterator[tuple[str, str | None]]:
    if isinstance(cell, Mapping):
        for key, inner in cell.items():
            yield from _cells(f"{attribute}.{key}" if attribute else str(key), inner)
    elif isinstance(cell, list | tuple | set | frozenset | np.ndarray):
        for inner in cell if len(cell) else [None]:
            if isinstance(inner, Mapping) and (pair := is_pair(map(str, inner))):
                yield from _cells(attribute, {inner[pair[0]]: inner[pair[1]]})
            else:
                yield from _cells(attribute, inner)
    else:
        yield attribute, as_text(cell)


def flatten_records(records: Iterable[tuple[object, object]]) -> pa.Table:
    """`RECORDS` rows from pairs of an id and its value, list of values or mapping."""
    rows = [(as_text(id_), *cell) for id_, held in records for cell in _cells(BARE, held)]
    columns = zip(*rows, strict=True) if rows else ([], [], [])
    return pa.table([pa.array(column, pa.string()) for column in columns], schema=RECORDS)


def has_named_attributes(attributes: Iterable[str], label: str) -> bool:
    """Whether records are triples, rather than bare values."""
    names = set(attributes)
    if BARE in names and len(names) > 1:
        raise InputError(f"{label} gives some ids a list and others an object; use one form")
    return len(names) > 1 or not names <= {BARE, *VALUES}
