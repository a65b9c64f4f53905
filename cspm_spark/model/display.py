"""A-stars as people read them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pyarrow as pa

from cspm_spark.errors import counted

_AMBIGUOUS = re.compile(r'[,{}"]|->|^\s|\s$')

AROUND = (
    "A value is around a vertex if its neighbours hold it more often than neighbours usually do."
)
NOTHING_FOUND = "No findings: nothing in this graph goes together beyond what chance would give."
NO_FINDINGS = (
    "this model has no findings: it was mined with --no-findings, or by an earlier release. "
    "To get them, run `cspm mine` on its graph again, with --overwrite"
)


def share(part: float) -> str:
    """Never rounded to all or to none."""
    return f"{min(part, 0.99) if part < 1 else part:.0%}" if part >= 0.01 else "under 1%"


def confidence(part: float | None) -> str:
    """Of a finding that may not be known, or may not hold at all."""
    return "-" if part is None else share(part) if part else "0%"


def times(lift: float) -> str:
    return f"{lift:,.0f}" if lift >= 100 else f"{lift:.{1 if lift >= 2 else 2}f}"


def holders(astar: dict[str, Any]) -> int:
    return round(float(astar["frequency"] / astar["confidence"]))


def value(text: str) -> str:
    """Quoted if it could be taken for punctuation; escaped if it could steer a terminal."""
    if text.isprintable() and not _AMBIGUOUS.search(text):
        return text
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else repr(c)[1:-1] for c in escaped) + '"'


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def value_set(values: list[str]) -> str:
    return "{" + ", ".join(map(value, values)) + "}"


def how_often(finding: dict[str, Any]) -> str:
    return f"{finding['frequency']:,} of {holders(finding):,} ({share(finding['confidence'])})"


def _core(astar: dict[str, Any]) -> str:
    return value(astar["core"][0]) if len(astar["core"]) == 1 else value_set(astar["core"])


def pattern(astar: dict[str, Any]) -> str:
    return f"{_core(astar)} -> {value_set(astar['leaves'])}"


def sentence(finding: dict[str, Any]) -> str:
    return (
        f"{_core(finding)}: {how_often(finding)} have {value_set(finding['leaves'])} around them, "
        f"{times(finding['lift'])}x as often as expected"
    )


def findings_headline(manifest: dict[str, Any]) -> str:
    listed, mirrors = (manifest["findings"][key] for key in ("listed", "mirrors"))
    if not listed:
        return NOTHING_FOUND
    restated = f", and {counted(mirrors, 'mirror')} (the same links from the other end)"
    return f"{counted(listed, 'finding')} beyond chance{restated * (mirrors > 0)}."


def findings_text(
    manifest: dict[str, Any], findings: pa.Table, most: int, notes: Sequence[str] = ()
) -> str:
    """The first `most` of these findings, a sentence each."""
    lines, rows = [findings_headline(manifest)], findings[:most].to_pylist()
    for row in rows:
        mirror = f" (mirrors {row['mirror_of']})" if row["mirror_of"] else ""
        lines.append(f"{row['rank']:>{len(str(rows[-1]['rank']))}}. {sentence(row)}{mirror}")
    if ending := [f"... and {len(findings) - most:,} more."] * (len(findings) > most) + [*notes]:
        lines.append(" ".join(ending))
    return "\n".join(lines + [AROUND] * bool(rows))


def headline(manifest: dict[str, Any]) -> str:
    initial, final = (manifest["description_length"][s]["total_bits"] for s in ("initial", "final"))
    search = manifest["search"]
    lines = [
        f"{counted(manifest['astars'], 'a-star')}, {manifest['significant_astars']:,} significant; "
        f"{counted(search['merges'], 'merge')} took {initial:,.0f} bits to {final:,.0f}"
    ]
    if search["stopped"] != "converged":
        lines.append(f"The search stopped early, at --{search['stopped'].replace('_', '-')}.")
    if not manifest["significant_astars"]:
        lines.append("No a-star is significant: chance alone could give each of these.")
    return "\n".join(lines)


def as_text(astars: pa.Table) -> str:
    if not len(astars):
        return "No a-star to show."
    header = "rank", "evidence", "lift", "confidence", "frequency", "code bits", "a-star"
    rows = [
        (
            str(astar["rank"]),
            f"{astar['evidence_bits']:.1f}{'*' if astar['significant'] else ' '}",
            f"{astar['lift']:.2f}",
            f"{astar['confidence']:.1%}",
            f"{astar['frequency']:,}",
            f"{astar['code_bits']:.2f}",
            pattern(astar),
        )
        for astar in astars.to_pylist()
    ]
    legend = "\n* significant" if any(astars["significant"].to_pylist()) else ""
    return grid(header, rows) + legend


def grid(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Figures aligned to the right, and free text in the last column."""
    rows = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    return "\n".join("  ".join([*map(str.rjust, row, widths), row[-1]]) for row in rows)
