"""The conditions of `--edges-where` and `--attributes-where`. Arrow judges them on both engines."""

import operator
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import reduce
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.csr import as_array
from cspm_spark.errors import InputError, first_line, listed
from cspm_spark.inputs.casts import PLACEHOLDERS, iso_times, to_string
from cspm_spark.inputs.names import named

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "in": operator.eq,
    "not in": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_NUMBER = pa.decimal256(60, 20)  # exact, where a float would round a long id
ISO_DAY = r"^\d{4}-\d\d-\d\d$"
_YEAR_FIRST = r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)($|[T ])"
# As text, these would not sort as they do in time.
_OTHER_TIME = (
    r"(?i)^\d\d?[-/.]\d\d?[-/]\d\d|^\d\d?\.\d\d?\.\d{4}|^\d:\d\d|:\d\d ?[ap]m$"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ,]+\d\d?[-/ ,]+\d\d"
    r"|\b\d\d?[-/ ](jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ,]+\d\d"
)
_CELLS = "__cspm_cells__"

Literal = str | Decimal | bool


class Condition(NamedTuple):
    column: str
    test: str  # a key of `_COMPARISONS`, "is null" or "is not null"
    literals: tuple[Literal, ...]
    flag: str

    @property
    def fixes(self) -> bool:
        """Whether it leaves the column a single value."""
        return self.test == "in" and len(self.literals) == 1

    @property
    def names_times(self) -> bool:
        return all(re.match(_YEAR_FIRST, str(one)) for one in self.literals or [""])

    def among(self, names: list[str]) -> "Condition":
        """With its column spelled as it is there."""
        return self._replace(column=named(names, self.column) or self.column)

    def operands(self, kind: pa.DataType) -> list[Any] | None:
        """The literals in the column's own type, if any system would compare them as we do."""
        exact = (pa.types.is_signed_integer, pa.types.is_date32, pa.types.is_timestamp)
        is_text = kind == pa.string() and all(isinstance(one, str) for one in self.literals)
        is_text = is_text and self.test.endswith("in") and not self.names_times
        if self.literals and (is_text or any(is_kind(kind) for is_kind in exact)):
            with suppress(pa.ArrowException):
                return [_typed(one, kind).as_py() for one in self.literals]
        return None

    def expression(self, column: Any, operands: list[Any]) -> Any:
        """For Arrow's expressions or Spark's."""
        tests = (_COMPARISONS[self.test](column, operand) for operand in operands)
        return reduce(operator.or_ if self.test == "in" else operator.and_, tests)

    def filter(self, table: pa.Table) -> pa.Table:
        """The rows that meet it. An empty cell is null, and meets no comparison."""
        cells = table[self.column]
        if cells.type == pa.string() or pa.types.is_floating(cells.type):
            cells = pc.if_else(to_string(cells, self.column).is_valid(), cells, None)
        if not self.literals:
            return table.filter(cells.is_null() if self.test == "is null" else cells.is_valid())
        if cells.null_count == len(cells):
            return table[:0]
        first = self.literals[0]
        if cells.type == pa.string() and isinstance(first, str):
            if self.names_times:
                return self._by_time(table, as_array(cells))
            if not self.test.endswith("in"):
                self._refuse_times(as_array(cells))
        try:
            if isinstance(first, Decimal) and not pa.types.is_floating(cells.type):
                fits = pa.types.is_integer(cells.type) and self.operands(cells.type)
                if cells.type == pa.string():  # among numbers, a placeholder is an empty cell
                    cells = pc.if_else(pc.is_in(cells, pa.array(PLACEHOLDERS)), None, cells)
                cells = cells if fits else cells.cast(_NUMBER)
            elif isinstance(first, bool):
                cells = cells.cast(pa.bool_())
            return self._filter(table, cells, [_typed(one, cells.type) for one in self.literals])
        except pa.ArrowException as error:
            raise InputError(
                f"{self.flag} cannot compare {self.column!r}, which holds {cells.type}, with "
                f"{listed(map(str, self.literals))} ({first_line(error)}); put text and dates in "
                "single quotes, as in '2026-03-01'"
            ) from None

    def _filter(self, table: pa.Table, cells: pa.Array, operands: list[Any]) -> pa.Table:
        beside = table.append_column(_CELLS, cells)
        return beside.filter(self.expression(pc.field(_CELLS), operands)).drop_columns(_CELLS)

    def _by_time(self, table: pa.Table, cells: pa.Array) -> pa.Table:
        """A word, or MySQL's zero date, is no time: it differs from all, and is in no order."""
        coded = pc.dictionary_encode(cells)
        texts = coded.dictionary
        timed = pc.match_substring_regex(texts, r"^[^0]|^0{1,3}[^0]")
        timed = pc.and_(timed, pc.match_substring_regex(texts, r"\d"))
        times = self._times(pc.if_else(timed, texts, None))
        times = times.fill_null(-(2**63)) if self.test == "not in" else times
        operands = self._times(pa.array(self.literals)).to_pylist()
        return self._filter(table, times.take(coded.indices), operands)

    def _times(self, text: pa.Array) -> pa.Array:
        text = pc.replace_substring_regex(text, _YEAR_FIRST, r"\1-0\2-0\3\4")
        text = pc.replace_substring_regex(text, r"^(\d{4})-0?(\d\d)-0?(\d\d)", r"\1-\2-\3")
        try:
            return iso_times(pc.replace_substring_regex(text, r"([T ])(\d:)", r"\10\2"))
        except pa.ArrowInvalid as error:
            raise self._not_iso(first_line(error)) from None

    def _refuse_times(self, cells: pa.Array) -> None:
        texts = pa.concat_arrays([pa.array(self.literals), cells.unique()])
        by_month = re.fullmatch(r"\d{4}(-\d\d)?", str(self.literals[0]))
        odd = _OTHER_TIME if by_month else f"{_OTHER_TIME}|{_YEAR_FIRST}"
        if len(found := texts.filter(pc.match_substring_regex(texts, odd))):
            raise self._not_iso(f"{self.literals[0]!r} beside {found[-1].as_py()[:60]!r}")

    def _not_iso(self, what: str) -> InputError:
        return InputError(
            f"{self.flag} would compare the times in {self.column!r} as text, since some are not "
            f"spelled with the year first ({what}); write them as in '2026-03-01 13:45:00'"
        )


def _typed(literal: Literal, kind: pa.DataType) -> pa.Scalar:
    """A time without a zone is in UTC."""
    text = pa.scalar(str(literal))
    if pa.types.is_timestamp(kind):
        zoned = re.search(r":\d\d(\.\d+)?(Z|[-+][\d:]+)$", str(literal))
        text = text.cast(pa.timestamp(kind.unit, "UTC" if zoned else None))
    return text.cast(kind)
