"""Casts between text and cells of every type."""

import csv
import io
import re
import unicodedata
import uuid
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.csr import as_array
from cspm_spark.errors import InputError, flag

NO_TEXT = pa.scalar(None, pa.string())
# The commonest words for an empty cell among numbers or ids.
PLACEHOLDERS = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "?", "-"]

NUMBER = r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)"
DATE = (
    r"(?P<month>\d{4}-(?:0[1-9]|1[0-2]))(?:(?P<day>-\d\d)"
    r"(?:[ T](?P<time>\d\d:\d\d(?::\d\d)?)(?:\.\d+)?(?:Z|[-+][\d:]+)?)?)?"
)
# R's way with a round number. More digits would be those of another program, which has rounded.
ROUND_NUMBER = r"-?[1-9](\.\d{1,4})?e\+(0[4-9]|1[0-4])"
_ZONED = r"[T ].*(Z|[-+]\d\d(:?\d\d)?)$"


def is_one_of(text: pa.Array, some: Iterable[str]) -> pa.Array:
    return pc.is_in(text, pa.array(list(some), pa.string()))


def map_distinct(text: pa.Array, rule: Callable[[Any], str | None]) -> pa.Array:
    """The rule sees each distinct text once."""
    coded = pc.dictionary_encode(text)
    return pa.array(map(rule, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)


def to_nfc(text: pa.Array) -> pa.Array:
    """In Unicode's form NFC, where an accent is one character with its letter."""
    if pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        return text
    return map_distinct(text, lambda one: unicodedata.normalize("NFC", one))


def casefolded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def converted(kind: pa.DataType, convert: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """The type that `convert` makes of it, and then of each type inside that."""
    kind, inner = convert(kind), partial(converted, convert=convert)
    if pa.types.is_map(kind):
        return pa.map_(inner(kind.key_type), inner(kind.item_type))
    if pa.types.is_struct(kind):
        return pa.struct([(part.name, inner(part.type)) for part in kind])
    is_list = pa.types.is_nested(kind) and hasattr(kind, "value_type")
    return pa.list_(inner(kind.value_type)) if is_list else kind


def contains(kind: pa.DataType, test: Callable[[pa.DataType], bool]) -> bool:
    """Whether a plain type passes the test, or any type inside it does."""
    return bool(kind != converted(kind, lambda part: pa.null() if test(part) else part))


def _plain(kind: pa.DataType) -> pa.DataType:
    """Without the encodings that say nothing of its values."""
    if pa.types.is_dictionary(kind):
        return _plain(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(kind.storage_type)
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return pa.string()
    return pa.binary() if pa.types.is_large_binary(kind) else kind


def conform(schema: pa.Schema, table: pa.Table) -> pa.Table:
    """The columns of `schema`, in its plain types. A column that is not there is null."""
    if table.schema.equals(schema):
        return table
    columns = []
    for name, kind in zip(schema.names, schema.types, strict=True):
        if name not in table.column_names or pa.types.is_null(kind):
            columns.append(pa.nulls(len(table), kind))
            continue
        column = table[name]
        if isinstance(column.type, pa.BaseExtensionType):
            column = as_array(column).storage
        try:
            columns.append(column.cast(kind))
        except pa.ArrowException as error:
            raise InputError(f"column {name!r} cannot be read as {kind}: {error}") from None
    return pa.table(columns, schema=schema)


def without_empty(text: pa.Array) -> pa.Array:
    empty = pc.equal(text, "")
    return pc.if_else(empty, NO_TEXT, text) if pc.any(empty).as_py() else text


def in_digits(text: pa.Array) -> pa.Array:
    """Whole numbers without a zero fraction or an exponent."""
    if pc.any(pc.match_substring(text, "e+", ignore_case=True)).as_py():
        text = map_distinct(text, lambda n: f"{Decimal(n):f}" if is_exact(n) else n)
    return pc.replace_substring_regex(text, r"^(-?\d+)\.0*$", r"\1")


def is_exact(number: str) -> bool:
    """Whether it is a whole number with an exponent, whose digits fix every place."""
    found = re.fullmatch(r"-?\d\.?(\d*)[eE]\+(0\d|1[0-4])", number)
    fixed = found and len(found[1]) >= int(found[2]) >= len(found[1].rstrip("0"))
    return bool(fixed or re.fullmatch(ROUND_NUMBER, number))


def to_string(column: pa.Array, name: str, any_bytes: bool = False) -> pa.Array:
    """Text for each cell, and null for null, NaN and the empty string."""
    kind = column.type
    if pa.types.is_floating(kind):
        is_whole = pc.and_(pc.equal(column, pc.floor(column)), pc.less(pc.abs(column), 2.0**53))
        digits = pc.if_else(is_whole, column, None).cast(pa.int64()).cast(pa.string())
        return pc.if_else(pc.is_nan(column), NO_TEXT, pc.coalesce(digits, column.cast(pa.string())))
    if pa.types.is_timestamp(kind):
        utc = column.cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return pc.replace_substring_regex(utc, r"( 00:00:00)?\.0+$", "")
    if pa.types.is_decimal(kind):
        text = column.cast(pa.string())
        has_exponent = pc.any(pc.match_substring(text, "E")).as_py()
        return map_distinct(text, lambda n: f"{Decimal(n):f}") if has_exponent else text
    try:
        if kind == pa.binary(16):
            return map_distinct(column, lambda cell: str(uuid.UUID(bytes=cell)))
        if kind == pa.binary() or pa.types.is_fixed_size_binary(kind):
            return without_empty(map_distinct(column, partial(_from_bytes, any_bytes)))
        return without_empty(column.cast(pa.string()))
    except (pa.ArrowException, UnicodeError):
        raise InputError(
            f"column {name!r} holds {kind}, which is not text, a number or a date; "
            f"convert it, or leave it out with {flag('exclude_columns')}"
        ) from None


def is_scalar(kind: pa.DataType) -> bool:
    """Whether `to_string` takes any cell of this type."""
    return not (pa.types.is_nested(kind) or pa.types.is_interval(kind))


def _from_bytes(any_bytes: bool, cell: bytes) -> str:
    with suppress(UnicodeError):
        if (text := cell.decode()).isprintable():
            return text
    if len(cell) == 16:
        return str(uuid.UUID(bytes=cell))
    return cell.hex() if any_bytes else cell.decode()


def iso_times(text: pa.Array) -> pa.Array:
    """Microseconds since 1970; without a zone, in UTC. Other text raises `ArrowInvalid`."""
    text = pc.replace_substring_regex(text, r" ?(UTC|GMT)$| Z$", "Z")
    text = pc.replace_substring_regex(text, r" ([-+]\d\d:?\d\d)$", r"\1")
    text = pc.replace_substring_regex(text, r"(:\d\d)[.,](\d{1,6})\d*", r"\1.\2")
    zoned = pc.match_substring_regex(text, _ZONED)
    times = (
        pc.if_else(chosen, text, NO_TEXT).cast(pa.timestamp("us", zone)).cast(pa.int64())
        for chosen, zone in ((zoned, "UTC"), (pc.invert(zoned), None))
    )
    return pc.coalesce(*times)


def plain_schema(schema: pa.Schema) -> pa.Schema:
    return pa.schema([(column.name, converted(column.type, _plain)) for column in schema])


def csv_line(cells: Iterable[object]) -> str:
    """The usual line end makes `csv` quote a cell with either of its characters."""
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


def as_numbers(text: pa.Array) -> np.ndarray:
    """NaN where the text is no number."""
    is_number = pc.match_substring_regex(text, f"^({NUMBER})$")
    return np.asarray(pc.if_else(is_number, text, None).cast(pa.float64()))


def as_days(text: pa.Array) -> np.ndarray:
    """Since 1970, and NaN where the text is no ISO date. A time zone is passed over."""
    parts = pc.extract_regex(text, f"^{DATE}$")
    month, day, time = (pc.struct_field(parts, name) for name in ("month", "day", "time"))
    day = pc.utf8_slice_codeunits(pc.binary_join_element_wise(day, "-01", ""), 0, 3)
    time = pc.utf8_slice_codeunits(pc.binary_join_element_wise(time, "00:00:00", ":"), 0, 8)
    time = pc.replace_substring_regex(time, "^:.*", "00:00:00")
    moments = pc.binary_join_element_wise(month, day, time, " ")
    seconds = pc.strptime(moments, "%Y-%m -%d %H:%M:%S", "s", error_is_null=True)
    return np.asarray(pc.divide(seconds.cast(pa.int64()), 86400.0))


# The ways in which people write nothing, a truth, a number and a day.

# For Python and for Arrow. Among words, `None`, `NA` and `-` need a second look.
MISSING = (
    r"(?i:\s*(\\+n|[<(\[]?(n\.?a\.?|n/a|nan|null|none|missing|unknown|undefined|unspecified)[>)\]]?"
    r"|[<(\[](blank|empty)[>)\]]|#(n/a|(null|value|ref|num|div/0)!)|\.|-+|\?+|(?-i:NaT)"
    "|\u2014|no (answer|data|response)|don.?t know|0000-00-00.*|0001-01-01.*|9999-12-31.*"
    r"|not (applicable|available|known|provided|reported|set|specified|stated))?\s*)"
)
# What surveys and old systems put in a cell of numbers or days for "no answer".
CODE = r"(-[1-9]|-?9+[6-9]|9|-?9+\.9+|0)(\.0+)?|(1900|1970)-01-01"
TRUE, FALSE = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")

MONEY = r"[A-Z]{0,2}[$\u20ac\u00a3\u00a5\u20b9\u20a9\u20bd]|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|kr"
_UNIT = r"[%\u00b0][CF]?|[kcm]?[mg]|k|lb|[KMGT]B|h|min|m?s|y|yrs?|(?<=\s)[^\W\d_]+"
_AMOUNTS = {
    mark: re.compile(
        rf"(?P<open>\()?(?P<sign>[-+\u2212]?)(?P<money>(?:{MONEY})?)\s?(?P<minus>-?)"
        rf"(?P<whole>0|[1-9]\d*|[1-9]\d{{0,2}}(?:{gap}\d\d)*(?:{gap}\d{{3}})+)"
        rf"(?:[{mark}](?P<part>\d+))?\s?(?P<unit>(?:{MONEY}|{_UNIT})?)(?(open)\))"
    )
    for mark, gap in ((".", r"[,\s'\u2019]"), (",", r"[.\s'\u2019]"))
}

_CLOCK = r"(?P<hour>\d{1,2})(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)"
MOMENT = rf"(?i)^(?P<day>.*?)(?:(?:^|T|,? +|[_:]){_CLOCK} ?(?P<half>[AP]M)?(?P<zone>.*))?$"
DAY_FORMATS = [
    *(f"%Y{mark}%m{mark}%d" for mark in ("-", "/", ".", "")),
    *(f"%{a}{mark}%{b}{mark}%Y" for mark in ("/", "-", "") for a, b in ("dm", "md")),
    *(f"%{a}{mark}%{b}{mark}%{c}" for mark in ("/", "-", "") for a, b, c in ("ymd", "dmy", "mdy")),
    *("%d.%m.%Y", "%d.%m.%y"),  # nobody puts the month first with points
    *(
        weekday + order.replace("%b", month)
        for weekday in ("", "%a, ", "%a ", "%A, ")
        for month in ("%b", "%B")
        for order in ("%d %b %Y", "%d-%b-%Y", "%d/%b/%Y", "%b %d, %Y", "%b %d %Y", "%d-%b-%y")
    ),
]
MONTH_FORMATS = ["%Y%m", "%Y/%m", "%m/%Y", "%m-%Y", "%b %Y", "%B %Y", "%b-%Y", "%b-%y"]


def matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, f"^({pattern})$")


def read_number(cell: str, decimal_mark: str) -> tuple[str, str] | None:
    """Its plain digits, and its currency or unit. Brackets are an accountant's minus."""
    if decimal_mark == "." and re.fullmatch(NUMBER, cell):
        return cell, ""
    if not (found := _AMOUNTS[decimal_mark].fullmatch(cell.strip())):
        return None
    negative = found["open"] or found["minus"] or found["sign"] not in ("", "+")
    digits = re.sub(r"\D", "", found["whole"]) + f".{found['part'] or ''}".rstrip("0").rstrip(".")
    return "-" * bool(negative) + digits, found["money"] + found["unit"]


def iso_day(text: str, format_: str) -> str | None:
    """Or the month, if the format has no day."""
    try:
        day = datetime.strptime(text, format_)
    except (ValueError, re.error):
        return None
    # Without marks between them, strptime would take any digits for a year, a month and a day.
    exact = not text.isdigit() or day.strftime(format_) == text
    if "%y" in format_ and day.year >= 2040:  # a birth in 62 is in the past
        day = day.replace(year=day.year - 100)
    iso = day.date().isoformat()[: 10 if "%d" in format_ else 7]
    return iso if exact and 1900 <= day.year < 2200 else None


def fitting_formats(days: Collection[str], formats: Iterable[str]) -> list[str]:
    """Those that read most of the days. Of several that read them alike, only the first."""
    for some in (sorted(days)[:: len(days) // 100 + 1], days):  # a few rule out most formats
        read = {format_: tuple(iso_day(day, format_) for day in some) for format_ in formats}
        fewest = min(its.count(None) for its in read.values())
        formats = [format_ for format_, its in read.items() if its.count(None) == fewest]
    return [*{read[format_]: format_ for format_ in reversed([*formats])}.values()][::-1]


def as_iso(text: pa.Array, day_format: str) -> pa.Array:
    """A day that does not fit the format stays as it is."""
    day, hour, rest, half, zone = pc.extract_regex(text, MOMENT).flatten()
    day = map_distinct(day, lambda one: iso_day(one, day_format) or one)
    hour = map_distinct(pc.binary_join_element_wise(hour, half, ""), _of_24)
    return pc.utf8_rtrim_whitespace(pc.binary_join_element_wise(day, " ", hour, rest, zone, ""))


def _of_24(hour: str) -> str:
    if not hour.upper().endswith("M"):
        return hour and hour.zfill(2)
    return f"{int(hour[:-2]) % 12 + (12 if hour[-2] in 'Pp' else 0):02}"
