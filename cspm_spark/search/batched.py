"""Many merges a round, each with its exact gain. `docs/method.md` explains the steps.

The constants trade work against bits. None depends on the graph or the engine.
"""

from collections.abc import Iterator

import numpy as np

from cspm_spark.arrays.compiling import Flags, Ids, Ints
from cspm_spark.arrays.ragged import CsrLists, offsets, take_rows, transpose
from cspm_spark.engines.kernels.shard import Pairs
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.queries import Gains
from cspm_spark.search.selection import Candidates, cascade, chain, distinct, in_sorted, uncontested

PARTNERS = 10  # proposed for each surveyed leafset
SHRUNK_SHARE = 0.9  # a leafset is surveyed again when it has shrunk to this share
# How much of a leafset the better pairs may claim for a pair still to be ...
CLAIMED_TO_EVALUATE = 1.5
CLAIMED_TO_MERGE = 0.25


def batched(coded: CodedGraph, candidates: Candidates) -> Iterator[None]:
    while True:
        positions = coded.table.positions.copy()
        stale = _due_for_survey(candidates, positions)
        if not len(stale) and not candidates:
            return
        proposed = coded.likely_partners(stale, PARTNERS).keys()
        leading = candidates.keys[_leaders(candidates, positions, CLAIMED_TO_EVALUATE)]
        evaluated = distinct(np.concatenate([proposed, leading]))
        gains = _evaluate(coded, candidates, evaluated)
        candidates.surveyed_at[stale] = positions[stale]
        wanted = _in_a_pair(candidates, len(positions))
        candidates.promising[stale] = wanted[stale]

        chosen = _leaders(candidates, positions, CLAIMED_TO_MERGE)
        chosen = chosen[in_sorted(candidates.keys[chosen], evaluated)]
        pairs, shared = Pairs.of(candidates.keys[chosen]), candidates.shared[chosen]
        following = _following(coded, pairs, shared, Pairs.of(evaluated), gains, wanted)
        merged = coded.merge(Pairs.join([chain(pairs, shared, positions), following]))
        candidates.scores[chosen[merged[: len(chosen)]]] = 0
        _discount(candidates, positions, coded.table.positions)
        yield


def _in_a_pair(candidates: Candidates, leafsets: int) -> Flags:
    found = np.zeros(leafsets, np.bool_)
    left, right = candidates.pairs()
    found[left] = found[right] = True
    return found


def _due_for_survey(candidates: Candidates, positions: Ints) -> Ids:
    """Leafsets that are new, have shrunk, or have lost all the partners that they had."""
    new = len(positions) - len(candidates.surveyed_at)
    candidates.surveyed_at = np.append(candidates.surveyed_at, np.full(new, 2**62))
    candidates.promising = np.append(candidates.promising, np.zeros(new, np.bool_))
    shrunk = positions < SHRUNK_SHARE * candidates.surveyed_at
    bereft = candidates.promising & ~_in_a_pair(candidates, len(positions))
    return np.flatnonzero((positions > 0) & (shrunk | bereft)).astype(np.uint32)


def _evaluate(coded: CodedGraph, candidates: Candidates, keys: Ints) -> Gains:
    """Score pairs by their gain, times the share of the smaller leafset that they take.

    A merge that uses a leafset up leaves no scraps behind, which pays in later rounds.
    """
    pairs, positions = Pairs.of(keys), coded.table.positions
    bits, shared = coded.gains(pairs)
    smaller = np.minimum(positions[pairs.left], positions[pairs.right])
    candidates.update(keys, bits * (shared / smaller), shared)
    return Gains(bits, shared)


def _following(
    coded: CodedGraph, chosen: Pairs, claims: Ints, pairs: Pairs, gains: Gains, wanted: Flags
) -> Pairs:
    """Those of the `pairs` that the chosen ones make gain, and that take no `wanted` leafset on.

    A pair that uses a leafset up saves its spelling as well."""
    starts, positions = np.concatenate(chosen), coded.table.positions
    claimed = np.bincount(starts, np.tile(claims, 2), len(positions)).astype(np.int64)
    sides = np.column_stack(pairs)
    near = gains.bits[:, None] + coded.table.lines.standard_bits[sides] > 0
    near &= ~wanted[sides[:, ::-1]] & (gains.shared[:, None] > 0)
    hopes = transpose(CsrLists(offsets(near.sum(axis=1)), sides[near]), len(positions))
    return take_rows(pairs, cascade(pairs, gains.shared, hopes, positions - claimed, starts))


def _leaders(candidates: Candidates, positions: Ints, share: float) -> Ints:
    """By descending score, the candidates that better ones leave enough positions to."""
    order = np.argsort(-candidates.scores, kind="stable")
    pairs = Pairs.of(candidates.keys[order])
    scores, shared = candidates.scores[order], candidates.shared[order]
    return order[uncontested(pairs, scores, shared, positions, share, True)]


def _discount(candidates: Candidates, before: Ints, after: Ints) -> None:
    """Until a pair is evaluated again, suppose that it shrinks as its leafsets do."""
    left, right = candidates.pairs()
    kept = after[left] / before[left] * (after[right] / before[right])
    candidates.scores = candidates.scores * kept
    candidates.shared = np.ceil(candidates.shared * kept).astype(np.int64)
    candidates.keep(candidates.scores > 0)
