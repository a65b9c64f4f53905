"""A-stars and findings as people read them."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.errors import counted, flag
from cspm_spark.inputs.edges import EdgeTypes
from cspm_spark.mixing.terms import attribute_of
from cspm_spark.model.folder import ENDS, Manifest, has_code_table

Row = dict[str, Any]
Columns = Mapping[str, str | Callable[[Row], str]]  # by heading: a format for a row, or a function

MOST_CHARACTERS = 200  # of a value on a page
_AMBIGUOUS = re.compile(r'[,{}"]|->|^\s|\s$')


def lacks(table: str, model: str = "this model") -> str:
    """Of the findings, or of another table that comes with them."""
    return (
        f"{model} has no {table}: it was mined with {flag('findings', False)}, or by an earlier "
        f"release. To get {'them' if table == 'findings' else 'it'}, mine its graph again, with "
        f"{flag('overwrite', True)}"
    )


def share(part: float) -> str:
    """Never rounded to all or to none."""
    return f"{min(part, 0.99) if part < 1 else part:.0%}" if part >= 0.01 else "under 1%"


def percent(part: float) -> str:
    return f"{part:.1%}" if part >= 0.001 else "<0.1%"


def confidence(part: float | None) -> str:
    """Of a finding that may not be known, or may not hold at all."""
    return "-" if part is None else share(part) if part else "0%"


def times(lift: float) -> str:
    if 0 < lift < 0.1:
        return np.format_float_positional(lift, 2, fractional=False, trim="-")
    return f"{lift:,.0f}" if lift >= 100 else f"{lift:.{1 if lift >= 2 else 2}f}"


def lift_interval(astar: Row) -> str:
    return f"{times(astar['lift_low'])} to {times(astar['lift_high'])}"


def holders(astar: Row) -> int:
    return round(float(astar["frequency"] / astar["confidence"]))


def value(text: str) -> str:
    """Quoted if it could be taken for punctuation; escaped if it could steer a terminal."""
    if text.isprintable() and not _AMBIGUOUS.search(text):
        return text
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else repr(c)[1:-1] for c in escaped) + '"'


def shortened(text: str, most: int = MOST_CHARACTERS) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def value_set(values: list[str]) -> str:
    return "{" + ", ".join(map(value, values)) + "}"


def how_often(finding: Row) -> str:
    return f"{finding['frequency']:,} of {holders(finding):,} ({share(finding['confidence'])})"


def core(astar: Row) -> str:
    return value(astar["core"][0]) if len(astar["core"]) == 1 else value_set(astar["core"])


def pattern(astar: Row) -> str:
    return f"{core(astar)} -> {value_set(astar['leaves'])}"


def sentence(finding: Row) -> str:
    return (
        f"{core(finding)}: {how_often(finding)} have {value_set(finding['leaves'])} around them, "
        f"{times(finding['lift'])}x as often as expected"
    )


def and_list(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def numbered_lines(
    rows: Sequence[tuple[int, str]], left_out: int, notes: Sequence[str]
) -> list[str]:
    """Sentences by rank, and a last line about those that are not shown."""
    width = len(str(max((rank for rank, _ in rows), default=0)))
    ending = [f"... and {left_out:,} more.", *notes] if left_out > 0 else notes
    lines = [f"{rank:>{width}}. {text}" for rank, text in rows]
    return [*lines, " ".join(ending)] if ending else lines


def values_named(row: Row, types: EdgeTypes) -> list[str]:
    """By a term or an a-star."""
    leaves = (types.split(leaf)[1] for leaf in row.get("leaves", ()))
    return [*filter(None, map(row.get, ENDS)), *row.get("core", ()), *leaves]


def headline(manifest: Row) -> str:
    if not has_code_table(manifest):
        terms, findings = manifest["mixing"]["terms"], manifest["findings"]["listed"]
        return f"{counted(terms, 'term')} and {counted(findings, 'finding')}; no code table"
    initial, final = (manifest["description_length"][s]["total_bits"] for s in ("initial", "final"))
    search = manifest["search"]
    lines = [
        f"{counted(manifest['astars'], 'a-star')}, {manifest['significant_astars']:,} significant; "
        f"{counted(search['merges'], 'merge')} took {initial:,.0f} bits to {final:,.0f}"
    ]
    if search["stopped"] in ("max_merges", "time_limit"):
        lines.append(f"The search stopped early, at --{search['stopped'].replace('_', '-')}.")
    if not manifest["significant_astars"]:
        lines.append("No a-star is significant: chance alone could give each of these.")
    return "\n".join(lines)


def astar_grid(astars: pa.Table) -> str:
    if not len(astars):
        return "No a-star to show."
    columns: Columns = {
        "rank": "{rank}",
        "evidence": lambda row: f"{row['evidence_bits']:z.1f}{'*' if row['significant'] else ' '}",
        "lift": "{lift:.2f}",
        "confidence": lambda row: percent(row["confidence"]),
        "frequency": "{frequency:,}",
        "code bits": "{code_bits:.2f}",
        "a-star": pattern,
    }
    legend = "\n* significant" if any(astars["significant"].to_pylist()) else ""
    return grid(astars.to_pylist(), columns) + legend


def grid(rows: Iterable[Row], columns: Columns) -> str:
    """Figures aligned to the right, and free text in the last column."""
    shown = [cell.format_map if isinstance(cell, str) else cell for cell in columns.values()]
    lines = [[*columns], *([cell(row) for cell in shown] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)][:-1]
    return "\n".join("  ".join([*map(str.rjust, line, widths), line[-1]]) for line in lines)


# Findings as people read them: the news one by one, and "X has X" summed up.

AROUND = (
    "A value is around a vertex if its neighbours hold it more often than neighbours usually do."
)
NOTHING_FOUND = "No findings: nothing in this graph goes together beyond what chance would give."
NO_RULES = "No findings: what `cspm mixing` lists puts no value around a group clearly enough."
_MOST_GROUPS, _EXAMPLES = 10, 3


def findings_headline(manifest: Manifest) -> str:
    listed, mirrors = (manifest["findings"][key] for key in ("listed", "mirrors"))
    if not listed:
        return NO_RULES if (manifest.get("mixing") or {}).get("terms") else NOTHING_FOUND
    restated = f", and {counted(mirrors, 'mirror')} (the same links from the other end)"
    return f"{counted(listed, 'finding')} beyond chance{restated if mirrors else ''}."


def split_findings(findings: pa.Table) -> tuple[pa.Table, pa.Table]:
    """The news, and the rest. A model without a mixing table does not tell them apart."""
    if "kind" not in findings.column_names:
        return findings, findings[:0]
    is_news = pc.equal(findings["kind"], "news")
    return findings.filter(is_news), findings.filter(pc.invert(is_news))


def alike_lines(manifest: Manifest, alike: pa.Table) -> list[str]:
    """A sentence for each attribute and kind of edge, the strongest first."""
    columns = manifest["reading"]["attributes"]["columns"]
    types = EdgeTypes.of(manifest["reading"])
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in alike.to_pylist():
        attribute = attribute_of(row["core"][0], columns) if len(row["core"]) == 1 else ""
        groups[attribute, types.kinds[types.split(row["leaves"][0])[0]].prefix].append(row)
    lines = [_alike_line(*group, rows) for group, rows in list(groups.items())[:_MOST_GROUPS]]
    if len(groups) > _MOST_GROUPS:
        lines.append(f"... and so for {counted(len(groups) - _MOST_GROUPS, 'more attribute')}.")
    return lines


def _alike_line(attribute: str, prefix: str, rows: list[Row]) -> str:
    low, high = (times(end(row["lift"] for row in rows)) for end in (min, max))
    names = [core(row) for row in rows[:_EXAMPLES]]
    if len(rows) > _EXAMPLES:
        names.append(f"{len(rows) - _EXAMPLES:,} more")
    over = f" over {value(prefix.removesuffix(':'))}" if prefix else ""
    return (
        f"{value(attribute) + ': ' if attribute else ''}{and_list(names)} "
        f"{'have their' if len(rows) > 1 else 'has its'} own kind around{over}, "
        f"{low if low == high else f'{low}x to {high}'}x as often as expected"
    )


def list_findings(
    manifest: Manifest,
    findings: pa.Table,
    most: int,
    notes: Sequence[str] = (),
    every: bool = False,
) -> str:
    """The first `most` of the news. With `every`, the others follow in the same form."""
    news, alike = split_findings(findings)
    if every:
        news, alike = pa.concat_tables([news, alike]), alike[:0]
    rows = [
        (row["rank"], sentence(row) + (f" (mirrors {of})" if (of := row["mirror_of"]) else ""))
        for row in news[:most].to_pylist()
    ]
    lines = [findings_headline(manifest), *numbered_lines(rows, len(news) - most, notes)]
    if len(alike):
        lines.append(f"{alike_headline(len(alike))}; --core VALUE shows each:")
        lines += (f"- {line}" for line in alike_lines(manifest, alike))
    return "\n".join([*lines, AROUND] if rows or len(alike) else lines)


def alike_headline(alike: int) -> str:
    verb = "say" if alike > 1 else "says"
    return f"{counted(alike, 'finding')} only {verb} that like links with like"
