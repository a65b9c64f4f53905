"""Iceberg tables without their catalog, whose metadata `pyiceberg` reads."""

import io
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import pyarrow as pa
from pyiceberg import expressions
from pyiceberg.io import FileIO, InputFile
from pyiceberg.manifest import FileFormat
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import DataScan
from pyiceberg.table.metadata import TableMetadata
from pyiceberg.transforms import IdentityTransform

from cspm_spark.errors import InputError, first_line, listed
from cspm_spark.inputs.formats.conditions import Condition
from cspm_spark.inputs.formats.files import Files, Partitions
from cspm_spark.inputs.formats.snapshot import Snapshot, has_fields, unsupported
from cspm_spark.inputs.formats.source import plain_schema
from cspm_spark.runtime.storage import Entry, Location

_VERSION = re.compile(r"v?(\d+)[-.].*metadata\.json(\.gz)?")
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


class _Reader(FileIO):
    """Through our own file systems, so that `pyiceberg` needs no way of its own to get in."""

    def __init__(self, find: Callable[[str], Location]) -> None:
        super().__init__()
        self._find = find

    def new_input(self, location: str) -> InputFile:
        return _File(self._find(location))

    def new_output(self, location: Any) -> Any:
        raise PermissionError("an input table is never changed")

    delete = new_output


def _latest(root: Location, label: str) -> Location:
    places = (entry.location for entry in (root / "metadata").children())
    found = [(int(match[1]), p) for p in places if (match := _VERSION.fullmatch(p.name))]
    last = max((number for number, _ in found), default=0)
    if len(latest := [place for number, place in found if number == last]) != 1:
        raise InputError(
            f"{label} is in an Iceberg table whose catalog alone knows the current metadata file "
            f"({listed(p.name for p in latest)}); give that file's path, or table:NAME"
        )
    return latest[0]


def _pruning(conditions: list[Condition], schema: pa.Schema) -> Any:
    tests: list[Any] = []
    for condition in (condition.among(schema.names) for condition in conditions):
        name, test = condition.column, condition.test
        if name in schema.names and (operands := condition.operands(schema.field(name).type)):
            tests.append(_TESTS[test](name, operands if test.endswith("in") else operands[0]))
    return reduce(expressions.And, tests, expressions.AlwaysTrue())  # type: ignore[arg-type]


def iceberg_snapshot(
    root: Location, label: str, conditions: list[Condition], file: Location | None
) -> Snapshot:
    """`file` is the metadata file, if the user has named one."""
    try:
        metadata = FromInputFile.table_metadata(_File(file or _latest(root, label)))
        return _snapshot(metadata, root, label, conditions)
    except (InputError, OSError):
        raise
    except Exception as error:  # pyiceberg's errors have no common class
        why = f"metadata or delete files that cannot be read ({first_line(error)})"
        raise unsupported(label, "Iceberg", why) from None


def _snapshot(
    metadata: TableMetadata, root: Location, label: str, conditions: list[Condition]
) -> Snapshot:
    def find(uri: str) -> Location:
        """Below `root`, so that a copy of a table never reads the original."""
        if not uri.startswith(home := metadata.location.rstrip("/") + "/"):
            raise unsupported(label, "Iceberg", "files outside its folder")
        return root / uri.removeprefix(home)

    current = metadata.schema()
    if any(column.initial_default is not None for column in current.fields):
        raise unsupported(label, "Iceberg", "default values")
    schema, names = plain_schema(current.as_arrow()), {c.field_id: c.name for c in current.fields}
    entries, values, with_deletes, specs = [], {}, set(), set()
    for task in DataScan(metadata, _Reader(find), _pruning(conditions, schema)).plan_files():
        file, place = task.file, find(task.file.file_path)
        if file.file_format != FileFormat.PARQUET:
            raise unsupported(label, "Iceberg", f"{file.file_format.value} files")
        entries.append(Entry(place, file.file_size_in_bytes, False))
        specs.add(file.spec_id)
        values[place.path] = {
            names[key.source_id]: file.partition[number]
            for number, key in enumerate(metadata.specs()[file.spec_id].fields)
            if isinstance(key.transform, IdentityTransform) and key.source_id in names
        }
        if task.delete_files:
            with_deletes.add(place.path)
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
        metadata.current_snapshot_id or 0,
        schema,
        Files(label, entries, Partitions(pa.schema([c for c in schema if c.name in keys]), values)),
        column_of,
        {column.name for column in schema if column.name in changed and has_fields(column.type)},
        with_deletes,
        len(specs) < 2,
    )
