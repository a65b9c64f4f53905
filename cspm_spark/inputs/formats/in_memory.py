"""Tables that are not files: Arrow, pandas, Spark and NetworkX objects."""

from collections.abc import Iterable
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pyarrow as pa

from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs.formats.conditions import Condition
from cspm_spark.inputs.formats.records import as_text, flatten_records, has_named_attributes
from cspm_spark.inputs.formats.source import Source, plain_schema, quoted
from cspm_spark.inputs.spelling import conform
from cspm_spark.runtime.pieces import Frame, LocalPieces
from cspm_spark.runtime.session import DataFrame, SparkSession
from cspm_spark.runtime.spark_pieces import SparkPieces, frame_of


def is_from(thing: object, package: str) -> bool:
    """Whether `thing` is of a class from `package`, which need not be imported or installed."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(thing).__mro__)


class ArrowSource(Source):
    format = "table in memory"

    def __init__(self, table: pa.Table, label: str, untyped: Iterable[str] = ()) -> None:
        self._table, self.label, self.untyped = table, label, frozenset(untyped)
        self.schema = plain_schema(table.schema)

    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        return frame_of(conform(self.schema_of(names), self._table), spark)


class SparkSource(Source):
    format = "Spark table"

    def __init__(self, rows: DataFrame, label: str) -> None:
        from pyspark.sql.pandas.types import to_arrow_type

        zone: Any = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}

        def arrow_type(kind: Any) -> pa.DataType:
            try:
                return to_arrow_type(kind, **zone)
            except TypeError:  # matters only if the column is used, and is reported then
                return pa.binary()

        self._rows, self.label = rows, label
        self.schema = plain_schema(
            pa.schema([(c.name, arrow_type(c.dataType)) for c in rows.schema])
        )

    def push_down(self, condition: Condition) -> bool:
        kind = self.schema.field(condition.column).type
        # Spark would compare times in the session's zone, and collated text by its collation.
        plain = "collate" not in self._rows.schema[condition.column].dataType.simpleString()
        if plain and not pa.types.is_timestamp(kind) and (operands := condition.operands(kind)):
            column = self._rows[quoted(condition.column)]
            self._rows = self._rows.where(condition.expression(column, operands))
        return False

    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        schema = self.schema_of(names)
        frame: Frame = SparkPieces(self._rows.select(*map(quoted, names)))
        if not all(map(pa.types.is_signed_integer, schema.types)):
            frame = frame.map(partial(conform, schema))
        return LocalPieces(frame.collect()) if spark is None else frame


def table_source(table: Any, label: str) -> Source:
    if is_from(table, "pyspark"):
        # Asked of the class, because a DataFrame may take any attribute for a column.
        is_pandas_on_spark = hasattr(type(table), "to_spark")
        return SparkSource(table.to_spark() if is_pandas_on_spark else table, label)
    if is_from(table, "pandas") and hasattr(table, "columns"):
        return _from_pandas(table, label)
    if hasattr(table, "__arrow_c_stream__") or hasattr(table, "__arrow_c_array__"):
        return ArrowSource(pa.table(table), label)
    raise InputError(
        f"{label} is a {type(table).__name__}; give a path, or a Spark, Arrow or pandas table"
    )


def _from_pandas(frame: Any, label: str) -> Source:
    named_index = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named_index) if named_index else frame
    columns, untyped = [], []
    for name, column in frame.items():
        try:
            columns.append(pa.array(column, from_pandas=True))
        except (pa.ArrowException, OverflowError):  # objects of mixed types
            columns.append(pa.array(column.map(as_text, na_action="ignore"), from_pandas=True))
            untyped.append(str(name))
    return ArrowSource(pa.table(columns, names=[str(name) for name in frame]), label, untyped)


def networkx_sources(graph: Any, directed: bool) -> tuple[Source, Source]:
    label, nodes = "the NetworkX graph", list(graph)
    integral = all(isinstance(n, int | np.integer) and abs(int(n)) < 2**63 for n in nodes)
    ids = {node: int(node) if integral else as_text(node) for node in nodes}
    if len(set(ids.values())) < len(nodes):
        raise InputError(f"{label} has nodes that are spelled alike, as 7 and '7'; relabel them")
    if directed and not graph.is_directed():
        graph = graph.to_directed(as_view=True)
    kind = pa.int64() if integral else pa.string()
    ends = [pa.array([ids[edge[end]] for edge in graph.edges()], kind) for end in (0, 1)]
    try:
        records = flatten_records((ids[node], held) for node, held in graph.nodes(data=True))
    except pa.ArrowException as error:
        raise InputError(
            f"{label} has an attribute that is not text: {first_line(error)}"
        ) from None
    records = records.set_column(0, "id", records["id"].cast(kind))
    if not has_named_attributes(records["attribute"].unique().to_pylist(), label):
        records = records.drop_columns("attribute")
    edges = pa.table(ends, names=["src", "dst"])
    return ArrowSource(edges, label), ArrowSource(records, label, ["value"])
