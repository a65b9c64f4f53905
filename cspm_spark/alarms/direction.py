"""Which of two alarms comes first. A pair of alarms is keyed `cause * alarms + effect`.

1. An alarm A leads an event of B if A was raised nearby, within the window, and since B was last
   raised. `trails` counts the reverse.
2. Each device has at most five votes on a pair's order. The pair's bits are what its usual order
   saves on those votes, compared with a coin. It is significant if both its counts and its votes
   are beyond chance.
3. Each event is assigned to the significant cause that leads it most reliably, and `explains`
   counts these events. A significant pair is kept if it explains a quarter of the events that it
   leads.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.alarms.log import EventLog, TimePartition
from cspm_spark.alarms.timestamps import SECOND
from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.arrays.csr import KeyCounts, as_array, take_rows
from cspm_spark.arrays.hashing import draws
from cspm_spark.dataflow.partitions import repartition
from cspm_spark.dataflow.session import Caches
from cspm_spark.search import objective

MOST_VOTES = 5  # of one device, on one pair
VOTE = 1024  # votes are whole multiples of one over this, so that their sums are exact
WINDOWS = SECOND * np.array([0.1, 0.3, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1800, 3600])
USUAL_WINDOW = 60 * SECOND  # where the log prefers none
_NEARLY = 0.95  # in a quiet log, longer windows gain a little by chance, and suppress too much
LEAST_SHARE = 0.25  # of its leads that a pair must be the best explanation of, to be kept
_PAIRS_SAMPLED = 10_000_000


def reversed_keys(keys: Ints, alarms: int) -> Ints:
    return keys % alarms * alarms + keys // alarms


class PairCounts(NamedTuple):
    """Three sums over devices. Without the caps, one that flaps would outweigh the network."""

    plain: KeyCounts
    capped: KeyCounts  # each device counts up to MOST_VOTES
    votes: KeyCounts  # the cap is shared out between a pair and its reverse; in units of 1 / VOTE


class Sightings(NamedTuple):
    event: Ints  # rows of a partition
    key: Ints
    level: Ints  # a sighting counts at this level and all higher ones


def count_pairs(
    log: EventLog, name: str, find: Callable[[TimePartition], Sightings], levels: int, cache: Caches
) -> PairCounts:
    """The sightings of each pair at each level."""
    rows = log.each(partial(_by_device, find, log.parts))
    found = repartition(rows, "part", log.parts, cache).fold(
        name, partial(_vote, len(log.names), levels), KeyCounts.plus
    )
    key, count = found or KeyCounts(np.empty(0, np.int64), np.empty((0, 3, levels), np.int64))
    return PairCounts(*(KeyCounts(key, count[:, i]) for i in range(3)))


def _by_device(
    find: Callable[[TimePartition], Sightings], parts: int, partition: TimePartition
) -> pa.Table:
    event, key, level = find(partition)
    columns = {"key": key, "device": partition.table["device"].take(event), "level": level}
    groups = pa.table(columns | {"part": sum(np.divmod(key, partition.alarms)) % parts})
    return groups.group_by(groups.column_names, use_threads=False).aggregate([([], "count_all")])


def _vote(alarms: int, levels: int, table: pa.Table) -> KeyCounts:
    devices = as_array(table["device"]).dictionary_encode()
    size = len(devices.dictionary)
    cells = np.asarray(table["key"]) * size + np.asarray(devices.indices)
    at_level = np.asarray(table["level"])[:, None] <= np.arange(levels)
    found = KeyCounts.of(cells, at_level * np.asarray(table["count_all"])[:, None])
    (key, device), count = np.divmod(found.key, size), found.sums
    both = count + found.at(reversed_keys(key, alarms) * size + device)
    votes = VOTE * MOST_VOTES * count // np.maximum(both, MOST_VOTES)
    return KeyCounts.of(key, np.stack([count, np.minimum(count, MOST_VOTES), votes], axis=1))


class AlarmPairs(NamedTuple):
    """Each pair of alarms of which one has led the other, both ways round."""

    key: Ints
    leads: Ints
    trails: Ints
    explains: Ints
    keep: Flags


def _leads(windows: Ints, share: float, partition: TimePartition) -> Sightings:
    """An alarm leads an event if it was raised since that event's own alarm last was.

    So a storm of either alarm counts once. The level is the shortest window that suffices.
    """
    asked = partition.own & ~partition.is_repeat() & (draws(partition.start, 0) < share)
    event, seen = partition.before(asked, partition.start + windows[-1])
    again = partition.alarm[event] == partition.alarm[seen]
    last = np.full(len(asked), np.iinfo(np.int64).min)
    last[event[again]] = partition.start[seen[again]]
    fresh = partition.start[seen] > last[event]
    event, seen = event[fresh], seen[fresh]
    lag = partition.start[event] - partition.start[seen]
    return Sightings(event, partition.pairs(seen, event), np.searchsorted(windows, lag))


def _direction_bits(leads: KeyCounts, keys: Ints, alarms: int) -> Floats:
    return order_bits(leads.at(keys), leads.at(reversed_keys(keys, alarms)))


def order_bits(ahead: Ints, behind: Ints) -> Floats:
    """What knowing the usual order of two alarms saves over a coin; negative if it is the other."""
    both = ahead + behind
    coded = ahead * objective.code_bits(ahead, both) + behind * objective.code_bits(behind, both)
    bits: Floats = np.sign(ahead - behind) * (both - coded)
    return bits


def choose_window(log: EventLog, cache: Caches) -> int:
    """The shortest window in which the order of alarms is about as far from chance as in any."""
    alarms, windows = len(log.names), WINDOWS.round().astype(np.int64)
    find = partial(_leads, windows, _PAIRS_SAMPLED / alarms / log.frequency.sum())
    leads, _, votes = count_pairs(log, "choose the window", find, len(windows), cache)
    significant = _direction_bits(leads, leads.key, alarms) > objective.significant_bits(alarms**2)
    totals = (np.maximum(_direction_bits(votes, votes.key, alarms), 0) * significant).sum(axis=0)
    return int(windows[totals >= _NEARLY * totals.max()][0]) if totals.any() else USUAL_WINDOW


def best_of_each(event: Ints, merit: Ints | Floats, ties: Ints) -> Ints:
    """For each distinct event, its row of highest merit above zero. Lower `ties` win."""
    rows = np.flatnonzero(merit > 0)
    rows = rows[np.lexsort((ties[rows], -merit[rows], event[rows]))]
    best: Ints = rows[np.diff(event[rows], prepend=-1) != 0]
    return best


def _explained(
    window: Ints, causes: KeyCounts, raised: Ints, partition: TimePartition
) -> Sightings:
    """Each event goes to the alarm that most reliably leads its own."""
    found = _leads(window, 1, partition)
    reliability = causes.at(found.key) / raised[found.key // partition.alarms]
    best = best_of_each(found.event, reliability, found.key)
    return take_rows(found, best)


def _raised(partition: TimePartition) -> Sightings:
    events = np.flatnonzero(partition.own)
    return Sightings(events, partition.alarm[events].astype(np.int64), np.zeros_like(events))


def judge_pairs(log: EventLog, window: int, cache: Caches) -> AlarmPairs:
    alarms, windows = len(log.names), np.array([window])

    def count(name: str, find: Callable[[TimePartition], Sightings]) -> PairCounts:
        return PairCounts(
            *(KeyCounts(key, n[:, 0]) for key, n in count_pairs(log, name, find, 1, cache))
        )

    leads, capped, votes = count("count which alarms lead", partial(_leads, windows, 1))
    keys = np.union1d(leads.key, reversed_keys(leads.key, alarms))
    other_way, least = reversed_keys(keys, alarms), objective.significant_bits(len(keys))
    bits = _direction_bits(votes, keys, alarms) / VOTE
    # Beyond chance, and not on one device alone, unless the log has hardly any others.
    significant = (_direction_bits(leads, keys, alarms) > least) & (
        bits > min(least, len(log.devices))
    )
    margin = votes.at(keys) - votes.at(other_way)
    causes = KeyCounts(keys[significant], margin[significant])
    raised = count("count each alarm", _raised).capped.sums
    explains, won, _ = count("explain each event", partial(_explained, windows, causes, raised))
    share = won.at(keys) / np.maximum(capped.at(keys), 1)
    keep = significant & (share >= LEAST_SHARE)
    return AlarmPairs(keys, leads.at(keys), leads.at(other_way), explains.at(keys), keep)


def is_uncertain(leads: Ints, trails: Ints) -> Flags:
    """For each kept pair, whether the order of its events leaves open which alarm is the cause."""
    return order_bits(leads, trails) <= objective.significant_bits(len(leads))
