"""Builds the factorised inverted database on Spark, from the two tables."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from cspm_spark.engines import census, spark_tasks
from cspm_spark.engines.census import Counts, Tally, Vocabulary
from cspm_spark.engines.protocol import Loading
from cspm_spark.frames import SparkFrame
from cspm_spark.inputs.graph import Graph
from cspm_spark.session import job

EDGES_PER_TASK = 2_000_000

Cache = Callable[[DataFrame], DataFrame]


class SparkGraph(NamedTuple):
    vertices: DataFrame  # id, held, cover: each vertex that has attributes
    entries: int  # of all covers together
    vocabulary: Vocabulary
    counts: Counts


def build(graph: Graph, loading: Loading, slots: int, cache: Cache) -> SparkGraph:
    assert isinstance(graph.edges, SparkFrame)
    assert isinstance(graph.attributes, SparkFrame)
    id_type = "bigint" if graph.id_type == pa.int64() else "string"
    rows = graph.attributes.to_spark(f"id {id_type}, value string")
    edges = graph.edges.to_spark(f"src {id_type}, dst {id_type}")
    spark = edges.sparkSession

    with job(spark, "count attribute values"):
        sets = cache(
            rows.groupBy("id").agg(
                sql.collect_set("value").alias("values"),
                sql.count("*").alias("rows"),
                sql.count("value").alias("usable"),
            )
        )
        vocabulary, all_values = _vocabulary(sets, loading.min_frequency, cache)
        number = partial(spark_tasks.number_values, vocabulary.values)
        held = sets.where("id is not null").select("id", "values")
        held = cache(
            held.mapInArrow(number, f"id {id_type}, codes array<int>").where("size(codes) > 0")
        )
        attribute_tally = Tally(
            *_sums(
                sets,
                "rows",
                *(f"if(id is null, 0, {n})" for n in ("rows", "usable", "size(values)")),
            ),
            held.count(),
        )

    with job(spark, "count edges"):
        edges = cache(edges) if graph.edges.steps else edges  # Python reads them only once
        read, with_id, usable, distinct, mutual = _edge_sums(edges)
        if not usable:
            raise census.no_edges()
        edges = edges.where("src != dst")
        ends = edges.selectExpr("explode(array(src, dst)) as id").distinct()
        linked, in_both = _sums(ends.join(held, "id", "left"), "1", "if(codes is null, 0, 1)")
        if not in_both:
            raise census.no_shared_id(*(t.agg(sql.min("id")).collect()[0][0] for t in (ends, held)))
    edge_tally = Tally(read, with_id, usable, distinct, linked)
    counts = census.make_counts(
        edge_tally, mutual, attribute_tally, in_both, all_values, vocabulary, loading.directed
    )

    with job(spark, "gather the values around each vertex"):
        arcs = edges if loading.directed else edges.union(edges.select("dst", "src"))
        tasks = slots * (usable // (slots * EDGES_PER_TASK) + 1)
        vertices = cache(_neighbourhoods(arcs, held, counts.values, id_type, tasks))
        sizes = sql.size("cover")
        entries, largest = vertices.agg(sql.sum(sizes), sql.max(sizes)).collect()[0]
        if largest > census.MAX_COVER:
            vertex, _, cover = vertices.where(sizes == largest).limit(1).collect()[0]
            raise census.cover_too_large(vertex, cover, vocabulary, loading.min_frequency)
    return SparkGraph(vertices, entries, vocabulary, counts)


def _sums(table: DataFrame, *terms: str) -> list[int]:
    return [n or 0 for n in table.selectExpr(*(f"sum({term})" for term in terms)).collect()[0]]


def _vocabulary(sets: DataFrame, min_frequency: int, cache: Cache) -> tuple[Vocabulary, int]:
    values = sets.where("id is not null").select(sql.explode("values").alias("value"))
    frequencies = cache(values.groupBy("value").agg(sql.count("*").alias("frequency")))
    is_frequent = f"frequency >= {int(min_frequency)}"
    all_values, count = _sums(frequencies, "1", f"if({is_frequent}, 1, 0)")
    rows = frequencies.where(is_frequent).limit(census.MAX_VALUES + 1).collect()
    frequent = pa.table({"value": [row[0] for row in rows], "frequency": [row[1] for row in rows]})
    return census.make_vocabulary(frequent, count, all_values, min_frequency), all_values


def _edge_sums(edges: DataFrame) -> list[int]:
    """Rows; those with both ids; less loops; distinct arcs; edges listed both ways."""
    links = edges.selectExpr(
        "least(src, dst) as low",
        "greatest(src, dst) as high",
        "src < dst as up",
        "src > dst as down",
    ).groupBy("low", "high")
    sums = (
        sql.expr(term).alias(name)
        for name, term in (
            ("n", "count(*)"),
            ("known", "count(up)"),
            ("up", "count_if(up)"),
            ("down", "count_if(down)"),
        )
    )
    return _sums(
        links.agg(*sums),
        "n",
        "known",
        "up + down",
        "least(up, 1) + least(down, 1)",
        "least(up, down, 1)",
    )


def _neighbourhoods(
    arcs: DataFrame, held: DataFrame, values: int, id_type: str, tasks: int
) -> DataFrame:
    """Send each vertex its neighbours' values and its own, and fold them."""
    # A hash join spares sorting the edges. Its partitions are sized by them, so a side fits.
    around = arcs.repartition(tasks, "dst").join(
        held.withColumnRenamed("id", "dst").repartition(tasks, "dst").hint("shuffle_hash"), "dst"
    )
    own = held.select("id", sql.transform("codes", lambda code: code + values))
    return (
        around.selectExpr("src as id", "codes")
        .union(own)
        .repartition(tasks, "id")
        .mapInArrow(
            partial(spark_tasks.fold_neighbours, values),
            f"id {id_type}, held array<int>, cover array<int>",
        )
    )
