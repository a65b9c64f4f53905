"""The share of true rules in the top K pairs, K being their number, for each ranking.

A log is a folder with events, true_rules and perhaps topology, as CSV or Parquet files.

    python -m benchmarks.alarms logs/alarms-wireless logs/generated
"""

import argparse
from pathlib import Path
from typing import get_args

import pandas as pd

from benchmarks.tables import Row, print_table
from cspm_spark import find_alarm_rules
from cspm_spark.alarms.job import AlarmRanking

_SHIFT = 20_011  # seconds, for each further type: beyond any delay, and in step with no daily round


def _read(file: Path) -> pd.DataFrame:
    return (pd.read_csv if file.suffix == ".csv" else pd.read_parquet)(file)


def compare_rankings(folder: Path) -> Row:
    events, topology, known = (
        next(folder.glob(f"{name}.*"), None) for name in ("events", "topology", "true_rules")
    )
    assert events
    assert known
    results = {
        ranking: find_alarm_rules(
            events, topology, known_rules=known, ranking=ranking, suppress=True
        )
        for ranking in get_args(AlarmRanking)
    }
    summary = results["likelihood"].summary
    rules, types = summary["known_rules"]["rules"], summary["alarm_types"]
    log, (alarm, _, start, _) = _read(events), summary["columns"].values()
    log[start] += _SHIFT * log[alarm].factorize()[0]
    return {
        "log": folder.name,
        **{name: r.summary["known_rules"]["coverage"][str(rules)] for name, r in results.items()},
        "chance": rules / types / (types - 1),
        "kept": summary["kept_pairs"],
        **{name: summary["known_rules"][name] for name in ("precision", "recall", "f1")},
        "f1 of all": 2 * rules / (rules + types * (types - 1)),
        "kept if shifted": find_alarm_rules(log, topology).summary["kept_pairs"],
        "suppressed": summary["suppressed_events"] / summary["events"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="+", type=Path)
    print_table(map(compare_rankings, parser.parse_args().logs), 3)
