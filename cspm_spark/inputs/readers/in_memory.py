"""Tables that are not files: Arrow, pandas, Spark and NetworkX objects."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.dataflow.partitions import Frame, LocalPartitions
from cspm_spark.dataflow.session import DataFrame, SparkSession
from cspm_spark.dataflow.spark_partitions import SparkPartitions, frame_of
from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs.conditions import ISO_DAY, Condition
from cspm_spark.inputs.readers.source import Source, foreign_types, quoted
from cspm_spark.inputs.spelling import conform, may_be_list, plain_schema
from cspm_spark.inputs.text.records import as_text, flatten_records, has_named_attributes
from cspm_spark.progress import log

_ENDS = ("src", "dst")


def is_from(thing: object, package: str) -> bool:
    """Whether `thing` is of a class from `package`, which need not be imported or installed."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(thing).__mro__)


class ArrowSource(Source):
    def __init__(
        self, table: pa.Table, label: str, untyped: Iterable[str] = (), format_: str | None = None
    ) -> None:
        self.format = format_ or "table in memory"
        self._table, self.label, self.untyped = table, label, frozenset(untyped)
        self.schema, self.foreign = plain_schema(table.schema), foreign_types(table.schema, ())

    def may_hold_lists(self, name: str) -> bool:
        return all(may_be_list(cell or "") for cell in self._table[name][:100].to_pylist())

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
        for setting in (f"spark.sql.files.ignore{fault}Files" for fault in ("Corrupt", "Missing")):
            if str(rows.sparkSession.conf.get(setting)).lower() == "true":
                message = (
                    "%s is on, so Spark may leave out parts of %s; turn it off, or give a path"
                )
                log.warning(message, setting, label)
        self.schema = plain_schema(
            pa.schema([(c.name, arrow_type(c.dataType)) for c in rows.schema])
        )
        self.foreign = foreign_types(self.schema, rows.schema.jsonValue()["fields"])

    def push_down(self, condition: Condition) -> bool:
        kind = self.schema.field(condition.column).type
        # Spark would compare times in the session's zone, and collated text by its collation.
        plain = "collate" not in self._rows.schema[condition.column].dataType.simpleString()
        column, literals = self._rows[quoted(condition.column)], [*condition.literals]
        if plain and not pa.types.is_timestamp(kind) and (operands := condition.operands(kind)):
            self._rows = self._rows.where(condition.expression(column, operands))
        elif kind == pa.string() and all(re.match(ISO_DAY, str(one)) for one in literals or [""]):
            meets = condition.expression(column, literals)  # plain days sort alike as text
            self._rows = self._rows.where(meets | ~column.rlike(ISO_DAY))
        return False

    def read(self, names: list[str], spark: SparkSession | None) -> Frame:
        schema = self.schema_of(names)
        frame: Frame = SparkPartitions(self._rows.select(*map(quoted, names)))
        if not all(map(pa.types.is_signed_integer, schema.types)):
            frame = frame.map(partial(conform, schema))
        return LocalPartitions(frame.collect()) if spark is None else frame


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


class Parts(NamedTuple):
    """Of a graph that is held whole."""

    nodes: Mapping[Any, Mapping[str, Any]]
    edges: Sequence[tuple[Any, Any, Mapping[str, Any]]]
    directed: bool | None

    @staticmethod
    def of(graph: Any) -> "Parts":
        return Parts(
            dict(graph.nodes(data=True)), list(graph.edges(data=True)), graph.is_directed()
        )


def graph_source(graph: Parts, label: str, format_: str | None = None) -> Source:
    """Its edges, with its attributes beside them. From a file, ids have no type."""
    nodes = {*graph.nodes, *(end for edge in graph.edges for end in edge[:2])}
    integral = all(isinstance(n, int | np.integer) and abs(int(n)) < 2**63 for n in nodes)
    ids = {node: int(node) if integral else as_text(node) for node in nodes}
    if len(set(ids.values())) < len(nodes) and not format_:
        raise InputError(f"{label} has nodes that are spelled alike, as 7 and '7'; relabel them")
    kind = pa.int64() if integral else pa.string()
    keys = dict.fromkeys(key for *_, data in graph.edges for key in data if key not in _ENDS)
    try:
        edges = {
            end: pa.array([ids[e[i]] for e in graph.edges], kind) for i, end in enumerate(_ENDS)
        }
        for key in keys:
            edges[str(key)] = pa.array([as_text(e[2].get(key)) for e in graph.edges], pa.string())
        records = flatten_records((ids[node], held) for node, held in graph.nodes.items())
    except (pa.ArrowException, UnicodeError, RecursionError) as error:
        raise InputError(f"{label} has a cell that is not text: {first_line(error)}") from None
    records = records.set_column(0, "id", records["id"].cast(kind))
    if not has_named_attributes(records["attribute"].unique().to_pylist(), label):
        records = records.drop_columns("attribute")
    untyped = ["value", *(["id", *_ENDS] if format_ else [])]
    source = ArrowSource(pa.table(edges), label, untyped, format_)
    source.directed = graph.directed
    source.attributes = ArrowSource(records, label, untyped, format_) if len(records) else None
    return source
