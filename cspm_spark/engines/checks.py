"""Checks on the counts of a built graph, for one that cannot be the graph that was meant.

Each gives one sentence, which names the cause and what mends it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.engines.census import Census, Loading, Vocabulary, if_by_row
from cspm_spark.errors import flag, listed
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.inputs.meaning.values import on_twins
from cspm_spark.inputs.spelling import PLACEHOLDERS, as_numbers, folded
from cspm_spark.progress import log

_MISSING = re.compile(
    r"\\+n|[<(\[]?(n\.?a\.?|null|nil|blank|empty|missing|unknown|undefined|unspecified|refused)[>)\]]?"
    r"|#null!|\.|-{2,}|\?+|no (answer|data|response)|don.?t know"
    r"|not (applicable|available|known|reported|specified|stated)|"
    + "|".join(re.escape(folded(word)) for word in PLACEHOLDERS)
)
_CODE = re.compile(r"-\d|-?9*[789]|-?9+(\.9+)?|0")
_FEW = 20  # vertices or cells, among which anything may happen by chance


class _Column(NamedTuple):
    name: str  # none for the values without an attribute
    holders: dict[str, int]  # by text
    filled: int  # the vertices that have it


def warnings_on(
    graph: Graph, census: Census, vocabulary: Vocabulary, loading: Loading
) -> list[str]:
    """They are logged too. A model's own values are not looked at again."""
    holders: dict[str, dict[str, int]] = defaultdict(dict)
    (names, attribute), values = vocabulary.attributes, vocabulary.values.to_pylist()
    for value, number, frequency in zip(
        values, attribute, vocabulary.frequency.tolist(), strict=True
    ):
        holders[names[number]][value.removeprefix(f"{names[number]}=")] = frequency
    columns = [
        _Column(name, holders[name], n)
        for name, n in zip(names, census.filled.tolist(), strict=True)
        if n
    ]
    found = [*graph.remarks, *_of_ids(graph, census, columns), *_of_links(graph, census)]
    if loading.known is None:
        found += [*_missing(columns), *_lists(graph, columns), *_of_values(columns)]
    for warning in found:
        log.warning("%s", warning)
    return found


def _of_ids(graph: Graph, census: Census, columns: list[_Column]) -> Iterator[str]:
    edges, attributes, both = census.edges, census.attributes, census.in_both
    several = [
        c.name
        for c in columns
        if c.name in graph.single_cells and sum(c.holders.values()) > c.filled
    ]
    if several:
        yield (
            f"some ids have several rows that differ in {listed(several, 4)}, and get the values "
            f"of all; choose one wave with {flag('attributes_where')}, or if the ids restart in "
            f"each group, name its column with {flag('ids_within')}"
        )
    # Rows that repeat, or as many ids as the edges have but others, suggest a wrong column.
    few = 2 * both <= edges.vertices and 3 * attributes.distinct <= 2 * attributes.usable
    shifted = (
        both < edges.vertices == attributes.vertices and edges.lowest_id != attributes.lowest_id
    )
    if 2 * both < min(edges.vertices, attributes.vertices) or (
        (few or shifted) and if_by_row(census)
    ):
        yield (
            f"only {both:,} of the edges' {edges.vertices:,} vertices are among the "
            f"{attributes.vertices:,} with attributes; check {flag('id_column')}, and that both "
            f"tables spell ids alike{if_by_row(census)}"
        )
    bare = next((column for column in columns if not column.name), None)
    if bare and graph.bare_tables[1:] and attributes.usable >= 1.5 * bare.filled:
        numbered = (
            sum(text.lstrip("-").isdecimal() for text in bare.holders) > len(bare.holders) / 2
        )
        if numbered or attributes.usable > attributes.distinct:
            yield (
                f"{' and '.join(graph.bare_tables)} have no header, so where these tables have "
                "the same values they are taken for one; give each file a header that names its "
                "attribute"
            )
    if census.decomposed_id:
        yield (
            f"the id {census.decomposed_id!a} has a separate accent. Ids stay as written, so it "
            "does not meet the same word with a composed one; normalise both tables to NFC"
        )


def _of_links(graph: Graph, census: Census) -> Iterator[str]:
    edges, (sources, targets) = census.edges, census.ends
    if graph.options.weight_column:
        return
    arcs = edges.distinct if graph.directed else 2 * edges.distinct - census.mutual_arcs
    across = sources * targets - (sources + targets - edges.vertices)
    share = max(edges.distinct / across, arcs / (edges.vertices * (edges.vertices - 1)))
    if share >= 0.9 and min(sources, targets) >= _FEW / 2 and not graph.types.names:
        yield (
            f"{int(100 * share)}% of all pairs are linked, so the links say little; if a column "
            f"tells which rows are ties, choose those with {flag('edges_where')}, or weigh the "
            f"links with {flag('weight_column')}"
        )
    said = any(flag("weight_column").strip("`") in remark for remark in graph.remarks)
    if edges.usable >= max(1.5 * edges.distinct, _FEW) and not said:
        yield (
            f"{edges.usable:,} rows make only {edges.distinct:,} distinct links, and each link "
            "counts once; to add the rows up, give them a column of amounts or of ones, and name "
            f"it with {flag('weight_column')}"
        )


def _missing(columns: list[_Column]) -> Iterator[str]:
    """Words are dropped from all attributes, and numbers from their own."""
    found: dict[str, str] = {}
    for column in columns:
        prefix = column.name and f"{column.name}="
        # Among codes of two capitals, NA is Namibia or North America.
        codes = sum(bool(re.fullmatch("[A-Z]{2}", text)) for text in column.holders)
        words = (
            text for text in column.holders if text != "NA" or codes < max(5, len(column.holders))
        )
        found |= {text: prefix + text for text in words if _MISSING.fullmatch(folded(text))}
        found |= {prefix + text: prefix + text for text in (_far_numbers(column) if prefix else ())}
    if found:
        dropping = flag("drop_values", *[*found][:12])
        yield f"{listed(found.values(), 3)} may stand for no value; to drop such, pass {dropping}"


def _far_numbers(column: _Column) -> Iterator[str]:
    """Up to three at either end, which a gap parts from all others. Unless they are common and very
    far, they must be usual codes, such as 0, -1 or 99."""
    texts = np.array([*column.holders], object)
    numbers = as_numbers(pa.array(texts, pa.string()))
    order = np.argsort(numbers)[: np.isfinite(numbers).sum()]
    for ranked in (order, order[::-1]):
        for size in range(min(3, len(order) - 2), 0, -1):
            far, rest = texts[ranked[:size]], numbers[ranked[size:]]
            gap, steps = abs(rest[0] - numbers[ranked[size - 1]]), np.abs(np.diff(rest))
            holders = sum(column.holders[text] for text in far)
            coded = all(map(_CODE.fullmatch, far)) and gap >= 3 * np.median(steps[:10])
            signed = [*far] == ["-1"] and rest[0] >= 0 and len(rest) > 4
            apart = gap > 3 * np.ptp(rest) and size == 1 and holders >= max(column.filled / 100, 3)
            if (coded or signed or apart) and holders < 0.7 * column.filled:
                yield from sorted(far)
                break


def _lists(graph: Graph, columns: list[_Column]) -> Iterator[str]:
    """A part is known if it also stands alone, or stands both first and later."""
    for column in (c for c in columns if c.name not in graph.options.categorical):
        for mark in ";|,:/+":
            joined = [
                [part.strip() for part in text.split(mark)]
                for text in column.holders
                if mark in text
            ]
            known = {parts[0] for parts in joined} & {
                part for parts in joined for part in parts[1:]
            }
            known |= {
                *column.holders,
                *(part for parts in joined if not parts[0] for part in parts),
            }
            lists = [
                p
                for p in joined
                if len([*filter(None, p)]) > 1 and known.issuperset(filter(None, p))
            ]
            in_digits = mark in ":/" and all(
                part[:1].isdigit() for parts in lists for part in parts
            )
            if len(lists) > len(joined) / 4 and not in_digits:
                only = f" and {flag('list_columns', column.name)}" if column.name else ""
                yield (
                    f"values{column.name and f' of {column.name!r}'} such as "
                    f"{mark.join(lists[0])[:60]!r} look like lists; "
                    f"to split them, pass {flag('list_separator', mark)}{only}"
                )
                break


def _of_values(columns: list[_Column]) -> Iterator[str]:
    named = [column for column in columns if column.name]
    unique = [
        column.name
        for column in named
        if column.filled >= _FEW
        and Counter(column.holders.values())[1] >= 0.9 * sum(column.holders.values())
    ]
    if unique:
        yield (
            f"nearly every vertex has a value of its own in {listed(unique, 4)}, which takes time "
            f"and hides patterns; leave that out with {flag('exclude_columns', *unique[:12])}, "
            f"or drop rare values with {flag('min_frequency', 2)}"
        )
    keys = {
        c.name + "=" * bool(c.name) + text: (c.name, folded(text))
        for c in columns
        for text in c.holders
    }
    if twins := on_twins(keys, keys.get):
        yield twins
    bits = [c.name for c in named if {*map(folded, c.holders)} <= {"0", "1", "true", "false"}]
    if len(bits) >= max(3, len(columns) / 2):
        yield (
            f"{listed(bits, 3)} are 0/1 columns, and each 0 is a value too; "
            f"{flag('only_ones', True)} keeps just the ones"
        )
