"""Cells that hold several values: in brackets, between separators, or as a JSON object."""

import ast
import json
import re
import warnings
from collections import Counter
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.errors import flag, listed
from cspm_spark.inputs.decisions import ambiguity, decide, is_notable
from cspm_spark.inputs.meaning.column_types import CellCounts, most, without_missing
from cspm_spark.inputs.parsers import matches, read_number
from cspm_spark.inputs.text.records import named_cells
from cspm_spark.options import ReadingOptions

BRACKETS, OBJECT = "brackets", "object"  # any other way to split a cell is its separator
_QUOTED = "|".join(rf"{mark}(?:[^{mark}\\]|\\.)*{mark}" for mark in "'\"")
_BARE = r"""[^\s,'"\[\]{}][^,"\[\]{}]*"""
_ITEM = rf"\s*(?:{_QUOTED}|{_BARE})\s*"
_ITEMS = rf"(?:(?:{_ITEM},)*(?:{_ITEM})?|(?:\s*(?:{_QUOTED}))*)\s*"  # NumPy writes no commas
_LIST = rf"\[{_ITEMS}\]|\{{{_ITEMS}\}}|\((?:(?:{_QUOTED}),?\s*)*\)"
_SURELY_A_LIST = r"""[,'"]|^\[[\d\s]*\]$"""  # `{x}` and `[x]` may be words in brackets
_INTERVAL = r"\[[^,]+,[^,]+\)|\([^,]+,[^,]+\]"
_NOTHING = ("null", "NULL", "None", "nan")
_ENTRIES = pa.list_(pa.struct({"key": pa.string(), "value": pa.string()}))


def _item(text: str, in_braces: bool) -> list[str | None]:
    if text[0] not in "'\"":
        text = text.strip()
        numbers = not in_braces and re.fullmatch(r"[-+\d.e\s]+", text)
        return [*text.split()] if numbers else [None if text in _NOTHING else text]
    if "\\" not in text:
        return [text[1:-1]]
    if not (in_braces and text[0] == '"') and (read := _literal(text)) is not None:
        return [read]
    return [re.sub(r"\\(.)", r"\1", text[1:-1])]


def _literal(text: str) -> Any:
    """As JSON or Python writes it."""
    for read in (json.loads, ast.literal_eval):
        faults = ValueError, SyntaxError, TypeError, RecursionError, MemoryError
        with suppress(*faults), warnings.catch_warnings(action="ignore"):
            json.dumps(found := read(text), ensure_ascii=False).encode()  # no half characters
            return found
    return None


def _items(cell: str) -> list[str | None]:
    found = re.findall(f"{_QUOTED}|{_BARE}", cell[1:-1])
    return [item for text in found for item in _item(text, cell[0] == "{")]


def parse_lists(cells: pa.Array) -> pa.Array:
    """A cell that is no list is a list of itself."""
    coded = pc.dictionary_encode(cells)
    texts = zip(coded.dictionary.to_pylist(), matches(coded.dictionary, _LIST), strict=True)
    lists = [_items(text) if is_list.as_py() else [text] for text, is_list in texts]
    return pa.array(lists, pa.list_(pa.string())).take(coded.indices)


def _as_object(cell: str) -> dict[Any, Any] | str:
    """Any other cell stays as it is."""
    found = _literal(cell) if cell.startswith("{") else None
    return found if isinstance(found, dict) else cell


def parse_objects(cells: pa.Array) -> pa.Array:
    """Lists of keys and values. A cell that is no object is a value without a key."""
    coded = pc.dictionary_encode(cells)
    objects = map(_as_object, coded.dictionary.to_pylist())
    return pa.array([[*named_cells("", one)] for one in objects], _ENTRIES).take(coded.indices)


def way_to_split(
    counts: CellCounts, shown: str, is_told: bool, options: ReadingOptions
) -> str | None:
    """None if each cell is one value, or if a flag has told its separator."""
    cells, keeping = without_missing(counts), flag("categorical", shown)
    if most(cells, lambda cell: isinstance(_as_object(cell), dict)) and [*cells] != ["{}"]:
        way, how = OBJECT, "JSON objects, whose keys are attributes"
    elif _has_brackets(cells):
        way, how = BRACKETS, "lists in brackets, which are split"
    elif not is_told and (way := next((m for m in ";|\n,:/+" if _separates(m, cells)), "")):
        how = f"lists, which are split at {way!r}"
    else:
        return None
    if way == "," and most(cells, lambda cell: read_number(cell, ",")):
        if options["decimal_mark"]:
            return None
        raise ambiguity(
            f"{shown!r} holds cells such as {listed([c for c in cells if ',' in c], 3)}",
            f"If they are lists, pass {flag('list_separator', ',')} {flag('list_columns', shown)}",
            f"If they are numbers, pass {flag('decimal_mark', ',')}",
        )
    decide(f"{shown!r} holds {how}", f"{keeping} keeps its cells whole")
    return way


def _has_brackets(cells: CellCounts) -> bool:
    texts = pa.array([*cells], pa.string())
    lists = texts.filter(matches(texts, _LIST)).to_pylist()
    sure = sum(cells[cell] for cell in lists if re.search(_SURELY_A_LIST, cell))
    if not sure or pc.any(matches(texts, _INTERVAL)).as_py():
        return False
    return len(lists) == len(cells) or is_notable(sure, sum(cells.values()))


def _separates(mark: str, cells: CellCounts) -> bool:
    """The later parts of a list also stand first or alone. Those of `Manager, Sales` never do, and
    a pair such as `A/A` has a fixed length or repeats a part."""
    split = {cell: [part.strip() for part in cell.casefold().split(mark)] for cell in cells}
    lists = [[*filter(None, parts)] for parts in split.values() if parts[1:]]
    if len(lists) == len(cells) and not any(parts[0] for parts in split.values()):
        return mark in ";|,:" and any(parts[1:] for parts in lists)  # as Neo4j's `:Plot:Wet`
    later = Counter(part for parts in lists for part in parts[1:])
    first = {next(filter(None, parts), "") for parts in split.values()}
    known = sum(n for part, n in later.items() if part in first or "=" in part)
    if not later or 10 * sum(len({*parts}) < len(parts) for parts in lists) > len(lists):
        return False
    varied = len({*map(len, split.values())}) > 1
    if mark in ":/+" and not (varied and lists[2:] and not most(later, lambda p: p[0].isdigit())):
        return False
    recur = varied and 2 * len(later) < later.total()  # enough for a mark that prose seldom has
    return 2 * known >= later.total() or (recur and mark in ";|")
