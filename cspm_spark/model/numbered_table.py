"""Output tables whose sets of values are still numbers, to be spelled out a part at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.ragged import Lists, even_cuts, offsets
from cspm_spark.arrays.ragged_arrow import from_lists
from cspm_spark.dataflow.partitions import LocalPartitions, Partitions
from cspm_spark.model.schemas import VALUE_SET
from cspm_spark.results.result_table import write_in_order
from cspm_spark.storage.locations import Location
from cspm_spark.storage.parquet_files import write_part

CELLS_PER_PARTITION = 2_000_000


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

    def partitions(self) -> list["NumberedTable"]:
        """At least one, each small enough to spell out at once."""
        cells = np.full(len(self.rows), self.rows.num_columns)
        for name, lists in self.sets.items():
            cells += lists.lengths()[np.asarray(self.rows[name])]
        cuts = even_cuts(offsets(cells), int(cells.sum()) // CELLS_PER_PARTITION + 1).tolist()
        slices = [self.rows.slice(first, stop - first) for first, stop in pairwise(cuts)]
        return [replace(self, rows=rows) for rows in slices or [self.rows]]

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Spelled out."""
        some = self.select(columns) if columns else self
        return map(NumberedTable._at_once, some.partitions())

    def select(self, columns: Sequence[str]) -> "NumberedTable":
        sets = {name: lists for name, lists in self.sets.items() if name in columns}
        return replace(self, rows=self.rows.select(columns), sets=sets)

    def write(self, folder: Location) -> None:
        numbered = LocalPartitions(list(enumerate(self.partitions())))
        numbered.map(lambda part: write_part(part[1]._at_once(), folder, part[0]))

    def _at_once(self) -> pa.Table:
        columns = dict(zip(self.rows.column_names, self.rows.columns, strict=True))
        for name, lists in self.sets.items():
            names = self.values if name in ("core", "values") else self.leaves
            columns[name] = from_lists(lists.take(np.array(columns[name], np.int64)), names)
        return pa.table(columns)


@dataclass(frozen=True)
class SpreadTable:
    """A numbered table whose rows stay where they were made, in numbered parts."""

    parts: Partitions[tuple[int, pa.Table]]
    size: int
    form: NumberedTable  # without rows

    def select(self, columns: Sequence[str]) -> "SpreadTable":
        parts = self.parts.map(lambda part: (part[0], part[1].select(columns)))
        return SpreadTable(parts, self.size, self.form.select(columns))

    def gathered(self) -> NumberedTable:
        parts = [rows for _, rows in sorted(self.parts.collect("fetch the a-stars"))]
        return replace(self.form, rows=pa.concat_tables([self.form.rows, *parts]))

    def write(self, folder: Location) -> None:
        form = self.form
        spelled = self.parts.map(lambda part: (part[0], replace(form, rows=part[1]).batches()))
        write_in_order(spelled, form.schema, folder, self.size)
