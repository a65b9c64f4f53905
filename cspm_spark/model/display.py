"""A-stars as people read them."""

import re
from typing import Any

import pyarrow as pa

_AMBIGUOUS = re.compile(r'[,{}"]|->|^\s|\s$')


def _value(value: str) -> str:
    """Quoted if it could be taken for punctuation; escaped if it could steer a terminal."""
    if value.isprintable() and not _AMBIGUOUS.search(value):
        return value
    escaped = value.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else repr(c)[1:-1] for c in escaped) + '"'


def _set(values: list[str]) -> str:
    return "{" + ", ".join(map(_value, values)) + "}"


def pattern(astar: dict[str, Any]) -> str:
    core = astar["core"]
    return f"{_value(core[0]) if len(core) == 1 else _set(core)} -> {_set(astar['leaves'])}"


def headline(manifest: dict[str, Any]) -> str:
    initial, final = (manifest["description_length"][s]["total_bits"] for s in ("initial", "final"))
    search = manifest["search"]
    lines = [
        f"{manifest['astars']:,} a-stars, {manifest['significant_astars']:,} significant; "
        f"{search['merges']:,} merges took {initial:,.0f} bits to {final:,.0f}"
    ]
    if search["stopped"] != "converged":
        lines.append(f"The search stopped early, at --{search['stopped'].replace('_', '-')}.")
    if not manifest["significant_astars"]:
        lines.append("No a-star is significant: chance alone could give each of these.")
    return "\n".join(lines)


def as_text(astars: pa.Table) -> str:
    if not len(astars):
        return "No a-star to show."
    rows = [("rank", "evidence", "lift", "confidence", "frequency", "code bits", "a-star")]
    rows += [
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
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    lines = ["  ".join([*map(str.rjust, row, widths), row[-1]]) for row in rows]
    if any(astars["significant"].to_pylist()):
        lines.append("* significant")
    return "\n".join(lines)
