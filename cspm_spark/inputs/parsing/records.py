"""JSON, and other Python objects, as rows. A map gives rows of an id, an attribute and a value."""

import ast
import datetime
import json
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs import names
from cspm_spark.inputs.casts import converted, matches
from cspm_spark.inputs.names import BARE, VALUES, is_pair
from cspm_spark.inputs.parsing.decoding import LONGEST_LINE, TextOrigin, check_lines
from cspm_spark.options import ReadingOptions

ARRAY_OF_OBJECTS = r"\s*\[\s*\{"
RECORDS = pa.schema({"id": pa.string(), "attribute": pa.string(), "value": pa.string()})


def cell_text(cell: object) -> str | None:
    if cell is None or (isinstance(cell, float | np.floating) and np.isnan(cell)):
        return None
    if isinstance(cell, datetime.datetime):
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None) if cell.tzinfo else cell
        return str(cell).removesuffix(" 00:00:00")
    return str(cell).lower() if isinstance(cell, bool | np.bool_) else str(cell)


def named_cells(attribute: str, cell: object) -> Iterator[tuple[str, str | None]]:
    if isinstance(cell, Mapping):
        for key, inner in cell.items():
            yield from named_cells(f"{attribute}.{key}" if attribute else str(key), inner)
    elif isinstance(cell, list | tuple | set | frozenset | np.ndarray):
        for inner in cell if len(cell) else [None]:
            if isinstance(inner, Mapping) and (pair := is_pair(map(str, inner))):
                yield from named_cells(attribute, {inner[pair[0]]: inner[pair[1]]})
            else:
                yield from named_cells(attribute, inner)
    else:
        yield attribute, cell_text(cell)


def flatten_records(records: Iterable[tuple[object, object]]) -> pa.Table:
    """`RECORDS` rows from pairs of an id and its value, list of values or mapping."""
    rows = [(cell_text(id_), *cell) for id_, held in records for cell in named_cells(BARE, held)]
    columns = zip(*rows, strict=True) if rows else ([], [], [])
    return pa.table([pa.array(column, pa.string()) for column in columns], schema=RECORDS)


def has_named_attributes(attributes: Iterable[str], label: str) -> bool:
    """Whether records are triples, rather than bare values."""
    names = set(attributes)
    if BARE in names and len(names) > 1:
        raise InputError(f"{label} gives some ids a list and others an object; use one form")
    return len(names) > 1 or not names <= {BARE, *VALUES}


def is_json_lines(head: str, options: ReadingOptions) -> bool:
    """A map is one object whose keys are ids; lines are objects whose keys are columns."""
    line, _, rest = head.strip().partition("\n")
    try:
        keys = list(json.loads(line))
    except (ValueError, TypeError, RecursionError):
        return line.rstrip().endswith("}") and rest.lstrip().startswith("{")
    return bool(rest or any(marks([*map(str, keys)], options) for marks, _ in names.ROLES.values()))


def without_timestamps(kind: pa.DataType) -> pa.DataType:
    """Arrow takes text that looks like a date for a timestamp. JSON has none."""
    return converted(kind, lambda part: pa.string() if pa.types.is_timestamp(part) else part)


def as_lines(data: bytes, place: TextOrigin) -> bytes:
    """An array of objects, with each on a line of its own."""
    if not re.match(ARRAY_OF_OBJECTS.encode(), data):
        return data
    return "\n".join(map(json.dumps, _loaded(data, place))).encode()


def parse_lines(data: bytes, schema: pa.Schema | None, place: TextOrigin) -> pa.Table:
    if not data.strip():
        return (schema or pa.schema([])).empty_table()
    try:
        return pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=LONGEST_LINE),
            pyarrow.json.ParseOptions(
                schema, unexpected_field_behavior="ignore" if schema else "infer"
            ),
        )
    except pa.ArrowException as error:
        check_lines(data, place)
        raise _explain(data, first_line(error), place) from None


def _explain(data: bytes, message: str, place: TextOrigin) -> InputError:
    rows = []
    for number, line in enumerate(data.split(b"\n"), 1):
        if line.strip():
            rows.append(number)
            try:
                if not isinstance(json.loads(line), dict):
                    raise ValueError("not an object")
            except (ValueError, RecursionError) as error:
                why = getattr(error, "msg", error)
                return place.error(
                    number,
                    f"{line[:80].decode(errors='replace')!r} is not a JSON object ({why}); fix it",
                )
    advice = "; give each field one type"
    if (row := re.search(r" in row (\d+)", message)) and len(data) < 1 << 24:
        return place.error(rows[int(row[1])], message.replace(row[0], "") + advice)
    return InputError(f"{place.file}: {message}{advice}")


class _Object(dict[str, Any]):
    """Keeps what a repeated key holds, where `json` would keep only the last."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        for key, value in pairs:
            self[key] = [self[key], value] if key in self else value


def _loaded(data: bytes, place: TextOrigin) -> Any:
    try:
        return json.loads(data.decode(), object_pairs_hook=_Object)
    except json.JSONDecodeError as error:
        raise place.error(
            error.lineno, f"{error.msg} at column {error.colno}; correct it"
        ) from None
    except (ValueError, RecursionError) as error:
        raise _unreadable(error, place) from None


def _unreadable(error: Exception, place: TextOrigin) -> InputError:
    """It is too deep, or has half a character."""
    return InputError(f"{place.file} cannot be read ({first_line(error)}); correct it")


def parse_map(data: bytes, place: TextOrigin) -> pa.Table:
    if not isinstance(held := _loaded(data, place), dict):
        raise InputError(
            f"{place.file} is a JSON {type(held).__name__}; "
            "save a map from each id to its values, or an object for each row"
        )
    try:
        return flatten_records(held.items())
    except (ValueError, RecursionError) as error:
        raise _unreadable(error, place) from None


# Lists and objects that are written into one cell.

_QUOTED = "|".join(rf"{mark}(?:[^{mark}\\]|\\.)*{mark}" for mark in "'\"")
_BARE = r"""[^\s,'"\[\]{}][^,"\[\]{}]*"""
_ITEM = rf"\s*(?:{_QUOTED}|{_BARE})\s*"
_ITEMS = rf"(?:(?:{_ITEM},)*(?:{_ITEM})?|(?:\s*(?:{_QUOTED}))*)\s*"  # NumPy writes no commas
BRACKETED = rf"\[{_ITEMS}\]|\{{{_ITEMS}\}}|\((?:(?:{_QUOTED}),?\s*)*\)"
_NOTHING = ("null", "NULL", "None", "nan")
_ENTRIES = pa.list_(pa.struct({"key": pa.string(), "value": pa.string()}))


def _item(text: str, in_braces: bool) -> list[str | None]:
    if text[0] not in "'\"":
        text = text.strip()
        numbers = not in_braces and re.fullmatch(r"[-+\d.e\s]+", text)
        return [*text.split()] if numbers else [None if text in _NOTHING else text]
    if "\\" not in text:
        return [text[1:-1]]
    if not (in_braces and text[0] == '"') and (read := _literal(text)) is not None:
        return [read]
    return [re.sub(r"\\(.)", r"\1", text[1:-1])]


def _literal(text: str) -> Any:
    """As JSON or Python writes it."""
    for read in (json.loads, ast.literal_eval):
        faults = ValueError, SyntaxError, TypeError, RecursionError, MemoryError
        with suppress(*faults), warnings.catch_warnings(action="ignore"):
            json.dumps(found := read(text), ensure_ascii=False).encode()  # no half characters
            return found
    return None


def _items(cell: str) -> list[str | None]:
    found = re.findall(f"{_QUOTED}|{_BARE}", cell[1:-1])
    return [item for text in found for item in _item(text, cell[0] == "{")]


def parse_lists(cells: pa.Array) -> pa.Array:
    """A cell that is no list is a list of itself."""
    coded = pc.dictionary_encode(cells)
    texts = zip(coded.dictionary.to_pylist(), matches(coded.dictionary, BRACKETED), strict=True)
    lists = [_items(text) if is_list.as_py() else [text] for text, is_list in texts]
    return pa.array(lists, pa.list_(pa.string())).take(coded.indices)


def as_object(cell: str) -> dict[Any, Any] | str:
    """Any other cell stays as it is."""
    found = _literal(cell) if cell.startswith("{") else None
    return found if isinstance(found, dict) else cell


def parse_objects(cells: pa.Array) -> pa.Array:
    """Lists of keys and values. A cell that is no object is a value without a key."""
    coded = pc.dictionary_encode(cells)
    objects = map(as_object, coded.dictionary.to_pylist())
    return pa.array([[*named_cells("", one)] for one in objects], _ENTRIES).take(coded.indices)
