"""One table from parts that were written at different times, by different programs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from cspm_spark.errors import InputError, counted, listed
from cspm_spark.progress import log


def spellings(parts: Iterable[Iterable[str]]) -> dict[str, str]:
    """For each name, the first that differs only in case, as Spark matches columns.

    Names that one part has side by side stay apart.
    """
    first: dict[str, str] = {}
    names, apart = dict[str, None](), set[str]()
    for part in parts:
        seen: dict[str, str] = {}
        for name in part:
            if seen.setdefault(name.lower(), name) != name:
                apart.add(name.lower())
            first.setdefault(name.lower(), name)
            names[name] = None
    return {name: name if name.lower() in apart else first[name.lower()] for name in names}


@dataclass(frozen=True)
class Unevenness:
    """Where the parts differ. That matters only for the columns that are read."""

    clashes: Mapping[str, str] = field(default_factory=dict)  # by column, in words
    lacking: Mapping[str, list[str]] = field(default_factory=dict)  # the parts without a column

    def check(self, names: Iterable[str], label: str) -> None:
        for name in names:
            if name in self.clashes:
                raise InputError(
                    f"the parts of {label} disagree: {name!r} is {self.clashes[name]}. Give it one "
                    "type, choose parts with a glob, or if it is an attribute, --exclude-columns"
                )

    def require(self, name: str, label: str) -> None:
        if name in self.lacking:
            raise InputError(
                f"the parts of {label} disagree: {self._absence([name])}. "
                "Give its columns the others' names, or choose parts with a glob"
            )

    def remark(self, names: Iterable[str]) -> None:
        if absent := [name for name in names if name in self.lacking]:
            log.warning("%s; the cells are taken for empty there", self._absence(absent))

    def _absence(self, names: list[str]) -> str:
        first, *others = self.lacking[names[0]]
        its = [name for name in names if first in self.lacking[name]]
        more = f", nor have {counted(len(others), 'other part')}" if others else ""
        return f"{first} has no column {listed(its)}{more}"


def common_schema(parts: list[tuple[str, pa.Schema]]) -> tuple[pa.Schema, Unevenness]:
    """Every column in its widest type, from the parts' names and schemas. A part may come twice."""
    if all(schema == parts[0][1] for _, schema in parts):
        return parts[0][1], Unevenness()
    types: dict[str, dict[pa.DataType, str]] = {}
    has: dict[str, set[str]] = {}
    for part, schema in parts:
        has.setdefault(part, set()).update(schema.names)
        for column in schema:
            types.setdefault(column.name, {}).setdefault(column.type, part)
    columns, clashes = [], {}
    for name, found in types.items():
        try:
            alone = [pa.schema({name: kind}) for kind in found]
            columns.append(pa.unify_schemas(alone, promote_options="permissive").field(0))
        except pa.ArrowException:
            columns.append(pa.field(name, pa.string()))
            clashes[name] = " but ".join(f"{kind} in {part}" for kind, part in found.items())
    absent = {name: [part for part in has if name not in has[part]] for name in types}
    return pa.schema(columns), Unevenness(clashes, {n: p for n, p in absent.items() if p})
