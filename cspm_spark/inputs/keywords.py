"""The fields of `InputOptions` as keywords. An editor needs them spelled out to complete them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from cspm_spark.inputs.options import InputOptions, named


class _Shared(TypedDict, total=False):
    src_column: str | None
    dst_column: str | None
    fold_values: bool
    edges_format: str | None
    encoding: str | None
    delimiter: str | None
    no_header: bool


class LogKeywords(_Shared, total=False):
    alarm_column: str | None
    device_column: str | None
    start_column: str | None
    end_column: str | None
    date_column: str | None
    time_format: str | None


class GraphKeywords(_Shared, total=False):
    edge_type_column: str | None
    edge_types: Sequence[str]
    both_directions: bool
    bipartite: bool
    attributes_of: Sequence[str]
    id_column: str | None
    row_ids: int | None
    value_column: str | None
    attribute_column: str | None
    columns: Sequence[str]
    exclude_columns: Sequence[str]
    list_separator: str | None
    list_columns: Sequence[str]
    bins: int | None
    continuous: Sequence[str]
    categorical: Sequence[str]
    only_ones: bool
    drop_values: Sequence[str]
    edges_where: str | None
    attributes_where: str | None
    attributes_format: str | None


def asked(options: InputOptions | None, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a caller named, in either way. A keyword wins."""
    return (named(options) if options else {}) | dict(keywords)
