"""Brings each shard the frequencies that a model gives its lines, and prices its vertices."""

import operator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.hashing import as_numbers
from cspm_spark.arrays.ragged import Tally, grouped, taken
from cspm_spark.dataflow.partitions import Mail, Partitions
from cspm_spark.dataflow.spark_partitions import placed
from cspm_spark.engines.engine import Encoded, GraphEngine
from cspm_spark.model.model import Model, is_on_disk, source_of
from cspm_spark.model.numbering import Numbering
from cspm_spark.model.schemas import VALUE_SET
from cspm_spark.model.tables import lines_by_vertex
from cspm_spark.search import objective
from cspm_spark.search.code_table import LineList, line_keys
from cspm_spark.search.decoding import spellings
from cspm_spark.search.selection import distinct

# So many lines go to every task. Of more, each group of this size answers the shards that ask it.
FEW_LINES = 2_000_000
_COLUMNS = ["core", "leaves", "frequency"]
_SUM_RESOLUTION = 2.0**-36  # terms rounded to it add up exactly, to 131,072 bits
SCORES = {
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


Informed = tuple[Encoded, Tally]  # with the frequencies of its lines, by their keys


def informed(
    model: Model, numbering: Numbering, engine: GraphEngine
) -> tuple[CodeTotals, Partitions[Informed]]:
    table, caches = source_of(model, "astars"), engine.neighbourhoods().caches
    sizes = len(numbering.coresets.order), len(numbering.leaves) + len(numbering.gains)
    groups = engine.groups(model.manifest["astars"], FEW_LINES)
    spark = engine.spark if groups > 1 else None
    stored = table.on_executors(spark, _COLUMNS) if spark and is_on_disk(table) else None
    with table.on_disk() if stored and is_on_disk(table) else nullcontext():
        here = (numbering.lines_in(batch) for batch in table.batches(_COLUMNS))
        lines = stored.map(numbering.lines_in).kept(caches) if stored else placed([*here], spark)
        totals = _totalled(*sizes, lines)
    if groups == 1:
        known = Tally.none().plus(*(Tally(part.keys(), part.frequency) for part in lines.collect()))
        return totals, engine.encoded().map(lambda shard: (shard, known))
    shards = engine.encoded().kept(caches)
    asked = shards.map(partial(_questions, groups))
    answers = lines.map(partial(_filed, groups)).shuffle(groups, _answered, asked)
    itself = shards.map(lambda shard: [(_name(shard), shard)])
    return totals, answers.shuffle(engine.plan.shards, _joined, itself)


def _totalled(coresets: int, leafsets: int, lines: Partitions[LineList]) -> CodeTotals:
    def sums(part: LineList) -> Ints:
        by_core = (np.bincount(part.core, n, coresets) for n in (part.frequency, None))
        by_leafset = np.bincount(part.leafset, part.frequency, leafsets)
        return np.concatenate([*by_core, by_leafset]).astype(np.int64)

    found = lines.fold("read the code table", sums, operator.add)
    assert found is not None
    return CodeTotals(*np.split(found, [coresets, 2 * coresets]))


def _name(shard: Encoded) -> int:
    return int(as_numbers(shard.ids).min())


def _filed(groups: int, lines: LineList) -> Mail[Tally]:
    known = Tally(lines.keys(), lines.frequency)
    return ((group, taken(known, rows)) for group, rows in grouped(lines.leafset % groups))


class _Question(NamedTuple):
    shard: int
    keys: Ints


def _questions(groups: int, shard: Encoded) -> Mail[_Question]:
    keys = np.empty(0, np.int64)
    for _, core, leafset in lines_by_vertex(shard.cores, shard.covers):
        keys = distinct(np.append(keys, line_keys(leafset, core)))
    name = _name(shard)
    return ((group, _Question(name, keys[rows])) for group, rows in grouped((keys >> 32) % groups))


def _answered(group: int, mail: list[Tally | _Question]) -> Mail[Tally]:
    known = Tally.none().plus(*(m for m in mail if isinstance(m, Tally)))
    questions = (message for message in mail if isinstance(message, _Question))
    return ((shard, Tally(keys, known.at(keys))) for shard, keys in questions)


def _joined(name: int, mail: list[Any]) -> Informed:
    (shard,) = (message for message in mail if isinstance(message, Encoded))
    return shard, Tally.none().plus(*(message for message in mail if message is not shard))


def _unseen_line_bits(total: Ints, spelling: Floats) -> Floats:
    """An escape, coded as one more use of the coreset, and then the leafset spelled with ST."""
    return objective.logs(total + 1) + spelling


def _misfit_bits(frequency: Ints, total: Ints, lines: Ints, leaf_share: Floats) -> Floats:
    """log P(L) / P(L|c): the bits that knowing the core costs; negative where it saves some.

    Each line gives up one use, which is shared out by P(L). So a vertex cannot vouch for
    itself, and an unseen line has a finite cost. An unseen core says nothing.
    """
    seen = np.maximum(frequency - 1, 0) / np.where(frequency > 0, leaf_share, 1)
    return objective.logs(total) - np.log2(np.maximum(seen + lines, 1))


class _Priced(NamedTuple):
    frequency: Ints  # in the model; zero for a line that it lacks
    bits: Floats
    misfit_bits: Floats


@dataclass(frozen=True)
class Prices:
    totals: CodeTotals
    spelling: Floats  # by leafset
    size: Ints

    @staticmethod
    def of(totals: CodeTotals, numbering: Numbering) -> "Prices":
        # `code_bits` takes a value that was never seen for one that was seen once.
        standard = objective.leaf_bits(numbering.frequency, numbering.edges_by_kind)
        size = spellings(np.ones(len(standard)), numbering.merges).astype(np.int64)
        return Prices(totals, spellings(standard, numbering.merges), size)

    def mined_values(self) -> int:
        return int(self.totals.positions @ self.size)

    def _price(self, known: Tally, core: Ids, leafset: Ids) -> _Priced:
        frequency, positions = known.at(line_keys(leafset, core)), self.totals.positions
        total = self.totals.total[core]
        bits = np.where(
            frequency > 0,
            objective.code_bits(frequency, total),
            _unseen_line_bits(total, self.spelling[leafset]),
        )
        share = positions[leafset] / max(self.totals.total.sum(), 1)
        misfit = _misfit_bits(frequency, total, self.totals.lines[core], share)
        return _Priced(frequency, bits, misfit)

    def scores(self, shard: Informed) -> pa.Table:
        (ids, cores, covers), known = shard
        bits, misfit, unseen = np.zeros((3, len(ids)))
        for vertex, core, leafset in lines_by_vertex(cores, covers):
            priced = self._price(known, core, leafset)
            # Sums of rounded terms are exact, so the order of a vertex's lines changes nothing.
            for sums, terms in ((bits, priced.bits), (misfit, priced.misfit_bits)):
                sums += np.bincount(vertex, objective.rounded(terms, _SUM_RESOLUTION), len(ids))
            unseen += np.bincount(vertex, priced.frequency == 0, len(ids))
        values = cores.lengths() * covers.sums(self.size)
        per_value = pa.array(bits / np.maximum(values, 1), mask=values == 0)
        columns = [ids, bits, per_value, misfit / cores.lengths(), values, unseen.astype(np.int64)]
        return pa.table(columns, names=["id", *SCORES])

    def explain(self, wanted: str, shard: Informed) -> list[pa.Table]:
        """With the sets as numbers."""
        (ids, cores, covers), known = shard
        rows = np.flatnonzero(np.asarray(pc.equal(ids.cast(pa.string()), wanted)))
        cores, tables = cores.take(rows), []
        for _, core, leafset in lines_by_vertex(cores, covers.take(rows)):
            frequency, bits, misfit = self._price(known, core, leafset)
            columns = [core, leafset, frequency, bits, misfit / len(cores.item)]
            tables.append(pa.table(columns, names=EXPLANATION.names))
        return tables
