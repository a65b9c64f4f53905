"""An alarm log, and the two small tables that go with it: device links and known rules."""

from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.alarms.clocks import DAY, Clock, find_clock
from cspm_spark.arrays.ragged import whole
from cspm_spark.dataflow.partitions import Frame, joined
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs import names
from cspm_spark.inputs.meaning.ends import read_links
from cspm_spark.inputs.meaning.ids import IdColumn, examine_ids
from cspm_spark.inputs.options import InputOptions, targets_of
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import composed, folded, respelled
from cspm_spark.progress import log

_DAY_COLUMNS = ("startdate", "date", "eventdate", "day")


@dataclass(frozen=True)
class Events:
    rows: Frame  # alarm, device, start, end; then, if asked for, the log's columns as c0, c1, ...
    devices: Frame  # arrays of their names
    columns: pa.Schema  # the log's, in types that Spark can hold
    reading: dict[str, str | None]


def _portable(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_unsigned_integer(kind):
        return pa.int64() if kind.bit_width < 64 else pa.string()
    if pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    lacking = pa.types.is_null(kind) or pa.types.is_time(kind) or pa.types.is_float16(kind)
    return pa.string() if lacking else kind


def _names(ids: IdColumn, fold: bool, table: pa.Table) -> pa.Array:
    return respelled(ids.texts(table), folded) if fold else ids.texts(table)


def read_events(
    sources: list[Source], options: InputOptions, spark: SparkSession | None, keep_all: bool
) -> Events:
    first, *others = logs = [_events(source, options, spark, keep_all) for source in sources]
    if any(other.columns != first.columns for other in others):
        raise InputError(
            f"the logs differ in their columns; make them alike, or drop {flag('suppress', True)}"
        )
    rows, devices = joined([one.rows for one in logs]), joined([one.devices for one in logs])
    return Events(rows, devices, first.columns, first.reading)


def _events(
    source: Source, options: InputOptions, spark: SparkSession | None, keep_all: bool
) -> Events:
    found: dict[str, str | None] = {}
    for part in names.EVENT_COLUMNS:
        found[part] = source.columns.given(options, f"{part}_column") or names.event_column(
            source.schema.names, options, part
        )
        if found[part] is None and part != "end":
            raise source.columns.missing(f"{part} column", f"Name it with {flag(f'{part}_column')}")
    used = [name for name in found.values() if name]
    if len(set(used)) < len(used):
        raise InputError(f"one column of {source.label} has two roles, in {found}; name each apart")
    taken = ", ".join(f"{part} {name!r}" for part, name in found.items() if name)
    log.info("%s: the columns are %s", source.label, taken)
    free = [name for name in source.schema.names if name not in used]
    day = source.columns.given(options, "date_column") or names.usual(free, _DAY_COLUMNS)
    days = {"start": day, "end": names.usual(free, ["enddate"]) or day}
    needed = list(dict.fromkeys([*used, *filter(None, days.values())]))
    rows = source.read(source.schema.names if keep_all else needed, spark)
    columns = pa.schema([(c.name, _portable(c.type)) for c in source.schema if keep_all])
    alarm, device = examine_ids(source, rows, used[:2])
    clocks = {
        part: find_clock(
            Clock(f"column {name!r} of {source.label}", name, options.time_format),
            source.schema.field(name).type,
            days[part],
            rows,
        )
        for part in days
        if (name := found[part])
    }
    first, last, fold = clocks["start"], clocks.get("end"), options.fold_values

    def tidy(table: pa.Table) -> pa.Table:
        start, end = first(table), last(table) if last else pa.nulls(len(table), pa.int64())
        if last and last.date_column and last.date_column == first.date_column:
            end = pc.if_else(pc.less(end, start), pc.add(end, DAY), end)  # past midnight
        what = {
            "alarm": composed(_names(alarm, fold, table)),
            "device": _names(device, fold, table),
        }
        kept = {f"c{i}": table[c.name].cast(c.type, safe=False) for i, c in enumerate(columns)}
        return pa.table(what | {"start": start, "end": end} | kept)

    return Events(rows.map(tidy), rows.map(device.texts), columns, found)


def _pairs(source: Source, fold: bool, ends: list[str], rows: Frame) -> pa.Table:
    left, right = examine_ids(source, rows, ends)
    partitions = rows.map(
        lambda t: pa.table({"left": _names(left, fold, t), "right": _names(right, fold, t)})
    ).collect()
    pairs = pa.concat_tables(partitions).drop_null() if partitions else None
    if not pairs:
        raise InputError(f"{source.label} has no row with both {ends[0]} and {ends[1]}; check it")
    return pairs.group_by(["left", "right"], use_threads=False).aggregate([])


def read_topology(
    sources: list[Source], events: Events, options: InputOptions, spark: SparkSession | None
) -> pa.Table:
    """Distinct `(left, right)`, in this process: there are far fewer devices than events."""
    each = [replace(options, dst_column=name) for name in targets_of(options)] or [options]
    links = ((s, read_links(s, its, spark, events.devices)) for s in sources for its in each)
    return pa.concat_tables(_pairs(source, options.fold_values, *rows) for source, rows in links)


def read_rules(source: Source, fold: bool, spark: SparkSession | None) -> pa.Table:
    """`(left, right)`: cause and effect."""
    ends = names.rule_columns(source.schema.names, InputOptions())
    if ends is None:
        raise source.columns.missing("cause and effect columns", "Call them so")
    pairs = _pairs(source, fold, list(ends), source.read(list(ends), spark))
    return pa.table([composed(whole(column)) for column in pairs.columns], pairs.column_names)
