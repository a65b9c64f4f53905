"""A table whose columns are known, but whose rows are not read yet."""

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.dataflow.spark_partitions import frame_of
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.casts import is_scalar
from cspm_spark.inputs.conditions import Condition
from cspm_spark.inputs.names import Columns
from cspm_spark.inputs.opening.listing import SchemaMismatch, Version
from cspm_spark.inputs.parsing.dialects import Dialect
from cspm_spark.storage.locations import Location

SMALL_BYTES = 64 << 20
_MANY_FILES = 100  # Spark lists and opens more far slower than the driver reads a small table
_SPARKS_OWN = r'(?:^|(?:[cC]lass|[tT]ype)": )"(\w+\.[\w.]+|variant|geo\w+|interval)[("]'


@dataclass(frozen=True, eq=False)
class Source:
    label: str  # for messages
    format: str
    schema: pa.Schema  # in plain types
    reader: Callable[[pa.Schema, SparkSession | None], Frame]  # see `read`
    memory: int = 0  # a guess at the bytes that mining this table in process takes
    untyped: frozenset[str] = frozenset()  # text columns that may stand for numbers
    incidental: tuple[str, ...] = ()  # columns of partitions and conditions
    constant: tuple[str, ...] = ()  # those that a path or a condition fixes to one value
    met: Collection[Condition] = ()  # the conditions that the choice of files has seen to
    version: Version | None = None  # of a table that has versions
    location: Location | None = None  # of a file or folder; of a glob, none
    files: tuple[Location, ...] = ()
    dialect: Dialect | None = None  # of delimited text
    directed: bool | None = None  # if the edges say so themselves
    bipartite: bool = False  # likewise
    attributes: "Source | None" = None  # those that came in one file with these edges
    mismatch: SchemaMismatch = field(default_factory=SchemaMismatch)
    foreign: Mapping[str, str] = field(default_factory=dict)  # types that only their writers know
    row_index: tuple[str, int, int] | None = None  # pandas' name, start and step, if not stored

    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        """These columns, on Spark if there is a session."""
        if twice := [name for name in names if self.schema.names.count(name) > 1]:
            raise InputError(f"{self.label} has two columns named {listed(twice[:1])}; rename one")
        return self.reader(pa.schema(map(self.schema.field, dict.fromkeys(names))), spark)

    def peek(self, names: list[str], spark: SparkSession | None) -> Frame:
        """For a decision. This process reads a small table sooner than Spark starts a job."""
        return self.read(names, None if self.is_small else spark)

    @property
    def is_small(self) -> bool:
        return self.memory < SMALL_BYTES and self.format != "Spark table"

    def plain_columns(self) -> list[str]:
        """Those with one cell of a known type in each row."""
        twice = (name for name, n in Counter(self.schema.names).items() if n > 1)
        odd = {*twice, *self.foreign, *self.mismatch.clashes}
        return [c.name for c in self.schema if c.name not in odd and is_scalar(c.type)]

    def through(self, step: Callable[[pa.Table], pa.Table], needs: Sequence[str]) -> "Source":
        """With the rows that a step makes of these, given the columns that it `needs`."""

        def read(schema: pa.Schema, spark: SparkSession | None) -> Frame:
            names = schema.names
            rows = self.read(
                [*(name for name in names if name in self.schema.names), *needs], spark
            )
            return rows.map(lambda table: step(table).select(names))

        return replace(self, reader=read, schema=step(self.schema.empty_table()).schema)

    def remembering(self) -> "Source":
        """What this process has read is not read again. Delimited text is parsed whole anyway."""
        earlier: dict[frozenset[str], Frame] = {}

        def read(schema: pa.Schema, spark: SparkSession | None) -> Frame:
            if spark and not (self.is_small and len(self.files) > _MANY_FILES):
                return self.reader(schema, spark)
            names, wanted = schema.names, self.schema if self.dialect else schema
            held = next((its for its in earlier if its >= {*names}), frozenset(wanted.names))
            earlier[held] = earlier.get(held) or self.reader(wanted, None)
            rows = earlier[held].map(lambda table: table.select(names))
            if spark is None:
                return rows
            return frame_of(pa.concat_tables([schema.empty_table(), *rows.collect()]), spark)

        return replace(self, reader=read)

    def own_attributes(self) -> "Source":
        if self.attributes is None:
            raise InputError(f"{self.label} holds no attributes; give an attribute table beside it")
        return replace(self.attributes, label=re.sub("^edges ", "attributes ", self.label))

    @property
    def origin(self) -> dict[str, Any]:
        """For the record."""
        version = self.version._asdict() if self.version else {}
        versioned = {part: number for part, number in version.items() if number is not None}
        return {"source": self.label, "format": self.format, **versioned}

    @property
    def columns(self) -> Columns:
        hint = ""
        if self.dialect and self.dialect.preamble:
            hint = f". If the first row is data, pass {flag('no_header', True)}"
        elif self.row_index:
            hint = f". Its index {self.row_index[0]!r} is not stored; save with index=True"
        return Columns(self.label, self.schema.names, self.incidental, hint, self.constant)


def foreign_types(schema: pa.Schema, spark_fields: Iterable[Any]) -> dict[str, str]:
    """From Arrow's schema, and Spark's as it is in JSON. ML vectors are understood."""
    found = {
        column.name: name
        for column in schema
        if (name := _extension(column)).startswith(("pandas.", "geoarrow.", "arrow.parquet."))
    }
    for column in spark_fields:
        named = re.search(_SPARKS_OWN, json.dumps(column["type"]))
        if named and not named[1].endswith(".VectorUDT"):
            found[column["name"]] = named[1]
    return found


def _extension(column: pa.Field) -> str:
    unknown = (column.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return str(getattr(column.type, "extension_name", unknown))
