"""What the page knows of each value, as far as its size allows. Values go by their numbers."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from cspm_spark.arrays.csr import CsrLists
from cspm_spark.model import display, mixing_text
from cspm_spark.model.codebook import Codebook, known_values
from cspm_spark.model.folder import ACTIVITY, ENDS, FINDINGS, MIXING, has_code_table
from cspm_spark.model.model import with_terms
from cspm_spark.reporting.charts import FAINT_BITS, poisson_bits
from cspm_spark.reporting.privacy import ShownModel

MOST_ASTARS, _AROUND, _MOST_PAIRS = 20_000, 8, 10_000_000
_BYTES = {
    "values": 600_000,
    "terms": 400_000,
    "findings": 400_000,
    "around": 700_000,
    "astars": 2_000_000,
}
_ESCAPED = "<>&'"  # each of these takes six bytes in a script element


def _bytes(data: object) -> int:
    text = json.dumps(data, ensure_ascii=False, separators=(",", ":"))
    return 1 + len(text.encode()) + 5 * sum(map(text.count, _ESCAPED))


class Lookup:
    def __init__(self, model: ShownModel) -> None:
        self._model, self._codebook = model, Codebook(model, known_values(model))
        self._types = model.types
        self._values: list[str] = self._codebook.values.to_pylist()
        self._number: dict[str, int] = {}
        self._names: list[list[Any]] = []
        self._holders = dict(zip(self._values, self._codebook.frequency.tolist(), strict=True))
        self._spent = 0

    def data(self) -> dict[str, Any]:
        """`cut` names the parts that did not fit whole."""
        parts = {
            "values": (
                self._value(value)
                for value in sorted(self._values, key=lambda v: -self._holders[v])
                if value not in self._model.rare
            ),
            "terms": self._terms(),
            "findings": self._findings(),
            "around": self._around(),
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
        terms, activity = self._model.mixing(), with_terms(self._model)[ACTIVITY]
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

    def _around(self) -> Iterator[list[Any]]:
        """For the commonest values: the leaves that are most and least often around their holders,
        beyond chance. What is usual is taken over the holders of all values."""
        codebook, frequency = self._codebook, self._codebook.frequency
        is_shown = np.array([value not in self._model.rare for value in self._values])
        chosen = np.argsort(-frequency, kind="stable")[: is_shown.sum()][
            : _MOST_PAIRS // len(codebook.leaves)
        ]
        key = np.full(len(frequency), len(chosen), np.uint32)
        key[chosen] = np.arange(len(chosen))
        start, values = codebook.coresets.sets
        met = codebook.meetings(CsrLists(start, key[values]), len(chosen) + 1).dense(
            len(chosen) + 1
        )
        usual, leaves = met.sum(axis=1) / frequency.sum(), codebook.leaves.to_pylist()
        for value, found in zip(chosen.tolist(), met.T, strict=False):
            expected = usual * frequency[value]
            bits = poisson_bits(found, expected)
            clear = np.flatnonzero((bits >= FAINT_BITS) & np.resize(is_shown, len(bits)))
            clear = clear[np.argsort(-bits[clear], kind="stable")]
            ends = clear[(more := found[clear] > expected[clear])], clear[~more]
            lists = (
                [
                    [self._leaf(leaves[n]), int(found[n]), display.times(found[n] / expected[n])]
                    for n in end[:_AROUND]
                ]
                for end in ends
            )
            yield [self._value(self._values[value]), *lists]

    def _astars(self) -> Iterator[list[Any]]:
        if has_code_table(self._model.manifest):
            for row in self._model.top(MOST_ASTARS).to_pylist():
                figures = (
                    float(f"{row[name]:.5g}")
                    for name in ("confidence", "lift", "evidence_bits", "code_bits")
                )
                yield [*self._sides(row), *figures, int(row["significant"])]
