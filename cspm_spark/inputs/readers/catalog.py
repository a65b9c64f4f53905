"""Tables in Spark's catalog."""

import re

from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs.files.snapshot import VersionGone
from cspm_spark.inputs.readers.in_memory import SparkSource
from cspm_spark.inputs.readers.source import Source


def in_catalog(name: str, spark: SparkSession) -> bool:
    from pyspark.errors import AnalysisException

    try:
        return spark.catalog.tableExists(name)
    except AnalysisException as error:
        # A name that no table can have is refused in words, and a metastore fails by a Java class.
        if re.search(r"\.\w+Exception\b", first_line(error)):
            raise InputError(f"cannot ask the catalog for {name}: {first_line(error)}") from None
        return False


def catalog_table(name: str, label: str, spark: SparkSession, version: int | None) -> Source:
    """A job reads a table several times, so one of Iceberg's is held at a snapshot."""
    if not in_catalog(name, spark):
        raise InputError(f"{label} is not in Spark's catalog; check the name and the metastore")
    rows, snapshot = spark.table(name), None
    if in_catalog(f"{name}.refs", spark):
        held = spark.table(f"{name}.refs").where("name = 'main'")
        if version is not None:
            held = spark.table(f"{name}.snapshots").where(f"snapshot_id = {int(version)}")
            if held.isEmpty():
                raise VersionGone(label, version)
        for (snapshot,) in held[["snapshot_id"]].collect():
            # The name has parsed as a table's. Spark 3.5 would ignore the reader's option for this.
            rows = spark.sql(f"select * from {name} version as of {snapshot}")
    source = SparkSource(rows, label)
    source.snapshot = snapshot
    return source
