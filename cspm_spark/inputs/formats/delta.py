"""Delta tables, whose log `deltalake` reads."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from cspm_spark.errors import InputError, first_line, listed
from cspm_spark.inputs.formats.files import Files, Partitions
from cspm_spark.inputs.formats.snapshot import Snapshot, has_fields, unsupported
from cspm_spark.inputs.formats.source import plain_schema
from cspm_spark.runtime.storage import Entry, Location

_LOG = "_delta_log"
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
}


@contextmanager
def _local_log(root: Location) -> Iterator[str]:
    """A copy from the last checkpoint on, so that `deltalake` needs no way of its own to get in."""
    hint = root / _LOG / "_last_checkpoint"
    first = f"{json.loads(hint.read())['version']:020d}" if hint.exists() else ""
    with tempfile.TemporaryDirectory() as folder:
        for entry in (root / _LOG).data_files(skip=lambda name: name.endswith((".crc", ".tmp"))):
            name = entry.location.path.removeprefix(f"{root.path}/{_LOG}/")
            if name.startswith("_sidecars/") or (name[0].isdigit() and name >= first):
                copy = Path(folder, _LOG, name)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(entry.location.read())
        yield folder


def delta_snapshot(root: Location, label: str) -> Snapshot:
    try:
        with _local_log(root) as folder:
            return _snapshot(DeltaTable(folder), root, label)
    except InputError:
        raise
    except (DeltaError, ValueError, KeyError) as error:
        raise unsupported(
            label, "Delta", f"a log that cannot be read ({first_line(error)})"
        ) from None


def _snapshot(table: DeltaTable, root: Location, label: str) -> Snapshot:
    if unknown := set(table.protocol().reader_features or ()) - _KNOWN_FEATURES:
        raise unsupported(label, "Delta", f"the feature {listed(sorted(unknown))}")
    logical = pa.schema(table.schema().to_arrow())
    schema, about = plain_schema(logical), table.metadata()
    mapped = about.configuration.get("delta.columnMapping.mode", "none") != "none"
    names = {
        column.metadata[b"delta.columnMapping.physicalName"].decode() if mapped else column.name: (
            column.name
        )
        for column in logical
    }
    entries, values, with_deletes = [], {}, set()
    actions = pa.table(table.get_add_actions())
    wanted = {"path", "size_bytes", "partition", "deletion_vector"}
    for action in actions.select(
        [name for name in actions.column_names if name in wanted]
    ).to_pylist():
        if action["path"].startswith("/") or ":/" in action["path"]:
            raise unsupported(label, "Delta", "files outside its folder, as a shallow clone has")
        place = root / unquote(action["path"])
        entries.append(Entry(place, action["size_bytes"], False))
        values[place.path] = action.get("partition") or {}
        if action.get("deletion_vector"):
            with_deletes.add(place.path)
    keys = pa.schema([schema.field(name) for name in about.partition_columns])
    return Snapshot(
        "Delta",
        table.version(),
        schema,
        Files(label, sorted(entries, key=lambda e: e.location.path), Partitions(keys, values)),
        lambda stored: names.get(stored.name),
        {column.name for column in schema if mapped and has_fields(column.type)},
        with_deletes,
    )
