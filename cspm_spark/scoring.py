"""Encodes a graph with a stored model, vertex by vertex."""

import operator
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arguments import public
from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.csr import KeyCounts, group_rows, pair_keys, split_rows
from cspm_spark.arrays.hashing import id_numbers
from cspm_spark.dataflow.partitions import KeyedRecords, Partitions, tables_in
from cspm_spark.dataflow.spark_partitions import partitions_on
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.engine import EncodedShard, GraphEngine
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.joining.ids import normalise_ids
from cspm_spark.model import display
from cspm_spark.model.codebook import Codebook, build_options_for, open_as_mined
from cspm_spark.model.display import Columns, Row
from cspm_spark.model.folder import VALUE_SET, require_code_table
from cspm_spark.model.model import Model, ModelOrPath, as_model, is_on_disk, source_of
from cspm_spark.model.tables import lines_by_vertex
from cspm_spark.options import GraphJobOptions
from cspm_spark.outputs import Result
from cspm_spark.search import objective
from cspm_spark.search.code_table import LineList
from cspm_spark.search.decoding import standard_lengths
from cspm_spark.search.selection import distinct

# So many lines go to every task. Of more, each group of this size answers the shards that ask it.
FEW_LINES = 2_000_000
_COLUMNS = ["core", "leaves", "frequency"]
_SUM_RESOLUTION = 2.0**-36  # terms rounded to it add up exactly, to 131,072 bits
SCORE_COLUMNS = {
    "bits": pa.float64(),
    "bits_per_value": pa.float64(),
    "misfit_bits": pa.float64(),
    "values": pa.int64(),
    "unseen_lines": pa.int64(),
}
EXPLANATION = pa.schema(
    {
        "core": VALUE_SET,
        "leaves": VALUE_SET,
        "frequency": pa.int64(),
        "bits": pa.float64(),
        "misfit_bits": pa.float64(),
    }
)


class CodeTotals(NamedTuple):
    total: Ints  # by coreset
    lines: Ints
    positions: Ints  # by leafset


ShardWithLines = tuple[EncodedShard, KeyCounts]  # with the frequencies of its lines, by their keys


def with_frequencies(
    model: Model, codebook: Codebook, engine: GraphEngine
) -> tuple[CodeTotals, Partitions[ShardWithLines]]:
    table, caches = source_of(model, "astars"), engine.neighbourhoods().caches
    sizes = len(codebook.coresets.order), len(codebook.leaves) + len(codebook.gains)
    # Threads share one table to look lines up in.
    groups = model.manifest["astars"] // (FEW_LINES + 1) + 1 if engine.spark else 1
    spark = engine.spark if groups > 1 else None
    stored = table.on_executors(spark, _COLUMNS) if spark and is_on_disk(table) else None
    with table.on_disk() if stored and is_on_disk(table) else nullcontext():
        here = (codebook.lines_in(batch) for batch in table.batches(_COLUMNS))
        lines = (
            stored.map(codebook.lines_in).cache(caches) if stored else partitions_on([*here], spark)
        )
        totals = _totalled(*sizes, lines)
    if groups == 1:
        known = KeyCounts.none().plus(
            *(KeyCounts(part.keys(), part.frequency) for part in lines.collect())
        )
        return totals, engine.encoded().map(lambda shard: (shard, known))
    shards = engine.encoded().cache(caches)
    asked = shards.map(partial(_requests, groups))
    answers = lines.map(partial(_filed, groups)).shuffle(groups, _answered, asked)
    itself = shards.map(lambda shard: [(_name(shard), shard)])
    return totals, answers.shuffle(engine.plan.shards, _joined, itself)


def _totalled(coresets: int, leafsets: int, lines: Partitions[LineList]) -> CodeTotals:
    def sums(part: LineList) -> Ints:
        by_core = (np.bincount(part.core, n, coresets) for n in (part.frequency, None))
        by_leafset = np.bincount(part.leafset, part.frequency, leafsets)
        return np.concatenate([*by_core, by_leafset]).astype(np.int64)

    found = lines.map(sums).reduce("read the code table", operator.add)
    return CodeTotals(*np.split(found, [coresets, 2 * coresets]))


def _name(shard: EncodedShard) -> int:
    return int(id_numbers(shard.ids).min())


def _filed(groups: int, lines: LineList) -> KeyedRecords[KeyCounts]:
    return split_rows(KeyCounts(lines.keys(), lines.frequency), lines.leafset % groups)


class _Request(NamedTuple):
    shard: int
    keys: Ints


def _requests(groups: int, shard: EncodedShard) -> KeyedRecords[_Request]:
    keys = np.empty(0, np.int64)
    for _, core, leafset in lines_by_vertex(shard.cores, shard.covers):
        keys = distinct(np.append(keys, pair_keys(leafset, core)))
    name = _name(shard)
    return (
        (group, _Request(name, keys[rows])) for group, rows in group_rows((keys >> 32) % groups)
    )


def _answered(group: int, records: list[KeyCounts | _Request]) -> KeyedRecords[KeyCounts]:
    known = KeyCounts.none().plus(*(m for m in records if isinstance(m, KeyCounts)))
    questions = (message for message in records if isinstance(message, _Request))
    return ((shard, KeyCounts(keys, known.at(keys))) for shard, keys in questions)


def _joined(name: int, records: list[Any]) -> ShardWithLines:
    (shard,) = (message for message in records if isinstance(message, EncodedShard))
    return shard, KeyCounts.none().plus(*(message for message in records if message is not shard))


def _unseen_line_bits(total: Ints, standard_bits: Floats) -> Floats:
    """An escape, coded as one more use of the coreset, and then the leafset spelled with ST."""
    return objective.logs(total + 1) + standard_bits


def _misfit_bits(frequency: Ints, total: Ints, lines: Ints, leaf_share: Floats) -> Floats:
    """log P(L) / P(L|c): the bits that knowing the core costs; negative where it saves some.

    Each line gives up one use, which is shared out by P(L). So a vertex cannot vouch for
    itself, and an unseen line has a finite cost. An unseen core says nothing.
    """
    seen = np.maximum(frequency - 1, 0) / np.where(frequency > 0, leaf_share, 1)
    return objective.logs(total) - np.log2(np.maximum(seen + lines, 1))


class _LineBits(NamedTuple):
    frequency: Ints  # in the model; zero for a line that it lacks
    bits: Floats
    misfit_bits: Floats


@dataclass(frozen=True)
class CodeLengths:
    totals: CodeTotals
    standard_bits: Floats  # by leafset
    size: Ints

    @staticmethod
    def of(totals: CodeTotals, codebook: Codebook) -> "CodeLengths":
        # `code_bits` takes a value that was never seen for one that was seen once.
        standard = objective.leaf_bits(codebook.frequency, codebook.edges_by_kind)
        size = standard_lengths(np.ones(len(standard)), codebook.merges).astype(np.int64)
        return CodeLengths(totals, standard_lengths(standard, codebook.merges), size)

    def mined_values(self) -> int:
        return int(self.totals.positions @ self.size)

    def _line_bits(self, known: KeyCounts, core: Ids, leafset: Ids) -> _LineBits:
        frequency, positions = known.at(pair_keys(leafset, core)), self.totals.positions
        total = self.totals.total[core]
        bits = np.where(
            frequency > 0,
            objective.code_bits(frequency, total),
            _unseen_line_bits(total, self.standard_bits[leafset]),
        )
        share = positions[leafset] / max(self.totals.total.sum(), 1)
        misfit = _misfit_bits(frequency, total, self.totals.lines[core], share)
        return _LineBits(frequency, bits, misfit)

    def scores(self, shard: ShardWithLines) -> pa.Table:
        (ids, cores, covers), known = shard
        bits, misfit, unseen = np.zeros((3, len(ids)))
        for vertex, core, leafset in lines_by_vertex(cores, covers):
            priced = self._line_bits(known, core, leafset)
            # Sums of rounded terms are exact, so the order of a vertex's lines changes nothing.
            for sums, terms in ((bits, priced.bits), (misfit, priced.misfit_bits)):
                sums += np.bincount(vertex, objective.rounded(terms, _SUM_RESOLUTION), len(ids))
            unseen += np.bincount(vertex, priced.frequency == 0, len(ids))
        values = cores.lengths() * covers.sums(self.size)
        per_value = pa.array(bits / np.maximum(values, 1), mask=values == 0)
        columns = [ids, bits, per_value, misfit / cores.lengths(), values, unseen.astype(np.int64)]
        return pa.table(columns, names=["id", *SCORE_COLUMNS])

    def explain(self, wanted: str, shard: ShardWithLines) -> list[pa.Table]:
        """With the sets as numbers."""
        (ids, cores, covers), known = shard
        rows = np.flatnonzero(np.asarray(pc.equal(ids.cast(pa.string()), wanted)))
        cores, tables = cores.take(rows), []
        for _, core, leafset in lines_by_vertex(cores, covers.take(rows)):
            frequency, bits, misfit = self._line_bits(known, core, leafset)
            columns = [core, leafset, frequency, bits, misfit / len(cores.item)]
            tables.append(pa.table(columns, names=EXPLANATION.names))
        return tables


# From a model and a graph to the bits of each vertex.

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
    with given.delivery("score") as deliver:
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
    core = (codebook.coresets.sets, codebook.values)
    leaves = (codebook.leafsets, codebook.leaves)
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
    def vertex(row: Row) -> str:
        return display.value(":".join(str(row[name]) for name in ("side", "id") if name in row))

    rows = scores.first(_SHOWN, "misfit_bits", "descending").to_pylist()
    columns: Columns = {"misfit bits": "{misfit_bits:.1f}", "bits": "{bits:.1f}", "id": vertex}
    return f"The vertices that fit worst:\n{display.grid(rows, columns)}"


def _explained(vertex: str, lines: pa.Table) -> str:
    columns: Columns = {
        "misfit bits": "{misfit_bits:.2f}",
        "bits": "{bits:.2f}",
        "frequency": lambda line: f"{line['frequency']:,}" if line["frequency"] else "unseen",
        "a-star": display.pattern,
    }
    table = display.grid(lines.to_pylist(), columns)
    return f"The a-stars that cover vertex {display.value(vertex)}:\n{table}"
