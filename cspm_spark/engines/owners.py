"""Which task owns a vertex: each has a range of ids, with about equal work in it.

Linked vertices often have ids that are close, since graphs are crawled or grow that way. Then a
range keeps most edges within one task, and most leafsets within few shards. Text ids go by a hash.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Floats, Ids, Ints
from cspm_spark.arrays.hashing import as_numbers
from cspm_spark.arrays.ragged import Lists, offsets, transpose


class Work(NamedTuple):
    """A sample of ids, each with the amount of work that it stands for."""

    ids: Ints
    amount: Floats

    @staticmethod
    def among(ids: pa.Array, amounts: Ints, size: int) -> "Work":
        numbers = as_numbers(ids)
        order = np.argsort(numbers)
        start = offsets(amounts[order])
        marks = (np.arange(size) + 0.5) * start[-1] / size
        taken = order[np.searchsorted(start[1:], marks)]
        return Work(numbers[taken], np.full(size, start[-1] / size))


class Owners(NamedTuple):
    bounds: Ints  # the first id of each range but the first

    @staticmethod
    def of_equal(work: Sequence[Work], number: int) -> "Owners":
        nothing = Work(np.zeros(1, np.int64), np.zeros(1))
        ids, amount = map(np.concatenate, zip(nothing, *work, strict=True))
        order = np.argsort(ids)
        done = np.cumsum(amount[order])
        return Owners(ids[order[np.searchsorted(done, np.arange(1, number) * done[-1] / number)]])

    @property
    def number(self) -> int:
        return len(self.bounds) + 1

    def of(self, ids: pa.Array) -> Ids:
        return np.searchsorted(self.bounds, as_numbers(ids), side="right").astype(np.uint32)

    def home(self, ids: pa.Array) -> int:
        """Of ids that have one owner. Any will do if there is none."""
        return int(self.of(ids[:1]).max(initial=0))

    def members(self, ids: pa.Array) -> Lists:
        """For each owner, the rows of its ids."""
        return transpose(Lists.of_one_each(self.of(ids)), self.number)


ONE_OWNER = Owners(np.empty(0, np.int64))
