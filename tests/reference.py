"""CSPM as the paper states it, with sets of positions. A gain is a difference of two totals."""

from collections import Counter, defaultdict
from itertools import combinations
from math import log2

ZERO = 1e-6


class Reference:
    def __init__(self, edges, rows, directed=False):
        held = defaultdict(set)
        for vertex, value in rows:
            held[vertex].add(value)
        holders = Counter(value for values in held.values() for value in values)
        self.code = {value: log2(holders.total() / n) for value, n in holders.items()}
        self.lines = defaultdict(set)  # (core, leafset) -> positions
        for u, v in edges if directed else [*edges, *((v, u) for u, v in edges)]:
            for core in held[u] if u != v else ():
                for leaf in held[v]:
                    self.lines[core, frozenset([leaf])].add(u)
        # Equal gains go to the leafsets that came first.
        self.age = {frozenset([value]): i for i, value in enumerate(sorted(holders))}

    def bits(self, lines=None):
        lines = self.lines if lines is None else lines
        total = Counter()
        for (core, _), positions in lines.items():
            total[core] += len(positions)
        data, model = 0, 2 * sum(self.code.values())
        model += sum(self.code[value] for leafset in {key[1] for key in lines} for value in leafset)
        for (core, _), positions in lines.items():
            leaf_code = log2(total[core] / len(positions))
            data += len(positions) * leaf_code
            model += self.code[core] + leaf_code
        return data, model

    def merged(self, x, y):
        lines = dict(self.lines)
        for core in self.code:
            if both := lines.get((core, x), set()) & lines.get((core, y), set()):
                lines[core, x | y] = both
                lines[core, x], lines[core, y] = lines[core, x] - both, lines[core, y] - both
        return {key: positions for key, positions in lines.items() if positions}

    def gain(self, x, y):
        return sum(self.bits()) - sum(self.bits(self.merged(x, y)))

    def merge(self, x, y):
        gain, self.lines = self.gain(x, y), self.merged(x, y)
        self.age[x | y] = len(self.age)
        return gain

    def candidates(self, pairs=None):
        pairs = combinations({key[1] for key in self.lines}, 2) if pairs is None else pairs
        gains = {tuple(sorted(pair, key=self.age.get)): self.gain(*pair) for pair in pairs}
        return {pair: gain for pair, gain in gains.items() if gain > ZERO}

    def best(self, candidates):
        ties = [pair for pair, gain in candidates.items() if gain > max(candidates.values()) - ZERO]
        return min(ties, key=lambda pair: [self.age[side] for side in pair])

    def basic(self):
        while candidates := self.candidates():
            yield (pair := self.best(candidates))
            self.merge(*pair)

    def partial(self):
        candidates = self.candidates()
        while candidates:
            x, y = pair = self.best(candidates)
            del candidates[pair]
            if self.gain(x, y) > ZERO:
                yield pair
                self.merge(x, y)
                rdict = {s: {t for p in candidates if s in p for t in p} - {s} for s in pair}
                touched = [p for p in candidates if x in p or y in p]
                candidates = {p: gain for p, gain in candidates.items() if p not in touched}
                candidates |= self.candidates(touched + [(z, x | y) for z in rdict[x] & rdict[y]])


def greedy_cover(values, coresets):
    left, used = set(values), []
    for coreset in coresets:
        if coreset <= left:
            left -= coreset
            used.append(coreset)
    return used


def merges_of(model):
    rows = model.table("merges").to_pylist()
    return [(frozenset(row["left"]), frozenset(row["right"])) for row in rows]


def assert_exact(model, reference):
    """Replay the model's merges: each gain, each line and both totals must be the reference's."""

    def assert_bits(stage):
        stored = model.manifest["description_length"][stage]
        for name, expected in zip(("data_bits", "model_bits"), reference.bits(), strict=True):
            assert abs(stored[name] - expected) < ZERO

    assert_bits("initial")
    gains = model.table("merges")["gain_bits"].to_pylist()
    for pair, gain in zip(merges_of(model), gains, strict=True):
        assert gain > 0
        assert abs(reference.merge(*pair) - gain) < ZERO
    assert_bits("final")
    astars = model.table().to_pylist()
    found = {(*row["core"], frozenset(row["leaves"])): row["frequency"] for row in astars}
    assert found == {key: len(positions) for key, positions in reference.lines.items()}
