"""From a log to rules, pairs and marked events."""

import os
from contextlib import closing
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.alarms import direction, likelihood, rules, suppression, wording
from cspm_spark.alarms.log import Log, cut_log
from cspm_spark.alarms.reading import read_events, read_rules, read_topology
from cspm_spark.alarms.times import SECOND
from cspm_spark.engines.placement import Placement
from cspm_spark.errors import InputError, listed
from cspm_spark.inputs.door import open_tables
from cspm_spark.inputs.options import InputOptions
from cspm_spark.runtime import progress
from cspm_spark.runtime.choices import EngineName, Ranking, check_choice
from cspm_spark.runtime.pieces import union_over
from cspm_spark.runtime.result import Result, delivery
from cspm_spark.runtime.result_table import ResultTable
from cspm_spark.runtime.session import Caches, SparkSession

_FOLDERS = {name: name for name in ("pairs", "rules", "events")}
_NO_LINKS = pa.schema({"left": pa.string(), "right": pa.string()}).empty_table()


def find_alarm_rules(
    events: Any,
    topology: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    window: float | None = None,
    ranking: Ranking = "likelihood",
    known_rules: Any = None,
    suppress: bool = False,
    engine: EngineName = "auto",
    partitions: int | None = None,
    input_options: InputOptions | None = None,
    spark: SparkSession | None = None,
) -> Result:
    """The tables `pairs` and `rules`, and with `suppress` the marked log as `events`.

    `events` has an alarm type, a device, a start and perhaps an end. `topology` links devices,
    and `known_rules` has `(cause, effect)` to compare with. `window` is in seconds.
    """
    check_choice("--ranking", ranking, Ranking)
    placement = Placement(partitions, "auto")
    if window is not None and not (isinstance(window, int | float) and 1e-6 <= window <= 1e9):
        raise InputError(f"--window is {window!r}; give seconds, above 0")
    beside = {"topology": topology, "rules": known_rules}
    named = {"events": events} | {role: t for role, t in beside.items() if t is not None}
    given = open_tables(named, engine, input_options, spark, output)
    sources, options, session = given.sources, given.options, given.spark
    with delivery("alarms", _FOLDERS, given.output, overwrite) as out, closing(Caches()) as cache:
        read = read_events(sources["events"], options, session, suppress)
        links = (
            read_topology(sources["topology"], read, options, session)
            if "topology" in sources
            else _NO_LINKS
        )
        known = read_rules(sources["rules"], session) if "rules" in sources else None
        asked, reach = round(window * SECOND) if window else None, int(direction.WINDOWS[-1])
        if asked:
            reach = 10 * asked if ranking == "likelihood" else asked  # for the background
        log = cut_log(read.rows, links, reach, placement.partitions, cache)
        _check_names(log, known)
        fitted = likelihood.fit_log(log, reach, asked) if ranking == "likelihood" else None
        chosen = asked or (fitted.window() if fitted else direction.choose_window(log, cache))
        progress.log.info("the window is %g s", chosen / SECOND)
        judged = direction.judge_pairs(log, chosen, cache)
        if not len(judged.key):
            raise InputError(
                f"no alarm follows another within {chosen / SECOND:g} s on the same or a linked "
                "device; give a longer --window, or a --topology"
            )
        model = rules.mine_events(log, chosen, placement, session)
        found, pairs = rules.rules_and_pairs(model, log, judged, fitted, ranking)
        tables: dict[str, ResultTable] = {
            "pairs": ResultTable.of(pairs),
            "rules": ResultTable.of(found),
        }
        summary = {
            "events": log.rows,
            "unusable_events": log.rows - int(log.frequency.sum()),
            "alarm_types": len(log.names),
            "columns": read.reading,
            "window_seconds": chosen / SECOND,
            "ranking": ranking,
            "rules": len(found),
            "pairs": len(pairs),
            "kept_pairs": int(pc.sum(pairs["keep"], min_count=0).as_py()),
        }
        if fitted:
            summary["decay_seconds"] = (
                fitted.scales.decay[fitted.scales.for_causes] / SECOND
            ).tolist()
        if known is not None:
            summary["known_rules"] = rules.compare(pairs, known)
        if suppress:
            schema = suppression.with_marks(read.columns)
            tables["events"] = suppression.marked_log(log, judged, fitted, chosen, schema).kept()
            (summary["suppressed_events"],) = tables["events"].sums(lambda t: [t[-2].is_valid()])
        return out.result(tables, summary, wording.as_text(summary, pairs))


def _check_names(log: Log, known: pa.Table | None) -> None:
    """Tables that share no name with the log would silently change nothing."""
    if known is not None:
        named = {*known["left"].to_pylist(), *known["right"].to_pylist()}
        if (absent := named - set(log.names.to_pylist())) == named:
            raise InputError(
                f"the known rules have alarms like {min(named)!r} and the log like "
                f"{log.names[0].as_py()!r}; spell them alike"
            )
        if absent:
            progress.log.warning(
                "known rules name alarms that the log lacks: %s", listed(sorted(absent))
            )
    linked = pa.concat_arrays([chunk for end in log.links.columns for chunk in end.chunks])
    if len(linked) and True not in union_over(
        log.blocks, "match devices", lambda t: [pc.any(pc.is_in(t["device"], linked)).as_py()]
    ):
        raise InputError(
            f"no device of the topology, such as {linked[0].as_py()!r}, is in the log; "
            "spell them alike"
        )
