"""The join is the one that meets the most ids.

Its columns and the spelling of its ids are chosen from samples. `engines/checks.py` then judges the
exact counts.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.csr import as_array
from cspm_spark.errors import flag, listed
from cspm_spark.inputs import names
from cspm_spark.inputs.casts import CODE, MISSING, is_one_of, to_string
from cspm_spark.inputs.decisions import FEW, ambiguity, as_is, decide, is_notable
from cspm_spark.inputs.joining.ids import (
    OF_IDS,
    OF_NUMBERS,
    choose_steps,
    normalise_ids,
    normalised,
)
from cspm_spark.inputs.parsing.records import parse_lists
from cspm_spark.inputs.parsing.source import Source
from cspm_spark.inputs.samples import CellSample, InputTable, sample_rows
from cspm_spark.options import reading_options, targets_of

_WIDEST = 30  # further columns are not tried
_ID_LIKE = re.compile(r"(?i)(id|key|number|no|nr)$")


def named_ends(table: InputTable) -> None:
    """Those that a flag, a model or their usual names give."""
    source = table.source
    options = table.options
    mined = [table.mined.get(e) for e in ("src", "dst")]
    if source.dialect and source.dialect.sample:
        table.keys = table.names[:2]
    elif options["src_column"] or options["dst_column"] or names.endpoints(table.names, options):
        more = (source.columns.require(t, flag("dst_column")) for t in targets_of(options)[1:])
        table.keys = [*names.edge_columns(source.columns, options), *more]
    elif {*mined} <= {*table.names}:
        table.keys = [*map(str, mined)]
    for name in (n for n in table.keys[1:] if pa.types.is_list(source.schema.field(n).type)):
        table.source = table.source.through(partial(_one_per_row, name, None), [name])


def find_join(
    links: list[InputTable], holders: list[InputTable], steps: Collection[str]
) -> list[str]:
    """Settles the keys of all tables and spells them alike, by a model's `steps` and any more."""
    options, tables = links[0].options, [*links, *holders]
    for table in links:
        named_ends(table)
    choices = [*map(_id_candidates, holders)]
    kinds = [table.source.schema.field(key).type for table in tables for key in table.keys]
    is_plain = (
        len(tables) == 2 and _has_usual_ends(links[0]) and choices == [holders[0].keys] != [[]]
    )
    if is_plain and all(map(pa.types.is_integer, kinds)):
        return []  # so the largest tables need no pass of their own
    for table in (table for table in tables if not table.cells):
        table.look(table.keys or table.names[:_WIDEST])
        is_empty = not table.cells and {*table.keys} & {*table.source.plain_columns()}
        if is_empty and tables[2:] and "files" not in options["as_is"]:
            cause = f"{table.source.label} has no rows"
            raise ambiguity(cause, f"Check its export, or go on without it with {as_is('files')}")
    for table, candidates in zip(holders, choices, strict=True):
        _choose_id(table, candidates, links)
    ids = [table.cells[table.keys[0]] for table in holders if table.cells]
    for table in links:
        table.keys = table.keys or find_ends(table, ids)
    if "ids" in options["as_is"] or not ids:
        return []
    for table in (table for table in links if table.cells):
        _split_lists(table, ids)
        _drop_blank_ends(table, ids)
    known, ends = _overlap(ids, [t.cells[end] for t in links if t.cells for end in t.keys])
    more = choose_steps(known, ends, OF_IDS, "the ids of the edges and the attributes")
    steps = [step for step in OF_IDS if step in (*steps, *more)]
    for table in tables:
        table.source = with_normal_ids(table.source, table.keys, steps)
    return [*steps]


def with_normal_ids(source: Source, columns: list[str], steps: Collection[str]) -> Source:
    texts = [name for name in columns if source.schema.field(name).type == pa.string()]
    if OF_NUMBERS & {*steps}:
        source = replace(source, untyped=source.untyped | {*texts})
    return _changed(source, texts, partial(normalise_ids, steps)) if steps and texts else source


def _changed(source: Source, columns: list[str], rule: Callable[[pa.Array], pa.Array]) -> Source:
    def step(table: pa.Table) -> pa.Table:
        cells = zip(table.column_names, table.columns, strict=True)
        return pa.table(
            {name: rule(as_array(its)) if name in columns else its for name, its in cells}
        )

    return source.through(step, [])


def _has_usual_ends(table: InputTable) -> bool:
    return len(table.keys) == 2 and bool(names.endpoints(table.keys, reading_options({})))


def _overlap(ids: Iterable[CellSample], ends: Iterable[CellSample]) -> tuple[set[str], set[str]]:
    """As far as all the samples reach."""
    sides = [*ids], [*ends]
    bound = min(cells.bound for cells in chain(*sides))
    known, named = ({cell for cells in side for cell in cells.up_to(bound)} for side in sides)
    return known, named


def share_met(ids: Iterable[CellSample], ends: Iterable[CellSample]) -> float:
    """Of the distinct ends, in any spelling."""
    known, named = ({*normalised(OF_IDS, side)} for side in _overlap(ids, ends))
    named = {end for end in named if end in known or not re.fullmatch(MISSING, end)}
    return len(named & known) / max(len(named), 1)


def _id_candidates(table: InputTable) -> list[str]:
    """The usual id, and the columns with about as many distinct cells or a name like an id's."""
    options, mined = table.options, table.mined.get("id")
    told = table.source.columns.given(options, "id_column") or (mined in table.names and mined)
    table.keys = [*filter(None, [told or names.id_column(table.names, options)])]
    others = [n for n in table.names if n not in table.keys and not names.usual([n], names.VALUES)]
    if table.keys and (
        told
        or options["row_ids"] is not None
        or "ids" in options["as_is"]
        or not (others and table.names[2:])
    ):
        return table.keys
    table.look([*table.keys, *sorted(others, key=lambda n: not _ID_LIKE.search(n))[:_WIDEST]])
    size = {name: len(cells.counts) / cells.bound for name, cells in table.cells.items()}
    full = size.get(table.keys[0], 0) if table.keys else max(size.values(), default=0)
    least = {name: min(FEW, full) if _ID_LIKE.search(name) else 0.9 * full for name in size}
    return [*table.keys, *(name for name in others if name in size and size[name] >= least[name])]


def _choose_id(table: InputTable, candidates: list[str], links: list[InputTable]) -> None:
    def share(name: str) -> float:
        ids = [table.cells[name]]
        ends = [t.cells[end] for t in links if t.cells for end in t.keys or _likely_ends(t, ids)]
        return share_met(ids, ends) if ends else 0

    if table.keys and candidates == table.keys:
        return
    label, met = table.source.label, {name: share(name) for name in candidates}
    end_names = [name for t in links for name in t.keys or t.names if name != "id"]
    # Of two that meet alike, one that is called as an end is comes first, and then the usual one.
    first, *rest = sorted(met, key=lambda n: (-met[n], not names.named(end_names, n))) or [""]
    usual = table.keys[0] if table.keys else None
    is_data = any(first in cells.counts for link in links for cells in link.cells.values())
    if not usual and (is_data or not (met.get(first, 0) > 0.5 or names.named(end_names, first))):
        names.attribute_shape(table.source.columns, table.options)  # which names the flags
    # A column of row numbers meets many ids by chance, so a small lead shows nothing.
    close = [name for name in rest if met[name] == met[first] or (2 * met[name] > met[first] < 1)]
    if usual in close and not _ID_LIKE.search(first):
        return
    for other in (n for n in close if n == usual or _ID_LIKE.search(n) or not usual):
        rows = sample_rows(table.source.peek([first, other], table.spark), [first], [other])
        if rows[first] != rows[other] and not names.named(end_names, first) and met[first]:
            raise ambiguity(
                f"in {label}, both {first!r} and {other!r} hold ids of the edges",
                f"Pass {flag('id_column', first)} or {flag('id_column', other)}",
            )
    if first != usual:
        table.leave_out(table.keys)
        table.keys = [first]
        decide(
            f"the ids of {label} are in {first!r}, which meets the most ends"
            + (f", and {usual!r} is left out" if usual else ""),
            f"{flag('id_column')} names another",
        )


def _likely_ends(table: InputTable, ids: list[CellSample]) -> list[str]:
    """Amounts, kinds and the rows' own numbers may pass for ids."""
    found = [
        name
        for name in table.names
        if name in table.cells and not names.describes_a_link(name)
        if share_met(ids, [table.cells[name]]) > 0.5
    ]
    counts = {name: table.cells[name].counts for name in found}
    for is_no_end in (
        lambda name: max(counts[name].values()) == 1 and _ID_LIKE.search(name),
        lambda name: 10 * len(counts[name]) < max(map(len, counts.values())),
    ):
        found = [name for name in found if not is_no_end(name)] if found[2:] else found
    return found if len(found) == 2 else []


def find_ends(table: InputTable, ids: list[CellSample]) -> list[str]:
    """The only two columns whose cells are known ids."""
    ends = _likely_ends(table, ids) if ids else []
    seen = (*ids, *(table.cells[end] for end in ends))
    if not ends or any(end.isdigit() or end in cells.counts for end in ends for cells in seen):
        names.edge_columns(table.source.columns, table.options)  # which names the flags
    decide(
        f"the ends of {table.source.label} are in {listed(ends)}, which hold known ids",
        f"{flag('src_column')} and {flag('dst_column')} name others",
    )
    return ends


def _split_lists(table: InputTable, ids: list[CellSample]) -> None:
    """A mark that many targets have, and no id or source, divides a list of neighbours."""
    plain = "".join(cell for cells in (*ids, table.cells[table.keys[0]]) for cell in cells.counts)
    for name in table.keys[1:]:
        cells = normalised(["separators of thousands"], table.cells[name].counts)
        for mark in (mark for mark in "[{;|," if mark not in plain):
            if is_notable(sum(mark in cell for cell in cells), len(cells)):
                reading = f"{name!r} of {table.source.label} holds lists of neighbours"
                decide(reading, f"{as_is('ids')} takes each cell for one id")
                source = table.source.through(partial(_one_per_row, name, mark), [name])
                table.source = replace(source, untyped=source.untyped | {name})
                table.look(table.keys)
                break


def _one_per_row(name: str, mark: str | None, table: pa.Table) -> pa.Table:
    lists = as_array(table[name])
    if mark:
        lists = parse_lists(lists) if mark in "[{" else pc.split_pattern(lists, mark)
    items = pc.utf8_trim_whitespace(lists.flatten()) if mark else lists.flatten()
    rows = table.take(pc.list_parent_indices(lists))
    return rows.set_column(rows.column_names.index(name), name, items)


def _drop_blank_ends(table: InputTable, ids: list[CellSample]) -> None:
    """Words for nothing that are no ids, and a survey's code for "nobody"."""
    sources, *others = (table.cells[name] for name in table.keys)
    targets = sum((cells.counts for cells in others), Counter[str]())
    known = {cell.removesuffix(".0") for cells in ids for cell in cells.counts}
    blanks = [cell for cell in {*sources.counts, *targets} - known if re.fullmatch(MISSING, cell)]
    for code in filter(partial(re.fullmatch, CODE), () if _has_usual_ends(table) else targets):
        busiest = max((n for cell, n in targets.items() if cell not in (code, *blanks)), default=0)
        dropping = [f"{name}={code}" for name in table.keys[1:]]
        stands_out = targets[code] > max(2 * busiest, targets.total() / others[0].bound / 100, 4)
        if code.removesuffix(".0") not in known and code not in sources.counts:
            blanks += [code] * (stands_out or (len(others) > 1 and code[0] in "0-"))
        elif {*dropping} <= {*table.options["drop_values"]}:
            blanks.append(code)
        elif stands_out and others[1:]:
            raise ambiguity(
                f"{table.source.label} names the id {code} far more often than any other",
                f"If it stands for nobody there, pass {flag('drop_values', *dropping)}",
                f"If it is a vertex, pass {as_is('ids')}",
            )
    if blanks:
        reading = f"among the ends of {table.source.label}, {listed(sorted(blanks))} means nobody"
        decide(reading, f"{as_is('ids')} keeps it as a vertex")
        words = [cell for cell in blanks if cell not in known and cell in sources.counts]
        for columns, cells in ((table.keys[:1], words), (table.keys[1:], blanks)):
            table.source = _changed(table.source, columns, partial(_without_blanks, cells))


def _without_blanks(blanks: list[str], ends: pa.Array) -> pa.Array:
    return pc.if_else(
        is_one_of(to_string(ends, "", any_bytes=True), blanks), pa.scalar(None, ends.type), ends
    )
