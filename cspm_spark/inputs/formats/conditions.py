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

from cspm_spark.errors import InputError, first_line, listed
from cspm_spark.inputs.names import named
from cspm_spark.inputs.spelling import spell

_LITERAL = r"""'(?:[^']|'')*'|-?\d+(?:\.\d+)?(?![\w.-])|true\b|false\b"""
_CONDITION = re.compile(
    rf"""\s*(?P<column>\w+|`[^`]+`|"[^"]+")\s*(?:
        (?P<sign>[<>!=]=|<>|[<>=])\s*(?:(?:date|timestamp)\s*(?='))?(?P<one>{_LITERAL})
      | (?P<in>(?:not\s+)?in)\s*\((?P<list>\s*(?:{_LITERAL})(?:\s*,\s*(?:{_LITERAL}))*)\s*\)
      | (?P<null>is\s+(?:not\s+)?null)
    )\s*(?:and\b(?=\s*\S)|$)""",
    re.IGNORECASE | re.VERBOSE,
)
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "in": operator.eq,
    "not in": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_SYNONYMS = {"=": "in", "==": "in", "!=": "not in", "<>": "not in"}
_NUMBER = pa.decimal256(60, 20)  # exact, where a float would round a long id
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

    def among(self, names: list[str]) -> "Condition":
        """With its column spelled as it is there."""
        return self._replace(column=named(names, self.column) or self.column)

    def operands(self, kind: pa.DataType) -> list[Any] | None:
        """The literals in the column's own type, if any system would compare them as we do."""
        exact = (pa.types.is_signed_integer, pa.types.is_date32, pa.types.is_timestamp)
        is_text = kind == pa.string() and all(isinstance(one, str) for one in self.literals)
        if self.literals and (is_text or any(is_kind(kind) for is_kind in exact)):
            with suppress(pa.ArrowException):
                return [_typed(one, kind).as_py() for one in self.literals]
        return None

    def expression(self, column: Any, operands: list[Any]) -> Any:
        """For Arrow's expressions or Spark's."""
        tests = (_COMPARISONS[self.test](column, operand) for operand in operands)
        return reduce(operator.or_ if self.test == "in" else operator.and_, tests)

    def kept(self, table: pa.Table) -> pa.Table:
        """The rows that meet it. An empty cell is null, and meets no comparison."""
        cells = table[self.column]
        if cells.type == pa.string() or pa.types.is_floating(cells.type):
            cells = pc.if_else(spell(cells, self.column).is_valid(), cells, None)
        if not self.literals:
            return table.filter(cells.is_null() if self.test == "is null" else cells.is_valid())
        if cells.null_count == len(cells):
            return table[:0]
        try:
            first = self.literals[0]
            if isinstance(first, Decimal) and not pa.types.is_floating(cells.type):
                whole = pa.types.is_integer(cells.type) and self.operands(cells.type)
                cells = cells if whole else cells.cast(_NUMBER)
            elif isinstance(first, bool):
                cells = cells.cast(pa.bool_())
            operands = [_typed(one, cells.type) for one in self.literals]
            beside = table.append_column(_CELLS, cells)
            return beside.filter(self.expression(pc.field(_CELLS), operands)).drop_columns(_CELLS)
        except pa.ArrowException as error:
            raise InputError(
                f"{self.flag} cannot compare {self.column!r}, which holds {cells.type}, with "
                f"{listed(map(str, self.literals))} ({first_line(error)}); put text and dates in "
                "single quotes, as in '2026-03-01'"
            ) from None


def _typed(literal: Literal, kind: pa.DataType) -> pa.Scalar:
    """A time without a zone is in UTC."""
    text = pa.scalar(str(literal))
    if pa.types.is_timestamp(kind):
        zoned = re.search(r":\d\d(\.\d+)?(Z|[-+][\d:]+)$", str(literal))
        text = text.cast(pa.timestamp(kind.unit, "UTC" if zoned else None))
    return text.cast(kind)


def _literal(text: str) -> Literal:
    if text.startswith("'"):
        return text[1:-1].replace("''", "'")
    return text.lower() == "true" if text.isalpha() else Decimal(text)


def parse_conditions(text: str | None, flag: str) -> list[Condition]:
    conditions, rest = [], (text or "").strip()
    while rest:
        found = _CONDITION.match(rest)
        written = re.findall(_LITERAL, (found and (found["one"] or found["list"])) or "", re.I)
        literals = tuple(map(_literal, written))
        if not found or len(set(map(type, literals))) > 1:
            raise InputError(
                f"{flag} is not understood at {rest.strip()[:60]!r}. Write tests such as "
                "day = '2026-03-01', weight >= 2, kind in ('a', 'b') or note is not null, "
                "joined by `and`"
            )
        test = " ".join((found["sign"] or found["in"] or found["null"]).lower().split())
        column = found["column"].strip('`"')
        conditions.append(Condition(column, _SYNONYMS.get(test, test), literals, flag))
        rest = rest[found.end() :]
    return conditions
