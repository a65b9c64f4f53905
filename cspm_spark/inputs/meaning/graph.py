"""Tables of edges and of attributes, read as one attributed graph."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, repeat
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.dataflow.partitions import Frame, LocalPartitions, union_all, union_over
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.meaning.attribute_tables import (
    AttributeTable,
    Visible,
    name_after_files,
    read_attributes,
    values_in,
)
from cspm_spark.inputs.meaning.edge_tables import EdgeTable, arcs_in, ends_of, read_edges
from cspm_spark.inputs.meaning.edge_types import EdgeTypes, find_types
from cspm_spark.inputs.meaning.ends import check_ends
from cspm_spark.inputs.meaning.ids import IdColumn
from cspm_spark.inputs.meaning.join import find_join
from cspm_spark.inputs.meaning.sides import Sides, with_sides
from cspm_spark.inputs.meaning.tables import InputTable, records_of
from cspm_spark.inputs.meaning.values import StoredReading
from cspm_spark.inputs.meaning.weights import count_weights
from cspm_spark.inputs.names import for_table
from cspm_spark.inputs.readers.source import Source
from cspm_spark.options import ReadingOptions, reading_options


@dataclass(frozen=True)
class Graph:
    """Tidy rows, with their nulls, loops and repeats: the engines drop and count those."""

    edges: Frame  # src, dst; and the number of the type and the weight, if there are such
    attributes: Frame  # id, value
    id_type: pa.DataType
    spark: SparkSession | None  # none for the local engine
    directed: bool
    options: ReadingOptions = field(default_factory=lambda: reading_options({}))
    reading: dict[str, Any] = field(default_factory=dict)  # how the input was understood
    hidden: Frame = field(default_factory=lambda: LocalPartitions([]))  # attribute rows kept out
    types: EdgeTypes = field(default_factory=EdgeTypes)
    sides: Sides = field(default_factory=Sides)
    mined: StoredReading = field(default_factory=StoredReading)
    first_edges: EdgeTable | None = None  # without its rows, if its counts are to be checked
    decisions: list[str] = field(default_factory=list)
    may_have_direction: bool = False  # whether no flag has said

    @property
    def form(self) -> "GraphForm":
        return self.id_type, self.directed, self.types


GraphForm = tuple[pa.DataType, bool, EdgeTypes]  # what a task needs to know of a graph


def read_graph(
    sources: Mapping[str, list[Source]],
    options: ReadingOptions,
    spark: SparkSession | None,
    directed: bool,
    mined: StoredReading,
    visible: Visible | None,
) -> Graph:
    """Attributes of ids that are not `visible` decide nothing, not even a spelling or a bin."""
    if options["both_directions"] and not directed:
        raise InputError(
            f"{flag('both_directions', True)} needs {flag('directed', True)}; without that, each "
            "edge goes both ways"
        )
    as_mined = mined.reading or {}
    of_attributes = [name for source in sources["attributes"] for name in source.schema.names]

    def tables(role: str) -> Iterator[InputTable]:
        records = chain(its := records_of(mined.reading, role), repeat(its[0] if its else {}))
        for source, record in zip(sources[role], records, strict=False):
            own = (
                options
                if role == "edges"
                else for_table(source.schema.names, of_attributes, options)
            )
            yield InputTable(source, role, own, spark, record)

    edges, attributes = [*tables("edges")], [*tables("attributes")]
    steps = find_join(edges, attributes, as_mined.get("id_spelling", ()))
    for one, other in ((e, a) for e in edges for a in attributes if e.names == a.names):
        one.is_sheet = True
        other.leave_out(one.keys[1:] if one.keys[2:] or mined.knows("types") else ())
    of_edges = [name for t in edges for name in t.names if not (name in t.keys or t.is_sheet)]
    name_after_files(attributes)
    holders = [read_attributes(table, of_edges) for table in attributes]
    for table in (t for t in edges if t.source.format in ("mtx", "json") or t.source.dialect):
        known = union_all([its.rows.map(replace(its.id, within=()).texts) for its in holders])
        check_ends(table, known, steps)
    links = [link for table in edges for link in read_edges(table, of_attributes)]
    columns = with_sides(
        [(table.source, table.ends) for table in links],
        [(table.source, [table.id]) for table in holders],
        options,
        mined.knows("sides"),
    )
    links = [table._replace(ends=ends) for table, ends in zip(links, columns, strict=False)]
    holders = [t._replace(id=c[0]) for t, c in zip(holders, columns[len(links) :], strict=True)]
    ids = [*(table.id for table in holders), *(end for table in links for end in table.ends)]
    own_type = (
        pa.int64() if all(column.integral and not column.within for column in ids) else pa.string()
    )
    sides = Sides(tuple(dict.fromkeys(column.side for column in ids if column.side)), own_type)
    id_type = pa.string() if sides.names else own_type
    if options["row_ids"] is not None:
        _check_row_ids(holders, links)

    typed = links[0].type_column
    type_rows = (
        union_all([t.rows.map(partial(_only, t.type_column, typed)) for t in links])
        if typed
        else links[0].rows
    )
    types, type_record = find_types(
        edges[0].source, typed, type_rows, options, EdgeTypes.of(as_mined)
    )
    shown, hidden, spelling = values_in(holders, id_type, options, mined, visible)
    reading: dict[str, Any] = {
        "edges": _record([table.record for table in links]),
        "attributes": _record([table.record for table in holders]),
        "id_type": str(own_type),
        "id_spelling": steps,
        **spelling,
    }
    if types:
        reading["edge_types"] = type_record
    if sides.names:
        reading["sides"] = [*sides.names]
    if options["weight_column"]:
        found = (
            count_weights(t.source, str(t.weight_column), t.rows, ends_of(t, id_type))
            for t in links
        )
        reading["weights"] = dict(sorted(sum(found, Counter[str]()).items()))
    arcs = union_all([arcs_in(table, id_type, types, directed) for table in links])
    first = (
        None if visible else links[0]._replace(source=sources["edges"][0], rows=LocalPartitions([]))
    )
    return Graph(
        arcs, shown, id_type, spark, directed, options, reading, hidden, types, sides, mined, first
    )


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
