"""From an edge table to rows of two ids, and of any type and weight."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Floats
from cspm_spark.arrays.csr import as_array
from cspm_spark.arrays.hashing import id_hashes, pair_hashes
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.errors import InputError, counted, flag, listed
from cspm_spark.inputs.casts import PLACEHOLDERS, as_numbers, to_nfc, to_string
from cspm_spark.inputs.decisions import decide
from cspm_spark.inputs.joining.ids import IdColumn, examine_ids, groups_in
from cspm_spark.inputs.names import INDEX
from cspm_spark.inputs.parsing.source import Source
from cspm_spark.inputs.rows import RowSelector, where
from cspm_spark.inputs.samples import InputTable
from cspm_spark.options import EACH_ROW, ReadingOptions

MAX_TYPES = 32


class Kind(NamedTuple):
    prefix: str  # of its leaves
    type: int
    incoming: bool


@dataclass(frozen=True)
class EdgeTypes:
    """Leaves are numbered `kind * values + value`, which is the order of their spellings too."""

    names: tuple[str, ...] = ()  # none without a column of types
    both_directions: bool = False

    @staticmethod
    def of(reading: Any) -> "EdgeTypes":
        """From the record of how a graph was read."""
        record = reading.get("edge_types", {})
        return EdgeTypes(tuple(record.get("types", ())), record.get("both_directions", False))

    def __bool__(self) -> bool:
        return bool(self.names or self.both_directions)

    @property
    def count(self) -> int:
        return max(len(self.names), 1)

    @cached_property
    def kinds(self) -> list[Kind]:
        """No prefix begins another, so no two leaves are spelled alike."""
        if not self.names:
            return [Kind("in:", 0, True), Kind("out:", 0, False)] if self else [Kind("", 0, False)]
        escaped = [
            n.replace("\\", "\\\\").replace(":", "\\:").replace("<", "\\<") for n in self.names
        ]
        return sorted(
            Kind(f"<{name}:" if incoming else f"{name}:", number, incoming)
            for number, name in enumerate(escaped)
            for incoming in ((False, True) if self.both_directions else (False,))
        )

    def opposite(self, kind: int) -> int:
        """The kind by which a neighbour sees the vertex, if there is one; else the same."""
        _, type_, incoming = self.kinds[kind]
        found = (n for n, other in enumerate(self.kinds) if other[1:] == (type_, not incoming))
        return next(found, kind)

    def split(self, leaf: str) -> tuple[int, str]:
        """Its kind and its value."""
        kind = next(n for n, kind in enumerate(self.kinds) if leaf.startswith(kind.prefix))
        return kind, leaf.removeprefix(self.kinds[kind].prefix)

    def leaves(self, values: pa.Array) -> pa.Array:
        if not self:
            return values
        return pa.concat_arrays(
            [pc.binary_join_element_wise(k.prefix, values, "") for k in self.kinds]
        )

    def numbers(self, column: str, table: pa.Table) -> pa.Array:
        """Null for an edge without one of these types."""
        return pc.index_in(_text(column, table), pa.array(self.names)).cast(pa.uint8())


def _text(column: str, table: pa.Table) -> pa.Array:
    return to_nfc(to_string(as_array(table[column]), column))


def _count_types(rows: Frame, column: str, wanted: Sequence[str] = ()) -> Counter[str | None]:
    """Of a column with far too many, enough are kept to tell that."""

    def trimmed(counts: Counter[str | None]) -> Counter[str | None]:
        kept = {*sorted(filter(None, counts))[: 2 * MAX_TYPES], *wanted, None}
        return Counter({name: n for name, n in counts.items() if name in kept})

    def count(table: pa.Table) -> Counter[str | None]:
        names, counts = pc.value_counts(_text(column, table)).flatten()
        return trimmed(Counter(dict(zip(names.to_pylist(), counts.to_pylist(), strict=True))))

    return rows.fold("examine edge types", count, lambda a, b: trimmed(a + b)) or Counter()


def find_types(
    edges: Source, column: str | None, rows: Frame, options: ReadingOptions, known: EdgeTypes
) -> tuple[EdgeTypes, dict[str, Any]]:
    """And the record of them. The `known` types are a model's, and are kept though absent."""
    wanted = to_nfc(pa.array(options["edge_types"], pa.string())).to_pylist()
    counts = _count_types(rows, column, wanted) if column else Counter()
    without, about = counts.pop(None, 0), f"column {column!r} of {edges.label}"
    found = sorted(map(str, counts))
    if absent := [name for name in wanted if name not in counts and name not in known.names]:
        raise InputError(
            f"{flag('edge_types')} names {listed(absent)}, but {about} has {listed(found)}"
        )
    names = sorted({*(wanted or found), *known.names})
    if len(names) > MAX_TYPES:
        raise InputError(
            f"{about} has more than {MAX_TYPES} types, such as {listed(found, 4)}; "
            f"choose some with {flag('edge_types')}, or name another column"
        )
    if column and not names:
        raise InputError(f"{about} is empty; name another with {flag('edge_type_column')}")
    if without:
        decide(
            f"{about} is empty for {counted(without, 'edge')}, which are dropped",
            "fill it to keep them",
        )
    record = {
        "column": column,
        "types": names,
        "both_directions": options["both_directions"],
        "edges_with_null_type": without,
    }
    return EdgeTypes(tuple(names), options["both_directions"]), record


# The amounts of edges: those of a column, or one for each row.


def amounts(column: str, table: pa.Table) -> Floats:
    """NaN for an empty cell, and minus infinity for one that is no number."""
    if column == EACH_ROW:
        return np.ones(len(table))
    cells = as_array(table[column])
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return np.asarray(cells.cast(pa.float64(), safe=False))
    text = pc.utf8_trim_whitespace(to_string(cells, column))
    empty = pc.is_in(text, pa.array([*PLACEHOLDERS, "\\N", "<NA>", "", None]))
    return np.where(empty, np.nan, np.nan_to_num(as_numbers(text), nan=-np.inf, posinf=np.inf))


def count_weights(
    source: Source, column: str, rows: Frame, ends: Callable[[pa.Table], pa.Table]
) -> Counter[str]:
    """Refuses what is no amount. The checksum does not depend on the order of the rows."""

    def count(table: pa.Table) -> tuple[Counter[str], list[tuple[str, ...]]]:
        amount, ids = amounts(column, table), ends(table)
        bad = ids.append_column("cell", table[0 if column == EACH_ROW else column]).filter(
            (amount < 0) | (amount == np.inf)
        )
        kept = ids.append_column("bits", [amount.view(np.int64)]).filter(amount > 0).drop_null()
        src, dst, bits = (id_hashes(as_array(kept[name])) for name in ("src", "dst", "bits"))
        found = {
            "edges_with_null_weight": np.isnan(amount),
            "edges_with_zero_weight": amount == 0,
            "checksum": pair_hashes(pair_hashes(src, dst, True), bits, True) & 0xFFFFFF,
        }
        first = bad.select(["src", "dst", "cell"]).sort_by(
            [("src", "ascending"), ("dst", "ascending")]
        )[:1]
        return Counter({name: int(its.sum()) for name, its in found.items()}), [
            tuple(map(str, row.values())) for row in first.to_pylist()
        ]

    found = rows.fold("examine weights", count, lambda a, b: (a[0] + b[0], a[1] + b[1]))
    counts, bad = found or (Counter(), [])
    for src, dst, cell in sorted(bad)[:1]:
        number = as_numbers(pa.array([cell]))[0]
        is_text = source.schema.field(column).type == pa.string()
        test = "< 1e308" if number > 0 else "> 0"
        if is_text and not -np.inf < number < 0:
            test = "!= '" + cell.replace("'", "''") + "'"
        raise InputError(
            f"the row from {src!r} to {dst!r} of {source.label} has {cell[:60]!r} in column "
            f"{column!r}, but a weight is a finite number of 0 or more; correct it, "
            f"or drop such rows with {where('edges', column, test)}"
        )
    return counts


class EdgeTable(NamedTuple):
    """An edge table, with one of its target columns."""

    source: Source
    rows: Frame
    ends: list[IdColumn]
    type_column: str | None
    weight_column: str | None
    ignored: list[str]
    record: dict[str, Any]


def read_edges(table: InputTable, of_attributes: Collection[str]) -> Iterator[EdgeTable]:
    options, columns, ends = table.options, table.source.columns, table.keys
    typed, groups = columns.given(options, "edge_type_column"), groups_in(table.source, options)
    named = (
        None if options["weight_column"] == EACH_ROW else columns.given(options, "weight_column")
    )
    for option, name in (("edge_type_column", typed), ("weight_column", named)):
        if name in ends:
            raise InputError(f"{name!r} is an end of the edges; name another {flag(option)}")
    is_sheet = table.is_sheet or len(ends) > 2  # whose other columns are not those of one link
    if not is_sheet:
        RowSelector(table, of_attributes).of_edges([*ends, *groups], [typed, named])
    source, used = table.source, [*ends, *groups, *filter(None, [typed, named])]
    source.mismatch.judge(used[len(ends) :], source.label, options)
    rows = source.read(used, table.spark)
    src, *targets = examine_ids(source, source.peek(used, table.spark), ends, groups)
    heeded = *used, *source.constant, *(choice[0] for choice in table.record.get("rows", ()))
    ignored = [n for n in table.names if not (n in heeded or is_sheet or INDEX.fullmatch(n))]
    if ignored:
        uses = ", ".join(map(flag, ("weight_column", "edge_type_column", "dst_column")))
        reading = f"the links of {source.label} do not depend on {listed(ignored, 6)}"
        decide(reading, f"{uses} or {flag('edges_where')} can use a column")
    for dst in targets:
        record = source.origin | {"src": src.name, "dst": dst.name} | table.record
        yield EdgeTable(
            source, rows, [src, dst], typed, named or options["weight_column"], ignored, record
        )


def arcs_in(table: EdgeTable, id_type: pa.DataType, types: EdgeTypes, directed: bool) -> Frame:
    source, rows, (src, dst), column, weight, *_ = table
    if column or weight or id_type != pa.int64():
        arcs = rows.map(partial(_arcs, ends_of(table, id_type), types, column, weight))
    else:
        arcs = rows.as_int64({"src": src.name, "dst": dst.name}, ends_of(table, id_type))
    return arcs.map(_both_ways) if directed and source.directed is False else arcs


def _both_ways(edges: pa.Table) -> pa.Table:
    back = edges.filter(pc.not_equal(edges["src"], edges["dst"]))
    return pa.concat_tables(
        [edges, back.rename_columns({"src": "dst", "dst": "src"}).select(edges.column_names)]
    )


def ends_of(table: EdgeTable, id_type: pa.DataType) -> Callable[[pa.Table], pa.Table]:
    src, dst = table.ends
    return lambda rows: pa.table({"src": src.read(rows, id_type), "dst": dst.read(rows, id_type)})


def _arcs(
    ends: Callable[[pa.Table], pa.Table],
    types: EdgeTypes,
    typed: str | None,
    weight: str | None,
    table: pa.Table,
) -> pa.Table:
    arcs = ends(table)
    if typed:
        arcs = arcs.append_column("type", types.numbers(typed, table))
    if weight:
        arcs = arcs.append_column("weight", [amounts(weight, table)])
        arcs = arcs.filter(pc.greater(arcs["weight"], 0))
    return arcs.filter(arcs["type"].is_valid()) if typed else arcs
