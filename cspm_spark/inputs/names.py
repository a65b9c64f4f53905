"""Which column is which."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from cspm_spark.errors import InputError, flag, listed, on_command_line
from cspm_spark.options import ReadingOptions, targets_of

# Names are compared without case, spaces or punctuation. Earlier entries win.
ENDPOINTS = (
    ("src", "dst"),
    ("source", "target"),
    ("from", "to"),
    ("node1", "node2"),
    ("id1", "id2"),
    ("src", "dest"),
    ("source", "destination"),
    ("srcid", "dstid"),
    ("sourceid", "targetid"),
    ("fromid", "toid"),
    ("fromnodeid", "tonodeid"),
    ("startid", "endid"),
)
IDS = ("id", "nodeid", "vertexid", "node", "vertex", "userid", "user")
VALUES = ("value", "values")
BARE = ""  # the attribute of a value that has no `attribute=` before it
# An edge whose amount is zero is none. One whose grade is zero may well be.
AMOUNTS = re.compile(
    r"(?i)(?<![a-z])(weight|value|count|freq|frequency|strength|amount|sum|total|volume|n|num"
    r"|flow|duration|call|e?mail|message|export|tie)s?$|^(is_?)?(friend|link|linked|edge|connected|w|wt)$"
)
GRADES = re.compile(
    r"(?i)(?<![a-z])(sign|rating|score|sentiment|polarity|valence|trust|vote|corr|correlation|column3)s?$"
)
TIMES = (
    ".*(date|time|timestamp|snapshot|version|wave|period|year|month|week|quarter|edat|synced)(id)?"
    "|(snapshot|load|batch|run|asof|extract|ingest|partition).*|day|dt|ds|ts|t|round"
)
SCORES = ("score", "probability", "prob")
EVENT_COLUMNS = {
    "alarm": ("alarmtype", "alarmname", "alarm", "alarmcode", "alarmid", "eventtype", "type"),
    "device": (
        "device",
        "deviceid",
        "devicename",
        "node",
        "nodeid",
        "host",
        "ne",
        "source",
        "hostname",
    ),
    "start": (
        "start",
        "starttime",
        "starttimestamp",
        "raisedat",
        "time",
        "timestamp",
        "ts",
        "datetime",
        "date",
    ),
    "end": ("end", "endtime", "endtimestamp", "clearedat", "cleartime"),
}
ATTRIBUTES = ("attribute", "key", "attr", "property", "feature")

# What pandas leaves behind of an index.
INDEX = re.compile(r"__index_level_\d+__|Unnamed: \d+")


_NEO4J = re.compile(r".*:((?:START_|END_)?ID|TYPE)(?:\((.*)\))?")


def id_space(name: str) -> str | None:
    """The one that a column of Neo4j's declares."""
    return tagged[2] if (tagged := _NEO4J.fullmatch(name)) else None


def is_pair(parts: Iterable[str]) -> tuple[str, str] | None:
    """Whether a record has only a key and a value, as the entry of a map does."""
    parts = list(parts)
    key, value = (
        next((part for part in parts if part.lower() in wanted), None)
        for wanted in ((*ATTRIBUTES, "name", "k"), (*VALUES, "val", "v"))
    )
    return (key, value) if key and value and len(parts) == 2 else None


@lru_cache(4096)
def _plain(name: str) -> str:
    name = tagged[1] if (tagged := _NEO4J.fullmatch(name)) else name
    return re.sub(r"[\W_]", "", name).casefold()


def is_called(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, _plain(name)))


def describes_a_link(name: str) -> bool:
    """As an amount, a grade or a time does."""
    is_end = is_called(name, "friend|call|e?mail")
    return not is_end and bool(
        AMOUNTS.search(name) or GRADES.search(name) or is_called(name, TIMES)
    )


def usual(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    """The column with the first of the wanted names that is there."""
    plain = [_plain(name) for name in names]
    for candidate in wanted:
        found = [name for name, its in zip(names, plain, strict=True) if its == candidate]
        found = [name for name in found if _NEO4J.fullmatch(name)] or found
        if len(found) > 1:
            raise InputError(f"the columns {listed(found)} are too alike; name one with a flag")
        if found:
            return found[0]
    return None


def named(names: Sequence[str], wanted: str) -> str | None:
    """The column that the user means: the exact name, or else the only one in another case."""
    found = [name for name in names if name.casefold() == wanted.casefold()]
    return wanted if wanted in names else found[0] if len(found) == 1 else None


def endpoints(names: Sequence[str], options: ReadingOptions) -> tuple[str, str] | None:
    """Of several target columns, the first. Their source may be named as an id is."""
    target = next(iter(targets_of(options)), None)
    for src_name, dst_name in (*ENDPOINTS, *((name, "") for name in IDS if target)):
        src, dst = (
            named(names, given) if given else usual(names, [name])
            for given, name in ((options["src_column"], src_name), (target, dst_name))
        )
        if src is not None and dst is not None and src != dst:
            return src, dst
    twice = (name for name in names if name.lower().endswith("id") and f"{name}.1" in names)
    first = None if options["src_column"] or options["dst_column"] else next(twice, None)
    return (first, f"{first}.1") if first else None


def id_column(names: Sequence[str], options: ReadingOptions) -> str | None:
    return named(names, options["id_column"]) if options["id_column"] else usual(names, IDS)


def event_column(names: Sequence[str], options: ReadingOptions, part: str = "alarm") -> str | None:
    given: Any = options.get(f"{part}_column")
    return named(names, given) if given else usual(names, EVENT_COLUMNS[part])


def rule_columns(names: Sequence[str], options: ReadingOptions) -> tuple[str, str] | None:
    cause, effect = usual(names, ["cause"]), usual(names, ["effect", "derived"])
    return (cause, effect) if cause and effect else None


# For each role of a table: what marks a row as its header, and its columns if it has none.
LINKS = ("edges", "topology")
Marks = Callable[[Sequence[str], ReadingOptions], object]
ROLES: dict[str, tuple[Marks, tuple[str, ...]]] = {
    "edges": (endpoints, ("src", "dst")),
    "attributes": (id_column, ("id", "value")),
    "vertices": (id_column, ("id",)),
    "baseline": (id_column, ("id", "value", "score")),
    "events": (event_column, tuple(EVENT_COLUMNS)),
    "topology": (endpoints, ("src", "dst")),
    "rules": (rule_columns, ("cause", "effect")),
}


@dataclass(frozen=True)
class Columns:
    """The columns of one table, to choose from."""

    label: str
    names: Sequence[str]
    incidental: Sequence[str] = ()  # of partitions and conditions
    hint: str = ""
    constant: Sequence[str] = ()

    def missing(self, what: str, advice: str) -> InputError:
        return InputError(
            f"{self.label} has no {what}; its columns are {listed(self.names)}. {advice}{self.hint}"
        )

    def require(self, wanted: str, named_by: str) -> str:
        name = named(self.names, wanted)
        if name is None:
            raise self.missing(f"column {wanted!r}", f"Correct {named_by}")
        return name

    def given(self, options: ReadingOptions, option: str) -> str | None:
        """The column that an option names, if it is set."""
        wanted: Any = options.get(option)
        return self.require(wanted, flag(option)) if wanted else None


@dataclass(frozen=True)
class Shape:
    """How an attribute table holds its values."""

    kind: str  # long, triples or wide
    id: str
    values: tuple[str, ...]
    attribute: str | None = None
    # Of triples: the attributes to use, if not all, and those to leave out.
    only: tuple[str, ...] = ()
    without: tuple[str, ...] = ()
    name: str = BARE  # the attribute of a long table's values

    @property
    def columns(self) -> list[str]:
        return [self.id, *([self.attribute] if self.attribute else []), *self.values]

    def takes(self, attribute: str) -> bool:
        is_chosen = not self.only or attribute in (*self.only, *self.values, BARE)
        return is_chosen and attribute not in self.without

    @staticmethod
    def of_all(shapes: Sequence["Shape"]) -> "Shape":
        """For checking names against. Bare values go by the first of `values`."""
        first, *_ = ordered = sorted(shapes, key=lambda shape: shape.kind != "long")
        values = tuple(name for shape in ordered for name in shape.values)
        without = tuple(name for shape in shapes for name in shape.without)
        return replace(first, values=values, only=max(s.only for s in shapes), without=without)


def for_table(own: Sequence[str], of_all: Sequence[str], options: ReadingOptions) -> ReadingOptions:
    """Of several attribute tables, each takes the options that do not name another's columns."""

    def fits(name: str | None) -> bool:
        return bool(name and (named(own, name) or not named([*dict.fromkeys(of_all)], name)))

    ends = [options["src_column"], *targets_of(options)] if options["bipartite"] else []
    if targets_of(options)[1:] and all(named(own, end) for end in targets_of(options)):
        ends = [options["src_column"]]  # one sheet is both tables
    its_end = next((end for end in ends if end and named(own, end)), None)
    return options | {
        "id_column": options["id_column"] if fits(options["id_column"]) else its_end,
        "value_column": options["value_column"] if fits(options["value_column"]) else None,
        "attribute_column": attribute if fits(attribute := options["attribute_column"]) else None,
        "columns": [*filter(fits, options["columns"])] or options["columns"],
        "exclude_columns": [*filter(fits, options["exclude_columns"])],
    }


def edge_columns(table: Columns, options: ReadingOptions) -> tuple[str, str]:
    table.given(options, "src_column")
    for target in targets_of(options):
        table.require(target, flag("dst_column"))
    found = endpoints(table.names, options)
    if found is None:
        several = max(
            (numbered_alike(name, table.names) for name in table.names), key=len, default=[]
        )
        advice = f"Name them with {flag('src_column')} and {flag('dst_column')}"
        if len(table.names) > len(several) > 1:
            advice += f". If {listed(several)} all hold ids, pass {naming_targets(several)}"
        elif len(table.names) > 2:
            advice += ", which you repeat if several columns hold neighbours"
        raise table.missing("src and dst columns", advice)
    return found


def numbered_alike(name: str, names: Sequence[str]) -> list[str]:
    """Such as `friend1` and `friend2`."""
    stem = re.sub(r"\d+", "0", name)
    return [other for other in names if re.sub(r"\d+", "0", other) == stem]


def naming_targets(names: Sequence[str]) -> str:
    each = " ".join(flag("dst_column", name) for name in names)
    return each if on_command_line.is_set() else flag("dst_column", *names)


def attribute_shape(table: Columns, options: ReadingOptions) -> Shape:
    vertex = table.given(options, "id_column") or id_column(table.names, options)
    if vertex is None:
        raise table.missing(
            "id column",
            f"If it has no ids, and the edges give row numbers, pass {flag('row_ids', 0)} or "
            f"{flag('row_ids', 1)} for the first row's; otherwise name it with {flag('id_column')}",
        )
    excluded = {named(table.names, name) for name in options["exclude_columns"]}
    rest = [n for n in table.names if n != vertex and n not in excluded and not INDEX.fullmatch(n)]
    value = table.given(options, "value_column") or usual(rest, VALUES)
    attribute = table.given(options, "attribute_column") or usual(rest, ATTRIBUTES)
    if vertex in (value, attribute):
        raise InputError(
            f"column {vertex!r} of {table.label} cannot hold both the ids and the values; "
            f"correct {flag('id_column')}, or name another column for the values"
        )
    rest = [name for name in rest if name not in table.constant or name in (value, attribute)]
    if options["value_column"] and not options["attribute_column"] and len(rest) > 2:
        attribute = None
    chosen = [name for name in options["columns"] if named(table.names, name)]
    if options["attribute_column"] and not value:
        raise table.missing("value column", f"Name it with {flag('value_column')}")
    others = [n for n in rest if n not in (value, attribute, *table.incidental)]
    if others and value and not (chosen or options["value_column"] or options["attribute_column"]):
        triples = flag("attribute_column", word="COLUMN")
        triples = flag("attribute_column", attribute) if attribute else triples
        raise InputError(
            f"{table.label} has {listed(others)} beside {value!r}. Pass "
            f"{flag('value_column', value)} to use that alone, {triples} for attribute=value, "
            f"or {flag('columns')} to take each column as an attribute"
        )
    if value and attribute and attribute != value and not chosen:
        without = tuple(n for n in options["exclude_columns"] if not named(table.names, n))
        return Shape("triples", vertex, (value,), attribute, tuple(options["columns"]), without)
    for name in options["exclude_columns"]:
        table.require(name, flag("exclude_columns"))
    if options["columns"]:
        wanted = {table.require(name, flag("columns")) for name in options["columns"]}
        rest = [name for name in table.names if name in wanted - excluded - {vertex}]
    if value and (not chosen or rest == [value]):
        return Shape("long", vertex, (value,))
    if not rest:
        raise table.missing("column of values", "Add a value column, or one for each attribute")
    return Shape("wide", vertex, tuple(rest))
