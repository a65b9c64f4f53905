"""Runs a search round by round, keeps its record and stops it on time."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from cspm_spark.search.basic import basic
from cspm_spark.search.batched import batched
from cspm_spark.search.candidates import Candidates
from cspm_spark.search.database import InvertedDatabase
from cspm_spark.search.partial import partial

SEARCHES = {"batched": batched, "basic": basic, "partial": partial}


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


def run_search(
    method: str,
    database: InvertedDatabase,
    state: SearchState,
    time_limit: float | None,
    after_round: Callable[[], None],
) -> str:
    """Search until no merge is left or a limit is reached, and say which it was."""
    began = time.monotonic()
    rounds = SEARCHES[method](database, state.candidates)
    while True:
        if database.merge_count == database.merge_limit:
            return "max_merges"
        if time_limit is not None and time.monotonic() - began >= time_limit:
            return "time_limit"
        merges, evaluations = database.merge_count, database.gain_evaluations
        leafsets = len(database.table.in_use())
        try:
            next(rounds)
        except StopIteration:
            return "converged"
        state.rounds.append(
            Round(
                len(state.rounds) + 1,
                database.merge_count - merges,
                leafsets,
                database.gain_evaluations - evaluations,
                database.saved_bits,
            )
        )
        after_round()
