"""Tables whose folders also hold deleted rows, so that their files are not the table."""

import re
from functools import cache
from importlib import import_module
from typing import NamedTuple
from urllib.parse import unquote, unquote_plus

from cspm_spark.errors import InputError, first_line, flag, require
from cspm_spark.inputs.conditions import Condition
from cspm_spark.inputs.decisions import decide
from cspm_spark.inputs.opening import listing
from cspm_spark.inputs.opening.listing import Files, Snapshot, Version, VersionGone
from cspm_spark.progress import log
from cspm_spark.storage.locations import Entry, Location, is_denied

_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}
_ICEBERG_LOG = re.compile(r"\.metadata\.json(\.gz)?$")
_HIVE_WRITE = re.compile(r"(base|(delete_)?delta_\d{7})_\d{7}(_\d{4})?(_v\d+)?")
_TABLE_DATA = (".parquet", ".orc", ".avro")
_READERS = {"Delta": "deltalake", "Iceberg": "pyiceberg"}
_DECODERS = {"Delta": unquote, "Iceberg": unquote_plus}  # of a partition's name


class LakeFiles(NamedTuple):
    root: Location
    files: Files
    snapshot: Snapshot
    conditions: list[Condition]  # that the path stands for


class Lakes:
    """Finds the table that a path lies in, wherever above it that begins."""

    def __init__(self, location: Location, label: str) -> None:
        self._location, self._label, self._kind = location, label, cache(self._look_at)
        self._base, self._patterns = listing.above_glob(location)

    def _look_at(self, folder: Location) -> str | None:
        try:
            return _kind(folder)
        except OSError as error:
            problem = f"cannot tell whether {folder} is a Delta, Iceberg or Hudi table"
            if self._base.holds(folder) or not is_denied(error):
                raise InputError(
                    f"{self._label} may hold deleted rows: {problem} ({first_line(error)}). "
                    "Allow that folder to be listed, or run again when the storage answers"
                ) from None
            reading = (
                f"{folder} may not be listed, and is taken for no Delta, Iceberg or Hudi table"
            )
            decide(reading, "allow it to be listed to be sure")
            return None

    def _table_above(self, folder: Location) -> tuple[str, Location] | None:
        while not (kind := self._kind(folder)) and folder.parent != folder:
            folder = folder.parent
        return (kind, folder) if kind else None

    def refuse_any(self, entries: list[Entry]) -> None:
        """For files that are about to be read as they lie."""
        places = (entry.location for entry in entries)
        one_each = {(p.path.rpartition("/")[0], p.name.endswith(_TABLE_DATA)): p for p in places}
        for place in one_each.values():
            if any(map(_HIVE_WRITE.fullmatch, place.parent.path.split("/"))):
                root = str(place)[: next(_HIVE_WRITE.finditer(str(place))).start() - 1]
                advice = "export it from Hive, with CREATE EXTERNAL TABLE ... STORED AS PARQUET AS"
                raise self._refusal("Hive ACID", root, f"{advice} SELECT")
            if place.name.endswith(_TABLE_DATA) and (table := self._table_above(place.parent)):
                advice = (
                    f"with Spark's {table[0]} connector, give it as table:NAME or as a DataFrame"
                )
                raise self._refusal(*table, "give its own path" if table[0] in _READERS else advice)

    def _refusal(self, kind: str, root: object, advice: str) -> InputError:
        return InputError(
            f"{self._label} has files of the {kind} table {root}, deleted rows included; {advice}"
        )

    def open(self, conditions: list[Condition], version: Version | None) -> LakeFiles | None:
        """None if the path is not in a table that can be read by its log."""
        location, base, patterns = self._location, self._base, self._patterns
        metadata = location if _ICEBERG_LOG.search(location.name) else None
        entry = base.entry()
        if entry and not entry.is_folder and not (metadata or base.name.endswith(_TABLE_DATA)):
            return None
        table = self._table_above(base.parent if entry and not entry.is_folder else base)
        if table is None or table[0] not in _READERS:
            return None
        kind, root = table
        require(_READERS[kind], kind.lower(), f"{self._label} is in a {kind} table. Reading that")
        below = [] if metadata else location.path.removeprefix(root.path).split("/")[1:]
        below = below[1:] if kind == "Iceberg" and below[:1] == ["data"] else below
        # A partition's path stands for a condition: its rows need not lie in such a folder.
        named = [
            Condition(key, "in" if value else "is null", (value,) if value else (), "its path")
            for key, value in listing.folder_values(
                [] if patterns else below, _DECODERS[kind]
            ).items()
        ]
        reader = import_module(f"{__package__}.{kind.lower()}")  # which needs its extra
        snapshot: Snapshot = reader.snapshot_of(
            root, self._label, version, [*named, *conditions], metadata
        )
        named = [condition for condition in named if condition.column in snapshot.schema.names]
        files = snapshot.files
        if len(named) < len(below):
            if not snapshot.uniform:
                raise InputError(
                    f"{self._label} is in a table that was partitioned in several ways; give "
                    f"{root}, and choose rows with {flag('edges_where')} or "
                    f"{flag('attributes_where')}"
                )
            there = listing.find_files(
                location, self._label, lambda root: root.data_files()
            ).entries
            paths = {entry.location.path for entry in there}
            files = files._replace(entries=[e for e in files.entries if e.location.path in paths])
        files = files.pruned([*named, *conditions])
        number = snapshot.version.snapshot
        if not files.entries:
            raise InputError(
                f"{self._label} has no such rows in version {number} of the {kind} table "
                f"{root}; check the path and any condition, and that the write was committed"
            )
        if version is not None and not all(files.each(lambda entry: entry.location.exists())):
            raise VersionGone(self._label, number)
        log.info("%s: version %d of a %s table", self._label, number, kind)
        return LakeFiles(root, files, snapshot, named)


def _kind(folder: Location) -> str | None:
    for name, kind in _LOGS.items():
        if (folder / name).exists():
            return kind
    names = (entry.location.name for entry in (folder / "metadata").children())
    return "Iceberg" if any(map(_ICEBERG_LOG.search, names)) else None
