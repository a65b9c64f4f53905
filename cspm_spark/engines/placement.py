"""How a graph is split into shards, and where they are searched. None of it changes a result."""

from dataclasses import dataclass
from typing import NamedTuple

from cspm_spark.arguments import SearchOn, check_choice, check_count
from cspm_spark.dataflow.machine import available_cores, machine_memory, task_count
from cspm_spark.errors import InputError
from cspm_spark.progress import log

DRIVER_BUDGET = 2048  # MiB; less on a small machine
# What a search needs for a cover entry and for a vertex: open shards, and a query's counts.
_BYTES_PER_ENTRY, _BYTES_PER_VERTEX = 24, 80
# In cover entries. A smaller shard is not worth a thread or a task. A larger one falls out of the
# processor's cache, or on Spark takes too much of a Python worker's memory.
SHARD_HERE, SHARD_ON_SPARK = (20_000, 4_000_000), (50_000, 10_000_000)
_SHARDS_PER_TASK = 8


class Layout(NamedTuple):
    shards: int
    threads: int  # for a search in this process; none for one on the executors
    tasks: int  # that hold the shards, and add up their counts, where they were built


@dataclass
class Placement:
    partitions: int | None = None
    search_on: str = "executors"
    driver_budget: int | None = None  # MiB

    def __post_init__(self) -> None:
        check_choice("--search-on", self.search_on, SearchOn)
        self.partitions = check_count("--partitions", self.partitions, 1)
        self.driver_budget = check_count("--driver-budget", self.driver_budget, 0)

    def engine(self, asked: str) -> str:
        """Only Spark has executors."""
        if self.search_on == "executors" and asked == "local":
            raise InputError("--search-on executors needs Spark; drop it, or drop --engine local")
        return "spark" if self.search_on == "executors" and asked == "auto" else asked

    def budget(self) -> int:
        usual = min(DRIVER_BUDGET, machine_memory() // 4 // 2**20)
        return usual if self.driver_budget is None else self.driver_budget

    def plan(self, entries: int, vertices: int, slots: int | None) -> Layout:
        """`slots` are Spark's, if the graph is there."""
        here = slots is None or self._on_driver(entries, vertices)
        least, most = SHARD_HERE if here else SHARD_ON_SPARK
        busy = max(1, min(available_cores() if here else slots or 1, entries // least))
        shards = self.partitions or task_count(entries, most, busy)
        tasks = task_count(shards - 1, _SHARDS_PER_TASK, min(slots, shards)) if slots else busy
        return Layout(shards, busy if here else 0, tasks)

    def _on_driver(self, entries: int, vertices: int) -> bool:
        if self.search_on != "auto":
            return self.search_on == "driver"
        needed = (_BYTES_PER_ENTRY * entries + _BYTES_PER_VERTEX * vertices) // 2**20 + 1
        budget = self.budget()
        where, verdict = ("driver", "within") if needed <= budget else ("executors", "over")
        reason = f"it needs about {needed:,} MiB, {verdict} the --driver-budget of {budget:,}"
        log.info("search on the %s (%s)", where, reason)
        return needed <= budget
