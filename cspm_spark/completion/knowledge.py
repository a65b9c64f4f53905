"""What completion takes from a model: its a-stars, and its findings as clues."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.arrays.ragged import CsrLists, CsrMatrix, offsets, transpose
from cspm_spark.completion import kernels
from cspm_spark.completion.kernels import AStars
from cspm_spark.completion.methods import DenseScores
from cspm_spark.model.model import Model
from cspm_spark.model.numbering import Codebook
from cspm_spark.model.schemas import FINDINGS, SCHEMAS

PRIOR_USES = 10  # how many uses of a leaf value the prior counts for
_RESOLUTION = 1 << 20
# An a-star is named beside a prediction only with this much behind it.
LEAST_EVIDENCE_BITS, LEAST_FREQUENCY = 5, 2
_LINES_TRIED = 100  # for each value


@dataclass(frozen=True)
class FindingLifts:
    """A vertex that is to be completed has few known neighbours, so each leaf counts by itself."""

    lifts: tuple[
        CsrMatrix, CsrMatrix
    ]  # by leaf, the logarithm for each core; then with one holder fewer
    usual: Floats  # each value's share among neighbours
    by_core: CsrLists  # of findings, by rank
    leaves: CsrLists
    rows: pa.Table  # finding_rank, finding_leaves

    @staticmethod
    def of(
        findings: pa.Table, cores: CsrLists, leaves: CsrLists, together: CsrMatrix, frequency: Ints
    ) -> "FindingLifts":
        """`together` is `Knowledge.together`."""
        values, share = len(frequency), (frequency + 0.1) / (frequency + 0.1).sum()
        each = leaves.take(cores.parent_rows().astype(np.int64))
        links = np.unique(each.item.astype(np.int64) * values + cores.item[each.parent_rows()])
        leaf, core = np.divmod(links, values)
        keys = together.parent_rows().astype(np.int64) * values + together.key
        linked = np.isin(keys, links)
        both = np.zeros(len(links))
        both[np.searchsorted(links, keys[linked])] = together.tally[linked]

        def lifts(fewer: int) -> CsrMatrix:
            lift = (np.maximum(both - fewer, 0) / share[core] + PRIOR_USES) / (
                together.sums()[leaf] + PRIOR_USES
            )
            logs = (_RESOLUTION * np.log(np.maximum(lift, 1))).astype(np.int64)
            return CsrMatrix(
                offsets(np.bincount(leaf, minlength=values)), core.astype(np.uint32), logs
            )

        rows = pa.table({f"finding_{name}": findings[name] for name in ("rank", "leaves")})
        return FindingLifts(
            (lifts(0), lifts(1)), share, transpose(cores, values), leaves, rows.combine_chunks()
        )

    def _around(self, block: DenseScores) -> Flags:
        weight, _ = block.nearest
        around: Flags = weight > weight.sum(axis=1, keepdims=True) * self.usual
        return around

    def __call__(self, block: DenseScores, held_out: bool) -> Floats:
        """For each value, the sum of the log lifts. A held-out vertex does not vouch for itself."""
        around = self._around(block).astype(np.float64)
        sums = kernels.weighted_sums(around, self.lifts[0])
        if held_out:
            sums = np.where(block.own, kernels.weighted_sums(around, self.lifts[1]), sums)
        return sums / _RESOLUTION

    def named(self, block: DenseScores, vertices: Ints, values: Ints) -> pa.Table:
        row = kernels.nearest_findings(
            self._around(block), vertices, values, self.by_core, self.leaves
        )
        return self.rows.take(pa.array(row, mask=row < 0))


@dataclass(frozen=True)
class Support:
    """The a-stars that may be named, by descending evidence."""

    astars: AStars
    rows: pa.Table  # astar_rank, astar_core, astar_leaves


class ModelPatterns:
    def __init__(self, model: Model, codebook: Codebook) -> None:
        self._astars, self._codebook = model.table(), codebook
        has_findings = model.manifest.get("findings")
        self._findings = model.table(FINDINGS) if has_findings else SCHEMAS[FINDINGS].empty_table()
        self._values = len(codebook.values)
        leafset, core, _ = codebook.lines_in(self._astars)
        self._core, self._leafset = core.astype(np.int64), leafset.astype(np.int64)

    def by_code_length(self) -> AStars:
        return self._filed(np.arange(len(self._core)))

    @cached_property
    def support(self) -> Support:
        evidence, frequency = (np.asarray(self._astars[n]) for n in ("evidence_bits", "frequency"))
        lines = np.flatnonzero((evidence >= LEAST_EVIDENCE_BITS) & (frequency >= LEAST_FREQUENCY))
        lines = lines[np.argsort(-evidence[lines], kind="stable")]
        filed = self._filed(lines).by_value
        place = np.arange(len(filed.item)) - filed.start[filed.parent_rows()]
        lines = lines[np.unique(filed.item[place < _LINES_TRIED])]
        rows = self._astars.select(["rank", "core", "leaves"]).take(lines).combine_chunks()
        return Support(
            self._filed(lines), rows.rename_columns([f"astar_{n}" for n in rows.column_names])
        )

    @cached_property
    def clues(self) -> FindingLifts:
        cores, leaves = self._codebook.sides(self._findings)
        return FindingLifts.of(
            self._findings, cores, leaves, self.together, self._codebook.frequency
        )

    @cached_property
    def together(self) -> CsrMatrix:
        """For each value around a vertex, how many such vertices hold each value."""
        return self._codebook.meetings(self._codebook.coresets.sets, self._values)

    def _filed(self, lines: Ints) -> AStars:
        used, leafset = np.unique(self._leafset[lines], return_inverse=True)
        cores: CsrLists = self._codebook.coresets.sets.take(self._core[lines])
        return AStars(
            transpose(cores, self._values),
            leafset,
            np.asarray(self._astars["code_bits"])[lines],
            self._codebook.leafsets.take(used),
        )
