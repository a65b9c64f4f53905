"""A table whose columns are known, but whose rows are not read yet."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pyarrow as pa

from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, listed
from cspm_spark.inputs.conditions import Condition
from cspm_spark.inputs.files.listing import Files
from cspm_spark.inputs.files.parts import Unevenness
from cspm_spark.inputs.names import Columns
from cspm_spark.inputs.text.dialects import Dialect
from cspm_spark.storage.locations import Location

_SPARKS_OWN = r'(?:^|(?:[cC]lass|[tT]ype)": )"(\w+\.[\w.]+|variant|geo\w+|interval)[("]'


class Source(ABC):
    label: str  # for messages
    format: str
    schema: pa.Schema  # in plain types
    memory: int = 0  # a guess at the bytes that mining this table in process takes
    untyped: frozenset[str] = frozenset()  # text columns that may stand for numbers
    incidental: tuple[str, ...] = ()  # columns of partitions and conditions
    constant: tuple[str, ...] = ()  # those that a path or a condition fixes to one value
    met: Collection[Condition] = ()  # the conditions that the choice of files has seen to
    snapshot: int | None = None  # the version of a table that has versions
    location: Location | None = None  # of a file or folder; of a glob, none
    files: tuple[Location, ...] = ()
    dialect: Dialect | None = None  # of delimited text
    directed: bool | None = None  # if the edges say so themselves
    attributes: "Source | None" = None  # those that came in one file with these edges
    uneven = Unevenness()
    foreign: Mapping[str, str] = {}  # the columns of types that only their writers understand
    row_index: tuple[str, int, int] | None = None  # pandas' name, start and step, if not stored
    bipartite = False  # if the edges say so themselves
    hint: str = ""  # added to a message about missing columns

    @abstractmethod
    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        """These columns, on Spark if there is a session."""

    def lies_in(self, location: Location | None, files: Files) -> None:
        self.location, self.met = location, files.met
        self.files = tuple(entry.location for entry in files.entries)

    def own_attributes(self) -> "Source":
        if self.attributes is None:
            raise InputError(f"{self.label} holds no attributes; give an attribute table beside it")
        self.attributes.label = re.sub("^edges ", "attributes ", self.label)
        return self.attributes

    def laid_out_as(self, dialect: Dialect) -> None:
        self.dialect, self.bipartite = dialect, dialect.bipartite
        self.hint = ". If the first row is data, pass --no-header" if dialect.preamble else ""

    def may_hold_lists(self, name: str) -> bool:
        """False if it is known, without reading, that some text in the column is no list."""
        return True

    def may_hold_zero(self, name: str) -> bool:
        return True

    def push_down(self, condition: Condition) -> bool:
        """Pass over rows that fail it, where that is cheap. Tell whether all that are left pass."""
        return condition in self.met

    @property
    def origin(self) -> dict[str, Any]:
        """For the record."""
        versioned = {} if self.snapshot is None else {"snapshot": self.snapshot}
        return {"source": self.label, "format": self.format, **versioned}

    @property
    def columns(self) -> Columns:
        return Columns(self.label, self.schema.names, self.incidental, self.hint, self.constant)

    def schema_of(self, names: list[str]) -> pa.Schema:
        if twice := [name for name in names if self.schema.names.count(name) > 1]:
            raise InputError(f"{self.label} has two columns named {listed(twice[:1])}; rename one")
        self.uneven.check(names, self.label)
        self.uneven.remark(names)
        return pa.schema([self.schema.field(name) for name in names])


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


def quoted(name: str) -> str:
    """A column name that Spark takes literally."""
    return "`" + name.replace("`", "``") + "`"
