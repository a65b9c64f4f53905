"""The cores and the memory that this process may use, and how to cut work to fit them."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine_memory() -> int:
    """In bytes; within a container or under `ulimit -v`, that limit."""
    limits = [2**63]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits += (most for most in resource.getrlimit(resource.RLIMIT_AS)[:1] if most > 0)
    for file in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def release_freed_memory() -> None:
    """Arrow's pool and each of glibc's arenas keep what they have freed, and lend none of it to
    another. So the peak of a step would come on top of what earlier steps have let go."""
    if "pyspark" not in sys.modules:  # only a driver must stay small, and this slows a small fit
        return
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    if sys.platform == "linux":
        with suppress(AttributeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)


def task_count(size: int, most: int, slots: int) -> int:
    """The fewest tasks, in whole waves of `slots`, that each take less than `most` of `size`."""
    return slots * (size // (slots * most) + 1)
