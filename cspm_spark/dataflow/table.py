"""A table of results, which may grow with the graph and so stays where it was computed."""

import operator
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.csr import CsrLists, even_ranges, from_lists
from cspm_spark.dataflow.partitions import LocalPartitions, Partitions, split_table, tables_in
from cspm_spark.dataflow.session import DataFrame, SparkSession, cached_on_disk, job
from cspm_spark.dataflow.spark_partitions import SparkPartitions, parallelize, spark_schema
from cspm_spark.errors import InputError
from cspm_spark.storage.locations import Location
from cspm_spark.storage.parquet_files import encoded, read_footer, write_part

CELLS_PER_PARTITION = 2_000_000
SetDictionary = tuple[CsrLists, pa.Array]  # numbered lists, and the names of their items


@dataclass(frozen=True)
class Table:
    """A column that `sets` names holds numbers of lists, to be decoded a part at a time.

    The first column of such a table gives its order, and each partition is a range of that.
    """

    partitions: Partitions[Any]  # each a table, or an iterator of tables until they are cached
    schema: pa.Schema
    sets: Mapping[str, SetDictionary] = field(default_factory=dict)
    size: int | None = None  # if the rows were counted ahead

    @staticmethod
    def of(rows: pa.Table, **sets: SetDictionary) -> "Table":
        types = [pa.list_(pa.string()) if c.name in sets else c.type for c in rows.schema]
        return Table(
            LocalPartitions([rows]), pa.schema(zip(rows.column_names, types, strict=True)), sets
        )

    def _rows(self) -> DataFrame | None:
        if not isinstance(self.partitions, SparkPartitions):
            return None
        spelled = (
            self.partitions.map(partial(decode_sets, self.sets)) if self.sets else self.partitions
        )
        return spelled.to_spark(spark_schema(self.schema))

    def select(self, columns: Sequence[str]) -> "Table":
        sets = {name: self.sets[name] for name in columns if name in self.sets}
        partitions = self.partitions.map(lambda rows: rows.select(columns))
        return Table(partitions, pa.schema(map(self.schema.field, columns)), sets, self.size)

    def fetched(self) -> "Table":
        """In this process, with its sets still numbered."""
        parts = sorted(self.partitions.collect("fetch a table"), key=lambda p: p[0][:1].to_pylist())
        return replace(self, partitions=LocalPartitions([pa.concat_tables(parts)] if parts else []))

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Decoded, and at least one."""
        some = self.select(columns) if columns else self
        for rows in chain(*some.partitions.map(lambda part: [*tables_in([part])]).collect()):
            yield from (batch.cast(some.schema) for batch in decode_sets(some.sets, rows))
        yield some.schema.empty_table()

    def cache(self) -> "Table":
        """Computed now, to be used more than once."""
        if (rows := self._rows()) is None:
            return Table.of(self.to_arrow())
        with job(rows.sparkSession, "compute the results"):
            cached_on_disk(rows).count()
        return Table(SparkPartitions(rows), self.schema)

    def release(self) -> bool:
        """Let go of what Spark has cached of it. False if the rows are in this process."""
        if (rows := self._rows()) is not None:
            rows.unpersist()
        return rows is not None

    def write(self, folder: Location) -> None:
        if (rows := self._rows()) is None:
            return self._write_here(folder)
        if self.sets and self.size and not folder.root:
            # Spark's writer takes several times as long as Arrow's, so it is left only the stores.
            os.makedirs(folder.path, exist_ok=True)
            self.partitions.map(partial(_put, self.sets, self.schema, folder)).collect(
                f"write {folder.name}"
            )
        else:
            with job(rows.sparkSession, f"write {folder.name}"):
                rows.write.mode("append").parquet(folder.uri)
        parts = folder.data_files()
        visible = (read_footer(part.location).metadata.num_rows for part in parts)
        if not parts or (self.size is not None and self.size != sum(visible)):
            raise _not_shared(folder)

    def _write_here(self, folder: Location) -> None:
        def put(part: tuple[int, pa.Table]) -> None:
            write_part(_decoded(self.sets, part[1]), folder, part[0])

        tables = tables_in((self.fetched() if self.sets else self).partitions.collect())
        parts = enumerate(part for rows in tables for part in _cut(self.sets, rows))
        # Numbered rows are small, so threads can take all their parts at once.
        for some in [[*parts]] if self.sets else ([part] for part in parts):
            LocalPartitions(some).map(put)
        if not folder.data_files():
            write_part(self.schema.empty_table(), folder, 0)

    def sums(self, terms: Callable[[pa.Table], list[Any]]) -> list[Any]:
        """The sum of each of the columns that `terms` makes. The table must be cached."""

        def summed(table: pa.Table) -> Any:
            return np.array([pc.sum(term, min_count=0).as_py() for term in terms(table)], object)

        sums = self.partitions.fold("sum up the results", summed, operator.add)
        return list(summed(self.schema.empty_table()) if sums is None else sums)

    def first(self, n: int, column: str, direction: str) -> pa.Table:
        """Ties go by the first two columns. The table must be cached."""
        order = [(column, direction), *((name, "ascending") for name in self.schema.names[:2])]
        firsts = self.partitions.map(lambda table: table.sort_by(order)[:n])
        return Table(firsts, self.schema).to_arrow().sort_by(order)[:n]

    def to_arrow(self) -> pa.Table:
        return pa.concat_tables(self.batches())

    def to_spark(self, spark: SparkSession) -> DataFrame:
        if (rows := self._rows()) is not None:
            return rows
        return parallelize(self.to_arrow(), spark).to_spark(spark_schema(self.schema))


def _cut(sets: Mapping[str, SetDictionary], rows: pa.Table) -> list[pa.Table]:
    """In parts that are each small enough to decode at once."""
    if len(rows) > CELLS_PER_PARTITION:
        return [
            part for some in split_table(rows, CELLS_PER_PARTITION) for part in _cut(sets, some)
        ]
    cells = np.full(len(rows), rows.num_columns)
    for name, (lists, _) in sets.items():
        cells += lists.lengths()[np.asarray(rows[name])]
    return [rows[span] for span in even_ranges(cells, int(cells.sum()) // CELLS_PER_PARTITION + 1)]


def _decoded(sets: Mapping[str, SetDictionary], rows: pa.Table) -> pa.Table:
    for name, (lists, names) in sets.items():
        column = from_lists(lists.take(np.array(rows[name], np.int64)), names)
        rows = rows.set_column(rows.column_names.index(name), name, column)
    return rows


def decode_sets(sets: Mapping[str, SetDictionary], rows: pa.Table) -> Iterable[pa.Table]:
    return map(partial(_decoded, sets), _cut(sets, rows)) if sets else [rows]


def _put(
    sets: Mapping[str, SetDictionary], schema: pa.Schema, folder: Location, rows: pa.Table
) -> None:
    """Two attempts at a task may do this at once."""
    if not folder.exists():
        raise _not_shared(folder)
    draft = folder / f".{uuid.uuid4().hex}"
    draft.write(encoded(decode_sets(sets, rows), schema))
    os.replace(draft.path, (folder / f"part-{rows[0][0].as_py():012d}.parquet").path)


def _not_shared(folder: Location) -> InputError:
    return InputError(
        f"the driver cannot see all that the executors wrote to {folder}; "
        "choose an output on a file system that they share"
    )
