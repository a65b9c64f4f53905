"""Vertex ids: 64-bit integers if every id in both tables is one, and otherwise text.

Ids are never hashed, and text keeps its spelling: `007` is not `7`.
"""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays import whole
from cspm_spark.errors import InputError
from cspm_spark.frames import Frame
from cspm_spark.inputs.source import Source
from cspm_spark.inputs.spelling import spell, without_zero_fraction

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


def examine_ids(source: Source, frame: Frame, names: list[str]) -> list[IdColumn]:
    """Tell which of the columns hold only integers, reading them if their types do not say."""
    integral, unsure, label = set(), [], source.label
    for name in names:
        kind = source.schema.field(name).type
        if pa.types.is_nested(kind) or pa.types.is_boolean(kind):
            raise InputError(f"column {name!r} of {label} holds {kind}; ids are integers or text")
        if pa.types.is_null(kind) or (pa.types.is_integer(kind) and kind != pa.uint64()):
            integral.add(name)
        elif kind != pa.string() or name in source.untyped:
            unsure.append(name)

    def summarise(table: pa.Table) -> set[str]:
        return {name for name in unsure if not _is_integral(whole(table[name]), name, label)}

    if unsure:
        integral |= set(unsure) - (frame.fold("examine ids", summarise, set.union) or set())
    return [IdColumn(name, name in integral) for name in names]


def _integers(text: pa.Array) -> pa.Array:
    if pc.any(pc.match_substring(text, ".")).as_py():
        text = without_zero_fraction(text)
    return text.cast(pa.int64())


def _is_integral(column: pa.Array, name: str, label: str) -> bool:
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
    if not pc.all(integer, min_count=0).as_py():
        return False
    try:
        _integers(text)
    except pa.ArrowInvalid:
        return False
    return True
