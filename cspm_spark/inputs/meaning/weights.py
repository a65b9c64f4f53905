"""The amounts of edges: a column that is named, or one that only looks like it."""

import re
from collections import Counter
from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Floats
from cspm_spark.arrays.hashing import id_hashes, pair_hashes
from cspm_spark.arrays.ragged import whole
from cspm_spark.dataflow.partitions import Frame, union_over
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.names import AMOUNTS
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import PLACEHOLDERS, as_numbers, spell

_NUMBERS = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
_NO_AMOUNT = re.compile(r"(?i)time|date|^ts$|_at$|id$|year|^lat|^lon|dist|length|^[xy]$")


def amounts(column: str, table: pa.Table) -> Floats:
    """NaN for an empty cell, and minus infinity for one that is no number."""
    cells = whole(table[column])
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return np.asarray(cells.cast(pa.float64(), safe=False))
    text = pc.utf8_trim_whitespace(spell(cells, column))
    empty = pc.is_in(text, pa.array([*PLACEHOLDERS, "\\N", "<NA>", "", None]))
    return np.where(empty, np.nan, np.nan_to_num(as_numbers(text), nan=-np.inf, posinf=np.inf))


def census(
    source: Source, column: str, rows: Frame, ends: Callable[[pa.Table], pa.Table]
) -> Counter[str]:
    """Refuses what is no amount. The checksum does not depend on the order of the rows."""

    def count(table: pa.Table) -> tuple[Counter[str], list[tuple[str, ...]]]:
        amount, ids = amounts(column, table), ends(table)
        bad = ids.append_column("cell", table[column]).filter((amount < 0) | (amount == np.inf))
        kept = ids.append_column("bits", [amount.view(np.int64)]).filter(amount > 0).drop_null()
        src, dst, bits = (id_hashes(whole(kept[name])) for name in ("src", "dst", "bits"))
        found = {
            "edges_with_null_weight": np.isnan(amount),
            "edges_with_zero_weight": amount == 0,
            "checksum": pair_hashes(pair_hashes(src, dst, True), bits, True) & 0xFFFFFF,
        }
        first = bad.select(["src", "dst", "cell"]).sort_by(
            [("src", "ascending"), ("dst", "ascending")]
        )[:1]
        return Counter({name: int(its.sum()) for name, its in found.items()}), [
            tuple(map(str, row.values())) for row in first.to_pylist()
        ]

    counts, bad = rows.fold("examine weights", count, lambda a, b: (a[0] + b[0], a[1] + b[1])) or (
        Counter(),
        [],
    )
    for src, dst, cell in sorted(bad)[:1]:
        number, is_text = (
            as_numbers(pa.array([cell]))[0],
            source.schema.field(column).type == pa.string(),
        )
        text = cell.replace("'", "''")
        test = (
            "> 0"
            if -np.inf < number < 0
            else f"!= '{text}'"
            if is_text
            else "< 1e308"
            if number > 0
            else "> 0"
        )
        raise InputError(
            f"the row from {src!r} to {dst!r} of {source.label} has {cell[:60]!r} in column "
            f"{column!r}, but a weight is a finite number of 0 or more; correct it, "
            f"or drop such rows with {where(f'`{column}` {test}')}"
        )
    return counts


def likely_column(source: Source, taken: Collection[str | None]) -> str | None:
    """By its name, or else by its fractions."""
    columns = [c for c in source.schema if c.name not in (*taken, *source.constant)]
    plain = (c for c in columns if c.type == pa.string() or any(test(c.type) for test in _NUMBERS))
    named = (c.name for c in plain if AMOUNTS.search(c.name))
    floats = (
        c.name for c in columns if pa.types.is_floating(c.type) and not _NO_AMOUNT.search(c.name)
    )
    return next(named, None) or next(floats, None)


def remark_on_amounts(source: Source, column: str, rows: Callable[[], Frame]) -> str | None:
    """For a column that is ignored."""

    def extremes(table: pa.Table) -> list[float]:
        amount = amounts(column, table.select([column]).group_by(column).aggregate([]))
        return [end(amount[np.isfinite(amount)]) for end in (min, max) if np.isfinite(amount).any()]

    span = source.span(column) or union_over(rows(), "examine weights", extremes) or [1]
    about, (low, high) = f"column {column!r} of {source.label}", (min(span), max(span))
    weighing = f"{flag('weight_column', column)} weighs the links by it"
    if low < 0:
        return (
            f"{about} has negative amounts, whose rows are read as links like any other; drop them "
            f"with {where(f'`{column}` > 0')}, or tell the signs apart "
            f"with {flag('edge_type_column')}"
        )
    if low == 0:
        return (
            f"{about} has zeros, and each row is read as a link that counts once; to drop them, "
            f"pass {where(f'`{column}` != 0')}, or else {weighing}"
        )
    return (
        f"{about} looks like amounts, but each link counts once; {weighing}" if low < high else None
    )


def where(condition: str) -> str:
    return flag("edges_where", re.sub(r"`(\w+)`", r"\1", condition))
