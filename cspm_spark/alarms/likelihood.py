"""Keeps a pair if it saves bits in saying when its effect occurs.

1. Each alarm gets a rate on each device, as in a Hawkes process: a base rate, which follows how
   often the device raises it, plus a weight for each earlier alarm that fades exponentially. The
   same device and linked devices have separate weights for each of two decay times. Expectation-
   maximisation fits them, on a sample of 1,000 to 50,000 events for a frequent alarm.
2. The decay times are chosen. They are the two adjacent ones among 0.1, 1, 10, 100 and 1,000
   seconds that save the most bits, `decay_seconds` in the summary. An alarm's own repeats may use
   all five.
3. Each pair is scored. Its gain is the bits that are lost without the cause, less `log(events) / 2`
   for each weight and `log(types - 1)` for naming the cause. It is kept if its score, the gain less
   any gain of the reverse pair, is above 0.
4. Fragile pairs are dropped. One noisy device could create a rule, so its events count for at most
   five times those of the median device, and a pair needs three such devices. A common cause can
   also fake a pair, so a pair needs 3% of the score of any cause that both share. Neither ranking
   keeps a pair that was seen only once.
"""

import operator
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.alarms.direction import USUAL_WINDOW, VOTE, WINDOWS, reversed_keys
from cspm_spark.alarms.log import FULL_EXCITATION, TICK, EventLog, Scales, TimePartition
from cspm_spark.alarms.timestamps import SECOND
from cspm_spark.arrays import csr
from cspm_spark.arrays.compiling import Flags, Floats, Ints, kernel
from cspm_spark.arrays.csr import CsrMatrix
from cspm_spark.arrays.hashing import draws
from cspm_spark.dataflow.partitions import KeyedRecords
from cspm_spark.search import objective

# The rate of one alarm on a device, as a weighted sum of terms, and what each cause saves.
#
# The terms are the excitations, and then two base rates: one that all devices share, and one in
# proportion to how often the device has raised this alarm otherwise.

_STEPS, _FURTHER_STEPS, _REFIT_STEPS = 60, 40, 15
_IN_USE = 0.5  # events that a weight must account for


class EventSample(NamedTuple):
    """Events of one alarm, in a fixed order."""

    alarm: int
    excitations: CsrMatrix
    device: Ints
    flaps: Flags  # its device does
    weight: Floats  # in the likelihood
    stands_for: Floats  # so many events of the log
    share: float  # of the log's weight that is here


class Exposure(NamedTuple):
    """What the whole log offers, with its devices' weights."""

    raised: Floats  # by alarm: on its own device, and summed over the linked ones
    devices: float
    seconds: float


class Causes(NamedTuple):
    """Of one effect: the alarms that have a weight."""

    cause: Ints
    gain: Floats
    delay: Floats
    share: Floats
    devices: Floats  # how many the events that it accounts for are in effect spread over
    flapping: Floats  # the share of those events that is from devices that flap


@kernel
def _fitted(
    terms: CsrMatrix, weight: Floats, exposure: Floats, first: Floats, steps: int
) -> tuple[Floats, float]:
    """EM. With the weights comes their log likelihood, in bits."""
    start, term, value = terms
    weights, nats = first.copy(), 0.0
    for step in range(steps + 1):
        drawn = np.zeros(len(weights))
        for event in range(len(weight)):
            entries, rate = range(np.uint64(start[event]), np.uint64(start[event + 1])), 0.0
            for i in entries:
                rate += weights[term[i]] * value[i]
            if step == steps:
                nats += weight[event] * np.log(rate)
            rate = weight[event] / rate
            for i in entries:
                drawn[term[i]] += rate * value[i]
        for j in range(len(weights)):
            if step < steps:
                weights[j] *= drawn[j] / exposure[j]
            else:
                nats -= weights[j] * exposure[j]
    return weights, nats / np.log(2)


def spread(device: Ints, weight: Floats) -> float:
    """The effective number of devices."""
    sums = np.bincount(np.unique(device, return_inverse=True)[1], weight)
    return float(sums.sum() ** 2 / max((sums**2).sum(), 1e-300))


class Rate:
    """Fitted to a sample, with these decay times for its causes."""

    def __init__(
        self, sample: EventSample, scales: Scales, causal: Flags, exposure: Exposure
    ) -> None:
        self._sample, self._scales, rows = sample, scales, sample.excitations
        event, (place, slot) = rows.parent_rows(), np.divmod(rows.key, scales.slots)
        is_own = place // 2 == sample.alarm
        background = len(causal) - 1
        used = (
            np.append(causal, False)[slot] | (slot == background) | (is_own & (slot < background))
        )
        self._keys, term = np.unique(rows.key[used], return_inverse=True)
        cause, slot = np.divmod(self._keys.astype(np.int64), 2 * scales.slots)
        self._cause = np.append(np.where(slot % scales.slots == background, -1, cause), [-1, -1])

        events, base = len(sample.weight), len(self._keys)
        self.on_device = np.bincount(sample.device, sample.stands_for)
        otherwise = np.maximum(self.on_device[sample.device] - sample.stands_for, 0)
        event = np.r_[event[used], np.arange(events), np.arange(events)]
        term = np.r_[term, np.full(events, base), np.full(events, base + 1)]
        value = np.r_[rows.tally[used] / FULL_EXCITATION, np.ones(events), otherwise]
        order = np.argsort(event * (base + 2) + term)
        start = csr.offsets(np.bincount(event))
        terms = CsrMatrix(start, term[order].astype(np.uint32), value[order])  # by event

        place, slot = np.divmod(self._keys, scales.slots)
        bases = exposure.seconds * np.array([exposure.devices, exposure.raised[sample.alarm, 0]])
        offered = np.r_[exposure.raised.ravel()[place] * scales.seconds()[slot], bases]
        self._exposure = offered = sample.share * offered
        weights, _ = self._fit(terms, sample.weight.sum() / len(offered) / offered, _STEPS)
        weights[:base][(weights * offered)[:base] < _IN_USE] = 0
        weights[base] = max(weights[base], 0.1 / offered[base])
        kept = weights[terms.key] > 0
        self._terms = CsrMatrix(csr.offsets(kept)[terms.start], terms.key[kept], terms.tally[kept])
        self._weights, self._bits = self._fit(self._terms, weights, _FURTHER_STEPS)
        self.price = float(np.log2(max(sample.weight.sum(), 2)) / 2)  # of one weight
        self._naming = float(np.log2(len(exposure.raised) - 1))  # of one cause

    def _fit(self, terms: CsrMatrix, first: Floats, steps: int) -> tuple[Floats, float]:
        return _fitted(terms, self._sample.weight, self._exposure, first, steps)

    def net_bits(self) -> float:
        """The log likelihood less the price of the weights, for the whole log."""
        return float(self._bits - self.price * np.count_nonzero(self._weights)) / self._sample.share

    def weights(self) -> tuple[Ints, Floats, Floats]:
        """The keys in use, their weights, and those of the two base rates."""
        used = np.flatnonzero(self._weights[:-2])
        return self._keys[used].astype(np.int64), self._weights[used], self._weights[-2:]

    def causes(self) -> Causes:
        sample, terms, weights = self._sample, self._terms, self._weights
        event, part = terms.parent_rows(), weights[terms.key] * terms.tally
        part /= np.bincount(event, part)[event]
        cause, accounts = self._cause[terms.key], weights * self._exposure
        (lag_keys, lags), found = self._lags(), []
        for alarm in sorted(set(self._cause[accounts >= _IN_USE].tolist()) - {-1, sample.alarm}):
            its, entries = self._cause == alarm, np.flatnonzero(cause == alarm)
            rows, place = np.unique(event[entries].astype(np.int64), return_inverse=True)
            chance, weight = np.bincount(place, part[entries]), sample.weight[rows]
            cost = self._naming + self.price * np.count_nonzero(accounts[its] >= _IN_USE)
            # Without a refit, the loss is at most this. Most pairs are chance, and need no more.
            lost = -float((weight * np.log2(np.maximum(1 - chance, 1e-300))).sum())
            lost -= accounts[its].sum() / np.log(2)
            if lost > cost / 2:
                others = np.where(its, 0, weights)
                others[-2] += 0.01 * accounts[its].sum() / self._exposure[-2]
                lost = self._bits - self._fit(terms, others, _REFIT_STEPS)[1]
            weight = weight * chance
            lag = lags[np.searchsorted(lag_keys, alarm * len(sample.weight) + rows)]
            gain, delay = (lost - cost) / sample.share, _median(lag, weight) * TICK / SECOND
            share = (chance * sample.stands_for[rows]).sum() / sample.stands_for.sum()
            flapping = weight[sample.flaps[rows]].sum() / weight.sum()
            found.append((alarm, gain, delay, share, spread(sample.device[rows], weight), flapping))
        columns = np.array(found).reshape(-1, len(Causes._fields)).T
        return Causes(columns[0].astype(np.int64), *columns[1:])

    def _lags(self) -> tuple[Ints, Ints]:
        """Keys of a cause and an event, and the time between them. The shorter of two is first."""
        rows, slots = self._sample.excitations, self._scales.slots
        is_lag = rows.key % slots == slots - 1
        cause, event = rows.key[is_lag].astype(np.int64) // (2 * slots), rows.parent_rows()
        key, lag = cause * len(self._sample.weight) + event[is_lag], rows.tally[is_lag] - 1
        order = np.lexsort((lag, key))
        return key[order], lag[order]


def _median(values: Ints, weight: Floats) -> float:
    order = np.argsort(values, kind="stable")
    through = np.cumsum(weight[order])
    return float(values[order][np.searchsorted(through, through[-1] / 2)])


# Each effect's events go to one task, which fits them alone. So the engines do the same sums.

T = TypeVar("T")

# Causes get two that are neighbours. The last is all but flat: being active in the same hour.
DECAYS = SECOND * np.array([0.1, 1, 10, 100, 1000, 1e6])
_BUSIEST = 5  # times the median device's events: what any device weighs at most
_ECHO = 0.03  # of the score of a common cause
_LEAST_DEVICES = 3  # for a pair that rests on devices that flap
# Events fitted: in all, and the fewest and most of one alarm.
_PILOT, _FINAL = (100_000, 200, 20_000), (1_000_000, 1000, 50_000)


class FittedAlarm(NamedTuple):
    """One alarm's fitted rate."""

    alarm: int
    causes: Causes
    devices: float
    price: float
    keys: Ints
    weights: Floats
    base: float  # on any device
    device: Ints  # those that have more
    more: Floats


@dataclass(frozen=True)
class Likelihood:
    scales: Scales
    devices: pa.Array
    effects: dict[int, FittedAlarm]
    key: Ints  # of the pairs that have a weight, ascending
    gain: Floats
    delay: Floats
    share: Floats
    score: Floats
    keep: Flags
    unweighted: Floats  # by effect: the gain of any other pair

    def is_certain(self) -> Flags:
        """Whether chance is unlikely to give so high a score to any of the pairs."""
        return self.score > objective.significant_bits(len(self.unweighted) ** 2)

    def window(self) -> int:
        """The shortest in which the events of each certain pair mostly follow."""
        if not len(delays := self.delay[self.is_certain()] * SECOND):
            return USUAL_WINDOW
        wanted = max(delays.max(), 3 * np.median(delays))
        return round(float(WINDOWS[min(np.searchsorted(WINDOWS, wanted), len(WINDOWS) - 1)]))


@dataclass(frozen=True)
class _Sampler:
    """A device that flaps weighs no more than a few others, and frequent alarms are sampled."""

    devices: pa.Array
    weight: Floats
    exposure: Exposure
    scales: Scales
    size: int  # of an alarm's sample

    def _chances(self, alarm: Ints | int, device: Ints) -> tuple[Floats, Floats]:
        """That an event is drawn; and the share of its alarm's weight that is."""
        room = self.size / self.exposure.raised[alarm, 0]
        return np.minimum(room * self.weight[device], 1), np.minimum(room, 1)

    def send(self, partition: TimePartition) -> KeyedRecords[list[Any]]:
        device = csr.as_ids(pc.index_in(partition.table["device"], self.devices)).astype(np.int64)
        chance, _ = self._chances(partition.alarm.astype(np.int64), device)
        asked = np.flatnonzero(
            partition.own & ~partition.is_repeat() & (draws(partition.start, 1) < chance)
        )
        events = [partition.id[asked], device[asked], partition.excitation(asked, self.scales)]
        return csr.split_rows(events, partition.alarm[asked])

    def receive(
        self, use: Callable[["_Sampler", EventSample], T], alarm: int, records: list[list[Any]]
    ) -> T:
        ids, *columns = csr.stack(records)
        device, rows = csr.take_rows(columns, np.argsort(ids))
        chance, share = self._chances(alarm, device)
        weight = share * self.weight[device] / chance
        flaps = self.weight[device] < 1
        return use(self, EventSample(alarm, rows, device, flaps, weight, 1 / chance, float(share)))


def _for_effects(
    log: EventLog, name: str, sampler: _Sampler, use: Callable[[_Sampler, EventSample], T]
) -> list[T]:
    records = log.each(sampler.send)
    return records.shuffle(max(log.parts // 2, 1), partial(sampler.receive, use)).collect(name)


def _by_device(partition: TimePartition) -> pa.Table:
    devices = partition.table["device"].filter(partition.own & ~partition.is_repeat())
    return csr.sums_by(
        ["device"], pa.table({"device": devices, "n": np.ones(len(devices), np.int64)})
    )


def _raised(devices: pa.Array, votes: Ints, partition: TimePartition) -> Ints:
    rows = partition.own & ~partition.is_repeat()
    sums = np.zeros((partition.alarms, 2), np.int64)
    device = csr.as_ids(pc.index_in(partition.table["device"], devices))
    np.add.at(sums, partition.alarm[rows], votes[device[rows]])
    return sums


def _weigh_devices(log: EventLog) -> tuple[pa.Array, Floats, Exposure]:
    counted = log.each(_by_device).reduce("count each device", partial(csr.sums_by, ["device"]))
    counted = counted.sort_by("device")
    devices, events = csr.as_array(counted["device"]), np.asarray(counted["n"])
    own = np.ceil(VOTE * np.minimum(_BUSIEST * np.median(events) / events, 1)).astype(np.int64)
    ends = pa.table([pc.index_in(end, devices) for end in log.links.columns], ["a", "b"])
    a, b = map(csr.as_ids, ends.drop_null().columns)
    a, b = np.unique([np.r_[a[a != b], b[a != b]], np.r_[b[a != b], a[a != b]]], axis=1)
    votes = np.column_stack([own, np.bincount(a, own[b], len(own)).astype(np.int64)])
    raised = log.each(partial(_raised, devices, votes)).reduce("count each alarm", operator.add)
    return devices, own / VOTE, Exposure(raised / VOTE, own.sum() / VOTE, log.seconds)


def _neighbouring(first: int) -> Flags:
    return np.isin(np.arange(len(DECAYS)), (first, first + 1))


def _bits_by_scale(sampler: _Sampler, sample: EventSample) -> list[int]:
    fits = (
        Rate(sample, sampler.scales, _neighbouring(k), sampler.exposure)
        for k in range(len(DECAYS) - 2)
    )
    return [round(fit.net_bits()) for fit in fits]


def _effect(sampler: _Sampler, sample: EventSample) -> FittedAlarm:
    rate = Rate(sample, sampler.scales, sampler.scales.for_causes, sampler.exposure)
    keys, weights, (base, per_event) = rate.weights()
    device, price = np.flatnonzero(rate.on_device), rate.price / sample.share
    terms = keys, weights, base, device, per_event * rate.on_device[device]
    return FittedAlarm(
        sample.alarm, rate.causes(), spread(sample.device, sample.weight), price, *terms
    )


def _echoes(key: Ints, score: Floats, alarms: int) -> Flags:
    """Two effects of one cause tell a little about each other that no sum of rates captures."""
    kept = np.flatnonzero(score > 0)
    causes: dict[int, dict[int, float]] = defaultdict(dict)
    for row in kept:
        causes[key[row] % alarms][key[row] // alarms] = score[row]
    found = np.zeros(len(key), np.bool_)
    for row in kept:
        of_cause, of_effect = (causes[alarm] for alarm in divmod(key[row], alarms))
        shared = of_cause.keys() & of_effect.keys()
        found[row] = any(score[row] < _ECHO * of_effect[common] for common in shared)
    return found


def fit_log(log: EventLog, reach: int, window: int | None) -> Likelihood:
    """A window sets the time scales. Without one, those that save most are taken."""
    weighed, alarms = _weigh_devices(log), len(log.names)

    def sampler(scales: Scales, sizes: tuple[int, int, int]) -> _Sampler:
        return _Sampler(*weighed, scales, int(np.clip(sizes[0] // alarms, *sizes[1:])))

    if window:
        scales = Scales(
            np.append(window / np.array([300, 30, 3]), DECAYS[-1]), _neighbouring(1)[:4], reach
        )
    else:
        pilot = sampler(Scales(DECAYS, np.ones(len(DECAYS), np.bool_), reach), _PILOT)
        bits = np.sum(_for_effects(log, "choose the time scales", pilot, _bits_by_scale), axis=0)
        # Only the slowest could take a long episode for a cause.
        scales = Scales(
            DECAYS, _neighbouring(best := int(bits.argmax())), reach, best == len(bits) - 1
        )
    fits = _for_effects(log, "fit each effect", sampler(scales, _FINAL), _effect)
    effects = {effect.alarm: effect for effect in fits}

    key = np.concatenate([fit.causes.cause * alarms + fit.alarm for fit in fits])
    order = np.argsort(key)
    key, (_, *columns) = key[order], csr.take_rows(csr.stack([fit.causes for fit in fits]), order)
    gain, delay, share, devices, flapping = (column.round(4) for column in columns)
    its_devices, price = np.zeros((2, alarms))
    for fit in fits:
        its_devices[fit.alarm], price[fit.alarm] = fit.devices, fit.price

    score = gain - np.maximum(csr.look_up(reversed_keys(key, alarms), key, gain), 0)
    widespread = devices >= np.minimum(_LEAST_DEVICES, its_devices[key // alarms] / 2)
    suspect = (score > 0) & (flapping > 0.5) & ~widespread
    suspect |= _echoes(key, np.where(suspect, 0, score), alarms)
    score[suspect] = -1 / (1 + score[suspect])
    unweighted = (-2 * scales.for_causes.sum() * price - np.log2(alarms - 1)).round(4)
    return Likelihood(
        scales, weighed[0], effects, key, gain, delay, share, score, score > 0, unweighted
    )
