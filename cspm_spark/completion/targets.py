"""What is to be completed: the attributes, the vertices, and another model's scores for them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Flags, Ints
from cspm_spark.arrays.csr import as_array, as_ids
from cspm_spark.completion import methods
from cspm_spark.completion.evidence import Channel, Entries, MessagePlan
from cspm_spark.dataflow.partitions import Frame, Partitions, union_over
from cspm_spark.engines.exchange import MessageGraph, VertexState, VertexValues
from cspm_spark.errors import InputError, counted, first_line, flag, listed
from cspm_spark.inputs import names
from cspm_spark.inputs.casts import to_nfc, to_string
from cspm_spark.inputs.decisions import ambiguity, as_is
from cspm_spark.inputs.graph import Graph
from cspm_spark.inputs.joining.ids import Sides, examine_ids
from cspm_spark.inputs.joining.join import with_normal_ids
from cspm_spark.inputs.parsing.objects import arrow_source, is_from
from cspm_spark.inputs.parsing.source import Source
from cspm_spark.inputs.samples import sample_rows
from cspm_spark.mixing.terms import attribute_of
from cspm_spark.options import ReadingOptions
from cspm_spark.progress import log


class Column(NamedTuple):
    """An attribute of which no vertex has more than one value."""

    name: str
    values: Ints
    holders: Ints  # by value
    ends: Ints  # by value: the sum of its holders' degrees
    sides: Flags  # those that have the attribute


class AttributeColumns:
    def __init__(self, graph: Graph, network: MessageGraph) -> None:
        columns = graph.reading["attributes"]["columns"]
        self._frequency = network.vocabulary.frequency
        named = [attribute_of(value, columns) for value in network.vocabulary.values.to_pylist()]
        self.names = sorted({"", *named})  # first that of the values without an attribute
        number = {name: n for n, name in enumerate(self.names)}
        self.of_value = np.array([number[name] for name in named])
        count = partial(_count, self.of_value, len(self.names), graph.sides)
        found = network.vertices().map(count).reduce("count cells", lambda a, b: [*map(add, a, b)])
        self._filled, self._several, self._vertices, self._ends = found
        self.single: Flags = (self._several == 0) & (np.arange(len(self.names)) > 0)

    def with_blanks(self) -> list[str]:
        blank = ((self._filled > 0) & (self._filled < self._vertices)).any(axis=1)
        return [self.names[n] for n in np.flatnonzero(blank & self.single)]

    def column(self, name: str, option: str) -> Column:
        """For the `option` that names it."""
        known = [
            known for known, n in zip(self.names, self._filled, strict=True) if known and n.any()
        ]
        if name not in known:
            raise InputError(
                f"{flag(option)} names {name!r}, which no vertex has; "
                + (
                    f"choose from {listed(known)}"
                    if known
                    else "write the values as attribute=value, or give each attribute a column"
                )
            )
        number = self.names.index(name)
        if several := int(self._several[number]):
            raise InputError(
                f"{flag(option)} needs an attribute with one value to a vertex, but {name!r} has "
                f"several in {counted(several, 'cell')}; keep one in each, or leave {flag(option)} "
                "out and complete whole vertices, or score them"
            )
        values = np.flatnonzero((self.of_value == number) & (self._frequency > 0))
        return Column(
            name, values, self._frequency[values], self._ends[values], self._filled[number] > 0
        )


def _count(attribute: Ints, attributes: int, sides: Sides, holders: VertexValues) -> list[Ints]:
    """The filled cells by attribute and side, the cells with several values by attribute, the
    vertices by side, and the ends of links by value."""
    ids, held, degree = holders
    owner, side = held.parent_rows().astype(np.int64), sides.numbers(ids)
    cells, sizes = np.unique(owner * attributes + attribute[held.item], return_counts=True)
    vertex, number = np.divmod(cells, attributes)
    filled = np.bincount(
        number * sides.count() + side[vertex], minlength=attributes * sides.count()
    )
    return [
        filled.reshape(attributes, -1),
        np.bincount(number[sizes > 1], minlength=attributes),
        np.bincount(side, minlength=sides.count()),
        np.bincount(held.item, degree[owner], len(attribute)).astype(np.int64),
    ]


def as_table(vertices: Any) -> Any:
    """A table of ids as it is, or the ids themselves as one."""
    is_column = getattr(vertices, "ndim", 0) == 1 and not is_from(vertices, "pyspark")
    if is_column or isinstance(vertices, list | tuple | set | frozenset | range):
        ids: Collection[Any] = vertices
        table = pa.table({"id": pa.array([str(vertex) for vertex in ids], pa.string())})
        return arrow_source(table, "the list of vertices", ["id"])
    return vertices


def _id_column(source: Source, options: ReadingOptions) -> str:
    """Named as in the attribute table, or by a usual name, or the only column."""
    columns = source.schema.names
    found = names.id_column(columns, options) or names.id_column(
        columns, options | {"id_column": None}
    )
    if found is None and len(columns) > 1:
        raise source.columns.missing("id column", "Call it 'id'")
    return found or columns[0]


def read_beside(source: Source, graph: Graph, others: Sequence[str] = ()) -> Frame:
    """The ids as the graph has them, then the other columns."""
    name = _id_column(source, graph.options)
    source = with_normal_ids(source, [name], graph.reading["id_spelling"])
    side = ["side"] if graph.sides.names and "side" in source.schema.names else []
    rows = source.read([name, *side, *others], graph.spark)
    id_type = graph.id_type
    sides = graph.sides
    (column,) = examine_ids(source, rows, [name])
    if id_type == pa.int64() and not column.integral:
        raise InputError(
            f"the graph's ids are integers, but column {name!r} of {source.label} holds text; "
            "give the same ids in both, under the header 'id'"
        )

    def tidy(table: pa.Table) -> pa.Table:
        ids = column.read(table, id_type)
        ids = pc.binary_join_element_wise(as_array(table["side"]), ids, ":") if side else ids
        return pa.table([sides.inside(ids), *table.select(others).columns], ["id", *others])

    return rows.map(tidy)


def refuse_strangers(chosen: Frame, graph: Graph, is_table: bool) -> None:
    """A listed id that is in neither table is a mistake. A table may have some new vertices."""
    wanted = {*sample_rows(chosen, ["id"], [])["id"]}
    allowed = is_table * 0.8 * len(wanted)
    ids = pa.array(wanted, pa.string()).cast(graph.id_type)

    def met(table: pa.Table) -> list[str]:
        columns = (table[name] for name in ("id", "src", "dst") if name in table.column_names)
        return [str(one) for its in columns for one in ids.filter(pc.is_in(ids, its)).to_pylist()]

    for rows in (graph.attributes, graph.edges):
        wanted -= union_over(rows, "look up the vertices", met) if wanted else set()
    if len(wanted) > allowed and "join" not in graph.options["as_is"]:
        raise ambiguity(
            f"neither the edges nor the attributes have the id {listed(sorted(wanted), 5)}",
            "Spell the vertices as the graph does",
            f"To guess for such vertices too, by popularity alone, pass {as_is('join')}",
        )


def read_scores(source: Source, graph: Graph) -> Frame:
    """`(id, value, score)`"""
    value, score = (
        names.usual(source.schema.names, wanted) for wanted in (names.VALUES, names.SCORES)
    )
    if value is None or score is None:
        raise source.columns.missing(
            "value and score columns", "It should have id, value and score"
        )
    rows = read_beside(source, graph, [value, score]).map(partial(_scores, source.label))
    rows.fold("check the scores", len, max)
    return rows


def _scores(label: str, table: pa.Table) -> pa.Table:
    value, score = table.column_names[1:]
    column = as_array(table[score])
    try:
        numbers = (to_string(column, score) if column.type == pa.string() else column).cast(
            pa.float64(), safe=False
        )
    except pa.ArrowException as error:
        raise InputError(
            f"column {score!r} of {label} should hold numbers with decimal points: "
            + first_line(error)
        ) from None
    if pc.any(pc.invert(pc.less_equal(pc.abs(numbers), float(np.finfo(np.float32).max)))).as_py():
        raise InputError(f"column {score!r} of {label} holds NaN or infinity; drop those rows")
    columns = [table["id"], to_nfc(to_string(as_array(table[value]), value)), numbers]
    return pa.table(columns, names=["id", "value", "score"])


@dataclass(frozen=True)
class Targets:
    chosen: Frame | None = None  # ids; without them, all vertices that have no attributes
    baseline: Frame | None = None
    blank: Frame | None = None  # ids with an empty value: without an edge, no network has them

    def states(self, plan: MessagePlan, values: pa.Array) -> list[Partitions[VertexState]]:
        steps = (
            (self.chosen, partial(_mark, plan, Channel.CHOSEN)),
            (self.blank, partial(_mark, plan, Channel.BLANK)),
            (self.baseline, partial(_list_scores, plan, values)),
        )
        return [frame.map(step) for frame, step in steps if frame]


def check_baseline(
    baseline: Frame, evidence: Partitions[VertexState], plan: MessagePlan, values: pa.Array
) -> None:
    if unknown := union_over(baseline, "match values", partial(_unknown_values, values)):
        log.warning(
            "ignoring values of the baseline that the graph lacks: %s", listed(sorted(unknown))
        )
    if not evidence.fold("check the baseline", partial(_count_scores, plan, values), add):
        raise InputError(
            "the baseline scores no known value of any vertex to complete; "
            "check that its ids and values are spelled as the graph's"
        )


def _unknown_values(values: pa.Array, scores: pa.Table) -> list[str]:
    named = scores["value"].drop_null().unique()
    return list(named.filter(pc.invert(pc.is_in(named, values)))[:20].to_pylist())


def _mark(plan: MessagePlan, channel: Channel, table: pa.Table) -> VertexState:
    ids = as_array(table["id"].drop_null())
    return VertexState(ids, plan.rows(len(ids), plan.masses(channel, np.ones(len(ids), np.int64))))


def _list_scores(plan: MessagePlan, values: pa.Array, table: pa.Table) -> VertexState:
    table = table.set_column(1, "value", pc.index_in(table["value"], values)).drop_null()
    ids = pc.dictionary_encode(as_array(table["id"]))
    vertex, value = (as_ids(column).astype(np.int64) for column in (ids.indices, table["value"]))
    scores = methods.encoded_scores(np.asarray(table["score"]))
    entries = Entries(vertex, np.full(len(vertex), Channel.BASELINE), value, scores)
    return VertexState(ids.dictionary, plan.rows(len(ids.dictionary), entries))


def _count_scores(plan: MessagePlan, values: pa.Array, state: VertexState) -> int:
    entries = plan.entries(state.facts)
    chosen = entries.found_in(Channel.CHOSEN, len(state.ids))
    scores = entries.where((entries.channel == Channel.BASELINE) & chosen[entries.vertex])
    for i in np.flatnonzero(methods.is_repeated(scores.tally))[:1]:
        vertex, value = state.ids[scores.vertex[i]].as_py(), values[scores.value[i]].as_py()
        raise InputError(f"the baseline scores {value!r} twice for vertex {vertex!r}; keep one row")
    return len(scores.tally)
