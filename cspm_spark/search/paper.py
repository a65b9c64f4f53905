"""The paper's two searches: CSPM-Basic (Algorithms 1 and 2) and CSPM-Partial (3 and 4)."""

from collections.abc import Iterator

import numpy as np

from cspm_spark.engines.kernels.shard import Pairs
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.selection import Candidates


def generate_candidates(coded: CodedGraph, candidates: Candidates) -> Candidates:
    """Algorithm 2: evaluate every pair, and keep those that gain."""
    pairs = coded.pairs_that_meet()
    candidates.update(pairs.keys(), *coded.gains(pairs))
    return candidates


def basic(coded: CodedGraph, _: Candidates) -> Iterator[None]:
    """Algorithm 1: the best merge each time."""
    while candidates := generate_candidates(coded, Candidates()):
        coded.merge(candidates.pop())
        yield


def partial(coded: CodedGraph, candidates: Candidates) -> Iterator[None]:
    """Algorithm 3: after a merge, evaluate only the pairs that are related to it."""
    if coded.merge_count == 0:
        generate_candidates(coded, candidates)
    while candidates:
        pair = candidates.pop()
        # Merges elsewhere have changed F_c since this gain was noted, so it may be gone.
        coded.gain_evaluations += 1
        if coded.merge(pair)[0]:
            _update(coded, candidates, int(pair.left[0]), int(pair.right[0]))
            yield


def _update(coded: CodedGraph, candidates: Candidates, x: int, y: int) -> None:
    """Algorithm 4."""
    positions = coded.table.positions
    union = len(positions) - 1
    # (2) Add pairs with the new leafset. `rdict` is read before (1) empties it.
    related = {union: np.intersect1d(candidates.related(x), candidates.related(y))}
    # (1) Remove the totally merged leafsets.
    candidates.drop_unused(positions)
    # (3) Update the pairs of the partly merged ones.
    related |= {x: candidates.related(x), y: candidates.related(y)}
    pairs = Pairs.join(Pairs(np.full_like(others, one), others) for one, others in related.items())
    candidates.update(pairs.keys(), *coded.gains(pairs))
