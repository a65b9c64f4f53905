"""From what Spark throws to a line that names the cause and the fix.

A job that fails raises one type whatever the cause, which only the text of its tasks' errors names.
"""

import re
from urllib.parse import unquote

from cspm_spark.errors import CspmError, InputError, OutOfMemory, flag

_MISSING_MODULE = re.compile(r"ModuleNotFoundError: No module named '(\w+)")
_UNREADABLE = re.compile(r"(?:while reading|not read or convert schema for) file:? (\S+?)\.?\s")
_NO_PYTHON = re.compile(r'Cannot run program "([^"]+)"')
_ON_AN_EXECUTOR = re.compile(r"executor \d")

_DRIVER_HEAP = "spark.driver.memory (--driver-memory; without spark-submit, SPARK_DRIVER_MEMORY)"
_STOPPED = "Spark has stopped. Unless you stopped it, it most likely ran out of heap"
_BESIDE_THE_HEAP = "spark.executor.memoryOverhead, or {partitions}"
# The first that matches: what Spark says, what that means, and what to raise.
_SHORT_OF_MEMORY = (
    (
        r"maxResultSize",
        "the driver was sent more than it accepts",
        "spark.driver.maxResultSize, or give {executors}",
    ),
    (
        r"OversizedAllocationException|ArrowCapacityError|offset overflow",
        "a task's share passed Arrow's limit of 2 GiB for one batch",
        "{partitions}",
    ),
    (r"OutOfMemoryError|exited with code 52|JVM OOM", "Spark ran out of heap", None),
    (r"MemoryError", "a Python worker ran out of memory", _BESIDE_THE_HEAP),
    (
        r"Python worker exited unexpectedly|OOMKilled|exceeding (physical )?memory limits|code 137",
        "a worker was killed, most likely for lack of memory",
        _BESIDE_THE_HEAP,
    ),
    (
        r"SparkContext (was|has been) shut ?down",
        _STOPPED,
        _DRIVER_HEAP,
    ),
)
# Likewise, with the whole message.
_OTHERS = (
    (
        r"No space left on device|Disk quota exceeded|Could not find any valid local directory",
        "a disk is full: most likely Spark's scratch folder, or else the output's. Free some "
        "space, or name a larger folder in spark.local.dir (or SPARK_LOCAL_DIRS)",
    ),
    (
        r"spark\.rpc\.message\.maxSize",
        "a table from this process's memory is too large for Spark's tasks; store it as Parquet "
        "and give its path, or raise spark.rpc.message.maxSize",
    ),
    (
        r"Unable to execute HTTP request|AWSServiceThrottledException",
        "Spark gets no answer from the object store; run again when that is back",
    ),
)


def explain_failure(error: Exception) -> CspmError | None:
    """None if the error is ours already, or is not one that users can fix."""
    if isinstance(error, CspmError | ImportError | MemoryError):
        return None
    from py4j.protocol import Py4JNetworkError

    stopped = OutOfMemory(f"{_STOPPED}; raise {_DRIVER_HEAP}")
    if isinstance(error, Py4JNetworkError | ConnectionRefusedError):
        return stopped
    try:
        text = str(error)
    except (Py4JNetworkError, ConnectionRefusedError):  # py4j asks the JVM for the text
        return stopped
    if missing := _MISSING_MODULE.search(text) or _NO_PYTHON.search(text):
        return CspmError(
            f"the executors lack {missing[1]}: install the cspm-spark wheel in their Python "
            "and name it in spark.pyspark.python, or ship the packed environment with "
            "--archives (see docs/operations.md)"
        )
    for pattern, message in _OTHERS:
        if re.search(pattern, text):
            return CspmError(message)
    for pattern, cause, setting in _SHORT_OF_MEMORY:
        if re.search(pattern, text):
            heap = "spark.executor.memory" if _ON_AN_EXECUTOR.search(text) else _DRIVER_HEAP
            flags = {
                "partitions": flag("partitions"),
                "executors": flag("search_on", word="executors"),
            }
            return OutOfMemory(f"{cause}; raise {(setting or heap).format(**flags)}")
    if unreadable := _UNREADABLE.search(text):
        return InputError(
            f"Spark cannot read {unquote(unreadable[1])}; it is damaged, has changed during "
            "the run, or has a type that this Spark lacks. Write or copy it again"
        )
    return None
