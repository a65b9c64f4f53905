"""Output tables whose sets of values are still numbers, to be spelled out piece by piece."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from cspm_spark.model.schemas import VALUE_SET
from cspm_spark.runtime.parquet_files import write_part
from cspm_spark.runtime.pieces import LocalPieces
from cspm_spark.runtime.ragged import Lists, even_cuts, offsets
from cspm_spark.runtime.ragged_arrow import from_lists
from cspm_spark.runtime.storage import Location

CELLS_PER_PIECE = 4_000_000


@dataclass(frozen=True)
class NumberedTable:
    """Each column of `rows` that `sets` names holds numbers of lists.

    Those of a core are lists of `values`, and all others of `leaves`.
    """

    rows: pa.Table
    sets: dict[str, Lists] = field(default_factory=dict)
    values: pa.Array | None = None
    leaves: pa.Array | None = None

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(
            [(c.name, VALUE_SET if c.name in self.sets else c.type) for c in self.rows.schema]
        )

    def pieces(self) -> list["NumberedTable"]:
        """At least one, each small enough to spell out at once."""
        cells = np.full(len(self.rows), self.rows.num_columns)
        for name, lists in self.sets.items():
            cells += lists.lengths()[np.asarray(self.rows[name])]
        cuts = even_cuts(offsets(cells), int(cells.sum()) // CELLS_PER_PIECE + 1).tolist()
        slices = [self.rows.slice(first, stop - first) for first, stop in pairwise(cuts)]
        return [replace(self, rows=rows) for rows in slices or [self.rows]]

    def spelled(self) -> Iterator[pa.Table]:
        return map(NumberedTable._at_once, self.pieces())

    def write(self, folder: Location) -> None:
        numbered = LocalPieces(list(enumerate(self.pieces())))
        numbered.map(lambda part: write_part(part[1]._at_once(), folder, part[0]))

    def _at_once(self) -> pa.Table:
        columns = dict(zip(self.rows.column_names, self.rows.columns, strict=True))
        for name, lists in self.sets.items():
            names = self.values if name in ("core", "values") else self.leaves
            columns[name] = from_lists(lists.take(np.array(columns[name], np.int64)), names)
        return pa.table(columns)
