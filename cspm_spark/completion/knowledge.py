"""What completion takes from a model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged import Lists, Rows, offsets, sum_rows, transpose
from cspm_spark.completion.clues import Clues
from cspm_spark.completion.kernels import AStars
from cspm_spark.model.model import Model
from cspm_spark.model.numbering import Numbering
from cspm_spark.model.schemas import FINDINGS, SCHEMAS

# An a-star is named beside a prediction only with this much behind it.
LEAST_EVIDENCE_BITS, LEAST_FREQUENCY = 5, 2
_LINES_TRIED = 100  # for each value


@dataclass(frozen=True)
class Support:
    """The a-stars that may be named, by descending evidence."""

    astars: AStars
    rows: pa.Table  # astar_rank, astar_core, astar_leaves


class Knowledge:
    def __init__(self, model: Model, numbering: Numbering) -> None:
        self._astars, self._numbering = model.table(), numbering
        has_findings = model.manifest.get("findings")
        self._findings = model.table(FINDINGS) if has_findings else SCHEMAS[FINDINGS].empty_table()
        self._values = len(numbering.values)
        leafset, core, _ = numbering.lines_in(self._astars)
        self._core, self._leafset = core.astype(np.int64), leafset.astype(np.int64)

    def by_code_length(self) -> AStars:
        return self._filed(np.arange(len(self._core)))

    def support(self) -> Support:
        evidence, frequency = (np.asarray(self._astars[n]) for n in ("evidence_bits", "frequency"))
        lines = np.flatnonzero((evidence >= LEAST_EVIDENCE_BITS) & (frequency >= LEAST_FREQUENCY))
        lines = lines[np.argsort(-evidence[lines], kind="stable")]
        filed = self._filed(lines).by_value
        place = np.arange(len(filed.item)) - filed.start[filed.owners()]
        lines = lines[np.unique(filed.item[place < _LINES_TRIED])]
        rows = self._astars.select(["rank", "core", "leaves"]).take(lines).combine_chunks()
        return Support(
            self._filed(lines), rows.rename_columns([f"astar_{n}" for n in rows.column_names])
        )

    def clues(self) -> Clues:
        cores, leaves = self._numbering.sides(self._findings)
        return Clues.of(self._findings, cores, leaves, self.together, self._numbering.frequency)

    @cached_property
    def together(self) -> Rows:
        """For each value around a vertex, how many such vertices hold each value.

        Covers are lossless, so these counts are sums of the lines' frequencies.
        """
        leafsets = self._numbering.leafsets
        order = np.argsort(self._leafset, kind="stable")
        cores = self._numbering.coresets.sets.take(self._core[order])
        line = order[cores.owners()]
        by_leafset = Rows(
            offsets(np.bincount(self._leafset[line], minlength=len(leafsets.start) - 1)),
            cores.item,
            np.asarray(self._astars["frequency"])[line],
        )
        return sum_rows(transpose(leafsets, self._values), by_leafset, self._values)

    def _filed(self, lines: Ints) -> AStars:
        used, leafset = np.unique(self._leafset[lines], return_inverse=True)
        cores: Lists = self._numbering.coresets.sets.take(self._core[lines])
        return AStars(
            transpose(cores, self._values),
            leafset,
            np.asarray(self._astars["code_bits"])[lines],
            self._numbering.leafsets.take(used),
        )
