"""`manifest.json`: written last, and the only proof that a folder is a whole model."""

import json
from collections.abc import Iterable
from typing import Any

from cspm_spark.errors import InputError
from cspm_spark.storage.locations import Entry, Location

# A model is stored in the first version that can hold it.
WITH_EDGE_TYPES = 2
WITHOUT_CODE_TABLE = FORMAT_VERSION = 3
MANIFEST = "manifest.json"

Manifest = dict[str, Any]


def has_code_table(manifest: Manifest) -> bool:
    return bool(manifest["options"].get("code_table", True))


def require_code_table(manifest: Manifest) -> None:
    if not has_code_table(manifest):
        raise InputError(
            "this needs the code table, and the model was mined with --no-code-table; "
            "mine it again without that, and with --overwrite"
        )


def write_manifest(manifest: Manifest, folder: Location, tables: Iterable[str]) -> Manifest:
    """Note the tables' part files, so that a reader can tell when one has gone."""
    files = {
        table: {part.location.name: part.size for part in (folder / table).data_files()}
        for table in tables
    }
    manifest = manifest | {"files": files}
    (folder / MANIFEST).write((json.dumps(manifest, indent=2, ensure_ascii=False) + "\n").encode())
    return manifest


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
    raise InputError(f"{folder / MANIFEST} is damaged or not a model's; restore it or mine again")


def checked_parts(manifest: Manifest, folder: Location) -> dict[str, list[Entry]]:
    """Each table's files, if this release can read them and they are as they were written."""
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {manifest['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}; upgrade cspm-spark"
        )
    if "files" not in manifest:
        raise InputError(f"{folder / MANIFEST} lists no files; restore it or mine again")
    parts = {}
    for table, written in manifest["files"].items():
        parts[table] = (folder / table).data_files()
        if folder.in_object_store:  # an overwrite may be under way there, or may have failed
            parts[table] = [part for part in parts[table] if part.location.name in written]
        found = {part.location.name: part.size for part in parts[table]}
        for name in sorted(written.keys() | found.keys()):
            if found.get(name) != written.get(name):
                fault = "missing" if name not in found else "not as it was written"
                raise InputError(f"{folder / table / name} is {fault}; restore it or mine again")
    return parts
