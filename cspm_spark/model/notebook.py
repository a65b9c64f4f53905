"""A model as a notebook shows it."""

from collections.abc import Callable
from html import escape
from typing import Any

import pyarrow as pa

from cspm_spark.model import display, findings_text, mixing_text

_MOST_VALUES, _MOST_CHARACTERS = 8, 60
# Translucent, so that they suit light and dark themes.
_TINTS = {"core": "rgba(60,130,220,.22)", "leaves": "rgba(240,150,40,.22)"}
_MOST_TERMS, _MOST_FINDINGS = 10, 20

Row = dict[str, Any]

_FINDING: dict[str, Callable[[Row], str]] = {
    "how often": display.how_often,
    "times as often as expected": lambda row: display.times(row["lift"]),
}
_ASTAR: dict[str, Callable[[Row], str]] = {
    "vertices": lambda row: f"{row['frequency']:,}",
    "confidence": lambda row: f"{row['confidence']:.1%}",
    "lift": lambda row: f"{row['lift']:.2f}",
    "evidence bits": lambda row: (
        f"{row['evidence_bits']:.1f}" + ("*" if row["significant"] else "")
    ),
}


def _chips(astar: dict[str, Any], side: str) -> str:
    style = f"background:{_TINTS[side]};border-radius:9px;padding:1px 7px;white-space:nowrap"
    chips = [
        f'<span style="{style}">{escape(display.shortened(value, _MOST_CHARACTERS))}</span>'
        for value in astar[side][:_MOST_VALUES]
    ]
    more = len(astar[side]) - len(chips)
    return " ".join(chips) + (f" and {more} more" if more else "")


def _table(astars: pa.Table, figures: dict[str, Callable[[Row], str]]) -> str:
    header = [f'<th style="text-align:left">{side}</th>' for side in _TINTS]
    header += (f'<th style="text-align:right">{name}</th>' for name in figures)
    rows = []
    for astar in astars.to_pylist():
        cells = [f'<td style="text-align:left">{_chips(astar, side)}</td>' for side in _TINTS]
        cells += (f"<td>{figure(astar)}</td>" for figure in figures.values())
        rows.append(f"<tr>{''.join(cells)}</tr>")
    return (
        f'<table style="text-align:right"><thead><tr>{"".join(header)}</tr></thead>'
        f"<tbody>{''.join(rows)}</tbody></table>"
    )


def _items(tag: str, lines: list[str]) -> str:
    return f"<{tag}>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</{tag}>"


def _more(method: str, left_out: int) -> str:
    return f"<code>model.{method}()</code> has {left_out:,} more. " if left_out > 0 else ""


def _mixing(manifest: dict[str, Any], terms: pa.Table) -> str:
    page = f"<p><b>{mixing_text.headline(manifest)}</b></p>"
    if len(terms):
        page += _items("ol", mixing_text.sentences(manifest, terms, _MOST_TERMS))
        page += f"<p>{_more('mixing', len(terms) - _MOST_TERMS)}{mixing_text.HELD_FIXED}</p>"
    return page


def _findings(manifest: dict[str, Any], findings: pa.Table) -> str:
    page, (news, alike) = (
        f"<p><b>{findings_text.headline(manifest)}</b></p>",
        findings_text.split(findings),
    )
    if len(news):
        page += _table(news[:_MOST_FINDINGS], _FINDING)
        rest = _more("findings", len(news) - _MOST_FINDINGS)
        page += f"<p>{rest}Vertices with the core have the leaves around them.</p>"
    if len(alike):
        page += f"<p>{findings_text.alike_headline(len(alike))}:</p>"
        page += _items("ul", findings_text.alike_lines(manifest, alike))
    return f"{page}<p>{findings_text.AROUND}</p>" if len(findings) else page


def _code_table(manifest: dict[str, Any], astars: pa.Table) -> str:
    headline = escape(display.headline(manifest)).replace("\n", "<br>")
    return (
        f"<p>{headline}</p>{_table(astars, _ASTAR)}"
        "<p>Vertices with the core have neighbours that hold the leaves. * significant</p>"
    )


def as_html(
    manifest: dict[str, Any],
    terms: pa.Table | None,
    findings: pa.Table | None,
    astars: pa.Table | None,
) -> str:
    page = "" if astars is None else _code_table(manifest, astars)
    if findings is not None:
        folded = page and f"<details><summary>The code table</summary>{page}</details>"
        page = _findings(manifest, findings) + folded
    if terms is not None:
        page = _mixing(manifest, terms) + page
    # The classes keep MathJax from taking the text between two dollar signs for a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'
