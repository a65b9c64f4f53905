"""Many merges a round, each with its exact gain. `docs/method.md` explains the steps.

The constants trade work against bits. None depends on the graph or the engine.
"""

from collections.abc import Iterator

import numpy as np

from cspm_spark.arrays.compiling import Flags, Ids, Ints
from cspm_spark.engines.kernels.shard import Pairs
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.selection import Candidates, among, chain, distinct, uncontested

PARTNERS = 10  # proposed for each surveyed leafset
DRIFT = 0.9  # a leafset is surveyed again when it has shrunk to this share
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
        _evaluate(coded, candidates, evaluated)
        candidates.surveyed_at[stale] = positions[stale]
        candidates.promising[stale] = _in_a_pair(candidates, len(positions))[stale]

        chosen = _leaders(candidates, positions, CLAIMED_TO_MERGE)
        chosen = chosen[among(candidates.keys[chosen], evaluated)]
        plan = chain(Pairs.of(candidates.keys[chosen]), candidates.shared[chosen], positions)
        merged = coded.merge(plan)
        candidates.scores[chosen[merged]] = 0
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
    shrunk = positions < DRIFT * candidates.surveyed_at
    bereft = candidates.promising & ~_in_a_pair(candidates, len(positions))
    return np.flatnonzero((positions > 0) & (shrunk | bereft)).astype(np.uint32)


def _evaluate(coded: CodedGraph, candidates: Candidates, keys: Ints) -> None:
    """Score pairs by their gain, times the share of the smaller leafset that they take.

    A merge that uses a leafset up leaves no scraps behind, which pays in later rounds.
    """
    pairs, positions = Pairs.of(keys), coded.table.positions
    bits, shared = coded.gains(pairs)
    smaller = np.minimum(positions[pairs.left], positions[pairs.right])
    candidates.update(keys, bits * (shared / smaller), shared)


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
