"""The odds of `same` terms beside those of R's `ergm`, with each of its ways to allow for degree.

Both get the same attributes, as plain categories. It needs `Rscript`, with the package `ergm`.

    python -m benchmarks.ergm graphs/caltech dorm year major gender
"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.tables import Row, print_table
from cspm_spark import mine

WAYS = ("none", "nodefactor", "sociality", "degrees")


def _rows(graph: Path, names: list[str], directed: bool, seconds: float) -> Iterator[Row]:
    edges, held = (pd.read_parquet(graph / f"{name}.parquet") for name in ("edges", "attributes"))
    held[["name", "value"]] = held["value"].str.split("=", n=1, expand=True)
    cells = held.pivot(index="id", columns="name", values="value")[names]
    cells = cells.loc[sorted({*edges["src"], *edges["dst"]})]

    start = time.perf_counter()
    model = mine(edges, cells, directed=directed, categorical=names, code_table=False)
    same = {t["attribute"]: t["odds"] for t in model.mixing().to_pylist() if t["kind"] == "same"}
    odds = {name: same.get(name, "not listed") for name in names}
    yield {"fitted by": "`cspm`", **odds, "seconds": time.perf_counter() - start}

    with tempfile.TemporaryDirectory() as folder:
        edges[["src", "dst"]].to_csv(Path(folder, "edges.csv"), index=False)
        cells.fillna("blank").to_csv(Path(folder, "cells.csv"))
        for way in WAYS:
            script, start = str(Path(__file__).with_suffix(".R")), time.perf_counter()
            row: Row = {"fitted by": f"`ergm`, {way}"}
            try:
                command = ["Rscript", script, folder, str(directed), way]
                printed = subprocess.check_output(command, text=True, timeout=seconds)
                row |= zip(names, map(float, printed.splitlines()[-1].split()), strict=True)
                yield row | {"seconds": time.perf_counter() - start}
            except subprocess.TimeoutExpired:
                yield row | {"seconds": f"stopped at {seconds:.0f}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path)
    parser.add_argument("attributes", nargs="+")
    parser.add_argument("--directed", action="store_true")
    parser.add_argument("--seconds", type=float, default=300, help="for each of ergm's fits")
    given = parser.parse_args()
    print_table(_rows(given.graph, given.attributes, given.directed, given.seconds), 2)
