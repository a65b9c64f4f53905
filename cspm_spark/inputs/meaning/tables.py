"""A table on its way through the steps of reading. Each step puts another source in its place."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged import as_array
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.inputs.meaning.id_spelling import sampling_key
from cspm_spark.inputs.meaning.samples import CellSample, sample_columns
from cspm_spark.inputs.parsers import matches
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import to_string
from cspm_spark.options import ReadingOptions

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
    cells: Mapping[str, CellSample] = field(
        default_factory=dict
    )  # a sample of those that may be keys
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
