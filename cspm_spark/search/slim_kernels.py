"""What a change to SLIM's table would do to usages, and what it would gain."""

from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, kernel
from cspm_spark.arrays.ragged import (
    CsrLists,
    CsrMatrix,
    accumulate,
    flush,
    grown,
    new_matrix,
    transpose,
    trimmed,
)
from cspm_spark.engines.kernels.coresets import Itemsets, contained_itemsets, in_cover, take_values
from cspm_spark.engines.kernels.shard import Pairs
from cspm_spark.search import objective


class Usages(NamedTuple):
    """By itemset."""

    usage: Ints
    standard_bits: Floats


def count_changes(held: CsrLists, itemsets: Itemsets, in_table: Flags, tried: Ids) -> CsrMatrix:
    """How usages would change if each tried itemset alone joined or left the table.

    Key `2 i` counts the vertices that take up itemset `i`, and `2 i + 1` those that drop it.
    """
    matched = contained_itemsets(held, itemsets)
    used = in_cover(matched, itemsets, in_table)
    concerns = matched.where(used | ~in_table[matched.item])
    vertices = transpose(concerns, itemsets.size()).take(tried.astype(np.int64))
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
    out = new_matrix(len(tried), len(sums))
    taken_in = np.zeros(len(itemsets.filed_under.start), np.int64)
    for row, toggled in enumerate(tried):
        end = out.start[row]
        if end + len(sums) >= len(out.key):
            out = grown(out)
        key, sets = out.key, itemsets.sets
        for turn in range(vertices.start[row], vertices.start[row + 1]):
            vertex = vertices.item[turn]
            for i in range(matched.start[vertex], matched.start[vertex + 1]):
                itemset = matched.item[i]
                offered = used[i] if itemset < toggled else in_table[itemset] ^ (itemset == toggled)
                if (offered and take_values(sets, itemset, taken_in, turn + 1)) != used[i]:
                    end = accumulate(sums, key, end, 2 * int(itemset) + int(used[i]), 1)
                elif itemset == toggled:
                    break  # its values are taken already, so nothing changes
        flush(sums, key, out.tally, out.start[row], end)
        out.start[row + 1] = end
    return trimmed(out)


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
