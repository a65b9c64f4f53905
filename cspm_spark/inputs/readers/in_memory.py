"""Tables that are not files: Arrow, pandas, Spark and NetworkX objects."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.dataflow.spark_partitions import frame_of
from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs.conditions import Condition
from cspm_spark.inputs.readers.source import Source, foreign_types
from cspm_spark.inputs.readers.spark_tables import spark_source
from cspm_spark.inputs.spelling import conform, plain_schema
from cspm_spark.inputs.text.records import cell_text, flatten_records, has_named_attributes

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
