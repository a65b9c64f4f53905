"""The scores of all values, for a small block of vertices."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.arrays.ragged import CsrMatrix
from cspm_spark.completion import kernels
from cspm_spark.completion.evidence import Channel, MessagePlan
from cspm_spark.completion.kernels import AStars
from cspm_spark.engines.exchange import VertexState

BLOCK_CELLS = 200_000
_GIVEN = 1 << 32  # marks a baseline's score, whose own bits are those of a 32-bit float


class DenseScores:
    """Some vertices' evidence. Only here is anything dense in vertices x values."""

    def __init__(self, plan: MessagePlan, ids: pa.Array, facts: CsrMatrix) -> None:
        self.plan, self.ids, self._entries = plan, ids, plan.entries(facts)

    def channel(self, channel: Channel) -> tuple[Floats, Floats]:
        return self.plan.dense(self._entries, len(self.ids), channel)

    @cached_property
    def own(self) -> Flags:
        return self.channel(Channel.OWN)[0] > 0

    @cached_property
    def nearest(self) -> tuple[Floats, Floats]:
        """Whichever channel of direct neighbours there is; NEAR if both are."""
        return self.channel(max(self.plan.channels))

    @cached_property
    def around(self) -> Flags:
        return self.nearest[0] > 0


def blocks(plan: MessagePlan, state: VertexState) -> Iterator[DenseScores]:
    ids, facts = state
    size = BLOCK_CELLS // plan.values + 1
    for first in range(0, len(ids), size):
        stop = min(first + size, len(ids))
        yield DenseScores(plan, ids[first:stop], facts.section(first, stop))


Method = Callable[[DenseScores], Floats]


def popularity(share: Floats, block: DenseScores) -> Floats:
    return np.tile(share, (len(block.ids), 1))


def neighbour_vote(block: DenseScores) -> Floats:
    """NeighAggre: the share of the known neighbours that hold each value."""
    holders, known = block.channel(Channel.COUNT)
    return holders / np.maximum(known, 1)


def neighbours_as_baseline(block: DenseScores) -> Floats:
    """`neighbour_vote`, normalised as a baseline would be."""
    return _scaled(neighbour_vote(block), np.zeros(1))


def algorithm_5(astars: AStars, block: DenseScores) -> Floats:
    scores = kernels.astar_scores(block.around, astars)
    # A value without a line ranks below all others, but can still be an answer.
    lowest = scores.min(axis=1, keepdims=True, initial=0, where=np.isfinite(scores))
    floored: Floats = np.maximum(scores, lowest - 1)
    return floored


def encoded_scores(scores: Floats) -> Ints:
    return scores.astype(np.float32).view(np.uint32).astype(np.int64) + _GIVEN


def is_repeated(tally: Ints) -> Flags:
    """Whether several encoded scores were added up."""
    return tally >= 2 * _GIVEN


def baseline_scores(block: DenseScores) -> Floats:
    """From 0 to 1. A value that is not listed counts as 0, or as the lowest score if negative."""
    tally = block.channel(Channel.BASELINE)[0].astype(np.int64)
    scores = tally.astype(np.uint32).view(np.float32).astype(np.float64)
    lowest = np.minimum(scores.min(axis=1, keepdims=True), 0)
    return _scaled(np.where(tally > 0, scores, lowest), lowest)


def fused(scores: Floats, baseline: Floats) -> Floats:
    """The paper's fusion: both are normalised, and then multiplied."""
    return _scaled(scores, scores.min(axis=1, keepdims=True)) * baseline


def _scaled(scores: Floats, lowest: Floats) -> Floats:
    """From 0 to 1 in each row. A row that prefers nothing is all 1, and so leaves no mark."""
    spread = scores.max(axis=1, keepdims=True) - lowest
    scaled: Floats = np.divide(scores - lowest, spread, np.ones_like(scores), where=spread > 0)
    return scaled
