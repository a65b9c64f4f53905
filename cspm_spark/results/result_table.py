"""A table of results, which may grow with the graph and so stays where it was computed."""

import operator
import os
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.dataflow.partitions import LocalPartitions, Partitions, tables_in
from cspm_spark.dataflow.session import DataFrame, SparkSession, cached_on_disk, job
from cspm_spark.dataflow.spark_partitions import SparkPartitions, sent, spark_schema
from cspm_spark.errors import InputError
from cspm_spark.storage.locations import Location
from cspm_spark.storage.parquet_files import encoded, new_part, read_footer, write_part
from cspm_spark.storage.spark_files import load_files


@dataclass(frozen=True)
class ResultTable:
    partitions: Partitions[Any]  # each a table, or an iterator of tables until they are `kept`
    schema: pa.Schema

    @staticmethod
    def of(table: pa.Table) -> "ResultTable":
        return ResultTable(LocalPartitions([table]), table.schema)

    def _rows(self) -> DataFrame | None:
        if isinstance(self.partitions, SparkPartitions):
            return self.partitions.to_spark(spark_schema(self.schema))
        return None

    def kept(self) -> "ResultTable":
        """Computed now, to be used more than once."""
        if (rows := self._rows()) is None:
            return ResultTable.of(self.to_arrow())
        with job(rows.sparkSession, "compute the results"):
            cached_on_disk(rows).count()
        return ResultTable(SparkPartitions(rows), self.schema)

    def stored(self, folder: Location) -> "ResultTable":
        """The same rows, once `write` has put them in `folder`."""
        if (rows := self._rows()) is None:
            return self
        written = load_files(rows.unpersist().sparkSession, folder.data_files(), "parquet")
        return ResultTable(SparkPartitions(written), self.schema)

    def write(self, folder: Location, expected: int | None = None) -> None:
        """`expected` is the number of rows, if that is known."""
        if (rows := self._rows()) is None:
            for number, table in enumerate(tables_in(self.partitions.collect())):
                write_part(table, folder, number)
            if not folder.data_files():
                write_part(self.schema.empty_table(), folder, 0)
            return
        with job(rows.sparkSession, f"write {folder.name}"):
            rows.write.mode("append").parquet(folder.uri)
        parts = folder.data_files()
        visible = (read_footer(part).metadata.num_rows for part in parts)
        if not parts or (expected is not None and expected != sum(visible)):
            raise _not_shared(folder)

    def sums(self, terms: Callable[[pa.Table], list[Any]]) -> list[Any]:
        """The sum of each of the columns that `terms` makes. The table must be `kept`."""

        def summed(table: pa.Table) -> Any:
            return np.array([pc.sum(term, min_count=0).as_py() for term in terms(table)], object)

        sums = self.partitions.fold("sum up the results", summed, operator.add)
        return list(summed(self.schema.empty_table()) if sums is None else sums)

    def highest(self, n: int, column: str) -> pa.Table:
        """Ties go by the first column. The table must be `kept`."""
        order = [(column, "descending"), (self.schema.names[0], "ascending")]
        firsts = self.partitions.map(lambda table: table.sort_by(order)[:n])
        return ResultTable(firsts, self.schema).to_arrow().sort_by(order)[:n]

    def to_arrow(self) -> pa.Table:
        tables = tables_in(self.partitions.map(partial(_typed, self.schema)).collect())
        return pa.concat_tables([self.schema.empty_table(), *tables])

    def to_spark(self, spark: SparkSession) -> DataFrame:
        if (rows := self._rows()) is not None:
            return rows
        return sent(self.to_arrow(), spark).to_spark(spark_schema(self.schema))


def write_in_order(
    parts: Partitions[tuple[int, Iterator[pa.Table]]],
    schema: pa.Schema,
    folder: Location,
    rows: int,
) -> None:
    """Spark's writer takes several times as long as Arrow's, so it is left only the stores."""
    if folder.root or not rows:
        ResultTable(parts.map(operator.itemgetter(1)), schema).write(folder, rows)
        return
    os.makedirs(folder.path, exist_ok=True)
    parts.map(partial(_put, schema, folder)).collect(f"write {folder.name}")
    if rows != sum(read_footer(part).metadata.num_rows for part in folder.data_files()):
        raise _not_shared(folder)


def _put(schema: pa.Schema, folder: Location, part: tuple[int, Iterator[pa.Table]]) -> None:
    """Two attempts at a task may do this at once."""
    if not folder.exists():
        raise _not_shared(folder)
    draft = folder / f".{uuid.uuid4().hex}"
    draft.write(encoded(part[1], schema))
    os.replace(draft.path, new_part(folder, part[0]).path)


def _not_shared(folder: Location) -> InputError:
    return InputError(
        f"the driver cannot see all that the executors wrote to {folder}; "
        "choose an output on a file system that they share"
    )


def _typed(schema: pa.Schema, partition: pa.Table | Iterator[pa.Table]) -> list[pa.Table]:
    return [table.cast(schema) for table in tables_in([partition])]
