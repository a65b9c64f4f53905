"""Points in time, as microseconds since 1970 in UTC."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.errors import InputError
from cspm_spark.inputs.spelling import NO_TEXT, iso_times, spell

SECOND = 1_000_000
NUMBER = r"^[-+]?\d+(\.\d*)?$"
_ROUNDED = r"^[-+]?\d(\.\d+)?[eE]\+?\d+$"
_NO_TIME = ["NA", "N/A", "NaN", "nan", "NaT", "null", "NULL", "None", "-", "\\N"]
_ZERO_DATE = "0000-00-00"  # MySQL's
_ADVICE = "describe it with --time-format, as in '%Y%m%d%H%M%S', or give ISO 8601 or epoch seconds"
# Seconds reach 1e11 in the year 5138, and milliseconds passed it in 1973.
_UNITS_FROM = (1e11, 1e14, 1e17)


def as_written(column: pa.Array, about: str) -> pa.Array:
    """Null where there is no time."""
    text = pc.utf8_trim_whitespace(spell(column, about))
    blank = pc.or_(pc.is_in(text, pa.array(["", *_NO_TIME])), pc.starts_with(text, _ZERO_DATE))
    return pc.if_else(blank, NO_TEXT, text)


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
    number = pc.match_substring_regex(text, NUMBER)
    times = _from_epoch(pc.if_else(number, text, NO_TEXT), about)
    if pc.all(number, min_count=0).as_py():
        return times
    return pc.coalesce(times, _parse(pc.if_else(number, NO_TEXT, text), about))


def _from_epoch(column: pa.Array, about: str) -> pa.Array:
    numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    # The second range would be milliseconds in the 27th century, but is how YYYYMMDDhhmmss looks.
    for number in numbers[(np.abs(numbers) > 9e18) | ((numbers > 1.9e13) & (numbers < 2.2e13))][:1]:
        raise InputError(f"{about} holds {number:.0f}, which is no epoch time; {_ADVICE}")
    unit = np.searchsorted(_UNITS_FROM, np.abs(numbers), side="right")
    times = np.rint(np.nan_to_num(numbers) * (SECOND / 1000.0**unit)).astype(np.int64)
    return pa.array(times, mask=np.isnan(numbers))


def _parse(text: pa.Array, about: str) -> pa.Array:
    try:
        return iso_times(text)
    except pa.ArrowInvalid:
        if len(text) > 1:  # halve it until the first bad cell stands alone
            _parse(text[: len(text) // 2], about)
            return _parse(text[len(text) // 2 :], about)
    rounded = pc.match_substring_regex(text, _ROUNDED)[0].as_py()
    raise InputError(
        f"{about} holds {text[0].as_py()[:60]!r}, which "
        + (
            "a spreadsheet has rounded; export all its digits"
            if rounded
            else f"is not a time that can be read; {_ADVICE}"
        )
    )
