"""Tables of edges and of attributes, read as one attributed graph."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.dataflow.partitions import Frame, LocalPartitions, joined, union_over
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.meaning.attribute_tables import (
    AttributeTable,
    Visible,
    read_attributes,
    single_cells,
    values_in,
)
from cspm_spark.inputs.meaning.edge_tables import EdgeTable, arcs_in, ends_of, read_edges
from cspm_spark.inputs.meaning.edge_types import EdgeTypes, find_types
from cspm_spark.inputs.meaning.ids import IdColumn
from cspm_spark.inputs.meaning.sides import Sides, remark_on_names, with_sides
from cspm_spark.inputs.meaning.values import (
    Cuts,
    Reading,
)
from cspm_spark.inputs.meaning.weights import census
from cspm_spark.inputs.names import edge_columns
from cspm_spark.inputs.options import InputOptions
from cspm_spark.inputs.readers.source import Source


@dataclass(frozen=True)
class Graph:
    """Tidy rows, with their nulls, loops and repeats: the engines drop and count those."""

    edges: Frame  # src, dst; and the number of the type and the weight, if there are such
    attributes: Frame  # id, value
    id_type: pa.DataType
    spark: SparkSession | None  # none for the local engine
    directed: bool
    options: InputOptions = field(default_factory=InputOptions)
    reading: dict[str, Any] = field(default_factory=dict)  # how the input was understood
    hidden: Frame = field(default_factory=lambda: LocalPartitions([]))  # attribute rows kept out
    types: EdgeTypes = field(default_factory=EdgeTypes)
    sides: Sides = field(default_factory=Sides)
    remarks: Sequence[str] = ()  # on how the tables may have been misunderstood
    single_cells: Sequence[str] = ()  # the attributes of which a row has one value
    bare_tables: Sequence[str] = ()  # the labels of the attribute tables without a header

    @property
    def form(self) -> "GraphForm":
        return self.id_type, self.directed, self.types


GraphForm = tuple[pa.DataType, bool, EdgeTypes]  # what a task needs to know of a graph


def read_graph(
    edges: Sequence[Source],
    attributes: Sequence[Source],
    options: InputOptions,
    spark: SparkSession | None,
    directed: bool,
    as_mined: Reading | None,
    cuts: Cuts | None,
    visible: Visible | None,
) -> Graph:
    """Attributes of ids that are not `visible` decide nothing, not even a spelling or a bin."""
    for source in edges:
        if not (source.dialect and source.dialect.sample):
            edge_columns(source.columns, options)  # of two faults, name the first
    holders = [read_attributes(source, attributes, options, spark) for source in attributes]
    if options.both_directions and not directed:
        raise InputError(
            f"{flag('both_directions', True)} needs {flag('directed', True)}; without that, each "
            "edge goes both ways"
        )
    known = joined([table.rows.map(replace(table.id, within=()).texts) for table in holders])
    fresh = not (as_mined or visible)
    links = [
        table for source in edges for table in read_edges(source, known, options, spark, fresh)
    ]
    columns = with_sides(
        [(table.source, table.ends) for table in links],
        [(table.source, [table.id]) for table in holders],
        options,
        as_mined is None or "sides" in as_mined,
    )
    links = [table._replace(ends=ends) for table, ends in zip(links, columns, strict=False)]
    holders = [t._replace(id=c[0]) for t, c in zip(holders, columns[len(links) :], strict=True)]
    ids = [*(table.id for table in holders), *(end for table in links for end in table.ends)]
    own_type = (
        pa.int64() if all(column.integral and not column.within for column in ids) else pa.string()
    )
    sides = Sides(tuple(dict.fromkeys(column.side for column in ids if column.side)), own_type)
    id_type = pa.string() if sides.names else own_type
    if options.row_ids is not None:
        _check_row_ids(holders, links)

    typed = links[0].type_column
    type_rows = (
        joined([t.rows.map(partial(_only, t.type_column, typed)) for t in links])
        if typed
        else links[0].rows
    )
    types, type_record = find_types(
        edges[0], typed, type_rows, options, EdgeTypes.of(as_mined or {})
    )
    shown, hidden, spelling = values_in(holders, id_type, options, as_mined, cuts, visible)
    reading: dict[str, Any] = {
        "edges": _record([_of_links(table) for table in links]),
        "attributes": _record([_of_holders(table) for table in holders]),
        "id_type": str(own_type),
        **spelling,
    }
    if types:
        reading["edge_types"] = type_record
    if sides.names:
        reading["sides"] = [*sides.names]
    if options.weight_column:
        found = (census(t.source, str(t.weight_column), t.rows, ends_of(t, id_type)) for t in links)
        reading["weights"] = dict(sorted(sum(found, Counter[str]()).items()))
    arcs = joined([arcs_in(table, id_type, types, directed) for table in links])
    remarks = [said for table in links for said in (table.remark, *table.remarks) if said]
    return Graph(
        arcs, shown, id_type, spark, directed, options, reading, hidden, types, sides,
        [*dict.fromkeys([*remarks, *remark_on_names(edges[0], links[0].ends)])],
        [name for table in holders for name in single_cells(table, options, spelling["lists"])],
        [t.source.label for t in holders if t.source.dialect and not t.source.dialect.preamble],
    )  # fmt: skip


def _only(column: str | None, name: str, table: pa.Table) -> pa.Table:
    return pa.table({name: table[column]})


def _check_row_ids(holders: list[AttributeTable], links: list[EdgeTable]) -> None:
    """A wrong first number would give each vertex the values of the next."""

    def span(rows: Frame, ids: IdColumn) -> list[int]:
        bare = replace(ids, side=None)
        ends = union_over(
            rows, "check the rows", lambda t: pc.min_max(bare.read(t, pa.int64())).as_py().values()
        )
        return sorted(ends - {None}) or [0]

    for table in (table for table in holders if not table.source.incidental):
        first, *_, last = span(table.rows, table.id) * 2
        ends = ((t.rows, end) for t in links for end in t.ends if end.side == table.id.side)
        for beyond in (n for rows, end in ends if end.integral for n in span(rows, end)):
            if not first <= beyond <= last:
                off_by_one = (first, beyond) in ((0, last + 1), (1, 0))
                advice = (
                    f"pass {flag('row_ids', 1 - first)}"
                    if off_by_one
                    else f"correct {flag('row_ids')}"
                )
                raise InputError(
                    f"the edges have the id {beyond}, but the rows of {table.source.label} are "
                    f"{first} to {last}; {advice}, or check that each vertex has a row"
                )


def _record(tables: list[dict[str, Any]]) -> dict[str, Any]:
    return tables[0] | ({"more": tables[1:]} if tables[1:] else {})


def _of_links(table: EdgeTable) -> dict[str, Any]:
    record = {**table.source.origin, "src": table.ends[0].name, "dst": table.ends[1].name}
    return record | ({"remark": table.remark} if table.remark else {})


def _of_holders(table: AttributeTable) -> dict[str, Any]:
    shape = table.shape
    return {
        **table.source.origin,
        "shape": shape.kind,
        "id": shape.id,
        "columns": shape.columns[1:],
    }
