"""How well blank cells are filled, and wrong ones found, beside a vote of the neighbours.

A quarter of all cells are blanked. For the AUC, 3% get the value of another vertex instead.

    python -m benchmarks.cells graphs/caltech dorm year gender
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.scoring import roc_auc
from benchmarks.tables import Row, print_table
from cspm_spark import complete, mine


def _completed(edges: pd.DataFrame, cells: pd.DataFrame, **asked: Any) -> pd.DataFrame:
    model = mine(edges, cells, findings=False, max_merges=0)
    return complete(model, edges, cells, top=1, **asked).to_pandas()


def _named(cells: pd.DataFrame) -> pd.Series:
    return cells["value"].str.partition("=")[0]


def filled(edges: pd.DataFrame, cells: pd.DataFrame, names: list[str], seed: int) -> Iterator[Row]:
    hidden = np.random.default_rng(seed).random(len(cells)) < 0.25
    ours, vote = (
        _completed(edges, cells[~hidden], fill=names, method=m) for m in ("blend", "neighbours")
    )
    for name in names:
        truth = cells[hidden & (_named(cells) == name)]
        stated = ours["score"][ours["id"].isin(truth["id"]) & (_named(ours) == name)].mean()
        right = [len(truth.merge(found)) / len(truth) for found in (ours, vote)]
        yield {"attribute": name, "ours": right[0], "mean score": stated, "vote": right[1]}


def checked(edges: pd.DataFrame, cells: pd.DataFrame, names: list[str], seed: int) -> Iterator[Row]:
    random = np.random.default_rng(seed)
    dealt = cells["value"].groupby(_named(cells)).transform(lambda its: random.permutation(its))
    wrong = (random.random(len(cells)) < 0.03) & (dealt != cells["value"])
    cells = cells.assign(value=cells["value"].mask(wrong, dealt))
    for name in names:
        row: Row = {"attribute": name}
        for title, method in (("AUC", "blend"), ("AUC of the vote", "neighbours")):
            found = _completed(edges, cells, check=name, method=method).merge(
                cells.assign(wrong=wrong)
            )
            row[title] = roc_auc(-found["score"].to_numpy(), found["wrong"].to_numpy())
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path)
    parser.add_argument("attributes", nargs="+")
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    links, rows = (
        pd.read_parquet(given.graph / f"{name}.parquet") for name in ("edges", "attributes")
    )
    runs = (
        row
        for seed in range(given.seeds)
        for run in (filled, checked)
        for row in run(links, rows, given.attributes, seed)
    )
    print_table(pd.DataFrame(runs).groupby("attribute").mean().reset_index().to_dict("records"), 3)
