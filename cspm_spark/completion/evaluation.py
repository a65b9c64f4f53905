"""Hides some vertices' attributes, and measures how well each method finds them again."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arguments import Count, Positive, public, with_defaults
from cspm_spark.arrays.compiling import Flags
from cspm_spark.arrays.csr import as_array
from cspm_spark.arrays.hashing import id_draws
from cspm_spark.completion.completer import WITHOUT_ASTARS, Completer, refuse_edge_types
from cspm_spark.completion.filling import Imputer, network_for
from cspm_spark.completion.targets import AttributeColumns, Targets
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import Caches
from cspm_spark.dataflow.spark_partitions import frame_of
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.exchange import MessageGraph
from cspm_spark.engines.placement import Placement
from cspm_spark.engines.stats import BuildOptions
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.graph import Graph
from cspm_spark.inputs.sources import Input, open_graph
from cspm_spark.mining.job import mine_graph
from cspm_spark.model import display
from cspm_spark.model.codebook import build_options_for
from cspm_spark.model.display import Columns
from cspm_spark.options import EvaluateOptions, Settings, reading_options
from cspm_spark.outputs import Result
from cspm_spark.progress import log

# The paper's protocol. The tenth in between is for validation.
KNOWN_BELOW, TESTED_FROM = 0.4, 0.5
MOST_TESTED = 50_000  # their values come to the driver, so beyond that a sample is tested
HIDDEN_CELLS, _OF_CELLS = 0.2, ("blend", "neighbours", "popularity")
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
        draw = id_draws(as_array(rows["id"]), self.seed)
        first, stop = (KNOWN_BELOW, TESTED_FROM) if self.validating else (TESTED_FROM, 1)
        return rows.filter((draw >= first) & (draw < min(first + share, stop)))


@public
def evaluate(
    edges: Any,
    attributes: Any = None,
    *,
    top: Sequence[Positive] = (3, 10),
    splits: Positive = 1,
    seed: Count = 0,
    fill: Sequence[str] = (),
    **options: Unpack[EvaluateOptions],
) -> Result:
    """Measure how well each completion method guesses attributes that are hidden from it.

    Each split mines on 40% of the vertices and tests on another 50%.

    Args:
        edges: the edge table, as for `mine`.
        attributes: the attribute table.
        top: the K of Recall@K and NDCG@K.
        splits: how many splits to average over.
        seed: that of the first split.
        fill: attributes of which to hide a fifth of the cells instead, and fill them again.
        **options: as for `mine`.

    Returns:
        The table `metrics`, with a row for each split, method and K. The summary has the means.

    >>> result = evaluate(networkx.karate_club_graph(), top=[1])
    >>> sorted(result.summary["methods"]["neighbours"])
    ['ndcg@1', 'recall@1']
    """
    settings = with_defaults(Settings, options)
    if not (tops := sorted({*top})):
        raise InputError(f"{flag('top')} is empty; give a K, such as 10")
    if not fill:
        refuse_edge_types(reading_options(options), "evaluate")
    given = open_graph(edges, attributes, options)
    placement = Placement(given.partitions, "auto")
    build = BuildOptions(settings["min_frequency"], placement)
    with given.delivery("evaluate") as deliver:
        rows: list[dict[str, Any]] = []
        if not fill:  # with most attributes hidden, a broken join would not show
            with Caches() as caches:
                MessageGraph(given.graph(), build, caches)
        for number in range(seed, seed + splits):
            log.info("split %d of %d", number - seed + 1, splits)
            if fill:
                rows += _refilled(
                    given.graph(), [*dict.fromkeys(fill)], number, sorted({1, *tops}), build
                )
                continue
            for name, found, truth in guesses(given, Split(number), settings, max(tops), placement):
                rows += (
                    {"split": number, "method": name, "k": k} | metrics(found, truth, k)
                    for k in tops
                )
        table = pa.Table.from_pylist(rows)
        if fill:
            return deliver({"metrics": Table.of(table)}, *_of_cells(table, splits))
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
    truth = _truth(
        graph.hidden.map(partial(split.tested, min(1, MOST_TESTED * KNOWN_BELOW / known)))
    )
    chosen = frame_of(pa.table({"id": truth["id"].unique()}), given.spark)
    with Caches() as caches:
        network = MessageGraph(graph, build_options_for(model, placement.partitions), caches)
        completer = Completer(
            model, network, AttributeColumns(graph, network), list(_RUNS), Targets(chosen)
        )
        for name, (method, other) in _RUNS.items():
            yield name, completer.predictions(method, top, graph.id_type, other).to_arrow(), truth


def _refilled(
    graph: Graph, names: list[str], seed: int, tops: list[int], build: BuildOptions
) -> Iterator[dict[str, Any]]:
    """The rows of one split. Each attribute has its own draw of hidden cells."""

    def is_hidden(name: str, share: float, rows: pa.Table) -> Flags:
        draw = id_draws(as_array(rows["id"]), zlib.crc32(f"{seed} {name}".encode()))
        hidden: Flags = np.asarray(pc.starts_with(rows["value"], f"{name}=")) & (draw < share)
        return hidden

    def shown(rows: pa.Table) -> pa.Table:
        return rows.filter(~np.any([is_hidden(name, HIDDEN_CELLS, rows) for name in names], axis=0))

    def tested(name: str, share: float, rows: pa.Table) -> pa.Table:
        return rows.filter(is_hidden(name, share, rows))

    whole_rows = graph.attributes.map(pa.Table.drop_null)
    with Caches() as caches:
        network = network_for(
            replace(graph, attributes=whole_rows.map(shown)), names, build, caches
        )
        attributes = AttributeColumns(graph, network)
        for column in [attributes.column(name, "fill") for name in names]:
            share = min(HIDDEN_CELLS, MOST_TESTED * (1 - HIDDEN_CELLS) / column.holders.sum())
            truth = _truth(whole_rows.map(partial(tested, column.name, share)))
            chosen = Targets(frame_of(truth.select(["id"]), graph.spark))
            imputer = Imputer(graph, network, attributes, column, chosen)
            for method in _OF_CELLS:
                found = Table(imputer.rows(method, tops[-1]), imputer.schema).to_arrow()
                stated = np.sort(found.filter(pc.equal(found["rank"], 1))["score"]).mean()
                about = {"attribute": column.name, "mean_score": float(stated)}
                yield from (
                    {"split": seed, "method": method, "k": k} | metrics(found, truth, k) | about
                    for k in tops
                )


def _of_cells(table: pa.Table, splits: int) -> tuple[dict[str, Any], str]:
    firsts = table.filter(pc.equal(table["k"], 1)).group_by(
        ["attribute", "method"], use_threads=False
    )
    found: dict[str, dict[str, Any]] = {}
    for row in firsts.aggregate(
        [(name, "mean") for name in ("recall", "mean_score", "tested")]
    ).to_pylist():
        its = found.setdefault(row["attribute"], {"tested": round(row["tested_mean"])})
        its[row["method"]] = row["recall_mean"]
        its |= {"mean_score": row["mean_score_mean"]} if row["method"] == "blend" else {}
    columns: Columns = {
        "tested": "{tested:,}",
        **{name: f"{{{name}:.3f}}" for name in ("blend", "mean_score", *_OF_CELLS[1:])},
        "attribute": lambda row: display.value(row["name"]),
    }
    grid = display.grid(({"name": name, **its} for name, its in found.items()), columns)
    text = f"The share of hidden cells whose first guess is right:\n{grid}"
    return {"splits": splits, "fill": found}, text


def _truth(tested: Frame) -> pa.Table:
    partitions = tested.collect()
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
    rows = ({"method": name, **found} for name, found in methods.items())
    columns = {metric: f"{{{metric}:.4f}}" for metric in methods["blend"]}
    over = f" in each of {splits} splits, on average" if splits > 1 else ""
    table = display.grid(rows, columns | {"method": "{method}"})
    return f"{summary['tested']:,} vertices tested{over}\n{table}"
