"""Samples of bounded size, from which the driver decides how a table is read.

A sample holds the keys with the lowest draws. So it is the same on every engine and in every order
of the rows, and two tables that are sampled by the same key can be joined.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.hashing import draws, id_draws, id_hashes
from cspm_spark.arrays.ragged import as_array, sums_by
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.inputs.parsers import CODE, MISSING, matches
from cspm_spark.inputs.spelling import to_string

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
