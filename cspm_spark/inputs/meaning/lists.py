"""Lists that are spelled out in a cell, as Python, NumPy, JSON and PostgreSQL write them."""

import ast
import json
import re
import warnings
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

_QUOTED = "|".join(rf"{mark}(?:[^{mark}\\]|\\.)*{mark}" for mark in "'\"")
_BARE = r"""[^\s,'"\[\]{}][^,"\[\]{}]*"""
_ITEM = rf"\s*(?:{_QUOTED}|{_BARE})\s*"
_ITEMS = rf"(?:(?:{_ITEM},)*(?:{_ITEM})?|(?:\s*(?:{_QUOTED}))*)\s*"  # NumPy writes no commas
LIST = rf"\[{_ITEMS}\]|\{{{_ITEMS}\}}|\((?:(?:{_QUOTED}),?\s*)*\)"
SURELY_A_LIST = r"""[,'"]|^\[[\d\s]*\]$"""  # `{x}` and `[x]` may be words in brackets
_NOTHING = ("null", "NULL", "None", "nan")


def _item(text: str, in_braces: bool) -> list[str | None]:
    if text[0] not in "'\"":
        text = text.strip()
        numbers = not in_braces and re.fullmatch(r"[-+\d.e\s]+", text)
        return [*text.split()] if numbers else [None if text in _NOTHING else text]
    if "\\" not in text:
        return [text[1:-1]]
    if not (in_braces and text[0] == '"'):
        for read in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError), warnings.catch_warnings(action="ignore"):
                return [read(text).encode().decode()]
    return [re.sub(r"\\(.)", r"\1", text[1:-1])]


def _items(cell: str) -> list[str | None]:
    found = re.findall(f"{_QUOTED}|{_BARE}", cell[1:-1])
    return [item for text in found for item in _item(text, cell[0] == "{")]


def parse_lists(cells: pa.Array) -> pa.Array:
    """A cell that is no list is a list of itself."""
    coded = pc.dictionary_encode(cells)
    texts = coded.dictionary
    are_lists = pc.match_substring_regex(texts, f"^({LIST})$").to_pylist()
    lists = [
        _items(t) if is_list else [t]
        for t, is_list in zip(texts.to_pylist(), are_lists, strict=True)
    ]
    return pa.array(lists, pa.list_(pa.string())).take(coded.indices)
