"""From an attribute table of any shape to one row for each value."""

import ast
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged import whole
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.meaning.ids import IdColumn
from cspm_spark.inputs.names import BARE, Shape, is_pair
from cspm_spark.inputs.options import InputOptions
from cspm_spark.inputs.spelling import NO_TEXT, folded, in_digits, respelled, spell, without_empty

_QUOTED = "|".join(rf"{mark}(?:[^{mark}\\]|\\.)*{mark}" for mark in "'\"")
_BARE = r"""[^\s,'"\[\]{}][^,"\[\]{}]*"""
_ITEM = rf"\s*(?:{_QUOTED}|{_BARE})\s*"
_ITEMS = rf"(?:(?:{_ITEM},)*(?:{_ITEM})?|(?:\s*(?:{_QUOTED}))*)\s*"  # NumPy writes no commas
LIST = rf"\[{_ITEMS}\]|\{{{_ITEMS}\}}|\((?:(?:{_QUOTED}),?\s*)*\)"
SURELY_A_LIST = r"""[,'"]|^\[[\d\s]*\]$"""  # `{x}` and `[x]` may be words in brackets
_NOTHING = ("null", "NULL", "None", "nan")


def _item(text: str, in_braces: bool) -> list[str | None]:
    if text[0] not in "'\"":
        text = text.strip()
        numbers = not in_braces and re.fullmatch(r"[-+\d.e\s]+", text)
        return [*text.split()] if numbers else [None if text in _NOTHING else text]
    if "\\" not in text:
        return [text[1:-1]]
    if not (in_braces and text[0] == '"'):
        for read in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError), warnings.catch_warnings(action="ignore"):
                return [read(text).encode().decode()]
    return [re.sub(r"\\(.)", r"\1", text[1:-1])]


def _items(cell: str) -> list[str | None]:
    found = re.findall(f"{_QUOTED}|{_BARE}", cell[1:-1])
    return [item for text in found for item in _item(text, cell[0] == "{")]


def parse_lists(cells: pa.Array) -> pa.Array:
    """A cell that is no list is a list of itself."""
    coded = pc.dictionary_encode(cells)
    texts = coded.dictionary
    are_lists = pc.match_substring_regex(texts, f"^({LIST})$").to_pylist()
    lists = [
        _items(t) if is_list else [t]
        for t, is_list in zip(texts.to_pylist(), are_lists, strict=True)
    ]
    return pa.array(lists, pa.list_(pa.string())).take(coded.indices)


class _AttributeCells(NamedTuple):
    row: pa.Array
    attribute: pa.Array
    cell: pa.Array

    def explode(self, lists: pa.Array) -> "_AttributeCells":
        """An empty or null list becomes one null cell, to be counted as a missing value."""
        filled = pc.fill_null(pc.greater(pc.list_value_length(lists), 0), False)
        lists = pc.if_else(filled, lists, pa.scalar([None], lists.type))
        parent = pc.list_parent_indices(lists)
        return _AttributeCells(
            self.row.take(parent), self.attribute.take(parent), pc.list_flatten(lists)
        )

    def below(self, key: pa.Array | str, cell: pa.Array) -> "_AttributeCells":
        nested = pc.binary_join_element_wise(self.attribute, key, ".")
        return _AttributeCells(
            self.row, pc.if_else(pc.equal(self.attribute, BARE), key, nested), cell
        )


def _entries(kind: pa.DataType) -> tuple[str, str] | None:
    """The names of a map's key and value, be it only a list of such pairs."""
    if pa.types.is_map(kind):
        return kind.key_field.name, kind.item_field.name
    is_records = pa.types.is_list(kind) and pa.types.is_struct(kind.value_type)
    return is_pair(part.name for part in kind.value_type) if is_records else None


def _is_vector(kind: pa.DataType) -> bool:
    """Spark ML's, sparse or dense."""
    parts = {part.name for part in kind} if pa.types.is_struct(kind) else set()
    return parts - {"size", "indices"} == {"type", "values"} and "indices" in parts


def _ones(vectors: pa.Array, column: str) -> pa.Array:
    values, indices = (pc.struct_field(vectors, name) for name in ("values", "indices"))
    numbers, row = np.asarray(values.flatten()), np.asarray(pc.list_parent_indices(values))
    if not np.isin(numbers, (0, 1)).all():
        raise InputError(
            f"column {column!r} holds ML vectors with numbers other than 0 and 1; "
            f"binarise them, or leave it out with {flag('exclude_columns')}"
        )
    place = np.arange(len(row)) - np.searchsorted(row, row)
    place[np.asarray(indices.is_valid())[row]] = np.asarray(indices.flatten())
    start = np.searchsorted(row[numbers == 1], np.arange(len(vectors) + 1))
    return pa.ListArray.from_arrays(start, place[numbers == 1])


def _scalars(cells: _AttributeCells, column: str) -> Iterator[_AttributeCells]:
    kind = cells.cell.type
    if pair := _entries(kind):
        entry = pa.struct([kind.key_field, kind.item_field]) if pa.types.is_map(kind) else None
        cells = cells.explode(cells.cell.cast(pa.list_(entry)) if entry else cells.cell)
        keys, items = (pc.struct_field(cells.cell, [part]) for part in pair)
        yield from _scalars(cells.below(spell(keys, column), items), column)
    elif _is_vector(kind):
        yield cells.explode(_ones(cells.cell, column))
    elif pa.types.is_struct(kind):
        for part, cell in zip(kind, cells.cell.flatten(), strict=True):
            yield from _scalars(cells.below(part.name, cell), column)
    elif pa.types.is_list(kind):
        yield from _scalars(cells.explode(cells.cell), column)
    else:
        yield cells


@dataclass(frozen=True)
class Melt:
    """Gives `(id, attribute, text, literal)`. Literal text is never taken for a number."""

    shape: Shape
    id: IdColumn
    id_type: pa.DataType
    untyped: frozenset[str]
    options: InputOptions
    declared_lists: bool  # whether Neo4j's headers are heeded
    spelled_lists: frozenset[str] = frozenset()  # the attributes whose cells are such lists

    def __call__(self, table: pa.Table) -> pa.Table:
        ids = self.id.read(table, self.id_type)
        rows = pa.array(np.arange(len(table)))
        parts = []
        for column in self.shape.values:
            cell = whole(table[column])
            for cells in _scalars(
                _AttributeCells(rows, self._attribute(table, column), cell), column
            ):
                literal = cells.cell.type == pa.string() and column not in self.untyped
                cells = self._split(cells._replace(cell=spell(cells.cell, column)), column)
                text = pc.if_else(pc.is_valid(cells.attribute), self._tidy(cells), NO_TEXT)
                part = {
                    "id": ids.take(cells.row),
                    "attribute": pc.fill_null(cells.attribute, BARE),
                    "text": text,
                    "literal": pa.repeat(literal, len(text)),
                }
                parts.append(pa.table(part))
        return pa.concat_tables(parts)

    def _attribute(self, table: pa.Table, column: str) -> pa.Array:
        if self.shape.attribute:
            return spell(whole(table[self.shape.attribute]), self.shape.attribute)
        kind = table[column].type
        names_itself = _entries(kind) or (pa.types.is_struct(kind) and not _is_vector(kind))
        bare = self.shape.kind == "long" or (names_itself and len(self.shape.values) == 1)
        return pa.repeat(BARE if bare else self._declared(column) or column, len(table))

    def _declared(self, column: str) -> str | None:
        """The name of a column that Neo4j's header calls a list."""
        heeded = self.declared_lists and column not in self.options.categorical
        found = re.fullmatch(r"(.+):\w+\[\]|(:LABEL)", column)
        return (found[1] or found[2]) if found and heeded else None

    def _tidy(self, cells: _AttributeCells) -> pa.Array:
        dropped, text = pa.array(self.options.drop_values, pa.string()), cells.cell
        if self.options.fold_values:
            text, dropped = without_empty(respelled(text, folded)), respelled(dropped, folded)
        gone = pc.is_in(text, dropped) if len(dropped) else None
        if any("=" in value for value in self.options.drop_values):
            name = (
                respelled(cells.attribute, folded) if self.options.fold_values else cells.attribute
            )
            for spelled in (text, in_digits(text)):
                gone = pc.or_(
                    gone, pc.is_in(pc.binary_join_element_wise(name, spelled, "="), dropped)
                )
        return text if gone is None else pc.if_else(gone, NO_TEXT, text)

    def _split(self, cells: _AttributeCells, column: str) -> _AttributeCells:
        separator, only = self.options.list_separator, self.options.list_columns
        if self._declared(column):
            separator, only = separator or ";", ()
        if separator is None and not self.spelled_lists:
            return cells
        items = pc.split_pattern(cells.cell, ",", max_splits=0)
        if separator is not None:
            split = pc.split_pattern(cells.cell, separator)
            chosen = not only or column in only or pc.is_in(cells.attribute, pa.array(only))
            items = pc.if_else(chosen, split, items)
        spelled = pc.is_in(cells.attribute, pa.array(list(self.spelled_lists), pa.string()))
        if pc.any(spelled).as_py():
            items = pc.if_else(
                spelled, parse_lists(pc.if_else(spelled, cells.cell, NO_TEXT)), items
            )
        cells = cells.explode(items)
        text = cells.cell if separator is None else pc.utf8_trim_whitespace(cells.cell)
        return cells._replace(cell=without_empty(text))
