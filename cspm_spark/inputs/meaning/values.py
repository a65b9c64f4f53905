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

from cspm_spark.arrays.ragged import whole
from cspm_spark.dataflow.partitions import Frame, union_over
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.meaning.cells import LIST, SURELY_A_LIST
from cspm_spark.inputs.names import BARE, Shape
from cspm_spark.inputs.options import InputOptions
from cspm_spark.inputs.spelling import (
    DATE,
    NO_TEXT,
    NUMBER,
    PLACEHOLDERS,
    ROUND_NUMBER,
    as_days,
    as_numbers,
    composed,
    in_digits,
    spell,
)
from cspm_spark.progress import log

_PATTERNS = {
    "whole": rf"[-+]?\d+(\.0*)?|{ROUND_NUMBER}",
    "number": NUMBER,
    "date": DATE,
    "comma": rf"{NUMBER}|[-+]?[\d.]+,[\d,.]+",
    "boolean": "(?i:true|false)",
    "bit": r"[01](\.0*)?|(?i:true|false)",
    "list": LIST,
}
# Quantiles come from a histogram, which is exact, small, and alike on both engines. It has the
# first of these numbers of significant digits that tells the numbers apart well enough.
SIGNIFICANT_DIGITS = (5, 9, 13, 17)

Cuts = Mapping[str, list[float]]
Reading = Mapping[str, Any]  # as in a manifest
Profile = dict[str, set[str]]


def _among(column: pa.Array, names: Iterable[str]) -> pa.Array:
    return pc.is_in(column, pa.array(list(names), pa.string()))


def _matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, f"^({pattern})$")


def _numbers(text: pa.Array, are_dates: bool) -> np.ndarray:
    return as_days(text) if are_dates else as_numbers(text)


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
    dates: frozenset[str] = frozenset()  # those with cuts, which are in days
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
            form = DATE if name in self.dates else NUMBER
            chosen = pc.fill_null(pc.and_(pc.equal(attribute, name), _matches(text, form)), False)
            digits = next(
                n for n in SIGNIFICANT_DIGITS if _rounded(np.array(cuts), n).tolist() == cuts
            )
            numbers = _rounded(_numbers(text.filter(chosen), name in self.dates), digits)
            bins = _intervals(cuts, name in self.dates).take(
                np.searchsorted(cuts, numbers, "right")
            )
            text = pc.replace_with_mask(text, chosen, bins)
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
    whole_numbers, booleans, bits, dates, continuous = set(), set(), set(), set(), []
    for name, fails in sorted(profile.items()):
        left_out = name in shape.without or (shape.only and name not in shape.only)
        if left_out or "filled" not in fails or shown[name] in options.categorical:
            continue
        if shown[name] in options.continuous:
            if {"number", "date"} <= fails:
                raise InputError(
                    f"{flag('continuous')} names {shown[name]!r}, which holds text; it must hold "
                    "numbers, or dates such as 2024-05-31. Drop any words among those with "
                    f"{flag('drop_values')}"
                )
            dates |= {name} if "number" in fails else set()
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
    for digits in SIGNIFICANT_DIGITS:
        if uncut := [name for name in continuous if name not in cuts]:
            cuts |= _quantiles(cells, uncut, dates, options.bins or 0, digits)
    return Spell(
        frozenset(whole_numbers), frozenset(booleans), cuts, frozenset(bits), frozenset(dates)
    )


def _prefixes(names: list[str], cells: pa.Table) -> list[str]:
    """Those that stand before `=` in some value, which the mixing table takes for attributes."""
    return [name for name in names if pc.any(pc.starts_with(cells["text"], f"{name}=")).as_py()]


def _rounded(numbers: np.ndarray, digits: int) -> np.ndarray:
    distinct, place = np.unique(numbers, return_inverse=True)
    return np.char.mod(f"%.{digits}g", distinct).astype(np.float64)[place] + 0.0


def _intervals(cuts: list[float], are_dates: bool) -> pa.Array:
    bounds = [np.format_float_positional(cut, trim="-") for cut in cuts]
    if are_dates:
        bounds = spell(
            pa.array([round(cut * 86400) for cut in cuts], pa.timestamp("s")), ""
        ).to_pylist()
    lows, highs = ["(-inf", *(f"[{bound}" for bound in bounds)], [*bounds, "inf"]
    return pa.array([f"{low}, {high})" for low, high in zip(lows, highs, strict=True)])


def _quantiles(
    cells: Frame, names: list[str], dates: set[str], bins: int, digits: int
) -> dict[str, list[float]]:
    """Of those attributes for which so many digits are enough."""

    def tally(*parts: pa.Table) -> pa.Table:
        sums = [("n", "sum"), ("low", "min"), ("high", "max")]
        groups = pa.concat_tables(parts).group_by(["attribute", "number"], use_threads=False)
        return groups.aggregate(sums).rename_columns({f"{a}_{how}": a for a, how in sums})

    def histogram(table: pa.Table) -> pa.Table:
        table = table.filter(pc.and_(_among(table["attribute"], names), pc.is_valid(table["id"])))
        exact = as_numbers(table["text"])
        exact = np.fmax(exact, as_days(table["text"])) if dates else exact
        rows = {"attribute": table["attribute"], "number": _rounded(exact, digits)}
        rows |= {"n": np.ones(len(table), np.int64), "low": exact, "high": exact}
        return tally(pa.table(rows).filter(np.isfinite(exact)))

    counts = cells.fold("find quantiles", histogram, tally)
    assert counts is not None
    cuts = {}
    for name in names:
        mine = counts.filter(pc.equal(counts["attribute"], name)).sort_by("number")
        lumped = np.asarray(mine.filter(pc.less(mine["low"], mine["high"]))["n"])
        if 4 * bins * lumped.max(initial=0) > np.sum(mine["n"]):
            continue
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
