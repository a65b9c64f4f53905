"""What both engines report of a graph, and the graphs that both refuse."""

from collections import Counter
from dataclasses import asdict, dataclass, field
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Ints
from cspm_spark.engines.placement import Placement
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.progress import log

# The work of a round grows with the square of a cover, and the lines with the square of the values.
MAX_VALUES = 50_000
MAX_COVER = 10_000
MAX_LEAVES = 200_000  # values times kinds of edge
MAX_POSITIONS = 100_000  # of the mean vertex, for a search without limits on the executors


@dataclass(frozen=True)
class InputCounts:
    """Rows read, rows dropped, and what is left. `docs/input.md` defines each."""

    edge_rows: int
    edges_with_null_id: int
    self_loops: int
    repeated_edges: int
    edges_listed_both_ways: int
    edges: int
    attribute_rows: int
    attributes_with_null_id: int
    empty_values: int
    repeated_attributes: int
    rare_values: int
    rare_attributes: int
    values: int
    vertices: int
    vertices_without_attributes: int
    vertices_without_edges: int

    @property
    def holders(self) -> int:
        """The vertices that have attributes."""
        return self.vertices - self.vertices_without_attributes

    def summary(self) -> str:
        sizes = ("edge_rows", "edges", "attribute_rows", "values", "vertices")
        dropped = (
            f"{name.replace('_', ' ')}: {n:,}"
            for name, n in asdict(self).items()
            if n and name not in sizes
        )
        return "; ".join(
            [f"{self.vertices:,} vertices, {self.edges:,} edges, {self.values:,} values", *dropped]
        )


@dataclass(frozen=True)
class Vocabulary:
    values: pa.Array  # sorted; a value's number is its place
    frequency: Ints
    seen: int  # how many values the graph has, rare ones included


@dataclass(frozen=True)
class BuildOptions:
    """How an engine is to take a graph."""

    min_frequency: int = 1
    placement: Placement = field(default_factory=Placement)
    known: pa.Array | None = None  # a model's values, which are kept however rare or absent
    tallies: bool = False  # also count how many neighbours hold each value, as findings need
    sample: bool = False  # also draw a sample of the arcs, as the mixing table needs
    searching: bool = True  # whether the shards get many queries, or any merge


class TableCounts(NamedTuple):
    """What is counted of one table, or of a part of it."""

    rows: int = 0
    with_id: int = 0
    usable: int = 0  # no self-loop; no empty value
    distinct: int = 0  # the two directions of an edge count as two
    vertices: int = 0
    lowest_id: Any = None

    def plus(self, other: "TableCounts") -> "TableCounts":
        ids = [tally.lowest_id for tally in (self, other) if tally.lowest_id is not None]
        return TableCounts._make([*map(add, self[:-1], other[:-1]), min(ids, default=None)])


class GraphStats(NamedTuple):
    """Of some vertices. It adds up over any split of them."""

    edges: TableCounts = TableCounts()
    attributes: TableCounts = TableCounts()
    mutual_arcs: int = 0
    in_both: int = 0
    by_type: Any = 0  # for each, its distinct arcs and the mutual ones among them
    ends: Any = 0  # how many vertices are sources and targets, and how many of each have values
    spans: Any = -np.inf  # of integer ids: minus the lowest and the highest source, target and id

    def plus(self, other: "GraphStats") -> "GraphStats":
        tables = self.edges.plus(other.edges), self.attributes.plus(other.attributes)
        sums = map(add, self[2:-1], other[2:-1])
        return GraphStats._make([*tables, *sums, np.maximum(self.spans, other.spans)])

    def edges_by_type(self, directed: bool) -> Ints:
        arcs, mutual = self.by_type.T
        edges: Ints = _edges(arcs, mutual, directed)
        return edges

    def _refuse_if_empty(self) -> None:
        """Some vertex with attributes must have an edge."""
        edges, attributes, _, in_both, *_ = self
        if not edges.usable:
            raise InputError("the edge table is empty: no row joins two different ids")
        if not in_both:
            raise InputError(
                f"the tables share no id: the edges have {edges.lowest_id!r} and the attributes "
                f"have {attributes.lowest_id!r}; check the id columns, "
                f"and that both spell ids alike{if_by_row(self)}"
            )

    def counts(self, kept: Vocabulary, directed: bool) -> InputCounts:
        self._refuse_if_empty()
        edges, attributes, mutual, in_both, *_ = self
        values = int(np.count_nonzero(kept.frequency))
        counts = InputCounts(
            edge_rows=edges.rows,
            edges_with_null_id=edges.rows - edges.with_id,
            self_loops=edges.with_id - edges.usable,
            repeated_edges=edges.usable - edges.distinct,
            edges_listed_both_ways=mutual // 2,
            edges=_edges(edges.distinct, mutual, directed),
            attribute_rows=attributes.rows,
            attributes_with_null_id=attributes.rows - attributes.with_id,
            empty_values=attributes.with_id - attributes.usable,
            repeated_attributes=attributes.usable - attributes.distinct,
            rare_values=kept.seen - values,
            rare_attributes=attributes.distinct - int(kept.frequency.sum()),
            values=values,
            vertices=edges.vertices + attributes.vertices - in_both,
            vertices_without_attributes=edges.vertices - in_both,
            vertices_without_edges=attributes.vertices - in_both,
        )
        log.info("read %s", counts.summary())
        return counts


def if_by_row(stats: GraphStats) -> str:
    first = str(stats.edges.lowest_id)
    advice = ". If the edges give row numbers of the attribute table, pass "
    return advice + flag("row_ids", int(first)) if first in ("0", "1") else ""


def _edges(arcs: Any, mutual: Any, directed: bool) -> Any:
    return arcs - (0 if directed else mutual // 2)


class FrequentValues(NamedTuple):
    """The values to keep, out of some. It adds up over any split of the values."""

    rows: pa.Table  # value, frequency: all that are kept, or more than the limit
    kept: int
    seen: int

    @staticmethod
    def among(rows: pa.Table, build: BuildOptions) -> "FrequentValues":
        keep, known = pc.greater_equal(rows["frequency"], build.min_frequency), build.known
        kept = rows.filter(keep if known is None else pc.or_(keep, pc.is_in(rows["value"], known)))
        return FrequentValues(kept[: MAX_VALUES + 1], len(kept), len(rows))

    def plus(self, other: "FrequentValues") -> "FrequentValues":
        rows = pa.concat_tables([self.rows, other.rows])[: MAX_VALUES + 1]
        return FrequentValues(rows, self.kept + other.kept, self.seen + other.seen)


def make_vocabulary(frequent: FrequentValues | None, build: BuildOptions) -> Vocabulary:
    min_frequency, known = build.min_frequency, build.known
    if frequent is None or frequent.seen == 0:
        raise InputError("the attribute table is empty: no row has both an id and a value")
    rows, kept, seen = frequent
    if kept == 0 and known is None:
        raise InputError(
            f"no value is held by {min_frequency} vertices; lower {flag('min_frequency')}"
        )
    if kept > MAX_VALUES:
        rarest = rows.sort_by([("frequency", "ascending"), ("value", "ascending")])
        raise InputError(
            f"there are {kept:,} distinct values, and the limit is {MAX_VALUES:,}; "
            + _rare_values_advice(
                rarest["value"].to_pylist(), np.asarray(rarest["frequency"]), MAX_VALUES / kept
            )
        )
    if known is not None:
        absent = known.filter(pc.invert(pc.is_in(known, rows["value"])))
        if len(absent) == len(known):
            raise InputError(
                f"the graph has none of the model's values ({listed(known.to_pylist(), 3)}); "
                "check that these are the right tables, and that they spell values alike"
            )
        zeros = np.zeros(len(absent), np.int64)
        rows = pa.concat_tables([rows, pa.table([absent, zeros], schema=rows.schema)])
    rows = rows.sort_by("value")
    return Vocabulary(rows["value"].combine_chunks(), np.array(rows["frequency"], np.int64), seen)


def cover_too_large(vertex: Any, cover: Any, vocabulary: Vocabulary, limit: int) -> InputError:
    rarest = np.asarray(cover)[np.argsort(vocabulary.frequency[cover], kind="stable")]
    names, frequency = vocabulary.values.take(rarest).to_pylist(), vocabulary.frequency[rarest]
    return InputError(
        f"the neighbours of vertex {vertex!r} hold {len(cover):,} distinct values, and the limit "
        f"is {limit:,}; {_rare_values_advice(names, frequency, limit / len(cover))}"
    )


def if_values_are_rare(frequency: Ints, kept: float) -> str:
    """Advice that leaves that share of the values, if it would drop only rare ones."""
    ascending = np.sort(frequency)
    needed = int(ascending[min(int((1 - kept) * len(ascending)), len(ascending) - 1)]) + 1
    helps = needed <= max(ascending[-1] / 10, 2)
    return f", or drop rare values with {flag('min_frequency', needed)} or more" * bool(helps)


def _rare_values_advice(rarest: list[str], frequency: Ints, kept: float) -> str:
    advice = if_values_are_rare(frequency, kept)
    prefix, n = Counter(value[: value.find("=") + 1] for value in rarest).most_common(1)[0]
    examples = listed([value for value in rarest if value.startswith(prefix)][:3])
    if prefix and n > len(rarest) / 4:
        return (
            f"many come from {prefix[:-1]!r}, such as {examples}. "
            f"Leave it out with {flag('exclude_columns')}{advice}"
        )
    return f"among the rarest are {listed(rarest[:3])}; give fewer values{advice}"
