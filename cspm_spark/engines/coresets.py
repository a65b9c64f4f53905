"""Covers a vertex's own values with coresets, as Krimp and SLIM do."""

from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Ids, Ints, helper, kernel
from cspm_spark.arrays.csr import CsrLists, stack, transpose


class Itemsets(NamedTuple):
    """Sets of values in cover order."""

    sets: CsrLists
    filed_under: CsrLists  # by value: the sets whose rarest value it is

    @staticmethod
    def of(sets: CsrLists, frequency: Ints) -> "Itemsets":
        rarity = frequency[sets.item] << 32 | sets.item
        rarest = np.minimum.reduceat(rarity, sets.start[:-1]).astype(np.uint32)
        return Itemsets(sets, transpose(CsrLists.of_one_each(rarest), len(frequency)))

    def size(self) -> int:
        return len(self.sets.start) - 1


@kernel
def contained_itemsets(held: CsrLists, itemsets: Itemsets) -> CsrLists:
    """For each vertex, the itemsets that it holds, in cover order."""
    sets, filed_under = itemsets
    start = np.zeros(len(held.start), np.int64)
    found = np.empty(len(held.item) + len(sets.start), np.uint32)
    held_by = np.zeros(len(filed_under.start), np.int64)
    end = 0
    for vertex in range(len(held.start) - 1):
        if end + len(sets.start) > len(found):
            found = np.concatenate((found, found))
        for i in range(held.start[vertex], held.start[vertex + 1]):
            held_by[held.item[i]] = vertex + 1
        for i in range(held.start[vertex], held.start[vertex + 1]):
            for j in range(filed_under.start[held.item[i]], filed_under.start[held.item[i] + 1]):
                itemset = filed_under.item[j]
                at, stop = sets.start[itemset], sets.start[itemset + 1]
                while at < stop and held_by[sets.item[at]] == vertex + 1:
                    at += 1
                if at == stop:
                    place = end
                    while place > start[vertex] and found[place - 1] > itemset:
                        found[place] = found[place - 1]
                        place -= 1
                    found[place] = itemset
                    end += 1
        start[vertex + 1] = end
    return CsrLists(start, found[:end])


@helper
def take_values(sets: CsrLists, itemset: int, taken_in: Ints, turn: int) -> bool:
    """Take the itemset's values for this turn's cover, if all of them are still free."""
    for i in range(sets.start[itemset], sets.start[itemset + 1]):
        if taken_in[sets.item[i]] == turn:
            return False
    for i in range(sets.start[itemset], sets.start[itemset + 1]):
        taken_in[sets.item[i]] = turn
    return True


@kernel
def in_cover(matched: CsrLists, itemsets: Itemsets, in_table: Flags) -> Flags:
    """Which matches the greedy cover uses."""
    used = np.zeros(len(matched.item), np.bool_)
    taken_in = np.zeros(len(itemsets.filed_under.start), np.int64)
    for vertex in range(len(matched.start) - 1):
        for i in range(matched.start[vertex], matched.start[vertex + 1]):
            if in_table[matched.item[i]]:
                used[i] = take_values(itemsets.sets, matched.item[i], taken_in, vertex + 1)
    return used


def cover(held: CsrLists, itemsets: Itemsets) -> CsrLists:
    """For each vertex, the itemsets that cover its values without overlap."""
    matched = contained_itemsets(held, itemsets)
    used = in_cover(matched, itemsets, np.ones(itemsets.size(), np.bool_))
    return matched.where(used)


class Cores(NamedTuple):
    """Each value, numbered as it is, and then any sets of values."""

    sets: CsrLists
    frequency: Ints  # by value

    @staticmethod
    def of(sets: CsrLists, frequency: Ints) -> "Cores":
        singles = CsrLists.of_one_each(np.arange(len(frequency), dtype=np.uint32))
        return Cores(stack([singles, sets]), frequency)

    def size(self) -> int:
        return len(self.sets.start) - 1

    def among(self, values: CsrLists) -> CsrLists:
        """For each list, the cores all of whose values it has."""
        if self.size() == len(self.frequency):
            return values
        return contained_itemsets(values, Itemsets.of(self.sets, self.frequency))


class CoreTable(NamedTuple):
    """The coresets, numbered by content. Each single value is among them, used or not."""

    sets: CsrLists
    order: Ids  # the coresets in cover order
    frequency: Ints  # by value

    @staticmethod
    def of_single_values(frequency: Ints) -> "CoreTable":
        values = np.arange(len(frequency), dtype=np.uint32)
        order = np.argsort(-frequency, kind="stable").astype(np.uint32)
        return CoreTable(CsrLists.of_one_each(values), order, frequency)

    @staticmethod
    def in_cover_order(sets: CsrLists, frequency: Ints) -> "CoreTable":
        content = sets.as_tuples()
        ranked = np.array(sorted(range(len(content)), key=content.__getitem__))
        return CoreTable(sets.take(ranked), np.argsort(ranked).astype(np.uint32), frequency)

    def is_single(self) -> bool:
        return len(self.order) == len(self.frequency)

    def cover(self, held: CsrLists) -> CsrLists:
        """From each vertex's values to its coresets."""
        if self.is_single():
            return held
        found = cover(held, Itemsets.of(self.sets.take(self.order), self.frequency))
        return CsrLists(found.start, self.order[found.item])
