"""From what the user named to a source."""

import os
import re
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

from cspm_spark.dataflow.session import SparkSession, get_session
from cspm_spark.errors import InputError, first_line, redacted
from cspm_spark.inputs.conditions import Condition, parse_conditions
from cspm_spark.inputs.files.folders import as_spark_reads, finished_files
from cspm_spark.inputs.files.lakes import Lakes
from cspm_spark.inputs.files.listing import Files, find_files
from cspm_spark.inputs.files.snapshot import VersionGone
from cspm_spark.inputs.names import ROLES, id_column
from cspm_spark.inputs.options import InputOptions, declared_format
from cspm_spark.inputs.readers.catalog import catalog_table, in_catalog
from cspm_spark.inputs.readers.in_memory import table_source
from cspm_spark.inputs.readers.parquet import ParquetSource
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.views import Flattened, Narrowed, Numbered
from cspm_spark.progress import log
from cspm_spark.storage.locating import locate
from cspm_spark.storage.locations import Entry, Location
from cspm_spark.storage.parquet_files import MAGIC

CATALOG = "table:"
_TABLE_NAME = re.compile(r"\w+(\.\w+){0,2}")


def open_source(
    table: Any,
    role: str,
    options: InputOptions,
    spark: SparkSession | None,
    origin: Mapping[str, Any] | None = None,
) -> Source:
    """`role` is one of `names.ROLES`. A lake table is opened at the version in `origin`, if any."""
    where = {"edges": options.edges_where, "attributes": options.attributes_where}.get(role)
    conditions = parse_conditions(where, f"--{role}-where")
    if isinstance(table, Source):
        source = table
    elif isinstance(table, str | os.PathLike):
        path, origin = os.fspath(table), origin or {}
        label = f"{role} {redacted(path)!r}"
        opened = partial(_open_path, path, label, role, options, conditions, spark)
        try:
            source = opened(origin.get("snapshot"))
        except VersionGone:
            if origin["source"] == label:
                raise
            log.warning(  # it may be a copy, with versions of its own
                "%s lacks the model's version %d, or has vacuumed it; reading the latest",
                label,
                origin["snapshot"],
            )
            source = opened(None)
    else:
        source = table_source(table, f"the {role} table")
    named = [v for k, v in asdict(options).items() if k.endswith("_column") and v]
    named += [condition.column for condition in conditions]
    if nested := [name for name in named if "." in name and name not in source.schema.names]:
        source = Flattened(source, nested)
    source = _with_ids(source, role, options)
    if conditions:
        log.info("%s: only where %s", source.label, where)
    return Narrowed(source, conditions) if conditions else source


def _with_ids(source: Source, role: str, options: InputOptions) -> Source:
    """Row numbers take the place of any ids that the table has."""
    columns, (marks, _) = source.schema.names, ROLES[role]
    if role == "attributes" and options.row_ids is not None and source.format != "node-link":
        return Numbered(
            source, id_column(columns, options) or options.id_column or "id", options.row_ids
        )
    index = source.row_index if Numbered.can_count(source) else None
    if index and not marks(columns, options) and marks([*columns, index[0]], options):
        return Numbered(source, *index)
    return source


def _open_path(
    path: str,
    label: str,
    role: str,
    options: InputOptions,
    conditions: list[Condition],
    spark: SparkSession | None,
    version: int | None,
) -> Source:
    if path.startswith(CATALOG):
        return catalog_table(path.removeprefix(CATALOG), label, spark or get_session(), version)

    def choose(root: Location) -> list[Entry]:
        lakes.refuse_any(entries := finished_files(root))
        return as_spark_reads(root, entries)

    try:
        location = locate(path, spark)
        if (
            spark
            and _TABLE_NAME.fullmatch(path)
            and not location.exists()
            and in_catalog(path, spark)
        ):
            return catalog_table(path, label, spark, version)
        lakes = Lakes(location, label)
        if lake := lakes.open(conditions, version):
            source: Source = ParquetSource(lake.files, lake.snapshot)
            source.lies_in(lake.root, lake.files)
            return Narrowed(source, lake.conditions) if lake.conditions else source
        files = find_files(location, label, choose).pruned(conditions)
        source = _file_source(files, role, options, spark)
        source.lies_in(location if location.exists() else None, files)
    except OSError as error:
        raise InputError(f"cannot read {label}: {first_line(error)}") from None
    return source


def _file_source(
    files: Files, role: str, options: InputOptions, spark: SparkSession | None
) -> Source:
    declared = declared_format(options, role)
    by_name = any(entry.location.name.endswith((".parquet", ".pq")) for entry in files.entries)
    if declared == "parquet" or (
        declared is None and (by_name or files.entries[0].location.read(0, len(MAGIC)) == MAGIC)
    ):
        return ParquetSource(files)
    # These parsers take a moment to import.
    from cspm_spark.inputs.readers.documents import document_format, open_document
    from cspm_spark.inputs.readers.text_tables import TextSource

    if format_ := document_format(files, declared, options):
        return open_document(files, format_, role, options)
    return TextSource(files, role, options, spark)
