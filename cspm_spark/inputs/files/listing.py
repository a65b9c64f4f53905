"""The files behind a path, folder or glob, and the columns that their folder names add."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged_arrow import whole
from cspm_spark.dataflow.session import DataFrame, SparkSession
from cspm_spark.errors import InputError, first_line, listed
from cspm_spark.inputs.conditions import Condition
from cspm_spark.inputs.files.parts import spellings
from cspm_spark.storage.locations import Entry, Location, is_passed_over
from cspm_spark.storage.spark_files import load_files

T = TypeVar("T")

_GLOB = re.compile(r"[*?\[{]")
_CHOICE = re.compile(r"\{([^{}]*)\}")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
FILE_COLUMN = "__cspm_file__"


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
            kept = condition.kept(pa.table({key: cells, FILE_COLUMN: paths}))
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
    spelled = spellings(values.values())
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


def folder_values(folders: Iterable[str]) -> dict[str, str | None]:
    return {
        unquote(key): None if value == _NULL_PARTITION else unquote(value)
        for key, equals, value in (name.partition("=") for name in folders)
        if equals
    }


def by_file(table: pa.Table) -> list[tuple[str, pa.Table]]:
    """Split rows from Spark by the path of the file that they came from."""
    runs = pc.run_end_encode(whole(table[FILE_COLUMN]))
    ends, rows = runs.run_ends.to_pylist(), table.drop_columns(FILE_COLUMN)
    return [
        (unquote(re.sub(r"^[^/]*:(//[^/]*)?", "", uri)), rows.slice(first, end - first))
        for uri, first, end in zip(runs.values.to_pylist(), [0, *ends], ends, strict=False)
    ]


def scan_files(spark: SparkSession, entries: list[Entry], source: str, data: str) -> DataFrame:
    """Rows `(file, split, data)`: from "binaryFile" whole files, and from "text" single lines."""
    return load_files(spark, entries, source).selectExpr(
        f"input_file_name() as {FILE_COLUMN}",
        "input_file_block_start() as split",
        f"cast({data} as binary) as data",
    )
