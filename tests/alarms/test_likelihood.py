"""The default ranking, on logs whose making is known."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.generate_alarms import alarm_log
from cspm_spark import find_alarm_rules
from cspm_spark.alarms import likelihood


def chain(seconds=1.0, size=2000):
    """`a` raises `b` half of the time, and `b` always raises `c`. Half of all `b` come alone."""
    random = np.random.default_rng(0)
    a, alone = random.uniform(0, 1e6, size), random.uniform(0, 1e6, size // 2)
    b = np.r_[a[: size // 2] + random.exponential(20, size // 2), alone]
    device = random.integers(40, size=size + size // 2)
    of_b = np.r_[device[: size // 2], device[size:]]
    times = {"a": (a, device[:size]), "b": (b, of_b), "c": (b + random.exponential(20, size), of_b)}
    return pd.concat(
        pd.DataFrame({"alarm": name, "device": where, "start": 1e9 + when * seconds})
        for name, (when, where) in times.items()
    )


def kept(result):
    pairs = result.to_pandas()
    return pairs[pairs.keep].set_index(["cause", "effect"])


@pytest.mark.parametrize("seconds", [0.02, 1, 15])
def test_causes_compete_at_the_time_scale_of_the_log(seconds):
    pairs = kept(find_alarm_rules(chain(seconds)))
    assert sorted(pairs.index) == [("a", "b"), ("b", "c")]
    assert list(pairs.sort_index().share) == pytest.approx([0.5, 1], abs=0.02)
    assert list(pairs.delay_seconds) == pytest.approx([20 * np.log(2) * seconds] * 2, rel=0.1)


def test_a_sample_of_a_large_log_gives_the_same(monkeypatch):
    whole = kept(find_alarm_rules(chain()))
    monkeypatch.setattr(likelihood, "_FINAL", (0, 600, 600))
    sampled = kept(find_alarm_rules(chain()))
    assert list(sampled.gain_bits) == pytest.approx(list(whole.gain_bits), rel=0.15)
    assert list(sampled.gain_bits) != list(whole.gain_bits)


def test_an_event_with_two_likely_causes_stays_visible():
    log = chain()
    rival = log[log.alarm == "b"].assign(alarm="a twin of b")
    hidden = [
        find_alarm_rules(events, suppress=True)
        .to_pandas("events")
        .query("alarm == 'c'")
        .explained_by.notna()
        .mean()
        for events in (log, pd.concat([log, rival]))
    ]
    assert hidden[0] > 0.85
    assert hidden[1] < 0.05


def test_a_device_that_flaps_makes_no_rule():
    cycle = 1e9 + 200.0 * np.arange(5000)
    flaps = [
        pd.DataFrame({"alarm": a, "device": 99, "start": cycle + lag})
        for a, lag in (("c", 0), ("a", 5))
    ]
    assert sorted(kept(find_alarm_rules(pd.concat([chain(), *flaps]))).index) == [
        ("a", "b"),
        ("b", "c"),
    ]


def test_a_stray_date_makes_no_rule_of_chance():
    log = chain()
    stray = log[:1].assign(start=0.0)
    assert len(kept(find_alarm_rules(pd.concat([log, stray])))) == 2


def test_types_that_are_shifted_apart_keep_almost_nothing():
    events, links, _ = alarm_log(events=20_000, types=20, cascade=True)
    log = events.to_pandas().drop(columns="end")
    assert find_alarm_rules(log, links).summary["kept_pairs"] > 60
    log["start"] += 9001 * log.alarm.factorize()[0]
    assert find_alarm_rules(log, links).summary["kept_pairs"] < 5


def test_a_real_log(real_data):
    folder = real_data / "alarms-wireless"
    found = find_alarm_rules(folder / "events.csv", known_rules=folder / "true_rules.csv")
    assert found.summary["known_rules"]["f1"] >= 0.6
