"""Checks a model against its graph by replaying it."""

from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays import as_ids
from cspm_spark.engines.census import Vocabulary
from cspm_spark.errors import VerificationError
from cspm_spark.inputs.options import InputOptions
from cspm_spark.kernels.decoding import members
from cspm_spark.kernels.shard import Pairs
from cspm_spark.kernels.sparse import Lists, offsets
from cspm_spark.loading import open_input
from cspm_spark.model.model import Model
from cspm_spark.model.tables import Tables, as_keys
from cspm_spark.search.code_table import Codes
from cspm_spark.search.database import InvertedDatabase
from cspm_spark.set_tables import SetTable
from cspm_spark.settings import check_count

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class Verification:
    """What a replay found. All of it agrees with the model."""

    vertices: int  # those with attributes; each one's cover decodes to its neighbours' values
    merges: int
    astars: int
    data_bits: float
    model_bits: float
    total_bits: float


def verify(
    model: Model,
    edges: Any,
    attributes: Any = None,
    *,
    engine: Literal["auto", "spark", "local"] = "auto",
    partitions: int | None = None,
    input_options: InputOptions | None = None,
    spark: "SparkSession | None" = None,
) -> Verification:
    """Replay the model on the graph, decode it again, and recompute its tables and bits.

    The graph is read as it was for mining, unless `input_options` says otherwise.
    Raises `VerificationError` at the first difference.
    """
    partitions = check_count("--partitions", partitions, 1)
    manifest, options = model.manifest, model.manifest["options"]
    reading = input_options or InputOptions(**options["input"])
    given = open_input(
        edges, attributes, engine=engine, directed=options["directed"], options=reading, spark=spark
    )
    graph = given.read(manifest["reading"]["cuts"])
    with closing(given.start_engine(graph, options["min_frequency"], partitions)) as shards:
        vocabulary = shards.vocabulary
        _require(
            model.table("standard_table")["value"].to_pylist() == vocabulary.values.to_pylist(),
            "its values are not the graph's",
        )
        database = InvertedDatabase(shards, Codes.of_single_values(vocabulary.frequency))
        initial = _check_bits("initial", model, database)
        merges = numbered_merges(model.table("merges"), vocabulary)
        wrong = database.misdecoded(merges)
        _require(not wrong, f"{wrong} vertices do not decode to their neighbours' values")
        gains = np.array(model.table("merges")["gain_bits"])
        database.replay(merges, gains)
        final = _check_bits("final", model, database)
        _require(bool((gains > 0).all()), "a merge does not compress")
        _require(
            _close(initial[-1] - gains.sum(), final[-1]),
            "its gains do not add up to the bits saved",
        )
        for name, expected in Tables(database, vocabulary).code_tables().items():
            _check_table(name, model.table(name), expected)
    vertices = shards.counts.vertices - shards.counts.vertices_without_attributes
    return Verification(vertices, len(gains), len(model.table()), *final)


def numbered_merges(merges: pa.Table, vocabulary: Vocabulary) -> Pairs:
    """The stored merges, with each set of values as the number of its leafset."""
    size, steps = len(vocabulary.values), len(merges)
    sides = pa.chunked_array([*merges["left"].chunks, *merges["right"].chunks], merges["left"].type)
    number = pc.index_in(pc.list_flatten(sides), vocabulary.values)
    _require(not number.null_count, "a merge names a value that the graph lacks")
    sets = Lists(offsets(np.asarray(pc.list_value_length(sides))), as_ids(number))
    # A union is formed only once, so its content names it. Sums of random labels stand in for
    # the content, since the sum of a union is known from its halves; the match is checked below.
    label = np.random.default_rng(0).integers(-(2**63), 2**63, size)
    sums = np.diff(offsets(label[sets.item])[sets.start])
    known = pa.array(np.concatenate([label, sums[:steps] + sums[steps:]]))
    leafset = np.asarray(pc.index_in(pa.array(sums), known).fill_null(size + steps))
    formed = size + np.tile(np.arange(steps), 2)
    _require(bool((leafset < formed).all()), "a merge joins a leafset that no earlier one formed")
    pairs = Pairs(*np.split(leafset.astype(np.uint32), 2))
    _require(bool((pairs.left != pairs.right).all()), "a merge joins a leafset with itself")
    named = members(size, pairs).take(leafset.astype(np.int64))
    _require(as_keys(named).equals(as_keys(sets)), "a merge's values are not sorted sets")
    return pairs


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise VerificationError(f"the model does not match this graph: {fault}")


def _close(found: Any, expected: Any) -> bool:
    return bool(np.allclose(found, expected, rtol=1e-9, atol=1e-4))


def _check_bits(stage: str, model: Model, database: InvertedDatabase) -> tuple[float, float, float]:
    bits = database.table.description_length()
    for name, found in bits._asdict().items():
        stored = model.manifest["description_length"][stage][name]
        _require(_close(stored, found), f"{stage} {name} is {found:,.3f}, not {stored:,.3f}")
    return bits


def _check_table(name: str, stored: pa.Table, expected: SetTable) -> None:
    _require(len(stored) == len(expected.rows), f"{name} should have {len(expected.rows)} rows")
    first = 0
    for piece in expected.spelled():
        for column, cells in zip(piece.column_names, piece.columns, strict=True):
            found = stored[column].slice(first, len(piece))
            inexact = pa.types.is_floating(cells.type)
            same = _close(np.asarray(found), np.asarray(cells)) if inexact else found.equals(cells)
            _require(same, f"the column {column} of {name} differs")
        first += len(piece)
