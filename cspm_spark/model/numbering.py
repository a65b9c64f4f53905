"""From a stored model's sets of values back to the numbers that the kernels work with."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.engines.kernels.coresets import CoreTable
from cspm_spark.engines.kernels.shard import Pairs
from cspm_spark.engines.linking import Loading
from cspm_spark.engines.placement import Placement
from cspm_spark.errors import VerificationError
from cspm_spark.inputs.meaning.edge_types import EdgeTypes
from cspm_spark.model.code_tables import as_keys
from cspm_spark.model.model import Model
from cspm_spark.runtime.compiling import Ints
from cspm_spark.runtime.ragged import Lists, offsets
from cspm_spark.runtime.ragged_arrow import as_ids, whole
from cspm_spark.search.decoding import members


class Numbering:
    """`values` are sorted. They include the model's, and may include values that it never saw.

    So may `types`, which are otherwise the model's.
    """

    def __init__(self, model: Model, values: pa.Array, types: EdgeTypes | None = None) -> None:
        types = types or EdgeTypes.of(model.manifest["reading"])
        self._model, self.values, self.leaves = model, values, types.leaves(values)
        edges = model.manifest.get("edges_by_kind", {"": 1})
        self.edges_by_kind = np.array([edges.get(kind.prefix, 0) for kind in types.kinds])
        # Sums of random labels stand in for content, since a union's is known from its halves.
        self._label = np.random.default_rng(0).integers(-(2**63), 2**63, len(self.leaves))
        standard = model.table("standard_table")
        self.frequency = np.zeros(len(values), np.int64)
        self.frequency[as_ids(pc.index_in(standard["value"], values))] = standard["frequency"]

    @cached_property
    def coresets(self) -> CoreTable:
        """The model's, then each value that it never saw."""
        stored = _lists(self._model.table("coresets")["values"], self.values)
        unseen = np.flatnonzero(self.frequency == 0).astype(np.uint32)
        lengths = np.append(stored.lengths(), np.ones(len(unseen), np.int64))
        sets = Lists(offsets(lengths), np.append(stored.item, unseen))
        _require(lengths.min() > 0, "a coreset is empty")
        singles = np.sort(sets.item[sets.start[:-1][lengths == 1]])
        _require(np.array_equal(singles, np.arange(len(self.values))), "a value is no coreset")
        return CoreTable.in_cover_order(sets, self.frequency)

    @cached_property
    def merges(self) -> Pairs:
        table, size = self._model.table("merges"), len(self.leaves)
        sides = [*table["left"].chunks, *table["right"].chunks]
        sets = _lists(pa.chunked_array(sides, table["left"].type), self.leaves)
        sums = sets.sums(self._label)
        # A union is formed only once, so its content names it.
        leafset = _find(sums, np.append(self._label, sums[: len(table)] + sums[len(table) :]))
        formed = size + np.tile(np.arange(len(table)), 2)
        _require((leafset < formed).all(), "a merge joins a leafset that no earlier one formed")
        pairs = Pairs(*np.split(leafset.astype(np.uint32), 2))
        _require((pairs.left != pairs.right).all(), "a merge joins a leafset with itself")
        named = members(size, pairs).take(leafset)
        _require(as_keys(named).equals(as_keys(sets)), "a merge's values are not sorted sets")
        return pairs

    @cached_property
    def leafsets(self) -> Lists:
        return members(len(self.leaves), self.merges)

    @cached_property
    def lines(self) -> tuple[Ints, Ints]:
        """The coreset and the leafset of each a-star, by rank."""
        cores, leaves = self.sides(self._model.table())
        return self._numbers(cores, self.coresets.sets), self._numbers(leaves, self.leafsets)

    def _numbers(self, lists: Lists, sets: Lists) -> Ints:
        number = _find(lists.sums(self._label), sets.sums(self._label))
        _require((number < len(sets.start) - 1).all(), "an a-star has an unknown core or leafset")
        return number

    def sides(self, astars: pa.Table) -> tuple[Lists, Lists]:
        """Their cores and their leaves."""
        return _lists(astars["core"], self.values), _lists(astars["leaves"], self.leaves)


def _lists(column: pa.ChunkedArray, names: pa.Array) -> Lists:
    number = pc.index_in(pc.list_flatten(column), names)
    _require(not number.null_count, "a set holds a value that the standard table lacks")
    return Lists(offsets(np.asarray(pc.list_value_length(column))), as_ids(number))


def _find(wanted: Ints, known: Ints) -> Ints:
    """The place of each in `known`, or the length of that."""
    place = pc.index_in(pa.array(wanted), pa.array(known)).fill_null(len(known))
    return np.asarray(place).astype(np.int64)


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise VerificationError(f"the model is damaged: {fault}; restore it or mine again")


def known_values(model: Model) -> pa.Array:
    return whole(model.table("standard_table")["value"])


def loading_for(model: Model, placement: Placement) -> Loading:
    """Take a graph as the model's own was taken, and keep every value that the model knows."""
    return Loading(model.manifest["options"]["min_frequency"], placement, known_values(model))
