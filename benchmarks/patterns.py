"""What the patterns add to completion: Recall@K of `blend`, with and without them.

Choose settings with --validation, which tests other vertices than `cspm evaluate` does. Where a
graph's folder has a truth.json of planted `[core, leaves]`, the recall of those cores is added.

    python -m benchmarks.patterns graphs/cora graphs/citeseer --top 10
"""

import argparse
import json
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.tables import Row, print_table
from cspm_spark.completion.evaluation import Split, guesses, metrics
from cspm_spark.engines.placement import Placement
from cspm_spark.inputs.door import open_graph
from cspm_spark.mining.settings import Settings


def compare(folder: Path, top: int, splits: int, validating: bool) -> list[Row]:
    tables = (folder / f"{name}.parquet" for name in ("edges", "attributes"))
    given, rows = open_graph(next(tables), next(tables), False, "local", None, None), []
    planted = (
        json.loads((folder / "truth.json").read_text()) if (folder / "truth.json").exists() else []
    )
    cores = pa.array([core for core, _ in planted], pa.string())
    for seed in range(splits):
        runs = guesses(given, Split(seed, validating), Settings(), top, Placement(None, "auto"))
        for name, found, truth in islice(runs, 2):
            wanted = {"all": truth, "planted cores": truth.filter(pc.is_in(truth["value"], cores))}
            rows += [(of, name, metrics(found, t, top)["recall"]) for of, t in wanted.items() if t]
    means = pd.DataFrame(rows, columns=["values", "method", "recall"]).pivot_table(
        "recall", "values", "method"
    )
    return [{"graph": folder.name, **row} for row in means.reset_index().to_dict("records")]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="+", type=Path)
    parser.add_argument("--top", type=int, default=10, help="the K of Recall@K")
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--validation", action="store_true")
    flags = parser.parse_args()
    settings = flags.top, flags.splits, flags.validation
    print_table((row for graph in flags.graphs for row in compare(graph, *settings)), 4)
