"""The mixing table as people read it: what matters most, and a sentence for each term."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.errors import counted, redacted
from cspm_spark.model import display
from cspm_spark.model.display import Row
from cspm_spark.model.folder import Manifest, has_exact_swaps

NOTHING_MATTERS = "No attribute was found to matter: none changes the odds of a link beyond chance."
_ONLY_ACTIVITY = (
    "Some values go with busier or quieter vertices, as listed below. "
    "Beyond that, no attribute changes the odds of a link."
)
NO_ACTIVITY = "No value was found to go with more links, or with fewer."
NOT_CONVERGED = (
    "The fit of the mixing table stopped at a limit on its work, before it had converged. "
    "Weak terms may be missing, and the odds may be a little off."
)
_EARLIER = (
    "An earlier release made this table. Its odds are too weak where links are dense; "
    "mine the graph again for exact ones, and for the importance of each attribute."
)
BARE_VALUES = "values without an attribute"
_MOST_NAMED, _MOST_SHARES, _LITTLE_ACCURACY, _CLEAR_Z = 3, 6, 0.555, 3.5


def file_name(path: str) -> str:
    """The file or the table, with any partition, but without the folders above it."""
    *parts, name = path.partition("?")[0].rstrip("/").split("/")
    while "=" in name.partition("/")[0] and parts:
        name = f"{parts.pop()}/{name}"
    return name


def run_of(manifest: Manifest) -> Row:
    """What names a run. An earlier release kept no date."""
    path = redacted(manifest["reading"]["edges"]["source"]).removeprefix("edges ").strip("'\"")
    path = file_name(path)
    sizes = {name: manifest["input"][name] for name in ("vertices", "edges")}
    conditions = (manifest["options"]["input"].get(f"{t}_where") for t in ("edges", "attributes"))
    where = " and ".join(filter(None, conditions))
    found = {
        "data": f"{path} where {where}" if where else path,
        "mined_at": manifest.get("mined_at"),
    }
    return found | sizes | {"findings": (manifest.get("findings") or {}).get("listed")}


def is_weighted(manifest: Manifest) -> bool:
    return bool(manifest["options"]["input"].get("weight_column"))


def held_fixed(manifest: Manifest) -> str:
    meaning = (
        "An amount is the sum of a link's weights. Each factor holds with the vertices' totals"
        if is_weighted(manifest)
        else "Odds are the chance of a link over the chance of none. "
        "Each factor holds with the degrees"
    )
    return f"{meaning} and the other terms fixed. Brackets give its 95% interval."


def mixing_headline(manifest: Manifest, activity: Sequence[Row] = ()) -> str:
    if not (terms := manifest["mixing"]["terms"]):
        nothing = _ONLY_ACTIVITY if activity else NOTHING_MATTERS
        return nothing.replace("odds", "amount") if is_weighted(manifest) else nothing
    what = (
        "amounts, beyond each vertex's total" if is_weighted(manifest) else "links, beyond degree"
    )
    return f"{counted(terms, 'term')} {'shape' if terms > 1 else 'shapes'} the {what}."


def caveats(manifest: Manifest) -> list[str]:
    if not has_exact_swaps(manifest):
        return [_EARLIER]
    summary = manifest["mixing"]
    pieces = (
        f"The graph falls into {summary['networks']:,} separate networks, besides any fragments, "
        "and links are compared within each."
    )
    found = [pieces] if summary["networks"] > 1 else []
    return found if summary["converged"] else [*found, NOT_CONVERGED]


def accuracy(manifest: Manifest) -> list[str]:
    if not (manifest["mixing"]["terms"] and (right := manifest["mixing"].get("swap_accuracy"))):
        return []
    they = "The terms explain little: they" if _explain_little(manifest) else "Together, the terms"
    return [
        f"{they} tell two real links from the same two with their ends swapped "
        f"{display.share(right)} of the time, where a guess gives 50%."
    ]


def _explain_little(manifest: Manifest) -> bool:
    return (manifest["mixing"].get("swap_accuracy") or 1) < _LITTLE_ACCURACY


class Context(NamedTuple):
    """What goes with the terms. A model of an earlier release may lack any of it."""

    importance: list[Row]
    activity: list[Row]
    matrix: list[Row]
    examined: list[str]  # the attributes


def opening(manifest: Manifest, context: Context) -> list[str]:
    rows = context.importance
    shares = [f"{subject(row)} {display.share(row['share'])}" for row in rows[:_MOST_SHARES]]
    if rows[_MOST_SHARES:]:
        shares.append(f"{len(rows) - _MOST_SHARES:,} more")
    matters = f"Each attribute's own share of what the terms explain: {display.and_list(shares)}."
    named = any(row["attribute"] for row in rows)
    lines = [*([matters] if named else []), *accuracy(manifest)]
    lines = lines[:: -1 if _explain_little(manifest) else 1]
    return [*lines, *idle(context), *direction(manifest, context.matrix), *caveats(manifest)]


def idle(context: Context) -> list[str]:
    named = {row["attribute"] for row in context.importance}
    names = [display.value(name) for name in context.examined if name not in named]
    if names[_MOST_SHARES:]:
        names[_MOST_SHARES - 1 :] = [f"{len(names) - _MOST_SHARES + 1:,} more"]
    said = f"Examined too, and adding nothing beyond chance: {display.and_list(names)}."
    return [said] if names and named else []


def direction(manifest: Manifest, matrix: list[Row]) -> list[str]:
    """Of the two values whose links most clearly go one way."""
    links = {(row["edge_type"], row["value"], row["other"]): row["links"] for row in matrix}

    def back(row: Row) -> int:
        return int(links.get((row["edge_type"], row["other"], row["value"]), 0))

    def z(row: Row) -> float:
        return float((row["links"] - back(row)) / math.sqrt(row["links"] + back(row) + 1))

    if not (manifest["options"]["directed"] and matrix) or z(row := max(matrix, key=z)) < _CLEAR_Z:
        return []
    kind = "" if row["edge_type"] is None else f" of type {_name(row, 'edge_type')}"
    return [
        f"Links{kind} go from {_name(row, 'value')} to {_name(row, 'other')} {row['links']:,} "
        f"times, and the other way {counted(back(row), 'time')}."
    ]


def subject(row: Row) -> str:
    """Of a row of the importance table."""
    name = BARE_VALUES if row["attribute"] is None else _name(row, "attribute")
    return name if row["edge_type"] is None else f"{name} over {_name(row, 'edge_type')}"


def list_importance(manifest: Manifest, importance: pa.Table) -> str:
    if not manifest["mixing"]["terms"]:
        return mixing_headline(manifest)
    columns: display.Columns = {
        "rank": "{rank}",
        "share": lambda row: display.share(row["share"]),
        "terms": "{terms}",
        "attribute": subject,
    }
    meaning = "A share is the part of what all terms explain that is lost without the attribute."
    table = display.grid(importance.to_pylist(), columns)
    return "\n".join([table, meaning, *accuracy(manifest)])


def detailed(manifest: Manifest, terms: pa.Table) -> list[Row]:
    return with_details(terms.to_pylist(), manifest["mixing"].get("details", ()))


def with_details(rows: list[Row], details: Sequence[Row]) -> list[Row]:
    """Those that the manifest adds to some of the rows."""
    by_rank = {row["rank"]: row for row in details}
    return [row | by_rank.get(row["rank"], {}) for row in rows]


def as_term(row: Row) -> Row:
    """A row of the activity table, under the names of the mixing table."""
    figures = {name.replace("factor", "odds"): row[name] for name in row if "factor" in name}
    return row | figures | {"kind": "activity", "other": None}


def activity_sentence(manifest: Manifest, row: Row) -> str:
    term, way = as_term(row), {"in": "incoming ", "out": "outgoing ", None: ""}[row["direction"]]
    what = f"the {way}amount" if is_weighted(manifest) else f"the number of {way}links"
    what += "" if row["edge_type"] is None else f" of type {_name(row, 'edge_type')}"
    if row["value"] is None:
        who = f"Each step of {_step(row)} up in {_name(row, 'attribute')}"
    else:
        who = f"Having {_name(row, 'value')}"
    return f"{who} multiplies {what} by {odds(term['odds'])} ({interval(term)})."


def list_activity(manifest: Manifest, rows: list[Row], most: int, note: str = "") -> list[str]:
    """The `note` follows a list that is cut short, with its length in place of `{}`."""
    more = "larger amounts" if is_weighted(manifest) else "more links"
    lines = _first([activity_sentence(manifest, row) for row in rows[:most]], len(rows), note)
    return [f"Who has {more}, with their other values held fixed:", *lines] if rows else []


def _first(sentences: list[str], of_all: int, note: str) -> list[str]:
    left_out = of_all - len(sentences)
    notes = [note.format(of_all)] if note and left_out else []
    return display.numbered_lines([*enumerate(sentences, 1)], left_out, notes)


def label(term: Row, directed: bool) -> str:
    """A term in a few words, without its odds."""
    step = "a step" if (term.get("step") or 1) == 1 else f"a step of {_step(term)}"
    if term["kind"] == "activity":
        text = _name(term, "value") if term["value"] else f"{step} up in {_name(term, 'attribute')}"
        text += {"in": ", incoming", "out": ", outgoing", None: ""}[term["direction"]]
    elif term["kind"] == "near":
        text = f"{step} closer in {_name(term, 'attribute')}"
    elif term["kind"] == "same":
        same = "agreeing on" if term.get("unit") == "truth" else "same"
        text = f"{same} {_name(term, 'attribute')}"
    elif (value := end_of(term, "value")) == (other := end_of(term, "other")):
        text = f"both {value}"
    else:
        text = f"{value} {'to' if directed else 'with'} {other}"
    return text if term["edge_type"] is None else f"{text}, over {_name(term, 'edge_type')}"


def odds(factor: float | None) -> str:
    if factor is None:
        return "-"
    return f"{factor:,.0f}" if factor >= 9.95 else display.times(factor)


def interval(term: Row) -> str:
    if term["odds_high"] == math.inf:
        return f"at least {odds(term['odds_low'])}"
    low, high = odds(term["odds_low"]), odds(term["odds_high"])
    return f"{low} to {high}" if term["odds_low"] else f"at most {high}"


def is_open(term: Row) -> bool:
    """Whether the data bound it on one side only. Then `odds` itself says little."""
    return term["odds_high"] == math.inf or not term["odds_low"]


def sentences(manifest: Manifest, terms: pa.Table, most: int) -> list[str]:
    """Of the first `most` terms of the whole table."""
    rows = detailed(manifest, terms)
    attributes = [row for row in rows if row["attribute"] is not None]
    return [
        _sentence(row, [a for a in attributes if a["edge_type"] == row["edge_type"]], manifest)
        + _stand_in(row)
        for row in rows[:most]
    ]


def _stand_in(term: Row) -> str:
    if not term.get("stand_in"):
        return ""
    return (
        f" {_name(term, 'stand_in')} in place of {_name(term, 'replaced')} would do nearly as well."
    )


def _name(term: Row, column: str) -> str:
    return display.value(term[column])


def end_of(term: Row, column: str) -> str:
    """Its value, or its set of two."""
    second = term.get(f"{column}_and")
    return display.value_set([term[column], second]) if second else _name(term, column)


def _step(term: Row) -> str:
    step, unit = term["step"], term.get("unit") or "number"
    text = np.format_float_positional(step, 6, fractional=False, trim="-")
    return text if unit == "number" else f"{text} {unit}{'' if step == 1 else 's'}"


def _sentence(term: Row, attributes: list[Row], manifest: Manifest) -> str:
    link = "a link" if term["edge_type"] is None else f"a link of type {_name(term, 'edge_type')}"
    factor = interval(term) if is_open(term) else f"{odds(term['odds'])} ({interval(term)})"
    multiplies = (
        f"multiplies the {'amount' if is_weighted(manifest) else 'odds'} of {link} by {factor}"
    )
    if term["kind"] == "near":
        text = f"Each step closer in {_name(term, 'attribute')} {multiplies}."
        if not term.get("reach"):
            return text
        step = f"A step is a difference of {_step(term)}"
        return f"{text} {step}, and that holds up to {term['reach']} steps apart."
    if term["kind"] == "same":
        name = _name(term, "attribute")
        its = (a for a in attributes if a["attribute"] == term["attribute"])
        against = ", against one step apart" if any(a["kind"] == "near" for a in its) else ""
        agreeing = "Agreeing on" if term.get("unit") == "truth" else "Having the same"
        crosses = "crosses from one of its values to another"
        never = crosses if term["odds"] > 1 else "stays within a value"
        remark = f": no link was seen that {never}" if term.get("separated") else ""
        return f"{agreeing} {name} {multiplies}{against}{remark}."
    value, other = end_of(term, "value"), end_of(term, "other")
    if value == other and term.get("value_and"):
        return f"Both having all of {value} {multiplies}, beyond what each value gives alone."
    if value == other:
        usual = (
            f", where the same {_name(a, 'attribute')} usually gives {odds(a['odds'])}"
            for a in attributes
            if a["kind"] == "same" and term["value"].startswith(f"{a['attribute']}=")
        )
        return f"Both having {value} {multiplies}{next(usual, '')}."
    names = list(dict.fromkeys(_name(a, "attribute") for a in attributes))
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = ["the rest"]
    explain = "explain" if names[1:] else "explains"
    beyond = f", beyond what {display.and_list(names)} {explain}" if names else ""
    if term.get("value_and") or term.get("other_and"):
        sets = dict.fromkeys(end_of(term, e) for e in ("value", "other") if term[f"{e}_and"])
        beyond += f". It takes both values of {' and of '.join(sets)}"
    if manifest["options"]["directed"]:
        verb = "seeks" if term["kind"] == "attract" else "avoids"
        return f"{value} {verb} {other}: that {multiplies}{beyond}."
    return f"{value} and {other} {term['kind']} each other: that {multiplies}{beyond}."


def list_terms(manifest: Manifest, terms: pa.Table, most: int, note: str, context: Context) -> str:
    """With a `note` as for `list_activity`."""
    rows = _first(sentences(manifest, terms, most), len(terms), note)
    lines, about = [mixing_headline(manifest, context.activity), *rows], opening(manifest, context)
    lines = [*about, *lines, held_fixed(manifest)] if most and len(terms) else [*lines, *about]
    return "\n".join([*lines, *list_activity(manifest, context.activity, most, note)])
