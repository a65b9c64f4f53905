"""Between a stored model's values and the numbers that the kernels work with."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays import csr
from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.csr import CsrLists, CsrMatrix
from cspm_spark.engines.coresets import CoreTable
from cspm_spark.engines.placement import Placement
from cspm_spark.engines.shard import Pairs
from cspm_spark.engines.stats import BuildOptions
from cspm_spark.errors import InputError, VerificationError, flag
from cspm_spark.inputs.columns.values import StoredReading
from cspm_spark.inputs.edges import EdgeTypes
from cspm_spark.inputs.sources import Input, open_graph
from cspm_spark.model.folder import has_code_table
from cspm_spark.model.model import Model, lines_of, source_of
from cspm_spark.search.code_table import LineList
from cspm_spark.search.decoding import leafset_values


class Codebook:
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
        self.frequency[csr.as_ids(pc.index_in(standard["value"], values))] = standard["frequency"]

    @cached_property
    def coresets(self) -> CoreTable:
        """The model's, then each value that it never saw."""
        stored = _lists(self._model.table("coresets")["values"], self.values)
        unseen = np.flatnonzero(self.frequency == 0).astype(np.uint32)
        lengths = np.append(stored.lengths(), np.ones(len(unseen), np.int64))
        sets = CsrLists(csr.offsets(lengths), np.append(stored.item, unseen))
        _require(lengths.min() > 0, "a coreset is empty")
        singles = np.sort(sets.item[sets.start[:-1][lengths == 1]])
        _require(np.array_equal(singles, np.arange(len(self.values))), "a value is no coreset")
        return CoreTable.in_cover_order(sets, self.frequency)

    @cached_property
    def _history(self) -> tuple[Pairs, Floats, "_Names"]:
        size = len(self.leaves)
        parts: list[tuple[np.ndarray, ...]] = [(*np.empty((3, 0), np.int64), np.empty(0))]
        if has_code_table(self._model.manifest):
            for rows in source_of(self._model, "merges").batches():
                sides = (_lists(rows[side], self.leaves) for side in ("left", "right"))
                sums = (_sorted_sets(sets, "a merge's").sums(self._label) for sets in sides)
                parts.append((np.asarray(rows["step"]), *sums, np.asarray(rows["gain_bits"])))
        step, *columns = map(np.concatenate, zip(*parts, strict=True))
        left, right, gains = (column[np.argsort(step)] for column in columns)
        # A union is formed only once, so its content names it.
        names = _Names.of(self.leaves, self._label, np.append(self._label, left + right))
        pairs = Pairs(names.find(left), names.find(right))
        formed = np.maximum(*pairs) < size + np.arange(len(gains))
        _require(formed.all(), "a merge joins a leafset that no earlier one formed")
        _require((pairs.left != pairs.right).all(), "a merge joins a leafset with itself")
        return pairs, gains, names

    @property
    def merges(self) -> Pairs:
        return self._history[0]

    @property
    def gains(self) -> Floats:
        return self._history[1]

    @cached_property
    def leafsets(self) -> CsrLists:
        return leafset_values(len(self.leaves), self.merges)

    @cached_property
    def lines_in(self) -> Callable[[pa.Table], LineList]:
        """For a batch of a-stars. It can be sent to an executor."""
        cores = _Names.of(self.values, self._label, self.coresets.sets.sums(self._label))
        return partial(_numbered, cores, self._history[2])

    def meetings(self, keys: CsrLists, width: int) -> CsrMatrix:
        """For each leaf and key, the vertices that have that leaf around and use a coreset with
        that key. Covers are lossless, so these counts are sums of the lines' frequencies."""
        leaves = CsrLists.of_one_each(np.arange(len(self.leaves), dtype=np.uint32))
        sums, wanted = CsrMatrix.none(len(self.leaves)), keys.lengths() > 0
        for batch in lines_of(self._model).batches(["core", "leaves", "frequency"]):
            lines = self.lines_in(batch)
            leafset, core, frequency = csr.take_rows(lines, wanted[lines.core])
            used, line = np.unique(leafset, return_inverse=True)
            its = keys.take(core)
            by_leafset = csr.transpose(CsrLists.of_one_each(line.astype(np.uint32)), len(used))
            counts = csr.sum_rows(by_leafset, CsrMatrix(*its, frequency[its.parent_rows()]), width)
            around = csr.stack([self.leafsets.take(used), leaves])
            sums = csr.sum_rows(
                csr.transpose(around, len(self.leaves)), csr.stack([counts, sums]), width
            )
        return sums

    def sides(self, astars: pa.Table) -> tuple[CsrLists, CsrLists]:
        """Their cores and their leaves."""
        return _lists(astars["core"], self.values), _lists(astars["leaves"], self.leaves)


def _lists(column: pa.ChunkedArray, names: pa.Array) -> CsrLists:
    number = pc.index_in(pc.list_flatten(column), names)
    _require(not number.null_count, "a set holds a value that the standard table lacks")
    return CsrLists(csr.offsets(np.asarray(pc.list_value_length(column))), csr.as_ids(number))


def _sorted_sets(sets: CsrLists, whose: str) -> CsrLists:
    falls = np.flatnonzero(sets.item[1:] <= sets.item[:-1]) + 1
    first = np.zeros(len(sets.item) + 1, np.bool_)
    first[sets.start] = True
    _require(first[falls].all(), f"{whose} values are not sorted sets")
    return sets


class _Names(NamedTuple):
    """The numbers of sets, by the sums of their values' labels."""

    values: pa.Array
    label: Ints
    sums: Ints  # ascending
    number: Ids

    @staticmethod
    def of(values: pa.Array, label: Ints, sums: Ints) -> "_Names":
        order = np.argsort(sums, kind="stable")
        return _Names(values, label, sums[order], order.astype(np.uint32))

    def find(self, sums: Ints) -> Ids:
        """An unknown set gets one more than the last number."""
        place = np.searchsorted(self.sums[:-1], sums)
        return np.where(self.sums[place] == sums, self.number[place], np.uint32(len(self.sums)))

    def in_column(self, column: pa.ChunkedArray) -> Ids:
        number = self.find(
            _sorted_sets(_lists(column, self.values), "an a-star's").sums(self.label)
        )
        _require((number < len(self.sums)).all(), "an a-star has an unknown core or leafset")
        return number


def _numbered(cores: _Names, leafsets: _Names, astars: pa.Table) -> LineList:
    leafset, core = leafsets.in_column(astars["leaves"]), cores.in_column(astars["core"])
    return LineList(leafset, core, np.array(astars["frequency"]))


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise VerificationError(f"the model is damaged: {fault}; restore it or mine again")


def known_values(model: Model) -> pa.Array:
    return csr.as_array(model.table("standard_table")["value"])


def build_options_for(model: Model, partitions: int | None) -> BuildOptions:
    """Take a graph as the model's own was taken, and keep every value that the model knows."""
    least = model.manifest["options"]["min_frequency"]
    return BuildOptions(least, Placement(partitions), known_values(model))


def open_as_mined(
    model: Model, edges: Any, attributes: Any, asked: Mapping[str, Any], same_version: bool = False
) -> Input:
    """To be read as the model's own graph was, but for the options that are `asked` for."""
    manifest, reading = model.manifest, model.manifest["reading"]
    options = {**manifest["options"]["input"], **asked, "directed": manifest["options"]["directed"]}
    mined = StoredReading(reading, known_values(model), manifest["input"], reading["cuts"])
    if not mined.knows("types"):
        options["as_is"] = (*options.get("as_is", ()), "files", "ids", "edges", "attributes")
    types = EdgeTypes.of(reading)
    kinds = bool(options.get("edge_type_column")), options.get("both_directions", False)
    if kinds != (bool(types.names), types.both_directions):
        raise InputError(
            f"{flag('edge_type_column')} and {flag('both_directions', True)} must be as when the "
            "model was mined; leave them out, or mine again"
        )
    given = open_graph(edges, attributes, options, reading if same_version else None)
    return replace(given, mined=mined)
