"""Marks each derived alarm with the event that explains it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.alarms.direction import AlarmPairs, best_of_each
from cspm_spark.alarms.excitation import FULL_EXCITATION
from cspm_spark.alarms.likelihood import Likelihood
from cspm_spark.alarms.log import Earlier, EventLog, TimePartition
from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged import CsrLists, KeyCounts, as_ids, look_up
from cspm_spark.dataflow.table import Table

LEAST_CHANCE = 0.9
_Explain = Callable[[TimePartition], Earlier]
_ADDED = pa.schema(
    {"event_id": pa.int64(), "explained_by": pa.int64(), "explained_by_alarm": pa.string()}
)


def with_marks(columns: pa.Schema) -> pa.Schema:
    """The added columns give way to the log's own."""
    prefix, taken = "", {name.lower() for name in columns.names}
    while any(prefix + name in taken for name in _ADDED.names):
        prefix += "cspm_"
    return pa.schema([*columns, *(column.with_name(prefix + column.name) for column in _ADDED)])


def marked_log(
    log: EventLog, judged: AlarmPairs, fitted: Likelihood | None, window: int, schema: pa.Schema
) -> Table:
    """An explanation is always earlier, in time or in precedence, so none can lead in a circle."""
    explain: _Explain
    if fitted:
        explain = _probable(fitted, len(log.names), window)
    else:
        kept = KeyCounts(judged.key[judged.keep], judged.explains[judged.keep])
        explain = partial(_most_reliable, kept, _precedence(kept.key, len(log.names)), window)
    mark = partial(_mark, explain, log.names, schema)
    return Table(log.each(mark, partial(_unmarked, schema)), schema)


def _probable(fitted: Likelihood, alarms: int, window: int) -> _Explain:
    """The chance that a cause raised an event is its part of the event's fitted rate."""
    kept = fitted.key[fitted.is_certain() & fitted.keep]  # what chance might give hides nothing
    effects = [fitted.effects[alarm] for alarm in np.unique(kept % alarms).tolist()]
    scales, devices = fitted.scales, fitted.devices

    def explain(partition: TimePartition) -> Earlier:
        asked = np.flatnonzero(partition.own & np.isin(partition.alarm, kept % alarms))
        rows, raised_by = partition.excitation(asked, scales), np.full(len(partition.id), -1)
        device = as_ids(pc.index_in(partition.table["device"], devices)).astype(np.int64)
        entries = CsrLists(rows.start, np.arange(len(rows.key), dtype=np.uint32))
        for effect in effects:
            mine = np.flatnonzero(partition.alarm[asked] == effect.alarm)
            own, events = entries.take(mine), asked[mine]
            key, row = rows.key[own.item].astype(np.int64), own.parent_rows().astype(np.int64)
            part = (
                look_up(key, effect.keys, effect.weights) * rows.tally[own.item] / FULL_EXCITATION
            )
            base = effect.base + look_up(device[events], effect.device, effect.more)
            rate = base + np.bincount(row, part, len(mine))
            cell, place = np.unique(row * alarms + key // (2 * scales.slots), return_inverse=True)
            row, cause = np.divmod(cell, alarms)
            part[key % scales.slots == len(scales.decay) - 1] = 0  # the background
            sure = np.bincount(place, part, len(cell)) >= LEAST_CHANCE * rate[row]
            sure &= np.isin(cause * alarms + effect.alarm, kept)
            raised_by[events[row[sure]]] = cause[sure]
        event, seen = partition.before(raised_by >= 0, partition.start + window)
        right = partition.alarm[seen] == raised_by[event]
        return Earlier(event[right], seen[right])

    return explain


def _precedence(keys: Ints, alarms: int) -> Ints:
    """How many alarms can lead to each. It rises along a rule, unless that is part of a cycle."""
    import networkx

    rules = networkx.empty_graph(alarms, networkx.DiGraph)
    rules.add_edges_from(divmod(key, alarms) for key in keys.tolist())
    return np.array([len(networkx.ancestors(rules, alarm)) for alarm in rules])


def _joined(rows: pa.Table, schema: pa.Schema, marks: list[pa.Array]) -> pa.Table:
    original = [rows[f"c{i}"] for i in range(len(schema) - len(_ADDED))]
    return pa.table([*original, rows["event_id"], *marks], schema=schema)


def _unmarked(schema: pa.Schema, rows: pa.Table) -> pa.Table:
    return _joined(rows, schema, [pa.nulls(len(rows), kind) for kind in _ADDED.types[1:]])


def _most_reliable(
    kept: KeyCounts, precedence: Ints, window: int, partition: TimePartition
) -> Earlier:
    """A cause reaches as far as the window, or for as long as it is active."""
    is_effect = np.isin(partition.alarm, kept.key % partition.alarms)
    event, seen = partition.before(
        partition.own & is_effect, np.maximum(partition.start + window, partition.end), precedence
    )
    keys = partition.pairs(seen, event)
    best = best_of_each(event, kept.at(keys), keys)
    return Earlier(event[best], seen[best])


def _mark(
    explain: _Explain, names: pa.Array, schema: pa.Schema, partition: TimePartition
) -> pa.Table:
    event, seen = explain(partition)
    cause = np.full(len(partition.id), -1)
    cause[event] = seen
    cause = cause[partition.own]
    by = pa.array(partition.id[cause], mask=cause < 0)
    alarm = names.take(pa.array(partition.alarm[cause], mask=cause < 0))
    return _joined(partition.table.filter(partition.own), schema, [by, alarm])
