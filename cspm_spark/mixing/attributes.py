"""Which values belong to which attribute, and which attributes have an order."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Ints
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.inputs.spelling import NUMBER

_BIN = re.compile(rf"[\[(]({NUMBER}), ?({NUMBER})[)\]]")
_LEAST_REACH, _MOST_REACH = 4, 16


class Attribute(NamedTuple):
    name: str
    values: Ints  # two or more; in their order, if they have one
    reach: int  # values further apart than so many steps are simply far apart; 0 without an order


def attributes_of(graph: Graph, values: list[str], frequency: Ints) -> list[Attribute]:
    """By name. An attribute with a single value says no more than that value, and is left out."""
    table, categorical = graph.reading.get("attributes", {}), graph.options.categorical
    columns = table.get("columns", [])
    members = defaultdict(list)
    for number in np.flatnonzero(frequency).tolist():
        members[attribute_of(values[number], columns)].append(number)
    as_written = table.get("shape") == "long" and set(columns) & set(categorical)
    found = []
    for name, numbers in sorted(members.items()):
        if name and len(numbers) > 1:
            places = [_place(values[number][len(name) + 1 :]) for number in numbers]
            if as_written or name in categorical or not _are_ordered(places):
                found.append(Attribute(name, np.array(numbers), 0))
            else:
                ordered = np.array(numbers)[np.argsort(np.array(places), kind="stable")]
                found.append(Attribute(name, ordered, _reach(frequency[ordered])))
    return found


def attribute_of(value: str, columns: Sequence[str]) -> str:
    """What stands before `=`, or nothing. The name of a column may itself hold that sign."""
    named = [name for name in columns if "=" in name and value.startswith(f"{name}=")]
    return max(named, key=len, default=value.partition("=")[0] if "=" in value else "")


def _place(text: str) -> float | None:
    """Of a number, or of a bin such as `[18, 25)`."""
    if found := _BIN.fullmatch(text):
        return float(found[1])
    return float(text) if re.fullmatch(NUMBER, text) else None


def _are_ordered(places: Collection[float | None]) -> bool:
    return len(places) > 2 and None not in places


def _reach(frequency: Ints) -> int:
    """Half of the steps that the middle 80% of the holders span, within limits."""
    low, high = np.searchsorted(np.cumsum(frequency), np.array([0.1, 0.9]) * frequency.sum())
    return int(np.clip((high - low) // 2, _LEAST_REACH, _MOST_REACH))
