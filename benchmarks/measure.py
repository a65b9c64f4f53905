"""Runs a command, and takes its time and the peak memory of each kind of process."""

import heapq
import json
import os
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from benchmarks.cluster import family, spark_environment, started


class Cost(NamedTuple):
    seconds: float
    peak_bytes: dict[str, int]


def _kind(process: psutil.Process) -> str:
    command = " ".join(process.cmdline())
    if "pyspark.daemon" in command:
        return "worker"
    if "java" in process.name():
        return "executor JVM" if "ExecutorBackend" in command else "JVM"
    return "python"


def _high_water_mark(process: psutil.Process) -> int:
    """Linux keeps the peak, so none is missed between two looks."""
    with suppress(OSError, IndexError):
        return 1024 * int(
            Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
        )
    return int(process.memory_info().rss)


def measure(
    command: Sequence[object],
    log: Path,
    cores: int,
    limit: float | None = None,
    helpers: Sequence[psutil.Process] = (),
    code: Path | None = None,
) -> Cost | None:
    """None if the command is not done in `limit` seconds. `helpers`' children count too.

    `code` is the checkout whose package the command imports."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    peak: Counter[str] = Counter()
    began = time.perf_counter()
    with started(
        list(map(str, command)),
        log,
        env=spark_environment() | ({"PYTHONPATH": str(code)} if code else {}),
        cwd=code,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    ) as process:
        while True:
            elapsed = time.perf_counter() - began
            if limit is not None and elapsed > limit:
                return None
            with suppress(psutil.TimeoutExpired):
                status = process.wait(min(1, 0.05 + elapsed / 10))
                break
            for member in (m for root in (process, *helpers) for m in family(root)):
                if member not in helpers:
                    with suppress(psutil.Error):
                        kind = _kind(member)
                        peak[kind] = max(peak[kind], _high_water_mark(member))
        seconds = time.perf_counter() - began
    if status:
        raise RuntimeError(f"{command} failed:\n{log.read_text()[-3000:]}")
    return Cost(seconds, dict(peak))


def _events(folder: Path) -> Iterator[dict[str, Any]]:
    """Of Spark's event logs there."""
    for file in sorted(folder.rglob("[!.]*")):
        if file.is_file():
            with file.open() as lines:
                yield from map(json.loads, lines)


def count_jobs(events: Path) -> int:
    return sum(event["Event"] == "SparkListenerJobStart" for event in _events(events))


def lost_executors(events: Path) -> int:
    """Spark replaces them, so a run can end well although it ran out of heap."""
    return sum(event["Event"] == "SparkListenerExecutorRemoved" for event in _events(events))


def projection(events: Path, slots: int) -> tuple[float, float]:
    """The seconds that the run would take on so many slots, and those in which no task ran.

    The tasks of one stage after another go to whichever slot is free first."""
    stages: dict[int, list[float]] = defaultdict(list)
    spans, marks = [], []
    for event in _events(events):
        if event["Event"].startswith("SparkListenerApplication"):
            marks.append(event["Timestamp"])
        elif event["Event"] == "SparkListenerTaskEnd":
            spans.append((event["Task Info"]["Launch Time"], event["Task Info"]["Finish Time"]))
            free = stages[event["Stage ID"]]
            start = heapq.heappop(free) if len(free) == slots else 0
            heapq.heappush(free, start + spans[-1][1] - spans[-1][0])
    alone, now = 0, marks[0]
    for start, stop in [*sorted(spans), (marks[-1], marks[-1])]:
        alone, now = alone + max(start - now, 0), max(now, stop)
    return (alone + sum(map(max, stages.values()))) / 1000, alone / 1000


def shuffled_bytes(events: Path) -> tuple[int, int]:
    """The shuffle bytes written in all, and by the search's jobs."""
    searching: set[int] = set()
    total = search = 0
    for event in _events(events):
        if event["Event"] == "SparkListenerJobStart":
            if event["Properties"].get("spark.job.description", "").endswith(" rounds"):
                searching.update(event["Stage IDs"])
        elif event["Event"] == "SparkListenerTaskEnd" and "Task Metrics" in event:
            written = event["Task Metrics"]["Shuffle Write Metrics"]["Shuffle Bytes Written"]
            total += written
            search += written * (event["Stage ID"] in searching)
    return total, search
