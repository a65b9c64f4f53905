"""The Spark session: finding or starting one, its caches, and its jobs and their failures."""

import gc
import os
import re
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType
from typing import TYPE_CHECKING, Protocol, Self, runtime_checkable
from urllib.parse import unquote

from cspm_spark.dataflow.machine import machine_memory
from cspm_spark.errors import CspmError, InputError, OutOfMemory, first_line, flag
from cspm_spark.storage.locating import is_classic, needs_spark

# For annotations only: PySpark is slow to import, and the local engine never needs it.
if TYPE_CHECKING:
    from pyspark.sql import DataFrame as DataFrame
    from pyspark.sql import SparkSession as SparkSession
else:
    DataFrame = object

    @runtime_checkable
    class SparkSession(Protocol):
        def createDataFrame(self) -> object: ...


_DESCRIPTION = "spark.job.description"
_TURNED_OFF = (
    # A task that runs again sends the same counts, but not always as the same bytes. From 4.2 on,
    # Spark would take that for a fault, and could end a job that had only lost an executor.
    "spark.sql.shuffle.orderIndependentChecksum.enabled",
    "spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch",
    # With these, Spark would leave out parts of a table without an error.
    "spark.sql.files.ignoreCorruptFiles",
    "spark.sql.files.ignoreMissingFiles",
)
# Over TCP, each Python task waits 40 ms for an acknowledgement. Spark has these from 4.1 on.
UNIX_SOCKETS = {
    "spark.python.unix.domain.socket.enabled": "true",
    "spark.python.unix.domain.socket.dir": "/tmp",  # a socket's path may have only 104 bytes
}
_LARGEST_HEAP = 16 << 30
_SECONDS_PER_COLLECTION, _last_collection = 60, 0.0
_UNLIMITED, _SLOTS_IF_UNLIMITED = 2**31 - 1, 32  # of executors, under dynamic allocation

# Read at import, because the gateway's variables are what spark-submit hands to a Python job.
UNDER_SPARK_SUBMIT = "PYSPARK_GATEWAY_PORT" in os.environ


def get_session() -> SparkSession:
    """The active session, or a new one. Under spark-submit, all settings are left to that."""
    from pyspark import sql

    if "SPARK_REMOTE" in os.environ:
        try:
            import pyspark.sql.connect.session  # noqa: F401
        except ImportError as error:
            raise CspmError(
                f"SPARK_REMOTE is set, but the client of Spark Connect is incomplete "
                f"({first_line(error)}); install 'pyspark[connect]', or unset SPARK_REMOTE"
            ) from None
    if active := sql.SparkSession.getActiveSession():
        return active
    builder = sql.SparkSession.builder
    if not UNDER_SPARK_SUBMIT and "SPARK_REMOTE" not in os.environ:
        _require_java()
        # Embedded Spark would otherwise start its workers with the first Python on PATH.
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        # Spark takes this variable only if spark.driver.memory is not set anywhere.
        heap = min(max(machine_memory() // 4, 1 << 30), _LARGEST_HEAP)
        os.environ.setdefault("SPARK_DRIVER_MEMORY", os.environ.get("SPARK_MEM", f"{heap >> 20}m"))
        builder = builder.appName("cspm").config("spark.ui.showConsoleProgress", "false")
        if not {"SPARK_CONF_DIR", "PYSPARK_SUBMIT_ARGS"} & os.environ.keys():
            builder = builder.config("spark.log.level", "OFF")  # failures reach us as errors
            builder = builder.config("spark.cleaner.periodicGC.interval", "1min")
            builder = builder.config(map={**UNIX_SOCKETS} if os.access("/tmp", os.W_OK) else {})
        with _first_signal_held():  # interrupted while it launches, PySpark leaves Java running
            return builder.getOrCreate()
    return builder.getOrCreate()


@contextmanager
def _first_signal_held() -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    stops = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    usual = {stop: handler for stop in stops if callable(handler := signal.getsignal(stop))}
    held: list[int] = []

    def hold(number: int, frame: FrameType | None) -> None:
        held.append(number)
        signal.signal(number, usual[signal.Signals(number)])

    for stop in usual:
        signal.signal(stop, hold)
    try:
        yield
    finally:
        for stop, handler in usual.items():
            if held or signal.getsignal(stop) is hold:  # Spark sets its own for Ctrl-C
                signal.signal(stop, handler)
        if held:
            signal.raise_signal(held[0])


def _require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        where = f"in JAVA_HOME ({home})" if home else "on PATH"
        raise CspmError(
            f"Spark needs Java, and there is none {where}: install Java 17 (on Debian, "
            f"openjdk-17-jre-headless) and set JAVA_HOME, or use {flag('engine', word='local')}"
        )


def cached_on_disk(table: DataFrame) -> DataFrame:
    """Never on the heap: an executor whose caches fill Spark's share of it can run out."""
    from pyspark import StorageLevel

    with _own_settings(table.sparkSession):  # a cache keeps those of this moment
        return table.persist(StorageLevel.DISK_ONLY)


class Caches:
    """The tables that a run has cached, so that it leaves none in a user's session."""

    def __init__(self) -> None:
        self._tables: list[DataFrame] = []

    def on_disk(self, table: DataFrame) -> DataFrame:
        self._tables.append(cached_on_disk(table))
        return table

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._tables:
            with suppress(Exception):  # the session may be what has failed
                self._tables.pop().unpersist()


def count_slots(spark: SparkSession) -> int:
    """How many tasks can run at once: now, or when the cluster has grown as its settings allow.

    Executors register one by one, so ask again before each plan."""

    def number(name: str, default: int = 0) -> int:
        return int(spark.conf.get(f"spark.{name}", None) or default)

    if stated := number("default.parallelism"):
        return stated
    if is_classic(spark):
        now = spark.sparkContext.defaultParallelism
    else:  # a range is cut into as many partitions as Spark has cores
        with job(spark, "size the cluster"):
            partitions = spark.range(100_000).selectExpr("spark_partition_id() as id")
            now = partitions.groupBy().max().collect()[0][0] + 1
    if (spark.conf.get("spark.master", None) or "").partition("[")[0] == "local":
        return max(int(now) // number("task.cpus", 1), 1)
    each, most = number("executor.cores", 1), number("cores.max")
    coming = number("executor.instances") * each or most
    if (spark.conf.get("spark.dynamicAllocation.enabled", None) or "").lower() == "true":
        limit = number("dynamicAllocation.maxExecutors", _UNLIMITED)
        coming = limit * each if limit < _UNLIMITED else most or _SLOTS_IF_UNLIMITED
    return max(max(int(now), min(coming, most or coming)) // number("task.cpus", 1), 1)


@contextmanager
def job(spark: SparkSession, name: str) -> Iterator[None]:
    """Name the jobs run inside in the Spark UI, and explain their failures.

    Spark hands SQL settings on to jobs as properties, which also works over Spark Connect.
    """
    _collect_garbage()
    try:
        with _own_settings(spark), setting(spark, _DESCRIPTION, f"cspm: {name}"):
            yield
    except Exception as error:
        if ours := explain_failure(error):
            raise ours from None
        raise


@contextmanager
def _own_settings(spark: SparkSession) -> Iterator[None]:
    with ExitStack() as settings:
        for name in _TURNED_OFF:
            settings.enter_context(setting(spark, name, "false"))
        yield


def _collect_garbage() -> None:
    """Spark deletes a job's shuffle files and broadcasts only once Python has let go of its
    DataFrames, and py4j's handles lie in cycles. To look for those in every job would be slow."""
    global _last_collection
    if time.monotonic() >= _last_collection + _SECONDS_PER_COLLECTION:
        _last_collection = time.monotonic()
        gc.collect()


@contextmanager
def setting(spark: SparkSession, name: str, value: str) -> Iterator[None]:
    earlier = spark.conf.get(name, None)
    spark.conf.set(name, value)
    try:
        yield
    finally:
        with suppress(Exception):  # the session is gone; the error that says why is on its way
            spark.conf.unset(name) if earlier is None else spark.conf.set(name, earlier)


def quoted(name: str) -> str:
    """A column name that Spark takes literally."""
    return "`" + name.replace("`", "``") + "`"


def session_for(path: "str | os.PathLike[str]", engine: str = "auto") -> SparkSession | None:
    """If the path needs one. Under spark-submit a path means what it means to Spark."""
    needed = UNDER_SPARK_SUBMIT or needs_spark(os.fspath(path))
    return get_session() if engine == "spark" or (engine == "auto" and needed) else None


# From what Spark throws to a line that names the cause and the fix.
#
# A job that fails raises one type whatever the cause, which only its text names.

_MISSING_MODULE = re.compile(r"ModuleNotFoundError: No module named '(\w+)")
_UNREADABLE = re.compile(r"(?:while reading|not read or convert schema for) file:? (\S+?)\.?\s")
_NO_PYTHON = re.compile(r'Cannot run program "([^"]+)"')
_ON_AN_EXECUTOR = re.compile(r"executor \d")

_DRIVER_HEAP = "spark.driver.memory (--driver-memory; without spark-submit, SPARK_DRIVER_MEMORY)"
_STOPPED = (
    "Spark has stopped. Unless you stopped it, it most likely ran out of heap; "
    f"raise {_DRIVER_HEAP}"
)
_BESIDE_THE_HEAP = "spark.executor.memoryOverhead, or {partitions}"
# The first that matches: what Spark says, and what that means.
_FAILURES = {
    r"No space left on device|Disk quota exceeded|Could not find any valid local directory": (
        "a disk is full: most likely Spark's scratch folder, or else the output's. Free some "
        "space, or name a larger folder in spark.local.dir (or SPARK_LOCAL_DIRS)"
    ),
    r"spark\.rpc\.message\.maxSize": (
        "a table from this process's memory is too large for Spark's tasks; store it as Parquet "
        "and give its path, or raise spark.rpc.message.maxSize"
    ),
    r"Unable to execute HTTP request|AWSServiceThrottledException": (
        "Spark gets no answer from the object store; run again when that is back"
    ),
}
_SHORT_OF_MEMORY = {
    r"maxResultSize": (
        "the driver was sent more than it accepts; raise spark.driver.maxResultSize, or give "
        "{executors}"
    ),
    r"OversizedAllocationException|ArrowCapacityError|offset overflow": (
        "a task's share passed Arrow's limit of 2 GiB for one batch; raise {partitions}"
    ),
    r"OutOfMemoryError|exited with code 52|JVM OOM": "Spark ran out of heap; raise {heap}",
    r"MemoryError": f"a Python worker ran out of memory; raise {_BESIDE_THE_HEAP}",
    r"Python worker exited unexpectedly|OOMKilled|exceeding (physical )?memory limits|code 137": (
        f"a worker was killed, most likely for lack of memory; raise {_BESIDE_THE_HEAP}"
    ),
    r"SparkContext (was|has been) shut ?down": _STOPPED,
}


def explain_failure(error: Exception) -> CspmError | None:
    """None if the error is ours already, or is not one that users can fix."""
    if isinstance(error, CspmError | ImportError | MemoryError):
        return None
    from py4j.protocol import Py4JNetworkError

    if isinstance(error, Py4JNetworkError | ConnectionRefusedError):
        return OutOfMemory(_STOPPED)
    try:
        text = str(error)
    except (Py4JNetworkError, ConnectionRefusedError):  # py4j asks the JVM for the text
        return OutOfMemory(_STOPPED)
    if missing := _MISSING_MODULE.search(text) or _NO_PYTHON.search(text):
        return CspmError(
            f"the executors lack {missing[1]}: install the cspm-spark wheel in their Python "
            "and name it in spark.pyspark.python, or ship the packed environment with "
            "--archives (see docs/operations.md)"
        )
    for pattern, message in _FAILURES.items():
        if re.search(pattern, text):
            return CspmError(message)
    heap = "spark.executor.memory" if _ON_AN_EXECUTOR.search(text) else _DRIVER_HEAP
    flags = {"partitions": flag("partitions"), "executors": flag("search_on", word="executors")}
    for pattern, message in _SHORT_OF_MEMORY.items():
        if re.search(pattern, text):
            return OutOfMemory(message.format(heap=heap, **flags))
    if unreadable := _UNREADABLE.search(text):
        return InputError(
            f"Spark cannot read {unquote(unreadable[1])}; it is damaged, has changed during "
            "the run, or has a type that this Spark lacks. Write or copy it again"
        )
    return None
