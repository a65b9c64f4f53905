"""Each attribute has one type, which is decided from its distinct cells."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from statistics import median
from typing import Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from cspm_spark.errors import counted, flag, listed
from cspm_spark.inputs import casts
from cspm_spark.inputs.casts import (
    CODE,
    DATE,
    FALSE,
    MISSING,
    MONEY,
    NUMBER,
    PLACEHOLDERS,
    ROUND_NUMBER,
    TRUE,
    as_days,
    as_numbers,
    casefolded,
    in_digits,
    map_distinct,
    read_number,
)
from cspm_spark.inputs.decisions import ambiguity, decide, is_notable
from cspm_spark.inputs.samples import LITERAL, TYPED, UNTYPED, CellSample
from cspm_spark.options import ReadingOptions

CellCounts = Mapping[str, int]
WHOLE = re.compile(rf"[-+]?\d+(\.0*)?|{ROUND_NUMBER}")
_MOST = 0.95  # of the cells, for a type to be theirs. The others stay as they are written
_DATED = re.compile(
    r"(?i)((19|20)\d{4}(\d\d)?|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}"
    r"|.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*\W.*\d\d)([T ,]+\d\d?:\d\d.*)?"
)
# Six digits are rather a month or a number than a day without its century.
_FORMATS = [f for f in casts.DAY_FORMATS if "%y" not in f or len(f) > 6] + casts.MONTH_FORMATS


@dataclass(frozen=True)
class ColumnType:
    kind: str = "text"  # or "boolean", "date" or "number"
    form: str | None = None  # a day's format or the decimal mark, unless the cells are plain
    unit: str = ""
    missing: Collection[str] = ()
    fold: str | None = None  # twins get the "usual" spelling, or all cells "lower" case
    in_digits: bool = False  # whether `30.0` becomes `30`
    replaced: Mapping[str, str] = field(default_factory=dict)

    def record(self) -> dict[str, Any]:
        """For a manifest."""
        kept = ("kind", "form", "unit", "missing", "fold")
        return {name: getattr(self, name) for name in kept if getattr(self, name)}

    @property
    def changes_cells(self) -> bool:
        return bool(self.form or self.missing or self.replaced or self.fold == "lower")

    def read(self, text: pa.Array) -> pa.Array:
        text = map_distinct(text, self._read)
        return casts.as_iso(text, self.form) if self.kind == "date" and self.form else text

    def _read(self, cell: str) -> str | None:
        if self.kind == "number" and self.form and cell not in self.missing:
            digits, unit = read_number(cell, self.form) or (cell, "")
            return digits if unit.rstrip("s") in ("", self.unit) else cell
        usual = casefolded(cell) if self.fold == "lower" else self.replaced.get(cell, cell)
        return None if cell in self.missing else usual


def most(cells: CellCounts, reads: Callable[[str], object]) -> bool:
    """Whether it reads nearly all cells, and at least half of the distinct ones."""
    rows, distinct = (1 - _MOST) * sum(cells.values()), len(cells) / 2
    for cell in (cell for cell in cells if not reads(cell)):
        rows, distinct = rows - cells[cell], distinct - 1
        if min(rows, distinct) < 0:
            return False
    return bool(cells)


def without_missing(cells: CellCounts) -> dict[str, int]:
    return {cell: n for cell, n in cells.items() if not re.fullmatch(MISSING, cell)}


def as_first_read(cells: CellSample) -> ColumnType:
    """For a model whose manifest has no types: those releases knew only plain cells."""
    filled = [cell for cell in cells.counts if cell not in PLACEHOLDERS]
    if cells.origin != LITERAL and all(cell.lower() in ("true", "false") for cell in filled):
        return ColumnType("boolean", replaced={cell: cell.lower() for cell in filled})
    if all(re.fullmatch(NUMBER, cell) for cell in filled):
        whole = cells.origin != LITERAL and all(map(WHOLE.fullmatch, filled))
        return ColumnType("number", in_digits=whole)
    return ColumnType("date")  # which matters only if it has cuts


@dataclass(frozen=True)
class ColumnTyper:
    name: str  # none for the values that have no attribute
    shown: str
    cells: CellSample
    options: ReadingOptions
    as_written: str  # the flag that overrides its type
    mined: ColumnType | None = None  # in the model by which it is read
    known: Collection[str] = ()  # that model's spellings

    def type(self) -> ColumnType:
        """The first parser that reads the cells wins."""
        filled, mined = without_missing(self.cells.counts), self.mined
        tried = {"boolean": self._boolean, "date": self._date, "number": self._number}
        types = (parse(filled) for kind, parse in tried.items() if not mined or mined.kind == kind)
        found = next(filter(None, types), ColumnType())
        if mined and filled and found.kind != mined.kind:
            raise ambiguity(
                f"the model read {self.shown!r} as {mined.kind}s, but it holds {listed(filled, 4)}",
                f"Drop the odd cells with {flag('drop_values')}, or take all as they are written "
                f"with {self.as_written}",
            )
        blank = [c for c in self.cells.counts if c not in filled and not self._is_kept(c)]
        if found.kind == "text":
            found, blank = self.text(filled), [c for c in blank if not self._is_word(c, filled)]
        elif self.name and not mined and found.kind != "boolean":
            self._refuse_codes(found, filled)
        if blank:
            keeping = flag("keep_values", *map(self._value, blank[:12]))
            decide(f"in {self.shown!r}, {listed(blank)} means no value", f"{keeping} keeps it")
        return replace(found, missing=blank)

    def _value(self, cell: str) -> str:
        return f"{self.name}={cell}" if self.name else cell

    def _is_kept(self, cell: str) -> bool:
        kept = self.options["keep_values"]
        return cell in kept or self._value(cell) in kept or cell in self.known

    def _decide(self, reading: str) -> None:
        decide(f"{self.shown!r} {reading}", f"{self.as_written} keeps its cells as they are")

    def _drop_or_keep(self, cells: Iterable[str]) -> tuple[str, str]:
        values = [*map(self._value, cells)]
        return (
            f"If that means no value, pass {flag('drop_values', *values)}",
            f"If it is one, pass {flag('keep_values', *values)}",
        )

    def _boolean(self, filled: CellCounts) -> ColumnType | None:
        truth = {cell: cell.strip().lower() in TRUE for cell in filled}
        words = {cell.strip().lower() for cell in filled}
        if not words or not words <= {*TRUE, *FALSE}:
            return None
        # Three letters may be three codes, and two spellings are two values as they stand.
        mixed = len(filled) > 2 and (len(words) < 3 or max(map(len, words)) > 1)
        if mixed:
            self._decide(f"has true and false in {len(filled)} spellings, which are joined")
        plain = words <= {"true", "false"} and self.cells.origin != LITERAL
        replaced = {cell: str(it).lower() for cell, it in truth.items() if cell != str(it).lower()}
        return ColumnType("boolean", replaced=replaced) if mixed or plain or self.mined else None

    def _date(self, filled: CellCounts) -> ColumnType | None:
        if not most(filled, _DATED.fullmatch):
            return None
        others = (c for c in filled if _DATED.fullmatch(c) and not re.fullmatch(DATE, c))
        days = {re.sub(casts.MOMENT, r"\g<day>", cell) for cell in others}
        if not days:
            return ColumnType("date")
        told = re.split(r"[T ,]*%[HI]", self.options["time_format"] or "")[0]
        for tried in (*([one] for one in (told, self.mined and self.mined.form) if one), _FORMATS):
            formats = casts.fitting_formats(days, tried)
            if np.mean([bool(casts.iso_day(day, formats[0])) for day in days]) >= _MOST:
                break
        else:
            return None
        if len(filled) < 3 and not self.mined:  # two cells have no order to lose
            return None
        if formats[1:]:
            raise ambiguity(
                f"in {self.shown!r}, it is not clear which number of {listed(sorted(days), 3)} is "
                "the day and which the month",
                f"Pass {' or '.join(flag('time_format', one) for one in formats)}",
                f"If they are no dates, pass {self.as_written}",
            )
        self._decide(f"holds dates written {formats[0]}, which get the year first")
        return ColumnType("date", formats[0])

    def _number(self, filled: CellCounts) -> ColumnType | None:
        readings = {
            mark: {cell: found for cell in filled if (found := read_number(cell, mark))}
            for mark in self.options["decimal_mark"] or ".,"
            if most(filled, lambda cell, mark=mark: read_number(cell, mark))  # type: ignore[misc]
        }
        if not readings:
            return None
        mark = self._decimal_mark(readings)
        units = {unit.rstrip("s") for _, unit in readings[mark].values()} - {""}
        if len(units) > 1:
            return None
        if all(cell == digits for cell, (digits, _) in readings[mark].items()):
            return ColumnType("number", in_digits=self.cells.origin != LITERAL)
        unit = "".join(units)
        self._decide(f"holds numbers with the decimal mark {mark!r}" + (unit and f", in {unit!r}"))
        return ColumnType("number", mark, unit, in_digits=True)

    def _decimal_mark(self, readings: dict[str, dict[str, tuple[str, str]]]) -> str:
        """`1,250` and `1.250` fit both marks."""
        points, commas = (readings.get(mark, {}) for mark in ".,")
        if len(points) != len(commas):
            return "." if len(points) > len(commas) else ","
        differ = [cell for cell in points if points[cell] != commas.get(cell)]
        if not differ or self.cells.origin == TYPED or self.mined:
            return (self.mined and self.mined.form) or "."
        has_commas = "," in differ[0]
        is_money = any(re.match(MONEY, unit) for _, unit in points.values())
        is_round = len(differ) > 4 and all(re.search(r"0\D*$", cell) for cell in differ)
        all_marked = len(differ) == len(points)
        if is_money or (is_round and (has_commas or not all_marked)):
            return "." if has_commas else ","
        counts = self.cells.counts
        rare = not is_notable(sum(counts[cell] for cell in differ), counts.total())
        if rare or (not has_commas and (all_marked or self.cells.origin != UNTYPED)):
            return "."
        raise ambiguity(
            f"in {self.shown!r}, it is not clear whether {listed(differ, 3)} has thousands or "
            "decimals",
            f"Pass {flag('decimal_mark', '.')} or {flag('decimal_mark', ',')}",
            f"If they are no numbers, pass {self.as_written}",
        )

    def _is_word(self, cell: str, others: CellCounts) -> bool:
        """`None` is an answer, `-` goes with `+`, and `NA` among codes is a place."""
        is_code = cell in ("NA", "na") and len(others) > 1
        form = "[A-Z]" if cell == "NA" else "[a-z]"
        if is_code and not most(others, re.compile(form + "{2}").fullmatch):
            if cell == "na" or not most(others, re.compile("[A-Z]{2,5}").fullmatch):
                return False
            if not self.mined and is_notable(self.cells.counts[cell], self.cells.counts.total()):
                cause = f"{self.shown!r} holds 'NA' among codes such as {listed(others, 3)}"
                raise ambiguity(cause, *self._drop_or_keep([cell]))
        if is_word := is_code or cell.strip().lower() == "none" or (cell == "-" and "+" in others):
            dropping = flag("drop_values", self._value(cell))
            decide(f"in {self.shown!r}, {cell!r} is a value", f"{dropping} drops it")
        return is_word

    def text(self, counts: CellCounts) -> ColumnType:
        """Spellings that differ only in case, spaces or width are one, unless they are codes."""
        alike = defaultdict(list)
        for cell in dict.fromkeys(chain(counts, self.known)):
            alike[casefolded(cell)].append(cell)
        twins = [group for group in alike.values() if group[1:] and {*group} - {*self.known}]
        fold = self.mined and self.mined.fold
        if not fold and not any(map(_is_one_word, twins)):
            codes = [
                group for group in twins if len({normalize("NFKC", s).strip() for s in group}) > 1
            ]
            rarer = sum(sum(sorted(counts.get(cell, 0) for cell in group)[:-1]) for group in codes)
            if not self.mined and is_notable(rarer, sum(counts.values())):
                raise ambiguity(
                    f"{self.shown!r} has short codes that differ only in case: {listed(codes[0])}",
                    f"If they mean the same, pass {flag('fold_values', True)}",
                    f"If not, pass {self.as_written}",
                )
            twins = [group for group in twins if group not in codes]
        if not twins:
            return ColumnType(fold=fold or None)
        self._decide(f"has {counted(len(twins), 'value')} in several spellings, which are joined")

        def usual(cell: str) -> tuple[object, ...]:  # `Oslo` stays so when the counts change
            tidy = cell == " ".join(cell.split())
            return cell in self.known, tidy, cell.istitle(), counts.get(cell, 0), cell

        replaced = {cell: max(group, key=usual) for group in twins for cell in group}
        is_all = self.cells.bound == 1 or self.mined
        return ColumnType(fold=fold or ("usual" if is_all else "lower"), replaced=replaced)

    def _refuse_codes(self, found: ColumnType, filled: CellCounts) -> None:
        text = in_digits(found.read(pa.array([*filled], pa.string())))
        places = (as_days if found.kind == "date" else as_numbers)(text).tolist()
        rows = sorted(
            (place, n, cell, bool(re.fullmatch(CODE, plain)) and not self._is_kept(cell))
            for place, (cell, n), plain in zip(
                places, filled.items(), text.to_pylist(), strict=True
            )
            if np.isfinite(place)
        )
        codes = sorted([*_codes(rows), *_codes(rows[::-1])])
        if is_notable(sum(filled[cell] for cell in codes), sum(filled.values()) / self.cells.bound):
            cause = f"{self.shown!r} holds {listed(codes)} beyond its other cells, as a code would"
            raise ambiguity(cause, *self._drop_or_keep(codes))


def _is_one_word(spellings: list[str]) -> bool:
    """`Bergen` and `BERGEN` are, and `Aa` and `aa` or `AaBb` and `aaBb` need not be."""
    odd = [s for s in spellings if s not in (s.lower(), s.upper(), s.title(), s.capitalize())]
    return len(re.findall(r"[^\W\d_]", spellings[0])) > 3 and len(odd) < 2


def _codes(rows: list[tuple[float, int, str, bool]]) -> Iterator[str]:
    """Those at the head of the sorted numbers that look like codes, and stand apart by a gap or
    by how common they are. A lone -1 before the numbers from 0 on does too."""
    for size in range(min(3, len(rows) - 2), 0, -1):
        far, (places, counts, *_) = rows[:size], zip(*rows[size:], strict=True)
        gap, span = abs(places[0] - far[-1][0]), abs(places[-1] - places[0])
        step = median(abs(a - b) for a, b in pairwise(places[:11]))
        piled = far[-1][0] not in (0, 9) and far[-1][1] >= max(5 * median(counts[:10]), 10)
        apart = gap >= 3 * step and (gap >= span / 5 or piled)
        signed = far[0][0] == -1 and size == 1 and min(places) >= 0 and len(places) > 2
        if (apart or signed) and far[0][3] and all(row[3] or row[0] in (7, 8) for row in far):
            yield from (row[2] for row in far)
            return
