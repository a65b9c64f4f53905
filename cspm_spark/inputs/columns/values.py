"""From the cells of all attribute tables to values, each in the spelling of its column's type."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.csr import as_array, group_rows
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.casts import (
    DATE,
    NO_TEXT,
    NUMBER,
    as_days,
    as_numbers,
    in_digits,
    is_one_of,
    matches,
    read_number,
    to_nfc,
    to_string,
)
from cspm_spark.inputs.columns.cells import BRACKETS, by_attribute, way_to_split
from cspm_spark.inputs.columns.types import (
    WHOLE,
    ColumnType,
    ColumnTyper,
    as_first_read,
    most,
    without_missing,
)
from cspm_spark.inputs.names import BARE, Shape
from cspm_spark.inputs.samples import LITERAL, CellSample, Reading, sample_cells
from cspm_spark.options import ReadingOptions

Splits = Mapping[str, str]
Cuts = Mapping[str, list[float]]
_BIT, _ONE = r"[01](\.0*)?|(?i:true|false)", r"1(\.0*)?|(?i:true)"


class StoredReading(NamedTuple):
    """What a stored model knows of its graph, if the tables are read by one."""

    reading: Reading | None = None
    values: pa.Array = None
    counts: Mapping[str, int] | None = None
    cuts: Cuts = MappingProxyType({})  # those are also used without the rest

    def knows(self, part: str) -> bool:
        """Whether its release read "lists" and composed accents, knew "sides", or had "types"."""
        return self.reading is None or part in self.reading


@dataclass(frozen=True)
class ValueFormatter:
    types: Mapping[str, ColumnType]
    cuts: Cuts
    bits: frozenset[str]  # only their ones are kept
    compose: bool
    shape: Shape  # which may leave out attributes of triples

    @property
    def dates(self) -> set[str]:
        return {name for name, its in self.types.items() if its.kind == "date"}

    def typed(self, cells: pa.Table) -> pa.Table:
        changed = {name: its.read for name, its in self.types.items() if its.changes_cells}
        text = _by_column(cells, changed)
        if numbers := [name for name, its in self.types.items() if its.in_digits]:
            text = pc.if_else(is_one_of(cells["attribute"], numbers), in_digits(text), text)
        return cells.set_column(2, "text", text)

    def __call__(self, cells: pa.Table) -> pa.Table:
        """Gives `(id, value)`."""
        if self.shape.only or self.shape.without:
            names = cells["attribute"].unique().to_pylist()
            cells = cells.filter(is_one_of(cells["attribute"], filter(self.shape.takes, names)))
        attribute = as_array(cells["attribute"])
        cutting = {
            name: partial(binned, cuts=cuts, are_dates=name in self.dates)
            for name, cuts in self.cuts.items()
        }
        text = _by_column(self.typed(cells), cutting)
        named = pc.binary_join_element_wise(attribute, text, "=")
        value = pc.if_else(pc.equal(attribute, BARE), text, named)
        if self.bits:
            ones = pc.if_else(matches(text, _ONE), attribute, NO_TEXT)
            value = pc.if_else(is_one_of(attribute, self.bits), ones, value)
        return pa.table({"id": cells["id"], "value": to_nfc(value) if self.compose else value})


def _by_column(cells: pa.Table, rules: Mapping[str, Callable[[pa.Array], pa.Array]]) -> pa.Array:
    """The text of each attribute that has a rule, as that changes it."""
    text, each = as_array(cells["text"]), [lambda some: some, *rules.values()]
    if not (rules and len(text)):
        return text
    number = pc.index_in(cells["attribute"], pa.array([*rules])).fill_null(-1)
    numbers, rows = zip(*group_rows(np.asarray(number) + 1), strict=True)
    parts = [each[n](text.take(its)) for n, its in zip(numbers, rows, strict=True)]
    return pa.concat_arrays(parts).take(np.argsort(np.concatenate(rows)))


@dataclass(frozen=True)
class TypeInference:
    """Decides how the cells are split and spelled, or follows a model in that."""

    cells: Callable[[ReadingOptions, Splits, bool], Frame]  # melted; if the last is true, counted
    shape: Shape
    options: ReadingOptions
    mined: StoredReading

    def decide(self) -> tuple[Splits, ValueFormatter, dict[str, Any]]:
        """And the record."""
        cuts, options = self.mined.cuts, self.options
        splits, columns = self._split()
        self._check_names([*columns, *splits])
        chosen = {n: its for n, its in columns.items() if self._is_typed(n) and its.counts}
        types = self._types(chosen)
        bits = {
            n for n in chosen if options["only_ones"] and self._has_bits(n, types[n], chosen[n])
        }
        continuous = [n for n in chosen if self._is_continuous(n, types[n], chosen[n])]
        if continuous and options["bins"] is None:
            raise InputError(
                f"continuous attribute {listed(map(self._shown, continuous))}: cut it into "
                f"quantiles with {flag('bins', word='N')}, leave it out with "
                f"{flag('exclude_columns')}, or keep each number as a value with "
                f"{flag('categorical')}"
                + f". If its cells are lists, pass {flag('list_separator', ',')}"
                * (types[continuous[0]].form == ",")
            )
        formatter = ValueFormatter(
            types, {}, frozenset(bits), self.mined.knows("lists"), self.shape
        )
        if uncut := [name for name in continuous if name not in cuts]:
            cells = self.cells(options, splits, False).map(formatter.typed)
            found = find_cuts(cells, uncut, formatter.dates, options["bins"] or 0)
            cuts = {**cuts, **found}
        records = {name: its.record() for name, its in sorted(types.items())}
        record = {
            "cuts": dict(cuts),
            "lists": sorted(name for name, way in splits.items() if way == BRACKETS),
            "splits": {name: way for name, way in sorted(splits.items()) if way != BRACKETS},
            "types": {name: its for name, its in records.items() if its != {"kind": "text"}},
        }
        return splits, replace(formatter, cuts=cuts), record

    def _shown(self, name: str) -> str:
        return name or self.shape.values[0]

    def _is_typed(self, name: str) -> bool:
        return self.shape.takes(name) and self._shown(name) not in self.options["categorical"]

    def _split(self) -> tuple[Splits, dict[str, CellSample]]:
        """The values of an object's keys may be lists again, so a split calls for another look."""
        mined, options = self.mined.reading or {}, self.options
        splits = {**dict.fromkeys(mined.get("lists", ()), BRACKETS), **mined.get("splits", {})}
        splits, seen = {n: way for n, way in splits.items() if self._is_typed(n)}, set[str]()
        separator, only = options["list_separator"], options["list_columns"]
        while not mined:
            columns = self._look(options | {"list_separator": None, "list_columns": ()}, splits)
            fresh = [name for name in sorted(columns.keys() - seen) if self._is_typed(name)]
            seen |= {*fresh}
            told = {n for n in fresh if separator and (not only or self._shown(n) in only)}
            ways = {
                n: way_to_split(columns[n].counts, self._shown(n), n in told, options)
                for n in fresh
            }
            splits |= {name: way for name, way in ways.items() if way}
            if not any(ways.values()):
                break
        return splits, self._look(options, splits) if mined or separator else columns

    def _look(self, options: ReadingOptions, splits: Splits) -> dict[str, CellSample]:
        return sample_cells(self.cells(options, splits, True), len(self.shape.values), without_case)

    def _check_names(self, attributes: list[str]) -> None:
        shown, options = {*map(self._shown, attributes)}, self.options
        for option, names in (
            ("columns", self.shape.only),
            ("exclude_columns", self.shape.without),
            ("continuous", options["continuous"]),
            ("categorical", () if self.mined.reading else options["categorical"]),
            ("list_columns", options["list_columns"]),
        ):
            if unknown := [name for name in names if name not in (*shown, *self.shape.values)]:
                raise InputError(
                    f"{flag(option)} names {listed(unknown)}, but the attributes are "
                    f"{listed(sorted(shown))}"
                )

    def _types(self, columns: dict[str, CellSample]) -> dict[str, ColumnType]:
        mined, known = self.mined.reading, defaultdict[str, set[str]](set)
        if not self.mined.knows("types"):
            return {name: as_first_read(its) for name, its in columns.items()}
        for name, text in zip(*by_attribute(self.mined.values), strict=True) if mined else ():
            known[name.as_py()].add(text.as_py())
        return {
            name: ColumnTyper(
                name,
                self._shown(name),
                its,
                self.options,
                flag("categorical", self._shown(name)),
                ColumnType(**mined["types"].get(name, {})) if mined else None,
                known[name],
            ).type()
            for name, its in sorted(columns.items())
        }

    def _has_bits(self, name: str, found: ColumnType, cells: CellSample) -> bool:
        filled = (found.replaced.get(cell, cell) for cell in without_missing(cells.counts))
        is_free = name != BARE and name not in self.options["continuous"]
        return is_free and all(re.fullmatch(_BIT, cell) for cell in filled)

    def _is_continuous(self, name: str, found: ColumnType, cells: CellSample) -> bool:
        """A few fractions among whole numbers do not make it so."""
        filled = without_missing(cells.counts)
        if self._shown(name) in self.options["continuous"]:
            if filled and found.kind not in ("number", "date"):
                raise InputError(
                    f"{flag('continuous')} names {self._shown(name)!r}, which holds text; it must "
                    f"hold numbers or dates. Drop any words among those with {flag('drop_values')}"
                )
            return bool(filled)
        if (
            self.mined.reading
            or found.kind != "number"
            or (cells.origin == LITERAL and not found.form)
        ):
            return False
        mark = found.form or "."
        return not most(filled, lambda cell: WHOLE.fullmatch((read_number(cell, mark) or "0")[0]))


def without_case(text: pa.Array) -> pa.Array:
    return pc.utf8_lower(pc.utf8_trim_whitespace(text))


# Continuous attributes are cut into quantiles.

# Quantiles come from a histogram, which is exact, small, and alike on both engines. It has the
# first of these numbers of significant digits that tells the numbers apart well enough.
SIGNIFICANT_DIGITS = (5, 9, 13, 17)


def find_cuts(cells: Frame, names: Collection[str], dates: set[str], bins: int) -> Cuts:
    """Those of `dates` are in days."""
    cuts: dict[str, list[float]] = {}
    for digits in SIGNIFICANT_DIGITS:
        if uncut := [name for name in names if name not in cuts]:
            cuts |= _quantiles(cells, uncut, dates, bins, digits)
    return cuts


def binned(text: pa.Array, cuts: list[float], are_dates: bool) -> pa.Array:
    """A word stays as it is."""
    chosen = matches(text, DATE if are_dates else NUMBER).fill_null(False)
    digits = next(n for n in SIGNIFICANT_DIGITS if _rounded(np.array(cuts), n).tolist() == cuts)
    numbers = _rounded((as_days if are_dates else as_numbers)(text.filter(chosen)), digits)
    bins = _intervals(cuts, are_dates).take(np.searchsorted(cuts, numbers, "right"))
    return pc.replace_with_mask(text, chosen, bins)


def _rounded(numbers: np.ndarray, digits: int) -> np.ndarray:
    distinct, place = np.unique(numbers, return_inverse=True)
    return np.char.mod(f"%.{digits}g", distinct).astype(np.float64)[place] + 0.0


def _intervals(cuts: list[float], are_dates: bool) -> pa.Array:
    bounds = [np.format_float_positional(cut, trim="-") for cut in cuts]
    if are_dates:
        bounds = to_string(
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
        table = table.filter(
            pc.and_(is_one_of(table["attribute"], names), pc.is_valid(table["id"]))
        )
        exact = as_numbers(table["text"])
        exact = np.fmax(exact, as_days(table["text"])) if dates else exact
        rows = {"attribute": table["attribute"], "number": _rounded(exact, digits)}
        rows |= {"n": np.ones(len(table), np.int64), "low": exact, "high": exact}
        return tally(pa.table(rows).filter(np.isfinite(exact)))

    counts = cells.map(histogram).reduce("find quantiles", tally)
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
