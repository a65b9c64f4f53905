"""Writes data/sample: an invented town of 3,000 people, their interests and their friends.

Three patterns are planted. Everything else is drawn independently of the friendships.
data/csv is the same town as two CSV files, for the tutorial.
data/college has 1,200 invented students, whose friendships follow the forces in `_odds`.
Also writes data/alarms: a month of invented alarms in a chain of 30 sites, with two rules.
"""

import random
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from itertools import combinations
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

PEOPLE, FRIENDSHIPS, PER_PATTERN = 3000, 3000, 150
EVERYDAY = ["cinema", "cooking", "cycling", "football", "gardening", "reading", "running", "travel"]
PLANTED = {
    "singer": ["drums", "guitar"],
    "climber": ["camping", "skiing"],
    "chess": ["go", "maths", "puzzles"],
}
STUDENTS = 1200
DORMS = ["Ash", "Birch", "Cedar", "Elm", "Fir", "Maple", "Oak", "Pine"]
MAJORS = [
    "art",
    "biology",
    "chemistry",
    "drama",
    "economics",
    "geography",
    "history",
    "law",
    "maths",
    "medicine",
    "music",
    "physics",
]
SPORTS = ["hockey", "rowing", "rugby", "tennis"]
SITES, INCIDENTS, STRAY_ALARMS = 30, 150, 300
RULES = {
    "power_failure": ["battery_low", "link_down"],
    "low_signal": ["frame_loss", "link_degraded"],
}


def make(folder: Path) -> None:
    draw = random.Random(7)
    rows = {(who, what) for who in range(PEOPLE) for what in draw.sample(EVERYDAY, 2)}
    edges = {(draw.randrange(PEOPLE), draw.randrange(PEOPLE)) for _ in range(FRIENDSHIPS)}
    for core, leaves in PLANTED.items():
        for who in draw.sample(range(PEOPLE), PER_PATTERN):
            rows.add((who, core))
            for leaf in leaves:
                friend = draw.randrange(PEOPLE)
                rows.add((friend, leaf))
                edges.add((who, friend))
    edges = {(a, b) for a, b in edges if a != b}
    folder.mkdir(exist_ok=True)
    for name, columns, table in (
        ("edges", ["src", "dst"], edges),
        ("attributes", ["id", "value"], rows),
    ):
        cells = [list(column) for column in zip(*sorted(table), strict=True)]
        pq.write_table(pa.table(cells, names=columns), folder / f"{name}.parquet")


def make_csv(sample: Path, folder: Path) -> None:
    edges, rows = (pq.read_table(sample / f"{name}.parquet") for name in ("edges", "attributes"))
    people = rows.group_by("id", use_threads=False).aggregate([("value", "list")]).to_pylist()
    likes = ((person["id"], ";".join(person["value_list"])) for person in people)
    _write_csv(folder / "friends.csv", "from,to", (edge.values() for edge in edges.to_pylist()))
    _write_csv(folder / "people.csv", "id,likes", likes)


def _odds(one: dict[str, Any], other: dict[str, Any]) -> float:
    """Sport has no force of its own, though it goes with the dorm."""
    majors = {one["major"], other["major"]}
    return float(
        8 ** (one["dorm"] == other["dorm"])
        * 2.5 ** (one["year"] == other["year"])
        * 4 ** (majors == {"drama", "music"})
        * 0.2 ** (majors == {"law", "physics"})
    )


def make_college(folder: Path) -> None:
    draw, students = random.Random(7), []
    for number in range(STUDENTS):
        home = draw.randrange(len(DORMS))
        sport = SPORTS[home % len(SPORTS)] if draw.random() < 0.6 else draw.choice(SPORTS)
        about = {
            "dorm": DORMS[home],
            "year": draw.randint(2023, 2026),
            "major": draw.choice(MAJORS),
        }
        students.append({"id": number, **about, "sport": sport})
    friends = [
        (one["id"], other["id"])
        for one, other in combinations(students, 2)
        if draw.random() < 0.003 * _odds(one, other)
    ]
    _write_csv(folder / "friends.csv", "from,to", friends)
    _write_csv(folder / "students.csv", ",".join(students[0]), (row.values() for row in students))


def _write_csv(path: Path, header: str, rows: Iterable[Iterable[Any]]) -> None:
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows), ""]))


def make_alarms(folder: Path) -> None:
    draw, month = random.Random(7), 30 * 86_400
    pairs = [(cause, effect) for cause, derived in RULES.items() for effect in derived]
    strays = ["door_open", "fan_fault", *(effect for _, effect in pairs)]
    events = [
        (draw.randrange(month), draw.choice(strays), draw.randrange(SITES))
        for _ in range(STRAY_ALARMS)
    ]
    for _ in range(INCIDENTS):
        time, cause, site = (
            draw.randrange(month),
            draw.choice(list(RULES)),
            draw.randrange(SITES - 1),
        )
        events.append((time, cause, site))
        for effect in RULES[cause]:
            if draw.random() < 0.8:
                events.append((time + draw.randint(1, 25), effect, site + draw.randrange(2)))
    first = datetime(2026, 1, 1, tzinfo=UTC)
    log = [
        (alarm, f"site-{site}", (first + timedelta(seconds=time)).isoformat())
        for time, alarm, site in sorted(events)
    ]
    for name, header, rows in (
        ("events", "alarm,device,start", log),
        ("topology", "src,dst", [(f"site-{n}", f"site-{n + 1}") for n in range(SITES - 1)]),
        ("true_rules", "cause,effect", pairs),
    ):
        _write_csv(folder / f"{name}.csv", header, rows)


if __name__ == "__main__":
    make_alarms(Path(__file__).parent / "alarms")
    make_college(Path(__file__).parent / "college")
    make(Path(__file__).parent / "sample")
    make_csv(Path(__file__).parent / "sample", Path(__file__).parent / "csv")
