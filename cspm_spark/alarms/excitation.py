"""What bears on an event: the alarms raised near it shortly before, and their decayed number."""

from typing import NamedTuple

import numpy as np

from cspm_spark.alarms.clocks import SECOND
from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, kernel
from cspm_spark.arrays.ragged import (
    CsrLists,
    CsrMatrix,
    accumulate,
    flush,
    grown,
    new_matrix,
    trimmed,
)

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
    out, sums = new_matrix(len(asked), width), np.zeros(width, np.uint32)
    latest, earlier, listed = np.full(len(around.start), -1), np.full(len(time), -1), 0
    for row, event in enumerate(asked):
        while time[listed] < time[event]:
            if counted[listed]:
                earlier[listed], latest[device[listed]] = latest[device[listed]], listed
            listed += 1
        end = out.start[row]
        if end + width >= len(out.key):
            out = grown(out)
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
                        end = accumulate(
                            sums,
                            key,
                            end,
                            first + k,
                            int(FULL_EXCITATION * np.exp(-lag / decay[k])),
                        )
                ticks, last = min(lag // TICK + 1, 2**31), first + slots - 1
                if not sums[last]:
                    end = accumulate(sums, key, end, last, ticks)
                sums[last] = min(sums[last], ticks)
                seen = earlier[seen]
        flush(sums, key, out.tally, out.start[row], end)
        out.start[row + 1] = end
    return trimmed(out)
