"""Vertex ids: 64-bit integers if every id in both tables is one, and otherwise text.

Ids are never hashed, and text keeps its spelling: `007` is not `7`.
"""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.errors import InputError
from cspm_spark.inputs.formats.source import Source
from cspm_spark.inputs.spelling import spell, without_zero_fraction
from cspm_spark.runtime.pieces import Frame
from cspm_spark.runtime.progress import log
from cspm_spark.runtime.ragged_arrow import whole

_INTEGER = r"^(0|-?[1-9]\d*)(\.0+)?$"


@dataclass(frozen=True)
class IdColumn:
    name: str
    integral: bool

    def read(self, table: pa.Table, kind: pa.DataType) -> pa.Array:
        column = whole(table[self.name])
        if self.integral and not pa.types.is_integer(column.type):
            column = _integers(spell(column, self.name))
        return column.cast(kind) if self.integral else spell(column, self.name)

    def as_text(self, table: pa.Table) -> pa.Array:
        return self.read(table, pa.string())


# An example of each kind of id that a column holds: "integer", "float" (as 7.0) or "other".
Examples = dict[tuple[str, str], str]


def examine_ids(source: Source, frame: Frame, names: list[str]) -> list[IdColumn]:
    """Tell which of the columns hold only integers, reading them if their types do not say."""
    textual, unsure, label = set(), [], source.label
    for name in names:
        source.uneven.require(name, label)
        kind = source.schema.field(name).type
        if pa.types.is_nested(kind) or pa.types.is_boolean(kind):
            raise InputError(f"column {name!r} of {label} holds {kind}; ids are integers or text")
        if kind == pa.string() and name not in source.untyped:
            textual.add(name)
        elif kind == pa.uint64() or not (pa.types.is_integer(kind) or pa.types.is_null(kind)):
            unsure.append(name)

    def examples(table: pa.Table) -> Examples:
        return {
            (name, kind): example
            for name in unsure
            for kind, example in _kinds(whole(table[name]), name, label).items()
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
            if number := found.get((name, "integer")):
                message = "column %r of %s has ids like %r but also %r, so all ids are read as text"
                log.warning(message, name, label, number, other)
    return [IdColumn(name, name not in textual) for name in names]


def _integers(text: pa.Array) -> pa.Array:
    if pc.any(pc.match_substring(text, ".")).as_py():
        text = without_zero_fraction(text)
    return text.cast(pa.int64())


def _kinds(column: pa.Array, name: str, label: str) -> dict[str, str]:
    text = spell(column, name)
    integer = pc.match_substring_regex(text, _INTEGER)
    if pa.types.is_floating(column.type):
        exact = pc.less(pc.abs(column), 2.0**53 if column.type == pa.float64() else 2.0**24)
        spoiled = pc.invert(pc.and_(integer, exact))
    else:
        spoiled = pc.match_substring_regex(text, r"^-?(\d\.\d+[eE]\+\d\d|\d{16,}\.0+)$")
    if pc.any(spoiled).as_py():
        raise InputError(
            f"column {name!r} of {label} holds the id {text.filter(spoiled)[0]}, a float that is "
            "not whole or is too large to be exact; export the ids as integers or text"
        )
    integers = text.filter(integer)
    kinds = {
        "integer": integers,
        "float": integers.filter(pc.match_substring(integers, ".")),
        "other": text.filter(pc.invert(integer)),
    }
    try:
        _integers(integers)
    except pa.ArrowInvalid:  # beyond 64 bits
        kinds["other"] = integers.take(pc.sort_indices(pc.binary_length(integers))[-1:])
    return {kind: ids[0].as_py() for kind, ids in kinds.items() if len(ids)}
