"""What a page leaves out, because people pass it on: rare values, and the folders of its input."""

import re
from collections.abc import Collection
from copy import deepcopy
from typing import Any

import pyarrow as pa

from cspm_spark.inputs.edges import EdgeTypes
from cspm_spark.model.display import values_named
from cspm_spark.model.folder import ACTIVITY, FINDINGS, MATRIX, MIXING
from cspm_spark.model.mixing_text import file_name
from cspm_spark.model.model import Model

_LABEL = re.compile(r"""(edges|attributes|events|topology|vertices|rules) (['"])(.*?)\2""")
_FOLDERS = re.compile(r"(?<!\S)(\w[\w+.-]*:)?/[^;]*/")  # a folder's name may have spaces


def without_folders(text: str) -> str:
    """Of a table's label, or a decision."""
    text = _LABEL.sub(lambda label: f"{label[1]} {label[2]}{file_name(label[3])}{label[2]}", text)
    return _FOLDERS.sub("", text)


def without_values(rows: pa.Table, rare: Collection[str], types: EdgeTypes) -> pa.Table:
    """The rows that name none of them."""
    named = (values_named(row, types) for row in rows.to_pylist())
    return rows.filter(pa.array([not any(v in rare for v in its) for its in named], pa.bool_()))


class ShownModel(Model):
    """A model without the terms, findings and a-stars that name a value of few holders."""

    def __init__(self, model: Model, min_holders: int) -> None:
        super().__init__(deepcopy(model.manifest), model._tables)
        standard = model.table("standard_table").to_pylist()
        self.rare = {row["value"] for row in standard if row["frequency"] < min_holders}
        self.types = EdgeTypes.of(model.manifest["reading"])
        for details in (self.manifest.get(MIXING) or {}).get("details", ()):
            if details.get("stand_in") in self.rare:
                del details["stand_in"]

    def table(self, name: str = "astars") -> pa.Table:
        rows = super().table(name)
        is_shown = name in (MIXING, ACTIVITY, MATRIX, FINDINGS)
        return without_values(rows, self.rare, self.types) if is_shown else rows

    def top(self, *arguments: Any, **options: Any) -> pa.Table:
        return without_values(super().top(*arguments, **options), self.rare, self.types)
