import datetime
from collections import Counter
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from benchmarks.generate_alarms import alarm_log
from cspm_spark import InputError, find_alarm_rules
from cspm_spark.alarms.job import _kept_rules
from cspm_spark.alarms.timestamps import microseconds
from tests.graphs import ROOT

COLUMNS = ["alarm", "device", "start"]


by_code_length = partial(find_alarm_rules, ranking="code")


def log_of(rows):
    return pa.table(list(map(list, zip(*rows, strict=True))), names=COLUMNS)


@pytest.fixture(scope="module")
def planted():
    return alarm_log(events=12_000, types=20, rules=3)


@pytest.fixture(scope="module", params=["likelihood", "code"])
def expected(planted, request):
    return find_alarm_rules(
        *planted[:2], ranking=request.param, known_rules=planted.true_rules, suppress=True
    )


def marked(result):
    return result.table("events").sort_by("event_id").to_pylist()


@settings(max_examples=40)
@given(
    rows=st.lists(
        st.tuples(st.sampled_from("abcd"), st.integers(0, 3), st.integers(0, 60)),
        min_size=8,
        max_size=50,
    ),
    window=st.integers(1, 25),
    partitions=st.integers(1, 4),
)
def test_counts_follow_their_definitions(rows, window, partitions):
    def near(device, first, last):
        """Devices 0 - 1 - 2 are linked."""
        return [
            (a, t) for a, d, t in rows
            if first <= t <= last and (d == device or (abs(d - device) == 1 and max(d, device) < 3))
        ]  # fmt: skip

    followed, leads = Counter(), Counter()
    for alarm, device, time in rows:
        followed.update(
            {(alarm, a) for a, _ in near(device, time + 1, time + window) if a != alarm}
        )
    for alarm, device, time in set(rows):
        before = near(device, time - window, time - 1)
        last = max((t for a, t in before if a == alarm), default=-1)
        leads.update({(a, alarm) for a, t in before if t > last})
    assume(leads and any(device < 3 for _, device, _ in rows))
    links = pa.table({"src": [0, 2], "dst": [1, 1]})
    result = by_code_length(log_of(rows), links, window=window, partitions=partitions)
    pairs = {(row["cause"], row["effect"]): row for row in result.table().to_pylist()}
    assert {pair: row["followed"] for pair, row in pairs.items()} == followed
    for pair, row in pairs.items():
        assert (row["leads"], row["trails"]) == (leads[pair], leads[pair[::-1]])
    rules = result.table("rules").to_pylist()
    assert {(rule["cause"], leaf) for rule in rules for leaf in rule["derived"]} == pairs.keys()


def test_planted_rules_lead_and_are_kept(planted, expected):
    known = expected.summary["known_rules"]
    assert (known["recall"], known["precision"] > 0.5) == (1, True)
    pairs, rules = expected.to_pandas(), expected.to_pandas("rules")
    if expected.summary["ranking"] == "code":
        assert pairs.code_bits.is_monotonic_increasing
        assert pairs.keep.sum() == 9
    else:
        assert known["coverage"]["9"] == 1
        assert rules.score.sum() == pytest.approx(pairs.score.sum())


def test_every_explanation_is_a_kept_cause_nearby(planted, expected):
    events, window = marked(expected), expected.summary["window_seconds"]
    assert Counter(tuple(e.values())[:4] for e in events) == Counter(
        tuple(e.values()) for e in planted.events.to_pylist()
    )
    assert [event["event_id"] for event in events] == list(range(len(events)))
    links = {frozenset(link.values()) for link in planted.topology.to_pylist()}
    rules = {tuple(rule.values()) for rule in planted.true_rules.to_pylist()}
    derived = [event for event in events if event["explained_by"] is not None]
    assert len(derived) == expected.summary["suppressed_events"] > len(events) / 5
    for event in derived:
        cause = events[event["explained_by"]]
        assert (cause["alarm"], event["alarm"]) in rules
        assert cause["alarm"] == event["explained_by_alarm"]
        assert cause["start"] <= event["start"] <= max(cause["start"] + window, cause["end"])
        assert cause["device"] == event["device"] or {cause["device"], event["device"]} in links


def test_engines_and_blocks_change_nothing(on, planted, expected, tmp_path):
    result = find_alarm_rules(
        *planted[:2],
        ranking=expected.summary["ranking"],
        known_rules=planted.true_rules,
        suppress=True,
        partitions=3,
        output=tmp_path / "out",
        **on,
    )
    assert result.summary == expected.summary
    assert marked(result) == marked(expected)
    for name in ("pairs", "rules"):
        assert (
            pq.read_table(tmp_path / "out" / name).to_pylist() == expected.table(name).to_pylist()
        )


def test_renaming_and_reordering_change_nothing(planted, expected):
    def renamed(table, *columns):
        rows = table.to_pylist()[::-1]
        return pa.Table.from_pylist([row | {c: row[c][::-1] for c in columns} for row in rows])

    events, links = (
        renamed(planted.events, "alarm", "device"),
        renamed(planted.topology, "src", "dst"),
    )
    result = find_alarm_rules(events, links, ranking=expected.summary["ranking"], suppress=True)
    assert (
        result.table().to_pylist() == renamed(expected.table(), "cause", "effect").to_pylist()[::-1]
    )
    assert result.table("rules")["score"].to_pylist() == pytest.approx(
        expected.table("rules")["score"].to_pylist()
    )
    assert result.summary["suppressed_events"] == expected.summary["suppressed_events"]


def test_a_quiet_log_gets_a_window_no_longer_than_its_delays():
    events = ROOT / "data" / "alarms" / "events.csv"  # effects come within 25 s
    assert by_code_length(events).summary["window_seconds"] == 30


def test_a_cycle_of_rules_leaves_an_alarm_of_each_incident():
    rows = [
        (pair[i], pair, 1000 * n + i)
        for pair in ("ab", "bc", "ca")
        for n in range(40)
        for i in (0, 1)
    ]
    rows += [(alarm, "at once", 5) for alarm in "abc"]
    rows += [(alarm, "in turn", time) for time, alarm in enumerate("abcabc")]
    result = by_code_length(log_of(rows), window=1, suppress=True)
    assert result.summary["kept_pairs"] == 3
    visible = Counter(event["device"] for event in marked(result) if event["explained_by"] is None)
    assert (visible["at once"], visible["in turn"]) == (3, 1)


def test_a_storm_adds_few_edges_and_no_rule(caplog):
    random, size = np.random.default_rng(0), 100_000
    storm = {
        "alarm": random.choice(list("abc"), size),
        "device": [1] * size,
        "start": random.random(size),
    }
    with caplog.at_level("INFO", "cspm_spark"):
        result = find_alarm_rules(pa.table(storm), window=60, suppress=True)
    edges = int(caplog.text.split(" vertices, ")[1].split()[0].replace(",", ""))
    assert size < edges <= 2 * size
    assert result.summary["kept_pairs"] == result.summary["suppressed_events"] == 0


NOON = 1_714_564_800


@pytest.mark.parametrize(
    "cell",
    [
        NOON, NOON * 1000, NOON * 10**6, NOON * 10**9, float(NOON), str(NOON), f"{NOON}000",
        "2024-05-01T12:00:00Z", "2024-05-01 14:00:00+02:00", "2024-05-01T06:30-0530",
        "2024-05-01 12:00:00", "2024-05-01 12:00:00.000000000 UTC", "2024-05-01 14:00:00 +0200",
        datetime.datetime(2024, 5, 1, 12),
        datetime.datetime(2024, 5, 1, 21, tzinfo=datetime.timezone(datetime.timedelta(hours=9))),
    ],
)  # fmt: skip
def test_times_in_any_spelling(cell):
    assert microseconds(pa.array([cell, None]), "it").to_pylist() == [NOON * 10**6, None]


def test_the_command_reads_an_export_and_drops_no_row(cspm, planted, expected, tmp_path):
    events = planted.events.to_pandas().set_axis(
        ["Alarm Name", "Box", "Raised At", "Cleared At"], axis=1
    )
    events["Raised At"] = (
        events["Raised At"]
        .astype("datetime64[s]")
        .dt.tz_localize("UTC")
        .dt.tz_convert("Asia/Tokyo")
    )
    events["Cleared At"] *= 1000
    events["Event_ID"] = "=1+1"
    text = events.to_csv(sep=";", index=False) + "alarm 1;site 1;;;no time\n"
    (tmp_path / "log.csv").write_text(text)
    for name in ("topology", "true_rules"):
        pyarrow.csv.write_csv(getattr(planted, name), tmp_path / f"{name}.csv")
    command = [
        "alarms",
        "--events",
        tmp_path / "log.csv",
        "--output",
        tmp_path / "out",
        "--suppress",
        "--ranking",
        expected.summary["ranking"],
    ]
    command += [
        "--topology",
        tmp_path / "topology.csv",
        "--known-rules",
        tmp_path / "true_rules.csv",
    ]
    assert "--device-column" in cspm(*command)[2]
    status, printed, _ = cspm(*command, "--device-column", "box")
    assert status == 0
    assert all(text in printed for text in ("recall 1.000", "1 rows lack", "An operator would see"))
    assert pq.read_table(tmp_path / "out" / "pairs") == expected.table()
    written = pq.read_table(tmp_path / "out" / "events").sort_by("cspm_event_id")
    assert written["Event_ID"].to_pylist() == ["=1+1"] * len(events) + ["no time"]


GOOD = [("a", 1, 0), ("b", 1, 5)]


@pytest.mark.parametrize(
    ("rows", "arguments", "message"),
    [
        ([("a", 1, "0"), ("b", 1, "noon")], {}, "is not a time .*'noon'"),
        ([("a", 1, "1.7E+12"), ("b", 1, "0")], {}, "spreadsheet has rounded"),
        ([("a", 1, 20240501120000), ("b", 1, 0)], {}, "20240501120000, which is no epoch time"),
        ([("a", 1, 0), ("a", 1, 5)], {}, "1 types of alarm"),
        ([("a", 1, None)], {}, "log is empty"),
        (GOOD, {"window": 1}, "no alarm follows another within 1 s"),
        (GOOD, {"window": 0}, "`window`"),
        (
            GOOD,
            {"topology": pa.table({"src": ["x"], "dst": ["y"]})},
            "the topology has 0 of the log's 1 devices",
        ),
        (GOOD, {"known_rules": pa.table({"cause": [1], "effect": [2]})}, "spell them alike"),
        (GOOD, {"end_column": "over"}, "no column 'over'"),
    ],
)
def test_bad_input_names_its_fix(rows, arguments, message):
    with pytest.raises(InputError, match=message):
        find_alarm_rules(log_of(rows), **arguments)


def test_a_rule_says_when_the_order_of_events_leaves_its_direction_open():
    pairs = {"cause": ["a", "a"], "effect": ["b", "c"], "leads": [90, 52], "trails": [3, 48]}
    lines = _kept_rules(pa.table(pairs | {"keep": [True, True]}))
    assert lines[:2] == ["  a -> {b}", "  a -> {c}  (direction uncertain)"]
