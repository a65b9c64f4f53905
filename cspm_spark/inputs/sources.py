"""The one way in: tables and options go in, and sources or a tidy graph come out.

The engine is chosen here, because that depends on where the tables are and on their size.
"""

import os
import re
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arguments import with_defaults
from cspm_spark.dataflow import session
from cspm_spark.dataflow.machine import machine_memory
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import SparkSession, get_session
from cspm_spark.dataflow.spark_partitions import frame_of
from cspm_spark.errors import InputError, first_line, flag, redacted
from cspm_spark.inputs.columns.values import StoredReading
from cspm_spark.inputs.conditions import Condition
from cspm_spark.inputs.decisions import decide, recording
from cspm_spark.inputs.graph import Graph, Visible, read_graph
from cspm_spark.inputs.names import ROLES, id_column
from cspm_spark.inputs.opening import listing
from cspm_spark.inputs.opening.lakes import Lakes
from cspm_spark.inputs.opening.listing import Files, Version, VersionGone
from cspm_spark.inputs.parsing import objects
from cspm_spark.inputs.parsing.dialects import note_first_row
from cspm_spark.inputs.parsing.objects import GraphParts
from cspm_spark.inputs.parsing.parquet import parquet_source
from cspm_spark.inputs.parsing.source import Source
from cspm_spark.inputs.samples import Reading
from cspm_spark.options import (
    ReadingOptions,
    RunOptions,
    declared_format,
    reading_options,
    targets_of,
)
from cspm_spark.outputs import Deliver, delivery
from cspm_spark.progress import log
from cspm_spark.storage.locating import is_remote, locate, needs_spark
from cspm_spark.storage.locations import Entry, Location
from cspm_spark.storage.parquet_files import MAGIC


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

    def delivery(self, command: str) -> AbstractContextManager[Deliver]:
        return delivery(command, self.output, self.overwrite)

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
                has_ids = id_column(edges.schema.names, options) or targets_of(options)
                again = edges.format == "xlsx" or has_ids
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
    if attributes is None and objects.is_from(edges, "graphframes"):
        edges, attributes = edges.edges, edges.vertices
    elif objects.is_from(edges, "networkx"):
        if attributes is not None:
            raise InputError("a NetworkX graph carries its attributes; give no attribute table")
        directed = edges.is_directed() if directed is None else directed
        edges = objects.graph_source(GraphParts.of(edges), "the NetworkX graph")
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
        "the input is a Spark DataFrame": any(
            objects.is_from(place, "pyspark") for place in places
        ),
        "the input is a catalog table": any(path.startswith(CATALOG) for path in paths),
        "a path is remote": any(map(needs_spark, paths)),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _session(tables: list[Any], given: SparkSession | None) -> SparkSession:
    frames = (table for table in tables if objects.is_from(table, "pyspark"))
    owners = (frame.sparkSession for frame in frames if hasattr(frame, "sparkSession"))
    return next(owners, None) or given or session.get_session()


# From what the user named to a source: its chosen rows, nested fields and rows' numbers.

CATALOG = "table:"
_TABLE_NAME = re.compile(r"\w+(\.\w+){0,2}")


def open_source(
    table: Any,
    role: str,
    options: ReadingOptions,
    spark: SparkSession | None,
    origin: Mapping[str, Any] | None = None,
) -> Source:
    """`role` is one of `names.ROLES`. A lake table is opened at the version in `origin`, if any."""
    where: Any = options.get(f"{role}_where")
    conditions = []
    if where and where.strip():
        from cspm_spark.inputs.sql import parse_conditions

        conditions = parse_conditions(where, flag(f"{role}_where"))
    if isinstance(table, Source):
        source = table
    elif isinstance(table, str | os.PathLike):
        path, origin = os.fspath(table), origin or {}
        label = f"{role} {redacted(path)!r}"
        opened = partial(_open_path, path, label, role, options, conditions, spark)
        try:
            source = opened(
                Version(origin["snapshot"], origin.get("schema")) if "snapshot" in origin else None
            )
        except VersionGone:
            if origin["source"] == label:
                raise
            decide(  # it may be a copy, with versions of its own
                f"{label} lacks the model's version {origin['snapshot']}, so the latest is read",
                "give the model's own table to read that version",
            )
            source = opened(None)
    else:
        source = objects.table_source(table, f"the {role} table", conditions)
    if source.dialect and source.dialect.first_row:
        note_first_row(source.label, source.dialect.first_row)
    named = [v for k, v in options.items() if k.endswith("_column") and isinstance(v, str)]
    named += [*targets_of(options), *options["ids_within"], *(test.column for test in conditions)]
    if nested := [name for name in named if "." in name and name not in source.schema.names]:
        source = flattened(source, nested)
    source = _with_ids(source, role, options)
    if conditions:
        log.info("%s: only where %s", source.label, where)
    return filtered(source, conditions) if conditions else source


def _with_ids(source: Source, role: str, options: ReadingOptions) -> Source:
    """Row numbers take the place of any ids that the table has."""
    columns, (marks, _) = source.schema.names, ROLES[role]
    if role == "attributes" and options["row_ids"] is not None and source.format != "node-link":
        return with_row_numbers(
            source, id_column(columns, options) or options["id_column"] or "id", options["row_ids"]
        )
    index = source.row_index if can_count(source) else None
    if index and not marks(columns, options) and marks([*columns, index[0]], options):
        return with_row_numbers(source, *index)
    return source


def _open_path(
    path: str,
    label: str,
    role: str,
    options: ReadingOptions,
    conditions: list[Condition],
    spark: SparkSession | None,
    version: Version | None,
) -> Source:
    if path.startswith(CATALOG):
        return objects.catalog_table(
            path.removeprefix(CATALOG), label, spark or get_session(), conditions, version
        )

    def choose(root: Location) -> list[Entry]:
        lakes.refuse_any(entries := listing.finished_files(root))
        return listing.as_spark_reads(root, entries, options)

    try:
        location = locate(path, spark)
        if (
            spark
            and _TABLE_NAME.fullmatch(path)
            and not location.exists()
            and objects.in_catalog(path, spark)
        ):
            return objects.catalog_table(path, label, spark, conditions, version)
        lakes = Lakes(location, label)
        if lake := lakes.open(conditions, version):
            source = _lying_in(lake.root, lake.files, parquet_source(lake.files, lake.snapshot))
            return filtered(source, lake.conditions) if lake.conditions else source
        files = listing.find_files(location, label, choose).pruned(conditions)
        source = _file_source(files, role, options, spark)
        return _lying_in(location if location.exists() else None, files, source)
    except OSError as error:
        raise InputError(f"cannot read {label}: {first_line(error)}") from None


def _lying_in(location: Location | None, files: Files, source: Source) -> Source:
    places = tuple(entry.location for entry in files.entries)
    return replace(source, location=location, met=files.met, files=places)


def _file_source(
    files: Files, role: str, options: ReadingOptions, spark: SparkSession | None
) -> Source:
    declared = declared_format(options, role)
    by_name = any(entry.location.name.endswith((".parquet", ".pq")) for entry in files.entries)
    if declared == "parquet" or (
        declared is None and (by_name or files.entries[0].location.read(len(MAGIC)) == MAGIC)
    ):
        return parquet_source(files)
    # These parsers take a moment to import.
    from cspm_spark.inputs.parsing.documents import document_format, open_document
    from cspm_spark.inputs.parsing.text_tables import text_source

    if format_ := document_format(files, declared, options):
        return open_document(files, format_, role, options)
    return text_source(files, role, options, spark)


def filtered(whole: Source, conditions: list[Condition]) -> Source:
    asked = [c._replace(column=whole.columns.require(c.column, c.flag)) for c in conditions]
    for test in [test for test in asked if test not in whole.met]:
        whole = whole.through(test.filter, [test.column])
    return replace(
        whole,
        incidental=(*whole.incidental, *(test.column for test in asked)),
        constant=(*whole.constant, *(test.column for test in asked if test.fixes)),
    )


def flattened(whole: Source, named: list[str]) -> Source:
    """A nested field that is named, as in `labels.host`, is a column in its parent's place."""
    parents = [c for c in whole.schema.names if any(name.startswith(f"{c}.") for name in named)]
    return whole.through(partial(_flat, named), parents)


def can_count(table: Source) -> bool:
    ordered = ("parquet", "csv", "edgelist", "jsonl", "xlsx", "table in memory")
    return table.format in ordered and len(table.files) < 2


def with_row_numbers(whole: Source, name: str, first: int, step: int = 1) -> Source:
    """With a column that counts the rows. This process reads them, since Spark keeps no order."""
    if not can_count(whole):
        raise InputError(
            f"the rows of {whole.label} have no set order; give one Parquet, CSV or JSON Lines "
            f"file, or add a column of ids and drop {flag('row_ids')}"
        )

    def read(schema: pa.Schema, spark: SparkSession | None) -> Frame:
        stored = [other for other in schema.names if other != name] or whole.schema.names[:1]
        none = whole.schema.empty_table().select(stored)
        table = pa.concat_tables([none, *whole.read(stored, None).collect()])
        numbers = first + step * np.arange(len(table))
        return frame_of(
            pa.table({n: numbers if n == name else table[n] for n in schema.names}), spark
        )

    schema = pa.schema([(name, pa.int64()), *(c for c in whole.schema if c.name != name)])
    return replace(whole, reader=read, schema=schema, untyped=whole.untyped - {name})


def _flat(named: list[str], table: pa.Table) -> pa.Table:
    columns: dict[str, pa.Array] = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        inside = [one for one in named if one.startswith(f"{name}.")]
        if inside and pa.types.is_struct(column.type):
            inner = _flat(inside, table.select([name]).flatten())
            columns |= dict(zip(inner.column_names, inner.columns, strict=True))
        elif inside and pa.types.is_map(column.type):
            columns |= {n: pc.map_lookup(column, n[len(name) + 1 :], "first") for n in inside}
        else:
            columns[name] = column
    return pa.table(columns)
