"""Counts of the pairs of alarms that occur. A pair is keyed `cause * alarms + effect`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.alarms.log import Log, TimePartition
from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged_arrow import whole
from cspm_spark.dataflow.partitions import regroup
from cspm_spark.dataflow.session import Caches

MOST_VOTES = 5  # of one device, on one pair
VOTE = 1024  # votes are whole multiples of one over this, so that their sums are exact


class Tally(NamedTuple):
    key: Ints  # ascending
    sums: Ints  # by key, or by key and level

    def of(self, keys: Ints) -> Ints:
        place = np.searchsorted(self.key, keys)
        place[np.append(self.key, -1)[place] != keys] = len(self.key)
        return np.concatenate([self.sums, np.zeros((1, *self.sums.shape[1:]), np.int64)])[place]


def places(keys: Ints, known: Ints) -> Ints:
    """From 1, among ascending keys; 0 for one that is not there."""
    return Tally(known, np.arange(1, len(known) + 1)).of(keys)


def tally(keys: Ints, counts: Ints) -> Tally:
    distinct, place = np.unique(keys, return_inverse=True)
    sums = np.zeros((len(distinct), *counts.shape[1:]), np.int64)
    np.add.at(sums, place, counts)
    return Tally(distinct, sums)


def add(*parts: Tally) -> Tally:
    return tally(*map(np.concatenate, zip(*parts, strict=True)))


def reversed_keys(keys: Ints, alarms: int) -> Ints:
    return keys % alarms * alarms + keys // alarms


class PairCounts(NamedTuple):
    """Three sums over devices. Without the caps, one that flaps would outweigh the network."""

    plain: Tally
    capped: Tally  # each device counts up to MOST_VOTES
    votes: Tally  # the cap is shared out between a pair and its reverse; in units of 1 / VOTE


class Sightings(NamedTuple):
    event: Ints  # rows of a partition
    key: Ints
    level: Ints  # a sighting counts at this level and all higher ones


def count_pairs(
    log: Log, name: str, find: Callable[[TimePartition], Sightings], levels: int, cache: Caches
) -> PairCounts:
    """The sightings of each pair at each level."""
    rows = log.each(partial(_by_device, find, log.parts))
    found = regroup(rows, "part", log.parts, cache).fold(
        name, partial(_vote, len(log.names), levels), add
    )
    key, count = found or Tally(np.empty(0, np.int64), np.empty((0, 3, levels), np.int64))
    return PairCounts(*(Tally(key, count[:, i]) for i in range(3)))


def _by_device(
    find: Callable[[TimePartition], Sightings], parts: int, partition: TimePartition
) -> pa.Table:
    event, key, level = find(partition)
    columns = {"key": key, "device": partition.table["device"].take(event), "level": level}
    groups = pa.table(columns | {"part": sum(np.divmod(key, partition.alarms)) % parts})
    return groups.group_by(groups.column_names, use_threads=False).aggregate([([], "count_all")])


def _vote(alarms: int, levels: int, table: pa.Table) -> Tally:
    devices = whole(table["device"]).dictionary_encode()
    size = len(devices.dictionary)
    cells = np.asarray(table["key"]) * size + np.asarray(devices.indices)
    at_level = np.asarray(table["level"])[:, None] <= np.arange(levels)
    found = tally(cells, at_level * np.asarray(table["count_all"])[:, None])
    (key, device), count = np.divmod(found.key, size), found.sums
    both = count + found.of(reversed_keys(key, alarms) * size + device)
    votes = VOTE * MOST_VOTES * count // np.maximum(both, MOST_VOTES)
    return tally(key, np.stack([count, np.minimum(count, MOST_VOTES), votes], axis=1))
