"""What the patterns add to completion: Recall@K of `blend`, with and without them.

Choose settings with --validation, which tests other vertices than `cspm evaluate` does. The last
graph is generated, and has a row for the cores of its planted a-stars.

    python -m benchmarks.patterns graphs/cora graphs/citeseer --top 10
"""

import argparse
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.planted import plant
from benchmarks.tables import Row, print_table
from cspm_spark.completion.evaluation import Split, guesses, metrics
from cspm_spark.engines.placement import Placement
from cspm_spark.inputs.sources import open_graph


def _graphs(folders: list[Path]) -> Iterator[tuple[str, Any, Any, list[str]]]:
    for folder in folders:
        yield folder.name, folder / "edges.parquet", folder / "attributes.parquet", []
    (edges, attributes), planted = plant(0, 30_000, 400, 20)
    yield "generated", edges, attributes, [core for core, _ in planted]


def compare(
    graph: tuple[str, Any, Any, list[str]], top: int, splits: int, validating: bool
) -> list[Row]:
    title, edges, attributes, planted = graph
    given, rows = open_graph(edges, attributes, {"directed": False, "engine": "local"}), []
    cores = pa.array(planted, pa.string())
    for seed in range(splits):
        runs = guesses(given, Split(seed, validating), {}, top, Placement(None, "auto"))
        for name, found, truth in islice(runs, 2):
            wanted = {"all": truth, "planted cores": truth.filter(pc.is_in(truth["value"], cores))}
            rows += [(of, name, metrics(found, t, top)["recall"]) for of, t in wanted.items() if t]
    means = pd.DataFrame(rows, columns=["values", "method", "recall"]).pivot_table(
        "recall", "values", "method"
    )
    return [{"graph": title, **row} for row in means.reset_index().to_dict("records")]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="*", type=Path)
    parser.add_argument("--top", type=int, default=10, help="the K of Recall@K")
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--validation", action="store_true")
    flags = parser.parse_args()
    settings = flags.top, flags.splits, flags.validation
    print_table((row for graph in _graphs(flags.graphs) for row in compare(graph, *settings)), 4)
