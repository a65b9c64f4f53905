"""Tables of edges and of attributes, read as one attributed graph. `read_graph` has the steps."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, combinations, repeat
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Flags
from cspm_spark.dataflow.partitions import Frame, LocalPartitions, union_all, union_over
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.columns.cells import Melt
from cspm_spark.inputs.columns.values import Splits, StoredReading, TypeInference
from cspm_spark.inputs.decisions import FEW, as_is, decide
from cspm_spark.inputs.edges import (
    EdgeTable,
    EdgeTypes,
    arcs_in,
    count_weights,
    ends_of,
    find_types,
    read_edges,
)
from cspm_spark.inputs.joining.ends import check_ends
from cspm_spark.inputs.joining.ids import IdColumn, Sides, examine_ids, groups_in, with_sides
from cspm_spark.inputs.joining.join import find_join, share_met
from cspm_spark.inputs.names import Shape, attribute_shape, for_table
from cspm_spark.inputs.parsing.source import Source
from cspm_spark.inputs.rows import RowSelector
from cspm_spark.inputs.samples import InputTable, records_of
from cspm_spark.options import ReadingOptions, reading_options

Visible = Callable[[pa.Array], Flags]


class AttributeTable(NamedTuple):
    source: Source
    shape: Shape
    rows: Frame
    peeked: Frame  # the same rows, where they are looked at soonest
    id: IdColumn
    record: dict[str, Any]


def _shape(table: InputTable) -> Shape:
    columns, options = table.source.columns, table.options | {"id_column": table.keys[0]}
    kept = [n for n in columns.names if n not in {*table.left_out} - {*options["exclude_columns"]}]
    shape = attribute_shape(replace(columns, names=kept) if kept[1:] else columns, options)
    return replace(shape, name=table.record.get("attribute", shape.name))


def read_attributes(table: InputTable, of_edges: Collection[str]) -> AttributeTable:
    groups = groups_in(table.source, table.options)
    plain = sorted({*_shape(table).columns} & {*table.source.plain_columns()})  # all in one read
    rows = table.source.peek([*table.keys, *groups, *plain], table.spark)
    (ids,) = examine_ids(table.source, rows, table.keys, groups)
    RowSelector(table, of_edges).of_attributes(_shape(table), groups)
    source, shape = table.source, _shape(table)
    for name in {*shape.values} & {*source.foreign}:
        raise InputError(
            f"column {name!r} of {source.label} holds {source.foreign[name]}, a type that cannot "
            f"be read; convert it, or leave it out with {flag('exclude_columns')}"
        )
    source.mismatch.judge(shape.columns[1:], source.label, table.options)
    rows, peeked = (f([*shape.columns, *groups], table.spark) for f in (source.read, source.peek))
    record = source.origin | {"shape": shape.kind, "id": shape.id, "columns": shape.columns[1:]}
    return AttributeTable(source, shape, rows, peeked, ids, record | table.record)


def name_after_files(tables: list[InputTable]) -> None:
    """Files without a header that give the same ids one each of the same values, such as 1 or 2,
    are different attributes."""
    bare = [t for t in tables if t.source.dialect and not t.source.dialect.preamble]
    for table in (table for table in bare if "attribute" in table.mined):
        table.record["attribute"] = table.mined["attribute"]
    bare = [t for t in bare if not t.mined and "attributes" not in t.options["as_is"]]
    for pair in combinations([table for table in bare if table.names == ["id", "value"]], 2):
        for table in pair:
            table.look(table.names)
        ids, values = ([table.cells[name] for table in pair] for name in ("id", "value"))
        once = all(len(cells.counts) == cells.counts.total() >= FEW for cells in ids)
        if once and share_met(ids[:1], ids[1:]) > 0.5 and share_met(values[:1], values[1:]):
            stems = [table.source.files[0].name.partition(".")[0] for table in pair]
            for table, stem in zip(pair, stems, strict=True):
                table.record["attribute"] = stem + f"{tables.index(table)}" * (len({*stems}) < 2)
            reading = f"the files {listed(stems)} share values, and each is an attribute of its own"
            decide(reading, f"{as_is('attributes')} takes them for one")


def values_in(
    tables: list[AttributeTable],
    id_type: pa.DataType,
    options: ReadingOptions,
    mined: StoredReading,
    visible: Visible | None,
) -> tuple[Frame, Frame, dict[str, Any]]:
    """The visible rows and the hidden ones, and a record of how they were spelled."""

    def melted(
        its: ReadingOptions, splits: Splits, counted: bool = False, shown: bool = True
    ) -> Frame:
        frames, peek = [], counted and len({type(table.peeked) for table in tables}) == 1
        for source, shape, rows, peeked, ids, _ in tables:
            named = mined.knows("types") and shape.values[0] not in options["categorical"]
            melt = Melt(
                shape, ids, id_type, source.untyped, its, mined.knows("lists"), named, splits
            )
            rows = peeked if peek else rows
            rows = rows.map(partial(_rows_of, visible, shown, ids, id_type)) if visible else rows
            frames.append(rows.map(melt.counted if counted else melt))
        return union_all(frames)

    shape = Shape.of_all([table.shape for table in tables])
    splits, formatter, record = TypeInference(melted, shape, options, mined).decide()
    hidden = melted(options, splits, shown=False) if visible else LocalPartitions([])
    return melted(options, splits).map(formatter), hidden.map(formatter), record


def _rows_of(
    visible: Visible, shown: bool, ids: IdColumn, kind: pa.DataType, rows: pa.Table
) -> pa.Table:
    vertices = ids.read(rows, kind)
    return rows.filter(vertices.is_valid()).filter(visible(vertices.drop_null()) == shown)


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
            own = for_table(source.schema.names, of_attributes, options)
            yield InputTable(source, role, options if role == "edges" else own, spark, record)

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
    rows = [t.rows.map(partial(_only, t.type_column, typed)) if typed else t.rows for t in links]
    type_rows = union_all(rows) if typed else rows[0]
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
                other = flag("row_ids", 1 - first)
                advice = f"pass {other}" if off_by_one else f"correct {flag('row_ids')}"
                raise InputError(
                    f"the edges have the id {beyond}, but the rows of {table.source.label} are "
                    f"{first} to {last}; {advice}, or check that each vertex has a row"
                )


def _record(tables: list[dict[str, Any]]) -> dict[str, Any]:
    return tables[0] | ({"more": tables[1:]} if tables[1:] else {})
