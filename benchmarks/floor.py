"""The baseline *floor*: plain Spark SQL that only gathers each vertex's neighbour values."""

import sys

from pyspark.sql import SparkSession

QUERY = """
    select arcs.src, collect_set(attributes.value)
    from (select src, dst from edges union all select dst, src from edges) arcs
    join attributes on arcs.dst = attributes.id
    where arcs.src != arcs.dst
    group by arcs.src
"""

if __name__ == "__main__":
    spark = SparkSession.builder.getOrCreate()
    for name in ("edges", "attributes"):
        spark.read.parquet(f"{sys.argv[1]}/{name}.parquet").createTempView(name)
    spark.sql(QUERY).write.format("noop").mode("overwrite").save()
