"""A table of a stored model. It is decoded only when it is read, and then a batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa

from cspm_spark.dataflow.session import DataFrame, SparkSession, is_classic
from cspm_spark.errors import InputError
from cspm_spark.storage.locations import ArrowLocation, Entry, Location
from cspm_spark.storage.parquet_files import batches_in, new_part
from cspm_spark.storage.spark_files import load_files


@dataclass(frozen=True)
class StoredTable:
    parts: Sequence[Entry]
    schema: pa.Schema | None  # none if the files say it
    unchanged: Callable[[], bool]  # whether the folder still has the model that was opened
    copies: Sequence[bytes] | None = None

    def in_memory(self) -> "StoredTable":
        return replace(self, copies=[part.location.read() for part in self.parts])

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """At least one. They need not come in order."""
        schema = self.schema and pa.schema(map(self.schema.field, columns or self.schema.names))
        for part, data in zip(self.parts, self._files(), strict=True):
            for batch in batches_in(data, part.location, schema.names if schema else None):
                yield batch.cast(schema) if schema else batch

    def write(self, folder: Location) -> None:
        for number, data in enumerate(self._files()):
            new_part(folder, number).write(data)

    def to_spark(self, spark: SparkSession) -> DataFrame | None:
        """None if the files are gone, or were reached with settings that only pyarrow has."""
        first = self.parts[0].location
        only_arrow = isinstance(first, ArrowLocation) and first.root and is_classic(spark)
        if only_arrow or not self.unchanged():
            return None
        return load_files(spark, self.parts, "parquet")

    @contextmanager
    def on_disk(self) -> Iterator[None]:
        """Around any reading of the files themselves."""
        try:
            yield
        except (OSError, InputError):
            if self.unchanged():
                raise
        if not self.unchanged():
            table = self.parts[0].location.parent
            raise InputError(
                f"the model {table.parent} has been replaced or deleted since it was opened, and "
                f"its table {table.name} was left on disk for its size; open the model again"
            )

    def _files(self) -> Iterator[bytes]:
        if self.copies is not None:
            yield from self.copies
            return
        for part in self.parts:
            with self.on_disk():
                data = part.location.read()
            yield data
