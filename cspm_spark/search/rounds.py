"""Runs a search round by round, keeps its record and stops it on time."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from cspm_spark.progress import round_reporter
from cspm_spark.search.batched import batched
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.paper import basic, partial
from cspm_spark.search.selection import Candidates

SEARCHES = {"batched": batched, "basic": basic, "partial": partial}
# A long batched search ends when its last rounds together save less than this share of the bits.
_LONG, _LAST_ROUNDS, _WORTH_ROUNDS = 40, 3, 1 / 2000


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
    stopped: str = "converged"  # or the limit that was reached


def _has_dwindled(rounds: list[Round], initial_bits: float) -> bool:
    if len(rounds) < _LONG:
        return False
    before, now = rounds[-1 - _LAST_ROUNDS].saved_bits, rounds[-1].saved_bits
    return now - before < _WORTH_ROUNDS * (initial_bits - now)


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
            if method == "batched" and _has_dwindled(state.rounds, coded.initial.total_bits):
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
