"""From an edge table to rows of two ids, with warnings about rows that may be no edges."""

import operator
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged import whole
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.meaning.edge_types import EdgeTypes, remark_on_types, type_column
from cspm_spark.inputs.meaning.ends import among, read_links
from cspm_spark.inputs.meaning.ids import IdColumn, examine_ids
from cspm_spark.inputs.names import WEIGHTS, usual
from cspm_spark.inputs.options import InputOptions
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import spell
from cspm_spark.progress import log


class EdgeTable(NamedTuple):
    """An edge table."""

    source: Source
    rows: Frame
    ends: list[IdColumn]
    type_column: str | None
    remark: str | None


def read_edges(
    source: Source, known: Frame, options: InputOptions, spark: SparkSession | None, remarks: bool
) -> EdgeTable:
    column = type_column(source, options)
    named, hinted = (column, None) if options.edge_type_column else (None, column)
    hinted, weight = (hinted, _weight_column(source, options)) if remarks else (None, None)
    # A column that is only looked at is read with the ends if that spares parsing it again.
    also = [name for name in (named, *((hinted, weight) if source.dialect else ())) if name]
    names, rows = read_links(source, options, spark, known, also)
    if named in names:
        raise InputError(
            f"{named!r} is an end of the edges; name another {flag('edge_type_column')}"
        )
    ends, remark = examine_ids(source, rows, names), None
    _remark_on_ends(source, ends, known)
    if weight and weight not in names:
        _remark_on_weights(source, weight, rows if weight in also else source.read([weight], spark))
    if hinted and hinted not in names:
        looked_at = rows if hinted in also else source.read([hinted], spark)
        remark = remark_on_types(source, hinted, looked_at)
    return EdgeTable(source, rows, ends, named, remark)


def arcs_in(table: EdgeTable, id_type: pa.DataType, types: EdgeTypes, directed: bool) -> Frame:
    source, rows, (src, dst), column, _ = table
    ends = partial(_ends, src, dst, id_type)
    if column:
        arcs = rows.map(partial(_typed, ends, types, column))
    elif id_type == pa.int64():
        arcs = rows.widened({"src": src.name, "dst": dst.name}, ends)
    else:
        arcs = rows.map(ends)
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


def _ends(src: IdColumn, dst: IdColumn, id_type: pa.DataType, table: pa.Table) -> pa.Table:
    return pa.table({"src": src.read(table, id_type), "dst": dst.read(table, id_type)})


def _typed(
    ends: Callable[[pa.Table], pa.Table], types: EdgeTypes, column: str, table: pa.Table
) -> pa.Table:
    number = types.numbers(column, table)
    return ends(table).append_column("type", number).filter(number.is_valid())


def _remark_on_ends(source: Source, ends: Sequence[IdColumn], known: Frame) -> None:
    """Of ends that are spelled like no value at all, and have no attributes."""
    suspect = {end.name: end.suspect for end in ends if end.suspect}
    met = among(known, {*suspect.values()}) if suspect else set()
    if tests := [f"`{name}` != '{cell}'" for name, cell in suspect.items() if cell not in met]:
        log.warning(
            "%s has ends such as %r, which are read as a vertex; "
            "to drop them, pass %s",
            source.label, min({*suspect.values()} - met), _where(" and ".join(tests)),
        )  # fmt: skip


def _weight_column(source: Source, options: InputOptions) -> str | None:
    """One that may hold zeros, and that no condition names."""
    taken = options.src_column, options.dst_column, options.edge_type_column, *source.incidental
    columns = (c for c in source.schema if c.name not in taken and usual([c.name], WEIGHTS))
    kinds = pa.types.is_string, pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
    name = next((c.name for c in columns if any(is_kind(c.type) for is_kind in kinds)), None)
    return name if name and source.may_hold_zero(name) else None


def _remark_on_weights(source: Source, column: str, rows: Frame) -> None:
    def zeros(table: pa.Table) -> int:
        text = spell(whole(table[column]).unique(), column)
        return len(text.filter(pc.match_substring_regex(text, r"^-?0*\.?0+(e[-+]0+)?$")))

    if rows.fold("examine weights", zeros, operator.add):
        log.warning(
            "column %r of %s has zeros, and their rows are read as edges; "
            "to drop them, pass %s",
            column, source.label, _where(f"`{column}` != 0"),
        )  # fmt: skip


def _where(condition: str) -> str:
    return flag("edges_where", re.sub(r"`(\w+)`", r"\1", condition))
