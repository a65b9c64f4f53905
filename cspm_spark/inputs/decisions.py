"""What is done where the tables could mean two graphs.

If one reading is plainly meant, `decide` records it. If both are plausible, `ambiguity` is raised.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cspm_spark.errors import InputError, flag, redacted
from cspm_spark.progress import log

FEW = 20  # vertices, links or cells, among which anything may happen by chance
_decisions: ContextVar[list[str]] = ContextVar("decisions")


@contextmanager
def recording(decisions: list[str]) -> Iterator[list[str]]:
    """What this thread decides meanwhile is added to the list."""
    before = _decisions.set(decisions)
    try:
        yield decisions
    finally:
        _decisions.reset(before)


def decide(reading: str, override: str) -> None:
    decisions, sentence = _decisions.get([]), redacted(f"{reading}; {override}")
    if sentence not in decisions:
        decisions.append(sentence)
        log.info("decision: %s", sentence)


def ambiguity(cause: str, *readings: str) -> InputError:
    """Each reading is a sentence that names its flag."""
    return InputError(". ".join([cause, *readings]))


def as_is(part: str) -> str:
    return flag("as_is", word=part)


def is_notable(some: float, of: float) -> bool:
    """A hundredth. One odd cell stops no run, unless the table is tiny."""
    return some > 0 and some >= max(of / 100, min(2, of / 10))
