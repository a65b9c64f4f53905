"""Two sources, read as one attributed graph."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.errors import InputError, listed
from cspm_spark.inputs.formats.source import Source, quoted
from cspm_spark.inputs.meaning.cells import Melt
from cspm_spark.inputs.meaning.edge_types import EdgeTypes, find_types, remark_on_types, type_column
from cspm_spark.inputs.meaning.ends import read_links
from cspm_spark.inputs.meaning.ids import IdColumn, examine_ids
from cspm_spark.inputs.meaning.values import (
    Reading,
    Spell,
    choose,
    decide_spelling,
    lists_in,
    profile_of,
)
from cspm_spark.inputs.names import Shape, attribute_shape, edge_columns
from cspm_spark.inputs.options import InputOptions
from cspm_spark.runtime.compiling import Flags
from cspm_spark.runtime.pieces import Frame, LocalPieces
from cspm_spark.runtime.progress import log
from cspm_spark.runtime.ragged_arrow import whole
from cspm_spark.runtime.session import SparkSession
from cspm_spark.runtime.spark_pieces import SparkPieces

Visible = Callable[[pa.Array], Flags]


@dataclass(frozen=True)
class Graph:
    """Tidy rows, dirt included: the engines drop and count that."""

    edges: Frame  # src, dst; and the number of the type, if there is a column of them
    attributes: Frame  # id, value
    id_type: pa.DataType
    spark: SparkSession | None  # none for the local engine
    directed: bool
    options: InputOptions = field(default_factory=InputOptions)
    reading: dict[str, Any] = field(default_factory=dict)  # how the input was understood
    hidden: Frame = field(default_factory=lambda: LocalPieces([]))  # attribute rows kept out
    types: EdgeTypes = field(default_factory=EdgeTypes)

    @property
    def id_type_in_sql(self) -> str:
        return "bigint" if self.id_type == pa.int64() else "string"


def read_graph(
    edges: Source,
    attributes: Source,
    options: InputOptions,
    spark: SparkSession | None,
    directed: bool,
    as_mined: Reading | None,
    visible: Visible | None,
) -> Graph:
    """Attributes of ids that are not `visible` decide nothing, not even a spelling or a bin."""
    if not (edges.dialect and edges.dialect.sample):
        edge_columns(edges.columns, options)  # of two faults, name the first
    shape = attribute_shape(attributes.columns, options)
    attribute_rows = attributes.read(shape.columns, spark)
    (holder,) = examine_ids(attributes, attribute_rows, [shape.id])
    if options.both_directions and not directed:
        raise InputError(
            "--both-directions needs --directed; without that, each edge goes both ways"
        )
    # A column that only looks like types is read with the ends if that spares parsing it again.
    column = type_column(edges, options)
    named, hinted = (column, None) if options.edge_type_column else (None, column)
    hinted = None if as_mined or visible else hinted
    also = [name for name in (named, edges.dialect and hinted) if name]
    ends, edge_rows = read_links(edges, options, spark, attribute_rows.map(holder.as_text), also)
    if named in ends:
        raise InputError(f"{named!r} is an end of the edges; name another --edge-type-column")
    types, type_record = find_types(edges, named, edge_rows, options, EdgeTypes.of(as_mined or {}))
    src, dst = examine_ids(edges, edge_rows, ends)
    id_type = pa.int64() if src.integral and dst.integral and holder.integral else pa.string()

    # A model whose record has no "lists" was mined from cells as they were written.
    as_written = as_mined is not None and "lists" not in as_mined
    melt = Melt(shape, holder, id_type, attributes.untyped, options, not as_written)

    def cells_by(melt: Melt, shown: bool = True) -> Frame:
        cells = attribute_rows.map(melt)
        return cells.map(partial(_rows_of, visible, shown)) if visible else cells

    cells, lists, spell = cells_by(melt), set((as_mined or {}).get("lists", ())), Spell()
    if lists or _needs_a_look(attributes, shape, options):
        profile = profile_of(cells)
        if not as_written:
            unsplit = replace(melt, options=replace(options, list_separator=None, list_columns=()))
            whole_cells = profile_of(cells_by(unsplit)) if options.list_separator else profile
            lists |= lists_in(whole_cells, shape, options)
        if lists:
            names = listed(sorted(name or shape.values[0] for name in lists))
            log.info("the cells of %s are read as lists; --categorical keeps them whole", names)
            melt = replace(melt, spelled_lists=frozenset(lists))
            profile = profile_of(cells := cells_by(melt))
        spell = decide_spelling(cells, profile, shape, options, (as_mined or {}).get("cuts"))
    spell = replace(spell, compose=not as_written)
    hidden = cells_by(melt, shown=False) if visible else LocalPieces([])
    if shape.only or shape.without:
        cells, hidden = (frame.map(partial(choose, shape)) for frame in (cells, hidden))

    reading: dict[str, Any] = {
        "edges": {**edges.origin, "src": ends[0], "dst": ends[1]},
        "attributes": {
            **attributes.origin,
            "shape": shape.kind,
            "id": shape.id,
            "columns": shape.columns[1:],
        },
        "id_type": str(id_type),
        "cuts": dict(spell.cuts),
        "lists": sorted(lists),
    }
    if types:
        reading["edge_types"] = type_record
    if hinted and hinted not in ends:
        rows = edge_rows if also else edges.read([hinted], spark)
        if remark := remark_on_types(edges, hinted, rows):
            reading["edges"]["remark"] = remark
    if named:
        links = edge_rows.map(
            partial(_typed_edges, src, dst, id_type, partial(types.numbers, named))
        )
    else:
        links = _tidy_edges(edge_rows, src, dst, id_type)
    if directed and edges.directed is False:
        links = links.map(_both_ways)
    if edges.directed and not directed:
        log.warning(
            "%s is directed, but is read without direction; --directed keeps it", edges.label
        )
    return Graph(
        links,
        cells.map(spell),
        id_type,
        spark,
        directed,
        options,
        reading,
        hidden.map(spell),
        types,
    )


def _needs_a_look(attributes: Source, shape: Shape, options: InputOptions) -> bool:
    """A table of plain text is taken without a pass over it."""
    only_text = all(
        attributes.schema.field(name).type == pa.string()
        and name not in attributes.untyped
        and not attributes.may_hold_lists(name)
        for name in shape.values
    )
    named = options.list_columns, options.continuous, options.categorical, shape.only, shape.without
    return not only_text or options.only_ones or any(named)


def _both_ways(edges: pa.Table) -> pa.Table:
    back = edges.filter(pc.not_equal(edges["src"], edges["dst"]))
    return pa.concat_tables(
        [edges, back.rename_columns({"src": "dst", "dst": "src"}).select(edges.column_names)]
    )


def _rows_of(visible: Visible, shown: bool, cells: pa.Table) -> pa.Table:
    cells = cells.filter(cells["id"].is_valid())
    return cells.filter(visible(whole(cells["id"])) == shown)


def _tidy_edges(rows: Frame, src: IdColumn, dst: IdColumn, id_type: pa.DataType) -> Frame:
    if isinstance(rows, SparkPieces) and rows.is_plain and id_type == pa.int64():
        # Signed integers only widen, so the largest table can stay out of Python.
        columns = (f"cast({quoted(end.name)} as bigint)" for end in (src, dst))
        return SparkPieces(rows.rows.selectExpr(*columns).toDF("src", "dst"))
    return rows.map(partial(_ends, src, dst, id_type))


def _ends(src: IdColumn, dst: IdColumn, id_type: pa.DataType, table: pa.Table) -> pa.Table:
    return pa.table({"src": src.read(table, id_type), "dst": dst.read(table, id_type)})


def _typed_edges(
    src: IdColumn,
    dst: IdColumn,
    id_type: pa.DataType,
    numbers: Callable[[pa.Table], pa.Array],
    table: pa.Table,
) -> pa.Table:
    number = numbers(table)
    return _ends(src, dst, id_type, table).append_column("type", number).filter(number.is_valid())
