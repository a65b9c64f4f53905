"""The files behind a path, a glob or a table's log, and how they make one table."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import dropwhile
from pathlib import PurePosixPath
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

import pyarrow as pa

from cspm_spark.arrays.compiling import Ints
from cspm_spark.dataflow.files import FILE_COLUMN
from cspm_spark.errors import InputError, counted, first_line, flag, listed
from cspm_spark.inputs.conditions import Condition
from cspm_spark.inputs.decisions import ambiguity, as_is, decide
from cspm_spark.options import ReadingOptions
from cspm_spark.storage.locations import Entry, Location, is_denied, is_passed_over

T = TypeVar("T")

_GLOB = re.compile(r"[*?\[{]")
_CHOICE = re.compile(r"\{([^{}]*)\}")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def canonical_names(parts: Iterable[Iterable[str]]) -> dict[str, str]:
    """For each name, the first that differs only in case, as Spark matches columns.

    Names that one part has side by side stay apart.
    """
    first: dict[str, str] = {}
    names, apart = dict[str, None](), set[str]()
    for part in parts:
        seen: dict[str, str] = {}
        for name in part:
            if seen.setdefault(name.lower(), name) != name:
                apart.add(name.lower())
            first.setdefault(name.lower(), name)
            names[name] = None
    return {name: name if name.lower() in apart else first[name.lower()] for name in names}


@dataclass(frozen=True)
class SchemaMismatch:
    """Where the parts differ. That matters only for the columns that are read."""

    clashes: Mapping[str, str] = field(default_factory=dict)  # by column, in words
    lacking: Mapping[str, list[str]] = field(default_factory=dict)  # the parts without a column

    def check(self, names: list[str], label: str) -> None:
        for name in names:
            if name in self.clashes:
                raise InputError(
                    f"the parts of {label} disagree: {name!r} is {self.clashes[name]}. Give it one "
                    "type, choose parts with a glob, or if it is an attribute, "
                    f"{flag('exclude_columns')}"
                )

    def judge(self, names: Iterable[str | None], label: str, options: ReadingOptions) -> None:
        """A column may have been added. If another went when it came, it may have been renamed."""
        absent = [name for name in names if name and name in self.lacking]
        for name in absent if "files" not in options["as_is"] else ():
            for other in (
                n for n in self.lacking if {*self.lacking[n]}.isdisjoint(self.lacking[name])
            ):
                raise ambiguity(
                    f"some parts of {label} have no {name!r}, and just those have {other!r}",
                    "If the column was renamed, give it one name, or choose parts with a glob",
                    f"If they are two columns, pass {as_is('files')}",
                )
        if absent:
            reading = f"{self._absence(absent)}, so those cells are empty"
            decide(reading, "a glob chooses other parts")

    def require(self, name: str, label: str) -> None:
        if name in self.lacking:
            raise InputError(
                f"the parts of {label} disagree: {self._absence([name])}. "
                "Give its columns the others' names, or choose parts with a glob"
            )

    def _absence(self, names: list[str]) -> str:
        first, *others = self.lacking[names[0]]
        its = [name for name in names if first in self.lacking[name]]
        more = f", nor have {counted(len(others), 'other part')}" if others else ""
        return f"{first} has no column {listed(its)}{more}"


def common_schema(parts: list[tuple[str, pa.Schema]]) -> tuple[pa.Schema, SchemaMismatch]:
    """Every column in its widest type, from the parts' names and schemas. A part may come twice."""
    if all(schema == parts[0][1] for _, schema in parts):
        return parts[0][1], SchemaMismatch()
    types: dict[str, dict[pa.DataType, str]] = {}
    has: dict[str, set[str]] = {}
    for part, schema in parts:
        has.setdefault(part, set()).update(schema.names)
        for column in schema:
            types.setdefault(column.name, {}).setdefault(column.type, part)
    columns, clashes = [], {}
    for name, found in types.items():
        try:
            alone = [pa.schema({name: kind}) for kind in found]
            columns.append(pa.unify_schemas(alone, promote_options="permissive").field(0))
        except pa.ArrowException:
            columns.append(pa.field(name, pa.string()))
            clashes[name] = " but ".join(f"{kind} in {part}" for kind, part in found.items())
    absent = {name: [part for part in has if name not in has[part]] for name in types}
    return pa.schema(columns), SchemaMismatch(clashes, {n: p for n, p in absent.items() if p})


@dataclass(frozen=True)
class FolderColumns:
    """The columns that hold one value in a whole file, and that it need not store."""

    schema: pa.Schema
    values: Mapping[str, Mapping[str, Any]]  # by path

    def among(self, names: Collection[str]) -> "FolderColumns":
        schema = pa.schema([column for column in self.schema if column.name in names])
        return FolderColumns(schema, self.values if len(schema) else {})

    def beside(self, stored: pa.Schema) -> "FolderColumns":
        """What the files store goes before what their folders say."""
        return self.among(set(self.schema.names) - set(stored.names))

    def fill(self, table: pa.Table, path: str) -> pa.Table:
        for column in self.schema:
            if column.name in self.values[path]:
                cell = pa.scalar(self.values[path][column.name], column.type)
                table = table.select([name for name in table.column_names if name != column.name])
                table = table.append_column(column, pa.repeat(cell, len(table)))
        return table


class Files(NamedTuple):
    label: str
    entries: list[Entry]
    folder_columns: FolderColumns
    met: tuple[Condition, ...] = ()  # by all rows of these files

    def pruned(self, conditions: list[Condition]) -> "Files":
        """Less the partitions that fail a condition."""
        entries, met = self.entries, []
        schema, values = self.folder_columns.schema, self.folder_columns.values
        for condition in (condition.among(schema.names) for condition in conditions):
            key = condition.column
            paths = [e.location.path for e in entries if key in values[e.location.path]]
            if not paths:
                continue
            if len(paths) == len(entries):
                met.append(condition)
            cells = pa.array([values[path][key] for path in paths], schema.field(key).type)
            kept = condition.filter(pa.table({key: cells, FILE_COLUMN: paths}))
            failed = set(paths) - set(kept[FILE_COLUMN].to_pylist())
            if not (entries := [e for e in entries if e.location.path not in failed]):
                raise InputError(
                    f"{self.label} has no partition that meets {condition.flag}; "
                    f"its {key!r} is one of {listed(sorted(map(str, cells.unique()))[::-1], 6)}"
                )
        return self._replace(entries=entries, met=tuple(met))

    def each(self, look: Callable[[Entry], T]) -> list[T]:
        """Look at every file; several at a time, since remote ones are slow to open."""

        def careful(entry: Entry) -> T:
            try:
                return look(entry)
            except OSError as error:
                raise InputError(f"cannot read {entry.location}: {first_line(error)}") from None

        if not self.entries[0].location.root:  # threads would only contend for the interpreter
            return [*map(careful, self.entries)]
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(careful, self.entries))


def above_glob(location: Location) -> tuple[Location, list[str]]:
    """The folder before the first pattern, and the names that follow."""
    patterns: list[str] = []
    while _GLOB.search(location.path) and not location.exists():
        location, patterns = location.parent, [location.name, *patterns]
    return location, patterns


def find_files(location: Location, label: str, choose: Callable[[Location], list[Entry]]) -> Files:
    """`choose` gives a table's files in and below a folder."""
    base, patterns = above_glob(location)
    roots = _expand(base, patterns) if base.exists() else []
    if not roots:
        raise InputError(
            f"{label} does not exist; check the path (for a catalog table, write table:NAME)"
        )
    found = {e.location.path: e for root in roots for e in choose(root)}
    if not any(entry.size for entry in found.values()):
        raise InputError(f"{label} is empty; check the path, and that the export has finished")
    # An empty part of a text table is harmless, but an empty Parquet file is a truncated one.
    entries = [e for path, e in found.items() if e.size or path.endswith(".parquet")]
    depth = base.path.rstrip("/").count("/")
    values = {path: folder_values(path.split("/")[depth + 1 : -1]) for path in found}
    spelled = canonical_names(values.values())
    values = {path: {spelled[key]: row[key] for key in row} for path, row in values.items()}
    keys = {key: pa.string() for row in values.values() for key in row}
    return Files(label, entries, FolderColumns(pa.schema(keys), values))


def _expand(base: Location, patterns: list[str]) -> list[Location]:
    if not patterns:
        return [base]
    pattern, *rest = patterns
    if choice := _CHOICE.search(pattern):
        spelled = (pattern.replace(choice[0], one, 1) for one in choice[1].split(","))
        return [found for one in spelled for found in _expand(base, [one, *rest])]
    found = _expand(base, rest) if pattern == "**" and rest else []
    for child in base.children():
        name = child.location.name
        if fnmatchcase(name, pattern) and (
            not is_passed_over(name) or pattern.startswith((".", "_"))
        ):
            found += _expand(child.location, patterns if pattern == "**" and rest else rest)
    return found


def folder_values(
    folders: Iterable[str], decode: Callable[[str], str] = unquote
) -> dict[str, str | None]:
    return {
        decode(key): None if value == _NULL_PARTITION else decode(value)
        for key, equals, value in (name.partition("=") for name in folders)
        if equals
    }


class Version(NamedTuple):
    """Of a lake table, as a manifest keeps it."""

    snapshot: int
    schema: int | None = None  # Iceberg's changes without a snapshot


class Snapshot(NamedTuple):
    kind: str
    version: Version
    schema: pa.Schema
    files: Files
    column_of: Callable[[pa.Field], str | None]  # today's name for a column in a file, if any
    remapped: Collection[str]  # the columns whose inner fields have other names in the files
    # By path: given how many rows the file has, which of them are deleted.
    deletes: Mapping[str, Callable[[int], Ints]]
    uniform: bool = True  # whether all files are partitioned alike


class VersionGone(InputError):
    def __init__(self, label: str, version: int) -> None:
        super().__init__(
            f"the model was mined from version {version} of {label}, which has been vacuumed or "
            "has expired. Mine again, and keep old versions for longer"
        )


def unsupported(label: str, kind: str, feature: str) -> InputError:
    return InputError(
        f"{label} is in a {kind} table with {feature}; with Spark's {kind} connector, "
        "give it as table:NAME or as a DataFrame"
    )


# Which files of a plain folder are its table: those that Spark would read, once it is finished.

_STREAM_LOG, _UNFINISHED = "_spark_metadata", "_temporary"
# Databricks' writers leave these beside the parts, whose names hold the same number.
_MARKER = re.compile(r"_(?:started|committed)_(?:vacuum)?\d+")
_WRITTEN_BY = re.compile(r"-tid-(\d+)-")


def finished_files(root: Location) -> list[Entry]:
    """All in and below a folder, less those that a writer has taken back or not yet committed."""
    found = root.data_files(lambda name: is_passed_over(name) and not _MARKER.fullmatch(name))
    if not found or found[0].location != root:
        _check_finished(root, found)
    markers = {entry.location for entry in found if _MARKER.fullmatch(entry.location.name)}
    added, removed = set[Location](), set[Location]()
    for marker in (marker for marker in markers if marker.name.startswith("_committed_")):
        try:
            commit = json.loads(marker.read())
            added |= {marker.parent / name for name in commit["added"]}
            removed |= {marker.parent / name for name in commit["removed"]}
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{marker} is damaged or still being written; run again later, "
                "or choose the files beside it with a glob"
            ) from None

    def stands(part: Location) -> bool:
        write = _WRITTEN_BY.search(part.name)
        own = {part.parent / f"_{m}_{write[1]}" for m in ("started", "committed") if write}
        return part not in removed and (part in added or not own & markers)

    parts = [entry for entry in found if entry.location not in markers]
    if stale := [entry.location for entry in parts if not stands(entry.location)]:
        some = f"{counted(len(stale), 'file')} such as {stale[0]}"
        decide(f"the _committed_ files do not list {some} as current", "a glob would read them")
    return [entry for entry in parts if stands(entry.location)]


def _check_finished(root: Location, found: list[Entry]) -> None:
    """A job that writes partitions keeps its unfinished files at the top of their table."""
    folders = {root}
    for folder in {root, *(entry.location.parent for entry in found)}:
        while "=" in folder.name:
            folders.add(folder := folder.parent)
    folders |= {entry.location.parent for entry in found}
    for folder in sorted(folders, key=str):
        inside, partition = root.holds(folder), root.path.removeprefix(folder.path) + "/"
        try:
            waiting = (folder / _UNFINISHED).data_files()
        except OSError as error:
            if inside or not is_denied(error):
                raise
            continue
        if not any(inside or partition in entry.location.path for entry in waiting):
            continue
        problem = f"{folder / _UNFINISHED} holds files of a write that has not finished"
        if not any((place / "_SUCCESS").exists() for place in (folder, root)):
            raise InputError(
                f"{problem}, and there is no _SUCCESS. Wait for that job; or, if it has failed and "
                f"the other files are all that you want, remove {_UNFINISHED}"
            )
        decide(f"{problem}, which are passed over", "a glob would read them")


def as_spark_reads(root: Location, entries: list[Entry], options: ReadingOptions) -> list[Entry]:
    """Its partitions, or else the files at its top. `entries` are all that lie in and below it."""
    if not entries or entries[0].location == root:
        return entries
    if (root / _STREAM_LOG).exists():
        committed = _committed(root / _STREAM_LOG)
        return [entry for entry in entries if entry.location.name in committed]
    entries = _unloaded(entries)
    # By the folder in which a file's partitions begin; for any other file, its own.
    groups: dict[tuple[str, bool], list[Entry]] = {}
    for entry in entries:
        folders = entry.location.path.removeprefix(root.path).split("/")[:-1]
        if partitioned := any("=" in name for name in folders):
            upwards = dropwhile(lambda name: "=" not in name, reversed(folders))
            folders = [*dropwhile(lambda name: "=" in name, upwards)][::-1]
        groups.setdefault(("/".join(folders), partitioned), []).append(entry)
    bases = sorted({base for base, _ in groups})
    chosen = [key for key in groups if key[1]] or [("", False)]
    if chosen[0] not in groups or (chosen[0][1] and len(bases) > 1):
        raise InputError(
            f"{root} has files in {root}{bases[-1]}, which is not a key=value partition of it. "
            f"Choose folders with a glob: {root}/*=* for its partitions, or {root}/**/*.* for all"
        )
    if others := [e.location for key, group in groups.items() if key != chosen[0] for e in group]:
        endings = {PurePosixPath(entry.location.name).suffix for entry in groups[chosen[0]]}
        alike = [place for place in others if PurePosixPath(place.name).suffix in endings]
        every = f"the glob {root}/**/*{min(endings)}"
        if alike and "files" not in options["as_is"]:
            raise ambiguity(
                f"{root} has more files of its kind in another folder, such as {alike[0]}",
                f"If they are parts of the table, give {every}",
                f"If not, pass {as_is('files')}",
            )
        some = f"{counted(len(others), 'file')} in subfolders, such as {others[0]}"
        decide(f"the table does not include {some}", f"{every} reads subfolders")
    return groups[chosen[0]]


def _unloaded(entries: list[Entry]) -> list[Entry]:
    """Those that Redshift's manifests list, if there are any."""
    names = set()
    for place in (entry.location for entry in entries if entry.location.name.endswith("manifest")):
        with suppress(ValueError, KeyError, TypeError):
            names |= {
                part["url"].rpartition("/")[2] for part in json.loads(place.read())["entries"]
            }
    if missing := sorted(names - {entry.location.name for entry in entries}):
        raise InputError(
            f"a manifest lists {listed(missing, 3)}, which is not beside it; copy all parts"
        )
    return [entry for entry in entries if entry.location.name in names or not names]


def _committed(folder: Location) -> set[str]:
    """The names in the log of a folder that Structured Streaming writes."""
    lines = (line for e in folder.data_files() for line in e.location.read().splitlines()[1:])
    try:
        return {json.loads(line)["path"].rpartition("/")[2] for line in lines}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder} is damaged; choose the files beside it with a glob") from None
