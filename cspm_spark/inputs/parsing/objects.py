"""Tables that are not files: catalog tables, and Spark, Arrow, pandas and NetworkX objects."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.dataflow.partitions import Frame, LocalPartitions
from cspm_spark.dataflow.session import DataFrame, SparkSession, quoted
from cspm_spark.dataflow.spark_partitions import SparkPartitions, frame_of
from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs.casts import conform, plain_schema
from cspm_spark.inputs.conditions import ISO_DAY, Condition
from cspm_spark.inputs.opening.listing import Version, VersionGone
from cspm_spark.inputs.parsing.decoding import unpacked
from cspm_spark.inputs.parsing.records import cell_text, flatten_records, has_named_attributes
from cspm_spark.inputs.parsing.source import Source, foreign_types
from cspm_spark.storage.locating import locate


def spark_source(rows: DataFrame, label: str, conditions: list[Condition]) -> Source:
    """Spark passes over rows that fail a condition, where it would judge them as we do."""
    from pyspark.sql.pandas.types import to_arrow_type

    zone: Any = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}

    def arrow_type(kind: Any) -> pa.DataType:
        try:
            return to_arrow_type(kind, **zone)
        except TypeError:  # matters only if the column is used, and is reported then
            return pa.binary()

    def read(schema: pa.Schema, spark: SparkSession | None) -> Frame:
        frame = conformed(rows.select(*map(quoted, schema.names)), schema)
        return frame if spark else LocalPartitions(frame.collect())

    schema = plain_schema(pa.schema([(c.name, arrow_type(c.dataType)) for c in rows.schema]))
    for condition in (condition.among(schema.names) for condition in conditions):
        if schema.names.count(condition.column) == 1:
            rows = _pruned(rows, condition, schema.field(condition.column).type)
    foreign = foreign_types(schema, rows.schema.jsonValue()["fields"])
    return Source(label, "Spark table", schema, read, foreign=foreign)


def conformed(rows: DataFrame, schema: pa.Schema) -> Frame:
    """Signed integers come as they are, with no Python to run."""
    frame: Frame = SparkPartitions(rows)
    plain = {*rows.columns} == {*schema.names} and all(
        map(pa.types.is_signed_integer, schema.types)
    )
    return frame if plain else frame.map(partial(conform, schema))


def _pruned(rows: DataFrame, condition: Condition, kind: pa.DataType) -> DataFrame:
    # Spark would compare times in the session's zone, and collated text by its collation.
    plain = "collate" not in rows.schema[condition.column].dataType.simpleString()
    column, literals = rows[quoted(condition.column)], [*condition.literals]
    if plain and not pa.types.is_timestamp(kind) and (operands := condition.operands(kind)):
        return rows.where(condition.expression(column, operands))
    if kind == pa.string() and all(re.match(ISO_DAY, str(one)) for one in literals or [""]):
        # Plain days sort alike as text.
        return rows.where(condition.expression(column, literals) | ~column.rlike(ISO_DAY))
    return rows


def in_catalog(name: str, spark: SparkSession) -> bool:
    from pyspark.errors import AnalysisException

    try:
        return spark.catalog.tableExists(name)
    except AnalysisException as error:
        # A name that no table can have is refused in words, and a metastore fails by a Java class.
        if re.search(r"\.\w+Exception\b", first_line(error)):
            raise InputError(f"cannot ask the catalog for {name}: {first_line(error)}") from None
        return False


def catalog_table(
    name: str, label: str, spark: SparkSession, conditions: list[Condition], version: Version | None
) -> Source:
    """A job reads a table several times, so one of Iceberg's is held at a snapshot."""
    if not in_catalog(name, spark):
        raise InputError(f"{label} is not in Spark's catalog; check the name and the metastore")
    if not in_catalog(f"{name}.refs", spark):
        return spark_source(spark.table(name), label, conditions)
    about = _iceberg_metadata(name, label, spark)
    now = Version(about.get("current-snapshot-id") or -1, about.get("current-schema-id", 0))
    snapshots = {one["snapshot-id"]: one for one in about.get("snapshots", ())}
    if version and version.snapshot not in snapshots:
        raise VersionGone(label, version.snapshot)
    if (number := (version or now).snapshot) not in snapshots:  # nothing has been written yet
        return spark_source(spark.table(name), label, conditions)
    # Spark gives a snapshot the columns that it was written with. Those go by their ids.
    written_as = snapshots[number].get("schema-id", now.schema)
    version = version or now
    version = version._replace(schema=written_as) if version.schema is None else version
    schemas = {one.get("schema-id", 0): one for one in about.get("schemas") or [about["schema"]]}
    written = {column["id"]: column for column in schemas[written_as]["fields"]}
    # The name has parsed as a table's. Spark 3.5 would ignore the reader's option for this.
    rows, columns, changed = spark.sql(f"select * from {name} version as of {number}"), [], {}
    for column in schemas[version.schema]["fields"]:
        then = written.get(column["id"])
        columns.append(
            f"{quoted(then['name']) if then else 'string(null)'} as {quoted(column['name'])}"
        )
        is_nested = then and isinstance(then["type"], dict)
        if then["type"] != column["type"] and is_nested if then else "initial-default" in column:
            changed[column["name"]] = "fields or defaults that are newer than its rows"
    source = spark_source(rows.selectExpr(*columns), label, conditions)
    return replace(source, version=version, foreign={**source.foreign, **changed})


def _iceberg_metadata(name: str, label: str, spark: SparkSession) -> dict[str, Any]:
    """The last file of the log is the one that the catalog holds for current."""
    file = spark.table(f"{name}.metadata_log_entries")[["file"]].collect()[-1][0]
    try:
        return dict(json.loads(locate(file, spark).reading(partial(unpacked, file, None)).data))
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read {file}, the metadata of {label} ({first_line(error)}); let Spark's file "
            "system reach it, or give the table as a DataFrame"
        ) from None


_ENDS = ("src", "dst")


def is_from(thing: object, package: str) -> bool:
    """Whether `thing` is of a class from `package`, which need not be imported or installed."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(thing).__mro__)


def arrow_source(
    table: pa.Table,
    label: str,
    untyped: Iterable[str] = (),
    format_: str | None = None,
    **more: Any,
) -> Source:
    return Source(
        label,
        format_ or "table in memory",
        plain_schema(table.schema),
        lambda schema, spark: frame_of(conform(schema, table), spark),
        untyped=frozenset(untyped),
        foreign=foreign_types(table.schema, ()),
        **more,
    )


def table_source(table: Any, label: str, conditions: list[Condition]) -> Source:
    if is_from(table, "pyspark"):
        # Asked of the class, because a DataFrame may take any attribute for a column.
        is_pandas_on_spark = hasattr(type(table), "to_spark")
        return spark_source(table.to_spark() if is_pandas_on_spark else table, label, conditions)
    if is_from(table, "pandas") and hasattr(table, "columns"):
        return _from_pandas(table, label)
    if hasattr(table, "__arrow_c_stream__") or hasattr(table, "__arrow_c_array__"):
        return arrow_source(pa.table(table), label)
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
            columns.append(pa.array(column.map(cell_text, na_action="ignore"), from_pandas=True))
            untyped.append(str(name))
    return arrow_source(pa.table(columns, names=[str(name) for name in frame]), label, untyped)


class GraphParts(NamedTuple):
    """Of a graph that is held whole."""

    nodes: Mapping[Any, Mapping[str, Any]]
    edges: Sequence[tuple[Any, Any, Mapping[str, Any]]]
    directed: bool | None

    @staticmethod
    def of(graph: Any) -> "GraphParts":
        return GraphParts(
            dict(graph.nodes(data=True)), list(graph.edges(data=True)), graph.is_directed()
        )


def graph_source(graph: GraphParts, label: str, format_: str | None = None) -> Source:
    """Its edges, with its attributes beside them. From a file, ids have no type."""
    nodes = {*graph.nodes, *(end for edge in graph.edges for end in edge[:2])}
    integral = all(isinstance(n, int | np.integer) and abs(int(n)) < 2**63 for n in nodes)
    ids = {node: int(node) if integral else cell_text(node) for node in nodes}
    if len(set(ids.values())) < len(nodes) and not format_:
        raise InputError(f"{label} has nodes that are spelled alike, as 7 and '7'; relabel them")
    kind = pa.int64() if integral else pa.string()
    keys = dict.fromkeys(key for *_, data in graph.edges for key in data if key not in _ENDS)
    try:
        edges = {
            end: pa.array([ids[e[i]] for e in graph.edges], kind) for i, end in enumerate(_ENDS)
        }
        for key in keys:
            edges[str(key)] = pa.array([cell_text(e[2].get(key)) for e in graph.edges], pa.string())
        records = flatten_records((ids[node], held) for node, held in graph.nodes.items())
    except (pa.ArrowException, UnicodeError, RecursionError) as error:
        raise InputError(f"{label} has a cell that is not text: {first_line(error)}") from None
    records = records.set_column(0, "id", records["id"].cast(kind))
    if not has_named_attributes(records["attribute"].unique().to_pylist(), label):
        records = records.drop_columns("attribute")
    untyped = ["value", *(["id", *_ENDS] if format_ else [])]
    held = arrow_source(records, label, untyped, format_) if len(records) else None
    return arrow_source(
        pa.table(edges), label, untyped, format_, directed=graph.directed, attributes=held
    )
