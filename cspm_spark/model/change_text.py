"""What has changed between two models, as people read it. A row is of a term or of a finding."""

import math
from collections import Counter

from cspm_spark.errors import counted, flag, listed
from cspm_spark.model import display, mixing_text
from cspm_spark.model.display import Columns, Row
from cspm_spark.model.mixing_text import interval, label, odds

CHANGES = ("new", "gone", "stronger", "weaker", "reversed")
DILUTED = "The leading change has added links that ignore these. Among the others they still hold."


def not_compared(attributes: list[str]) -> str:
    return (
        f"Terms and findings with {listed(attributes)} were not compared, since the two models "
        "lack it or read it differently. Mine both graphs again with the same columns and types, "
        f"the newer with {flag('bins_from')}."
    )


def in_their_own_right(terms: list[Row], findings: list[Row]) -> list[Row]:
    """Without mirrors and what was only diluted. The surest comes first."""
    rows = (row for row in (*terms, *findings) if not (row.get("mirror") or row.get("diluted")))
    return sorted(rows, key=lambda row: -row["change_bits"])


def headline(summary: Row, terms: list[Row], findings: list[Row]) -> list[str]:
    if not (rows := in_their_own_right(terms, findings)):
        among = " that could be compared" if summary["not_compared"] else ""
        return [f"No term or finding{among} has changed beyond chance."]
    kinds, of_findings = Counter(row["change"] for row in rows), sum("core" in r for r in rows)
    both = f"{counted(len(rows) - of_findings, 'term')} and {counted(of_findings, 'finding')}"
    counts = ", ".join(f"{kinds[change]:,} {change}" for change in CHANGES if kinds[change])
    return [_largest(summary, rows[0]), f"In all, {both} have changed beyond chance: {counts}."]


def _largest(summary: Row, row: Row) -> str:
    before, now = _figures(row)
    what = "the rate at which its holders match it" if "core" in row else "its factor"
    course = f"is {now}" if before == "-" else f"went from {before} to {now}"
    course = f"was {before}, and nobody holds its values now" if now == "-" else course
    name = f"the {'finding' if 'core' in row else 'term'} \u201c{_name(summary, row)}\u201d"
    return f"The largest change is that {name} is {row['change']}: {what} {course}."


def _name(summary: Row, row: Row) -> str:
    return display.pattern(row) if "core" in row else label(row, summary["directed"])


def _figures(row: Row) -> tuple[str, str]:
    figure, shown = ("confidence", display.confidence) if "core" in row else ("odds", odds)
    return shown(row.get(f"old_{figure}")), shown(row[f"new_{figure}"])


def list_changes(summary: Row, terms: list[Row], findings: list[Row]) -> str:
    columns: Columns = {
        "change": "{change}",
        "before": lambda row: _figures(row)[0],
        "now": lambda row: _figures(row)[1],
        "bits": "{change_bits:,.0f}",
        "term or finding": lambda row: _name(summary, row),
    }
    lines = headline(summary, terms, findings)
    if rows := in_their_own_right(terms, findings):
        lines.append(display.grid(rows, columns))
    if diluted := [r for r in (*terms, *findings) if r["diluted"] and not r.get("mirror")]:
        lines += f"Only diluted. {DILUTED}", display.grid(diluted, columns)
    if mirrors := sum(row["mirror"] for row in findings):
        lines.append(f"Left out: {counted(mirrors, 'mirror')}, the same links from the other end.")
    if summary["not_compared"]:
        lines.append(not_compared(summary["not_compared"]))
    return "\n".join(lines)


def compared(row: Row, directed: bool) -> dict[str, str]:
    """A row of two models side by side, in words."""
    if row["kind"] == "share":
        shares = row["old_share"], row["new_share"]
        before, now = ("unlisted" if one is None else display.share(one) for one in shares)
        what = f"the share of {mixing_text.subject(row)}"
    else:
        factors = row["old_factor"], row["new_factor"]
        before, now = ("unknown" if one is None else odds(one) for one in factors)
        what = ("links of: " if row["kind"] == "activity" else "") + label(row, directed)
    ratio, ends = odds(row["ratio"]), {"odds_low": row["ratio_low"], "odds_high": row["ratio_high"]}
    if row["ratio_low"] is not None:
        ratio += " (unbounded)" if [*ends.values()] == [0, math.inf] else f" ({interval(ends)})"
    return {"before": before, "now": now, "ratio": ratio, "what": what}


def list_comparison(summary: Row, rows: list[Row]) -> str:
    if not rows:
        return "Neither model lists a term."
    in_words = [compared(row, summary["directed"]) for row in rows]
    table = display.grid(in_words, {name: f"{{{name}}}" for name in in_words[0]})
    return f"{table}\nA factor that is unknown need not be 1."
