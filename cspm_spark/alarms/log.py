"""The event log in partitions of time, and what bears on each event there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.alarms.timestamps import DAY, SECOND, note_span
from cspm_spark.arrays import csr
from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, kernel
from cspm_spark.arrays.csr import CsrLists, CsrMatrix
from cspm_spark.dataflow.partitions import Frame, Partitions, repartition
from cspm_spark.dataflow.session import Caches
from cspm_spark.engines.adjacency import distinct_by_row
from cspm_spark.errors import InputError, flag, listed

FULL_EXCITATION = 1 << 16  # an alarm of no age. Sums are integers, and so alike in any order
TICK = 1000  # a lag is in so many microseconds
_FADED = 8.0  # decay times
_MOST_SEEN = 256  # the latest events of one device


class Timeline(NamedTuple):
    """Events by ascending time. One is seen by those of later steps, up to the time `until`."""

    time: Ints
    until: Ints
    step: Ints
    alarm: Ids
    device: Ids
    slot: Ids  # numbers the distinct (device, alarm)


@kernel
def recent(events: Timeline, around: CsrLists, asked: Flags, alarms: int) -> CsrLists:
    """For each asked event and each alarm seen on the devices around it, the event seen longest.

    Each device keeps a linked list with one slot for each alarm. So an event costs its devices
    and their distinct alarms, however often those were raised.
    """
    time, until, step, alarm, device, slot = events
    head = np.full(len(around.start), -1)
    after, holder = np.full((2, len(time)), -1)  # by slot: the next one, and its event
    start = np.zeros(len(time) + 1, np.int64)
    found = np.empty(len(time) + alarms, np.uint32)
    place = np.full(alarms, -1)
    listed = end = 0
    for event in range(len(time)):
        while step[listed] < step[event]:
            at = slot[listed]
            if holder[at] < 0:
                after[at], head[device[listed]] = head[device[listed]], at
            if holder[at] < 0 or until[listed] >= until[holder[at]]:
                holder[at] = listed
            listed += 1
        if asked[event]:
            if end + alarms > len(found):
                found = np.concatenate((found, found))
            for near in around.item[around.start[device[event]] : around.start[device[event] + 1]]:
                before, at = -1, head[near]
                while at >= 0:
                    seen = holder[at]
                    if until[seen] < time[event]:
                        holder[at] = -1
                        if before < 0:
                            head[near] = after[at]
                        else:
                            after[before] = after[at]
                    else:
                        before, i = at, place[alarm[seen]]
                        if i < start[event]:
                            place[alarm[seen]], found[end] = end, seen
                            end += 1
                        elif (until[seen], seen) > (until[found[i]], np.int64(found[i])):
                            found[i] = seen
                    at = after[at]
        start[event + 1] = end
    return CsrLists(start, found[:end])


class Scales(NamedTuple):
    """A key is `(2 * alarm + is on a linked device) * slots + slot`.

    There is a slot for each decay time, and a last one for the lag of the latest event.
    """

    decay: Floats  # in microseconds, ascending
    for_causes: Flags  # the others serve an alarm's own repeats
    reach: int
    background: bool = True  # whether the last is used: by all alarms, but not as causes

    @property
    def slots(self) -> int:
        return len(self.decay) + 1

    def seconds(self) -> Floats:
        """For each decay time, the integral of one alarm's excitation."""
        area: Floats = self.decay * -np.expm1(-np.minimum(self.reach / self.decay, _FADED))
        return area / SECOND


@kernel
def excitation(
    time: Ints,
    alarm: Ids,
    device: Ids,
    around: CsrLists,
    counted: Flags,
    asked: Ints,
    scales: Scales,
    alarms: int,
) -> CsrMatrix:
    """For each asked event, from the counted ones that are strictly earlier. Times ascend."""
    decay, for_causes, reach, background = scales
    slots = len(decay) + 1
    width = 2 * alarms * slots
    others_reach = np.inf if background else _FADED * (decay * for_causes).max()
    out, sums = csr.new_matrix(len(asked), width), np.zeros(width, np.uint32)
    latest, earlier, listed = np.full(len(around.start), -1), np.full(len(time), -1), 0
    for row, event in enumerate(asked):
        while time[listed] < time[event]:
            if counted[listed]:
                earlier[listed], latest[device[listed]] = latest[device[listed]], listed
            listed += 1
        end = out.start[row]
        if end + width >= len(out.key):
            out = csr.grown(out)
        key = out.key
        for near in around.item[around.start[device[event]] : around.start[device[event] + 1]]:
            seen = latest[near]
            for _ in range(_MOST_SEEN):
                if seen < 0 or time[event] - time[seen] > reach:
                    break
                lag, own = time[event] - time[seen], alarm[seen] == alarm[event]
                if lag >= others_reach and not own:
                    seen = earlier[seen]
                    continue
                first = (2 * int(alarm[seen]) + (0 if near == device[event] else 1)) * slots
                for k in range(len(decay)):
                    serves = background if k == slots - 2 else own or for_causes[k]
                    if serves and lag < _FADED * decay[k]:
                        amount = int(FULL_EXCITATION * np.exp(-lag / decay[k]))
                        end = csr.accumulate(sums, key, end, first + k, amount)
                ticks, last = min(lag // TICK + 1, 2**31), first + slots - 1
                if not sums[last]:
                    end = csr.accumulate(sums, key, end, last, ticks)
                sums[last] = min(sums[last], ticks)
                seen = earlier[seen]
        csr.flush(sums, key, out.tally, out.start[row], end)
        out.start[row + 1] = end
    return csr.trimmed(out)


MAX_ALARMS = 10_000
EVENTS_PER_PARTITION = 200_000
_TICK = 10 * SECOND  # partitions begin at multiples of it
_FOREVER = 2**62
_NEEDED = ["alarm", "device", "start"]

T = TypeVar("T")


class _LogCounts(NamedTuple):
    rows: int
    ticks: pa.Table  # tick, n
    alarms: pa.Table  # alarm, n, and a sum over its times
    devices: set[str]
    span: list[int]  # the first and the last time, if any


def _count(table: pa.Table) -> _LogCounts:
    usable = table.select(_NEEDED).drop_null()
    start, ones = np.asarray(usable["start"]), np.ones(len(usable), np.int64)
    alarms = pa.table({"alarm": usable["alarm"], "n": ones, "times": start % 2_147_483_647})
    ticks = pa.table({"tick": start // _TICK, "n": ones})
    return _LogCounts(
        len(table),
        csr.sums_by(["tick"], ticks),
        csr.sums_by(["alarm"], alarms),
        {*usable["device"].unique().to_pylist()},
        [int(start.min()), int(start.max())] if len(start) else [],
    )


def _join(a: _LogCounts, b: _LogCounts) -> _LogCounts:
    return _LogCounts(
        a.rows + b.rows,
        csr.sums_by(["tick"], a.ticks, b.ticks),
        csr.sums_by(["alarm"], a.alarms, b.alarms),
        a.devices | b.devices,
        [min(both), max(both)] if (both := a.span + b.span) else [],
    )


class Earlier(NamedTuple):
    """Pairs of rows of a partition, by ascending `event`."""

    event: Ints
    seen: Ints


class TimePartition:
    """The events of one span of time by ascending id, with those around it that they can see."""

    def __init__(self, table: pa.Table, links: pa.Table, alarms: int) -> None:
        self.table, self.alarms = table.sort_by("event_id"), alarms
        self.id, self.start, self.end = (
            np.array(self.table[n]) for n in ("event_id", "start", "end")
        )
        self.own, self.alarm = np.array(self.table["own"]), csr.as_ids(self.table["alarm"])
        devices = pc.dictionary_encode(csr.as_array(self.table["device"]))
        self._device, size = csr.as_ids(devices.indices), len(devices.dictionary)
        ends = pa.table([pc.index_in(end, devices.dictionary) for end in links.columns], ["a", "b"])
        a, b, same = *map(csr.as_ids, ends.drop_null().columns), np.arange(size, dtype=np.uint32)
        self._around = distinct_by_row(np.r_[a, b, same], np.r_[b, a, same], size, size)
        slots = pa.array(self._device.astype(np.int64) * alarms + self.alarm)
        self._slot = csr.as_ids(pc.dictionary_encode(slots).indices)

    def pairs(self, causes: Ints, effects: Ints) -> Ints:
        """The keys of the alarms of these rows."""
        keys: Ints = self.alarm[causes].astype(np.int64) * self.alarms + self.alarm[effects]
        return keys

    def is_repeat(self) -> Flags:
        """Whether the row before has the same alarm, device and time."""
        same = (self._slot[1:] == self._slot[:-1]) & (self.start[1:] == self.start[:-1])
        return np.append(False, same)

    def before(self, asked: Flags, until: Ints, precedence: Ints | None = None) -> Earlier:
        """See `recent`. Only an alarm of lower `precedence` is seen at the very same time."""
        rank = np.zeros(len(asked), np.int64) if precedence is None else precedence[self.alarm]
        return self._recent(np.lexsort((rank, self.start)), self.start, until, rank, asked)

    def after(self, asked: Flags, window: int) -> Earlier:
        """The first of each alarm that follows within the window."""
        order, rank = np.arange(len(asked))[::-1], np.zeros(len(asked), np.int64)
        return self._recent(order, -self.start, window - self.start, rank, asked)

    def excitation(self, asked: Ints, scales: Scales) -> CsrMatrix:
        events = self.start, self.alarm, self._device, self._around, ~self.is_repeat()
        return excitation(*events, asked, scales, self.alarms)

    def _recent(self, order: Ints, time: Ints, until: Ints, rank: Ints, asked: Flags) -> Earlier:
        time = time[order]
        step = csr.offsets((np.diff(time) != 0) | (np.diff(rank[order]) != 0))
        columns: list[Ids] = [column[order] for column in (self.alarm, self._device, self._slot)]
        found: CsrLists = recent(
            Timeline(time, until[order], step, *columns), self._around, asked[order], self.alarms
        )
        return Earlier(order[found.parent_rows()], order[found.item])


@dataclass(frozen=True)
class EventLog:
    """Alarms are numbered by their events alone, so that renaming them changes nothing."""

    names: pa.Array
    frequency: Ints
    rows: int
    devices: list[str]
    partitions: Frame
    parts: int  # how many partitions there are
    links: pa.Table
    seconds: float  # for which it was kept

    def each(
        self, task: Callable[[TimePartition], T], unusable: Callable[[pa.Table], T] | None = None
    ) -> Partitions[T]:
        """`unusable` gets the rows that lack an alarm, a device or a time."""
        links, alarms = self.links, len(self.names)

        def on_partition(table: pa.Table) -> T:
            if table["partition"][0].as_py() >= 0:
                return task(TimePartition(table, links, alarms))
            return unusable(table) if unusable else task(TimePartition(table[:0], links, alarms))

        return self.partitions.map(on_partition)


def cut_log(
    rows: Frame, links: pa.Table, reach: int, wanted: int | None, cache: Caches
) -> EventLog:
    """`reach` is the longest window that will be used."""
    counts = rows.fold("count events", _count, _join)
    if counts is None or not len(counts.alarms):
        raise InputError("the log is empty: no row has an alarm, a device and a start time")
    note_span(*counts.span)
    order = [("n", "descending"), ("times", "ascending"), ("alarm", "ascending")]
    alarms, ticks = counts.alarms.sort_by(order), counts.ticks.sort_by("tick")
    if not 1 < len(alarms) <= MAX_ALARMS:
        rarest = listed(alarms["alarm"][-3:].to_pylist())
        raise InputError(
            f"the log has {len(alarms):,} types of alarm ({rarest}), and rules need from 2 to "
            f"{MAX_ALARMS:,}; name the column of types with {flag('alarm_column')}"
        )
    before = csr.offsets(np.asarray(ticks["n"]))
    cuts = csr.even_cuts(before, wanted or int(before[-1]) // EVENTS_PER_PARTITION + 1)
    begins, names = np.asarray(ticks["tick"])[cuts[:-1]] * _TICK, csr.as_array(alarms["alarm"])
    placed = repartition(rows.map(partial(_place, names, begins)), "partition", len(begins), cache)
    copied = placed.map(partial(_number, before[cuts])).map(partial(_copy, begins, reach))
    partitions = repartition(copied, "partition", len(begins), cache)
    # A longer silence is taken for a gap in the log. One stray date would make every alarm rare.
    seconds = (np.minimum(np.diff(ticks["tick"]) * _TICK, DAY).sum() + _TICK) / SECOND
    sizes = np.array(alarms["n"]), counts.rows, sorted(counts.devices)
    return EventLog(names, *sizes, partitions, len(begins), links, float(seconds))


def _place(names: pa.Array, begins: Ints, table: pa.Table) -> pa.Table:
    alarm, start = pc.index_in(table["alarm"], names), np.array(table["start"].fill_null(0))
    usable = np.logical_and.reduce([np.asarray(table[name].is_valid()) for name in _NEEDED])
    partition = np.where(usable, np.searchsorted(begins, start, side="right") - 1, -1)
    end = np.clip(np.asarray(table["end"].fill_null(-_FOREVER)), start, _FOREVER)
    new = {"alarm": alarm, "start": start, "end": end, "partition": partition}
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | new)


def _number(before: Ints, table: pa.Table) -> pa.Table:
    """Ids count from 0 in order of time. Unusable rows, of partition -1, come last."""
    rows = table.sort_by([(name, "ascending") for name in ("start", "alarm", "device", "end")])
    return rows.append_column(
        "event_id", [before[rows["partition"][0].as_py()] + np.arange(len(rows))]
    )


def _copy(begins: Ints, reach: int, table: pa.Table) -> pa.Table:
    """Send each event to every partition in which it can be seen, from before or from after."""
    home, start, end = (np.asarray(table[name]) for name in ("partition", "start", "end"))
    first, last = (
        np.where(home < 0, home, np.maximum(np.searchsorted(begins, time, side="right") - 1, 0))
        for time in (start - reach, np.maximum(start + reach, end))
    )
    row = np.repeat(np.arange(len(table)), last - first + 1)
    partition = first[row] + np.arange(len(row)) - csr.offsets(last - first + 1)[row]
    copies = table.drop_columns("partition").take(row)
    return copies.append_column("partition", [partition]).append_column(
        "own", [partition == home[row]]
    )
