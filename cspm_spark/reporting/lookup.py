"""What the page knows of each value, as far as its size allows. Values go by their numbers."""

import json
from collections.abc import Iterator
from typing import Any

from cspm_spark.model import display, mixing_text
from cspm_spark.model.folder import ACTIVITY, ENDS, FINDINGS, MIXING, has_code_table
from cspm_spark.model.model import context_of
from cspm_spark.reporting.privacy import ShownModel

MOST_ASTARS = 20_000
_BYTES = {
    "values": 600_000,
    "terms": 400_000,
    "findings": 400_000,
    "astars": 2_000_000,
}
_ESCAPED = "<>&'"  # each of these takes six bytes in a script element


def _bytes(data: object) -> int:
    text = json.dumps(data, ensure_ascii=False, separators=(",", ":"))
    return 1 + len(text.encode()) + 5 * sum(map(text.count, _ESCAPED))


class Lookup:
    def __init__(self, model: ShownModel) -> None:
        self._model, self._types = model, model.types
        self._number: dict[str, int] = {}
        self._names: list[list[Any]] = []
        standard = model.table("standard_table").to_pydict()
        self._holders = dict(zip(standard["value"], standard["frequency"], strict=True))
        self._spent = 0

    def data(self) -> dict[str, Any]:
        """`cut` names the parts that did not fit whole."""
        parts = {
            "values": (
                self._value(value)
                for value in sorted(self._holders, key=lambda v: -self._holders[v])
                if value not in self._model.rare
            ),
            "terms": self._terms(),
            "findings": self._findings(),
            "astars": self._astars(),
        }
        found: dict[str, Any] = {"cut": []}
        for name, rows in parts.items():
            found[name], self._spent = [], 0
            for row in rows:
                found[name].append(row)
                self._spent += _bytes(row)
                if self._spent > _BYTES[name]:
                    found["cut"].append(name)
                    break
        return found | {"values": self._names, "prefixes": [k.prefix for k in self._types.kinds]}

    def _value(self, value: str) -> int:
        if value not in self._number:
            self._number[value] = len(self._names)
            self._names.append([display.shortened(value), self._holders[value]])
            self._spent += _bytes(self._names[-1])
        return self._number[value]

    def _leaf(self, leaf: str) -> int:
        """The kind of edge is the remainder."""
        kind, value = self._types.split(leaf)
        return self._value(value) * len(self._types.kinds) + kind

    def _sides(self, astar: dict[str, Any]) -> list[Any]:
        core, leaves = map(self._value, astar["core"]), map(self._leaf, astar["leaves"])
        return [[*core], [*leaves], astar["frequency"]]

    def _terms(self) -> Iterator[list[Any]]:
        """Each is its table, its sentence, the values that it names, and any whole attribute."""
        manifest = self._model.manifest
        if not manifest.get(MIXING):
            return
        terms, activity = self._model.mixing(), context_of(self._model).activity
        said = [mixing_text.activity_sentence(manifest, row) for row in activity]
        tables = (
            (ACTIVITY, activity, said),
            (MIXING, terms.to_pylist(), mixing_text.sentences(manifest, terms, len(terms))),
        )
        for table, rows, sentences in tables:
            for row, text in zip(rows, sentences, strict=True):
                values = dict.fromkeys(filter(None, map(row.get, ENDS)))
                named, text = [*map(self._value, values)], display.shortened(text, 600)
                yield [table, text, named, None if named else row["attribute"]]

    def _findings(self) -> Iterator[list[Any]]:
        if self._model.manifest.get(FINDINGS):
            for row in self._model.findings(mirrors=True).to_pylist():
                yield [*self._sides(row), display.how_often(row), display.times(row["lift"])]

    def _astars(self) -> Iterator[list[Any]]:
        if has_code_table(self._model.manifest):
            for row in self._model.top(MOST_ASTARS).to_pylist():
                figures = (
                    float(f"{row[name]:.5g}")
                    for name in ("confidence", "lift", "evidence_bits", "code_bits")
                )
                yield [*self._sides(row), *figures, int(row["significant"])]
