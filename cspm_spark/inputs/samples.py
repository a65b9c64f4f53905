"""Samples of bounded size, from which the driver decides how a table is read.

A sample holds the keys with the lowest draws. So it is the same on every engine and in every order
of the rows, and two tables that are sampled by the same key can be joined.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.csr import as_array, sums_by
from cspm_spark.arrays.hashing import draws, id_draws, id_hashes
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.inputs.casts import CODE, MISSING, matches, to_nfc, to_string
from cspm_spark.inputs.parsing.source import Source
from cspm_spark.options import ReadingOptions

MOST_KEYS, _FEWEST_KEYS, _MOST_CELLS = 10_000, 1_000, 100_000
_DRAW = "__cspm_draw__"
TYPED, UNTYPED, LITERAL = range(3)  # a cell is of another type, of a text file, or typed as text
Key = Callable[[pa.Array], pa.Array]


@dataclass
class CellSample:
    """The distinct cells of one column, in order."""

    counts: Counter[str] = field(default_factory=Counter)
    draws: dict[str, float] = field(default_factory=dict)
    origin: int = TYPED
    bound: float = 1  # the draw up to which all are here

    def up_to(self, bound: float) -> set[str]:
        return {text for text, draw in self.draws.items() if draw <= bound}


def sampling_key(ids: pa.Array) -> pa.Array:
    """No normaliser changes it, so a sample has all the spellings of an id or none."""
    if not pc.all(pc.ascii_is_decimal(ids), min_count=0).as_py():
        ids = pc.replace_substring_regex(pc.utf8_lower(to_nfc(ids)), r"e\+\d+\s*$|[^\pL\d]", "")
    return pc.ascii_trim(ids, "0")


def _size(columns: int) -> int:
    return min(max(_MOST_CELLS // max(columns, 1), _FEWEST_KEYS), MOST_KEYS)


def sample_cells(cells: Frame, columns: int, key: Key) -> defaultdict[str, CellSample]:
    """From rows of `attribute`, `text`, `origin` and their number `n`. Cells with the same `key`
    stay together, and those that may stand for no value are always kept."""
    size, found = _size(columns), defaultdict[str, CellSample](CellSample)

    def lowest(*parts: pa.Table) -> pa.Table:
        rows = sums_by(["attribute", "text", "origin", _DRAW], *parts)
        column = np.asarray(as_array(rows["attribute"]).dictionary_encode().indices)
        draw, bounds = np.asarray(rows[_DRAW]), np.ones(len(rows))
        for crowded in np.flatnonzero(np.bincount(column) > size):
            bounds[crowded] = np.partition(draw[column == crowded], size)[size]
        return rows.filter(draw <= bounds[column])

    def drawn(rows: pa.Table) -> pa.Table:
        rows = sums_by(["attribute", "text", "origin"], rows).drop_null()
        odd = np.asarray(matches(rows["text"], f"{MISSING}|{CODE}"), np.bool_)
        draw = np.where(odd, 0, id_draws(key(as_array(rows["text"])), 5))
        return lowest(rows.append_column(_DRAW, [draw]))

    rows = cells.map(drawn).fold("sample cells", lambda part: part, lowest)
    for row in rows.sort_by("text").to_pylist() if rows else ():
        its = found[row["attribute"]]
        its.counts[row["text"]] += row["n"]
        its.draws[row["text"]], its.origin = row[_DRAW], max(its.origin, row["origin"])
    for its in (its for its in found.values() if len(its.counts) > size):
        its.bound = max(its.draws.values())
    return found


def sample_columns(rows: Frame, names: Sequence[str], key: Key) -> defaultdict[str, CellSample]:
    """Of the columns of a table as it is stored."""

    def counted(name: str, table: pa.Table) -> pa.Table:
        cells, n = pc.value_counts(table[name]).flatten()
        columns = {
            "attribute": pa.repeat(name, len(n)),
            "text": to_string(cells, name, any_bytes=True),
        }
        return pa.table(columns | {"origin": pa.repeat(UNTYPED, len(n)), "n": n})

    cells = rows.map(lambda table: pa.concat_tables(counted(name, table) for name in names))
    return sample_cells(cells, len(names), key)


def sample_rows(rows: Frame, keys: Sequence[str], names: Sequence[str]) -> dict[str, list[str]]:
    """The columns, as text, of all rows with some of the keys. An empty cell is ""."""
    size, names = _size(len(names)), [*dict.fromkeys([*keys, *names])]

    def lowest(*parts: pa.Table) -> pa.Table:
        table = pa.concat_tables(parts)
        draw = np.asarray(table[_DRAW])
        return table.filter(draw <= np.partition(draw, size)[size]) if len(draw) > size else table

    def text(table: pa.Table, name: str) -> pa.Array:
        return to_string(as_array(table[name]), name, any_bytes=True).fill_null("")

    def drawn(table: pa.Table) -> pa.Table:
        table = table.filter(table[keys[0]].is_valid())
        cells = (
            as_array(table[key]).fill_null(0).cast(pa.int64())
            if pa.types.is_signed_integer(table[key].type)
            else text(table, key)
            for key in keys
        )
        table = lowest(
            table.append_column(_DRAW, [draws(np.sum([*map(id_hashes, cells)], axis=0), 5)])
        )
        return pa.table([*map(partial(text, table), names), table[_DRAW]], [*names, _DRAW])

    found = rows.map(drawn).fold("sample rows", lambda part: part, lowest)
    return {name: found[name].to_pylist() if found else [] for name in names}


# A table on its way through the steps of reading. Each step puts another source in its place.

Reading = Mapping[str, Any]  # as in a manifest


def records_of(as_mined: Reading | None, role: str) -> list[Reading]:
    return [as_mined[role], *as_mined[role].get("more", ())] if as_mined else []


class RowChoice(NamedTuple):
    """Keeps, or else drops, the rows whose cell fits a pattern."""

    column: str
    pattern: str
    keep: bool

    def of(self, cells: pa.Array) -> pa.Array:
        text = to_string(as_array(cells), self.column, any_bytes=True).fill_null("")
        return pc.equal(matches(text, self.pattern), self.keep)


@dataclass
class InputTable:
    source: Source
    role: str
    options: ReadingOptions
    spark: SparkSession | None
    mined: Reading = field(default_factory=dict)  # a model's record of such a table
    keys: list[str] = field(default_factory=list)  # its id, or its source and targets, once known
    cells: Mapping[str, CellSample] = field(default_factory=dict)  # of those that may be keys
    record: dict[str, Any] = field(default_factory=dict)  # of the steps, for a manifest
    is_sheet: bool = False  # whether it holds both the edges and the attributes

    def __post_init__(self) -> None:
        self.source = self.source.remembering()
        self.leave_out(self.mined.get("left_out", ()))
        for choice in self.mined.get("rows", ()) if self.role not in self.options["as_is"] else ():
            if choice[0] in self.names:
                self.choose(RowChoice(*choice))

    @property
    def names(self) -> list[str]:
        return [*self.source.schema.names]

    def look(self, columns: Sequence[str]) -> None:
        kinds = {name: self.source.schema.field(name).type for name in self.source.plain_columns()}
        ids = {n for n, kind in kinds.items() if pa.types.is_integer(kind) or kind == pa.string()}
        if columns := [name for name in columns if name in ids or name in {*self.keys} & {*kinds}]:
            rows = self.source.peek(columns, self.spark)
            self.cells = sample_columns(rows, columns, sampling_key)

    def choose(self, choice: RowChoice) -> None:
        if [*choice] not in (rows := self.record.setdefault("rows", [])):
            rows.append([*choice])
            column = choice.column
            self.source = self.source.through(lambda t: t.filter(choice.of(t[column])), [column])

    def leave_out(self, names: Iterable[str]) -> None:
        """Of the attributes, unless the user has named them."""
        if left_out := {*self.left_out, *names} - {*self.options["columns"]}:
            self.record["left_out"] = sorted(left_out)

    @property
    def left_out(self) -> Collection[str]:
        return [*self.record.get("left_out", ())]
