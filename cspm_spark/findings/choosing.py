"""The code that chooses findings, and each core's rules by that code.

It says which vertices hold a core. Without a rule, each stratum has one rate for that.
"""

import math
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Floats, Ids, Ints, helper, kernel
from cspm_spark.arrays.csr import CsrMatrix
from cspm_spark.findings.surroundings import Margins

# These bound the work and the length of a line. None is a threshold of strength.
CANDIDATES, BEAM, MOST_LEAVES, MOST_RULES = 12, 3, 6, 8


class Contingency(NamedTuple):
    """By stratum, a 2x2 table: the vertices that hold a core, that match a rule, and both."""

    vertices: Ints
    holders: Ints
    matched: Ints
    both: Ints


@helper
def _cell_bits(found: int, fitted: float, expected: float) -> float:
    return found * math.log2(max(fitted, 1e-12) / expected) if found else 0.0


@kernel
def saving(table: Contingency) -> float:
    """The bits saved when matching vertices get a higher rate than the others.

    One odds ratio, Mantel and Haenszel's, ties the two rates in all strata. Free rates would
    cost too much to find a rare pattern, and without strata degree would pose as one.
    """
    agree = differ = 0.0
    for s, n in enumerate(table.vertices):
        holders, matched, both = table.holders[s], table.matched[s], table.both[s]
        if holders and matched:
            agree += both / n * (n - holders - matched + both)
            differ += (holders - both) / n * (matched - both)
    if agree <= differ:
        return 0.0
    inverse, bits = differ / agree, 0.0  # of the odds ratio, which may be infinite
    for s, n in enumerate(table.vertices):
        holders, matched, both = table.holders[s], table.matched[s], table.both[s]
        if holders and matched:
            rest, product = n - holders - matched, float(holders) * matched
            # The count of `both` that has these margins and this odds ratio.
            slope = holders + matched + inverse * rest
            root = math.sqrt(max(slope * slope - 4 * (1 - inverse) * product, 0.0))
            fitted, expected = 2 * product / (slope + root), product / n
            bits += _cell_bits(both, fitted, expected)
            bits += _cell_bits(holders - both, holders - fitted, holders - expected)
            bits += _cell_bits(matched - both, matched - fitted, matched - expected)
            bits += _cell_bits(rest + both, rest + fitted, rest + expected)
    return bits


@helper
def cost(values: int, core_size: int, holders: int, leaves: int) -> float:
    """The core, the odds ratio, and the leaves in no order, each with a bit for "more follow"."""
    naming = math.log2(values)
    unordered = math.lgamma(leaves + 1) / math.log(2)
    return core_size * naming + math.log2(holders) / 2 + 1 + leaves * (naming + 1) - unordered


class Rules(NamedTuple):
    row: Ints
    pattern: Ints
    gain: Floats


class Core(NamedTuple):
    """What the cost of a core's rules depends on."""

    values: int  # of the graph
    size: int
    holders: int


@kernel
def _offer(scores: Floats, names: Ints, score: float, name: int) -> None:
    """Keep the best few in order. Ties go to the lower name."""
    for place in range(len(scores)):
        if score > scores[place] or (score == scores[place] and name < names[place]):
            score, scores[place] = scores[place], score
            name, names[place] = names[place], name


class _PatternTable(NamedTuple):
    """One core's counts, less the vertices that its rules have matched so far."""

    pattern: Ints
    cell: Ints  # 2 * stratum + holds the core
    tally: Ints
    vertices: Ints  # by stratum
    holders: Ints


@kernel
def rules(counts: CsrMatrix, asked: Ids, sizes: Ints, margins: Margins, values: int) -> Rules:
    """Each core's rules, each priced on the vertices that no earlier one has matched."""
    cells, room = 2 * len(margins.vertices), len(asked) * MOST_RULES
    out, found = Rules(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)), 0
    for row, number in enumerate(asked):
        first, size = counts.start[row], counts.start[row + 1] - counts.start[row]
        left = _PatternTable(
            np.empty(size, np.int64),
            np.empty(size, np.int64),
            counts.tally[first : first + size].copy(),
            margins.vertices.copy(),
            margins.holders[number].copy(),
        )
        for i in range(size):
            left.pattern[i], left.cell[i] = divmod(np.int64(counts.key[first + i]), cells)
        core = Core(values, sizes[row], left.holders.sum())
        for _ in range(MOST_RULES):
            pattern, gain = _best_rule(left, core)
            if not pattern:
                break
            out.row[found], out.pattern[found], out.gain[found] = row, pattern, gain
            found += 1
            for i in range(size):
                if left.pattern[i] & pattern == pattern:
                    left.vertices[left.cell[i] // 2] -= left.tally[i]
                    left.holders[left.cell[i] // 2] -= left.tally[i] * (left.cell[i] % 2)
                    left.pattern[i] = 0
    return Rules(out.row[:found], out.pattern[:found], out.gain[:found])


@helper
def _best_rule(left: _PatternTable, core: Core) -> tuple[int, float]:
    """A beam search that adds a leaf at a time. The empty pattern if no rule pays."""
    best = length = 0
    gain = saved = 0.0
    beam = np.zeros(BEAM, np.int64)
    for size in range(1, MOST_LEAVES + 1):
        savings, beam = _longer(left, beam)
        price = cost(core.values, core.size, core.holders, size)
        if not beam[0]:
            break
        if savings[0] - price > gain:
            best, length, saved, gain = beam[0], size, savings[0], savings[0] - price
    # Once only holders match, no further leaf can save anything, though it be around them all.
    # Each has paid for its name in the mixing table, so it joins if it loses nothing.
    while best and length < MOST_LEAVES:
        beam[:] = best
        savings, beam = _longer(left, beam)
        price = cost(core.values, core.size, core.holders, length + 1)
        if savings[0] < saved or savings[0] <= price:
            break
        best, length, saved, gain = beam[0], length + 1, savings[0], savings[0] - price
    return best, gain


@kernel
def _longer(left: _PatternTable, beam: Ints) -> tuple[Floats, Ints]:
    """The best patterns that add a leaf to one of the beam's."""
    savings, longer = np.zeros(BEAM), np.zeros(BEAM, np.int64)
    for place, prefix in enumerate(beam):
        if place and (not prefix or prefix == beam[0]):
            break
        matched, both = _extensions(left, prefix)
        for bit in range(CANDIDATES):
            pattern, known = prefix | 1 << bit, False
            for other in longer:
                known |= other == pattern
            if pattern != prefix and not known:
                bits = saving(Contingency(left.vertices, left.holders, matched[bit], both[bit]))
                _offer(savings, longer, bits, pattern)
    return savings, longer


@helper
def _extensions(left: _PatternTable, prefix: int) -> tuple[Ints, Ints]:
    """By leaf and stratum, the vertices that match it and the prefix, and the holders of those."""
    shape = CANDIDATES, len(left.vertices)
    matched, both = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    for i, pattern in enumerate(left.pattern):
        if pattern & prefix == prefix:
            stratum, tally = left.cell[i] >> 1, left.tally[i]
            held = tally * (left.cell[i] & 1)
            for bit in range(CANDIDATES):
                matched[bit, stratum] += tally * (pattern >> bit & 1)
                both[bit, stratum] += held * (pattern >> bit & 1)
    return matched, both


@kernel
def matching(counts: CsrMatrix, rows: Ints, patterns: Ints, strata: int) -> tuple[Ints, Ints]:
    """By rule and stratum, all the vertices that match it, and the holders among them."""
    shape = len(rows), strata
    matched, both = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    for rule, row in enumerate(rows):
        for i in range(counts.start[row], counts.start[row + 1]):
            pattern, cell = divmod(np.int64(counts.key[i]), 2 * strata)
            if pattern & patterns[rule] == patterns[rule]:
                matched[rule, cell // 2] += counts.tally[i]
                both[rule, cell // 2] += counts.tally[i] * (cell % 2)
    return matched, both
