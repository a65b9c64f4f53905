"""From cells to values: numbers and booleans get one spelling, and continuous ones are cut.

What an attribute holds is decided from all of its cells, so no partition can decide otherwise.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged import sums_by, whole
from cspm_spark.dataflow.partitions import Frame, union_over
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.meaning.cells import LIST, SURELY_A_LIST
from cspm_spark.inputs.names import BARE, Shape
from cspm_spark.inputs.options import InputOptions
from cspm_spark.inputs.spelling import (
    NO_TEXT,
    NUMBER,
    PLACEHOLDERS,
    ROUND_NUMBER,
    composed,
    folded,
    in_digits,
)
from cspm_spark.progress import log

_PATTERNS = {
    "whole": rf"[-+]?\d+(\.0*)?|{ROUND_NUMBER}",
    "number": NUMBER,
    "comma": rf"{NUMBER}|[-+]?[\d.]+,[\d,.]+",
    "boolean": "(?i:true|false)",
    "bit": r"[01](\.0*)?|(?i:true|false)",
    "list": LIST,
}
# Quantiles come from a histogram at this precision: exact, small, and alike on both engines.
SIGNIFICANT_DIGITS = 5

Cuts = Mapping[str, list[float]]
Reading = Mapping[str, Any]  # as in a manifest
Profile = dict[str, set[str]]
_NOTHING = {*map(folded, PLACEHOLDERS), "\\n", "<na>"}
_LEAST_BITS = 3


def _among(column: pa.Array, names: Iterable[str]) -> pa.Array:
    return pc.is_in(column, pa.array(list(names), pa.string()))


def _matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, f"^({pattern})$")


def _numbers(text: pa.Array) -> np.ndarray:
    """NaN where the text is no number."""
    return np.asarray(pc.if_else(_matches(text, NUMBER), text, None).cast(pa.float64()))


def choose(shape: Shape, cells: pa.Table) -> pa.Table:
    """Keep the attributes of triples that the user asked for."""
    attribute = cells["attribute"]
    keep = pc.invert(_among(attribute, shape.without))
    return cells.filter(pc.and_(keep, _among(attribute, shape.only)) if shape.only else keep)


def _profile(cells: pa.Table) -> Profile:
    """For each attribute, the patterns that some cell fails, and what else holds of some cell."""
    cells = cells.group_by(["attribute", "text", "literal"], use_threads=False).aggregate([])
    text = cells["text"]
    filled = pc.and_(pc.is_valid(text), pc.invert(_among(text, PLACEHOLDERS)))
    traits = {name: pc.invert(_matches(text, pattern)) for name, pattern in _PATTERNS.items()}
    traits["surely a list"] = pc.and_not(
        pc.match_substring_regex(text, SURELY_A_LIST), traits["list"]
    )
    found: Profile = {name: set() for name in cells["attribute"].unique().to_pylist()}
    for trait, holds in (traits | {"literal": cells["literal"], "filled": filled}).items():
        for name in cells["attribute"].filter(pc.and_(filled, holds)).unique().to_pylist():
            found[name].add(trait)
    return found


def _join_profiles(a: Profile, b: Profile) -> Profile:
    return {name: a.get(name, set()) | b.get(name, set()) for name in a.keys() | b.keys()}


def profile_of(cells: Frame) -> Profile:
    return cells.fold("examine values", _profile, _join_profiles) or {}


def lists_in(profile: Profile, shape: Shape, options: InputOptions) -> set[str]:
    """The attributes all of whose cells spell out lists."""
    shown = {name: name or shape.values[0] for name in profile}
    some = {name for name, traits in profile.items() if "surely a list" in traits}
    some = {name for name in some if shown[name] not in options.categorical}
    if mixed := sorted(name for name in some if "list" in profile[name]):
        log.warning(
            "only some cells of %s are lists, so none is split; make them all lists, "
            f"or confirm with {flag('categorical')}",
            listed(shown[name] for name in mixed),
        )
    return some.difference(mixed)


@dataclass(frozen=True)
class Spell:
    """Gives `(id, value)`."""

    whole_numbers: frozenset[str] = frozenset()
    booleans: frozenset[str] = frozenset()
    cuts: Cuts = field(default_factory=dict)
    bits: frozenset[str] = frozenset()  # only their ones are kept
    compose: bool = True

    def __call__(self, cells: pa.Table) -> pa.Table:
        attribute, text = whole(cells["attribute"]), whole(cells["text"])
        if self.whole_numbers:
            chosen = _among(attribute, self.whole_numbers)
            text = pc.if_else(chosen, in_digits(text), text)
        if self.booleans:
            chosen = pc.and_(_among(attribute, self.booleans), _matches(text, _PATTERNS["boolean"]))
            text = pc.if_else(chosen, pc.ascii_lower(text), text)
        for name, cuts in self.cuts.items():
            chosen = pc.fill_null(pc.and_(pc.equal(attribute, name), _matches(text, NUMBER)), False)
            bins = np.searchsorted(cuts, _rounded(_numbers(text.filter(chosen))), side="right")
            text = pc.replace_with_mask(text, chosen, _intervals(cuts).take(bins))
        named = pc.binary_join_element_wise(attribute, text, "=")
        value = pc.if_else(pc.equal(attribute, BARE), text, named)
        if self.bits:
            ones = pc.if_else(_matches(text, r"1(\.0*)?|(?i:true)"), attribute, NO_TEXT)
            value = pc.if_else(_among(attribute, self.bits), ones, value)
        return pa.table({"id": cells["id"], "value": composed(value) if self.compose else value})


def decide_spelling(
    cells: Frame, profile: Profile, shape: Shape, options: InputOptions, known_cuts: Cuts | None
) -> Spell:
    """`known_cuts` are those of a stored model, which its graph must be cut by again."""
    shown = {name: name if name != BARE else shape.values[0] for name in profile}
    for option, names in (
        ("columns", shape.only),
        ("exclude_columns", shape.without),
        ("continuous", options.continuous),
        ("categorical", options.categorical),
        ("list_columns", options.list_columns),
    ):
        unknown = [name for name in names if name not in (*shown.values(), *shape.values)]
        if unknown and option == "categorical" and BARE in profile:
            spelled_out = union_over(cells, "find attributes", partial(_prefixes, unknown))
            unknown = [name for name in unknown if name not in spelled_out]
        if unknown:
            raise InputError(
                f"{flag(option)} names {listed(unknown)}, but the attributes are "
                f"{listed(sorted(shown.values()))}"
            )
    whole_numbers, booleans, bits, continuous = set(), set(), set(), []
    for name, fails in sorted(profile.items()):
        left_out = name in shape.without or (shape.only and name not in shape.only)
        if left_out or "filled" not in fails or shown[name] in options.categorical:
            continue
        if shown[name] in options.continuous:
            if "number" in fails:
                raise InputError(f"{flag('continuous')} names {shown[name]!r}, which holds text")
            continuous.append(name)
        elif options.only_ones and name != BARE and "bit" not in fails:
            bits.add(name)
        elif "literal" in fails:
            continue
        elif "whole" not in fails:
            whole_numbers.add(name)
        elif "boolean" not in fails:
            booleans.add(name)
        elif "number" not in fails:
            continuous.append(name)
        elif "comma" not in fails and options.list_separator != ",":
            raise InputError(
                f"{shown[name]!r} holds numbers with commas. If they are decimals, save them with "
                f"points and pass {flag('bins')}; if lists, pass {flag('list_separator', ',')}; "
                f"or keep them as written with {flag('categorical', shown[name])}"
            )
    if continuous and options.bins is None:
        raise InputError(
            f"continuous attribute {listed(shown[name] for name in continuous)}: cut it into "
            f"quantiles with {flag('bins', word='N')}, leave it out with "
            f"{flag('exclude_columns')}, or keep each number as a value with {flag('categorical')}"
        )
    cuts = dict(known_cuts or {})
    if uncut := [name for name in continuous if name not in cuts]:
        cuts |= _quantiles(cells, uncut, options.bins or 0)
    return Spell(frozenset(whole_numbers), frozenset(booleans), cuts, frozenset(bits))


def _prefixes(names: list[str], cells: pa.Table) -> list[str]:
    """Those that stand before `=` in some value, which the mixing table takes for attributes."""
    return [name for name in names if pc.any(pc.starts_with(cells["text"], f"{name}=")).as_py()]


def _rounded(numbers: np.ndarray) -> np.ndarray:
    distinct, place = np.unique(numbers, return_inverse=True)
    return np.char.mod(f"%.{SIGNIFICANT_DIGITS}g", distinct).astype(np.float64)[place] + 0.0


def _intervals(cuts: list[float]) -> pa.Array:
    bounds = [np.format_float_positional(cut, trim="-") for cut in cuts]
    lows, highs = ["(-inf", *(f"[{bound}" for bound in bounds)], [*bounds, "inf"]
    return pa.array([f"{low}, {high})" for low, high in zip(lows, highs, strict=True)])


def _quantiles(cells: Frame, names: list[str], bins: int) -> dict[str, list[float]]:
    tally = partial(sums_by, ["attribute", "number"])

    def histogram(table: pa.Table) -> pa.Table:
        table = table.filter(pc.and_(_among(table["attribute"], names), pc.is_valid(table["id"])))
        number = _rounded(_numbers(table["text"]))
        ones = np.ones(len(table), np.int64)
        rows = pa.table({"attribute": table["attribute"], "number": number, "n": ones})
        return tally(rows.filter(np.isfinite(number)))

    counts = cells.fold("find quantiles", histogram, tally)
    assert counts is not None
    cuts = {}
    for name in names:
        mine = counts.filter(pc.equal(counts["attribute"], name)).sort_by("number")
        through = np.cumsum(np.asarray(mine["n"]))
        # A bin starts after the number at which the running count reaches its share.
        after = np.searchsorted(through * bins, np.arange(1, bins) * through[-1:].sum()) + 1
        after = np.unique(np.minimum(after, len(mine) - 1))
        cuts[name] = np.asarray(mine["number"])[after[after > 0]].tolist()
    return cuts


def on_twins(names: Iterable[str], key: Callable[[str], object]) -> str | None:
    alike = defaultdict(list)
    for name in names:
        alike[key(name)].append(name)
    twins = [group for group in alike.values() if len(group) > 1]
    examples = "; ".join(listed(group, 3) for group in twins[:3])
    remark = f"some values differ only in case, spaces or width ({examples})"
    return f"{remark}; {flag('fold_values', True)} joins them" if twins else None


def _parts(value: str) -> tuple[str, str]:
    attribute, equals, text = value.partition("=")
    return (attribute, text) if equals else ("", value)


def remark_on(values: list[str]) -> None:
    by_attribute, nothing, keys = defaultdict(set), {}, {}
    for value in values:
        attribute, text = _parts(value)
        keys[value] = attribute, (key := folded(text))
        by_attribute[attribute].add(key)
        if key in _NOTHING:
            nothing[text] = value
    remarks = [twins] if (twins := on_twins(values, keys.get)) else []
    if nothing:
        remarks.append(
            f"{listed(nothing.values(), 3)} may stand for no value; "
            f"to drop such, pass {flag('drop_values', *nothing)}"
        )
    if remarks:
        log.warning("%s", ". Also, ".join(remarks))
    bits = [
        name
        for name, texts in by_attribute.items()
        if name and texts <= {"0", "1", "true", "false"}
    ]
    if len(bits) >= max(_LEAST_BITS, len(by_attribute) / 2):
        log.warning(
            f"%s are 0/1 columns, and each 0 is a value too; {flag('only_ones', True)} keeps just "
            "the ones",
            listed(bits, 3),
        )
