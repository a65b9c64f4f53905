"""Whether the answers hold up: under other ids, for cores of two values, and against degree.

python -m benchmarks.robustness graphs/deezer-ro graphs/dblp --seeds 4
"""

import argparse
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import permutations
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.planted import Graph
from benchmarks.shapes import linked
from benchmarks.tables import Row, print_table
from cspm_spark import Model, members, mine

Ends = frozenset[frozenset[str]]
SET_ODDS = 6


def ends_of(term: Row) -> Ends:
    both = ((term[end], term[f"{end}_and"]) for end in ("value", "other"))
    return frozenset(frozenset(filter(None, end)) for end in both)


def ends(*sets: str) -> Ends:
    return frozenset(frozenset(values.split()) for values in sets)


def _moved(table: pa.Table, columns: Sequence[str], new: np.ndarray) -> pa.Table:
    return pa.table(table.to_pydict() | {name: new[np.asarray(table[name])] for name in columns})


def _size(graph: Graph) -> int:
    """Its ids must be whole numbers from zero on."""
    return 1 + max(int(np.max(column)) for column in (*graph[0].columns, graph[1]["id"]))


def renumbered(graph: Graph, seed: int) -> Graph:
    new = np.random.default_rng(seed).permutation(_size(graph))
    return _moved(graph[0], ["src", "dst"], new), _moved(graph[1], ["id"], new)


def shuffled_by_degree(graph: Graph, seed: int) -> Graph:
    """Each vertex with attributes gets those of another of about its degree."""
    src, dst = np.unique(np.sort(np.array(graph[0].columns), axis=0), axis=1)
    holders, new = np.unique(graph[1]["id"]), np.arange(_size(graph))
    counted = np.isin(src, holders) & np.isin(dst, holders) & (src != dst)
    degree = np.bincount(np.append(src[counted], dst[counted]), minlength=len(new))[holders]
    stratum = np.floor(np.log2(degree**2 + 0.5))
    luck = np.random.default_rng(seed).random(len(holders))
    new[holders[np.argsort(stratum)]] = holders[np.lexsort((luck, stratum))]
    return graph[0], _moved(graph[1], ["id"], new)


def agreement(graph: Graph, seeds: range) -> Row:
    """The mean share of a run's terms, and of its first five, that a run under other ids lists."""
    runs = [_terms(renumbered(graph, seed)) for seed in seeds]
    shares = [
        [len({*one[:top]} & {*other}) / max(len(one[:top]), 1) for top in (None, 5)]
        for one, other in permutations(runs, 2)
    ]
    every, first = np.mean(shares, axis=0)
    return {"terms": round(np.mean([*map(len, runs)])), "all": every, "first five": first}


def _terms(graph: Graph) -> list[tuple[str, str | None, Ends]]:
    rows = mine(*graph, code_table=False, directed=False, as_is=["join"]).mixing().to_pylist()
    return [(row["kind"], row["attribute"], ends_of(row)) for row in rows]


def with_sets(seed: int, size: int = 3000, directed: bool = False) -> tuple[Graph, dict[Ends, int]]:
    """And the true odds. Only those who are both young and urban draw the fans of jazz, and only
    old rural people those of folk. Cooks draw bakers, and so do farmers."""
    random = np.random.default_rng(seed)
    shares = dict.fromkeys(("young", "urban", "old", "rural"), 0.3) | {"person": 1.0}
    shares |= dict.fromkeys(("jazz", "folk", "baker"), 0.05) | {"cook": 0.2, "farmer": 0.2}
    holds = {value: random.random(size) < share for value, share in shares.items()}
    forces = {("young urban", "jazz"): SET_ODDS, ("old rural", "folk"): SET_ODDS}
    forces |= {("cook", "baker"): 3, ("farmer", "baker"): 3}
    pull = random.normal(0, 0.5, size)
    log_odds = pull[:, None] + pull
    for (one, other), odds in forces.items():
        apply = np.outer(np.all([holds[value] for value in one.split()], axis=0), holds[other])
        log_odds += np.log(odds) * (apply if directed else 1.0 * apply + apply.T)
    ids, value = np.nonzero(np.column_stack([*holds.values()]))
    rows = pa.table({"id": ids, "value": np.array([*holds])[value]})
    truth = {ends(*pair): odds for pair, odds in forces.items()}
    return (linked(random, log_odds, 12, directed), rows), truth


def judge_sets(model: Model, truth: dict[Ends, int]) -> Counter[str]:
    counts = Counter({"forces": len(truth), "found": 0, "true odds in the interval": 0, "false": 0})
    for term in model.mixing().to_pylist():
        odds = truth.get(ends_of(term), 0)
        counts["found" if odds else "false"] += 1
        counts["true odds in the interval"] += term["odds_low"] <= odds <= term["odds_high"]
    return counts


def lift_coverage(seeds: range, size: int) -> float:
    """The share of the intervals that hold an a-star's mean lift over all the graphs."""
    stars = [("young urban", "jazz"), ("baker", "cook farmer"), ("jazz", "folk"), ("old", "old")]
    figures = []
    for graph in (with_sets(seed, size)[0] for seed in seeds):
        model = mine(*graph, max_merges=0, findings=False)
        for core, leaves in stars:
            (row,) = members(model, *graph, core=core.split(), leaves=leaves.split()).summary[
                "findings"
            ]
            figures.append([row["lift_low"], row["lift"], row["lift_high"]])
    low, lift, high = np.reshape(figures, (len(seeds), len(stars), 3)).transpose(2, 0, 1)
    return float(((low <= lift.mean(axis=0)) & (lift.mean(axis=0) <= high)).mean())


def _real_rows(folders: list[Path], seeds: range) -> Iterator[Row]:
    for folder in folders:
        edges, rows = (pq.read_table(folder / f"{n}.parquet") for n in ("edges", "attributes"))
        row = {"graph": folder.name} | agreement((edges, rows), seeds)
        noise = shuffled_by_degree((edges, rows), 0)
        for name, graph in (("significant a-stars", (edges, rows)), ("if shuffled", noise)):
            row[name] = mine(*graph, findings=False, directed=False).manifest["significant_astars"]
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, default=4)
    flags = parser.parse_args()
    total: Counter[str] = Counter()
    for drawn, forces in map(with_sets, range(5 * flags.seeds)):
        total.update(judge_sets(mine(*drawn, code_table=False), forces))
    print_table([{**total, "lifts covered": lift_coverage(range(25 * flags.seeds), 1000)}], 2)
    print_table(_real_rows(flags.graphs, range(flags.seeds)), 2)
