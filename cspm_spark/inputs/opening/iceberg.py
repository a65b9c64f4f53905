"""Iceberg tables without their catalog, whose metadata `pyiceberg` reads."""

import io
import re
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
from pyiceberg import expressions
from pyiceberg.io import FileIO, InputFile
from pyiceberg.manifest import FileFormat
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import DataScan, FileScanTask
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.metadata import TableMetadata
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform

from cspm_spark.arrays.compiling import Ints
from cspm_spark.errors import InputError, first_line
from cspm_spark.inputs.casts import contains, plain_schema
from cspm_spark.inputs.conditions import Condition
from cspm_spark.inputs.opening.listing import (
    Files,
    FolderColumns,
    Snapshot,
    Version,
    VersionGone,
    unsupported,
)
from cspm_spark.storage.locations import Entry, Location
from cspm_spark.storage.parquet_files import read_file

_VERSION = re.compile(r"v?(\d+)[-.].*metadata\.json(\.gz)?")
_HINT = "version-hint.text"
_TESTS: dict[str, Any] = {
    "in": expressions.In,
    "not in": expressions.NotIn,
    "<": expressions.LessThan,
    "<=": expressions.LessThanOrEqual,
    ">": expressions.GreaterThan,
    ">=": expressions.GreaterThanOrEqual,
}


class _File(InputFile):
    def __init__(self, place: Location) -> None:
        super().__init__(str(place))
        self._place = place

    def __len__(self) -> int:
        return len(self._place.read())

    def exists(self) -> bool:
        return self._place.exists()

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(self._place.read())


class _MetadataReader(FileIO):
    """Through our own file systems, so that `pyiceberg` needs no way of its own to get in."""

    def __init__(self, find: Callable[[str], Location]) -> None:
        super().__init__()
        self._find = find

    def new_input(self, location: str) -> InputFile:
        return _File(self._find(location))

    def new_output(self, location: Any) -> Any:
        raise PermissionError("an input table is never changed")

    delete = new_output


def _current(root: Location, label: str, is_pinned: bool) -> Location:
    """A commit that failed leaves its metadata file too, so only a catalog or a hint tells which
    is current. Any later file still describes a snapshot that is pinned."""
    places = (entry.location for entry in (root / "metadata").children())
    found = {place: int(match[1]) for place in places if (match := _VERSION.fullmatch(place.name))}
    if (file := root / "metadata" / _HINT).exists():
        hint = file.read().decode(errors="replace").strip()
        # Hadoop's catalog commits by a rename to vN, and writes the hint afterwards.
        renamed = {p: n for p, n in found.items() if p.name.startswith("v") and hint.isdecimal()}
        found = renamed or {p: 0 for p in found if p.name in (hint, f"{hint}.metadata.json")}
    elif not is_pinned:
        found = {}
    if not found:
        raise InputError(
            f"{label} is in an Iceberg table without a {_HINT}, so only its catalog knows which "
            f"metadata file is current. Give the path of that file in {root / 'metadata'}, or "
            "table:NAME with Spark's Iceberg connector"
        )
    return max(found, key=found.__getitem__)


def _positions(place: Location, format_: FileFormat) -> dict[str, Ints]:
    """Those that a delete file lists, by the data file's URI."""
    if format_ == FileFormat.PUFFIN:
        vectors = deletion_vectors_from_puffin_file(PuffinFile(place.read()))
        return {v.referenced_data_file: np.asarray(v.to_vector()) for v in vectors}
    rows = read_file(place, ["file_path", "pos"])
    by_file = rows.group_by("file_path").aggregate([("pos", "list")])
    lists = zip(by_file["file_path"], by_file["pos_list"], strict=True)
    return {uri.as_py(): np.asarray(positions.values) for uri, positions in lists}


def _pruning(conditions: list[Condition], schema: pa.Schema) -> Any:
    tests: list[Any] = []
    for condition in (condition.among(schema.names) for condition in conditions):
        name, test = condition.column, condition.test
        if name in schema.names and (operands := condition.operands(schema.field(name).type)):
            tests.append(_TESTS[test](name, operands if test.endswith("in") else operands[0]))
    return reduce(expressions.And, tests, expressions.AlwaysTrue())  # type: ignore[arg-type]


def snapshot_of(
    root: Location,
    label: str,
    version: Version | None,
    conditions: list[Condition],
    file: Location | None,
) -> Snapshot:
    """`file` is the metadata file, if the user has named one."""
    try:
        metadata = FromInputFile.table_metadata(
            _File(file or _current(root, label, version is not None))
        )
        metadata = _as_of(metadata, label, version) if version else metadata
        return _snapshot(metadata, root, label, conditions)
    except FileNotFoundError as error:
        raise (error if version is None else VersionGone(label, version.snapshot)) from None
    except (InputError, OSError):
        raise
    except Exception as error:  # pyiceberg's errors have no common class
        why = f"metadata or delete files that cannot be read ({first_line(error)})"
        raise unsupported(label, "Iceberg", why) from None


def _as_of(metadata: TableMetadata, label: str, version: Version) -> TableMetadata:
    if (then := metadata.snapshot_by_id(version.snapshot)) is None:
        raise VersionGone(label, version.snapshot)
    ids = (version.schema, then.schema_id, metadata.current_schema_id)
    schema = next(number for number in ids if number is not None)
    return metadata.model_copy(
        update={"current_snapshot_id": version.snapshot, "current_schema_id": schema}
    )


def _snapshot(
    metadata: TableMetadata, root: Location, label: str, conditions: list[Condition]
) -> Snapshot:
    def find(uri: str) -> Location:
        """Below `root`, so that a copy of a table never reads the original."""
        if not uri.startswith(home := metadata.location.rstrip("/") + "/"):
            raise unsupported(label, "Iceberg", "files outside its folder")
        return root / uri.removeprefix(home)

    positions = cache(_positions)  # each data file may be given the deletes of its whole partition

    def deleted(task: FileScanTask, rows: int) -> Ints:
        listings = (positions(find(f.file_path), f.file_format) for f in task.delete_files)
        none = np.empty(0, np.int64)
        return np.concatenate([listing.get(task.file.file_path, none) for listing in listings])

    current = metadata.schema()
    if any(column.initial_default is not None for column in current.fields):
        raise unsupported(label, "Iceberg", "default values")
    schema, names = plain_schema(current.as_arrow()), {c.field_id: c.name for c in current.fields}
    entries, values, deletes, specs = [], {}, {}, set()
    for task in DataScan(
        metadata, _MetadataReader(find), _pruning(conditions, schema)
    ).plan_files():
        file, place = task.file, find(task.file.file_path)
        for format_ in (one.file_format for one in (file, *task.delete_files)):
            if format_ not in (FileFormat.PARQUET, FileFormat.PUFFIN):
                raise unsupported(label, "Iceberg", f"{format_.value} files")
        entries.append(Entry(place, file.file_size_in_bytes, False))
        specs.add(file.spec_id)
        values[place.path] = {
            names[key.source_id]: file.partition[number]
            for number, key in enumerate(metadata.specs()[file.spec_id].fields)
            if isinstance(key.transform, IdentityTransform) and key.source_id in names
        }
        if task.delete_files:
            deletes[place.path] = partial(deleted, task)
    mapping = metadata.name_mapping()  # for files that were added as they were, without ids
    ids = {name: known.field_id for known in mapping or () for name in known.names}

    def column_of(stored: pa.Field) -> str | None:
        if number := (stored.metadata or {}).get(b"PARQUET:field_id"):
            return names.get(int(number))
        return names.get(ids.get(stored.name) or -1) if ids else str(stored.name)

    types = {(c.field_id, str(c.field_type)) for past in metadata.schemas for c in past.fields}
    changed = {
        names.get(n) for n, _ in types - {(c.field_id, str(c.field_type)) for c in current.fields}
    }
    keys = {key for row in values.values() for key in row}
    return Snapshot(
        "Iceberg",
        Version(metadata.current_snapshot_id or 0, current.schema_id),
        schema,
        Files(
            label, entries, FolderColumns(pa.schema([c for c in schema if c.name in keys]), values)
        ),
        column_of,
        {c.name for c in schema if c.name in changed and contains(c.type, pa.types.is_struct)},
        deletes,
        len(specs) < 2,
    )
