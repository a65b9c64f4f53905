"""What each line costs under a stored model, and the rows that follow for each vertex."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.model.numbering import Numbering
from cspm_spark.model.positions import lines_by_vertex
from cspm_spark.model.schemas import VALUE_SET
from cspm_spark.scoring.lookup import CodeTotals, Informed, Known
from cspm_spark.search import objective
from cspm_spark.search.decoding import spellings
from cspm_spark.search.lines import line_keys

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

    def _price(self, known: Known, core: Ids, leafset: Ids) -> _Priced:
        frequency, positions = known.frequencies(line_keys(leafset, core)), self.totals.positions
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
