"""The objective: code lengths, the gain of a merge and the strength of an a-star.

Logarithms are base 2, and 0 log 0 = 0. `docs/method.md` has the definitions.
"""

import math
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ints, helper, kernel
from cspm_spark.arrays.csr import CsrMatrix

# Gains are compared after rounding, so that equal gains tie and a zero gain is no gain.
GAIN_RESOLUTION = 2.0**-20
FALSE_ALARM_RATE, Z = 0.05, 1.96  # the standard errors on each side of a 95% interval

_SMALL_LOGS = np.array([math.log2(max(n, 1)) for n in range(2**15)])


class DescriptionLength(NamedTuple):
    data_bits: float
    model_bits: float
    total_bits: float


class Usage(NamedTuple):
    """Of the active vertices."""

    coresets: Ints  # how many use each
    shares: Floats  # by coreset and stratum: the share of that stratum's vertices that use it
    leafsets: CsrMatrix  # how many use each, by stratum


class Strength(NamedTuple):
    confidence: Floats
    lift: Floats
    evidence_bits: Floats
    significant: Flags


def logs(counts: Ints) -> Floats:
    return np.log2(np.maximum(counts, 1))


def code_bits(count: Ints, total: Ints | None = None) -> Floats:
    """The optimal code length of what occurs `count` times in `total` (Eq. 5 and 6)."""
    return logs(count.sum() if total is None else total) - logs(count)


def rounded(bits: Floats, resolution: float = GAIN_RESOLUTION) -> Floats:
    return np.floor(bits / resolution + 0.5) * resolution


def description_length(
    lines: Ints, frequency: Ints, leaf_code: Floats, core_code: Floats, listed_bits: float
) -> DescriptionLength:
    """Sum up so many lines of each kind. `listed_bits` is CT_c, plus ST(L) of those in use."""
    data = float((lines * frequency * leaf_code).sum())
    model = listed_bits + float((lines * (leaf_code + core_code)).sum())
    return DescriptionLength(data, model, data + model)


@helper
def _log(n: int) -> float:
    return _SMALL_LOGS[n] if n < len(_SMALL_LOGS) else math.log2(n)


@helper
def table_bits(total: int, lines: int, code: float) -> float:
    """What a code table costs besides its lines' own terms: those of one coreset, or CT_c."""
    return (total + lines) * _log(total) + lines * code


@helper
def _line_bits(frequency: int) -> float:
    return -(frequency + 1) * _log(frequency)


@helper
def entry_bits(usage: int, standard_bits: float) -> float:
    """An itemset's own term in SLIM's total. One that is not used costs nothing."""
    return _line_bits(usage) + (standard_bits if usage else 0.0)


@helper
def lines_added(both: int, left: int, right: int) -> int:
    """A merge opens one line, and closes each of the two that it empties."""
    return 1 - (1 if both == left else 0) - (1 if both == right else 0)


@helper
def coreset_gain(both: int, left: int, right: int, total: int, lines: int, code: float) -> float:
    """Bits saved under one coreset when `both` vertices leave two lines for their union.

    The lines of a coreset cost sum((l + 1) log(F / l) + code), data and model together.
    That splits into a term for the coreset and a term for each line, and a merge changes
    only four of them. The paper's three cases (Eq. 12 to 15) are this one formula.
    """
    before = table_bits(total, lines, code) + _line_bits(left) + _line_bits(right)
    after = table_bits(total - both, lines + lines_added(both, left, right), code)
    after += _line_bits(left - both) + _line_bits(right - both) + _line_bits(both)
    return before - after


@helper
def standard_cost(both: int, left: int, right: int, left_bits: float, right_bits: float) -> float:
    """The union is spelled with ST, and a leafset that is used up no longer is."""
    return (left_bits if both < left else 0.0) + (right_bits if both < right else 0.0)


def leaf_bits(frequency: Ints, edges_by_kind: Ints) -> Floats:
    """A leaf's standard code: its value's, and its kind's by that one's share of the edges."""
    return np.add.outer(code_bits(edges_by_kind), code_bits(frequency)).ravel()


def significant_bits(tests: int) -> float:
    """The evidence that chance is unlikely to give to any of so many."""
    return math.log2(max(tests, 1) / FALSE_ALARM_RATE)


def strength(core: Ints, leafset: Ints, frequency: Ints, usage: Usage, lines: int) -> Strength:
    """How far each line's frequency is from what vertices of like degree would give it."""
    users, expected = usage.coresets[core], _expected(core, leafset, usage)
    lift, rest = frequency / expected, users - frequency
    bits = frequency * np.log2(lift)
    bits += rest * (logs(rest) - np.log2(np.maximum(users - expected, 1e-9)))
    evidence = np.sign(frequency - expected) * np.maximum(bits, 0)
    return Strength(frequency / users, lift, evidence, evidence > significant_bits(lines))


@kernel
def _expected(core: Ints, leafset: Ints, usage: Usage) -> Floats:
    (start, stratum, users), expected = usage.leafsets, np.zeros(len(core))
    for line in range(len(core)):
        for i in range(start[leafset[line]], start[leafset[line] + 1]):
            expected[line] += usage.shares[core[line], stratum[i]] * users[i]
    return expected
