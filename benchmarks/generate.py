"""Write a synthetic social graph. Scale 1 has Pokec's numbers of vertices, edges and values.

People live in circles of a few hundred, where most of their friendships stay. A few are very
popular, half state no taste, and each circle has some favourite genres.
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

POKEC_VERTICES, POKEC_EDGES, POKEC_VALUES = 1_632_803, 30_622_564, 914
CIRCLE, SCENES, FAVOURITES = 400, 40, 5
ROWS_PER_FILE = 2_000_000
SKEWS = ("hub", "common-value", "string-ids")


def tastes(random: np.random.Generator, people: int) -> tuple[np.ndarray, np.ndarray]:
    """Distinct `(person, genre)` rows."""
    stated = random.geometric(0.25, people) * random.integers(0, 2, people)
    person = np.repeat(np.arange(people), stated)
    charts = np.cumsum(np.arange(1, POKEC_VALUES + 1) ** -1.5)
    genre = np.searchsorted(charts, random.uniform(0, charts[-1], len(person)))
    scene = random.integers(SCENES, size=people // CIRCLE + 1)[person // CIRCLE]
    favourite = random.integers(120, size=(SCENES, FAVOURITES))
    local = np.flatnonzero(random.random(len(person)) < 0.2)
    genre[local] = favourite[scene[local], random.integers(FAVOURITES, size=len(local))]
    rows = np.unique(np.column_stack([person, genre]), axis=0)
    return rows[:, 0], rows[:, 1]


def friendships(
    random: np.random.Generator, tickets: np.ndarray, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """`tickets` is ascending, and lists each person once for each chance of being chosen."""
    src = np.sort(random.choice(tickets, rows))
    dst = random.choice(tickets, rows)
    near = np.flatnonzero(random.random(rows) < 0.7)
    bounds = np.searchsorted(tickets, np.arange(0, tickets[-1] + CIRCLE + 1, CIRCLE))
    circle = src[near] // CIRCLE
    dst[near] = tickets[random.integers(bounds[circle], bounds[circle + 1])]
    return src, dst


def generate(folder: Path, scale: float, seed: int = 1, skew: str | None = None) -> None:
    random = np.random.default_rng(seed)
    people, rows = round(POKEC_VERTICES * scale), round(POKEC_EDGES * scale)

    def ids(numbers: np.ndarray) -> pa.Array:
        if skew != "string-ids":
            return pa.array(numbers, pa.int64())
        return pc.utf8_lpad(pa.array(numbers).cast(pa.string()), 36, "x")  # a UUID's length

    (folder / "edges.parquet").mkdir(parents=True)
    person, genre = tastes(random, people)
    tickets = np.repeat(np.arange(people), np.ceil(random.lognormal(1.5, 1.1, people)).astype(int))
    for part, first in enumerate(range(0, rows, ROWS_PER_FILE)):
        src, dst = friendships(random, tickets, min(ROWS_PER_FILE, rows - first))
        if skew == "hub" and part == 0:
            fans = random.choice(people, min(500_000, people), replace=False)
            src, dst = np.append(src, fans), np.append(dst, np.full(len(fans), person[0]))
        table = pa.table({"src": ids(src), "dst": ids(dst)})
        pq.write_table(table, folder / "edges.parquet" / f"part-{part:05d}.parquet")
    if skew == "common-value":
        person = np.append(person, np.arange(people))
        genre = np.append(genre, np.full(people, POKEC_VALUES))
    names = pa.array([f"genre {number}" for number in range(POKEC_VALUES + 1)])
    table = pa.table({"id": ids(person), "value": names.take(genre)})
    pq.write_table(table, folder / "attributes.parquet")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder")
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--skew", choices=SKEWS, help="add one thing that makes graphs hard")
    generate(**vars(parser.parse_args()))
