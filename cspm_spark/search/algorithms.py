"""The three searches, and the loop that runs one round by round.

The paper's two are CSPM-Basic (Algorithms 1 and 2) and CSPM-Partial (3 and 4).
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Ids, Ints
from cspm_spark.arrays.csr import CsrLists, offsets, take_rows, transpose
from cspm_spark.engines.placement import SAMPLE_ON_DRIVER
from cspm_spark.engines.protocol import Engine
from cspm_spark.engines.shard import Pairs
from cspm_spark.progress import log, round_reporter
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.queries import Gains
from cspm_spark.search.selection import Candidates, cascade, chain, distinct, in_sorted, uncontested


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


# Many merges a round, each with its exact gain. `docs/method.md` explains the steps.
#
# The constants trade work against bits. None depends on the graph or the engine.

SHRUNK_SHARE = 0.9  # a leafset is surveyed again when it has shrunk to this share
CLAIMED_TO_EVALUATE = 1.5  # of a leafset, by better pairs, for a pair still to be evaluated
# A round opens at most so many lines, or one for so many cover entries. That bounds its memory.
LINES_PER_ROUND, _ENTRIES_PER_LINE = 5_000_000, 10


class Pace(NamedTuple):
    partners: int  # proposed for each surveyed leafset
    claimed: float  # of a leafset, by better pairs, for a pair still to be merged


# A round on a large graph is dear, and one on its sample is cheap enough to choose with more care.
SMALL_GRAPH, LARGE_GRAPH, SAMPLE = Pace(10, 0.25), Pace(5, 0.35), Pace(10, 0.05)


def batched(coded: CodedGraph, candidates: Candidates) -> Iterator[None]:
    """Each round ends with a `yield`. On a large graph, the first has the merges of a sample."""
    engine = coded.engine
    pace = SAMPLE if engine.share < 1 else LARGE_GRAPH if is_large(engine) else SMALL_GRAPH
    # A sample has one of its own only if it is too large for the driver.
    is_sampled = engine.share * engine.entries > (SAMPLE_ON_DRIVER if engine.share < 1 else LARGE)
    if is_sampled and not coded.merge_count and coded.merge(_merges_of_sample(coded)).any():
        yield
    most_lines = max(LINES_PER_ROUND, engine.entries // _ENTRIES_PER_LINE)
    while True:
        positions = coded.table.positions.copy()
        stale = _due_for_survey(candidates, positions)
        if not len(stale) and not candidates:
            return
        proposed = coded.likely_partners(stale, pace.partners).keys()
        leading = candidates.keys[_leaders(candidates, positions, CLAIMED_TO_EVALUATE)]
        evaluated = distinct(np.concatenate([proposed, leading]))
        gains = _evaluate(coded, candidates, evaluated)
        candidates.surveyed_at[stale] = positions[stale]
        wanted = _in_a_pair(candidates, len(positions))
        candidates.promising[stale] = wanted[stale]

        chosen = _leaders(candidates, positions, pace.claimed)
        chosen = chosen[in_sorted(candidates.keys[chosen], evaluated)]
        opened = np.minimum(candidates.shared[chosen], len(coded.coresets.order))  # lines, at most
        chosen = chosen[np.cumsum(opened) <= most_lines]
        pairs, shared = Pairs.of(candidates.keys[chosen]), candidates.shared[chosen]
        following = _following(coded, pairs, shared, Pairs.of(evaluated), gains, wanted)
        merged = coded.merge(Pairs.join([chain(pairs, shared, positions), following]))
        candidates.scores[chosen[merged[: len(chosen)]]] = 0
        _discount(candidates, positions, coded.table.positions)
        yield


LARGE, SAMPLE_SIZE = 2_500_000, 5_000_000  # in cover entries
_MOST_SHARE, _LEAST_PART = 1 / 10, 1 / 40  # of the graph; and of what the sample is drawn from
_SAMPLE_LINES = 10_000_000  # or two for each cover entry; more would not fit a driver
FEW_VERTICES = 15  # a merge of no more may well be chance


def is_large(engine: Engine) -> bool:
    return engine.entries > LARGE


def _merges_of_sample(coded: CodedGraph) -> Pairs:
    """Its rounds go on until most of their merges are of a few vertices."""
    whole = coded.engine
    share = min(max(SAMPLE_SIZE / whole.entries, _LEAST_PART * whole.share), _MOST_SHARE)
    most_lines = max(_SAMPLE_LINES, 2 * share * whole.entries)
    if min(coded.table.coresets.lines.sum(), share * coded.table.positions.sum()) > most_lines:
        return Pairs.join([])
    with whole.sampled(share) as engine:
        log.info("searching a sample of 1 vertex in %.0f", 1 / share)
        sample, before = CodedGraph(engine, coded.coresets), 0
        for _ in batched(sample, Candidates()):
            common = _are_common(sample, sample.merge_count - before)
            if 2 * common.sum() < len(common) or sample.table.coresets.lines.sum() > most_lines:
                break
            before = sample.merge_count
        return sample.history()[0]


def _are_common(coded: CodedGraph, merges: int) -> Flags:
    """For so many last merges, whether more than a few vertices use the union."""
    table = coded.table
    cores = table.codes.usage.sum() / coded.engine.counts.holders  # of the mean vertex
    common: Flags = table.positions[table.leafsets - merges :] >= FEW_VERTICES * cores
    return common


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


# Runs a search round by round, keeps its record and stops it on time.

SEARCHES = {"batched": batched, "basic": basic, "partial": partial}
# A long batched search ends when its last rounds together save less than this share of the bits.
_LONG, _LAST_ROUNDS, _WORTH_ROUNDS = 40, 3, 1 / 2000
_WORTH_A_ROUND = 1 / 500  # on a large graph, of all bits saved so far


class Round(NamedTuple):
    round: int
    merges: int
    leafsets: int  # in use when the round began
    gain_evaluations: int
    saved_bits: float  # by this round and all before it


@dataclass
class SearchState:
    """With the merges, all that a search needs to go on."""

    candidates: Candidates = field(default_factory=Candidates)
    rounds: list[Round] = field(default_factory=list)
    stopped: str = "converged"  # or "dwindled", or the limit that was reached


def _has_dwindled(coded: CodedGraph, rounds: list[Round]) -> bool:
    """On a large graph, merges of a few vertices do not count. Among rare values they save many
    bits and never run out, but they only memorise neighbourhoods."""
    if is_large(coded.engine):
        common = _are_common(coded, rounds[-1].merges)
        saved = coded.history()[1][coded.merge_count - len(common) :][common].sum()
        if 2 * common.sum() < len(common) and saved < _WORTH_A_ROUND * coded.saved_bits:
            return True
    if len(rounds) < _LONG:
        return False
    before, now = rounds[-1 - _LAST_ROUNDS].saved_bits, rounds[-1].saved_bits
    return now - before < _WORTH_ROUNDS * (coded.initial.total_bits - now)


def run_search(
    coded: CodedGraph,
    state: SearchState,
    method: str,
    max_merges: int | None,
    time_limit: float | None,
    after_round: Callable[[], None],
) -> None:
    """Search until no merge is worth a round, or a limit is reached."""
    began, coded.merge_limit = time.monotonic(), max_merges
    rounds = SEARCHES[method](coded, state.candidates)
    with round_reporter(coded.initial.total_bits, max_merges) as report:
        while coded.merge_count != max_merges:
            if method == "batched" and state.rounds and _has_dwindled(coded, state.rounds):
                state.stopped = "dwindled"
                return
            if time_limit is not None and time.monotonic() - began >= time_limit:
                state.stopped = "time_limit"
                return
            merges, evaluations = coded.merge_count, coded.gain_evaluations
            leafsets = len(coded.table.in_use())
            try:
                next(rounds)
            except StopIteration:
                return
            number, merges = len(state.rounds) + 1, coded.merge_count - merges
            evaluations = coded.gain_evaluations - evaluations
            state.rounds.append(Round(number, merges, leafsets, evaluations, coded.saved_bits))
            after_round()
            report(number, merges, coded.merge_count, coded.saved_bits)
    state.stopped = "max_merges"
