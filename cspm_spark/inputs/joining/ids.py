"""Vertex ids: 64-bit integers if every id in both tables is one, and otherwise text.

Ids are never hashed, and only the join changes their spelling: here `007` is not `7`.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Ids
from cspm_spark.arrays.csr import as_array
from cspm_spark.dataflow.partitions import Frame, tables_in
from cspm_spark.dataflow.table import Table
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs import casts
from cspm_spark.inputs.decisions import ambiguity, as_is, decide, is_notable
from cspm_spark.inputs.names import id_space, named
from cspm_spark.inputs.parsing.source import Source
from cspm_spark.options import ReadingOptions

_INTEGER = rf"^((0|-?[1-9]\d*)(\.0+)?|{casts.ROUND_NUMBER})$"
_SCIENTIFIC = r"^-?\d\.\d+[eE]\+\d\d$"
_NULL = "\\N"  # as Hive, MySQL and PostgreSQL write it
_BLANKS = [*casts.PLACEHOLDERS, _NULL, "<NA>"]


@dataclass(frozen=True)
class IdColumn:
    name: str
    integral: bool
    blanks: tuple[str, ...] = ()  # the cells that stand for no id
    side: str | None = None  # the kind of vertex, if each has ids of its own
    within: tuple["IdColumn", ...] = ()  # the groups in each of which the ids start anew

    def read(self, table: pa.Table, kind: pa.DataType) -> pa.Array:
        column = as_array(table[self.name])
        if not pa.types.is_integer(column.type):
            column = _id_text(column, self.name)
            if self.blanks:
                column = pc.if_else(pc.is_in(column, pa.array(self.blanks)), casts.NO_TEXT, column)
            column = _integers(column) if self.integral else column
        column = column.cast(kind)
        if self.within:
            column = _joined([*(group.texts(table) for group in self.within), column])
        return pc.binary_join_element_wise(self.side, column, ":") if self.side else column

    def texts(self, table: pa.Table) -> pa.Array:
        return self.read(table, pa.string())


# An example of each kind of id that a column holds: "integer", "float" (as 7.0), "other",
# or one of the blanks.
_IdExamples = dict[tuple[str, str], str]


def examine_ids(
    source: Source, frame: Frame, names: list[str], groups: Sequence[str] = ()
) -> list[IdColumn]:
    """Tell which of the columns hold only integers, reading them if their types do not say."""
    within = tuple(examine_ids(source, frame, [*groups])) if groups else ()
    textual, unsure, label = set(), [], source.label
    for name in names:
        source.mismatch.require(name, label)
        kind = source.schema.field(name).type
        is_struct = pa.types.is_struct(kind)
        odd = pa.types.is_boolean(kind) or (pa.types.is_nested(kind) and not is_struct)
        if odd or name in source.foreign:
            kind = source.foreign.get(name, kind)
            raise InputError(f"column {name!r} of {label} holds {kind}; ids are integers or text")
        if is_struct or (kind == pa.string() and name not in source.untyped):
            textual.add(name)
        elif kind == pa.uint64() or not (pa.types.is_integer(kind) or pa.types.is_null(kind)):
            unsure.append(name)

    def examples(table: pa.Table) -> _IdExamples:
        return {
            (name, kind): example
            for name in unsure
            for kind, example in _kinds(as_array(table[name]), name, label).items()
        }

    found = (frame.fold("examine ids", examples, lambda a, b: b | a) if unsure else None) or {}
    for name in unsure:
        if other := found.get((name, "other")):
            textual.add(name)
            if fraction := found.get((name, "float")):
                raise InputError(
                    f"column {name!r} of {label} has the ids {fraction!r} and {other!r}: numbers "
                    "or text? Remove the text, or export the numbers without a decimal point"
                )
            if (name, "integer") in found:
                reading = f"{name!r} of {label} has words among its numbers, so all ids are text"
                decide(reading, "a condition on that column can leave such rows out")

    def column(name: str) -> IdColumn:
        """Among numbers, a placeholder is plainly no id. Among words it may be one."""
        met = [blank for blank in _BLANKS if (name, blank) in found]
        plain = not textual and (name, "integer") in found
        blanks = tuple(blank for blank in met if blank == _NULL or plain)
        return IdColumn(name, name not in textual and len(met) == len(blanks), blanks, None, within)

    return [*map(column, names)]


def _id_text(column: pa.Array, name: str) -> pa.Array:
    """A struct's fields go by their names, with a slash between them."""
    if pa.types.is_struct(column.type):
        parts = (pc.struct_field(column, [part]) for part in sorted(p.name for p in column.type))
        return _joined([_id_text(part, name) for part in parts])
    text = casts.to_string(column, name, any_bytes=True)
    return casts.in_digits(text) if pa.types.is_decimal(column.type) else text


def _joined(parts: list[pa.Array]) -> pa.Array:
    escaped = (pc.replace_substring_regex(part, r"[\\/]", r"\\\0") for part in parts)
    return pc.binary_join_element_wise(*escaped, "/")


def groups_in(source: Source, options: ReadingOptions) -> list[str]:
    return [source.columns.require(name, flag("ids_within")) for name in options["ids_within"]]


def _integers(text: pa.Array) -> pa.Array:
    try:
        return text.cast(pa.int64())
    except pa.ArrowInvalid:
        return casts.in_digits(text).cast(pa.int64())


def _kinds(column: pa.Array, name: str, label: str) -> dict[str, str]:
    text = _id_text(column := column.unique(), name)
    scientific = pc.match_substring_regex(text, _SCIENTIFIC)
    if column.type == pa.string() and pc.any(scientific).as_py():
        text = pc.if_else(scientific, casts.in_digits(text), text)
    integer = pc.match_substring_regex(text, _INTEGER)
    if pa.types.is_floating(column.type):
        exact = pc.less(pc.abs(column), 2.0**53 if column.type == pa.float64() else 2.0**24)
        spoiled = pc.invert(pc.and_(integer, exact))
    else:
        spoiled = pc.match_substring_regex(text, rf"{_SCIENTIFIC}|^-?\d{{16,}}\.0+$")
    if pc.any(spoiled).as_py():
        cell = text.filter(spoiled)[0].as_py()
        why = "is too large to be exact" if abs(float(cell)) >= 2**24 else "is not whole"
        if column.type == pa.string() and re.match(_SCIENTIFIC, cell) and float(cell).is_integer():
            why = "has lost its last digits, as a spreadsheet's long numbers do"
        raise InputError(
            f"column {name!r} of {label} holds the id {cell}, a float that {why}; "
            "export the ids as integers or text"
        )
    integers = text.filter(integer)
    others = text.filter(pc.invert(integer))
    is_blank = pc.is_in(others, pa.array(_BLANKS))
    kinds = {blank.as_py(): [blank] for blank in others.filter(is_blank).unique()} | {
        "integer": integers,
        "float": integers.filter(pc.match_substring(integers, ".")),
        "other": others.filter(pc.invert(is_blank)),
    }
    try:
        _integers(integers)
    except pa.ArrowInvalid:  # beyond 64 bits
        kinds["other"] = integers.take(pc.sort_indices(pc.binary_length(integers))[-1:])
    return {kind: ids[0].as_py() for kind, ids in kinds.items() if len(ids)}


# The ways in which two tables may spell one id, and the choice of those that are undone.


def _without_thousands(ids: pa.Array) -> pa.Array:
    grouped = casts.matches(ids, r"[1-9]\d{0,2}([,.' \x{a0}\x{202f}]\d{3})+")
    return pc.if_else(grouped, pc.replace_substring_regex(ids, r"\D", ""), ids)


# In the order in which they are applied. A manifest keeps their names.
NORMALISERS: dict[str, Callable[[pa.Array], pa.Array]] = {
    "padding": pc.utf8_trim_whitespace,
    "separate accents": casts.to_nfc,
    "case": pc.utf8_lower,
    "separators of thousands": _without_thousands,
    "decimals and exponents": casts.in_digits,
    "leading zeros": lambda ids: pc.replace_substring_regex(ids, r"^0+(\d+)$", r"\1"),
    "domains": lambda ids: pc.replace_substring_regex(ids, r"(\.[A-Za-z][\w-]*)+$", ""),
}
OF_IDS, OF_NUMBERS = [*NORMALISERS][:-1], {*[*NORMALISERS][3:6]}  # only devices have domains


def normalise_ids(steps: Collection[str], ids: pa.Array) -> pa.Array:
    for name in (name for name in NORMALISERS if name in steps):
        ids = NORMALISERS[name](ids)
    return ids


def normalised(steps: Collection[str], ids: Collection[str]) -> list[str]:
    return [*normalise_ids(steps, pa.array([*ids], pa.string())).to_pylist()]


def choose_steps(
    ids: Collection[str], ends: Collection[str], tried: Sequence[str], about: str
) -> tuple[str, ...]:
    """The fewest with which the most `ends` meet an id, and no two of the `ids` become one."""
    unmet = {*ends} - {*ids}
    changing = [n for n in tried if unmet and normalised([n], both := [*ids, *unmet]) != both]
    met: dict[tuple[str, ...], int] = {}
    best: tuple[str, ...] = ()
    for steps in (s for size in range(len(changing) + 1) for s in combinations(changing, size)):
        known = {*normalised(steps, ids)}
        met[steps] = sum(end in known for end in normalised(steps, unmet))
        best = steps if len(known) == len(ids) and met[steps] > met[best] else best
    if is_notable(met[merging := max(met, key=met.__getitem__)] - met[best], len(ends)):
        raise ambiguity(
            f"{about} meet more often without {listed(merging)}, but some that have a row each "
            "would then be one",
            f"Spell them alike in both tables, or take them as written with {as_is('ids')}",
        )
    if best:
        decide(
            f"{about} are compared without their {' and '.join(best)}, so more meet",
            f"{as_is('ids')} takes them as written",
        )
    return best


# Kinds of vertex that each have ids of their own. Inside, such an id is spelled `side:id`.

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
    ends = [str(end.side) for end in columns[0]]
    spelled = dict(zip(("src", "dst", *first), ends * 2, strict=True)) | sides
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
