"""The paper's `candidates` and `rdict`, and what else a search remembers between rounds."""

from dataclasses import dataclass, field

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints
from cspm_spark.engines.kernels.shard import Pairs


@dataclass
class Candidates:
    """The pairs that gained when they were last evaluated, by ascending key."""

    keys: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    shared: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    # By leafset: its positions when its partners were last surveyed, and whether any gained.
    surveyed_at: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    promising: Flags = field(default_factory=lambda: np.empty(0, np.bool_))

    def __len__(self) -> int:
        return len(self.keys)

    def pairs(self) -> Pairs:
        return Pairs.of(self.keys)

    def update(self, keys: Ints, scores: Floats, shared: Ints) -> None:
        """Replace what is known of these distinct pairs. Those that do not gain are dropped."""
        order = np.argsort(np.concatenate([keys, self.keys]), kind="stable")
        self.keys = np.concatenate([keys, self.keys])[order]
        self.scores = np.concatenate([scores, self.scores])[order]
        self.shared = np.concatenate([shared, self.shared])[order]
        self.keep(_firsts(self.keys) & (self.scores > 0))

    def keep(self, mask: Flags) -> None:
        self.keys, self.scores, self.shared = self.keys[mask], self.scores[mask], self.shared[mask]

    def drop_unused(self, positions: Ints) -> None:
        left, right = self.pairs()
        self.keep((positions[left] > 0) & (positions[right] > 0))

    def pop(self) -> Pairs:
        """Take out the pair of highest score; of equals, the one with the lowest leafsets."""
        best = np.arange(len(self)) == np.argmax(self.scores)
        pair = Pairs.of(self.keys[best])
        self.keep(~best)
        return pair

    def related(self, leafset: int) -> Ids:
        """`rdict[leafset]`: the leafsets that it gains with."""
        left, right = self.pairs()
        return np.concatenate([right[left == leafset], left[right == leafset]])


def _firsts(ascending: Ints) -> Flags:
    return np.not_equal(np.diff(ascending, prepend=-1), 0)


def distinct(keys: Ints) -> Ints:
    keys = np.sort(keys)
    return keys[_firsts(keys)]


def among(keys: Ints, ascending: Ints) -> Flags:
    """As `np.isin`, which would sort both again."""
    found: Flags = np.append(ascending, -1)[np.searchsorted(ascending, keys)] == keys
    return found
