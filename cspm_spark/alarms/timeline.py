"""Which alarms were raised near an event, shortly before it."""

from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Ids, Ints, kernel
from cspm_spark.arrays.ragged import Lists


class Timeline(NamedTuple):
    """Events by ascending time. One is seen by those of later steps, up to the time `until`."""

    time: Ints
    until: Ints
    step: Ints
    alarm: Ids
    device: Ids
    slot: Ids  # numbers the distinct (device, alarm)


@kernel
def recent(events: Timeline, around: Lists, asked: Flags, alarms: int) -> Lists:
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
    return Lists(start, found[:end])
