"""The ambiguities of the input that only the counts of the whole graph can show."""

import re

import numpy as np

from cspm_spark.engines.stats import GraphStats, InputCounts, Vocabulary, if_by_row
from cspm_spark.errors import flag, listed
from cspm_spark.inputs.decisions import FEW, ambiguity, as_is, decide, recording
from cspm_spark.inputs.edges import EdgeTable
from cspm_spark.inputs.graph import Graph
from cspm_spark.inputs.names import TIMES, is_called
from cspm_spark.options import EACH_ROW

# Ends with such names are vertices of one kind, and with the first ones a link has a direction.
_DIRECTED = (
    "follow|subscrib|sender|recipient|receiver|calle[re]|citing|cite[dr]|paye[re]|rate[re]|truste[re]"
    "|nomin|referre[rd]|invite[re]|retweet|mention|lender|borrower|exporter|importer"
)
_ROLE = (
    f"{_DIRECTED}|src|dst|source|target|from|^to|start|end|dest|origin|parent|child|neigh|head|tail"
    r"|left|right|ego|alter|node|vertex|other|column|contact|partner|peer|^.$|\d$"
)


def checked_counts(graph: Graph, stats: GraphStats, vocabulary: Vocabulary) -> InputCounts:
    counts = stats.counts(vocabulary, graph.directed)
    options = graph.options
    table = graph.first_edges
    if table and stats.edges.vertices >= FEW / 2:
        with recording(graph.decisions):
            if "join" not in options["as_is"]:
                _check_overlap(graph, stats)
                _check_numbering(graph, table, stats)
            if "edges" not in options["as_is"] and not options["weight_column"]:
                _check_amounts(graph, table, stats)
    if table and graph.may_have_direction and stats.mutual_arcs < 0.9 * stats.edges.distinct:
        _check_direction(table, stats)
    return counts


def _check_overlap(graph: Graph, stats: GraphStats) -> None:
    ends, holders, both = stats.edges.vertices, stats.attributes.vertices, stats.in_both
    shares, mined = np.array([both / ends, both / holders]), graph.mined.counts
    by_end, going_on = stats.ends[1] / stats.ends[0], f"If that is right, pass {as_is('join')}"
    # One table may well hold a small part of the other's ids, if it holds little else.
    repeats = 3 * stats.attributes.distinct <= 2 * stats.attributes.usable and shares[0] < 1 / 5
    is_weak = shares.min() < 1 / 5 and (shares.max() < 2 / 3 or repeats)
    is_weak |= by_end.min() < by_end.max() / 20 and stats.ends[0].min() >= FEW
    if mined:
        bare, alone = mined["vertices_without_attributes"], mined["vertices_without_edges"]
        met = mined["vertices"] - bare - alone
        halved = shares < met / np.array([met + bare, met + alone]) / 2
        is_weak = (is_weak and halved.any()) or (halved[0] and (halved[1] or shares[0] < 1 / 5))
    if is_weak:
        raise ambiguity(
            f"only {both:,} of the edges' {ends:,} ids are among the {holders:,} with attributes "
            f"({by_end[0]:.0%} of the sources and {by_end[1]:.0%} of the targets)",
            f"Check {flag('id_column')}, and that both tables spell ids alike{if_by_row(stats)}",
            going_on,
        )
    if shares[0] < 1 / 2:
        reading = f"{both:,} of the edges' {ends:,} ids have attributes, and only those are mined"
        decide(reading, f"{flag('id_column')} names other ids")


def _check_numbering(graph: Graph, table: EdgeTable, stats: GraphStats) -> None:
    """Of integer ids. A model's own graph has passed, or was mined before this check."""
    ends, holders, mined = stats.edges.vertices, stats.attributes.vertices, graph.mined.counts
    names, vertices = [end.name for end in table.ends], ends + holders - stats.in_both
    sizes = [mined[name] for name in ("vertices", "vertices_without_edges")] if mined else []
    if sizes == [vertices, vertices - ends] or not np.isfinite(stats.spans).all():
        return
    lows, highs = (-stats.spans[:, 0]).astype(int), stats.spans[:, 1]
    low, high, first, last = lows[:2].min(), highs[:2].max(), lows[2], highs[2]
    is_shifted = (low == first - 1 and high < last) or (high == last + 1 and low > first)
    if first in (0, 1) and is_shifted and 2 * holders > last and graph.options["row_ids"] is None:
        raise ambiguity(
            f"the edges count from {low} to {high:.0f} and the attributes from {first} to "
            f"{last:.0f}, so a shift by one would meet more ids",
            f"If the edges give row numbers, pass {flag('row_ids', 1 - int(first))}",
            f"If the ids are the same, pass {as_is('join')}",
        )
    stems = {re.sub(r"(?i)[\W_]*id$", "", end).casefold() for end in names}
    are_named = len(stems) > 1 and not any(re.search(_ROLE, stem) for stem in stems)
    are_apart = highs[:2].min() < 0.9 * high
    has_tables = "more" in graph.reading["attributes"] and highs[:2].max() <= last
    overlap = 2 * (stats.ends[0].sum() - ends) > stats.ends[0].min() and high - low < 2 * ends
    if overlap and not mined and np.count_nonzero([are_named, are_apart, has_tables]) > 1:
        raise ambiguity(
            f"{listed(names)} of {table.source.label} look like two kinds of vertex "
            "that are numbered apart",
            f"If each has its own numbering, pass {flag('bipartite', True)} and "
            + flag("attributes_of"),
            f"If equal numbers are one vertex, pass {as_is('join')}",
        )


def _check_amounts(graph: Graph, table: EdgeTable, stats: GraphStats) -> None:
    edges, (sources, targets) = stats.edges, stats.ends[0]
    arcs = edges.distinct if graph.directed else 2 * edges.distinct - stats.mutual_arcs
    across = sources * targets - (sources + targets - edges.vertices)
    share = max(edges.distinct / across, arcs / (edges.vertices * (edges.vertices - 1)))
    columns = [name for name in table.ignored if not is_called(name, f"{TIMES}|.*id")]
    repeats = f"{flag('weight_column', EACH_ROW)} counts the rows of each link"
    is_repeated = edges.usable >= 1.5 * edges.distinct
    is_dense = share >= 0.9 and min(sources, targets) >= FEW / 2 and not graph.types.names
    if is_dense and (columns or is_repeated):
        raise ambiguity(
            f"{int(100 * share)}% of all pairs have rows in {table.source.label}, so the "
            "links alone say little",
            f"If {listed(columns, 4)} holds amounts, pass {flag('weight_column')}; if it says "
            f"which pairs are links, choose those with {flag('edges_where')}"
            if columns
            else f"If repeated rows are amounts, {repeats}",
            f"If every pair is a link like any other, pass {as_is('edges')}",
        )
    if is_repeated:
        decide(f"{edges.usable:,} rows make {edges.distinct:,} links, which count once", repeats)


def _check_direction(table: EdgeTable, stats: GraphStats) -> None:
    names = [end.name for end in table.ends]
    source, ends, vertices = table.source, stats.ends[0], stats.edges.vertices
    shared = ends.sum() - vertices  # if none is both, the direction adds nothing to the two sides
    if source.directed and shared:
        cause = f"{source.label} says that it is directed"
    elif shared and any(re.search(_DIRECTED, end.casefold()) for end in names):
        cause = f"the names {listed(names)} of {source.label} give each link a direction"
    elif FEW <= ends.min() < 0.3 * vertices and 10 * shared > ends.min():
        cause = (
            f"all links of {source.label} {'start' if ends[0] < ends[1] else 'end'} at "
            f"{ends.min():,} of its {vertices:,} vertices, as in a sample of some people's contacts"
        )
    else:
        return
    raise ambiguity(
        cause,
        f"To keep the direction, pass {flag('directed', True)}",
        f"If the links are meant without one, pass {flag('directed', False)}",
    )
