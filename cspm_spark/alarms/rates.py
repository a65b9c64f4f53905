"""The rate of one alarm on a device, as a weighted sum of terms, and what each cause saves.

The terms are the excitations, and then two base rates: one that all devices share, and one in
proportion to how often the device has raised this alarm otherwise.
"""

from typing import NamedTuple

import numpy as np

from cspm_spark.alarms.clocks import SECOND
from cspm_spark.alarms.excitation import FULL_EXCITATION, TICK, Scales
from cspm_spark.arrays.compiling import Flags, Floats, Ints, kernel
from cspm_spark.arrays.ragged import CsrMatrix, offsets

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
        terms = CsrMatrix(
            offsets(np.bincount(event)), term[order].astype(np.uint32), value[order]
        )  # by event

        place, slot = np.divmod(self._keys, scales.slots)
        bases = exposure.seconds * np.array([exposure.devices, exposure.raised[sample.alarm, 0]])
        offered = np.r_[exposure.raised.ravel()[place] * scales.seconds()[slot], bases]
        self._exposure = offered = sample.share * offered
        weights, _ = self._fit(terms, sample.weight.sum() / len(offered) / offered, _STEPS)
        weights[:base][(weights * offered)[:base] < _IN_USE] = 0
        weights[base] = max(weights[base], 0.1 / offered[base])
        kept = weights[terms.key] > 0
        self._terms = CsrMatrix(offsets(kept)[terms.start], terms.key[kept], terms.tally[kept])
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
            figures = (
                (lost - cost) / sample.share,
                _median(lags[np.searchsorted(lag_keys, alarm * len(sample.weight) + rows)], weight)
                * TICK
                / SECOND,
                (chance * sample.stands_for[rows]).sum() / sample.stands_for.sum(),
                spread(sample.device[rows], weight),
                weight[sample.flaps[rows]].sum() / weight.sum(),
            )
            found.append((alarm, *figures))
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
