"""Two sources, read as one attributed graph."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pyarrow as pa

from cspm_spark.inputs.formats.source import Source, quoted
from cspm_spark.inputs.meaning.cells import Melt
from cspm_spark.inputs.meaning.ids import IdColumn, examine_ids
from cspm_spark.inputs.meaning.values import Cuts, Spell, choose, decide_spelling
from cspm_spark.inputs.names import attribute_shape, edge_columns
from cspm_spark.inputs.options import InputOptions
from cspm_spark.runtime.compiling import Flags
from cspm_spark.runtime.pieces import Frame, LocalPieces
from cspm_spark.runtime.ragged_arrow import whole
from cspm_spark.runtime.session import SparkSession
from cspm_spark.runtime.spark_pieces import SparkPieces

Visible = Callable[[pa.Array], Flags]


@dataclass(frozen=True)
class Graph:
    """Tidy rows, dirt included: the engines drop and count that."""

    edges: Frame  # src, dst
    attributes: Frame  # id, value
    id_type: pa.DataType
    spark: SparkSession | None  # none for the local engine
    directed: bool
    options: InputOptions = field(default_factory=InputOptions)
    reading: dict[str, Any] = field(default_factory=dict)  # how the input was understood
    hidden: Frame = field(default_factory=lambda: LocalPieces([]))  # attribute rows kept out

    @property
    def id_type_in_sql(self) -> str:
        return "bigint" if self.id_type == pa.int64() else "string"


def read_graph(
    edges: Source,
    attributes: Source,
    options: InputOptions,
    spark: SparkSession | None,
    directed: bool,
    known_cuts: Cuts | None,
    visible: Visible | None,
) -> Graph:
    """Attributes of ids that are not `visible` decide nothing, not even a spelling or a bin."""
    ends = list(edge_columns(edges.columns, options))
    shape = attribute_shape(attributes.columns, options)
    edge_rows, attribute_rows = edges.read(ends, spark), attributes.read(shape.columns, spark)

    src, dst = examine_ids(edges, edge_rows, ends)
    (holder,) = examine_ids(attributes, attribute_rows, [shape.id])
    id_type = pa.int64() if src.integral and dst.integral and holder.integral else pa.string()

    lists = frozenset(options.list_columns)
    cells = attribute_rows.map(
        Melt(shape, holder, id_type, attributes.untyped, options.list_separator, lists)
    )
    hidden: Frame = LocalPieces([])
    if visible:
        cells, hidden = (cells.map(partial(_rows_of, visible, shown)) for shown in (True, False))
    only_text = all(
        attributes.schema.field(name).type == pa.string() and name not in attributes.untyped
        for name in shape.values
    )
    names_to_check = (
        lists or options.continuous or options.categorical or shape.only or shape.without
    )
    spell = Spell()
    if names_to_check or not only_text:
        spell = decide_spelling(cells, shape, options, known_cuts)
    if shape.only or shape.without:
        cells, hidden = (frame.map(partial(choose, shape)) for frame in (cells, hidden))

    reading = {
        "edges": {**edges.origin, "src": ends[0], "dst": ends[1]},
        "attributes": {
            **attributes.origin,
            "shape": shape.kind,
            "id": shape.id,
            "columns": shape.columns[1:],
        },
        "id_type": str(id_type),
        "cuts": dict(spell.cuts),
    }
    links = _tidy_edges(edge_rows, src, dst, id_type)
    return Graph(
        links, cells.map(spell), id_type, spark, directed, options, reading, hidden.map(spell)
    )


def _rows_of(visible: Visible, shown: bool, cells: pa.Table) -> pa.Table:
    cells = cells.filter(cells["id"].is_valid())
    return cells.filter(visible(whole(cells["id"])) == shown)


def _tidy_edges(rows: Frame, src: IdColumn, dst: IdColumn, id_type: pa.DataType) -> Frame:
    if isinstance(rows, SparkPieces) and rows.is_plain and id_type == pa.int64():
        # Signed integers only widen, so the largest table can stay out of Python.
        columns = (f"cast({quoted(end.name)} as bigint)" for end in (src, dst))
        return SparkPieces(rows.rows.selectExpr(*columns).toDF("src", "dst"))
    return rows.map(
        lambda table: pa.table({"src": src.read(table, id_type), "dst": dst.read(table, id_type)})
    )
