"""The paper's inverted database: every vertex of every line."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Ids, Ints
from cspm_spark.arrays.ragged import Lists, even_cuts, offsets
from cspm_spark.engines.engine import Encoded
from cspm_spark.model.numbered_table import CELLS_PER_PARTITION, NumberedTable
from cspm_spark.model.schemas import VALUE_SET


@dataclass(frozen=True)
class Positions:
    """Multiplies the factorised database out."""

    coresets: Lists
    leafsets: Lists
    values: pa.Array
    leaves: pa.Array

    def schema(self, id_type: pa.DataType) -> pa.Schema:
        return pa.schema({"core": VALUE_SET, "leaves": VALUE_SET, "id": id_type})

    def of(self, shard: Encoded) -> Iterator[pa.Table]:
        ids, cores, covers = shard
        for vertex, core, leafset in lines_by_vertex(cores, covers):
            rows = pa.table({"core": core, "leaves": leafset, "id": ids.take(vertex)})
            sets = {"core": self.coresets, "leaves": self.leafsets}
            yield from NumberedTable(rows, sets, self.values, self.leaves).batches()


def lines_by_vertex(cores: Lists, covers: Lists) -> Iterator[tuple[Ints, Ids, Ids]]:
    """The vertex, coreset and leafset of every position, a partition at a time."""
    start = offsets(cores.lengths() * covers.lengths())
    for first, stop in pairwise(even_cuts(start, int(start[-1]) // CELLS_PER_PARTITION + 1)):
        some = cores.section(first, stop)
        vertex = some.owners().astype(np.int64) + first
        leaves = covers.take(vertex)
        line = leaves.owners()
        yield vertex[line], some.item[line], leaves.item
