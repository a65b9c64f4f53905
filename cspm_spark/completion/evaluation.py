"""Hides some vertices' attributes, and measures how well each method finds them again."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arguments import Coresets, Count, EngineName, Positive, public
from cspm_spark.arrays.compiling import Flags
from cspm_spark.arrays.hashing import id_draws
from cspm_spark.arrays.ragged import whole
from cspm_spark.completion.completer import WITHOUT_ASTARS, Completer, refuse_edge_types
from cspm_spark.completion.targets import Targets
from cspm_spark.dataflow.session import Caches, SparkSession
from cspm_spark.dataflow.spark_partitions import frame_of
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.exchange import Network
from cspm_spark.engines.placement import Placement
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.inputs.opening import Input, open_graph
from cspm_spark.inputs.options import GraphOption, InputOptions, asked
from cspm_spark.mining.job import mine_graph
from cspm_spark.mining.record import Settings
from cspm_spark.model import display
from cspm_spark.model.numbering import loading_for
from cspm_spark.progress import log
from cspm_spark.result import Result, delivery

# The paper's protocol. The tenth in between is for validation.
KNOWN_BELOW, TESTED_FROM = 0.4, 0.5
MOST_TESTED = 50_000  # their values come to the driver, so beyond that a sample is tested
_RUNS = {
    "blend": ("blend", None),
    WITHOUT_ASTARS: (WITHOUT_ASTARS, None),
    "astar": ("astar", None),
    "astar x neighbours": ("astar", "neighbours"),
    "neighbours": ("neighbours", None),
    "popularity": ("popularity", None),
}


@dataclass(frozen=True)
class Split:
    """By a hash of the id, so that it depends on neither attributes nor engine."""

    seed: int
    validating: bool = False  # test the part on which settings may be chosen

    def known(self, ids: pa.Array) -> Flags:
        return id_draws(ids, self.seed) < KNOWN_BELOW

    def tested(self, share: float, rows: pa.Table) -> pa.Table:
        rows = rows.drop_null()
        draw = id_draws(whole(rows["id"]), self.seed)
        first, stop = (KNOWN_BELOW, TESTED_FROM) if self.validating else (TESTED_FROM, 1)
        return rows.filter((draw >= first) & (draw < min(first + share, stop)))


@public
def evaluate(
    edges: Any,
    attributes: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    top: Sequence[Positive] = (3, 10),
    splits: Positive = 1,
    seed: Count = 0,
    coresets: Coresets = "single",
    directed: bool | None = None,
    min_frequency: Positive = 1,
    engine: EngineName = "auto",
    partitions: Positive | None = None,
    input_options: InputOptions | None = None,
    spark: SparkSession | None = None,
    **options: GraphOption,
) -> Result:
    """Measure how well each completion method guesses attributes that are hidden from it.

    Each split mines on 40% of the vertices and tests on another 50%.

    Args:
        edges, attributes: the graph, as for `mine`.
        output, overwrite: a folder to store the result in, and whether to replace one there.
        top: the K of Recall@K and NDCG@K.
        splits, seed: how many splits to average over, and the seed of the first.
        coresets, directed, min_frequency, engine, partitions, input_options, spark: as for `mine`.
        **options: reading options, as for `mine`.

    Returns:
        The table `metrics`, with a row for each split, method and K. The summary has the means.

    >>> result = evaluate(networkx.karate_club_graph(), top=[1])
    >>> sorted(result.summary["methods"]["neighbours"])
    ['ndcg@1', 'recall@1']
    """
    reading = InputOptions(**asked(input_options, options))
    settings = Settings(coresets=coresets, min_frequency=min_frequency)
    if not (tops := sorted({*top})):
        raise InputError(f"{flag('top')} is empty; give a K, such as 10")
    refuse_edge_types(reading, "evaluate")
    placement = Placement(partitions, "auto")
    given = open_graph(edges, attributes, directed, engine, reading, spark, output)
    with delivery("evaluate", {"metrics": ""}, given.output, overwrite) as deliver:
        rows: list[dict[str, Any]] = []
        for number in range(seed, seed + splits):
            log.info("split %d of %d", number - seed + 1, splits)
            for name, found, truth in guesses(given, Split(number), settings, max(tops), placement):
                rows += (
                    {"split": number, "method": name, "k": k} | metrics(found, truth, k)
                    for k in tops
                )
        table = pa.Table.from_pylist(rows)
        means = table.group_by(["method", "k"], use_threads=False).aggregate(
            [(name, "mean") for name in ("recall", "ndcg", "tested")]
        )
        summary: dict[str, Any] = {
            "splits": splits,
            "tested": round(means["tested_mean"][0].as_py()),
        }
        summary["methods"] = {name: {} for name in _RUNS}
        for metric in ("recall", "ndcg"):
            for row in means.sort_by("k").to_pylist():
                summary["methods"][row["method"]][f"{metric}@{row['k']}"] = row[f"{metric}_mean"]
        return deliver({"metrics": Table.of(table)}, summary, _list_metrics(summary))


def guesses(
    given: Input, split: Split, settings: Settings, top: int, placement: Placement
) -> Iterator[tuple[str, pa.Table, pa.Table]]:
    """Each method's name and guesses, and the truth."""
    graph = given.graph(visible=split.known)
    model = mine_graph(graph, settings, placement)
    known = (
        model.manifest["input"]["vertices"] - model.manifest["input"]["vertices_without_attributes"]
    )
    truth = _truth(graph, split, min(1, MOST_TESTED * KNOWN_BELOW / known))
    chosen = frame_of(pa.table({"id": truth["id"].unique()}), given.spark)
    with closing(Caches()) as caches:
        network = Network(graph, loading_for(model, placement.partitions), caches)
        completer = Completer(model, network, list(_RUNS), Targets(chosen))
        for name, (method, other) in _RUNS.items():
            yield name, completer.predictions(method, top, graph.id_type, other).to_arrow(), truth


def _truth(graph: Graph, split: Split, share: float) -> pa.Table:
    partitions = graph.hidden.map(partial(split.tested, share)).collect()
    if not sum(map(len, partitions)):
        raise InputError("too few vertices have attributes to hide some; give a larger graph")
    return pa.concat_tables(partitions).group_by(["id", "value"], use_threads=False).aggregate([])


def metrics(found: pa.Table, truth: pa.Table, k: int) -> dict[str, Any]:
    """Means over the vertices of `truth`. The ideal DCG runs over all of a vertex's values."""
    ids = truth["id"].unique().sort()
    sizes = np.bincount(np.asarray(pc.index_in(truth["id"], ids)))
    first = found.select(["id", "value", "rank"]).filter(pc.less_equal(found["rank"], k))
    hits = first.join(truth, ["id", "value"], join_type="inner").sort_by("rank")
    vertex = np.asarray(pc.index_in(hits["id"], ids))
    discount = 1 / np.log2(np.arange(max(k, sizes.max())) + 2)
    gained = np.bincount(vertex, discount[np.asarray(hits["rank"]) - 1], len(ids))
    return {
        "recall": float(np.mean(np.bincount(vertex, minlength=len(ids)) / sizes)),
        "ndcg": float(np.mean(gained / np.cumsum(discount)[sizes - 1])),
        "tested": len(ids),
    }


def _list_metrics(summary: dict[str, Any]) -> str:
    methods, splits = summary["methods"], summary["splits"]
    rows = [[*(f"{x:.4f}" for x in found.values()), name] for name, found in methods.items()]
    over = f" in each of {splits} splits, on average" if splits > 1 else ""
    table = display.grid([*methods["blend"], "method"], rows)
    return f"{summary['tested']:,} vertices tested{over}\n{table}"
