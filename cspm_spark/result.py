"""What the applications of a model return, and how they store it."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from cspm_spark.dataflow.session import DataFrame, get_session
from cspm_spark.dataflow.table import Table
from cspm_spark.errors import InputError, listed
from cspm_spark.outputs import DamagedOutput, StoredTable, open_output, publication_of, store
from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing.publication import OutputKind, read_if_exists
from cspm_spark.version import __version__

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


def _read_summary(command: str | None, folder: Location) -> dict[str, Any]:
    """That of this command, or of any."""
    with suppress(ValueError, KeyError, TypeError):
        summary: dict[str, Any] = json.loads(read_if_exists(folder / SUMMARY) or "")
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
def delivery(
    command: str, output: Location | None, overwrite: bool
) -> Iterator[Callable[[Mapping[str, Table], dict[str, Any], str], Result]]:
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
