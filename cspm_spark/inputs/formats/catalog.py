"""Tables in Spark's catalog."""

from cspm_spark.errors import InputError
from cspm_spark.inputs.formats.in_memory import SparkSource
from cspm_spark.inputs.formats.source import Source
from cspm_spark.runtime.session import SparkSession


def in_catalog(name: str, spark: SparkSession) -> bool:
    from pyspark.errors import AnalysisException

    try:
        return spark.catalog.tableExists(name)
    except AnalysisException:
        return False


def catalog_table(name: str, label: str, spark: SparkSession) -> Source:
    """A job reads a table several times, so one of Iceberg's is held at its current snapshot."""
    if not in_catalog(name, spark):
        raise InputError(f"{label} is not in Spark's catalog; check the name and the metastore")
    rows, snapshot = spark.table(name), None
    if in_catalog(f"{name}.refs", spark):
        for (snapshot,) in (
            spark.table(f"{name}.refs").where("name = 'main'")[["snapshot_id"]].collect()
        ):
            # The name has parsed as a table's. Spark 3.5 would ignore the reader's option for this.
            rows = spark.sql(f"select * from {name} version as of {snapshot}")
    source = SparkSource(rows, label)
    source.snapshot = snapshot
    return source
