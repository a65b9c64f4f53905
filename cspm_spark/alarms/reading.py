"""An alarm log, and the two small tables that go with it: device links and known rules."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.alarms.timestamps import DAY, TimestampParser, infer_parser
from cspm_spark.arrays.csr import as_array
from cspm_spark.dataflow.partitions import Frame, LocalPartitions, union_all, union_over
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs import names
from cspm_spark.inputs.casts import casefolded, converted, map_distinct, to_nfc
from cspm_spark.inputs.columns.types import ColumnType, ColumnTyper
from cspm_spark.inputs.columns.values import without_case
from cspm_spark.inputs.decisions import FEW, ambiguity, as_is, decide
from cspm_spark.inputs.joining.ends import check_ends
from cspm_spark.inputs.joining.ids import (
    NORMALISERS,
    OF_IDS,
    IdColumn,
    choose_steps,
    examine_ids,
    normalise_ids,
)
from cspm_spark.inputs.joining.join import find_ends, named_ends
from cspm_spark.inputs.parsing.source import Source
from cspm_spark.inputs.rows import RowSelector
from cspm_spark.inputs.samples import CellSample, InputTable, sample_columns
from cspm_spark.options import ReadingOptions, reading_options
from cspm_spark.progress import log

_NAMED = ["alarm", "device"]
_DAY_COLUMNS = ("startdate", "date", "eventdate", "day")


@dataclass(frozen=True)
class Events:
    rows: Frame  # alarm, device, start, end; then, if asked for, the log's columns as c0, c1, ...
    columns: pa.Schema  # the log's, in types that Spark can hold
    reading: dict[str, str | None]
    cells: Mapping[str, CellSample]  # a sample of the alarms and the devices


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
    return map_distinct(ids.texts(table), casefolded) if fold else ids.texts(table)


def read_events(
    sources: list[Source], options: ReadingOptions, spark: SparkSession | None, keep_all: bool
) -> Events:
    first, *others = logs = [_events(source, options, spark, keep_all) for source in sources]
    if any(other.columns != first.columns for other in others):
        raise InputError(
            f"the logs differ in their columns; make them alike, or drop {flag('suppress', True)}"
        )
    rows = union_all([one.rows for one in logs])
    for part in _NAMED if "events" not in options["as_is"] else ():
        counts = sum((one.cells[part].counts for one in logs), Counter[str]())
        cells = CellSample(counts, bound=min(one.cells[part].bound for one in logs))
        found = ColumnTyper(part, str(first.reading[part]), cells, options, as_is("events")).text(
            counts
        )
        rows = rows.map(partial(_in_one_spelling, part, found)) if found.changes_cells else rows
    return replace(first, rows=rows)


def _in_one_spelling(part: str, found: ColumnType, rows: pa.Table) -> pa.Table:
    return rows.set_column(_NAMED.index(part), part, found.read(as_array(rows[part])))


def _events(
    source: Source, options: ReadingOptions, spark: SparkSession | None, keep_all: bool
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
    RowSelector(table := InputTable(source, "events", options, spark)).of_events(
        used[:2], bool(found["end"])
    )
    rows = table.source.read(table.names if keep_all else needed, spark)
    peeked = table.source.peek(needed, spark)
    columns = pa.schema([(c.name, converted(c.type, _portable)) for c in source.schema if keep_all])
    alarm, device = examine_ids(source, peeked, used[:2])
    parsers = {
        part: infer_parser(
            TimestampParser(f"column {name!r} of {source.label}", name, options["time_format"]),
            source.schema.field(name).type,
            days[part],
            peeked,
        )
        for part in days
        if (name := found[part])
    }
    first, last, fold = parsers["start"], parsers.get("end"), options["fold_values"]

    def named(table: pa.Table) -> dict[str, pa.Array]:
        return {
            "alarm": to_nfc(_names(alarm, fold, table)),
            "device": _names(device, fold, table),
        }

    def tidy(table: pa.Table) -> pa.Table:
        start, end = first(table), last(table) if last else pa.nulls(len(table), pa.int64())
        if last and last.date_column and last.date_column == first.date_column:
            end = pc.if_else(pc.less(end, start), pc.add(end, DAY), end)  # past midnight
        kept = {f"c{i}": table[c.name].cast(c.type, safe=False) for i, c in enumerate(columns)}
        return pa.table(named(table) | {"start": start, "end": end} | kept)

    cells = sample_columns(peeked.map(lambda table: pa.table(named(table))), _NAMED, without_case)
    return Events(rows.map(tidy), columns, found, cells)


def _pairs(source: Source, fold: bool, ends: list[str], spark: SparkSession | None) -> pa.Table:
    left, right = examine_ids(source, rows := source.peek(ends, spark), ends)
    partitions = rows.map(
        lambda t: pa.table({"left": _names(left, fold, t), "right": _names(right, fold, t)})
    ).collect()
    pairs = pa.concat_tables(partitions).drop_null() if partitions else None
    if not pairs:
        raise InputError(f"{source.label} has no row with both {ends[0]} and {ends[1]}; check it")
    return pairs.group_by(["left", "right"], use_threads=False).aggregate([])


def read_topology(
    sources: list[Source], events: Events, options: ReadingOptions, spark: SparkSession | None
) -> pa.Table:
    """Distinct `(left, right)`, in this process: there are far fewer devices than events."""
    devices = union_over(
        events.rows, "list the devices", lambda t: t["device"].unique().to_pylist()
    )
    logged, steps = sorted(devices - {None}), () if "ids" in options["as_is"] else [*NORMALISERS]
    known = LocalPartitions([normalise_ids(steps, pa.array(logged, pa.string()))])
    parts = list[pa.Table]()
    for table in (InputTable(source, "topology", options, spark) for source in sources):
        named_ends(table)
        if not table.keys:
            table.look(table.names)
            table.keys = find_ends(table, [CellSample(Counter(logged), dict.fromkeys(logged, 0))])
        check_ends(table, known, steps)
        parts += (
            _pairs(table.source, options["fold_values"], [table.keys[0], end], spark)
            for end in table.keys[1:]
        )
    links = _spelled_as(
        logged, pa.concat_tables(parts), steps, "the topology's and the log's devices"
    )
    left, right = ({*end.to_pylist()} for end in links.columns)
    met = [len(end.intersection(logged)) for end in (left, right, left | right)]
    if "join" not in options["as_is"] and (
        5 * met[2] < len(logged) or 20 * min(met) < met[2] >= FEW / 2
    ):
        raise ambiguity(
            f"the topology has {met[2]:,} of the log's {len(logged):,} devices, {met[0]:,} in its "
            f"first column and {met[1]:,} in its second. Others, such as "
            f"{listed(sorted((left | right) - devices), 3)}, are not in the log",
            "Spell them alike in both tables",
            f"If the other devices have no links, pass {as_is('join')}",
        )
    return links


def _spelled_as(logged: list[str], pairs: pa.Table, tried: Sequence[str], about: str) -> pa.Table:
    """With the names as the log has them."""
    steps = choose_steps(logged, {*chain(*pairs.to_pydict().values())}, tried, about)
    own, columns = pa.array(logged, pa.string()), map(as_array, pairs.columns)
    found = (
        pc.coalesce(own.take(pc.index_in(normalise_ids(steps, c), normalise_ids(steps, own))), c)
        for c in columns
    )
    return pa.table([*found], pairs.column_names)


def read_rules(source: Source, fold: bool, spark: SparkSession | None) -> pa.Table:
    """`(left, right)`: cause and effect."""
    ends = names.rule_columns(source.schema.names, reading_options({}))
    if ends is None:
        raise source.columns.missing("cause and effect columns", "Call them so")
    pairs = _pairs(source, fold, list(ends), spark)
    return pa.table([to_nfc(as_array(column)) for column in pairs.columns], pairs.column_names)


def known_in_log(rules: pa.Table, alarms: list[str]) -> pa.Table:
    """Rules that share no name with the log would silently be missed."""
    rules = _spelled_as(alarms, rules, OF_IDS, "the known rules' and the log's alarms")
    named = {*chain(*rules.to_pydict().values())}
    if (absent := named - {*alarms}) == named:
        raise InputError(
            f"the known rules have alarms like {min(named)!r} and the log like {alarms[0]!r}; "
            "spell them alike"
        )
    if absent:
        reading = f"known rules with {listed(sorted(absent))}, which the log lacks, count as missed"
        decide(reading, f"leave them out of {flag('known_rules')} if they should not")
    return rules
