"""A model's folder: its manifest, its tables, and how it is published.

`manifest.json` is written last, and is the only proof that a folder is a whole model.
"""

import json
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from cspm_spark.dataflow.files import load_files, read_files
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import DataFrame, SparkSession
from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.meaning.sides import Sides
from cspm_spark.model.schemas import FINDINGS, LARGE, MIXING, POSITIONS, SCHEMAS, WITH_MIXING
from cspm_spark.storage.locating import is_classic
from cspm_spark.storage.locations import ArrowLocation, Entry, Location
from cspm_spark.storage.parquet_files import batches_in, new_part
from cspm_spark.storage.publishing.outputs import publication_of
from cspm_spark.storage.publishing.publication import OutputKind, Publication, content

FORMAT_VERSION = 3
MANIFEST = "manifest.json"

Manifest = dict[str, Any]
BRIEF_BUDGET = 8  # MiB, for a model that ends with its use, and so cannot miss its folder later


class DamagedModel(InputError):
    @property
    def fault(self) -> str:
        return str(self.args[0])

    def __str__(self) -> str:
        return f"{self.fault}; restore it, or mine again with {flag('overwrite', True)}"


def has_code_table(manifest: Manifest) -> bool:
    return bool(manifest["options"].get("code_table", True))


def has_exact_swaps(manifest: Manifest) -> bool:
    """Earlier releases estimated the mixing table in another way, and gave no importance."""
    return "swap_accuracy" in (manifest.get(MIXING) or {})


def sides_counted(manifest: Manifest, sides: Sides) -> Sides:
    """Those within which the findings were counted. Earlier releases took all sides together."""
    return sides if has_exact_swaps(manifest) else Sides()


def require_code_table(manifest: Manifest) -> None:
    if not has_code_table(manifest):
        raise InputError(
            f"this needs the code table, and the model was mined with {flag('code_table', False)}; "
            f"mine it again without that, and with {flag('overwrite', True)}"
        )


def write_manifest(manifest: Manifest, folder: Location, tables: Iterable[str]) -> Manifest:
    """Note the tables' part files, so that a reader can tell when one has gone or changed.

    Only small tables are read again for a checksum. Every page of Parquet has its own."""
    parts = {table: (folder / table).data_files() for table in tables}
    files = {table: {part.location.name: part.size for part in its} for table, its in parts.items()}
    small = (
        part
        for its in parts.values()
        if sum(p.size for p in its) <= BRIEF_BUDGET << 20
        for part in its
    )
    checksums = {_label(part): zlib.crc32(part.location.read()) for part in small}
    manifest = manifest | {"files": files, "checksums": checksums}
    (folder / MANIFEST).write_json(manifest)
    return manifest


def _label(part: Entry) -> str:
    """With its size, since an earlier release may save the file anew and keep the checksum."""
    return f"{part.location.parent.name}/{part.location.name}:{part.size}"


def read_manifest(folder: Location) -> Manifest:
    """The manifest of a model of any format version."""
    entry = folder.entry()
    if entry is None:
        raise InputError(f"the model {folder} does not exist; check the path")
    if not entry.is_folder or not (folder / MANIFEST).exists():
        raise InputError(f"{folder} has no {MANIFEST}, so it is not a finished model")
    try:
        manifest: Manifest = json.loads((folder / MANIFEST).read())
        if isinstance(manifest["format_version"], int) and (
            manifest["format_version"] > FORMAT_VERSION or "description_length" in manifest
        ):
            return manifest
    except (ValueError, KeyError, TypeError):
        pass
    raise DamagedModel(f"{folder / MANIFEST} is damaged or not a model's")


def checked_parts(manifest: Manifest, folder: Location) -> dict[str, list[Entry]]:
    """Each table's files, if this release can read them and they are as they were written."""
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {manifest['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}; upgrade cspm-spark"
        )
    if "files" not in manifest:
        raise DamagedModel(f"{folder / MANIFEST} lists no files")
    parts = {}
    for table, written in manifest["files"].items():
        parts[table] = (folder / table).data_files()
        if folder.in_object_store:  # an overwrite may be under way there, or may have failed
            parts[table] = [part for part in parts[table] if part.location.name in written]
        found = {part.location.name: part.size for part in parts[table]}
        for name in sorted(written.keys() | found.keys()):
            if found.get(name) != written.get(name):
                fault = "missing" if name not in found else "not as it was written"
                raise DamagedModel(f"{folder / table / name} is {fault}")
    return parts


@dataclass(frozen=True)
class StoredTable:
    parts: Sequence[Entry]
    schema: pa.Schema | None  # none if the files say it
    unchanged: Callable[[], bool]  # whether the folder still has the model that was opened
    checksums: Mapping[str, int]
    copies: Sequence[bytes] | None = None

    def in_memory(self) -> "StoredTable":
        return replace(self, copies=[*map(self._read, self.parts)])

    def _read(self, part: Entry) -> bytes:
        data, checksum = part.location.read(), self.checksums.get(_label(part))
        if checksum is not None and zlib.crc32(data) != checksum:
            raise DamagedModel(f"{part.location} is damaged")
        return data

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """At least one. They need not come in order."""
        schema = self.schema and pa.schema(map(self.schema.field, columns or self.schema.names))
        for part, data in zip(self.parts, self._files(), strict=True):
            for batch in batches_in(
                pa.BufferReader(data), part.location, schema.names if schema else None
            ):
                yield batch.cast(schema) if schema else batch

    def write(self, folder: Location) -> None:
        for number, data in enumerate(self._files()):
            new_part(folder, number).write(data)

    def to_spark(self, spark: SparkSession) -> DataFrame | None:
        """None if the files are gone, or were reached with settings that only pyarrow has."""
        first = self.parts[0].location
        only_arrow = isinstance(first, ArrowLocation) and first.root and is_classic(spark)
        if only_arrow or not self.unchanged():
            return None
        return load_files(spark, (part.location for part in self.parts), "parquet")

    def on_executors(self, spark: SparkSession, columns: list[str]) -> Frame | None:
        """None if Spark may lack the way to a store that pyarrow has opened."""
        files = [part.location for part in self.parts]
        if isinstance(files[0], ArrowLocation) and files[0].root:
            return None
        return read_files(spark, lambda path, file, _: batches_in(file, path, columns), files)

    @contextmanager
    def on_disk(self) -> Iterator[None]:
        """Around any reading of the files themselves."""
        try:
            yield
        except (OSError, InputError):
            if self.unchanged():
                raise
        if not self.unchanged():
            table = self.parts[0].location.parent
            raise InputError(
                f"the model {table.parent} has been replaced or deleted since it was opened, and "
                f"its table {table.name} was left on disk for its size; open the model again"
            )

    def _files(self) -> Iterator[bytes]:
        if self.copies is not None:
            yield from self.copies
            return
        for part in self.parts:
            with self.on_disk():
                data = self._read(part)
            yield data


def model_publication(output: Location, overwrite: bool) -> Publication:
    def recognise(folder: Location) -> None:
        """Also one whose manifest is damaged, if it has the tables that every model has."""
        if not all((folder / name).exists() for name in (MANIFEST, "standard_table", "coresets")):
            read_manifest(folder)

    kind = OutputKind("a model", MANIFEST, recognise, [MANIFEST, POSITIONS, *SCHEMAS])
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
    tables, lacking = (
        {},
        {
            FINDINGS: () if MIXING in parts else WITH_MIXING,
            MIXING: () if has_exact_swaps(manifest) else ("step",),
        },
    )
    for name in (n for n in (*SCHEMAS, POSITIONS) if n in parts):
        schema = SCHEMAS.get(name)
        if schema and name in lacking:
            schema = pa.schema(column for column in schema if column.name not in lacking[name])
        table = StoredTable(
            parts[name],
            schema,
            lambda: content(home / MANIFEST) == record,
            manifest.get("checksums", {}),
        )
        if name in copied and (small or name not in LARGE):
            table = table.in_memory()
        moved = [part._replace(location=home / name / part.location.name) for part in table.parts]
        tables[name] = replace(table, parts=moved)
    return tables
