"""Ends that no header has named are first tried against the ids that are known."""

import operator
import re
from collections.abc import Sequence
from functools import partial
from itertools import zip_longest

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.dataflow.partitions import Frame, union_over
from cspm_spark.errors import InputError, flag, on_command_line
from cspm_spark.inputs.decisions import ambiguity, decide
from cspm_spark.inputs.joining.ids import normalised
from cspm_spark.inputs.names import naming_targets
from cspm_spark.inputs.parsing.dialects import HEAD_LINES, Dialect, first_row_is, note_first_row
from cspm_spark.inputs.parsing.source import Source
from cspm_spark.inputs.samples import InputTable

_Rows = Sequence[Sequence[str]]
_WIDEST = 10  # further columns are not tried


def known_among(known: Frame, cells: set[str]) -> set[str]:
    """The partitions of `known` are arrays of ids, as text."""
    wanted = pa.array(list(cells), pa.string())
    return union_over(
        known, "try the edges", lambda ids: wanted.filter(pc.is_in(wanted, ids)).to_pylist()
    )


def check_ends(table: InputTable, known: Frame, steps: Sequence[str]) -> None:
    """The first row is left out if it proves to be a header. Ids are spelled without `steps`."""
    source, ends, dialect = table.source, table.keys[:2], table.source.dialect
    if dialect and dialect.sample:
        rows = [[_as_id(cell) for cell in row[:_WIDEST]] for row in dialect.sample]
        if dialect.adjacency:
            rows = [[row[0].rstrip(":"), end] for row in rows for end in row[1:]]
        rows = [normalised(steps, row) for row in rows] if steps else rows
        if header := _tried(table, dialect, rows, known):
            table.source = source.through(partial(_without, ends, header), ends)
    if source.format == "mtx" and not source.bipartite and known_among(known, {"0"}):
        raise InputError(
            f"{source.label} counts vertices from 1, but the other table has an id 0; "
            "add 1 to its ids"
        )
    if source.format == "json" and not table.options["edges_format"]:
        sample = source.peek(ends, table.spark).fold("try the edges", _first_rows, min) or []
        met = known_among(known, {cell for row in sample for cell in row})
        if min(_shares(sample, met), default=1) < 0.5:
            raise _unknown_ends(
                source,
                sample,
                f"If it maps ids to neighbours, pass {flag('edges_format', word='json')}",
            )


def _first_rows(table: pa.Table) -> list[tuple[str, ...]]:
    return list(zip(*table[:HEAD_LINES].drop_null().to_pydict().values(), strict=True))


def _without(ends: list[str], header: Sequence[str], table: pa.Table) -> pa.Table:
    return table.filter(pc.or_(*map(pc.not_equal, table.select(ends).columns, header)))


def _as_id(cell: str) -> str:
    if re.fullmatch(r"-?\d{1,15}\.0+|-?\d\.\d{15,}e\+0\d", cell):
        return str(int(float(cell)))
    return cell.strip('"')


def _shares(sample: _Rows, met: set[str]) -> list[float]:
    """For each column, how many of its distinct cells are known ids."""
    columns = [set(column) - {None, ""} for column in zip_longest(*sample)]
    return [len(column & met) / max(len(column), 1) for column in columns]


def _tried(
    table: InputTable, dialect: Dialect, sample: _Rows, known: Frame
) -> Sequence[str] | None:
    """The first row, if that proves to be a header."""
    source, options = table.source, table.options
    met = known_among(known, {cell for row in sample for cell in row})
    first, rest = sample[0][:2] if sample else (), sample[1:]
    shares = [*_shares(rest or sample, met), 0, 0]
    low, high = sorted(shares[:2])
    if _has_relation_between(sample, shares):
        raise ambiguity(
            f"the second column of {source.label} has few distinct cells",
            f"If it is a relation, pass {_naming(src=1, dst=3, edge_type=2)}",
            f"If it holds the targets, pass {flag('edges_format', word=dialect.format)}",
        )
    is_count = partial(_is_count, table, len(dialect.sample) - 1)
    if low > 0.5 and (what := first_row_is(sample, table.role, options, is_count, met)):
        note_first_row(source.label, what)
        return first
    others = met | {cell for row in rest for cell in row[:2]}
    if low == 1 and len(rest) > 9 and {*first} - others and not options["no_header"]:
        decide(
            f"the first row of {source.label} is taken for an edge, though only its id is unknown",
            f"{flag('edges_where')} can leave it out",
        )
    if low < 0.5 and met:
        # Two columns can be read in no other way, unless just one of them holds ids. The first
        # rows of a sorted file may be too few sources to tell.
        lopsided = low < high / 2 and (shares[1] == low or len({row[0] for row in sample}) > 9)
        rival = sum(share > 0.5 for share in shares) > 1
        if (
            lopsided
            or rival
            or (shares[1] < 0.5 and (dialect.adjacency or len(dialect.columns) > 2))
        ):
            raise _unknown_ends(source, sample, _advice(dialect, shares))
    return None


def _has_relation_between(sample: _Rows, shares: list[float]) -> bool:
    """Relations are few, and their numbers may pass for ids."""
    if {*map(len, sample)} != {3} or min(shares[:3]) <= 0.5:
        return False
    heads, middles, tails = (len({*column}) for column in zip(*sample, strict=True))
    return 2 * middles < tails and (2 * middles < heads or len(sample) > HEAD_LINES / 2)


def _is_count(table: InputTable, least: int, number: int) -> bool:
    """Whether it is that of all rows but the first."""
    if number < least:
        return False
    rows = table.source.peek(table.names[:1], table.spark)
    return rows.fold("count the edges", len, operator.add) == number + 1


def _advice(dialect: Dialect, shares: list[float]) -> str:
    advice = f"If that is right, pass {flag('edges_format', word=dialect.format)}"
    better = [place + 1 for place, share in enumerate(shares) if share > 0.5]
    if len(better) > 2:
        others = naming_targets([f"column{place}" for place in better[1:]])
        return f"{advice}; if not, {_naming(src=better[0])} and those that hold ends of {others}"
    if len(better) > 1:
        return f"{advice}; if not, {_naming(src=better[0], dst=better[1])}"
    sif = f"; if a relation follows each source, {flag('edges_format', word='sif')}"
    return advice + sif if dialect.adjacency else advice


def _naming(**places: int) -> str:
    flags = (flag(f"{part}_column", word=f"column{place}") for part, place in places.items())
    return (" " if on_command_line.is_set() else ", ").join(flags)


def _unknown_ends(source: Source, sample: _Rows, advice: str) -> InputError:
    shown = ", ".join(" -- ".join(repr(cell[:40]) for cell in row[:2]) for row in sample[:3])
    return InputError(
        f"{source.label} was understood as the edges {shown}, but most of those ends are not "
        f"among the ids of the other table. {advice}"
    )
