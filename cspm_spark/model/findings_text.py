"""Findings as people read them: the news one by one, and "X has X" summed up."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.errors import counted
from cspm_spark.inputs.meaning.edge_types import EdgeTypes
from cspm_spark.mixing.attributes import attribute_of
from cspm_spark.model import display
from cspm_spark.model.folder import Manifest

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
    prefixes = [kind.prefix for kind in EdgeTypes.of(manifest["reading"]).kinds]
    groups: dict[tuple[str, str], list[dict[str, Any]]] = defaultdict(list)
    for row in alike.to_pylist():
        attribute = attribute_of(row["core"][0], columns) if len(row["core"]) == 1 else ""
        groups[attribute, next(filter(row["leaves"][0].startswith, prefixes))].append(row)
    lines = [_alike_line(*group, rows) for group, rows in list(groups.items())[:_MOST_GROUPS]]
    if len(groups) > _MOST_GROUPS:
        lines.append(f"... and so for {counted(len(groups) - _MOST_GROUPS, 'more attribute')}.")
    return lines


def _alike_line(attribute: str, prefix: str, rows: list[dict[str, Any]]) -> str:
    low, high = (display.times(end(row["lift"] for row in rows)) for end in (min, max))
    names = [display.core(row) for row in rows[:_EXAMPLES]]
    if len(rows) > _EXAMPLES:
        names.append(f"{len(rows) - _EXAMPLES:,} more")
    over = f" over {display.value(prefix.removesuffix(':'))}" if prefix else ""
    return (
        f"{display.value(attribute) + ': ' if attribute else ''}{display.and_list(names)} "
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
        (
            row["rank"],
            display.sentence(row) + (f" (mirrors {of})" if (of := row["mirror_of"]) else ""),
        )
        for row in news[:most].to_pylist()
    ]
    lines = [findings_headline(manifest), *display.numbered_lines(rows, len(news) - most, notes)]
    if len(alike):
        lines.append(f"{alike_headline(len(alike))}; --core VALUE shows each:")
        lines += (f"- {line}" for line in alike_lines(manifest, alike))
    return "\n".join([*lines, AROUND] if rows or len(alike) else lines)


def alike_headline(alike: int) -> str:
    verb = "say" if alike > 1 else "says"
    return f"{counted(alike, 'finding')} only {verb} that like links with like"
