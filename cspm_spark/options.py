"""The options that several jobs share, each with its type, its help and its default.

A public function takes them as `**options`. Its keywords, their checks, the flags of its command
and the keys of a job file all follow from what stands here and in its signature.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, TypedDict

from annotated_types import Ge

from cspm_spark.arguments import Count, Positive, with_defaults
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError, flag

Format = Literal[
    "parquet", "csv", "edgelist", "adjacency", "jsonl", "json",
    "graphml", "gexf", "gml", "pajek", "node-link", "sif", "mtx", "xlsx",
]  # fmt: skip
Part = Literal["files", "ids", "join", "edges", "attributes", "events"]
EACH_ROW = "*"  # as the column of weights


class TableOptions(TypedDict, total=False):
    src_column: Annotated[str | None, "the edge table's source column"]
    dst_column: Annotated[str | Sequence[str] | None, "its target column, or several"]
    edges_format: Annotated[Format | None, "the edge files' format"]
    encoding: Annotated[str | None, "of text files without a byte-order mark (utf-8)"]
    delimiter: Annotated[str | None, "of delimited text: one character, or 'tab'"]
    no_header: Annotated[bool, "text with no known header starts with data"]
    time_format: Annotated[str | None, "as for strptime; or 'epoch', 'spreadsheet'"]
    fold_values: Annotated[bool, "ignore case, spaces and width in values"]
    as_is: Annotated[Sequence[Part], "decide nothing about these parts of the input"]


class GraphOptions(TableOptions, total=False):
    weight_column: Annotated[str | None, "the edges' amounts; '*' counts the rows of each link"]
    edge_type_column: Annotated[str | None, "the edges' types; leaves are then TYPE:VALUE"]
    edge_types: Annotated[Sequence[str], "read only edges of these types"]
    both_directions: Annotated[bool, "if directed, in-neighbours give leaves too"]
    bipartite: Annotated[bool, "an edge joins two kinds of vertex, numbered apart"]
    attributes_of: Annotated[Sequence[str], "the end that each attribute table describes"]
    attributes_format: Annotated[Format | None, "the attribute files' format"]
    id_column: Annotated[str | None, "the attribute table's vertex column"]
    ids_within: Annotated[Sequence[str], "ids restart in each group of these columns"]
    row_ids: Annotated[Count | None, "the attribute rows are the vertices from N on"]
    value_column: Annotated[str | None, "the one column of values; others are ignored"]
    attribute_column: Annotated[str | None, "the column that names each value's attribute"]
    decimal_mark: Annotated[Literal[".", ","] | None, "where 1,250 could have either"]
    columns: Annotated[Sequence[str], "use only these attributes"]
    exclude_columns: Annotated[Sequence[str], "leave these attributes out"]
    list_separator: Annotated[str | None, "split cells into several values at this text"]
    list_columns: Annotated[Sequence[str], "split only these columns"]
    bins: Annotated[Annotated[int, Ge(2)] | None, "cut continuous columns into N quantiles"]
    continuous: Annotated[Sequence[str], "treat these numeric columns as continuous"]
    categorical: Annotated[Sequence[str], "keep these columns as written, in no order"]
    only_ones: Annotated[bool, "of a 0/1 column keep only the ones, as its name"]
    drop_values: Annotated[Sequence[str], "take TEXT, or ATTRIBUTE=TEXT, for an empty cell"]
    keep_values: Annotated[Sequence[str], "take TEXT, or ATTRIBUTE=TEXT, for a value"]
    edges_where: Annotated[str | None, "read only such edges, as in \"day = '2026-03-01'\""]
    attributes_where: Annotated[str | None, "read only such attribute rows"]


class LogOptions(TableOptions, total=False):
    alarm_column: Annotated[str | None, "the log's column of alarm types"]
    device_column: Annotated[str | None, "the log's column of devices"]
    start_column: Annotated[str | None, "the log's column of start times"]
    end_column: Annotated[str | None, "the log's column of end times"]
    date_column: Annotated[str | None, "the log's column of dates, beside times of day"]
    events_where: Annotated[str | None, "read only such rows of the log"]


class ReadingOptions(GraphOptions, LogOptions):
    """How tables are read. `reading_options` makes one that has every key."""


class EngineOptions(TypedDict, total=False):
    engine: Annotated[Literal["auto", "spark", "local"], "auto takes Spark if the input needs it"]
    partitions: Annotated[Positive | None, "the number of shards, which changes no result"]
    spark: Annotated[SparkSession | None, "the session to use, in place of the active one"]


class RunOptions(EngineOptions, total=False):
    output: Annotated[str | os.PathLike[str] | None, "the folder to store the result in"]
    overwrite: Annotated[bool, "replace an earlier output"]


class MethodOptions(TypedDict, total=False):
    directed: Annotated[bool | None, "a vertex's leaves are its out-neighbours"]
    min_frequency: Annotated[Positive, "drop the values that fewer vertices hold", 1]
    coresets: Annotated[Literal["single", "slim"], "cores are single values, or sets by SLIM"]


class Settings(MethodOptions, total=False):
    """All that decides a model, besides its graph."""

    search: Annotated[Literal["batched", "basic", "partial"], "the last two are the paper's"]
    max_merges: Annotated[Count | None, "stop the search after N merges"]
    time_limit: Annotated[Annotated[float, Ge(0)] | None, "start no round after N seconds"]
    positions: Annotated[bool, "also store each a-star's vertices"]
    findings: Annotated[bool, "make the mixing table and the findings", True]
    code_table: Annotated[bool, "search for the code table, which takes most of the time", True]


class MineOptions(RunOptions, Settings, GraphOptions, total=False):
    resume: Annotated[bool, "go on from a checkpoint, or keep a model that is already mined"]
    search_on: Annotated[Literal["auto", "executors", "driver"], "on Spark, where the search runs"]
    driver_budget: Annotated[Count | None, "the MiB up to which auto searches on the driver"]


class GraphJobOptions(RunOptions, GraphOptions): ...


class LogJobOptions(RunOptions, LogOptions): ...


class VerifyOptions(EngineOptions, GraphOptions): ...


class EvaluateOptions(RunOptions, MethodOptions, GraphOptions): ...


def reading_options(given: Mapping[str, Any]) -> ReadingOptions:
    """Those among the given options, if they go together, and the defaults of the others."""
    options = with_defaults(ReadingOptions, given)
    if options["delimiter"] in ("tab", "\\t"):
        options["delimiter"] = "\t"
    if (delimiter := options["delimiter"]) is not None and len(delimiter.encode()) != 1:
        raise InputError(f"{flag('delimiter')} is {delimiter!r}; give one character, or 'tab'")
    if options["edge_types"] and not options["edge_type_column"]:
        raise InputError(
            f"{flag('edge_types')} needs {flag('edge_type_column')}, the column that holds them"
        )
    if options["continuous"] and options["bins"] is None:
        raise InputError(f"{flag('continuous')} needs {flag('bins')}, the number of quantiles")
    separator, encoding = options["list_separator"], options["encoding"]
    if separator == "" or (options["list_columns"] and separator is None):
        raise InputError(f"give the text between a list's values with {flag('list_separator')}")
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{flag('encoding')} {encoding!r} is unknown; try cp1252") from None
    return options


def targets_of(options: ReadingOptions) -> list[str]:
    """The columns that `dst_column` names."""
    named = options["dst_column"] or ()
    return [*dict.fromkeys([named] if isinstance(named, str) else named)]


def declared_format(options: ReadingOptions, role: str) -> str | None:
    if role in ("edges", "topology"):
        return options["edges_format"]
    return options["attributes_format"] if role == "attributes" else None
