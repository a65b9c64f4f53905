"""The one way in: tables and options go in, and sources or a tidy graph come out.

The engine is chosen here, because that depends on where the tables are and on their size.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, repeat
from typing import Any

from cspm_spark.arguments import with_defaults
from cspm_spark.dataflow import session
from cspm_spark.dataflow.machine import machine_memory
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError
from cspm_spark.inputs.decisions import recording
from cspm_spark.inputs.meaning.attribute_tables import Visible
from cspm_spark.inputs.meaning.graph import Graph, read_graph
from cspm_spark.inputs.meaning.tables import Reading
from cspm_spark.inputs.meaning.values import StoredReading
from cspm_spark.inputs.names import id_column
from cspm_spark.inputs.readers.in_memory import GraphParts, graph_source, is_from
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.sources import CATALOG, open_source
from cspm_spark.options import ReadingOptions, RunOptions, reading_options, targets_of
from cspm_spark.progress import log
from cspm_spark.storage.locating import is_remote, locate, needs_spark
from cspm_spark.storage.locations import Location


@dataclass(frozen=True)
class Input:
    """Tables that are open but not yet read, and the place for what comes of them."""

    sources: Mapping[str, list[Source]]  # by role
    options: ReadingOptions
    spark: SparkSession | None  # none for the local engine
    reason: str  # for that engine
    output: Location | None
    overwrite: bool
    partitions: int | None
    decisions: list[str]  # those that opening the tables took
    directed: bool | None = None  # if a flag, a model or NetworkX has said
    mined: StoredReading = field(default_factory=StoredReading)

    def graph(self, visible: Visible | None = None) -> Graph:
        reading = self.sources, self.options, self.spark, bool(self.directed), self.mined, visible
        with recording([*self.decisions]) as decisions:
            graph = read_graph(*reading)
        return replace(graph, decisions=decisions, may_have_direction=self.directed is None)

    def open_beside(self, table: Any, role: str) -> Source:
        """A further table, which has no say in the engine."""
        source = open_source(table, role, self.options, self.spark)
        _keep_apart(self.output, source)
        return source


def open_tables(
    tables: Mapping[str, Any], asked: Mapping[str, Any], versions: Reading | None = None
) -> Input:
    """`tables` has a table or a list of them for some of `names.ROLES`. `asked` are a job's
    options, and `versions` is a model's record of its input."""
    options, run = reading_options(asked), with_defaults(RunOptions, asked)
    engine, given, output = run["engine"], run["spark"], run["output"]
    tables = {
        role: [*t] if isinstance(t, list | tuple) and t else [t] for role, t in tables.items()
    }
    every = [*chain(*tables.values())]
    reason = _why_spark([*every, output], given) if engine == "auto" else "as asked"
    spark = _session(every, given) if reason and engine != "local" else None
    sources, decisions = _open_all(tables, options, spark, versions or {})
    if not reason:
        needed, memory = sum(s.memory for s in chain(*sources.values())), machine_memory()
        reason = "the input fits in memory"
        if needed > memory / 2:
            reason = f"the input needs about {needed / 2**30:.1f} of {memory / 2**30:.1f} GiB"
            spark = session.get_session()
            if any(isinstance(table, str) and is_remote(table) for table in every):
                # They are opened again as Spark reaches them.
                sources, decisions = _open_all(tables, options, spark, versions or {})
    log.info("engine: %s (%s)", "spark" if spark else "local", reason)
    folder = None if output is None else locate(output, spark or given)
    for source in chain(*sources.values()):
        _keep_apart(folder, source)
    return Input(
        sources, options, spark, reason, folder, run["overwrite"], run["partitions"], decisions
    )


def _open_all(
    tables: Mapping[str, Any],
    options: ReadingOptions,
    spark: SparkSession | None,
    versions: Reading,
) -> tuple[dict[str, list[Source]], list[str]]:
    """A graph file that is given for both roles is parsed once."""
    sources: dict[str, list[Source]] = {role: [] for role in tables}
    by_path, decisions = dict[str, Source](), list[str]()
    for role, some in tables.items():
        record = versions.get(role) or {}
        origins = chain([record], record.get("more", ()), repeat({}))
        for table, origin in zip(some, origins, strict=False):
            path = str(table) if isinstance(table, str | os.PathLike) else ""
            if role == "attributes" and (edges := by_path.get(path)):
                # Only a workbook, or a table with a column of ids, can be read in a second way.
                again = (
                    edges.format == "xlsx"
                    or id_column(edges.schema.names, options)
                    or targets_of(options)
                )
                table = edges.own_attributes() if edges.attributes or not again else table
            with recording(decisions):
                sources[role].append(open_source(table, role, options, spark, origin))
            if role == "edges" and path:
                by_path[path] = sources[role][-1]
    return sources, decisions


def open_graph(
    edges: Any, attributes: Any, options: Mapping[str, Any], versions: Reading | None = None
) -> Input:
    directed = options.get("directed")
    if attributes is None and is_from(edges, "graphframes"):
        edges, attributes = edges.edges, edges.vertices
    elif is_from(edges, "networkx"):
        if attributes is not None:
            raise InputError("a NetworkX graph carries its attributes; give no attribute table")
        directed = edges.is_directed() if directed is None else directed
        edges = graph_source(GraphParts.of(edges), "the NetworkX graph")
        attributes = edges.own_attributes()
    elif attributes is None and isinstance(edges, str | os.PathLike):
        attributes = edges
    elif attributes is None:
        raise InputError("give an attribute table beside the edges, or a whole graph alone")
    given = open_tables({"edges": edges, "attributes": attributes}, options, versions)
    return replace(given, directed=directed)


def _keep_apart(output: Location | None, source: Source) -> None:
    if output and any(map(output.holds, source.files)):
        raise InputError(f"the output {output} holds the {source.label}; choose another")
    if output and source.location and source.location.holds(output):
        raise InputError(f"the output {output} lies in the {source.label}; choose another")


def _why_spark(places: list[Any], spark: SparkSession | None) -> str | None:
    paths = [os.fspath(place) for place in places if isinstance(place, str | os.PathLike)]
    reasons = {
        "running under spark-submit": session.UNDER_SPARK_SUBMIT,
        "a Spark session was given": spark is not None,
        "SPARK_REMOTE is set": "SPARK_REMOTE" in os.environ,
        "the input is a Spark DataFrame": any(is_from(place, "pyspark") for place in places),
        "the input is a catalog table": any(path.startswith(CATALOG) for path in paths),
        "a path is remote": any(map(needs_spark, paths)),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _session(tables: list[Any], given: SparkSession | None) -> SparkSession:
    frames = (table for table in tables if is_from(table, "pyspark"))
    owners = (frame.sparkSession for frame in frames if hasattr(frame, "sparkSession"))
    return next(owners, None) or given or session.get_session()
