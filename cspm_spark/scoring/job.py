"""From a model and a graph to the bits of each vertex."""

from dataclasses import asdict
from functools import partial
from typing import Any, Unpack

import pyarrow as pa

from cspm_spark.arguments import public
from cspm_spark.dataflow.partitions import Partitions, tables_in
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.meaning.id_spelling import normalise_ids
from cspm_spark.model import display
from cspm_spark.model.folder import require_code_table
from cspm_spark.model.model import Model, ModelOrPath, as_model
from cspm_spark.model.numbering import Codebook, build_options_for, open_as_mined
from cspm_spark.options import GraphJobOptions
from cspm_spark.result import Result, delivery
from cspm_spark.scoring.prices import (
    EXPLANATION,
    SCORE_COLUMNS,
    CodeLengths,
    ShardWithLines,
    with_frequencies,
)

_SHOWN = 10


@public
def score(
    model: ModelOrPath,
    edges: Any,
    attributes: Any = None,
    *,
    explain: str | int | None = None,
    **options: Unpack[GraphJobOptions],
) -> Result:
    """Measure how well each vertex fits a model, which need not have seen the graph.

    Args:
        model: the model, or the path of its folder.
        edges: the edge table, as for `mine`.
        attributes: the attribute table.
        explain: the id of a vertex whose a-stars are to be listed.
        **options: as for `mine`. Reading options add to those that the model was mined with.

    Returns:
        The table `scores`, with a row for each vertex that has attributes, and any `explanation`.

    >>> graph = networkx.karate_club_graph()
    >>> score(mine(graph), graph).summary["drift"]
    0.0
    """
    model = as_model(model, options)
    require_code_table(model.manifest)
    given = open_as_mined(model, edges, attributes, options)
    with delivery("score", given.output, given.overwrite) as deliver:
        graph = given.graph()
        with GraphEngine(graph, build_options_for(model, given.partitions)) as built:
            codebook = Codebook(model, built.vocabulary.values, graph.types)
            built.use_coresets(codebook.coresets)
            built.merge(codebook.merges)
            totals, priced = with_frequencies(model, codebook, built)
            lengths, explained = CodeLengths.of(totals, codebook), {}
            if explain is not None:
                asked_for = normalise_ids(graph.reading["id_spelling"], pa.array([str(explain)]))
                vertex = graph.sides.inside(asked_for)[0].as_py()
                explained["explanation"] = _explanation(priced, lengths, codebook, vertex)
            schema = pa.schema({"id": graph.id_type} | SCORE_COLUMNS)
            scores = graph.sides.outside(Table(priced.map(lengths.scores), schema)).cache()
            summary = _summary(model, scores, lengths.mined_values()) | {
                "unseen_values": int((codebook.frequency == 0).sum()),
                "input": asdict(built.counts),
                "decisions": graph.decisions,
            }
            text = [_headline(summary), _misfits(scores)]
            if explained:
                text[1] = _explained(str(explain), explained["explanation"].to_arrow())
            return deliver({"scores": scores} | explained, summary, "\n".join(text))


def _explanation(
    partitions: Partitions[ShardWithLines], lengths: CodeLengths, codebook: Codebook, vertex: str
) -> Table:
    parts = list(tables_in(partitions.map(partial(lengths.explain, vertex)).collect()))
    if not any(map(len, parts)):
        raise InputError(
            f"no a-star covers vertex {vertex!r}: it is not in the graph, has no attributes, or "
            f"has no neighbour with any. Give {flag('explain')} an id whose bits_per_value is not "
            "null"
        )
    core, leaves = (
        (codebook.coresets.sets, codebook.values),
        (codebook.leafsets, codebook.leaves),
    )
    lines = Table.of(pa.concat_tables(parts), core=core, leaves=leaves).to_arrow()
    rows = sorted(lines.to_pylist(), key=lambda r: (-r["misfit_bits"], r["core"], r["leaves"]))
    return Table.of(pa.Table.from_pylist(rows, EXPLANATION))


def _summary(model: Model, scores: Table, mined_values: int) -> dict[str, Any]:
    vertices, bits, values, unseen = scores.sums(
        lambda t: [t["id"].is_valid(), t["bits"], t["values"], t["unseen_lines"]]
    )
    mined_bits = model.manifest["description_length"]["final"]["data_bits"]
    now = bits / values if values else None
    then = float(mined_bits / mined_values) if mined_values else None
    return {
        "vertices": vertices,
        "bits": bits,
        "bits_per_value": now,
        "training_bits_per_value": then,
        "drift": round(now / then - 1, 6) + 0.0 if now is not None and then else None,
        "unseen_lines": unseen,
    }


def _headline(summary: dict[str, Any]) -> str:
    lines = [f"{summary['vertices']:,} vertices take {summary['bits']:,.1f} bits"]
    if summary["drift"] is not None:
        lines.append(
            f"{summary['bits_per_value']:.3f} bits per value, against "
            f"{summary['training_bits_per_value']:.3f} in training: drift {summary['drift']:+.1%}"
        )
    lines.append(
        f"unseen in training: {summary['unseen_values']:,} values, "
        f"{summary['unseen_lines']:,} uses of lines"
    )
    return "\n".join(lines)


def _misfits(scores: Table) -> str:
    rows = [
        (
            f"{row['misfit_bits']:.1f}",
            f"{row['bits']:.1f}",
            display.value(":".join(str(row[n]) for n in ("side", "id") if n in row)),
        )
        for row in scores.first(_SHOWN, "misfit_bits", "descending").to_pylist()
    ]
    return "The vertices that fit worst:\n" + display.grid(("misfit bits", "bits", "id"), rows)


def _explained(vertex: str, lines: pa.Table) -> str:
    rows = [
        (
            f"{line['misfit_bits']:.2f}",
            f"{line['bits']:.2f}",
            f"{line['frequency']:,}" if line["frequency"] else "unseen",
            display.pattern(line),
        )
        for line in lines.to_pylist()
    ]
    table = display.grid(("misfit bits", "bits", "frequency", "a-star"), rows)
    return f"The a-stars that cover vertex {display.value(vertex)}:\n{table}"
