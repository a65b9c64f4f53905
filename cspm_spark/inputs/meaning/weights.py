"""The amounts of edges: those of a column, or one for each row."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Floats
from cspm_spark.arrays.hashing import id_hashes, pair_hashes
from cspm_spark.arrays.ragged import as_array
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.errors import InputError
from cspm_spark.inputs.meaning.versions import where
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import PLACEHOLDERS, as_numbers, to_string
from cspm_spark.options import EACH_ROW


def amounts(column: str, table: pa.Table) -> Floats:
    """NaN for an empty cell, and minus infinity for one that is no number."""
    if column == EACH_ROW:
        return np.ones(len(table))
    cells = as_array(table[column])
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return np.asarray(cells.cast(pa.float64(), safe=False))
    text = pc.utf8_trim_whitespace(to_string(cells, column))
    empty = pc.is_in(text, pa.array([*PLACEHOLDERS, "\\N", "<NA>", "", None]))
    return np.where(empty, np.nan, np.nan_to_num(as_numbers(text), nan=-np.inf, posinf=np.inf))


def count_weights(
    source: Source, column: str, rows: Frame, ends: Callable[[pa.Table], pa.Table]
) -> Counter[str]:
    """Refuses what is no amount. The checksum does not depend on the order of the rows."""

    def count(table: pa.Table) -> tuple[Counter[str], list[tuple[str, ...]]]:
        amount, ids = amounts(column, table), ends(table)
        bad = ids.append_column("cell", table[0 if column == EACH_ROW else column]).filter(
            (amount < 0) | (amount == np.inf)
        )
        kept = ids.append_column("bits", [amount.view(np.int64)]).filter(amount > 0).drop_null()
        src, dst, bits = (id_hashes(as_array(kept[name])) for name in ("src", "dst", "bits"))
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
            f"or drop such rows with {where('edges', column, test)}"
        )
    return counts
