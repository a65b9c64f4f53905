"""What each line costs under a stored model, and the rows that follow for each vertex."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.model.model import Model
from cspm_spark.model.numbered_table import NumberedTable
from cspm_spark.model.numbering import Numbering
from cspm_spark.model.positions import lines_by_vertex
from cspm_spark.model.schemas import VALUE_SET
from cspm_spark.runtime.compiling import Floats, Ids, Ints
from cspm_spark.runtime.ragged import Lists
from cspm_spark.search import objective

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
    key: Ints  # of each line, ascending, and one more that no line reaches
    frequency: Ints
    core_total: Ints
    core_lines: Ints
    leaf_share: Floats  # of all positions
    spelling: Floats
    coresets: Lists
    leafsets: Lists
    values: pa.Array
    leaves: pa.Array

    @staticmethod
    def of(model: Model, numbering: Numbering) -> "Prices":
        (core, leafset), leafsets = numbering.lines, numbering.leafsets
        frequency, cores = np.array(model.table()["frequency"]), len(numbering.coresets.order)
        key = core << 32 | leafset
        order = np.argsort(key)
        return Prices(
            np.append(key[order], np.iinfo(np.int64).max),
            np.append(frequency[order], 0),
            np.bincount(core, frequency, cores).astype(np.int64),
            np.bincount(core, minlength=cores),
            np.bincount(leafset, frequency, len(leafsets.start) - 1) / max(frequency.sum(), 1),
            # `code_bits` takes a value that was never seen for one that was seen once.
            leafsets.sums(objective.leaf_bits(numbering.frequency, numbering.edges_by_kind)),
            numbering.coresets.sets,
            leafsets,
            numbering.values,
            numbering.leaves,
        )

    def _price(self, core: Ids, leafset: Ids) -> _Priced:
        key = core.astype(np.int64) << 32 | leafset
        place = np.searchsorted(self.key, key)
        frequency = np.where(self.key[place] == key, self.frequency[place], 0)
        total = self.core_total[core]
        bits = np.where(
            frequency > 0,
            objective.code_bits(frequency, total),
            _unseen_line_bits(total, self.spelling[leafset]),
        )
        misfit = _misfit_bits(frequency, total, self.core_lines[core], self.leaf_share[leafset])
        return _Priced(frequency, bits, misfit)

    def scores(self, ids: pa.Array, cores: Lists, covers: Lists) -> Iterator[pa.Table]:
        bits, misfit, unseen = np.zeros((3, len(ids)))
        for vertex, core, leafset in lines_by_vertex(cores, covers):
            priced = self._price(core, leafset)
            # Sums of rounded terms are exact, so the order of a vertex's lines changes nothing.
            for sums, terms in ((bits, priced.bits), (misfit, priced.misfit_bits)):
                sums += np.bincount(vertex, objective.rounded(terms, _SUM_RESOLUTION), len(ids))
            unseen += np.bincount(vertex, priced.frequency == 0, len(ids))
        values = cores.lengths() * covers.sums(self.leafsets.lengths())
        per_value = pa.array(bits / np.maximum(values, 1), mask=values == 0)
        columns = [ids, bits, per_value, misfit / cores.lengths(), values, unseen.astype(np.int64)]
        yield pa.table(columns, names=["id", *SCORES])

    def explain(
        self, wanted: str, ids: pa.Array, cores: Lists, covers: Lists
    ) -> Iterator[pa.Table]:
        rows = np.flatnonzero(np.asarray(pc.equal(ids.cast(pa.string()), wanted)))
        cores = cores.take(rows)
        for _, core, leafset in lines_by_vertex(cores, covers.take(rows)):
            frequency, bits, misfit = self._price(core, leafset)
            columns = [core, leafset, frequency, bits, misfit / len(cores.item)]
            sets = {"core": self.coresets, "leaves": self.leafsets}
            table = pa.table(columns, names=EXPLANATION.names)
            yield from NumberedTable(table, sets, self.values, self.leaves).spelled()
