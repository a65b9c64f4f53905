"""Coresets of several values: SLIM (Smets and Vreeken, SDM 2012), many candidates a round.

1. Pairs of coresets get SLIM's estimate of their gain. The best pairs that hardly overlap become
   candidates.
2. Each candidate's support gives it its place in the cover order.
3. The vertices are covered again, for the exact gain of adding each candidate and of pruning each
   coreset.
4. The best changes are checked together. If they do not shorten the total, only the better half is
   tried, and so on.

A rejected pair is tried again once its joint usage has changed by a tenth.

Itemsets keep their numbers for the whole search; a query numbers those that it needs by their place
in the cover order.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays import csr
from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, kernel
from cspm_spark.arrays.csr import CsrLists, CsrMatrix
from cspm_spark.engines import coresets
from cspm_spark.engines.coresets import CoreTable, Itemsets
from cspm_spark.engines.protocol import Engine
from cspm_spark.engines.shard import Pairs, Shard
from cspm_spark.progress import log
from cspm_spark.search import objective, queries
from cspm_spark.search.selection import uncontested


class Usages(NamedTuple):
    """By itemset."""

    usage: Ints
    standard_bits: Floats


def count_changes(held: CsrLists, itemsets: Itemsets, in_table: Flags, tried: Ids) -> CsrMatrix:
    """How usages would change if each tried itemset alone joined or left the table.

    Key `2 i` counts the vertices that take up itemset `i`, and `2 i + 1` those that drop it.
    """
    matched = coresets.contained_itemsets(held, itemsets)
    used = coresets.in_cover(matched, itemsets, in_table)
    concerns = matched.where(used | ~in_table[matched.item])
    vertices = csr.transpose(concerns, itemsets.size()).take(tried)
    return _count_changes(matched, used, itemsets, in_table, tried, vertices)


@kernel
def _count_changes(
    matched: CsrLists,
    used: Flags,
    itemsets: Itemsets,
    in_table: Flags,
    tried: Ids,
    vertices: CsrLists,
) -> CsrMatrix:
    sums = np.zeros(2 * len(in_table), np.uint32)
    out = csr.new_matrix(len(tried), len(sums))
    taken_in = np.zeros(len(itemsets.filed_under.start), np.int64)
    for row, toggled in enumerate(tried):
        end = out.start[row]
        if end + len(sums) >= len(out.key):
            out = csr.grown(out)
        key, sets = out.key, itemsets.sets
        for turn in range(vertices.start[row], vertices.start[row + 1]):
            vertex = vertices.item[turn]
            for i in range(matched.start[vertex], matched.start[vertex + 1]):
                itemset = matched.item[i]
                offered = used[i] if itemset < toggled else in_table[itemset] ^ (itemset == toggled)
                if (offered and coresets.take_values(sets, itemset, taken_in, turn + 1)) != used[i]:
                    end = csr.accumulate(sums, key, end, 2 * int(itemset) + int(used[i]), 1)
                elif itemset == toggled:
                    break  # its values are taken already, so nothing changes
        csr.flush(sums, key, out.tally, out.start[row], end)
        out.start[row + 1] = end
    return csr.trimmed(out)


@kernel
def exact_gains(changes: CsrMatrix, table: Usages) -> Floats:
    """The bits that each row of `count_changes`, summed over all shards, would save."""
    gains = np.zeros(len(changes.start) - 1)
    usage, standard_bits = table
    total, entries = usage.sum(), int(np.count_nonzero(usage))
    after = usage.copy()
    for row in range(len(gains)):
        first, stop = changes.start[row], changes.start[row + 1]
        for i in range(first, stop):
            after[changes.key[i] // 2] += changes.tally[i] * (-1 if changes.key[i] % 2 else 1)
        new_total, new_entries = total, entries
        for key in np.sort(changes.key[first:stop]):  # so that no sharding changes the last bit
            i = key // 2
            gains[row] += objective.entry_bits(usage[i], standard_bits[i])
            gains[row] -= objective.entry_bits(after[i], standard_bits[i])
            new_total += after[i] - usage[i]
            new_entries += int(after[i] > 0) - int(usage[i] > 0)
            after[i] = usage[i]
        gains[row] += objective.table_bits(total, entries, 0.0)
        gains[row] -= objective.table_bits(new_total, new_entries, 0.0)
    return gains


@kernel
def estimated_gains(pairs: Pairs, together: Ints, table: Usages) -> Floats:
    """SLIM's estimate: the gain if the union took over just the uses that the pair shares."""
    gains = np.empty(len(together))
    usage, standard_bits = table
    total, entries = usage.sum(), int(np.count_nonzero(usage))
    for row, both in enumerate(together):
        x, y = pairs.left[row], pairs.right[row]
        gains[row] = objective.coreset_gain(both, usage[x], usage[y], total, entries, 0.0)
        gains[row] -= objective.standard_cost(
            both, usage[x], usage[y], standard_bits[x], standard_bits[y]
        )
    return gains


@kernel
def encoded_bits(table: Usages) -> float:
    """L(CT, D): the vertices' own values, and the table that encodes them."""
    bits = objective.table_bits(table.usage.sum(), int(np.count_nonzero(table.usage)), 0.0)
    for i in range(len(table.usage)):
        bits += objective.entry_bits(table.usage[i], table.standard_bits[i])
    return bits


# How much of an itemset's usage the better candidates may claim for one still to be ...
CLAIMED_TO_TRY = 0.5
CLAIMED_TO_ACCEPT = 0.1
RETRY_CHANGE = 0.1  # a rejected pair is tried again when its joint usage has moved by this share


class _Changes(NamedTuple):
    """Itemsets that may join or leave the table, and the usages that each would draw on."""

    itemset: Ints
    left: Ints
    right: Ints
    claim: Ints

    def pairs(self) -> Pairs:
        return Pairs(self.left.astype(np.uint32), self.right.astype(np.uint32))


def slim(engine: Engine, frequency: Ints) -> CoreTable:
    """Compress the vertices' own values. The engine's coresets must still be those values."""
    search, rounds = _Search(engine, frequency), 0
    while search.improve():
        rounds += 1
        if rounds % 10 == 0:
            log.info("SLIM round %d: %s", rounds, search)
    log.info("SLIM: %s", search)
    return CoreTable.in_cover_order(search.itemsets(search.table).sets, frequency)


class _Search:
    def __init__(self, engine: Engine, frequency: Ints) -> None:
        self._engine, self._frequency = engine, frequency
        self._standard = objective.code_bits(frequency)
        self._sets: list[tuple[int, ...]] = [(value,) for value in range(len(frequency))]
        self._number = {values: number for number, values in enumerate(self._sets)}
        self._support: list[int] = frequency.tolist()
        self._standard_bits, self._usage = self._standard, frequency
        self._rejected: dict[int, int] = {}  # by pair: its joint usage at the time
        self.table = self._in_cover_order(np.arange(len(frequency)))
        self._bits = encoded_bits(Usages(frequency, self._standard))

    def __str__(self) -> str:
        return f"{np.count_nonzero(self._usage):,} coresets, {self._bits:,.0f} bits"

    def improve(self) -> bool:
        """One round. False when nothing is left to add or to prune."""
        added = self._candidates()
        prunable = self.table[self.table >= len(self._frequency)]
        pruned = _Changes(prunable, prunable, prunable, self._usage[prunable])
        changes = csr.stack([added, pruned])
        gains = self._exact_gains(changes.itemset)
        failed = csr.take_rows(added, gains[: len(added.itemset)] <= 0)
        self._rejected.update(zip(failed.pairs().keys().tolist(), failed.claim, strict=True))
        chosen = np.array(self._leaders(changes, gains, CLAIMED_TO_ACCEPT).itemset)
        # Each gain is exact on its own, but changes may get in each other's way.
        while len(chosen) and not self._accept(chosen):
            chosen = chosen[: len(chosen) // 2]
        return len(chosen) + len(failed.itemset) > 0

    def itemsets(self, numbers: Ints) -> Itemsets:
        sets = [self._sets[number] for number in numbers.tolist()]
        return Itemsets.of(CsrLists.of(sets), self._frequency)

    def _in_cover_order(self, numbers: Ints) -> Ints:
        """The standard cover order: longest first, then most frequent, then by content."""
        sets, support = self._sets, self._support
        return np.array(
            sorted(numbers.tolist(), key=lambda i: (-len(sets[i]), -support[i], sets[i]))
        )

    def _usages(self, numbers: Ints) -> Usages:
        return Usages(self._usage[numbers], self._standard_bits[numbers])

    def _leaders(self, changes: _Changes, gains: Floats, share: float) -> _Changes:
        order = np.lexsort((changes.pairs().keys(), -gains))
        order = order[gains[order] > 0]
        changes = csr.take_rows(changes, order)
        free = uncontested(changes.pairs(), gains[order], changes.claim, self._usage, share, False)
        return csr.take_rows(changes, free)

    def _candidates(self) -> _Changes:
        """Unions of itemsets that are used together, by descending estimated gain."""
        table = self.table
        answers = self._engine.shards().ask(
            "coreset pairs",
            partial(_count_pairs, self.itemsets(table)),
            len(table),
            np.ones_like(table),
            partial(_promising_pairs, self._usages(table)),
        )
        left, right, together, gains = map(np.concatenate, zip(*answers, strict=True))
        found = _Changes(np.zeros_like(together), table[left], table[right], together)
        before = np.array([self._rejected.get(key, 0) for key in found.pairs().keys().tolist()])
        fresh = abs(together - before) > RETRY_CHANGE * before
        found = self._leaders(csr.take_rows(found, fresh), gains[fresh], CLAIMED_TO_TRY)
        pairs = zip(found.left.tolist(), found.right.tolist(), strict=True)
        unions = self._numbered([tuple(sorted(self._sets[x] + self._sets[y])) for x, y in pairs])
        first = np.sort(np.unique(unions, return_index=True)[1])
        return csr.take_rows(found._replace(itemset=unions), first[~np.isin(unions[first], table)])

    def _numbered(self, sets: list[tuple[int, ...]]) -> Ints:
        known = len(self._sets)
        for values in sets:
            if values not in self._number:
                self._number[values] = len(self._sets)
                self._sets.append(values)
        if new := len(self._sets) - known:
            asked = self.itemsets(np.arange(known, known + new))
            support = self._engine.shards().total("supports", partial(_count_supports, asked))
            self._support += support.tolist()
            self._standard_bits = np.append(self._standard_bits, asked.sets.sums(self._standard))
            self._usage = np.append(self._usage, np.zeros(new, np.int64))
        return np.array([self._number[values] for values in sets], np.int64)

    def _exact_gains(self, tried: Ints) -> Floats:
        if not len(tried):
            return np.empty(0)
        order = self._in_cover_order(np.union1d(self.table, tried))
        place = np.zeros(len(self._sets), np.uint32)
        place[order] = np.arange(len(order))
        answers = self._engine.shards().ask(
            "coreset gains",
            partial(
                _count_on_shard, self.itemsets(order), np.isin(order, self.table), place[tried]
            ),
            2 * len(order),
            np.ones_like(tried),
            partial(_gains, self._usages(order)),
        )
        return np.concatenate(answers)

    def _accept(self, toggled: Ints) -> bool:
        """Make the changes if together they compress."""
        table = self._in_cover_order(np.setxor1d(self.table, toggled))
        count = partial(_count_usages, self.itemsets(table))
        usage = self._engine.shards().total("coreset usages", count)
        bits = encoded_bits(Usages(usage, self._standard_bits[table]))
        if bits >= self._bits:
            return False
        self._bits, self._usage = bits, np.zeros_like(self._usage)
        self._usage[table] = usage
        self.table = table[(usage > 0) | (table < len(self._frequency))]
        return True


def _count_pairs(table: Itemsets, shard: Shard) -> CsrMatrix:
    covers = coresets.cover(shard.cores, table)
    once_each = CsrLists.of_one_each(np.zeros(len(covers.start) - 1, np.uint32))
    indexed = Shard.of(once_each, covers, table.size())
    return queries.count_partners(np.arange(table.size(), dtype=np.uint32), indexed)


def _promising_pairs(
    table: Usages, row_range: slice, sums: CsrMatrix
) -> tuple[Ids, Ids, Ints, Floats]:
    pairs = Pairs(sums.parent_rows() + np.uint32(row_range.start), sums.key)
    once = pairs.left < pairs.right
    pairs, together = csr.take_rows(pairs, once), sums.tally[once]
    gains = objective.rounded(estimated_gains(pairs, together, table))
    return *csr.take_rows(pairs, gains > 0), together[gains > 0], gains[gains > 0]


def _count_supports(asked: Itemsets, shard: Shard) -> Ints:
    return np.bincount(coresets.contained_itemsets(shard.cores, asked).item, minlength=asked.size())


def _count_usages(table: Itemsets, shard: Shard) -> Ints:
    return np.bincount(coresets.cover(shard.cores, table).item, minlength=table.size())


def _count_on_shard(asked: Itemsets, in_table: Flags, tried: Ids, shard: Shard) -> CsrMatrix:
    return count_changes(shard.cores, asked, in_table, tried)


def _gains(table: Usages, row_range: slice, changes: CsrMatrix) -> Floats:
    return objective.rounded(exact_gains(changes, table))
