"""The one way in: tables and options go in, and sources or a tidy graph come out.

The engine is chosen here, because that depends on where the tables are and on their size.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cspm_spark.errors import InputError
from cspm_spark.inputs.formats.in_memory import is_from, networkx_sources
from cspm_spark.inputs.formats.opening import CATALOG, open_source
from cspm_spark.inputs.formats.source import Source
from cspm_spark.inputs.meaning.graph import Graph, Visible, read_graph
from cspm_spark.inputs.meaning.values import Cuts
from cspm_spark.inputs.options import InputOptions
from cspm_spark.runtime import session
from cspm_spark.runtime.choices import EngineName, check_choice
from cspm_spark.runtime.locating import is_remote, locate, needs_spark
from cspm_spark.runtime.machine import machine_memory
from cspm_spark.runtime.progress import log
from cspm_spark.runtime.session import SparkSession
from cspm_spark.runtime.storage import Location


@dataclass(frozen=True)
class Input:
    """Tables that are open but not yet read, and the place for what comes of them."""

    sources: Mapping[str, Source]  # by role
    options: InputOptions
    spark: SparkSession | None  # none for the local engine
    reason: str  # for that engine
    output: Location | None
    directed: bool = False
    cuts: Cuts | None = None  # those of a stored model

    def graph(self, visible: Visible | None = None) -> Graph:
        tables = self.sources["edges"], self.sources["attributes"]
        return read_graph(*tables, self.options, self.spark, self.directed, self.cuts, visible)

    def open_beside(self, table: Any, role: str) -> Source:
        """A further table, which has no say in the engine."""
        source = open_source(table, role, self.options, self.spark)
        _keep_apart(self.output, source)
        return source


def open_tables(
    tables: Mapping[str, Any],
    engine: str,
    options: InputOptions | None,
    spark: SparkSession | None,
    output: Any,
) -> Input:
    """The keys of `tables` are among `names.ROLES`."""
    check_choice("--engine", engine, EngineName)
    options, given = options or InputOptions(), spark
    reason = _why_spark([*tables.values(), output], spark) if engine == "auto" else "as asked"
    spark = _session(tables, given) if reason and engine != "local" else None
    sources = {role: open_source(table, role, options, spark) for role, table in tables.items()}
    if not reason:
        needed, memory = sum(source.memory for source in sources.values()), machine_memory()
        reason = "the input fits in memory"
        if needed > memory / 2:
            reason = f"the input needs about {needed / 2**30:.1f} of {memory / 2**30:.1f} GiB"
            spark = session.get_session()
            for role, table in tables.items():
                if isinstance(table, str) and is_remote(table):  # now as Spark reaches it
                    sources[role] = open_source(table, role, options, spark)
    log.info("engine: %s (%s)", "spark" if spark else "local", reason)
    folder = None if output is None else locate(output, spark or given)
    for source in sources.values():
        _keep_apart(folder, source)
    return Input(sources, options, spark, reason, folder)


def open_graph(
    edges: Any,
    attributes: Any,
    directed: bool | None,
    engine: str,
    options: InputOptions | None,
    spark: SparkSession | None,
    output: Any = None,
) -> Input:
    if attributes is None and is_from(edges, "graphframes"):
        edges, attributes = edges.edges, edges.vertices
    elif is_from(edges, "networkx"):
        if attributes is not None:
            raise InputError("a NetworkX graph carries its attributes; give no attribute table")
        directed = edges.is_directed() if directed is None else directed
        edges, attributes = networkx_sources(edges, directed)
    elif attributes is None:
        raise InputError("give an attribute table beside the edges, or a NetworkX graph alone")
    given = open_tables({"edges": edges, "attributes": attributes}, engine, options, spark, output)
    return replace(given, directed=bool(directed))


def open_as_mined(
    manifest: dict[str, Any],
    edges: Any,
    attributes: Any,
    engine: str,
    options: InputOptions | None,
    spark: SparkSession | None,
    output: Any = None,
) -> Input:
    """To be read as a model's own graph was, unless `options` says otherwise."""
    options = options or InputOptions(**manifest["options"]["input"])
    directed = manifest["options"]["directed"]
    given = open_graph(edges, attributes, directed, engine, options, spark, output)
    return replace(given, cuts=manifest["reading"]["cuts"])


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


def _session(tables: Mapping[str, Any], given: SparkSession | None) -> SparkSession:
    frames = (table for table in tables.values() if is_from(table, "pyspark"))
    owners = (frame.sparkSession for frame in frames if hasattr(frame, "sparkSession"))
    return next(owners, None) or given or session.get_session()
