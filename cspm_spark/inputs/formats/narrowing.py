"""The rows of a table that meet some conditions."""

from functools import partial

import pyarrow as pa

from cspm_spark.inputs.formats.conditions import Condition
from cspm_spark.inputs.formats.source import Source
from cspm_spark.runtime.pieces import Frame
from cspm_spark.runtime.session import SparkSession


class Narrowed(Source):
    def __init__(self, whole: Source, conditions: list[Condition]) -> None:
        vars(self).update(vars(whole))
        self.format, self._whole = whole.format, whole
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
