"""How true the mixing table is on graphs of many shapes, in which every pair links by a known law.

Each vertex has a `team`, which may act, a `rank` that tells only how popular it is, and a `colour`
that tells nothing.

    python -m benchmarks.shapes --seeds 10
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from benchmarks.tables import Row, print_table
from cspm_spark import Model, mine


class Shape(NamedTuple):
    size: int
    degree: float  # roughly
    spread: float  # of the vertices' own effects on the log odds
    odds: float  # for the same team
    directed: bool = False
    two_sides: bool = False
    pieces: int = 1


SHAPES = {
    "sparse": Shape(2000, 6, 0.5, 4),
    "small": Shape(80, 12, 0.7, 5),
    "hubs": Shape(1500, 20, 1.8, 4),
    "hubs, no effect": Shape(1500, 20, 1.8, 1),
    "dense": Shape(250, 80, 1.8, 3),
    "dense, no effect": Shape(250, 80, 1.8, 1),
    "dense and directed": Shape(200, 60, 1.8, 0.4, directed=True),
    "two sides": Shape(1500, 20, 1.0, 3, two_sides=True),
    "two sides, no effect": Shape(1500, 20, 1.0, 1, two_sides=True),
    "pieces": Shape(1200, 8, 0.5, 3, pieces=30),
    "pieces, no effect": Shape(1200, 8, 0.5, 1, pieces=30),
}


def linked(random: Any, log_odds: Any, degree: float, directed: bool = False) -> pa.Table:
    """Each pair by itself. A constant is added, so that a vertex has about so many links."""
    np.fill_diagonal(log_odds, -np.inf)
    odds = np.exp(log_odds - log_odds.max())
    for _ in range(8):
        odds *= degree * len(odds) / (odds / (1 + odds)).sum()
    links = random.random(odds.shape) < odds / (1 + odds)
    src, dst = np.nonzero(links if directed else np.triu(links))
    return pa.table({"src": src, "dst": dst})


def mined(shape: Shape, seed: int) -> Model:
    random, ids = np.random.default_rng(seed), np.arange(shape.size)
    # Sides and pieces differ in their make-up.
    part = ids % 4 == 0 if shape.two_sides else ids % shape.pieces
    team, colour = (
        (
            random.normal(0, 0.8, (shape.pieces + 1, 5))[part * 1]
            + random.gumbel(size=(shape.size, 5))
        ).argmax(1)
        for _ in range(2)
    )
    pull = random.normal(0, shape.spread, shape.size)
    push = pull + random.normal(0, 1, shape.size) * shape.directed
    log_odds = push[:, None] + pull + np.log(shape.odds) * (team[:, None] == team)
    log_odds[(part[:, None] == part) == shape.two_sides] = -np.inf
    edges = linked(random, log_odds, shape.degree, shape.directed)
    names = np.array([*"abcde"])
    rank = (pull / shape.spread).round().clip(-2, 2).astype(int)
    cells = pa.table({"id": ids, "team": names[team], "colour": names[colour], "rank": rank})
    if not shape.two_sides:
        return mine(edges, cells, directed=shape.directed, code_table=False)
    ends = np.array([edges["src"], edges["dst"]])
    ends = np.where(part[ends[0]], ends, ends[::-1])
    sides = [cells.filter(part), cells.filter(~part)]
    edges = pa.table({"src": ends[0], "dst": ends[1]})
    return mine(edges, sides, bipartite=True, attributes_of=["src", "dst"], code_table=False)


def judge(model: Model, shape: Shape) -> Counter[str]:
    rows = model.mixing().to_pylist()
    found = [r for r in rows if (r["kind"], r["attribute"]) == ("same", "team") and shape.odds != 1]
    covered = sum(row["odds_low"] <= shape.odds <= row["odds_high"] for row in found)
    return Counter(found=len(found), covered=covered, false=len(rows) - len(found))


def _rows(seeds: range) -> Iterator[Row]:
    for name, shape in SHAPES.items():
        counts: Counter[str] = Counter()
        for seed in seeds:
            counts.update(judge(mined(shape, seed), shape))
        yield {"shape": name, "vertices": shape.size, "true odds": str(shape.odds), **counts}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    print_table(_rows(range(parser.parse_args().seeds)), 0)
