"""Tables that go with a graph: chosen vertices, and another model's scores."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged_arrow import whole
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs import names
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.inputs.meaning.ids import examine_ids
from cspm_spark.inputs.options import InputOptions
from cspm_spark.inputs.readers.in_memory import ArrowSource, is_from
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import composed, spell


def as_table(vertices: Any) -> Any:
    """A table of ids as it is, or the ids themselves as one."""
    is_column = getattr(vertices, "ndim", 0) == 1 and not is_from(vertices, "pyspark")
    if is_column or isinstance(vertices, list | tuple | set | frozenset | range):
        ids: Collection[Any] = vertices
        table = pa.table({"id": pa.array([str(vertex) for vertex in ids], pa.string())})
        return ArrowSource(table, "the list of vertices", ["id"])
    return vertices


def _id_column(source: Source, options: InputOptions) -> str:
    """Named as in the attribute table, or by a usual name, or the only column."""
    columns = source.schema.names
    found = names.id_column(columns, options) or names.id_column(
        columns, replace(options, id_column=None)
    )
    if found is None and len(columns) > 1:
        raise source.columns.missing("id column", "Call it 'id'")
    return found or columns[0]


def _read(source: Source, graph: Graph, others: list[str]) -> Frame:
    """The ids as the graph has them, then the other columns."""
    name = _id_column(source, graph.options)
    side = ["side"] if graph.sides.names and "side" in source.schema.names else []
    rows, id_type, sides = (
        source.read([name, *side, *others], graph.spark),
        graph.id_type,
        graph.sides,
    )
    (column,) = examine_ids(source, rows, [name])
    if id_type == pa.int64() and not column.integral:
        raise InputError(
            f"the graph's ids are integers, but column {name!r} of {source.label} holds text; "
            "give the same ids in both, under the header 'id'"
        )

    def tidy(table: pa.Table) -> pa.Table:
        ids = column.read(table, id_type)
        ids = pc.binary_join_element_wise(whole(table["side"]), ids, ":") if side else ids
        return pa.table([sides.inside(ids), *table.select(others).columns], ["id", *others])

    return rows.map(tidy)


def read_vertices(source: Source, graph: Graph) -> Frame:
    """`(id)`"""
    return _read(source, graph, [])


def read_scores(source: Source, graph: Graph) -> Frame:
    """`(id, value, score)`"""
    value, score = (
        names.usual(source.schema.names, wanted) for wanted in (names.VALUES, names.SCORES)
    )
    if value is None or score is None:
        raise source.columns.missing(
            "value and score columns", "It should have id, value and score"
        )
    rows = _read(source, graph, [value, score]).map(partial(_scores, source.label))
    rows.fold("check the scores", len, max)
    return rows


def _scores(label: str, table: pa.Table) -> pa.Table:
    value, score = table.column_names[1:]
    column = whole(table[score])
    try:
        numbers = (spell(column, score) if column.type == pa.string() else column).cast(
            pa.float64(), safe=False
        )
    except pa.ArrowException as error:
        raise InputError(
            f"column {score!r} of {label} should hold numbers with decimal points: "
            + first_line(error)
        ) from None
    if pc.any(pc.invert(pc.less_equal(pc.abs(numbers), float(np.finfo(np.float32).max)))).as_py():
        raise InputError(f"column {score!r} of {label} holds NaN or infinity; drop those rows")
    columns = [table["id"], composed(spell(whole(table[value]), value)), numbers]
    return pa.table(columns, names=["id", "value", "score"])
