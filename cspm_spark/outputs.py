"""How every job stores its output, and how that is opened again.

An output is a folder of Parquet tables and a record in JSON, such as a model's manifest. The
record is written last and lists the tables' files, so it proves that the output is whole.
"""

import json
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from cspm_spark.dataflow.files import load_files, read_files
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.dataflow.session import DataFrame, SparkSession, get_session
from cspm_spark.dataflow.table import Table
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.storage import publishing
from cspm_spark.storage.locating import is_classic
from cspm_spark.storage.locations import ArrowLocation, Entry, Location
from cspm_spark.storage.parquet_files import batches_in, new_part
from cspm_spark.storage.publishing import ByCommitting, ByRenaming, OutputKind, Publication
from cspm_spark.version import __version__

T = TypeVar("T")
SMALL_MIB = 8  # a table that is quickly read whole
_TRIES, _PAUSE_SECONDS = 8, 0.1


class DamagedOutput(InputError):
    """Its arguments are the fault, and the command that makes such an output."""

    def __str__(self) -> str:
        fault, command = self.args
        return f"{fault}; restore it, or run {command} again with {flag('overwrite', True)}"


@dataclass(frozen=True)
class StoredTable:
    parts: Sequence[Entry]
    schema: pa.Schema | None  # none if the files say it. Those of an old release may lack columns
    unchanged: Callable[[], bool]  # whether the folder still has the output that was opened
    read: Callable[[Entry], bytes]
    copies: Sequence[bytes] | None = None

    def in_memory(self) -> "StoredTable":
        return replace(self, copies=[*map(self.read, self.parts)])

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """At least one. They need not come in order."""
        schema = self.schema
        for part, data in zip(self.parts, self._files(), strict=True):
            names = [*(columns or schema.names)] if schema else None
            for rows in batches_in(pa.BufferReader(data), part.location, names):
                yield rows.cast(pa.schema(map(schema.field, rows.column_names))) if schema else rows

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
            raise InputError(
                f"{self.parts[0].location.parent} was left on disk for its size, and has been "
                "replaced or deleted since it was opened; open it again"
            )

    def _files(self) -> Iterator[bytes]:
        if self.copies is not None:
            yield from self.copies
            return
        for part in self.parts:
            with self.on_disk():
                data = self.read(part)
            yield data


Stored = tuple[dict[str, Any], dict[str, StoredTable]]  # a record, and its tables


def publication_of(output: Location, overwrite: bool, kind: OutputKind) -> Publication:
    return (ByCommitting if output.in_object_store else ByRenaming)(output, overwrite, kind)


def store(
    publication: Publication,
    record: dict[str, Any],
    tables: Mapping[str, Table | StoredTable],
    budget: int = 0,
    written: Callable[[], None] = lambda: None,
) -> Stored:
    """Publish them, and open them as `open_output` does. `written` is called before the record is.

    Only small tables are read again for a checksum. Every page of Parquet has its own.
    """
    kind = publication.kind

    def stage(staging: Location) -> Stored:
        files, checksums = {}, {}
        for name in (name for name in tables if name in kind.folders):
            tables[name].write(kind.place(staging, name))
            parts = kind.place(staging, name).data_files()
            files[name] = {part.location.name: part.size for part in parts}
            for part in parts if sum(files[name].values()) <= SMALL_MIB << 20 else ():
                checksums[_label(name, part)] = zlib.crc32(part.location.read())
        written()
        whole = record | {"files": files, "checksums": checksums}
        (staging / kind.record).write_json(whole)
        return whole, _tables(kind, whole, staging, publication.output, budget)

    return publication.deliver(stage)


def open_output(kind: OutputKind, folder: Location, budget: int = 0) -> Stored:
    """The files of small tables go into memory, and those of large ones if they fit `budget` MiB.

    All must be as they were written.
    """

    def opened() -> Stored:
        record = kind.read_record(folder)
        return record, _tables(kind, record, folder, folder, budget)

    return read_consistent(folder, kind.record, opened)


def _label(table: str, part: Entry) -> str:
    return f"{table}/{part.location.name}:{part.size}"


def _tables(
    kind: OutputKind, record: dict[str, Any], folder: Location, home: Location, budget: int
) -> dict[str, StoredTable]:
    """Of the output in `folder`, which is or will be published as `home`."""
    if "files" not in record:
        raise DamagedOutput(f"{folder / kind.record} lists no files", kind.command)
    files, checksums = record["files"], record.get("checksums", {})
    fit = sum(sum(files.get(name, {}).values()) for name in kind.large) <= budget << 20
    published, tables = (folder / kind.record).read(), {}

    def read(table: str, part: Entry) -> bytes:
        data, checksum = part.location.read(), checksums.get(_label(table, part))
        if checksum is not None and zlib.crc32(data) != checksum:
            raise DamagedOutput(f"{part.location} is damaged", kind.command)
        return data

    for name in (name for name in kind.folders if name in files):
        table = StoredTable(
            _checked_parts(kind, kind.place(folder, name), files[name]),
            kind.schemas.get(name),
            lambda: publishing.read_if_exists(home / kind.record) == published,
            partial(read, name),
        )
        if name in kind.schemas and (fit or name not in kind.large):
            table = table.in_memory()
        moved = [p._replace(location=kind.place(home, name) / p.location.name) for p in table.parts]
        tables[name] = replace(table, parts=moved)
    return tables


def _checked_parts(kind: OutputKind, folder: Location, written: dict[str, int]) -> list[Entry]:
    parts = folder.data_files()
    if folder.in_object_store:  # an overwrite may be under way there, or may have failed
        parts = [part for part in parts if part.location.name in written]
    found = {part.location.name: part.size for part in parts}
    for name in sorted(written.keys() | found.keys()):
        if found.get(name) != written.get(name):
            fault = "missing" if name not in found else "not as it was written"
            raise DamagedOutput(f"{folder / name} is {fault}", kind.command)
    return parts


def read_consistent(folder: Location, record: str, read: Callable[[], T]) -> T:
    """What `read` gives, or raises, while the folder's record stays the same."""
    previous = None
    for _ in range(_TRIES):
        before = publishing.read_if_exists(folder / record)
        if before is None and not folder.exists() and (previous := publishing.set_aside(folder)):
            time.sleep(_PAUSE_SECONDS)  # between the two renames of an overwrite
            continue
        try:
            found = read()
            if publishing.read_if_exists(folder / record) == before:
                return found
        except (InputError, OSError):
            if publishing.read_if_exists(folder / record) == before:
                raise
    if previous and not folder.exists():
        raise InputError(
            f"a run that was replacing {folder} was interrupted; the earlier output is whole "
            f"in {previous}. Move it back, or run again"
        )
    raise InputError(f"{folder} keeps being replaced; read it when its writers have finished")


# The output of every job but `mine`.

if TYPE_CHECKING:
    import pandas

# Readers of a Parquet dataset pass over a name that begins with an underscore.
SUMMARY = "_summary.json"
_FOLDERS = {
    "score": {"scores": ""},
    "members": {"members": ""},
    "complete": {"values": ""},
    "evaluate": {"metrics": ""},
    "diff": {"changes": "", "mixing": "_mixing", "comparison": "_comparison"},
    "alarms": {name: name for name in ("pairs", "rules", "events")},
}
Tables = Mapping[str, Table | StoredTable]


class Result:
    """The tables and the summary that every job but `mine` and `verify` returns.

    Printing one gives what the command prints. Tables that Spark computed stay on the cluster
    until `table` or `to_pandas` collects them. Without a name, each method takes the first.

    >>> graph = networkx.karate_club_graph()
    >>> result = score(mine(graph), graph)
    >>> result.summary["vertices"], len(result.to_pandas("scores"))
    (34, 34)
    """

    def __init__(self, tables: Tables, summary: dict[str, Any], text: str) -> None:
        self._tables, self._summary, self._text = dict(tables), summary, text

    @property
    def summary(self) -> dict[str, Any]:
        """Figures and settings, as in `_summary.json`, which also lists the files."""
        return self._summary

    def table(self, name: str | None = None) -> pa.Table:
        """The table of this `name`, as an Arrow table."""
        return pa.concat_tables(self._named(name).batches())

    def to_pandas(self, name: str | None = None) -> "pandas.DataFrame":
        """The table of this `name`, as a pandas DataFrame."""
        return self.table(name).to_pandas()

    def to_spark(self, name: str | None = None) -> DataFrame:
        """The table of this `name`, as a DataFrame of the active Spark session."""
        spark = get_session()
        rows = self._named(name).to_spark(spark)
        return Table.of(self.table(name)).to_spark(spark) if rows is None else rows

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"<Result of {self._summary['command']}: {', '.join(self._tables)}>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self._text)

    def _named(self, name: str | None) -> Table | StoredTable:
        if name is not None and name not in self._tables:
            raise InputError(f"there is no table {name!r}; there are {listed(self._tables)}")
        return self._tables[name or next(iter(self._tables))]


Deliver = Callable[[Mapping[str, Table], dict[str, Any], str], Result]  # tables, summary and text


def _read_summary(command: str | None, folder: Location) -> dict[str, Any]:
    """That of this command, or of any."""
    with suppress(ValueError, KeyError, TypeError):
        summary: dict[str, Any] = json.loads(publishing.read_if_exists(folder / SUMMARY) or "")
        if summary["command"] in ([command] if command else _FOLDERS):
            return summary
    raise DamagedOutput(f"{folder / SUMMARY} is damaged", command or "its job")


def _kind(command: str) -> OutputKind:
    name, read = f"an output of `cspm {command}`", partial(_read_summary, command)
    return OutputKind(command, name, SUMMARY, read, _FOLDERS[command])


def open_result(folder: Location) -> Result:
    summary, tables = open_output(_kind(_read_summary(None, folder)["command"]), folder)
    return Result(tables, summary, "")


@contextmanager
def delivery(command: str, output: Location | None, overwrite: bool) -> Iterator[Deliver]:
    """Gives the way to make a `Result`. An output that is taken is refused before any work."""

    def deliver(tables: Mapping[str, Table], summary: dict[str, Any], text: str) -> Result:
        summary = {"command": command, "cspm_spark_version": __version__} | summary
        found: dict[str, Table | StoredTable] = {**tables}
        for name, stored in store(publication, summary, tables)[1].items() if publication else ():
            if tables[name].release():  # its files take the place of Spark's cache
                found[name] = replace(stored, schema=tables[name].schema)
        return Result(found, summary, text)

    kind = _kind(command)
    with publication_of(output, overwrite, kind) if output else nullcontext() as publication:
        if publication:
            publication.check_free()
        yield deliver
