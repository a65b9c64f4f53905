"""Marks each derived alarm with the event that explains it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.alarms.direction import AlarmPairs, best_of_each
from cspm_spark.alarms.excitation import UNIT, Scales
from cspm_spark.alarms.likelihood import FittedAlarm, Likelihood
from cspm_spark.alarms.log import Earlier, Log, TimePartition
from cspm_spark.alarms.tallies import Tally, places
from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged import Lists
from cspm_spark.arrays.ragged_arrow import as_ids
from cspm_spark.results.result_table import ResultTable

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
    log: Log, judged: AlarmPairs, fitted: Likelihood | None, window: int, schema: pa.Schema
) -> ResultTable:
    """An explanation is always earlier, in time or in precedence, so none can lead in a circle."""
    explain: _Explain
    if fitted:
        explain = _Probable.of(fitted, len(log.names), window)
    else:
        kept = Tally(judged.key[judged.keep], judged.explains[judged.keep])
        explain = partial(_most_reliable, kept, _precedence(kept.key, len(log.names)), window)
    mark = partial(_mark, explain, log.names, schema)
    return ResultTable(log.each(mark, partial(_unmarked, schema)), schema)


@dataclass(frozen=True)
class _Probable:
    """The chance that a cause raised an event is its part of the event's fitted rate."""

    kept: Ints
    effects: list[FittedAlarm]  # those that have a kept cause
    scales: Scales
    devices: pa.Array
    window: int

    @staticmethod
    def of(fitted: Likelihood, alarms: int, window: int) -> "_Probable":
        """A pair that chance might have given hides nothing."""
        kept = fitted.key[fitted.is_certain() & fitted.keep]
        effects = [fitted.effects[alarm] for alarm in np.unique(kept % alarms).tolist()]
        return _Probable(kept, effects, fitted.scales, fitted.devices, window)

    def __call__(self, partition: TimePartition) -> Earlier:
        asked = np.flatnonzero(
            partition.own & np.isin(partition.alarm, self.kept % partition.alarms)
        )
        rows, raised_by = partition.excitation(asked, self.scales), np.full(len(partition.id), -1)
        device = as_ids(pc.index_in(partition.table["device"], self.devices)).astype(np.int64)
        entries = Lists(rows.start, np.arange(len(rows.key), dtype=np.uint32))
        for effect in self.effects:
            mine = np.flatnonzero(partition.alarm[asked] == effect.alarm)
            own, events = entries.take(mine), asked[mine]
            key, row = rows.key[own.item].astype(np.int64), own.owners().astype(np.int64)
            part = (
                np.append(0, effect.weights)[places(key, effect.keys)] * rows.tally[own.item] / UNIT
            )
            base = effect.base + np.append(0, effect.more)[places(device[events], effect.device)]
            rate = base + np.bincount(row, part, len(mine))
            cell, place = np.unique(
                row * partition.alarms + key // (2 * self.scales.slots), return_inverse=True
            )
            row, cause = np.divmod(cell, partition.alarms)
            part[key % self.scales.slots == len(self.scales.decay) - 1] = 0  # the background
            sure = np.bincount(place, part, len(cell)) >= LEAST_CHANCE * rate[row]
            sure &= np.isin(cause * partition.alarms + effect.alarm, self.kept)
            raised_by[events[row[sure]]] = cause[sure]
        event, seen = partition.before(raised_by >= 0, partition.start + self.window)
        right = partition.alarm[seen] == raised_by[event]
        return Earlier(event[right], seen[right])


def _precedence(keys: Ints, alarms: int) -> Ints:
    """How many alarms can lead to each. It rises along a rule, unless that is part of a cycle."""
    causes = defaultdict(set)
    for cause, effect in zip(*np.divmod(keys, alarms), strict=True):
        causes[effect].add(cause)
    counts = np.ones(alarms, np.int64)
    for alarm in list(causes):
        reached, new = set(), {alarm}
        while new:
            reached |= new
            new = set().union(*(causes[effect] for effect in new)) - reached
        counts[alarm] = len(reached)
    return counts


def _joined(rows: pa.Table, schema: pa.Schema, marks: list[pa.Array]) -> pa.Table:
    original = [rows[f"c{i}"] for i in range(len(schema) - len(_ADDED))]
    return pa.table([*original, rows["event_id"], *marks], schema=schema)


def _unmarked(schema: pa.Schema, rows: pa.Table) -> pa.Table:
    return _joined(rows, schema, [pa.nulls(len(rows), kind) for kind in _ADDED.types[1:]])


def _most_reliable(kept: Tally, precedence: Ints, window: int, partition: TimePartition) -> Earlier:
    """A cause reaches as far as the window, or for as long as it is active."""
    is_effect = np.isin(partition.alarm, kept.key % partition.alarms)
    event, seen = partition.before(
        partition.own & is_effect, np.maximum(partition.start + window, partition.end), precedence
    )
    keys = partition.pairs(seen, event)
    best = best_of_each(event, kept.of(keys), keys)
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
