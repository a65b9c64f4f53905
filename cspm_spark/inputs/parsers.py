"""The ways in which people write nothing, a truth, a number and a day."""

import re
from collections.abc import Collection, Iterable
from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.inputs.spelling import NUMBER, map_distinct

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
