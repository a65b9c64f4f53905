"""Kinds of vertex that each have ids of their own. Inside, such an id is spelled `side:id`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Ids
from cspm_spark.arrays.ragged import as_array
from cspm_spark.dataflow.partitions import tables_in
from cspm_spark.dataflow.table import Table
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.meaning.ids import IdColumn
from cspm_spark.inputs.names import id_space, named
from cspm_spark.inputs.readers.source import Source
from cspm_spark.options import ReadingOptions

Keyed = tuple[Source, Sequence[IdColumn]]  # a table, and its ends or its one id


@dataclass(frozen=True)
class Sides:
    names: tuple[str, ...] = ()  # first that of the first attribute table
    own_type: pa.DataType = None

    def inside(self, ids: pa.Array) -> pa.Array:
        """For ids that a user gives. Those that name no side are of the first."""
        if not self.names:
            return ids
        side = pc.replace_substring_regex(ids, "(?s):.*", ":")
        known = pc.is_in(side, pa.array([f"{name}:" for name in self.names]))
        return pc.if_else(known, ids, pc.binary_join_element_wise(self.names[0], ids, ":"))

    def numbers(self, ids: pa.Array) -> Ids:
        """The side of each id that is spelled as inside."""
        side = np.zeros(len(ids), np.uint32)
        for number, name in enumerate(self.names[1:], 1):
            side[np.asarray(pc.starts_with(ids, f"{name}:"))] = number
        return side

    def count(self) -> int:
        return len(self.names) or 1

    def outside(self, table: Table) -> Table:
        """With the user's own ids, and the column `side`."""
        if not self.names:
            return table
        schema = self._own(table.schema.empty_table()).schema
        return replace(table, partitions=table.partitions.map(self._each), schema=schema)

    def _each(self, partition: pa.Table | Iterable[pa.Table]) -> Iterable[pa.Table]:
        return map(self._own, tables_in([partition]))

    def _own(self, table: pa.Table) -> pa.Table:
        def own(ids: pa.Array) -> pa.Array:
            if pa.types.is_list(ids.type):
                return type(ids).from_arrays(ids.offsets, own(ids.values))
            return pc.replace_substring_regex(ids, "^[^:]*:", "", max_replacements=1).cast(
                self.own_type
            )

        side = pc.replace_substring_regex(table["id"], "(?s):.*", "")
        for place, name in enumerate(table.column_names):
            if name in ("id", "witnesses"):
                table = table.set_column(place, name, own(as_array(table[name])))
        return table.append_column("side", side)


def with_sides(
    edges: list[Keyed], attributes: list[Keyed], options: ReadingOptions, heed_files: bool
) -> list[list[IdColumn]]:
    """The id columns of each table, each with its side if there are several."""
    columns = [[*ids] for _, ids in (*edges, *attributes)]
    spaces = {id_space(column.name) for ids in columns for column in ids} - {None}
    declared = heed_files and (len(spaces) > 1 or any(source.bipartite for source, _ in edges))
    if not (options["bipartite"] or declared):
        if options["attributes_of"]:
            raise InputError(
                f"{flag('attributes_of')} needs {flag('bipartite', True)}, which keeps the two "
                "ends apart"
            )
        return columns
    first = [end.name for end in columns[0]]
    for ids in columns[: len(edges)]:
        # Without a declaration, the sides are named after the first table's ends.
        for place, end in enumerate(ids):
            ids[place] = replace(end, side=_name(id_space(end.name) or first[place]))
    if options["bipartite"] and columns[0][0].side == columns[0][1].side:
        raise InputError(
            f"{edges[0][0].label} has one id space for both ends; drop {flag('bipartite', True)}"
        )
    sides = {str(end.side): str(end.side) for ids in columns[: len(edges)] for end in ids}
    spelled = (
        dict(zip(("src", "dst", *first), [str(end.side) for end in columns[0]] * 2, strict=True))
        | sides
    )
    told = [*options["attributes_of"]]
    if len(told) not in (0, 1, len(attributes)):
        raise InputError(
            f"give {flag('attributes_of')} one end for each of {len(attributes)} tables"
        )
    for place, (source, (holder,)) in enumerate(attributes):
        space = None if told else id_space(holder.name)
        whose = named([*spelled], told[place % len(told)] if told else holder.name)
        if not (space or whose):
            choices = " or ".join(flag("attributes_of", side) for side in sides)
            raise InputError(
                f"the edges join several kinds of vertex ({listed(sides)}), each with its own ids; "
                f"say which {source.label} describes, with {choices}"
            )
        columns[len(edges) + place] = [replace(holder, side=_name(space or spelled[whose or ""]))]
    return columns


def _name(side: str) -> str:
    return side.replace(":", "_")
