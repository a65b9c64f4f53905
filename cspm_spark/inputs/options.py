"""What users can say about their input where it does not speak for itself."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import wraps
from typing import Any

from cspm_spark.arguments import check_choice, check_count
from cspm_spark.calling import public
from cspm_spark.errors import InputError

FORMATS: tuple[str, ...] = ("parquet", "csv", "edgelist", "adjacency", "jsonl", "json")
FORMATS += ("graphml", "gexf", "gml", "pajek", "node-link", "sif", "mtx", "xlsx")

_IF_USED = (
    "edges_where",
    "attributes_where",
    "date_column",
    "time_format",
    "only_ones",
    "fold_values",
    "drop_values",
    "edge_type_column",
    "edge_types",
    "both_directions",
    "bipartite",
    "attributes_of",
    "row_ids",
)


def _option(about: str, metavar: str | None = "COLUMN", default: Any = None, **flag: Any) -> Any:
    """A field that is also a flag: its metadata are the arguments for `argparse`."""
    return field(default=default, metadata={"help": about, "metavar": metavar, **flag})


def _switch(about: str) -> Any:
    return field(default=False, metadata={"help": about, "action": "store_true"})


def _names(about: str) -> Any:
    return _option(about, default=(), nargs="+")


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """How to read the tables, as one object that several calls can share.

    Each field is also a keyword of the functions that read tables, and a flag of the commands.
    `docs/input.md` lists them all, and `cspm mine --help` has a line for each.

    A function that takes a model starts from the options that it was mined with, and changes those
    that are named here. To clear one, name it with its default, as in `drop_values=()`.

    Args:
        src_column, dst_column, id_column: the columns of ids, if their names do not show it.
        columns, exclude_columns: the attributes to use, or to leave out.
        drop_values: cells that stand for no value, such as "NA".
        bins: cut continuous columns into so many quantiles.
        edges_where, attributes_where: read only the rows that meet this condition.

    >>> options = InputOptions(drop_values=["NA"], bins=5)
    >>> model = mine(networkx.karate_club_graph(), input_options=options)
    >>> model.manifest["options"]["input"]["bins"]
    5
    """

    src_column: str | None = _option("the edge table's source column")
    dst_column: str | None = _option("the edge table's target column")
    edge_type_column: str | None = _option(
        "the edge table's column of types; leaves are then TYPE:VALUE"
    )
    edge_types: Sequence[str] = _option("read only edges of these types", "TYPE", (), nargs="+")
    both_directions: bool = _switch("with --directed, in-neighbours give leaves of their own")
    bipartite: bool = _switch("the two ends of an edge are two kinds of vertex, numbered apart")
    attributes_of: Sequence[str] = _option(
        "for each attribute table, the end that it describes", "END", (), nargs="+"
    )
    id_column: str | None = _option("the attribute table's vertex column")
    row_ids: int | None = _option(
        "the attribute rows are the vertices N, N + 1, ...", "N", type=int
    )
    value_column: str | None = _option("the one column of values; others are ignored")
    attribute_column: str | None = _option("the column that names each value's attribute")
    alarm_column: str | None = _option("the log's column of alarm types")
    device_column: str | None = _option("the log's column of devices")
    start_column: str | None = _option("the log's column of start times")
    end_column: str | None = _option("the log's column of end times")
    date_column: str | None = _option("the log's column of dates, if its times are times of day")
    time_format: str | None = _option("as for strptime; or 'epoch' or 'spreadsheet'", "FORMAT")
    columns: Sequence[str] = _names("use only these attributes")
    exclude_columns: Sequence[str] = _names("leave these attributes out")
    list_separator: str | None = _option("split cells into several values at this text", "TEXT")
    list_columns: Sequence[str] = _names("split only these columns")
    bins: int | None = _option("cut continuous columns into N quantiles", "N", type=int)
    continuous: Sequence[str] = _names("treat these numeric columns as continuous")
    categorical: Sequence[str] = _names(
        "take these columns' cells as they are written, in no order"
    )
    only_ones: bool = _switch("of a 0/1 column keep only the ones, as the column's name")
    fold_values: bool = _switch("take values that differ in case, spaces or width for one")
    drop_values: Sequence[str] = _option("take these cells for empty", "TEXT", (), nargs="+")
    edges_where: str | None = _option("read only such edges, as in \"day = '2026-03-01'\"", "TEST")
    attributes_where: str | None = _option("likewise, the attribute rows", "TEST")
    edges_format: str | None = _option(
        "the edge files' format: %(choices)s", "NAME", choices=FORMATS
    )
    attributes_format: str | None = _option("the attribute files' format", "NAME", choices=FORMATS)
    encoding: str | None = _option("of text files without a byte-order mark (utf-8)", "NAME")
    delimiter: str | None = _option("of delimited text: one character, or 'tab'", "CHAR")
    no_header: bool = _switch("a text file with no known header starts with data")

    def __post_init__(self) -> None:
        for option in fields(self):
            value, flag = getattr(self, option.name), "--" + option.name.replace("_", "-")
            if "nargs" in option.metadata:
                names = (value,) if isinstance(value, str) else tuple(value)
                object.__setattr__(self, option.name, names)
            elif value is not None and "choices" in option.metadata:
                check_choice(flag, value, option.metadata["choices"])
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and len(self.delimiter.encode()) != 1:
            raise InputError(f"--delimiter is {self.delimiter!r}; give one character, or 'tab'")
        object.__setattr__(self, "bins", check_count("--bins", self.bins, 2))
        object.__setattr__(self, "row_ids", check_count("--row-ids", self.row_ids, 0))
        if self.edge_types and not self.edge_type_column:
            raise InputError("--edge-types needs --edge-type-column, the column that holds them")
        if self.continuous and self.bins is None:
            raise InputError("--continuous needs --bins, the number of quantiles")
        if self.list_separator == "" or (self.list_columns and self.list_separator is None):
            raise InputError("give the text between a list's values with --list-separator")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"--encoding {self.encoding!r} is unknown; try cp1252") from None


def _noting_names(init: Callable[..., None]) -> Callable[..., None]:
    @wraps(init)
    def noting(self: InputOptions, **given: Any) -> None:
        init(self, **given)
        vars(self)["_named"] = tuple(given)

    return noting


InputOptions.__init__ = public(_noting_names(InputOptions.__init__))  # type: ignore[method-assign]


def named(options: InputOptions) -> dict[str, Any]:
    """Those that were given, be it with their defaults."""
    return {name: getattr(options, name) for name in vars(options)["_named"]}


def recorded(options: InputOptions) -> dict[str, Any]:
    """For a manifest. A release cannot take options that it does not know, so those that not all
    of them know are left out unless they are used."""
    unused = asdict(InputOptions())
    return {k: v for k, v in asdict(options).items() if k not in _IF_USED or v != unused[k]}


def declared_format(options: InputOptions, role: str) -> str | None:
    links = {"edges": options.edges_format, "topology": options.edges_format}
    return options.attributes_format if role == "attributes" else links.get(role)
