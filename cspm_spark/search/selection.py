"""Which pairs are worth counting, which a search remembers, and which it merges together."""

from dataclasses import dataclass, field

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ids, Ints, helper, kernel
from cspm_spark.arrays.csr import CsrLists, CsrMatrix
from cspm_spark.engines.shard import Pairs
from cspm_spark.search import objective

_TIE = 0.999  # scores closer than this count as equal
# In positions. Chaining larger leafsets is too greedy: it costs bits on dense graphs.
_LARGEST_CHAINED = 200
_FEW_SHARED = 128
_SHORTEST_CASCADE = 16  # a shorter one is left to later rounds, which choose with more care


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


def in_sorted(keys: Ints, ascending: Ints) -> Flags:
    """As `np.isin`, which would sort both again."""
    found: Flags = np.append(ascending, -1)[np.searchsorted(ascending, keys)] == keys
    return found


@helper
def _takes_whole(shared: int, positions: int) -> bool:
    return positions <= min(shared, _LARGEST_CHAINED)


@kernel
def best_partners(
    leafsets: Ids, shared: CsrMatrix, positions: Ints, total: int, keep: int
) -> Pairs:
    """Pair each leafset with the `keep` partners of highest estimated gain.

    The estimate is the gain that the pair would have if all coresets were one.
    """
    left = np.empty(len(leafsets) * keep, np.uint32)
    right = np.empty(len(left), np.uint32)
    scores = np.empty(keep)
    # With as many positions shared, a larger partner gains less. So once one has fallen clearly
    # short, those that are no smaller need no logarithms.
    hopeless = np.empty(_FEW_SHARED + 1, np.int64)
    end = 0
    for row, leafset in enumerate(leafsets):
        found = 0
        hopeless[:] = total + 1
        for i in range(np.uint64(shared.start[row]), np.uint64(shared.start[row + 1])):
            partner, few = shared.key[i], min(shared.tally[i], _FEW_SHARED)
            if partner == leafset or positions[partner] >= hopeless[few]:
                continue
            score = objective.coreset_gain(
                shared.tally[i], positions[leafset], positions[partner], total, 0, 0.0
            )
            if found == keep and score < scores[-1] - 1:
                if few < min(_FEW_SHARED, positions[partner]):
                    hopeless[few] = positions[partner]
                continue
            # Equal scores go to the lower number, since the row is in no set order.
            place = found
            while place and (
                scores[place - 1] < score
                or (scores[place - 1] == score and right[end + place - 1] > partner)
            ):
                place -= 1
                if place + 1 < keep:
                    scores[place + 1], right[end + place + 1] = scores[place], right[end + place]
            if place < keep:
                scores[place], right[end + place] = score, partner
                found = min(found + 1, keep)
        left[end : end + found] = leafset
        end += found
    return Pairs(left[:end], right[:end])


@kernel
def uncontested(
    pairs: Pairs, scores: Floats, shared: Ints, positions: Ints, share: float, chained: bool
) -> Flags:
    """Whether better pairs claim at most `share` of the positions of both leafsets.

    Pairs come by descending score. One that has to wait keeps its claim, except against its
    equals: those would queue behind each other, one to a round. Nor do `chained` pairs contest
    a small leafset that each of them takes whole; see `chain`.
    """
    claimed = np.zeros(len(positions), np.int64)
    taken_whole = np.zeros(len(positions), np.bool_)
    free = np.empty(len(shared), np.bool_)
    better = 0
    for row in range(len(shared)):
        while scores[better] * _TIE > scores[row]:
            if not free[better]:
                claimed[pairs.left[better]] += shared[better]
                claimed[pairs.right[better]] += shared[better]
            better += 1
        sides = pairs.left[row], pairs.right[row]
        free[row] = True
        for side in sides:
            follows = chained and taken_whole[side] and _takes_whole(shared[row], positions[side])
            free[row] &= follows or claimed[side] <= share * positions[side]
        if free[row]:
            for side in sides:
                claimed[side] += shared[row]
                taken_whole[side] |= _takes_whole(shared[row], positions[side])
    return free


@kernel
def chain(pairs: Pairs, shared: Ints, positions: Ints) -> Pairs:
    """Where a pair uses a small leafset up, let its union stand in for it in later pairs.

    Otherwise the cover of a hub would shrink by one merge a round.
    """
    chained = Pairs(pairs.left.copy(), pairs.right.copy())
    heir = np.arange(len(positions) + len(shared))
    for row in range(len(shared)):
        left, right = pairs.left[row], pairs.right[row]
        while heir[left] != left:
            left = heir[left]
        while heir[right] != right:
            right = heir[right]
        if left == right:
            continue  # both are used up, so the pair as it stands moves nothing
        chained.left[row], chained.right[row] = left, right
        if _takes_whole(shared[row], positions[pairs.left[row]]):
            heir[left] = len(positions) + row
        if _takes_whole(shared[row], positions[pairs.right[row]]):
            heir[right] = len(positions) + row
    return chained


@kernel
def cascade(pairs: Pairs, shared: Ints, hopes: CsrLists, left_over: Ints, starts: Ids) -> Ints:
    """The rows of the pairs that would use a leafset up, each once the one before it is merged.

    `hopes` lists by leafset the pairs that gain only if they take all that is `left_over` of it.
    Otherwise a path of rare values would be merged from its ends, one pair a round.
    """
    rows, found = np.empty(len(shared), np.int64), 0
    for start in starts:
        leafset, i, first = np.int64(start), hopes.start[start], found
        while i < hopes.start[leafset + 1]:
            row = hopes.item[i]
            other = np.int64(pairs.left[row]) + np.int64(pairs.right[row]) - leafset
            i += 1
            if left_over[leafset] == shared[row] <= left_over[other]:
                left_over[leafset] = 0
                left_over[other] -= shared[row]
                rows[found], found = row, found + 1
                leafset, i = other, hopes.start[other]
        found = found if found - first >= _SHORTEST_CASCADE else first
    return rows[:found]
