"""CSPM-Basic: the paper's Algorithms 1 and 2."""

from collections.abc import Iterator

from cspm_spark.search.candidates import Candidates
from cspm_spark.search.coded_graph import CodedGraph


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
