"""The mixing table as people read it: a sentence for each term."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from cspm_spark.errors import counted
from cspm_spark.model import display
from cspm_spark.model.folder import Manifest

ONLY_DEGREE = "Nothing but degree shapes the links: no value changes their odds beyond chance."
HELD_FIXED = (
    "Each factor holds with the degrees and the other terms fixed. Brackets give its 95% interval."
)
_MOST_NAMED = 3

Row = dict[str, Any]


def headline(manifest: Manifest) -> str:
    terms = manifest["mixing"]["terms"]
    if not terms:
        return ONLY_DEGREE
    return (
        f"{counted(terms, 'term')} {'shape' if terms > 1 else 'shapes'} the links, beyond degree."
    )


def label(term: Row, directed: bool) -> str:
    """A term in a few words, without its odds."""
    if term["attribute"] is not None:
        text = (
            f"{'same' if term['kind'] == 'same' else 'a step closer in'} {_name(term, 'attribute')}"
        )
    elif term["value"] == term["other"]:
        text = f"both {_name(term, 'value')}"
    else:
        text = f"{_name(term, 'value')} {'to' if directed else 'with'} {_name(term, 'other')}"
    return text if term["edge_type"] is None else f"{text}, over {_name(term, 'edge_type')}"


def odds(factor: float | None) -> str:
    if factor is None:
        return "-"
    return f"{factor:,.0f}" if factor >= 9.95 else display.times(factor)


def interval(term: Row) -> str:
    return f"{odds(term['odds_low'])} to {odds(term['odds_high'])}"


def sentences(manifest: Manifest, terms: pa.Table, most: int) -> list[str]:
    """Of the first `most` terms of the whole table."""
    rows, directed = terms.to_pylist(), manifest["options"]["directed"]
    attributes = [row for row in rows if row["attribute"] is not None]
    return [
        _sentence(row, [a for a in attributes if a["edge_type"] == row["edge_type"]], directed)
        for row in rows[:most]
    ]


def _name(term: Row, column: str) -> str:
    return display.value(term[column])


def _sentence(term: Row, attributes: list[Row], directed: bool) -> str:
    link = "a link" if term["edge_type"] is None else f"a link of type {_name(term, 'edge_type')}"
    factor = f"{odds(term['odds'])} times as likely ({interval(term)})"
    if term["kind"] == "near":
        return f"Each step closer in {_name(term, 'attribute')} makes {link} {factor}."
    if term["kind"] == "same":
        ordered = any(
            a["kind"] == "near" and a["attribute"] == term["attribute"] for a in attributes
        )
        against = " as being one step apart" if ordered else ""
        return f"Having the same {_name(term, 'attribute')} makes {link} {factor}{against}."
    value, other = _name(term, "value"), _name(term, "other")
    if value == other:
        usual = (
            f", where the same {_name(a, 'attribute')} usually gives {odds(a['odds'])}"
            for a in attributes
            if a["kind"] == "same" and term["value"].startswith(f"{a['attribute']}=")
        )
        return f"Both having {value} makes {link} {factor}{next(usual, '')}."
    names = list(dict.fromkeys(_name(a, "attribute") for a in attributes))
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = ["the rest"]
    beyond = (
        f", beyond what {display.joined(names)} explain{'' if names[1:] else 's'}" if names else ""
    )
    if directed:
        verb = "seeks" if term["kind"] == "attract" else "avoids"
        return f"{value} {verb} {other}: {link} that way is {factor}{beyond}."
    return f"{value} and {other} {term['kind']} each other: {link} is {factor}{beyond}."


def list_terms(manifest: Manifest, terms: pa.Table, most: int, notes: Sequence[str] = ()) -> str:
    rows = list(enumerate(sentences(manifest, terms, most), 1))
    lines = [headline(manifest), *display.numbered(rows, len(terms) - most, notes)]
    return "\n".join([*lines, HELD_FIXED] if rows else lines)
