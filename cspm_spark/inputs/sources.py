"""From what the user named to a source: its chosen rows, nested fields and rows' numbers."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import SparkSession, get_session
from cspm_spark.dataflow.spark_partitions import frame_of
from cspm_spark.errors import InputError, first_line, flag, redacted
from cspm_spark.inputs.conditions import Condition
from cspm_spark.inputs.decisions import decide
from cspm_spark.inputs.files.folders import as_spark_reads, finished_files
from cspm_spark.inputs.files.lakes import Lakes
from cspm_spark.inputs.files.listing import Files, Version, VersionGone, find_files
from cspm_spark.inputs.names import ROLES, id_column
from cspm_spark.inputs.readers.in_memory import table_source
from cspm_spark.inputs.readers.parquet import parquet_source
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.readers.spark_tables import catalog_table, in_catalog
from cspm_spark.inputs.text.dialects import note_first_row
from cspm_spark.options import ReadingOptions, declared_format, targets_of
from cspm_spark.progress import log
from cspm_spark.storage.locating import locate
from cspm_spark.storage.locations import Entry, Location
from cspm_spark.storage.parquet_files import MAGIC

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
        source = table_source(table, f"the {role} table", conditions)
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
        return catalog_table(
            path.removeprefix(CATALOG), label, spark or get_session(), conditions, version
        )

    def choose(root: Location) -> list[Entry]:
        lakes.refuse_any(entries := finished_files(root))
        return as_spark_reads(root, entries, options)

    try:
        location = locate(path, spark)
        if (
            spark
            and _TABLE_NAME.fullmatch(path)
            and not location.exists()
            and in_catalog(path, spark)
        ):
            return catalog_table(path, label, spark, conditions, version)
        lakes = Lakes(location, label)
        if lake := lakes.open(conditions, version):
            source = _lying_in(lake.root, lake.files, parquet_source(lake.files, lake.snapshot))
            return filtered(source, lake.conditions) if lake.conditions else source
        files = find_files(location, label, choose).pruned(conditions)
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
    from cspm_spark.inputs.readers.documents import document_format, open_document
    from cspm_spark.inputs.readers.text_tables import text_source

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
