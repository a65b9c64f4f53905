"""From the attribute tables to rows of an id and a value."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import pyarrow as pa

from cspm_spark.arrays.compiling import Flags
from cspm_spark.dataflow.partitions import Frame, LocalPartitions, union_all
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.decisions import FEW, as_is, decide
from cspm_spark.inputs.meaning.cells import Melt
from cspm_spark.inputs.meaning.ids import IdColumn, examine_ids, groups_in
from cspm_spark.inputs.meaning.join import share_met
from cspm_spark.inputs.meaning.tables import InputTable
from cspm_spark.inputs.meaning.values import Splits, StoredReading, TypeInference
from cspm_spark.inputs.meaning.versions import RowSelector
from cspm_spark.inputs.names import Shape, attribute_shape
from cspm_spark.inputs.readers.source import Source
from cspm_spark.options import ReadingOptions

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
