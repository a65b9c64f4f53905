"""From a model and a graph to the likeliest values."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict
from typing import Any

import pyarrow.compute as pc

from cspm_spark.arguments import EngineName, MethodName, Positive, public
from cspm_spark.completion.completer import Completer, refuse_edge_types
from cspm_spark.completion.targets import Targets, as_table, read_beside, read_scores
from cspm_spark.dataflow.session import Caches, SparkSession
from cspm_spark.engines.exchange import Network
from cspm_spark.inputs.opening import open_as_mined
from cspm_spark.inputs.options import GraphOption, InputOptions, asked
from cspm_spark.model.folder import require_code_table
from cspm_spark.model.model import ModelOrPath, as_model
from cspm_spark.model.numbering import loading_for
from cspm_spark.result import Result, delivery


@public
def complete(
    model: ModelOrPath,
    edges: Any,
    attributes: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    top: Positive = 10,
    method: MethodName | None = None,
    vertices: Sequence[int | str] | Any = None,
    baseline: Any = None,
    engine: EngineName = "auto",
    partitions: Positive | None = None,
    input_options: InputOptions | None = None,
    spark: SparkSession | None = None,
    **options: GraphOption,
) -> Result:
    """Guess the missing attributes of vertices from their neighbours.

    Args:
        model: a `Model`, or the path of its folder.
        edges, attributes: the graph, as for `mine`.
        output, overwrite: a folder to store the result in, and whether to replace one there.
        top: how many values to guess for each vertex.
        method: "blend" unless there is a baseline, and then "astar"; see `docs/completion.md`.
        vertices: a list or a table of ids, in place of all vertices without attributes.
        baseline: another model's table `(id, value, score)`, to fuse with.
        engine, partitions, input_options, spark: as for `mine`.
        **options: reading options, which add to those that the model was mined with.

    Returns:
        The table `values`, with each vertex's likeliest values in order.

    >>> graph = networkx.karate_club_graph()
    >>> del graph.nodes[33]["club"]
    >>> complete(mine(graph), graph, top=1, method="neighbours").table()["value"].to_pylist()
    ['club=Officer']
    """
    model = as_model(model, spark, engine)
    reading = asked(input_options, options)
    method = method or ("blend" if baseline is None else "astar")
    require_code_table(model.manifest)
    refuse_edge_types(InputOptions(**model.manifest["options"]["input"]), "mine a model")
    given = open_as_mined(model.manifest, edges, attributes, engine, reading, spark, output)
    listed = None if vertices is None else given.open_beside(as_table(vertices), "vertices")
    scored = None if baseline is None else given.open_beside(baseline, "baseline")
    with delivery("complete", {"values": ""}, given.output, overwrite) as deliver:
        graph = given.graph()
        chosen = read_beside(listed, graph) if listed else None
        scores = read_scores(scored, graph) if scored else None
        with closing(Caches()) as caches:
            network = Network(graph, loading_for(model, partitions), caches)
            blank = None
            if chosen is None and network.counts.empty_values:
                blank = graph.attributes.map(lambda rows: rows.filter(rows["value"].is_null()))
            completer = Completer(model, network, [method], Targets(chosen, scores, blank))
            fused = "baseline" if scores else None
            values = graph.sides.outside(
                completer.predictions(method, top, graph.id_type, fused)
            ).kept()
            completed, rows, supported = values.sums(
                lambda t: [pc.equal(t["rank"], 1), t["rank"].is_valid(), t["astar_rank"].is_valid()]
            )
            summary = {
                "method": method,
                "fused": bool(fused),
                "top": top,
                "hops": completer.plan.hops,
                "vertices": completed,
                "rows": rows,
                "rows_with_astar": supported,
                "input": asdict(network.counts),
            }
            return deliver({"values": values}, summary, _headline(summary))


def _headline(summary: dict[str, Any]) -> str:
    if not summary["rows"]:
        return (
            "Nothing to complete. Choose vertices that lack some value, with --ids or --vertices."
        )
    how = summary["method"] + (" and the baseline" if summary["fused"] else "")
    return (
        f"{summary['rows']:,} values for {summary['vertices']:,} vertices, by {how}; "
        f"an a-star supports {summary['rows_with_astar']:,} of them"
    )
