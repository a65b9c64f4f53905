"""From a model and a graph to the likeliest values."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Literal, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arguments import Positive, public
from cspm_spark.completion.completer import Completer, refuse_edge_types
from cspm_spark.completion.filling import Imputer, network_for
from cspm_spark.completion.targets import (
    AttributeColumns,
    Targets,
    as_table,
    read_beside,
    read_scores,
    refuse_strangers,
)
from cspm_spark.dataflow.partitions import union_all
from cspm_spark.dataflow.session import Caches
from cspm_spark.dataflow.table import Table
from cspm_spark.errors import InputError, counted, flag
from cspm_spark.model import display
from cspm_spark.model.codebook import build_options_for, open_as_mined
from cspm_spark.model.display import Columns
from cspm_spark.model.folder import require_code_table
from cspm_spark.model.model import ModelOrPath, as_model
from cspm_spark.options import GraphJobOptions, reading_options
from cspm_spark.outputs import Result

_DOUBTFUL = 10


@public
def complete(
    model: ModelOrPath,
    edges: Any,
    attributes: Any = None,
    *,
    top: Positive = 10,
    method: Literal["blend", "astar", "neighbours", "popularity"] | None = None,
    vertices: Any = None,
    baseline: Any = None,
    fill: Sequence[str] = (),
    check: Sequence[str] = (),
    **options: Unpack[GraphJobOptions],
) -> Result:
    """Guess missing attributes from the neighbours, or find the cells that are wrong.

    `docs/completion.md` describes the methods. `vertices` may also be a list of ids.

    Args:
        model: the model, or the path of its folder.
        edges: the edge table, as for `mine`.
        attributes: the attribute table.
        top: how many values to guess for each vertex, or for each cell.
        method: blend unless there is a baseline, and then astar.
        vertices: a table of ids, in place of all vertices without attributes.
        baseline: another model's table `(id, value, score)`, to fuse with.
        fill: attributes whose blank cells are to be guessed, in place of whole vertices.
        check: attributes whose filled cells are each to get the chance of their value.
        **options: as for `mine`. Reading options add to those that the model was mined with.

    Returns:
        The table `values`, with the likeliest values in order, or with the checked cells.

    >>> graph = networkx.karate_club_graph()
    >>> del graph.nodes[33]["club"]
    >>> complete(mine(graph), graph, top=1, method="neighbours").table()["value"].to_pylist()
    ['club=Officer']
    """
    model = as_model(model, options)
    method = method or ("blend" if baseline is None else "astar")
    if fill and check:
        raise InputError(f"give {flag('fill')} or {flag('check')}, since their tables differ")
    if not (names := [*dict.fromkeys(fill or check)]):
        require_code_table(model.manifest)
        refuse_edge_types(reading_options(model.manifest["options"]["input"]), "mine a model")
    elif method == "astar" or baseline is not None:
        raise InputError(
            f"{flag('baseline')} and {flag('method', word='astar')} are only for whole vertices; "
            "leave them out"
        )
    given = open_as_mined(model, edges, attributes, options)
    listed = None if vertices is None else given.open_beside(as_table(vertices), "vertices")
    scored = None if baseline is None else given.open_beside(baseline, "baseline")
    with given.delivery("complete") as deliver, Caches() as caches:
        graph, build = given.graph(), build_options_for(model, given.partitions)
        chosen = read_beside(listed, graph) if listed else None
        if chosen:
            refuse_strangers(chosen, graph, as_table(vertices) is vertices)
        targets = Targets(chosen, read_scores(scored, graph) if scored else None)
        network = network_for(graph, names, build, caches)
        if chosen is None and network.counts.empty_values:
            blank = graph.attributes.map(lambda rows: rows.filter(rows["value"].is_null()))
            targets = replace(targets, blank=blank)
        held = AttributeColumns(graph, network)
        if names:
            columns = [held.column(name, "fill" if fill else "check") for name in names]
            imputers = [
                Imputer(graph, network, held, column, targets, bool(check)) for column in columns
            ]
            values = Table(
                union_all([imputer.rows(method, top) for imputer in imputers]), imputers[0].schema
            )
            values = graph.sides.outside(values).cache()
            figures, text = _of_checked(values, imputers) if check else _of_filled(values)
            figures = {"fill" if fill else "check": names} | figures
        else:
            completer = Completer(model, network, held, [method], targets)
            values = completer.predictions(
                method, top, graph.id_type, "baseline" if scored else None
            )
            values = graph.sides.outside(values).cache()
            figures, text = _of_vertices(
                values, method + (" and the baseline" if scored else ""), held
            )
            figures |= {"fused": bool(scored), "hops": completer.plan.hops}
        summary = {"method": method, "top": top, **figures, "input": asdict(network.counts)}
        return deliver({"values": values}, summary | {"decisions": graph.decisions}, text)


def _of_vertices(
    values: Table, how: str, attributes: AttributeColumns
) -> tuple[dict[str, Any], str]:
    vertices, rows, supported = values.sums(
        lambda t: [pc.equal(t["rank"], 1), t["rank"].is_valid(), t["astar_rank"].is_valid()]
    )
    text = (
        f"{rows:,} values for {vertices:,} vertices, by {how}; "
        f"an a-star supports {supported:,} of them"
    )
    if not rows and (blank := attributes.with_blanks()):
        text = f"Nothing to complete. To guess the blank cells, give {flag('fill', *blank[:5])}."
    elif not rows:
        text = (
            f"Nothing to complete. Choose vertices that lack some value, with {flag('vertices')}."
        )
    return {"vertices": vertices, "rows": rows, "rows_with_astar": supported}, text


def _of_filled(values: Table) -> tuple[dict[str, Any], str]:
    def terms(rows: pa.Table) -> list[Any]:
        """Scores are in whole millionths, so that the order of their sum does not matter."""
        first = pc.equal(rows["rank"], 1)
        millionths = (np.asarray(rows["score"].filter(first)) * 1e6).astype(int)
        return [first, first.is_valid(), millionths]

    cells, rows, right = values.sums(terms)
    text = "Nothing to fill: no cell is blank."
    if cells:
        text = (
            f"{counted(rows, 'value')} for {counted(cells, 'blank cell')}; "
            f"{display.share(right / 1e6 / cells)} of the first guesses should be right"
        )
    return {"cells": cells, "rows": rows}, text


def _of_checked(values: Table, imputers: list[Imputer]) -> tuple[dict[str, Any], str]:
    cells, other = values.sums(
        lambda t: [t["id"].is_valid(), pc.not_equal(t["value"], t["likeliest"])]
    )
    doubtful = values.first(_DOUBTFUL, "score", "ascending").to_pylist()
    for row in doubtful:
        row["id"] = f"{row['side']}:{row['id']}" if "side" in row else row["id"]
    reasons = {
        cell: text for imputer in imputers for cell, text in imputer.reasons(doubtful).items()
    }
    columns: Columns = {
        "chance": lambda row: _in_percent(row["score"]),
        "id": lambda row: display.value(str(row["id"])),
        "stored": lambda row: display.value(row["value"]),
        "reason": lambda row: reasons[row["id"], row["value"]],
    }
    headline = f"{counted(cells, 'cell')} checked; another value is likelier in {other:,}"
    table = display.grid(doubtful, columns)
    return {"cells": cells, "rows": cells}, f"{headline}\n{table}" if cells else "Nothing to check."


def _in_percent(chance: float) -> str:
    return f"{display.times(100 * chance)}%" if chance >= 1e-5 else "under 0.001%"
