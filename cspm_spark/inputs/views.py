"""Tables that are made from another: some of its rows, its nested fields, its rows' numbers."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.dataflow.spark_partitions import frame_of
from cspm_spark.errors import InputError
from cspm_spark.inputs.conditions import Condition
from cspm_spark.inputs.readers.source import Source


class _SourceView(Source):
    def __init__(self, whole: Source) -> None:
        vars(self).update(vars(whole))
        self.format, self._whole = whole.format, whole

    def may_hold_zero(self, name: str) -> bool:
        return name not in self._whole.schema.names or self._whole.may_hold_zero(name)


class Narrowed(_SourceView):
    def __init__(self, whole: Source, conditions: list[Condition]) -> None:
        super().__init__(whole)
        tests = [c._replace(column=whole.columns.require(c.column, c.flag)) for c in conditions]
        self.incidental = (*whole.incidental, *(test.column for test in tests))
        self.constant = (*whole.constant, *(test.column for test in tests if test.fixes))
        self._tests = [test for test in tests if not whole.push_down(test)]

    def may_hold_lists(self, name: str) -> bool:
        return bool(self._tests) or self._whole.may_hold_lists(name)

    def push_down(self, condition: Condition) -> bool:
        return self._whole.push_down(condition)

    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        needed = list(dict.fromkeys([*names, *(test.column for test in self._tests)]))
        rows = self._whole.read(needed, spark)
        return rows.map(partial(_kept, self._tests, names)) if self._tests else rows


def _kept(tests: list[Condition], names: list[str], table: pa.Table) -> pa.Table:
    for test in tests:
        table = test.kept(table)
    return table.select(names)


class Flattened(_SourceView):
    """A nested field that is named, as in `labels.host`, is a column in its parent's place."""

    def __init__(self, whole: Source, named: list[str]) -> None:
        super().__init__(whole)
        self._named = named
        self.schema = _flat(named, whole.schema.empty_table()).schema

    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        stored = self._whole.schema.names
        needed = [c for c in stored if any(n == c or n.startswith(f"{c}.") for n in names)]
        flat = partial(_flat, self._named)
        return self._whole.read(needed, spark).map(lambda table: flat(table).select(names))


def _flat(named: list[str], table: pa.Table) -> pa.Table:
    columns: dict[str, pa.Array] = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        inside = [one for one in named if one.startswith(f"{name}.")]
        if inside and pa.types.is_struct(column.type):
            inner = _flat(inside, table.select([name]).flatten())
            columns |= dict(zip(inner.column_names, inner.columns, strict=True))
        elif inside and pa.types.is_map(column.type):
            columns |= {n: pc.map_lookup(column, n[len(name) + 1 :], "first") for n in inside}
        else:
            columns[name] = column
    return pa.table(columns)


class Numbered(_SourceView):
    """With a column that counts the rows. This process reads them, since Spark keeps no order."""

    def __init__(self, whole: Source, name: str, first: int, step: int = 1) -> None:
        super().__init__(whole)
        if not Numbered.can_count(whole):
            raise InputError(
                f"the rows of {whole.label} have no set order; give one Parquet, CSV or JSON Lines "
                "file, or add a column of ids and drop --row-ids"
            )
        self._name, self._first, self._step = name, first, step
        others = [column for column in whole.schema if column.name != name]
        self.schema = pa.schema([(name, pa.int64()), *others])
        self.untyped = whole.untyped - {name}

    @staticmethod
    def can_count(table: Source) -> bool:
        ordered = ("parquet", "csv", "edgelist", "jsonl", "xlsx", "table in memory")
        return table.format in ordered and len(table.files) < 2

    def push_down(self, condition: Condition) -> bool:
        return False

    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        stored = [name for name in names if name != self._name] or self._whole.schema.names[:1]
        partitions = self._whole.read(stored, None).collect()
        table = pa.concat_tables([self._whole.schema_of(stored).empty_table(), *partitions])
        numbers = self._first + self._step * np.arange(len(table))
        return frame_of(table.append_column(self._name, [numbers]).select(names), spark)
