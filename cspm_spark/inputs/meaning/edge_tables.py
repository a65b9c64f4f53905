"""From an edge table to rows of two ids, with warnings about rows that may be no edges."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.meaning.edge_types import EdgeTypes, remark_on_types, type_column
from cspm_spark.inputs.meaning.ends import among, read_links
from cspm_spark.inputs.meaning.ids import IdColumn, examine_ids, groups_in
from cspm_spark.inputs.meaning.weights import amounts, likely_column, remark_on_amounts, where
from cspm_spark.inputs.names import naming_targets, numbered_alike
from cspm_spark.inputs.options import InputOptions, targets_of
from cspm_spark.inputs.readers.source import Source
from cspm_spark.progress import log


class EdgeTable(NamedTuple):
    """An edge table, with one of its target columns."""

    source: Source
    rows: Frame
    ends: list[IdColumn]
    type_column: str | None
    weight_column: str | None
    remark: str | None  # on its types
    remarks: list[str]  # any others


def read_edges(
    source: Source, known: Frame, options: InputOptions, spark: SparkSession | None, remarks: bool
) -> Iterator[EdgeTable]:
    """With `remarks` on the columns that are ignored."""
    column, weight = type_column(source, options), source.columns.given(options, "weight_column")
    named, hinted = (column, None) if options.edge_type_column else (None, column)
    targets = [source.columns.require(name, flag("dst_column")) for name in targets_of(options)]
    groups = groups_in(source, options)
    likely = likely_column(source, [options.src_column, *targets, named, *groups])
    hinted, likely = (hinted, None if weight else likely) if remarks else (None, None)
    # A column that is only looked at is read with the ends if that spares parsing it again.
    also = [named, weight, *groups, *targets[1:], *((hinted, likely) if source.dialect else ())]
    names, rows = read_links(source, options, spark, known, [*filter(None, also)])
    names += targets[1:]
    for option, name in (("edge_type_column", named), ("weight_column", weight)):
        if name in names:
            raise InputError(f"{name!r} is an end of the edges; name another {flag(option)}")

    def rows_of(name: str) -> Frame:
        return rows if name in also else source.read([name], spark)

    ends, remark = examine_ids(source, rows, names, groups), None
    said = [_remark_on_ends(source, ends, known)]
    if likely and likely not in names:
        said.append(remark_on_amounts(source, likely, partial(rows_of, likely)))
    if hinted and hinted not in names:
        remark = remark_on_types(source, hinted, rows_of(hinted))
    alike = numbered_alike(names[1], source.schema.names)
    if (
        targets
        and names[0] not in alike
        and (others := [name for name in alike if name not in names])
    ):
        said.append(
            f"{listed(others)} of {source.label} are ignored; if they also hold ids, "
            f"pass {naming_targets(alike)}"
        )
    for end in ends[1:]:
        yield EdgeTable(source, rows, [ends[0], end], named, weight, remark, [*filter(None, said)])


def arcs_in(table: EdgeTable, id_type: pa.DataType, types: EdgeTypes, directed: bool) -> Frame:
    source, rows, (src, dst), column, weight, *_ = table
    if column or weight or id_type != pa.int64():
        arcs = rows.map(partial(_arcs, ends_of(table, id_type), types, column, weight))
    else:
        arcs = rows.widened({"src": src.name, "dst": dst.name}, ends_of(table, id_type))
    if source.directed and not directed:
        log.warning(
            f"%s is directed, but is read without direction; {flag('directed', True)} keeps it",
            source.label,
        )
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


def _remark_on_ends(source: Source, ends: Sequence[IdColumn], known: Frame) -> str | None:
    """Of ends that are spelled like no value at all, and have no attributes."""
    suspect = {end.name: end.suspect for end in ends if end.suspect}
    met = among(known, {*suspect.values()}) if suspect else set()
    if not (
        tests := [f"`{name}` != '{cell}'" for name, cell in suspect.items() if cell not in met]
    ):
        return None
    return (
        f"{source.label} has ends such as {min({*suspect.values()} - met)!r}, which are read as a "
        f"vertex; to drop them, pass {where(' and '.join(tests))}"
    )
