"""Delta tables, whose log `deltalake` reads."""

import json
import tempfile
from base64 import b85decode
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from string import ascii_lowercase, ascii_uppercase, digits
from typing import Any
from urllib.parse import unquote
from uuid import UUID

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from cspm_spark.arrays.compiling import Ints
from cspm_spark.errors import InputError, first_line, listed
from cspm_spark.inputs.casts import contains, plain_schema
from cspm_spark.inputs.opening import listing
from cspm_spark.inputs.opening.listing import Files, FolderColumns, Snapshot, Version, VersionGone
from cspm_spark.storage.locations import Entry, Location

_LOG = "_delta_log"
_OUTSIDE = "files outside its folder, as a shallow clone has"
_FROM_Z85 = str.maketrans(
    digits + ascii_lowercase + ascii_uppercase + ".-:+=^!/*?&<>()[]{}@%$#",
    digits + ascii_uppercase + ascii_lowercase + "!#$%&()*+-;<=>?@^_`{|}~",
)
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",  # a column of that type is still refused
    "variantType-preview",
}


@contextmanager
def _local_log(root: Location, label: str, version: int | None) -> Iterator[str]:
    """A copy from a checkpoint on, so that `deltalake` needs no way of its own to get in."""
    found = (root / _LOG).data_files(skip=lambda name: name.endswith((".crc", ".tmp")))
    files = {e.location.path.removeprefix(f"{root.path}/{_LOG}/"): e.location for e in found}
    numbers = {name: int(name[:20]) for name in files if name[:20].isdigit()}
    first = 0
    with suppress(KeyError, ValueError):  # the hint may be missing or empty
        first = json.loads(files["_last_checkpoint"].read())["version"]
    if version is not None:
        numbers = {name: n for name, n in numbers.items() if n <= version and "compact" not in name}
        starts = [n for name, n in numbers.items() if ".checkpoint" in name or not n]
        if not starts or version not in numbers.values():
            raise VersionGone(label, version)
        first = max((n for n in starts if n <= first), default=min(starts))
    with tempfile.TemporaryDirectory() as folder:
        for name, place in files.items():
            if name.startswith("_sidecars/") or numbers.get(name, -1) >= first:
                _put(Path(folder, _LOG, name), place.read())
        yield folder


def _put(file: Path, data: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(data)


def snapshot_of(root: Location, label: str, version: Version | None, *unused: object) -> Snapshot:
    try:
        with _local_log(root, label, version.snapshot if version else None) as folder:
            return _snapshot(DeltaTable(folder), root, label)
    except InputError:
        raise
    except (DeltaError, ValueError, KeyError) as error:
        raise listing.unsupported(
            label, "Delta", f"a log that cannot be read ({first_line(error)})"
        ) from None


def _deleted(
    root: Location, label: str, read: Callable[[Location], bytes], vector: Any, rows: int
) -> Ints:
    """`deltalake` decodes all vectors of a table at once, so it is given a table of one file."""
    if vector["storageType"] == "p":
        raise listing.unsupported(label, "Delta", _OUTSIDE)
    vector = dict(vector)
    column = {"name": "c", "type": "long", "nullable": True, "metadata": {}}
    features = dict.fromkeys(("readerFeatures", "writerFeatures"), ("deletionVectors",))
    about = {"id": "c", "format": {"provider": "parquet", "options": {}}, "configuration": {}}
    about |= {"schemaString": json.dumps({"type": "struct", "fields": [column]})}
    file: dict[str, Any] = {"path": "c", "size": 1, "modificationTime": 0, "dataChange": True}
    file |= {"partitionValues": {}, "stats": json.dumps({"numRecords": rows})}
    actions = (
        {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}},
        {"metaData": {**about, "partitionColumns": []}},
        {"add": {**file, "deletionVector": vector}},
    )
    try:
        with tempfile.TemporaryDirectory() as folder:
            if vector["storageType"] == "u":  # a folder, and a UUID in 20 characters of Z85
                prefix, code = vector["pathOrInlineDv"][:-20], vector["pathOrInlineDv"][-20:]
                name = f"deletion_vector_{UUID(bytes=b85decode(code.translate(_FROM_Z85)))}.bin"
                _put(Path(folder, name), read(root / prefix / name if prefix else root / name))
                vector["pathOrInlineDv"] = code
            _put(Path(folder, _LOG, f"{0:020d}.json"), "\n".join(map(json.dumps, actions)).encode())
            live = pa.table(DeltaTable(folder).deletion_vectors())["selection_vector"][0].values
    except (DeltaError, ValueError, OSError) as error:
        raise InputError(
            f"{label} has a deletion vector that cannot be read ({first_line(error)}); "
            "restore the table's files"
        ) from None
    return np.flatnonzero(~live.to_numpy(zero_copy_only=False))


def _snapshot(table: DeltaTable, root: Location, label: str) -> Snapshot:
    if unknown := set(table.protocol().reader_features or ()) - _KNOWN_FEATURES:
        raise listing.unsupported(label, "Delta", f"the feature {listed(sorted(unknown))}")
    logical = pa.schema(table.schema().to_arrow())
    schema, about = plain_schema(logical), table.metadata()
    mode = about.configuration.get("delta.columnMapping.mode", "none")
    mapped = mode != "none"
    key = b"delta.columnMapping." + (b"id" if mode == "id" else b"physicalName")
    names = {
        column.metadata[key].decode() if mapped else column.name: column.name for column in logical
    }

    def column_of(stored: pa.Field) -> str | None:
        if mode != "id":
            return names.get(stored.name)
        if (number := (stored.metadata or {}).get(b"PARQUET:field_id")) is None:
            raise listing.unsupported(
                label, "Delta", "columns mapped by id, and a file without ids"
            )
        return names.get(number.decode())

    entries, values, deletes = [], {}, {}
    read = lru_cache(4)(lambda file: file.read())  # one file holds the vectors of many
    actions = pa.table(table.get_add_actions())
    wanted = {"path", "size_bytes", "partition", "deletion_vector"}
    for action in actions.select(
        [name for name in actions.column_names if name in wanted]
    ).to_pylist():
        if action["path"].startswith("/") or ":/" in action["path"]:
            raise listing.unsupported(label, "Delta", _OUTSIDE)
        place = root / unquote(action["path"])
        entries.append(Entry(place, action["size_bytes"], False))
        values[place.path] = action.get("partition") or {}
        if vector := action.get("deletion_vector"):
            deletes[place.path] = partial(_deleted, root, label, read, vector)
    keys = pa.schema([schema.field(name) for name in about.partition_columns])
    return Snapshot(
        "Delta",
        Version(table.version()),
        schema,
        Files(label, sorted(entries, key=lambda e: e.location.path), FolderColumns(keys, values)),
        column_of,
        {c.name for c in schema if mapped and contains(c.type, pa.types.is_struct)},
        deletes,
    )
