"""All that a search knows of an engine: it asks questions of shards, and merges."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Generic, Protocol, TypeVar

import numpy as np

from cspm_spark.engines.census import Counts
from cspm_spark.engines.kernels.coresets import CoreTable
from cspm_spark.engines.kernels.shard import Pairs, Shard
from cspm_spark.runtime.compiling import Ids, Ints
from cspm_spark.runtime.machine import task_count
from cspm_spark.runtime.pieces import Mail, Pieces
from cspm_spark.runtime.ragged import Rows, add, even_cuts, offsets, stack

S = TypeVar("S")
T = TypeVar("T")

# Work that might give a task or a thread more counts than this is split into several questions.
COUNTS_PER_QUESTION = 24_000_000
_COUNTS_PER_RUN = 1_000_000
_FEW_SHARDS = 16


@dataclass(frozen=True)
class Shards(Generic[S]):
    """The vertices, split in any way. What is counted on them adds up to the same integers.

    Callables may be sent to another process. They must reach kernels through module globals:
    a kernel that is pickled itself is compiled again in every task.
    """

    pieces: Pieces[S]
    number: int
    parallelism: int  # how many threads or tasks draw answers
    moment: str = ""  # for the names of Spark's jobs

    def ask(
        self,
        label: str,
        count: Callable[[S], Rows],
        width: int,
        sizes: Ints | Ids,
        answer: Callable[[slice, Rows], T],
    ) -> list[T]:
        """Count rows on every shard, add them up, and draw an answer from each run of rows.

        Keys are below `width`, and `sizes` guesses at each row's length, summed over the shards.
        """
        start, name = offsets(sizes), f"count {label}{self.moment}"
        parts = task_count(int(start[-1]), _COUNTS_PER_RUN, self.parallelism)
        runs = [slice(*bounds) for bounds in pairwise(even_cuts(start, parts).tolist())]
        mail = self.pieces.map(count).map(partial(_by_run, runs))
        answers = mail.shuffle(
            min(len(runs), self.parallelism), partial(_answer, answer, width, runs)
        )
        return [found for _, found in sorted(answers.collect(name))]

    def portions(self, sizes: Ints) -> Iterator[slice]:
        """Runs of rows that are each few enough for one question."""
        start = offsets(sizes)
        cuts = even_cuts(start, int(start[-1]) // (COUNTS_PER_QUESTION * self.parallelism) + 1)
        return (slice(*bounds) for bounds in pairwise(cuts.tolist()))

    def sums(self, label: str, count: Callable[[S], Rows], width: int, rows: int) -> Rows:
        """The rows that all shards count, added up. If they are few, that needs no shuffle."""
        if self.number > _FEW_SHARDS and rows * width * self.number > COUNTS_PER_QUESTION:
            return stack(self.ask(label, count, width, np.ones(rows, np.int64), _as_they_are))
        return add(self.pieces.map(count).collect(f"count {label}{self.moment}"), width)

    def total(self, label: str, count: Callable[[S], Ints | Ids]) -> Ints:
        """The sum of one array from each shard."""
        total: Ints | None = self.pieces.map(count).fold(
            f"count {label}{self.moment}", lambda counts: counts.astype(np.int64), operator.add
        )
        assert total is not None
        return total


def _by_run(runs: list[slice], rows: Rows) -> Mail[Rows]:
    return ((number, rows.section(run.start, run.stop)) for number, run in enumerate(runs))


def _answer(
    answer: Callable[[slice, Rows], T],
    width: int,
    runs: list[slice],
    number: int,
    parts: list[Rows],
) -> tuple[int, T]:
    return number, answer(runs[number], add(parts, width))


def _as_they_are(run: slice, sums: Rows) -> Rows:
    return sums


class Engine(Protocol):
    counts: Counts
    edges_by_kind: Ints

    def shards(self) -> Shards[Shard]:
        """As they stand after all merges so far."""

    def merge(self, merges: Pairs) -> None:
        """Rewrite the covers. The unions take the next leafset numbers, in order."""

    def use_coresets(self, coresets: CoreTable) -> None:
        """Cover each vertex's own values with these. Call it once, before any merge."""
