"""From an edge table to rows of two ids."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.dataflow.partitions import Frame
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.decisions import decide
from cspm_spark.inputs.meaning.edge_types import EdgeTypes
from cspm_spark.inputs.meaning.ids import IdColumn, examine_ids, groups_in
from cspm_spark.inputs.meaning.tables import InputTable
from cspm_spark.inputs.meaning.versions import RowSelector
from cspm_spark.inputs.meaning.weights import amounts
from cspm_spark.inputs.names import INDEX
from cspm_spark.inputs.readers.source import Source
from cspm_spark.options import EACH_ROW


class EdgeTable(NamedTuple):
    """An edge table, with one of its target columns."""

    source: Source
    rows: Frame
    ends: list[IdColumn]
    type_column: str | None
    weight_column: str | None
    ignored: list[str]
    record: dict[str, Any]


def read_edges(table: InputTable, of_attributes: Collection[str]) -> Iterator[EdgeTable]:
    options, columns, ends = table.options, table.source.columns, table.keys
    typed, groups = columns.given(options, "edge_type_column"), groups_in(table.source, options)
    named = (
        None if options["weight_column"] == EACH_ROW else columns.given(options, "weight_column")
    )
    for option, name in (("edge_type_column", typed), ("weight_column", named)):
        if name in ends:
            raise InputError(f"{name!r} is an end of the edges; name another {flag(option)}")
    is_sheet = table.is_sheet or len(ends) > 2  # whose other columns are not those of one link
    if not is_sheet:
        RowSelector(table, of_attributes).of_edges([*ends, *groups], [typed, named])
    source, used = table.source, [*ends, *groups, *filter(None, [typed, named])]
    source.mismatch.judge(used[len(ends) :], source.label, options)
    rows = source.read(used, table.spark)
    src, *targets = examine_ids(source, source.peek(used, table.spark), ends, groups)
    heeded = *used, *source.constant, *(choice[0] for choice in table.record.get("rows", ()))
    ignored = [n for n in table.names if not (n in heeded or is_sheet or INDEX.fullmatch(n))]
    if ignored:
        uses = ", ".join(map(flag, ("weight_column", "edge_type_column", "dst_column")))
        reading = f"the links of {source.label} do not depend on {listed(ignored, 6)}"
        decide(reading, f"{uses} or {flag('edges_where')} can use a column")
    for dst in targets:
        record = source.origin | {"src": src.name, "dst": dst.name} | table.record
        yield EdgeTable(
            source, rows, [src, dst], typed, named or options["weight_column"], ignored, record
        )


def arcs_in(table: EdgeTable, id_type: pa.DataType, types: EdgeTypes, directed: bool) -> Frame:
    source, rows, (src, dst), column, weight, *_ = table
    if column or weight or id_type != pa.int64():
        arcs = rows.map(partial(_arcs, ends_of(table, id_type), types, column, weight))
    else:
        arcs = rows.as_int64({"src": src.name, "dst": dst.name}, ends_of(table, id_type))
    return arcs.map(_both_ways) if directed and source.directed is False else arcs


def _both_ways(edges: pa.Table) -> pa.Table:
    back = edges.filter(pc.not_equal(edges["src"], edges["dst"]))
    return pa.concat_tables(
        [edges, back.rename_columns({"src": "dst", "dst": "src"}).select(edges.column_names)]
    )


def ends_of(table: EdgeTable, id_type: pa.DataType) -> Callable[[pa.Table], pa.Table]:
    src, dst = table.ends
    return lambda rows: pa.table({"src": src.read(rows, id_type), "dst": dst.read(rows, id_type)})


def _arcs(
    ends: Callable[[pa.Table], pa.Table],
    types: EdgeTypes,
    typed: str | None,
    weight: str | None,
    table: pa.Table,
) -> pa.Table:
    arcs = ends(table)
    if typed:
        arcs = arcs.append_column("type", types.numbers(typed, table))
    if weight:
        arcs = arcs.append_column("weight", [amounts(weight, table)])
        arcs = arcs.filter(pc.greater(arcs["weight"], 0))
    return arcs.filter(arcs["type"].is_valid()) if typed else arcs
