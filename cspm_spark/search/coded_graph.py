"""The inverted database as a search sees it: a code table, and positions in an engine."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ids
from cspm_spark.arrays.csr import CsrMatrix, stack, take_rows
from cspm_spark.engines.coresets import CoreTable
from cspm_spark.engines.protocol import Engine
from cspm_spark.engines.shard import MOST_STRATA, Pairs
from cspm_spark.search import queries
from cspm_spark.search.code_table import Codes, CodeTable
from cspm_spark.search.decoding import standard_lengths
from cspm_spark.search.objective import Usage
from cspm_spark.search.queries import Gains
from cspm_spark.search.recounting import RecountedTable

_USUAL_STRATA = 8  # in which a shard has users of a leafset


class CodedGraph:
    def __init__(self, engine: Engine, coresets: CoreTable) -> None:
        """The engine's vertices must still hold their own values, and no merge."""
        self.engine, self.coresets = engine, coresets
        engine.use_coresets(coresets)
        usage = coresets.frequency
        if not coresets.is_single():
            usage = engine.shards().total(
                "coresets", partial(queries.count_cores, len(coresets.order))
            )
        self._codes = Codes.of(coresets, usage, engine.edges_by_kind)
        self._merges: list[Pairs] = []
        self._gains: list[Floats] = [np.empty(0)]
        self.gain_evaluations = 0
        self.saved_bits = 0.0
        self.merge_limit: int | None = None
        self.table = self._count_table()
        self.initial = self.table.description_length()

    @property
    def merge_count(self) -> int:
        return self.table.leafsets - len(self._codes.standard)

    def history(self) -> tuple[Pairs, Floats]:
        """The merges so far, the lower leafset on the left, and their gains."""
        return Pairs.join(self._merges), np.concatenate(self._gains)

    def replay(self, merges: Pairs, gains: Floats) -> None:
        """Take on merges that were decided before."""
        self._record(merges, gains)
        self.table = self._count_table()

    def pairs_that_meet(self) -> Pairs:
        """Every pair of leafsets that some vertex uses together. No other pair can gain."""
        return self._find_partners(
            self.table.in_use(), lambda some: partial(queries.all_partners, some)
        )

    def likely_partners(self, leafsets: Ids, keep: int) -> Pairs:
        positions = self.table.positions
        return self._find_partners(
            leafsets, lambda some: partial(queries.likely_partners, some, positions, keep)
        )

    def gains(self, pairs: Pairs) -> Gains:
        """The exact gain of each pair if it were merged next."""
        self.gain_evaluations += len(pairs.left)
        pairs = self._larger_left(pairs)
        order = np.argsort(pairs.left)
        answers = self.table.gains(take_rows(pairs, order))
        gains = Gains(np.empty(len(order)), np.empty(len(order), np.int64))
        if answers:
            gains.bits[order], gains.shared[order] = stack(answers)
        return gains

    def merge(self, pairs: Pairs) -> Flags:
        """Merge the pairs in order, each only if it gains at its moment. Tell which did.

        A pair may name an earlier one's union, by the number that it gets if all are merged.
        """
        merged = np.zeros(len(pairs.left), np.bool_)
        if self.merge_limit is not None:
            pairs = take_rows(pairs, slice(self.merge_limit - self.merge_count))
        if len(pairs.left):
            pairs = self._larger_left(pairs)
            gains = self.table.merge(pairs)
            merged[: len(gains)] = paid = gains > 0
            self._record(Pairs.of(take_rows(pairs, paid).keys()), gains[paid])
        return merged

    def usage(self) -> Usage:
        coresets, shards = len(self._codes.core), self.engine.shards()
        users = np.concatenate([[self.engine.counts.holders], self._codes.usage])
        sizes = np.minimum(np.append(users, self.table.positions), shards.number * _USUAL_STRATA)
        count = partial(queries.count_usage, coresets)
        rows = stack(shards.ask("usage", count, MOST_STRATA, sizes + 1, queries.in_order))
        strata = int(rows.key.max(initial=0)) + 1
        vertices, holders = np.split(rows.section(0, 1 + coresets).dense(strata), [1])
        leafsets = rows.section(1 + coresets, len(sizes))
        return Usage(holders.sum(axis=1), holders / np.maximum(vertices, 1), leafsets)

    def digest(self) -> list[int]:
        """A hash of all vertices' coresets and covers, the same for any sharding."""
        return [int(n) % 2**32 for n in self.engine.shards().total("digest", queries.count_digest)]

    def misdecoded(self, merges: Pairs) -> int:
        """How many vertices the merges would not encode losslessly. Ask before any merge."""
        count = partial(queries.count_misdecoded, merges)
        return int(self.engine.shards().total("decoding", count)[0])

    def _record(self, merges: Pairs, gains: Floats) -> None:
        if len(gains):
            self.engine.merge(merges)
            self._merges.append(merges)
            self._gains.append(gains)
            # Added one by one, so that the sum does not depend on how merges were grouped.
            self.saved_bits = float(np.cumsum(np.append(self.saved_bits, gains))[-1])

    def _larger_left(self, pairs: Pairs) -> Pairs:
        size = np.append(self.table.positions, 0)  # a union that is only planned counts as empty
        swap = size.take(pairs.left, mode="clip") < size.take(pairs.right, mode="clip")
        return Pairs(np.where(swap, pairs.right, pairs.left), np.where(swap, *pairs))

    def _count_table(self) -> CodeTable:
        standard_bits = standard_lengths(self._codes.standard, self.history()[0])
        kind = CodeTable if self.engine.shards().are_here else RecountedTable
        return kind(self.engine, standard_bits, self._codes)

    def _find_partners(
        self, leafsets: Ids, answer: Callable[[Ids], Callable[[slice, CsrMatrix], Pairs]]
    ) -> Pairs:
        positions = self.table.positions
        # A leafset meets at most its users' covers, and on each shard at most all leafsets.
        shards, uses = self.engine.shards(), int(self._codes.usage.sum())
        cover, cores = positions.sum() / uses / self.engine.share, uses / self.engine.counts.holders
        met = (positions[leafsets] * (self.engine.skew * cover / cores)).astype(np.int64) + 1
        sizes = np.minimum(met, shards.number * np.count_nonzero(positions))
        found: list[Pairs] = []
        for batch in shards.batches("partners", sizes):
            some = leafsets[batch]
            count = partial(queries.count_partners, some)
            found += shards.ask("partners", count, len(positions), sizes[batch], answer(some))
        return Pairs.join(found)
