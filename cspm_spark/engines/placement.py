"""How a graph is split among tasks and shards, and where it is searched. No result depends on it.

Each task owns a range of ids, with about equal work in it. Linked vertices often have ids that are
close, since graphs are crawled or grow that way. Then a range keeps most edges within one task, and
most leafsets within few shards. Text ids go by a hash.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.csr import offsets
from cspm_spark.arrays.hashing import id_numbers
from cspm_spark.dataflow.machine import available_cores, machine_memory, task_count
from cspm_spark.errors import InputError, counted, flag
from cspm_spark.progress import log

DRIVER_BUDGET = 2048  # MiB; less on a small machine
# What a search needs for a cover entry and for a vertex: open shards, and a query's counts.
_BYTES_PER_ENTRY, _BYTES_PER_VERTEX = 24, 80
# In cover entries. A smaller shard is not worth a thread or a task. A larger one falls out of the
# processor's cache, or on Spark takes too much of a Python worker's memory.
SHARD_HERE, SHARD_ON_SPARK = (20_000, 4_000_000), (50_000, 10_000_000)
_SHARDS_PER_TASK = 8
SAMPLE_ON_DRIVER = 10_000_000  # cover entries; so small a sample goes there, whatever the budget


class ShardPlan(NamedTuple):
    shards: int
    threads: int  # for a search in this process; none for one on the executors
    tasks: int  # that hold the shards, and add up their counts, where they were built


@dataclass(frozen=True)
class Placement:
    partitions: int | None = None
    search_on: str = "executors"
    driver_budget: int | None = None  # MiB

    def engine(self, asked: str) -> str:
        """Only Spark has executors."""
        if self.search_on == "executors" and asked == "local":
            raise InputError(
                f"{flag('search_on', word='executors')} needs Spark; drop it, or drop "
                f"{flag('engine', word='local')}"
            )
        return "spark" if self.search_on == "executors" and asked == "auto" else asked

    def budget(self) -> int:
        usual = min(DRIVER_BUDGET, machine_memory() // 4 // 2**20)
        return usual if self.driver_budget is None else self.driver_budget

    def plan(self, entries: int, vertices: int, slots: int | None) -> ShardPlan:
        """`slots` are Spark's, if the graph is there."""
        here = slots is None or self._on_driver(entries, vertices)
        least, most = SHARD_HERE if here else SHARD_ON_SPARK
        busy = max(1, min(available_cores() if here else slots or 1, entries // least))
        shards = self.partitions or task_count(entries, most, busy)
        tasks = task_count(shards - 1, _SHARDS_PER_TASK, min(slots, shards)) if slots else busy
        if not here:
            work = f"{counted(shards, 'shard')} in {counted(tasks, 'task')}"
            log.info("%s, for %s", work, counted(slots or 1, "slot"))
        return ShardPlan(shards, busy if here else 0, tasks)

    def _on_driver(self, entries: int, vertices: int) -> bool:
        if self.search_on != "auto":
            return self.search_on == "driver"
        needed = (_BYTES_PER_ENTRY * entries + _BYTES_PER_VERTEX * vertices) // 2**20 + 1
        budget = self.budget()
        where, verdict = ("driver", "within") if needed <= budget else ("executors", "over")
        reason = (
            f"it needs about {needed:,} MiB, {verdict} the {flag('driver_budget')} of {budget:,}"
        )
        log.info("search on the %s (%s)", where, reason)
        return needed <= budget


class WorkSample(NamedTuple):
    """A sample of ids, each with the amount of work that it stands for."""

    ids: Ints
    amount: Floats

    @staticmethod
    def among(ids: pa.Array, amounts: Ints, size: int) -> "WorkSample":
        numbers = id_numbers(ids)
        order = np.argsort(numbers)
        start = offsets(amounts[order])
        marks = (np.arange(size) + 0.5) * start[-1] / size
        taken = order[np.searchsorted(start[1:], marks)]
        return WorkSample(numbers[taken], np.full(size, start[-1] / size))


class RangePartitioner(NamedTuple):
    bounds: Ints  # the first id of each range but the first

    @staticmethod
    def of_equal(work: Sequence[WorkSample], number: int) -> "RangePartitioner":
        nothing = WorkSample(np.zeros(1, np.int64), np.zeros(1))
        ids, amount = map(np.concatenate, zip(nothing, *work, strict=True))
        order = np.argsort(ids)
        done = np.cumsum(amount[order])
        return RangePartitioner(
            ids[order[np.searchsorted(done, np.arange(1, number) * done[-1] / number)]]
        )

    @property
    def number(self) -> int:
        return len(self.bounds) + 1

    def of(self, ids: pa.Array) -> Ids:
        return np.searchsorted(self.bounds, id_numbers(ids), side="right").astype(np.uint32)
