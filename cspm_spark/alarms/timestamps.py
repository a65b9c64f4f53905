"""A log's times, as microseconds since 1970 in UTC.

Their spelling is decided from all of them. An ambiguous one is refused.
"""

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.csr import as_array
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.errors import InputError, first_line, flag, listed
from cspm_spark.inputs import casts
from cspm_spark.inputs.decisions import decide
from cspm_spark.progress import log

SECOND = 1_000_000
_DIGITS_ONLY = r"^[-+]?\d+(\.\d*)?$"
_ROUNDED = r"^[-+]?\d(\.\d+)?[eE]\+?\d+$"
_NO_TIME = ["NA", "N/A", "NaN", "nan", "NaT", "null", "NULL", "None", "-", "\\N"]
_ZERO_DATE = "0000-00-00"  # MySQL's
# Seconds reach 1e11 in the year 5138, and milliseconds passed it in 1973.
_UNITS_FROM = (1e11, 1e14, 1e17)
DAY = 86_400 * SECOND
_YEAR = 365 * DAY
_SERIAL_DAYS = 25_569, 73_051  # a spreadsheet's numbers for 1970 and 2100
_ISO = r"^\d{4}-\d\d-\d\d([T ]\d\d(:\d\d[^APap]*)?)?$"
_HHMMSS = r"^(\d{0,1}|[0-5]\d|[0-5]?\d[0-5]\d|([01]?\d|2[0-3])[0-5]\d[0-5]\d)$"
_YYYYMMDD = r"^(19[7-9]|20\d)\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_DIGITS = {
    "%Y%m%d" + "%H%M%S"[: 2 * parts]: _YYYYMMDD
    + r"([01]\d|2[0-3])" * (parts > 0)
    + r"[0-5]\d" * (parts - 1)
    + "$"
    for parts in range(4)
}
_MOST_DAYS = 20_000


def as_written(column: pa.Array, about: str) -> pa.Array:
    """Null where there is no time."""
    text = pc.utf8_trim_whitespace(casts.to_string(column, about))
    blank = pc.or_(pc.is_in(text, pa.array(["", *_NO_TIME])), pc.starts_with(text, _ZERO_DATE))
    return pc.if_else(blank, casts.NO_TEXT, text)


def microseconds(column: pa.Array, about: str) -> pa.Array:
    """From timestamps, ISO text or epoch numbers. A time without a zone is taken as UTC."""
    kind = column.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return column.cast(pa.timestamp("us", getattr(kind, "tz", None)), safe=False).cast(
            pa.int64()
        )
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return _from_epoch(column, about)
    text = as_written(column, about)
    number = pc.match_substring_regex(text, _DIGITS_ONLY)
    times = _from_epoch(pc.if_else(number, text, casts.NO_TEXT), about)
    if pc.all(number, min_count=0).as_py():
        return times
    try:
        return pc.coalesce(times, casts.iso_times(pc.if_else(number, casts.NO_TEXT, text)))
    except pa.ArrowInvalid as error:
        for cell in text.filter(pc.match_substring_regex(text, _ROUNDED))[:1].to_pylist():
            message = (
                f"{about} holds {cell!r}, which a spreadsheet has rounded; export all its digits"
            )
            raise InputError(message) from None
        raise _no_time(
            about, f"a cell that is not a time that can be read ({first_line(error)})"
        ) from None


def _no_time(about: str, cell: str) -> InputError:
    return InputError(
        f"{about} holds {cell}; give ISO 8601 or epoch seconds, or describe it, as in "
        + flag("time_format", "%Y%m%d%H%M%S")
    )


def _from_epoch(column: pa.Array, about: str) -> pa.Array:
    numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    # The second range would be milliseconds in the 27th century, but is how YYYYMMDDhhmmss looks.
    for number in numbers[(np.abs(numbers) > 9e18) | ((numbers > 1.9e13) & (numbers < 2.2e13))][:1]:
        raise _no_time(about, f"{number:.0f}, which is no epoch time")
    unit = np.searchsorted(_UNITS_FROM, np.abs(numbers), side="right")
    times = np.rint(np.nan_to_num(numbers) * (SECOND / 1000.0**unit)).astype(np.int64)
    return pa.array(times, mask=np.isnan(numbers))


class _TimeForms(NamedTuple):
    traits: frozenset[str]
    days: frozenset[str]  # as they are written, unless in ISO 8601
    example: str

    def plus(self, other: "_TimeForms") -> "_TimeForms":
        days = frozenset(sorted(self.days | other.days)[:_MOST_DAYS])
        return _TimeForms(self.traits | other.traits, days, max(self.example, other.example))


@dataclass(frozen=True)
class TimestampParser:
    """Reads one column of times."""

    about: str
    column: str
    format: str | None = None  # the user's
    date_column: str | None = None  # if the times are times of day
    day_format: str | None = None

    def __call__(self, table: pa.Table) -> pa.Array:
        if self.format == "spreadsheet":
            days = self._numbers(self.text(table)) - _SERIAL_DAYS[0]
            return pa.array(np.rint(days * 86_400_000) * 1000, from_pandas=True).cast(
                pa.int64(), safe=False
            )
        if self.format not in (None, "epoch"):
            return self._by_format(self.text(table))
        if self.date_column is None and self.day_format is None:
            return microseconds(as_array(table[self.column]), self.about)
        return microseconds(
            casts.as_iso(self.text(table), self.day_format or casts.DAY_FORMATS[0]), self.about
        )

    def text(self, table: pa.Table) -> pa.Array:
        text = as_written(as_array(table[self.column]), self.about)
        if self.date_column is None:
            return text
        digits = pc.utf8_is_digit(text)
        text = pc.if_else(digits, pc.utf8_lpad(text, 6, "0"), text)
        if self.format is None or ":" in self.format:
            text = pc.replace_substring_regex(text, r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3")
        day = as_written(as_array(table[self.date_column]), self.about)
        # An integer has lost its leading zero.
        day = pc.replace_substring_regex(day, r"^(\d{5}|\d{7})$", r"0\1")
        return pc.binary_join_element_wise(day, text, " ")

    def _numbers(self, text: pa.Array) -> np.ndarray:
        for bad in text.filter(pc.invert(pc.match_substring_regex(text, _DIGITS_ONLY)))[:1]:
            raise self._misfit(bad.as_py())
        return np.asarray(text.cast(pa.float64()).to_numpy(zero_copy_only=False))

    def _misfit(self, cell: str) -> InputError:
        return InputError(
            f"{self.about} holds {cell[:60]!r}, which is not as {flag('time_format', self.format)} "
            "says; correct one of them"
        )

    def _by_format(self, text: pa.Array) -> pa.Array:
        import pandas

        try:
            times = pandas.to_datetime(
                text.to_pylist(), format=self.format, utc=True, errors="coerce"
            )
        except (ValueError, re.error) as error:
            raise InputError(
                f"{flag('time_format', self.format)} is not for strptime: {error}"
            ) from None
        for bad in text.filter(np.asarray(times.isna()) & np.asarray(text.is_valid()))[:1]:
            raise self._misfit(bad.as_py())
        return pa.array(times.as_unit("us").asi8, mask=np.asarray(times.isna()))


def _look(parser: TimestampParser, table: pa.Table) -> _TimeForms:
    """The traits are the ways in which some cell is not a time of day, or not a day's number."""
    text = parser.text(table).drop_null()
    is_number, is_iso = (pc.match_substring_regex(text, form) for form in (_DIGITS_ONLY, _ISO))
    digits, words = text.filter(is_number), text.filter(pc.invert(pc.or_(is_number, is_iso)))
    numbers = np.asarray(digits.cast(pa.float64()))
    days = (
        pc.extract_regex(words.unique(), casts.MOMENT).flatten()[0].drop_null().unique().to_pylist()
    )
    traits = {
        "number": len(numbers),
        "dated": any(days) or pc.any(is_iso).as_py(),
        "no serial": ((numbers < _SERIAL_DAYS[0]) | (numbers > _SERIAL_DAYS[1])).any(),
        "over a day": ((numbers < 0) | (numbers > 86_400)).any(),
    } | {
        f"no {name}": not pc.all(pc.match_substring_regex(digits, form), min_count=0).as_py()
        for name, form in (("hhmmss", _HHMMSS), *_DIGITS.items())
    }
    found = frozenset(name for name, holds in traits.items() if holds)
    return _TimeForms(found, frozenset(days[:_MOST_DAYS]), pc.max(text).as_py() or "")


def infer_parser(
    parser: TimestampParser, kind: pa.DataType, date_column: str | None, rows: Frame
) -> TimestampParser:
    """`date_column` is used if the times prove to be times of day."""

    def look(parser: TimestampParser) -> _TimeForms:
        nothing = _TimeForms(frozenset(), frozenset(), "")
        return rows.fold("examine times", partial(_look, parser), _TimeForms.plus) or nothing

    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return replace(parser, format=None)
    if parser.format in ("epoch", "spreadsheet"):
        return parser
    traits, days, example = look(parser)
    of_day = example and not {"dated", "no hhmmss"} & traits
    if date_column and of_day:
        reading = f"{parser.about} holds times of day, which get the dates in {date_column!r}"
        decide(reading, f"{flag('date_column')} names other dates")
        parser = replace(parser, date_column=date_column)
        traits, days, example = look(replace(parser, format=None))
    if parser.format:
        return parser
    if "" in days and "dated" not in traits:
        raise InputError(
            f"{parser.about} holds times of day, as {example!r}; give {flag('date_column')}"
        )
    only_numbers = "number" in traits and "dated" not in traits
    for format_ in (f for f in _DIGITS if only_numbers and f"no {f}" not in traits):
        epoch = flag("time_format", word="epoch")
        decide(f"{parser.about} holds times written {format_}", f"{epoch} takes them for seconds")
        return replace(parser, format=format_)
    if only_numbers and "no serial" not in traits:
        raise InputError(
            f"{parser.about} holds numbers like {example}, which look like a spreadsheet's days; "
            f"pass {flag('time_format', word='spreadsheet')}, or "
            f"{flag('time_format', word='epoch')} if they are seconds"
        )
    if only_numbers and date_column and "over a day" not in traits:
        raise InputError(
            f"{parser.about} holds numbers like {example} beside the dates in {date_column!r}. "
            "If they are times of day, write them as HH:MM:SS; if they are seconds on one axis, "
            f"pass {flag('time_format', word='epoch')}"
        )
    return replace(parser, day_format=_day_format(parser, days, example)) if days else parser


def _day_format(parser: TimestampParser, days: frozenset[str], example: str) -> str:
    """If none fits all days, one that fits most, so that reading will name the odd cell."""
    first, *others = formats = casts.fitting_formats(days, casts.DAY_FORMATS)
    if not others or not all(casts.iso_day(day, first) for day in days):
        return first
    advice = " or ".join(flag("time_format", f + _clock_format(example)) for f in formats)
    raise InputError(
        f"in {parser.about}, it is not clear which of {listed(sorted(days), 3)} is the day and "
        f"which the month; pass {advice}"
    )


def _clock_format(example: str) -> str:
    """What follows the day in a format that fits the example."""
    parts = re.match(casts.MOMENT, example)
    if not parts or not parts["hour"]:
        return ""
    hour = "%I" if parts["half"] else "%H"
    spelled = f"{hour}:%M:%S" if parts["rest"].count(":") > 1 else f"{hour}:%M"
    spelled += "".join(f"{mark}%f" for mark in ".," if mark in parts["rest"])
    after = re.sub(r"(?i)[AP]M", "%p", example[parts.end("rest") :])
    after = re.sub(r"Z$|[-+]\d\d:?\d\d$", "%z", after)
    return example[parts.end("day") : parts.start("hour")] + spelled + after


def note_span(first: int, last: int) -> None:
    ends = (np.datetime_as_string(np.datetime64(time, "us"), "s") for time in (first, last))
    length = timedelta(seconds=(last - first) // SECOND)
    span = " to ".join(ends).replace("T", " ")
    log.info("the events run from %s UTC (%s)", span, length)
    # Times near zero count from the start of the log, which is fine.
    if last > 131 * _YEAR or _YEAR < first < 25 * _YEAR or last - first > 25 * _YEAR:
        decide(
            f"the events are taken to run from {span} UTC, unlikely as that is. Numbers are read "
            "as seconds since 1970, or as thousandths of them and so on",
            f"{flag('time_format')} describes other times",
        )
