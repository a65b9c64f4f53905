"""Findings as evidence: a leaf around a vertex raises the odds that the vertex holds its core."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.arrays.ragged import Lists, Rows, offsets, transpose
from cspm_spark.completion import kernels
from cspm_spark.completion.methods import DenseScores

PRIOR_USES = 10  # how many uses of a leaf value the prior counts for
_RESOLUTION = 1 << 20


@dataclass(frozen=True)
class Clues:
    """A vertex that is to be completed has few known neighbours, so each leaf counts by itself."""

    lifts: tuple[Rows, Rows]  # by leaf, the logarithm for each core; then with one holder fewer
    usual: Floats  # each value's share among neighbours
    by_core: Lists  # of findings, by rank
    leaves: Lists
    rows: pa.Table  # finding_rank, finding_leaves

    @staticmethod
    def of(
        findings: pa.Table, cores: Lists, leaves: Lists, together: Rows, frequency: Ints
    ) -> "Clues":
        """`together` is `Knowledge.together`."""
        values, share = len(frequency), (frequency + 0.1) / (frequency + 0.1).sum()
        each = leaves.take(cores.owners().astype(np.int64))
        links = np.unique(each.item.astype(np.int64) * values + cores.item[each.owners()])
        leaf, core = np.divmod(links, values)
        keys = Lists(together.start, together.key).owners().astype(np.int64) * values + together.key
        linked = np.isin(keys, links)
        both = np.zeros(len(links))
        both[np.searchsorted(links, keys[linked])] = together.tally[linked]

        def lifts(fewer: int) -> Rows:
            lift = (np.maximum(both - fewer, 0) / share[core] + PRIOR_USES) / (
                together.sums()[leaf] + PRIOR_USES
            )
            logs = (_RESOLUTION * np.log(np.maximum(lift, 1))).astype(np.int64)
            return Rows(offsets(np.bincount(leaf, minlength=values)), core.astype(np.uint32), logs)

        rows = pa.table({f"finding_{name}": findings[name] for name in ("rank", "leaves")})
        return Clues(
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
