"""Brings each shard the frequencies that a model gives its lines."""

import operator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.hashing import as_numbers
from cspm_spark.arrays.ragged import Lists, transpose
from cspm_spark.dataflow.partitions import LocalPartitions, Mail, Partitions
from cspm_spark.dataflow.spark_partitions import SparkPartitions
from cspm_spark.engines.engine import Encoded, GraphEngine
from cspm_spark.inputs.files.listing import Files, FolderColumns
from cspm_spark.inputs.readers.parquet import ParquetSource
from cspm_spark.model.model import Model, is_on_disk, source_of
from cspm_spark.model.numbering import Numbering
from cspm_spark.model.positions import lines_by_vertex
from cspm_spark.search.candidates import distinct
from cspm_spark.search.lines import LineList, line_keys
from cspm_spark.storage.locations import ArrowLocation

# So many lines go to every task. Of more, each group of this size answers the shards that ask it.
FEW_LINES = 2_000_000
_COLUMNS = ["core", "leaves", "frequency"]


class CodeTotals(NamedTuple):
    total: Ints  # by coreset
    lines: Ints
    positions: Ints  # by leafset


class Known(NamedTuple):
    key: Ints  # of each line, ascending, and one more that no line reaches
    frequency: Ints

    @staticmethod
    def of(parts: "list[tuple[Ints, Ints]]") -> "Known":
        end = np.array([np.iinfo(np.int64).max]), np.zeros(1, np.int64)
        key, frequency = map(np.concatenate, zip(*parts, end, strict=True))
        order = np.argsort(key)
        return Known(key[order], frequency[order])

    def frequencies(self, keys: Ints) -> Ints:
        place = np.searchsorted(self.key, keys)
        return np.where(self.key[place] == keys, self.frequency[place], 0)


Informed = tuple[Encoded, Known]


def informed(
    model: Model, numbering: Numbering, engine: GraphEngine
) -> tuple[CodeTotals, Partitions[Informed]]:
    table, spark, caches = source_of(model, "astars"), engine.spark, engine.neighbourhoods().caches
    sizes = len(numbering.coresets.order), len(numbering.leaves) + len(numbering.gains)
    totalled, groups = partial(_totalled, *sizes), model.manifest["astars"] // (FEW_LINES + 1) + 1
    place = table.parts[0].location if is_on_disk(table) else None
    # Spark may lack the way to a store that pyarrow has opened.
    reached = place is not None and not (isinstance(place, ArrowLocation) and place.root)
    lines: Partitions[LineList]
    if spark and groups > 1 and reached and is_on_disk(table):
        files = Files("the model", list(table.parts), FolderColumns(pa.schema([]), {}))
        with table.on_disk():
            lines = ParquetSource(files).read(_COLUMNS, spark).map(numbering.lines_in).kept(caches)
            totals = totalled(lines)
    else:
        lines = LocalPartitions(list(map(numbering.lines_in, table.batches(_COLUMNS))))
        totals = totalled(lines)
        if not spark or groups == 1:
            known = Known.of([(part.keys(), part.frequency) for part in lines.collect()])
            return totals, engine.encoded().map(lambda shard: (shard, known))
        lines = SparkPartitions.of(spark, lines.collect())
    shards = engine.encoded().kept(caches)
    asked = shards.map(partial(_questions, groups))
    answers = lines.map(partial(_filed, groups)).shuffle(groups, _answered, asked)
    itself = shards.map(lambda shard: [(_name(shard), shard)])
    return totals, answers.shuffle(engine.plan.shards, _joined, itself)


def _totalled(coresets: int, leafsets: int, lines: Partitions[LineList]) -> CodeTotals:
    def sums(part: LineList) -> Ints:
        by_core = (np.bincount(part.core, n, coresets) for n in (part.frequency, None))
        by_leafset = np.bincount(part.leafset, part.frequency, leafsets)
        return np.concatenate([*by_core, by_leafset]).astype(np.int64)

    found = lines.fold("read the code table", sums, operator.add)
    assert found is not None
    return CodeTotals(*np.split(found, [coresets, 2 * coresets]))


def _name(shard: Encoded) -> int:
    return int(as_numbers(shard.ids).min())


def _by_group(groups: int, keys: Ints) -> Mail[Any]:
    return transpose(Lists.of_one_each(((keys >> 32) % groups).astype(np.uint32)), groups).filled()


def _filed(groups: int, lines: LineList) -> Mail[LineList]:
    return ((group, lines.take(rows)) for group, rows in _by_group(groups, lines.keys()))


class _Question(NamedTuple):
    shard: int
    keys: Ints


def _questions(groups: int, shard: Encoded) -> Mail[_Question]:
    keys = np.empty(0, np.int64)
    for _, core, leafset in lines_by_vertex(shard.cores, shard.covers):
        keys = distinct(np.append(keys, line_keys(leafset, core)))
    name = _name(shard)
    return ((group, _Question(name, keys[rows])) for group, rows in _by_group(groups, keys))


def _answered(group: int, mail: list[LineList | _Question]) -> Mail[tuple[Ints, Ints]]:
    known = Known.of([(m.keys(), m.frequency) for m in mail if isinstance(m, LineList)])
    queries = (message for message in mail if isinstance(message, _Question))
    return ((shard, (keys, known.frequencies(keys))) for shard, keys in queries)


def _joined(name: int, mail: list[Any]) -> Informed:
    (shard,) = (message for message in mail if isinstance(message, Encoded))
    return shard, Known.of([message for message in mail if message is not shard])
