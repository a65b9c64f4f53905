"""How true findings are: on graphs with planted a-stars, and on real graphs turned into noise.

python -m benchmarks.planted graphs/ --seeds 10
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.tables import Row, print_table
from cspm_spark import mine

Graph = tuple[pa.Table, pa.Table]
Star = tuple[str, frozenset[str]]
_MOST_EDGES = 1_000_000


class Verdict(NamedTuple):
    exact: int
    false: int  # findings with a core and a leaf that no planted a-star links


def plant(seed: int, people: int, values: int, stars: int) -> tuple[Graph, set[Star]]:
    """Sociable people have more friends and more values, so degree alone makes values meet."""
    random = np.random.default_rng(seed)
    sociable = random.lognormal(0, 0.9, people)
    tickets = np.repeat(np.arange(people), np.ceil(10 * sociable).astype(int))
    src, dst = ([random.choice(tickets, 3 * people)] for _ in range(2))
    person = np.repeat(np.arange(people), random.geometric(1 / (1.5 + np.sqrt(sociable))))
    value = (values * random.random(len(person)) ** 2).astype(int)

    free, planted = random.permutation(np.arange(values // 20, values)).tolist(), set()
    for number in range(stars):
        core, *leaves = (free.pop() for _ in range(2 + number % 4))
        holders = np.unique(person[value == core])
        members = random.permutation(holders)[: int(len(holders) * random.uniform(0.3, 0.9))]
        for leaf in leaves:
            src.append(members)
            dst.append(random.choice(person[value == leaf], len(members)))
        planted.add((f"v{core}", frozenset(f"v{leaf}" for leaf in leaves)))
    edges = pa.table({"src": np.concatenate(src), "dst": np.concatenate(dst)})
    return (edges, pa.table({"id": person, "value": [f"v{n}" for n in value]})), planted


def shuffle_people(graph: Graph, seed: int) -> Graph:
    """Each vertex with attributes gets those of another."""
    edges, attributes = graph
    holders = pc.dictionary_encode(attributes["id"].combine_chunks())
    others = holders.dictionary.take(
        np.random.default_rng(seed).permutation(len(holders.dictionary))
    )
    return edges, attributes.set_column(0, "id", others.take(holders.indices))


def rewire(graph: Graph, seed: int) -> Graph:
    """Each vertex keeps its attributes and about its degree, but not its neighbours."""
    src, dst = (np.asarray(end) for end in graph[0].columns)
    once = np.unique([np.minimum(src, dst), np.maximum(src, dst)], axis=1)
    ends = np.random.default_rng(seed).permutation(once.ravel())
    return pa.table({"src": ends[::2], "dst": ends[1::2]}), graph[1]


def judge(findings: pa.Table, planted: set[Star]) -> Verdict:
    found = [(row["core"][0], frozenset(row["leaves"])) for row in findings.to_pylist()]
    links = {frozenset([core, leaf]) for core, leaves in planted for leaf in leaves}
    false = sum(any({core, leaf} not in links for leaf in leaves) for core, leaves in found)
    return Verdict(len(planted.intersection(found)), false)


def findings_of(graph: Graph) -> pa.Table:
    return mine(*graph, max_merges=0).findings(mirrors=True)


def _planted_rows(seeds: range) -> Iterator[Row]:
    for people, values in ((10_000, 200), (30_000, 400), (300_000, 4000)):
        graphs = (plant(seed, people, values, 20) for seed in seeds)
        exact, false = np.sum([judge(findings_of(graph), stars) for graph, stars in graphs], axis=0)
        figures = {"listed exactly, of 20": exact / len(seeds), "false, in all": int(false)}
        yield {"vertices": people, "values": values} | figures


def _lines(graph: Graph) -> int:
    """Terms and findings together."""
    model = mine(*graph, max_merges=0)
    return len(model.mixing()) + len(model.findings())


def _noise_rows(folder: Path, seeds: range) -> Iterator[Row]:
    for path in sorted(folder.glob("*/edges.parquet")):
        graph = pq.read_table(path), pq.read_table(path.with_name("attributes.parquet"))
        if len(graph[0]) <= _MOST_EDGES:
            row = {"graph": path.parent.name, "lines": _lines(graph)}
            for name, noise in (("shuffled", shuffle_people), ("rewired", rewire)):
                row[f"{name}, in all"] = sum(_lines(noise(graph, seed)) for seed in seeds)
            yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", default=os.environ.get("CSPM_DATA"))
    parser.add_argument("--seeds", type=int, default=10)
    flags = parser.parse_args()
    print_table(_planted_rows(range(flags.seeds)), 1)
    if flags.folder:
        print_table(_noise_rows(Path(flags.folder), range(flags.seeds)), 1)
    else:
        print("skipped the real graphs: give a folder of them, or set CSPM_DATA")
