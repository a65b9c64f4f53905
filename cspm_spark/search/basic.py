"""CSPM-Basic: the paper's Algorithms 1 and 2."""

from collections.abc import Iterator

from cspm_spark.search.candidates import Candidates
from cspm_spark.search.database import InvertedDatabase


def generate_candidates(database: InvertedDatabase, candidates: Candidates) -> Candidates:
    """Algorithm 2: evaluate every pair, and keep those that gain."""
    pairs = database.pairs_that_meet()
    candidates.update(pairs.keys(), *database.gains(pairs))
    return candidates


def basic(database: InvertedDatabase, _: Candidates) -> Iterator[None]:
    """Algorithm 1: the best merge each time."""
    while candidates := generate_candidates(database, Candidates()):
        database.merge(candidates.pop())
        yield
