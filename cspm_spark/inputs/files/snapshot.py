"""One version of a table whose log, not its folder, says which files are in it."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import pyarrow as pa

from cspm_spark.arrays.compiling import Ints
from cspm_spark.errors import InputError
from cspm_spark.inputs.files.listing import Files


class Snapshot(NamedTuple):
    kind: str
    version: int
    schema: pa.Schema
    files: Files
    column_of: Callable[[pa.Field], str | None]  # today's name for a column in a file, if any
    remapped: Collection[str]  # the columns whose inner fields have other names in the files
    # By path: given how many rows the file has, which of them are deleted.
    deletes: Mapping[str, Callable[[int], Ints]]
    uniform: bool = True  # whether all files are partitioned alike


class VersionGone(InputError):
    def __init__(self, label: str, version: int) -> None:
        super().__init__(
            f"the model was mined from version {version} of {label}, which has been vacuumed or "
            "has expired. Mine again, and keep old versions for longer"
        )


def unsupported(label: str, kind: str, feature: str) -> InputError:
    return InputError(
        f"{label} is in a {kind} table with {feature}; with Spark's {kind} connector, "
        "give it as table:NAME or as a DataFrame"
    )


def has_fields(kind: pa.DataType) -> bool:
    if pa.types.is_map(kind):
        return has_fields(kind.key_type) or has_fields(kind.item_type)
    return pa.types.is_struct(kind) or (pa.types.is_list(kind) and has_fields(kind.value_type))
