"""Does fusion with a-stars improve other models, as the paper says? Needs PyTorch.

The splits are those of `cspm evaluate`.

    python -m benchmarks.fusion graphs/cora --top 10
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import torch

from benchmarks.neural import Task, train
from benchmarks.tables import Row, print_table
from cspm_spark import complete, mine
from cspm_spark.arrays.hashing import id_draws
from cspm_spark.completion.evaluation import KNOWN_BELOW, TESTED_FROM, metrics

KINDS = ("VAE", "GCN", "GAT", "GraphSAGE", "SAT")


def _one_split(edges: pa.Table, rows: pa.Table, top: int, seed: int) -> Iterator[Row]:
    columns = [column.to_numpy() for column in (edges["src"], edges["dst"], rows["id"])]
    ids = np.unique(np.concatenate(columns))
    src, dst, holder = (np.searchsorted(ids, column) for column in columns)
    values, value = np.unique(rows["value"].to_numpy(), return_inverse=True)
    held = torch.zeros(len(ids), len(values))
    held[holder, value] = 1
    draw, has_values = id_draws(pa.array(ids), seed), (held.sum(1) > 0).numpy()
    known, tested = has_values & (draw < KNOWN_BELOW), has_values & (draw >= TESTED_FROM)
    validating = has_values & ~known & ~tested
    arcs = np.unique(np.hstack([[src, dst], [dst, src]])[:, np.tile(src != dst, 2)], axis=1)
    task = Task(torch.tensor(arcs), held * torch.tensor(known)[:, None], torch.tensor(known))
    visible, truth = rows.filter(known[holder]), rows.filter(tested[holder])
    model = mine(edges, visible)

    def validate(chances: torch.Tensor) -> float:
        hits = held[validating].gather(1, chances[validating].topk(top).indices)
        return float((hits.sum(1) / held[validating].sum(1)).mean())

    for kind in KINDS:
        scores = train(kind, task, validate, seed)[tested].numpy()
        baseline = pa.table(
            {
                "id": np.repeat(ids[tested], len(values)),
                "value": pa.array(values).take(np.tile(np.arange(len(values)), len(scores))),
                "score": scores.ravel(),
                "rank": (-scores).argsort(axis=1).argsort(axis=1).ravel() + 1,
            }
        )
        found = {"alone": baseline}
        for method in ("astar", "blend"):
            fused = complete(
                model,
                edges,
                visible,
                top=top,
                method=method,
                vertices=ids[tested],
                baseline=baseline,
            )
            found[f"x {method}"] = fused.table()
        yield {"model": kind} | {
            name: metrics(t, truth, top)["recall"] for name, t in found.items()
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path)
    parser.add_argument("--top", type=int, default=10, help="the K of Recall@K")
    parser.add_argument("--splits", type=int, default=5)
    flags = parser.parse_args()
    edges, rows = (pq.read_table(flags.graph / f"{n}.parquet") for n in ("edges", "attributes"))
    runs = [row for seed in range(flags.splits) for row in _one_split(edges, rows, flags.top, seed)]
    means = pd.DataFrame(runs).groupby("model", sort=False, as_index=False).mean()
    print_table(means.to_dict("records"), 3)
