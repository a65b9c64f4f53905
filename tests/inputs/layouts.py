"""One clean graph, which the tests of reading lay out in other ways."""

import numpy as np
import pandas as pd

from cspm_spark.engines.checks import checked_counts
from cspm_spark.engines.exchange import partition_graph
from cspm_spark.engines.stats import BuildOptions, GraphStats
from tests.graphs import opened

_draw = np.random.default_rng(1)
IDS = np.arange(1, 121)
PEOPLE = pd.DataFrame(
    {"id": IDS, "soil": ["loam", "sand", "clay"] * 40, "zone": _draw.choice(["up", "down"], 120)}
)
LINKS = pd.DataFrame({"src": np.tile(IDS, 3), "dst": _draw.permutation(np.tile(IDS, 3))})
LINKS = LINKS[LINKS.src != LINKS.dst].drop_duplicates(ignore_index=True)
OTHER_LINKS = LINKS.assign(dst=LINKS.dst % 120 + 1)[:150]
OTHER_PEOPLE = PEOPLE.assign(soil=np.roll(PEOPLE.soil, 1))


def cycle(*cells, rows=120):
    return np.resize(np.array(cells, object), rows)


def saved(file, table, name):
    """As a CSV file."""
    return file(table.to_csv(index=False), name)


def understood(edges, attributes, directed=None, **options):
    """The distinct links, the distinct values of the vertices, and the decisions."""
    given = opened(edges, attributes, directed=directed, **options)
    graph = given.graph()
    linked = partition_graph(graph, BuildOptions(), None)
    census = linked.partitions.fold("", lambda one: one.stats, GraphStats.plus)
    checked_counts(graph, census, linked.vocabulary)
    rows = (
        {
            tuple(row.values())[:2]
            for part in frame.collect()
            for row in part.drop_null().to_pylist()
        }
        for frame in (graph.edges, graph.attributes)
    )
    return *rows, graph.decisions


def clean():
    links = {*LINKS.itertuples(index=False, name=None)}
    return links, {
        (row.id, f"{c}={getattr(row, c)}") for row in PEOPLE.itertuples() for c in ("soil", "zone")
    }


def untidy():
    """Crews of six, with all that a release before 0.5 took as it was. It never changes."""
    n = np.arange(240)
    people = pd.DataFrame(
        {
            "id": n,
            "town": cycle("Oslo", "OSLO", "NA", "Turku", "Turku", "oslo", "Riga", rows=240),
            "pay": [f"${20 + k * k % 11},000" for k in n],
            "age": [["<5", "[5,10)", "[10,15)", "[15,20)", "20+"][k // 6 % 5] for k in n],
            "has": cycle("ash;elm", "elm", "ash", "fir;ash", "fir", rows=240),
        }
    )
    pairs = [(k, k - k % 6 + (k + step) % 6, k * step % 7) for k in n for step in (1, 2)]
    return pd.DataFrame(pairs, columns=["src", "dst", "weight"]), people
