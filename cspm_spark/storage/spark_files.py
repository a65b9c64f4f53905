"""Files that the executors read: just those listed, and all of them, whatever a site has set."""

import re
from collections.abc import Sequence
from typing import Any

from cspm_spark.dataflow.session import DataFrame, SparkSession, setting
from cspm_spark.storage.locations import Entry

_LISTING_TASKS, _FILES_PER_LISTING = "spark.sql.sources.parallelPartitionDiscovery.parallelism", 32
_EXACTLY = {
    "recursiveFileLookup": "true",
    "ignoreCorruptFiles": "false",
    "ignoreMissingFiles": "false",
}


def load_files(
    spark: SparkSession, entries: Sequence[Entry], source: str, schema: Any = None
) -> DataFrame:
    # Spark takes every path for a glob.
    paths = [re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", entry.location.uri) for entry in entries]
    # It would otherwise start a task for each file, only to look up its size.
    with setting(spark, _LISTING_TASKS, str(len(paths) // _FILES_PER_LISTING + 1)):
        return spark.read.load(paths, source, schema, **_EXACTLY)
