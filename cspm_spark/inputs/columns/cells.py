"""From an attribute table of any shape to one row for each value."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.csr import as_array
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs import casts
from cspm_spark.inputs.columns.types import CellCounts, most, without_missing
from cspm_spark.inputs.decisions import ambiguity, decide, is_notable
from cspm_spark.inputs.joining.ids import IdColumn
from cspm_spark.inputs.names import BARE, Shape, is_pair
from cspm_spark.inputs.parsing.records import BRACKETED, as_object, parse_lists, parse_objects
from cspm_spark.inputs.samples import LITERAL, TYPED, UNTYPED
from cspm_spark.options import ReadingOptions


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


def by_attribute(values: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The two parts of `city=Oslo`. Any other value is all text."""
    coded = values.dictionary_encode()
    parts = pc.extract_regex(coded.dictionary, "^(?P<name>[^=]+)=(?P<text>[^=]+)$").flatten()
    name, text = parts[0].fill_null(BARE), pc.coalesce(parts[1], coded.dictionary)
    return name.take(coded.indices).fill_null(BARE), text.take(coded.indices)


def _named(cells: _AttributeCells) -> _AttributeCells:
    name, text = by_attribute(cells.cell)
    if pc.all(bare := pc.equal(cells.attribute, BARE)).as_py():
        return _AttributeCells(cells.row, name, text)
    return _AttributeCells(cells.row, *map(pc.if_else, [bare] * 2, (name, text), cells[1:]))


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
        yield from _scalars(cells.below(casts.to_string(keys, column), items), column)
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
    """Gives `(id, attribute, text, origin)`."""

    shape: Shape
    id: IdColumn
    id_type: pa.DataType
    untyped: frozenset[str]
    options: ReadingOptions
    declared_lists: bool  # whether Neo4j's headers are heeded
    named_values: bool  # whether the bare value `city=Oslo` is of the attribute `city`
    splits: Mapping[str, str]  # by attribute: how its cells are split

    def __call__(self, table: pa.Table) -> pa.Table:
        ids = self.id.read(table, self.id_type)
        return pa.concat_tables(
            t for name in self.shape.values for t in self._melted(table, name, ids)
        )

    def counted(self, table: pa.Table) -> pa.Table:
        """Each distinct cell is melted once, and has its number of rows in place of an id."""
        parts: list[pa.Table] = []
        for name in self.shape.values:
            rows = table.select([*filter(None, [self.shape.attribute]), name])
            counts = pa.repeat(1, len(rows))
            if all(casts.is_scalar(kind) and kind != pa.null() for kind in rows.schema.types):
                rows = rows.group_by(rows.column_names, use_threads=False).aggregate(
                    [([], "count_all")]
                )
                rows, counts = rows.remove_column(rows.num_columns - 1), as_array(rows[-1])
            parts += self._melted(rows, name, counts)
        return pa.concat_tables(parts).rename_columns({"id": "n"})

    def _melted(self, table: pa.Table, column: str, ids: pa.Array) -> Iterator[pa.Table]:
        rows, attribute = pa.array(np.arange(len(table))), self._attribute(table, column)
        for cells in _scalars(_AttributeCells(rows, attribute, as_array(table[column])), column):
            is_text = cells.cell.type == pa.string()
            origin = UNTYPED if column in self.untyped else LITERAL if is_text else TYPED
            cells = self._split(cells._replace(cell=casts.to_string(cells.cell, column)), column)
            if self.named_values and self.shape.kind == "long" and is_text:
                cells = _named(self._split(_named(cells), column) if self.splits else cells)
                origin = pc.if_else(pc.equal(cells.attribute, BARE), origin, LITERAL)
            part = {
                "id": ids.take(cells.row),
                "attribute": pc.fill_null(cells.attribute, BARE),
                "text": pc.if_else(pc.is_valid(cells.attribute), cells.cell, casts.NO_TEXT),
                "origin": np.broadcast_to(origin, len(cells.cell)).astype(np.int8),
            }
            yield pa.table(part)

    def _attribute(self, table: pa.Table, column: str) -> pa.Array:
        if self.shape.attribute:
            return casts.to_string(as_array(table[self.shape.attribute]), self.shape.attribute)
        kind = table[column].type
        names_itself = _entries(kind) or (pa.types.is_struct(kind) and not _is_vector(kind))
        bare = self.shape.kind == "long" or (names_itself and len(self.shape.values) == 1)
        return pa.repeat(self.shape.name if bare else self._declared(column) or column, len(table))

    def _declared(self, column: str) -> str | None:
        """The name of a column that Neo4j's header calls a list."""
        heeded = self.declared_lists and column not in self.options["categorical"]
        found = re.fullmatch(r"(.+):\w+\[\]|(:LABEL)", column)
        return (found[1] or found[2]) if found and heeded else None

    def _tidy(self, cells: _AttributeCells) -> pa.Array:
        dropped, text = pa.array(self.options["drop_values"], pa.string()), cells.cell
        if self.options["fold_values"]:
            text = casts.without_empty(casts.map_distinct(text, casts.casefolded))
            dropped = casts.map_distinct(dropped, casts.casefolded)
        gone = pc.is_in(text, dropped) if len(dropped) else None
        if any("=" in value for value in self.options["drop_values"]):
            name = cells.attribute
            name = (
                casts.map_distinct(name, casts.casefolded) if self.options["fold_values"] else name
            )
            for spelled in (text, casts.in_digits(text)):
                gone = pc.or_(
                    gone, pc.is_in(pc.binary_join_element_wise(name, spelled, "="), dropped)
                )
        return text if gone is None else pc.if_else(gone, casts.NO_TEXT, text)

    def _split(self, cells: _AttributeCells, column: str) -> _AttributeCells:
        def having(way: str) -> pa.Array:
            return casts.is_one_of(
                cells.attribute, (name for name, its in self.splits.items() if its == way)
            )

        if OBJECT in self.splits.values() and pc.any(objects := having(OBJECT)).as_py():
            cells = self._opened(cells, objects)
        separator, only = self.options["list_separator"], self.options["list_columns"]
        if self._declared(column):
            separator, only = separator or ";", ()
        ways = [(way, having(way)) for way in {*self.splits.values()} - {OBJECT}]
        ways = [(way, chosen) for way, chosen in ways if pc.any(chosen).as_py()]
        if separator is not None:
            ways.insert(
                0, (separator, not only or column in only or casts.is_one_of(cells.attribute, only))
            )
        if ways:
            items = pc.split_pattern(cells.cell, ",", max_splits=0)
            for way, chosen in ways:
                its = pc.if_else(chosen, cells.cell, casts.NO_TEXT)
                split = parse_lists(its) if way == BRACKETS else pc.split_pattern(its, way)
                items = pc.if_else(chosen, split, items)
            cells = cells.explode(items)
            as_quoted = pc.and_(having(BRACKETS), separator is None)
            text = pc.if_else(as_quoted, cells.cell, pc.utf8_trim_whitespace(cells.cell))
            cells = cells._replace(cell=casts.without_empty(text))
        return cells._replace(cell=self._tidy(cells))

    def _opened(self, cells: _AttributeCells, objects: pa.Array) -> _AttributeCells:
        """The keys of JSON objects are named as the fields of a struct are."""
        others = _AttributeCells(*(part.filter(pc.invert(objects)) for part in cells))
        cells = _AttributeCells(*(part.filter(objects) for part in cells))
        cells = cells.explode(parse_objects(cells.cell))
        key, value = cells.cell.flatten()
        is_alone = len(self.shape.values) == 1 and not self.shape.attribute
        inner = key if is_alone else cells.below(key, value).attribute
        name = pc.if_else(pc.equal(key, "").fill_null(True), cells.attribute, inner)
        opened = cells.row, name, casts.without_empty(value)
        return _AttributeCells(*map(pa.concat_arrays, zip(others, opened, strict=True)))


# Cells that hold several values: in brackets, between separators, or as a JSON object.

BRACKETS, OBJECT = "brackets", "object"  # any other way to split a cell is its separator
_SURELY_A_LIST = r"""[,'"]|^\[[\d\s]*\]$"""  # `{x}` and `[x]` may be words in brackets
_INTERVAL = r"\[[^,]+,[^,]+\)|\([^,]+,[^,]+\]"


def way_to_split(
    counts: CellCounts, shown: str, is_told: bool, options: ReadingOptions
) -> str | None:
    """None if each cell is one value, or if a flag has told its separator."""
    cells, keeping = without_missing(counts), flag("categorical", shown)
    if most(cells, lambda cell: isinstance(as_object(cell), dict)) and [*cells] != ["{}"]:
        way, how = OBJECT, "JSON objects, whose keys are attributes"
    elif _has_brackets(cells):
        way, how = BRACKETS, "lists in brackets, which are split"
    elif not is_told and (way := next((m for m in ";|\n,:/+" if _separates(m, cells)), "")):
        how = f"lists, which are split at {way!r}"
    else:
        return None
    if way == "," and most(cells, lambda cell: casts.read_number(cell, ",")):
        if options["decimal_mark"]:
            return None
        raise ambiguity(
            f"{shown!r} holds cells such as {listed([c for c in cells if ',' in c], 3)}",
            f"If they are lists, pass {flag('list_separator', ',')} {flag('list_columns', shown)}",
            f"If they are numbers, pass {flag('decimal_mark', ',')}",
        )
    decide(f"{shown!r} holds {how}", f"{keeping} keeps its cells whole")
    return way


def _has_brackets(cells: CellCounts) -> bool:
    texts = pa.array([*cells], pa.string())
    lists = texts.filter(casts.matches(texts, BRACKETED)).to_pylist()
    sure = sum(cells[cell] for cell in lists if re.search(_SURELY_A_LIST, cell))
    if not sure or pc.any(casts.matches(texts, _INTERVAL)).as_py():
        return False
    return len(lists) == len(cells) or is_notable(sure, sum(cells.values()))


def _separates(mark: str, cells: CellCounts) -> bool:
    """The later parts of a list also stand first or alone. Those of `Manager, Sales` never do, and
    a pair such as `A/A` has a fixed length or repeats a part."""
    split = {cell: [part.strip() for part in cell.casefold().split(mark)] for cell in cells}
    lists = [[*filter(None, parts)] for parts in split.values() if parts[1:]]
    if len(lists) == len(cells) and not any(parts[0] for parts in split.values()):
        return mark in ";|,:" and any(parts[1:] for parts in lists)  # as Neo4j's `:Plot:Wet`
    later = Counter(part for parts in lists for part in parts[1:])
    first = {next(filter(None, parts), "") for parts in split.values()}
    known = sum(n for part, n in later.items() if part in first or "=" in part)
    if not later or 10 * sum(len({*parts}) < len(parts) for parts in lists) > len(lists):
        return False
    varied = len({*map(len, split.values())}) > 1
    if mark in ":/+" and not (varied and lists[2:] and not most(later, lambda p: p[0].isdigit())):
        return False
    recur = varied and 2 * len(later) < later.total()  # enough for a mark that prose seldom has
    return 2 * known >= later.total() or (recur and mark in ";|")
