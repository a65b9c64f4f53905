"""From files to partitions: just the files listed, and all of them, whatever a site has set."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import islice
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.csr import as_array
from cspm_spark.dataflow.partitions import Frame, LocalPartitions, rebatched, union_all
from cspm_spark.dataflow.session import DataFrame, SparkSession, count_slots, setting
from cspm_spark.dataflow.spark_partitions import SparkPartitions, parallelize
from cspm_spark.storage.locations import Location, is_passed_over

# From a file's path, its content, and the first byte of that if it is only a split.
Parse = Callable[[str, pa.NativeFile, int | None], Iterable[pa.Table]]

FILE_COLUMN = "__cspm_file__"
_LISTING_TASKS, _FILES_PER_LISTING = "spark.sql.sources.parallelPartitionDiscovery.parallelism", 32
_EXACTLY = {
    "recursiveFileLookup": "true",
    "ignoreCorruptFiles": "false",
    "ignoreMissingFiles": "false",
}


def load_files(
    spark: SparkSession, files: Iterable[Location], source: str, schema: Any = None
) -> DataFrame:
    # Spark takes every path for a glob.
    paths = [re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", file.uri) for file in files]
    # It would otherwise start a task for each file, only to look up its size.
    with setting(spark, _LISTING_TASKS, str(len(paths) // _FILES_PER_LISTING + 1)):
        return spark.read.load(paths, source, schema, **_EXACTLY)


def read_files(
    spark: SparkSession | None,
    parse: Parse,
    files: Sequence[Location],
    by_lines: Sequence[Location] = (),
    scan: Callable[[SparkSession], Frame] | None = None,
    is_quick: bool = False,
    tables: int = 1,
) -> Frame:
    """Spark gives a task each of the `files` whole, and splits those `by_lines`.

    If there is a `scan`, Spark's own reader does that in place of `parse`. If a file is parsed
    into many `tables` and slots would stand idle, several tasks each take a share of those.
    """

    def here(file: Location) -> list[pa.Table]:
        return file.reading(lambda opened: [*parse(file.path, opened, None)])

    if spark and (hidden := [f for f in (*files, *by_lines) if is_passed_over(f.name)]):
        # Spark would drop these without a word, even if they are named.
        files, by_lines = ([f for f in some if f not in hidden] for some in (files, by_lines))
        others = [read_files(spark, parse, files, by_lines)] if files or by_lines else []
        return union_all(
            [*(parallelize(table, spark) for file in hidden for table in here(file)), *others]
        )
    if spark is None:
        parsed = (table for file in (*files, *by_lines) for table in here(file))
        return LocalPartitions([*rebatched(parsed)])
    if scan:
        return scan(spark)
    ways = (
        (files, "binaryFile", "content", "null"),
        (by_lines, "text", "value", "_metadata.file_block_start"),
    )
    scans = (
        load_files(spark, some, source).selectExpr(
            f"_metadata.file_path as {FILE_COLUMN}",
            f"cast({split} as bigint) as split",
            f"cast({data} as binary) as data",
        )
        for some, source, data, split in ways
        if some
    )
    rows = reduce(lambda a, b: a.union(b), scans)
    shares = min(tables, count_slots(spark) // len(files)) if tables > 2 else 1
    if shares > 1:
        rows = rows.selectExpr("*", f"explode(sequence(0, {shares - 1})) as share")
        rows = rows.repartition(shares * len(files))
    frame: Frame = SparkPartitions(rows, is_quick=is_quick)
    if shares > 1:
        return frame.flat_map(partial(_shared, parse, shares))
    return frame.flat_map(lambda rows: rebatched(_parsed(parse, rows)))


def _shared(parse: Parse, shares: int, table: pa.Table) -> Iterator[pa.Table]:
    for row, share in enumerate(table["share"].to_pylist()):
        yield from islice(_parsed(parse, table.slice(row, 1)), share, None, shares)


def _parsed(parse: Parse, table: pa.Table) -> Iterator[pa.Table]:
    for path, rows in by_file(table):
        for split in rows["split"].unique().to_pylist():
            data = rows["data"]
            if split is not None:
                lines = as_array(data.filter(pc.equal(rows["split"], split)))
                data = pc.binary_join(
                    pa.ListArray.from_arrays(np.array([0, len(lines)]), lines), b"\n"
                )
            yield from parse(path, pa.BufferReader(data[0].as_buffer()), split)


def by_file(table: pa.Table) -> list[tuple[str, pa.Table]]:
    """Split rows from Spark by the path of the file that they came from."""
    runs = pc.run_end_encode(as_array(table[FILE_COLUMN]))
    ends, rows = runs.run_ends.to_pylist(), table.drop_columns(FILE_COLUMN)
    return [
        (unquote(re.sub(r"^[^/]*:(//[^/]*)?", "", uri)), rows.slice(first, end - first))
        for uri, first, end in zip(runs.values.to_pylist(), [0, *ends], ends, strict=False)
    ]
