"""How true the mixing table is, on invented towns whose forces and their odds are known.

Jobs and sports depend on district and age, so nearly all pairs of values go together. Only the
forces named here decide who links with whom, and any other term or leaf is an echo.

    python -m benchmarks.towns --seeds 5
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.planted import Graph
from benchmarks.tables import Row, print_table
from cspm_spark import Model, mine

DISTRICTS, AGES, JOBS, SPORTS = 8, 7, 20, 30
Forces = dict[tuple[str, ...], float]  # a kind and its attribute or values, with the odds
FORCES: Forces = {
    ("same", "district"): 6.0,
    ("same", "age"): 1.5,
    ("near", "age"): 1.4,
    ("alike", "sport=s0", "sport=s0"): 5.0,
    ("alike", "sport=s1", "sport=s1"): 4.0,
    ("attract", "job=j0", "sport=s2"): 5.0,
    ("attract", "job=j0", "sport=s3"): 5.0,
    ("attract", "job=j1", "job=j2"): 4.0,
    ("avoid", "job=j3", "job=j4"): 0.2,
}


def town(
    seed: int, people: int, friends: float, forces: Forces = FORCES, directed: bool = False
) -> Graph:
    """Pairs meet by how sociable they are, and then link by the odds that the forces give."""
    random = np.random.default_rng(seed)
    district, age = random.integers(DISTRICTS, size=people), random.integers(AGES, size=people)

    def tastes(choices: int) -> Any:
        liking = random.normal(0, 0.7, (DISTRICTS, choices))[district]
        liking += random.normal(0, 0.7, (AGES, choices))[age]
        return (liking + random.gumbel(size=liking.shape)).argmax(axis=1)

    codes = {"district": district, "age": age, "job": tastes(JOBS), "sport": tastes(SPORTS)}
    spelled = {
        name: np.char.add(f"{name}={'' if name == 'age' else name[0]}", code.astype(str))
        for name, code in codes.items()
    }

    def odds(u: Any, v: Any) -> Any:
        product = np.ones(len(u))
        for (kind, *names), factor in forces.items():
            if kind == "same":
                count = codes[names[0]][u] == codes[names[0]][v]
            elif kind == "near":
                count = -np.clip(abs(age[u] - age[v]), 1, 4)
            else:
                a, b = (spelled[name.partition("=")[0]] == name for name in names)
                count = (a[u] & b[v]).astype(int)
                count += (b[u] & a[v]) & (not directed and names[0] != names[1])
            product *= float(factor) ** count
        return product

    sociable, links = random.lognormal(0, 0.6, people), int(people * friends / 2)
    src, dst = random.choice(people, (2, 60 * links), p=sociable / sociable.sum())
    chance = odds(src, dst)
    chance *= links / chance.sum()
    # A pair may meet more than once, but links only once. This makes up for that.
    due = (
        chance
        * len(src)
        * (1 if directed else 2)
        * sociable[src]
        * sociable[dst]
        / sociable.sum() ** 2
    )
    made = random.random(len(src)) < chance * np.log1p(due) / due
    rows = {
        "id": np.tile(np.arange(people), len(codes)),
        "value": np.concatenate([*spelled.values()]),
    }
    return pa.table({"src": src[made], "dst": dst[made]}), pa.table(rows)


def terms_of(model: Model) -> dict[tuple[str, ...], Row]:
    return {
        tuple(filter(None, (row[name] for name in ("kind", "attribute", "value", "other")))): row
        for row in model.mixing().to_pylist()
    }


def judge(model: Model, forces: Forces = FORCES) -> Counter[str]:
    """`covered` counts the forces whose true odds are within the interval."""
    terms = terms_of(model)
    found = [(odds, terms[term]) for term, odds in forces.items() if term in terms]
    links = {frozenset(names) for kind, *names in forces if kind in ("alike", "attract")}

    def is_true(core: str, leaf: str) -> bool:
        own_kind = core == leaf and ("same", core.partition("=")[0]) in forces
        return own_kind or {core, leaf} in links

    findings = model.findings(mirrors=True).to_pylist()
    return Counter(
        found=len(found),
        covered=sum(row["odds_low"] <= odds <= row["odds_high"] for odds, row in found),
        false_terms=len(terms) - len(found),
        false_findings=sum(
            not all(is_true(row["core"][0], leaf) for leaf in row["leaves"]) for row in findings
        ),
    )


def _rows(seeds: range) -> Iterator[Row]:
    for people, friends in ((2000, 10), (20_000, 3), (20_000, 12), (5000, 40), (100_000, 10)):
        counts: Counter[str] = Counter()
        for seed in seeds:
            counts.update(judge(mine(*town(seed, people, friends), max_merges=0)))
        sizes = {"people": people, "friends": friends, "forces": len(FORCES) * len(seeds)}
        yield sizes | {name.replace("_", " "): count for name, count in counts.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    print_table(_rows(range(parser.parse_args().seeds)), 0)
