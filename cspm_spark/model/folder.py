"""A model's folder: how it is published, and which tables it holds."""

from collections.abc import Container
from dataclasses import replace

import pyarrow as pa

from cspm_spark.model.manifest import MANIFEST, Manifest, checked_parts, read_manifest
from cspm_spark.model.schemas import FINDINGS, LARGE, MIXING, POSITIONS, SCHEMAS, WITH_MIXING
from cspm_spark.model.stored_table import StoredTable
from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing.choosing import publication_of
from cspm_spark.storage.publishing.publication import OutputKind, Publication
from cspm_spark.storage.publishing.reading import content

BRIEF_BUDGET = 8  # MiB, for a model that ends with its use, and so cannot miss its folder later


def model_publication(output: Location, overwrite: bool) -> Publication:
    kind = OutputKind("a model", MANIFEST, read_manifest, [MANIFEST, POSITIONS, *SCHEMAS])
    return publication_of(output, overwrite, kind)


def read_folder(folder: Location, budget: int) -> tuple[Manifest, dict[str, StoredTable]]:
    manifest = read_manifest(folder)
    tables = stored_tables(manifest, folder, folder, budget)
    for name in (FINDINGS, MIXING):
        if manifest.get(name) and name not in tables:  # saved again by an earlier release
            manifest[name] = None
    return manifest, tables


def stored_tables(
    manifest: Manifest,
    folder: Location,
    home: Location,
    budget: int,
    copied: Container[str] = SCHEMAS,
) -> dict[str, StoredTable]:
    """Of the model in `folder`, which is or will be published as `home`.

    The files of those that are `copied` go into memory, but for large tables over `budget` MiB.
    """
    parts, record = checked_parts(manifest, folder), (folder / MANIFEST).read()
    small = sum(part.size for name in LARGE for part in parts.get(name, ())) <= budget << 20
    tables = {}
    for name in (n for n in (*SCHEMAS, POSITIONS) if n in parts):
        schema = SCHEMAS.get(name)
        if schema and name == FINDINGS and MIXING not in parts:
            schema = pa.schema(column for column in schema if column.name not in WITH_MIXING)
        table = StoredTable(parts[name], schema, lambda: content(home / MANIFEST) == record)
        if name in copied and (small or name not in LARGE):
            table = table.in_memory()
        moved = [part._replace(location=home / name / part.location.name) for part in table.parts]
        tables[name] = replace(table, parts=moved)
    return tables
