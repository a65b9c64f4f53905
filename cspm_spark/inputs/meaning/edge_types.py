"""Types of edge. With them, a leaf is a value seen over a kind of edge: a type and a direction."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged import as_array
from cspm_spark.dataflow.partitions import Frame
from cspm_spark.errors import InputError, counted, flag, listed
from cspm_spark.inputs.decisions import decide
from cspm_spark.inputs.readers.source import Source
from cspm_spark.inputs.spelling import to_nfc, to_string
from cspm_spark.options import ReadingOptions

MAX_TYPES = 32


class Kind(NamedTuple):
    prefix: str  # of its leaves
    type: int
    incoming: bool


@dataclass(frozen=True)
class EdgeTypes:
    """Leaves are numbered `kind * values + value`, which is the order of their spellings too."""

    names: tuple[str, ...] = ()  # none without a column of types
    both_directions: bool = False

    @staticmethod
    def of(reading: Any) -> "EdgeTypes":
        """From the record of how a graph was read."""
        record = reading.get("edge_types", {})
        return EdgeTypes(tuple(record.get("types", ())), record.get("both_directions", False))

    def __bool__(self) -> bool:
        return bool(self.names or self.both_directions)

    @property
    def count(self) -> int:
        return max(len(self.names), 1)

    @cached_property
    def kinds(self) -> list[Kind]:
        """No prefix begins another, so no two leaves are spelled alike."""
        if not self.names:
            return [Kind("in:", 0, True), Kind("out:", 0, False)] if self else [Kind("", 0, False)]
        escaped = [
            n.replace("\\", "\\\\").replace(":", "\\:").replace("<", "\\<") for n in self.names
        ]
        return sorted(
            Kind(f"<{name}:" if incoming else f"{name}:", number, incoming)
            for number, name in enumerate(escaped)
            for incoming in ((False, True) if self.both_directions else (False,))
        )

    def opposite(self, kind: int) -> int:
        """The kind by which a neighbour sees the vertex, if there is one; else the same."""
        _, type_, incoming = self.kinds[kind]
        found = (n for n, other in enumerate(self.kinds) if other[1:] == (type_, not incoming))
        return next(found, kind)

    def leaves(self, values: pa.Array) -> pa.Array:
        if not self:
            return values
        return pa.concat_arrays(
            [pc.binary_join_element_wise(k.prefix, values, "") for k in self.kinds]
        )

    def numbers(self, column: str, table: pa.Table) -> pa.Array:
        """Null for an edge without one of these types."""
        return pc.index_in(_text(column, table), pa.array(self.names)).cast(pa.uint8())


def _text(column: str, table: pa.Table) -> pa.Array:
    return to_nfc(to_string(as_array(table[column]), column))


def _count_types(rows: Frame, column: str, wanted: Sequence[str] = ()) -> Counter[str | None]:
    """Of a column with far too many, enough are kept to tell that."""

    def trimmed(counts: Counter[str | None]) -> Counter[str | None]:
        kept = {*sorted(filter(None, counts))[: 2 * MAX_TYPES], *wanted, None}
        return Counter({name: n for name, n in counts.items() if name in kept})

    def count(table: pa.Table) -> Counter[str | None]:
        names, counts = pc.value_counts(_text(column, table)).flatten()
        return trimmed(Counter(dict(zip(names.to_pylist(), counts.to_pylist(), strict=True))))

    return rows.fold("examine edge types", count, lambda a, b: trimmed(a + b)) or Counter()


def find_types(
    edges: Source, column: str | None, rows: Frame, options: ReadingOptions, known: EdgeTypes
) -> tuple[EdgeTypes, dict[str, Any]]:
    """And the record of them. The `known` types are a model's, and are kept though absent."""
    wanted = to_nfc(pa.array(options["edge_types"], pa.string())).to_pylist()
    counts = _count_types(rows, column, wanted) if column else Counter()
    without, about = counts.pop(None, 0), f"column {column!r} of {edges.label}"
    found = sorted(map(str, counts))
    if absent := [name for name in wanted if name not in counts and name not in known.names]:
        raise InputError(
            f"{flag('edge_types')} names {listed(absent)}, but {about} has {listed(found)}"
        )
    names = sorted({*(wanted or found), *known.names})
    if len(names) > MAX_TYPES:
        raise InputError(
            f"{about} has more than {MAX_TYPES} types, such as {listed(found, 4)}; "
            f"choose some with {flag('edge_types')}, or name another column"
        )
    if column and not names:
        raise InputError(f"{about} is empty; name another with {flag('edge_type_column')}")
    if without:
        decide(
            f"{about} is empty for {counted(without, 'edge')}, which are dropped",
            "fill it to keep them",
        )
    record = {
        "column": column,
        "types": names,
        "both_directions": options["both_directions"],
        "edges_with_null_type": without,
    }
    return EdgeTypes(tuple(names), options["both_directions"]), record
