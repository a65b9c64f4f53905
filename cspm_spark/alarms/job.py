"""From a log to rules, pairs and marked events."""

from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark import progress
from cspm_spark.alarms import direction, likelihood, rules
from cspm_spark.alarms.log import EventLog, cut_log
from cspm_spark.alarms.reading import known_in_log, read_events, read_rules, read_topology
from cspm_spark.alarms.timestamps import SECOND
from cspm_spark.arguments import public
from cspm_spark.dataflow.session import Caches
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.placement import Placement
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.decisions import decide, recording
from cspm_spark.inputs.sources import open_tables
from cspm_spark.model import display
from cspm_spark.options import LogJobOptions, ReadingOptions
from cspm_spark.outputs import Result

AlarmRanking = Literal["likelihood", "code"]

_SOME_EVENTS = 20
_NO_LINKS = pa.schema({"left": pa.string(), "right": pa.string()}).empty_table()
_CAUSES_SHOWN, _EFFECTS_SHOWN = 10, 12


@public
def find_alarm_rules(
    events: Any,
    topology: Any = None,
    *,
    window: float | None = None,
    ranking: AlarmRanking = "likelihood",
    known_rules: Any = None,
    suppress: bool = False,
    **options: Unpack[LogJobOptions],
) -> Result:
    """Find which alarms set off which others, in a log.

    Args:
        events: a table of alarm type, device, start and perhaps end, or several such.
        topology: the links between devices, as an edge table.
        window: the seconds within which an effect follows. By default the log shows it.
        ranking: how pairs are kept and ordered; the paper's way is by code length.
        known_rules: a table of `(cause, effect)` to compare with.
        suppress: also give the log as the table `events`, with derived alarms marked.
        **options: as for `mine`, and those that name the log's columns.

    Returns:
        The tables `pairs` and `rules`.

    >>> result = find_alarm_rules("data/alarms/events.csv")
    >>> result.table("pairs").select(["cause", "effect"]).to_pylist()[0]
    {'cause': 'power_failure', 'effect': 'battery_low'}
    """
    if window is not None and not 1e-6 <= window <= 1e9:
        raise InputError(f"{flag('window')} is {window!r}; give seconds, above 0")
    beside = {"topology": topology, "rules": known_rules}
    named = {"events": events} | {role: t for role, t in beside.items() if t is not None}
    given = open_tables(named, options)
    sources, session, reading = given.sources, given.spark, given.options
    placement = Placement(given.partitions, "auto")
    with (
        given.delivery("alarms") as deliver,
        Caches() as cache,
        recording([*given.decisions]) as decisions,
    ):
        read = read_events(sources["events"], reading, session, suppress)
        links = _NO_LINKS
        if "topology" in sources:
            links = read_topology(sources["topology"], read, reading, session)
        told = [
            read_rules(one, reading["fold_values"], session) for one in sources.get("rules", ())
        ]
        wanted, reach = round(window * SECOND) if window else None, int(direction.WINDOWS[-1])
        if wanted:
            reach = 10 * wanted if ranking == "likelihood" else wanted  # for the background
        log = cut_log(read.rows, links, reach, placement.partitions, cache)
        _check_columns(log, read.reading, reading)
        known = known_in_log(pa.concat_tables(told), log.names.to_pylist()) if told else None
        fitted = likelihood.fit_log(log, reach, wanted) if ranking == "likelihood" else None
        chosen = wanted or (fitted.window() if fitted else direction.choose_window(log, cache))
        progress.log.info("the window is %g s", chosen / SECOND)
        judged = direction.judge_pairs(log, chosen, cache)
        if not len(judged.key):
            raise InputError(
                f"no alarm follows another within {chosen / SECOND:g} s on the same or a linked "
                f"device (column {read.reading['device']!r}); give a longer {flag('window')}, a "
                f"{flag('topology')}, or another {flag('device_column')}"
            )
        judged, fitted = _without_single_sightings(judged, fitted)
        model = rules.mine_events(log, chosen, placement, session)
        found, pairs = rules.rules_and_pairs(model, log, judged, fitted)
        tables = {"pairs": Table.of(pairs), "rules": Table.of(found)}
        summary = {
            "logs": [source.label for source in sources["events"]],
            "events": log.rows,
            "unusable_events": log.rows - int(log.frequency.sum()),
            "alarm_types": len(log.names),
            "columns": read.reading,
            "decisions": decisions,
            "window_seconds": chosen / SECOND,
            "ranking": ranking,
            "rules": len(found),
            "pairs": len(pairs),
            "kept_pairs": int(pc.sum(pairs["keep"], min_count=0).as_py()),
        }
        if fitted:
            decays = fitted.scales.decay[fitted.scales.for_causes]
            summary["decay_seconds"] = (decays / SECOND).tolist()
        if known is not None:
            summary["known_rules"] = rules.compare(pairs, known)
        if suppress:
            schema = rules.with_marks(read.columns)
            tables["events"] = rules.marked_log(log, judged, fitted, chosen, schema).cache()
            (summary["suppressed_events"],) = tables["events"].sums(lambda t: [t[-2].is_valid()])
        return deliver(tables, summary, list_rules(summary, pairs))


def _check_columns(log: EventLog, columns: dict[str, str | None], options: ReadingOptions) -> None:
    events, types = int(log.frequency.sum()), len(log.names)
    if not options["alarm_column"] and events >= _SOME_EVENTS and types > 0.9 * events:
        raise InputError(
            f"column {columns['alarm']!r} has {types:,} types of alarm in {events:,} events, as a "
            f"row id would; name the column of types with {flag('alarm_column')}"
        )
    devices = log.devices
    if len(devices) == 1 and not options["device_column"]:
        reading = f"all events are on one device, {devices[0]!r} in column {columns['device']!r}"
        decide(reading, f"{flag('device_column')} names another column")


def _without_single_sightings(
    judged: direction.AlarmPairs, fitted: likelihood.Likelihood | None
) -> tuple[direction.AlarmPairs, likelihood.Likelihood | None]:
    """What was seen once is no rule, however unlikely it was."""
    again = judged.leads > 1
    if fitted:
        fitted = replace(fitted, keep=fitted.keep & np.isin(fitted.key, judged.key[again]))
    return judged._replace(keep=judged.keep & again), fitted


def list_rules(summary: dict[str, Any], pairs: pa.Table) -> str:
    events, unusable = summary["events"], summary["unusable_events"]
    lines = [
        f"{events:,} events of {summary['alarm_types']:,} types, with a window of "
        f"{summary['window_seconds']:g} s: "
        f"{summary['kept_pairs']:,} of {summary['pairs']:,} pairs kept"
    ]
    if unusable:
        lines.append(f"{unusable:,} rows lack an alarm, a device or a start, and were not mined")
    lines += _kept_rules(pairs)
    if known := summary.get("known_rules"):
        marks = {str(known["rules"]): "  (K is their number)"}
        rows = [{"k": k, "of": f"{n:.3f}{marks.get(k, '')}"} for k, n in known["coverage"].items()]
        kept = "kept pairs: precision {precision:.3f}, recall {recall:.3f}, F1 {f1:.3f}"
        lines.append(f"Of the {known['rules']:,} known rules, the share in the top K pairs:")
        lines += display.grid(rows, {"K": "{k}", "coverage": "{of}"}), kept.format_map(known)
    if (hidden := summary.get("suppressed_events")) is not None:
        lines.append(
            f"An operator would see {events - hidden:,} alarms: "
            f"{hidden:,} fewer ({hidden / events:.1%})"
        )
    return "\n".join(lines)


def _kept_rules(pairs: pa.Table) -> list[str]:
    kept = pairs.filter(pairs["keep"])
    unsure = direction.is_uncertain(*(np.asarray(kept[name]) for name in ("leads", "trails")))
    effects: dict[tuple[str, bool], list[str]] = {}
    for pair, is_unsure in zip(kept.to_pylist(), unsure.tolist(), strict=True):
        effects.setdefault((pair["cause"], is_unsure), []).append(pair["effect"])
    lines = []
    for (cause, is_unsure), derived in list(effects.items())[:_CAUSES_SHOWN]:
        line = f"  {display.value(cause)} -> {display.value_set(derived[:_EFFECTS_SHOWN])}"
        if len(derived) > _EFFECTS_SHOWN:
            line += f" and {len(derived) - _EFFECTS_SHOWN} more"
        lines.append(f"{line}  (direction uncertain)" if is_unsure else line)
    if len(effects) > len(lines):
        lines.append(f"  and {len(effects) - len(lines)} more rules")
    if unsure.any():
        lines.append(
            f"For {unsure.sum():,} of the kept pairs, the order of events does not show "
            "which alarm is the cause."
        )
    return lines
