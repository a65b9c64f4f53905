"""From the attribute tables to rows of an id and a value."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from cspm_spark.arrays.compiling import Flags
from cspm_spark.arrays.ragged import whole
from cspm_spark.dataflow.partitions import Frame, LocalPartitions, joined
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.meaning.cells import Melt
from cspm_spark.inputs.meaning.ids import IdColumn, examine_ids, groups_in
from cspm_spark.inputs.meaning.values import (
    Cuts,
    Reading,
    Spell,
    choose,
    decide_spelling,
    lists_in,
    profile_of,
)
from cspm_spark.inputs.names import Shape, attribute_shape, for_table, named
from cspm_spark.inputs.options import InputOptions, targets_of
from cspm_spark.inputs.readers.source import Source
from cspm_spark.progress import log

Visible = Callable[[pa.Array], Flags]


class AttributeTable(NamedTuple):
    """An attribute table."""

    source: Source
    shape: Shape
    rows: Frame
    id: IdColumn


def read_attributes(
    source: Source, among: Sequence[Source], options: InputOptions, spark: SparkSession | None
) -> AttributeTable:
    others = [name for other in among for name in other.schema.names]
    columns, its = source.columns, for_table(source.schema.names, others, options)
    targets = [named(columns.names, target) for target in targets_of(options)]
    if targets[1:] and all(targets):  # one sheet is both tables
        columns = replace(columns, names=[name for name in columns.names if name not in targets])
        its = replace(
            its, id_column=its.id_column or named(columns.names, options.src_column or "")
        )
        its = replace(
            its, exclude_columns=[name for name in its.exclude_columns if name not in targets]
        )
    shape = attribute_shape(columns, its)
    for name in {*shape.values} & {*source.foreign}:
        raise InputError(
            f"column {name!r} of {source.label} holds {source.foreign[name]}, a type that cannot "
            f"be read; convert it, or leave it out with {flag('exclude_columns')}"
        )
    groups = groups_in(source, options)
    rows = source.read([*dict.fromkeys([*shape.columns, *groups])], spark)
    return AttributeTable(source, shape, rows, *examine_ids(source, rows, [shape.id], groups))


def values_in(
    tables: list[AttributeTable],
    id_type: pa.DataType,
    options: InputOptions,
    as_mined: Reading | None,
    cuts: Cuts | None,
    visible: Visible | None,
) -> tuple[Frame, Frame, dict[str, Any]]:
    """The visible rows and the hidden ones, and a record of how they were spelled."""
    # A model whose record has no "lists" was mined from cells as they were written.
    as_written = as_mined is not None and "lists" not in as_mined
    shape = Shape.of_all([table.shape for table in tables])

    def cells_by(
        options: InputOptions, lists: Collection[str] = (), shown: bool = True, chosen: bool = False
    ) -> Frame:
        frames = []
        for source, its, rows, ids in tables:
            melt = Melt(
                its, ids, id_type, source.untyped, options, not as_written, frozenset(lists)
            )
            cells = rows.map(melt)
            frames.append(
                cells.map(partial(choose, its)) if chosen and (its.only or its.without) else cells
            )
        return joined(frames).map(partial(_rows_of, visible, shown)) if visible else joined(frames)

    lists, spell = set((as_mined or {}).get("lists", ())), Spell()
    if lists or any(_needs_a_look(table.source, table.shape, options) for table in tables):
        profile = profile_of(cells := cells_by(options))
        if not as_written:
            unsplit = replace(options, list_separator=None, list_columns=())
            whole_cells = profile_of(cells_by(unsplit)) if options.list_separator else profile
            lists |= lists_in(whole_cells, shape, options)
        if lists:
            names = listed(sorted(name or shape.values[0] for name in lists))
            log.info(
                f"the cells of %s are read as lists; {flag('categorical')} keeps them whole", names
            )
            profile = profile_of(cells := cells_by(options, lists))
        spell = decide_spelling(cells, profile, shape, options, cuts)
    spell = replace(spell, compose=not as_written)
    hidden = cells_by(options, lists, shown=False, chosen=True) if visible else LocalPartitions([])
    record = {"cuts": dict(spell.cuts), "lists": sorted(lists)}
    return cells_by(options, lists, chosen=True).map(spell), hidden.map(spell), record


def single_cells(table: AttributeTable, options: InputOptions, lists: Collection[str]) -> list[str]:
    """The columns of a wide table that give one value for each row. A lone one may be a list."""
    source, shape, *_ = table
    split = (options.list_columns or shape.values) if options.list_separator else ()
    plain = (
        name for name in shape.values if not pa.types.is_nested(source.schema.field(name).type)
    )
    wide = shape.kind == "wide" and len(shape.values) > 1
    return [name for name in plain if wide and name not in (*lists, *split) and name != ":LABEL"]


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


def _rows_of(visible: Visible, shown: bool, cells: pa.Table) -> pa.Table:
    cells = cells.filter(cells["id"].is_valid())
    return cells.filter(visible(whole(cells["id"])) == shown)
