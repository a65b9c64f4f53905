"""The baseline *literal*: CSPM-Partial in plain Python, with the paper's sets of positions.

It shares no code with the package, but has the same objective. Prints its figures as JSON.
"""

import heapq
import json
import sys
import time
from collections import Counter, defaultdict
from itertools import combinations
from math import log2
from pathlib import Path

import pyarrow.parquet as pq

Leafset = frozenset[str]
Pair = frozenset[Leafset]


def log(n: int) -> float:
    return log2(n) if n else 0.0


class Miner:
    def __init__(self, graph: Path) -> None:
        held: defaultdict[object, set[str]] = defaultdict(set)
        for row in pq.read_table(graph / "attributes.parquet").to_pylist():
            held[row["id"]].add(row["value"])
        around: defaultdict[object, set[str]] = defaultdict(set)
        for row in pq.read_table(graph / "edges.parquet").to_pylist():
            if row["src"] != row["dst"]:
                around[row["src"]] |= held[row["dst"]]
                around[row["dst"]] |= held[row["src"]]
        holders = Counter(value for values in held.values() for value in values)
        self.code = {value: log2(holders.total() / n) for value, n in holders.items()}

        # The inverted database: leafset -> core -> positions.
        self.lines: dict[Leafset, dict[str, set[object]]] = {}
        for vertex, leaves in around.items():
            for leaf in leaves if held[vertex] else ():
                by_core = self.lines.setdefault(frozenset([leaf]), {})
                for core in held[vertex]:
                    by_core.setdefault(core, set()).add(vertex)
        self.total: Counter[str] = Counter()
        self.line_count: Counter[str] = Counter()
        for by_core in self.lines.values():
            for core, positions in by_core.items():
                self.total[core] += len(positions)
                self.line_count[core] += 1

        self.candidates: dict[Pair, float] = {}
        self.queue: list[tuple[float, Pair]] = []
        self.rdict: defaultdict[Leafset, set[Leafset]] = defaultdict(set)

    def spelling(self, leafset: Leafset) -> float:
        return sum(self.code[value] for value in leafset)

    def bits(self) -> float:
        bits = 2 * sum(self.code.values())
        for leafset, by_core in self.lines.items():
            bits += self.spelling(leafset)
            for core, positions in by_core.items():
                n = len(positions)
                bits += (n + 1) * log2(self.total[core] / n) + self.code[core]
        return bits

    def gain(self, x: Leafset, y: Leafset) -> float:
        of_x, of_y = self.lines[x], self.lines[y]
        gain, emptied_x, emptied_y, met = 0.0, 0, 0, False
        for core in of_x.keys() & of_y.keys():
            if k := len(of_x[core] & of_y[core]):
                a, b = len(of_x[core]), len(of_y[core])
                total, lines = self.total[core], self.line_count[core]
                added = 1 - (k == a) - (k == b)
                gain += (total + lines) * log2(total) - added * self.code[core]
                gain -= (total - k + lines + added) * log2(total - k)
                gain += (a - k + 1) * log(a - k) + (b - k + 1) * log(b - k) + (k + 1) * log2(k)
                gain -= (a + 1) * log2(a) + (b + 1) * log2(b)
                emptied_x, emptied_y, met = emptied_x + (k == a), emptied_y + (k == b), True
        for side, emptied in ((x, emptied_x), (y, emptied_y)):
            if met and emptied < len(self.lines[side]):
                gain -= self.spelling(side)
        return gain

    def merge(self, x: Leafset, y: Leafset) -> None:
        union = self.lines[x | y] = {}
        for core in self.lines[x].keys() & self.lines[y].keys():
            if both := self.lines[x][core] & self.lines[y][core]:
                union[core] = both
                self.total[core] -= len(both)
                self.line_count[core] += 1
                for side in (x, y):
                    self.lines[side][core] -= both
                    if not self.lines[side][core]:
                        del self.lines[side][core]
                        self.line_count[core] -= 1

    def note(self, x: Leafset, y: Leafset, gain: float) -> None:
        pair = frozenset([x, y])
        if gain > 1e-6:
            self.candidates[pair] = gain
            heapq.heappush(self.queue, (-gain, pair))
            self.rdict[x].add(y)
            self.rdict[y].add(x)
        else:
            self.candidates.pop(pair, None)
            self.rdict[x].discard(y)
            self.rdict[y].discard(x)

    def search(self) -> int:
        """Algorithms 3 and 4. Returns the number of merges."""
        for x, y in combinations(self.lines, 2):
            self.note(x, y, self.gain(x, y))
        merges = 0
        while self.queue:
            negated, pair = heapq.heappop(self.queue)
            if self.candidates.get(pair) != -negated:
                continue
            x, y = pair
            self.note(x, y, 0)
            if self.gain(x, y) <= 1e-6:
                continue
            self.merge(x, y)
            merges += 1
            for related in self.rdict[x] & self.rdict[y]:
                self.note(related, x | y, self.gain(related, x | y))
            for side in (x, y):
                for related in list(self.rdict[side]):
                    self.note(related, side, self.gain(related, side))
                if not self.lines[side]:
                    del self.lines[side]
        return merges


if __name__ == "__main__":
    began = time.perf_counter()
    miner = Miner(Path(sys.argv[1]))
    built = time.perf_counter()
    merged = miner.search()
    seconds = {"build": built - began, "search": time.perf_counter() - built}
    print(json.dumps({"seconds": seconds, "merges": merged, "total_bits": miner.bits()}))
