"""Writes data/sample: an invented town of 3,000 people, their interests and their friends.

Three patterns are planted. Everything else is drawn independently of the friendships.
"""

import random
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

PEOPLE, FRIENDSHIPS, PER_PATTERN = 3000, 3000, 150
EVERYDAY = ["cinema", "cooking", "cycling", "football", "gardening", "reading", "running", "travel"]
PLANTED = {
    "singer": ["drums", "guitar"],
    "climber": ["camping", "skiing"],
    "chess": ["go", "maths", "puzzles"],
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


if __name__ == "__main__":
    make(Path(__file__).parent / "sample")
