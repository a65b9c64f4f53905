"""A log's times are read as they were meant, or refused with advice that works."""

import re
import shlex
from datetime import UTC, datetime, time, timedelta

import pyarrow as pa
import pytest

from cspm_spark import InputError, find_alarm_rules
from cspm_spark.alarms.reading import read_events
from cspm_spark.inputs.sources import open_tables
from cspm_spark.options import reading_options
from tests.graphs import naming_flags

TIMES = [datetime(2026, 3, 4, 0, 5, 9, tzinfo=UTC), datetime(2026, 3, 14, 13, 0, 0, tzinfo=UTC)]


@naming_flags()
def times(columns, on=None, part="start", **options):
    log = pa.table({"alarm": ["a", "b"], "device": [1, 1], **columns})
    spark = on and on["spark"]
    source = open_tables({"events": log}, {"engine": "local"}).sources["events"]
    rows = pa.concat_tables(
        read_events(source, reading_options(options), spark, False).rows.collect()
    )
    return rows[part].cast(pa.timestamp("us", "UTC")).to_pylist()


def spelled(format_, moments=TIMES):
    return [moment.strftime(format_) for moment in moments]


@pytest.mark.parametrize(
    "format_",
    [
        "%Y/%m/%d %H:%M:%S", "%-d %b %Y %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%-m/%-d/%Y %-I:%M:%S %p",
        "%d/%m/%Y, %H:%M:%S", "%d/%b/%Y:%H:%M:%S %z", "%a, %d %B %Y %H:%M:%S GMT",
        "%Y-%m-%d %-H:%M:%S,%f",
    ],
)  # fmt: skip
def test_what_is_unambiguous_is_read(format_):
    assert times({"time": spelled(format_)}) == TIMES


@pytest.mark.parametrize(
    "columns",
    [
        {"date": [20260304, 20260314], "time": [509, 130000]},
        {"date": spelled("%d.%m.%Y"), "time": spelled("%I:%M:%S %p")},
        {"date": [moment.date() for moment in TIMES], "time": [time(0, 5, 9), time(13)]},
        {"date": ["x", "y"], "time": [int(moment.timestamp()) for moment in TIMES]},
    ],
)
def test_a_date_is_joined_with_a_time_of_day(on, columns):
    assert times(columns, on) == TIMES


def test_an_end_may_lie_past_midnight():
    columns = {"date": spelled("%F"), "start": spelled("%T"), "end": ["00:06:09", "12:00:00"]}
    ends = [TIMES[0] + timedelta(minutes=1), TIMES[1] + timedelta(hours=23)]
    assert times(columns, part="end") == ends


EARLY = [moment.replace(day=4 + n) for n, moment in enumerate(TIMES)]


@pytest.mark.parametrize(
    "columns",
    [
        {"time": spelled("%d/%m/%Y %I:%M:%S %p", EARLY)},
        {"date": spelled("%y%m%d", EARLY), "time": spelled("%H%M%S", EARLY)},
        {"time": [moment.timestamp() / 86_400 + 25_569 for moment in EARLY]},
    ],
)
def test_a_doubt_is_refused_and_the_advice_works(columns):
    with pytest.raises(InputError, match="--time-format") as refusal:
        times(columns)
    (format_,) = shlex.split(re.search(r"--time-format ('.*?'|\w+)", str(refusal.value))[1])
    assert times(columns, time_format=format_) == EARLY


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"time": spelled("%T")}, {}, "times of day.*--date-column"),
        ({"date": spelled("%F"), "time": [309, 46_899]}, {}, "beside the dates"),
        ({"time": ["2026/03/04", "soon"]}, {}, "'soon'"),
        ({"time": spelled("%F")}, {"time_format": "%d%m"}, "not as --time-format"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(InputError, match=message):
        times(columns, **options)


def test_the_span_is_logged_and_accents_are_composed(caplog):
    log = {"alarm": ["é", "b", "e\u0301"], "device": [1] * 3, "time": [*TIMES, TIMES[1]]}
    with caplog.at_level("INFO", "cspm_spark"):
        assert find_alarm_rules(pa.table(log), window=1e6).summary["alarm_types"] == 2
    assert "from 2026-03-04 00:05:09 to 2026-03-14 13:00:00 UTC (10 days" in caplog.text
