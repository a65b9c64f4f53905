"""Vertex ids: 64-bit integers if every id in both tables is one, and otherwise text.

Ids are never hashed, and only the join changes their spelling: here `007` is not `7`.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged import as_array
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.decisions import decide
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import NO_TEXT, PLACEHOLDERS, ROUND_NUMBER, in_digits, to_string
from cspm_spark.options import ReadingOptions

_INTEGER = rf"^((0|-?[1-9]\d*)(\.0+)?|{ROUND_NUMBER})$"
_SCIENTIFIC = r"^-?\d\.\d+[eE]\+\d\d$"
_NULL = "\\N"  # as Hive, MySQL and PostgreSQL write it
_BLANKS = [*PLACEHOLDERS, _NULL, "<NA>"]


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
                column = pc.if_else(pc.is_in(column, pa.array(self.blanks)), NO_TEXT, column)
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
    text = to_string(column, name, any_bytes=True)
    return in_digits(text) if pa.types.is_decimal(column.type) else text


def _joined(parts: list[pa.Array]) -> pa.Array:
    escaped = (pc.replace_substring_regex(part, r"[\\/]", r"\\\0") for part in parts)
    return pc.binary_join_element_wise(*escaped, "/")


def groups_in(source: Source, options: ReadingOptions) -> list[str]:
    return [source.columns.require(name, flag("ids_within")) for name in options["ids_within"]]


def _integers(text: pa.Array) -> pa.Array:
    try:
        return text.cast(pa.int64())
    except pa.ArrowInvalid:
        return in_digits(text).cast(pa.int64())


def _kinds(column: pa.Array, name: str, label: str) -> dict[str, str]:
    text = _id_text(column := column.unique(), name)
    scientific = pc.match_substring_regex(text, _SCIENTIFIC)
    if column.type == pa.string() and pc.any(scientific).as_py():
        text = pc.if_else(scientific, in_digits(text), text)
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
