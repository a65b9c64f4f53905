"""From fitted terms to the rows of the mixing table, in the user's own values, and back."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged import Lists, stack, sum_rows, transpose
from cspm_spark.dataflow.machine import release_freed_memory
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.engines.neighbourhoods import Neighbourhoods
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.mixing.evidence import BITS_PER_SQUARED_Z
from cspm_spark.mixing.selection import Fit, Regression
from cspm_spark.mixing.terms import Term, Terms, attributes_of

_Z = 1.96  # for 95%
MOST_ATTRIBUTES, MOST_VALUES = 3, 12  # for each type of edge, and for each attribute


class Effect(NamedTuple):
    """A row of the table. The last two fields are not stored."""

    kind: str
    attribute: str | None
    value: str | None
    other: str | None
    edge_type: str | None
    odds: float
    odds_low: float
    odds_high: float
    gain_bits: float
    cost_bits: float = 0.0
    clearance: float = 0.0  # the standard errors by which it is more than too faint to list

    @staticmethod
    def of(row: dict[str, Any]) -> "Effect":
        return Effect(**{name: row[name] for name in Effect._fields if name in row})

    def term(self) -> tuple[str, ...]:
        """What stays the same if its odds change."""
        names = self.attribute and self.kind, self.attribute, self.value, self.other, self.edge_type
        return tuple(name or "" for name in names)

    def order(self) -> tuple[Any, ...]:
        return -self.gain_bits, self.kind, self.term()

    def interval(self) -> tuple[float, float, float]:
        return self.odds_low, self.odds, self.odds_high

    def error(self, towards: float) -> float:
        """The standard error of the log odds, from the interval on the side of those odds."""
        end = self.odds_high if towards > self.odds else self.odds_low
        return 2 * math.sinh(abs(math.log(end / self.odds)) / 2) / _Z


class Mixer:
    def __init__(self, graph: Graph, engine: GraphEngine) -> None:
        """The engine must have drawn its samples."""
        self.engine, frequency = engine, engine.vocabulary.frequency
        self.values: list[str] = engine.vocabulary.values.to_pylist()
        self.types: Sequence[str | None] = graph.types.names or [None]
        attributes = attributes_of(graph, self.values, frequency)
        self.space = Terms(attributes, frequency, graph.directed, len(self.types))
        self._value = {value: number for number, value in enumerate(self.values)}
        self._attribute = {attribute.name: number for number, attribute in enumerate(attributes)}

    def find(self) -> list[Effect]:
        """By rank."""
        found = [
            effect
            for edge_type, regression in self._regressions(self.types)
            for effect in self._effects(regression.choose(), edge_type)
        ]
        return sorted(found, key=Effect.order)

    def refit(self, effects: Sequence[Effect]) -> list[Effect | None]:
        """What this graph gives just these terms. None for a term that it cannot have."""
        found: dict[tuple[str, ...], Effect] = {}
        for edge_type, regression in self._regressions([e.edge_type for e in effects]):
            terms = {self._term(effect) for effect in effects if effect.edge_type == edge_type}
            fit = regression.refit(sorted(filter(None, terms)))
            found |= {effect.term(): effect for effect in self._effects(fit, edge_type)}
        return [found.get(effect.term()) for effect in effects]

    def partners(self, effects: Sequence[Effect], kind: int) -> Lists:
        """For each value, those that it draws over a kind of edge: itself, and then by rank."""
        _, number, incoming = self.engine.types.kinds[kind]
        itself = np.zeros(len(self.values), np.bool_)
        others: list[list[int]] = [[] for _ in self.values]
        rows = [(self._term(e), e) for e in effects if e.edge_type == self.types[number]]
        for term, effect in rows:
            if term and term.kind == "same":
                itself[self.space.attributes[term.first].values] = effect.odds > 1
        for term, effect in rows:
            if term and term.kind == "pair" and term.first == term.second:
                itself[term.first] = effect.odds > 1
            elif term and effect.kind == "attract":
                if not incoming:
                    others[term.first].append(term.second)
                if incoming or not self.space.directed:
                    others[term.second].append(term.first)
        return Lists.of([[n, *rest] if itself[n] else rest for n, rest in enumerate(others)])

    def _regressions(self, wanted: Sequence[str | None]) -> Iterator[tuple[str | None, Regression]]:
        for number, edge_type in enumerate(self.types):
            if edge_type in wanted and (regression := self._regression(number)):
                yield edge_type, regression

    def _regression(self, edge_type: int) -> Regression | None:
        """Making it, and then fitting it, are the two peaks of a driver's memory."""
        release_freed_memory()
        sample = self.engine.sample(edge_type)
        return Regression(sample, self.space) if len(sample.source) > 1 else None

    def _term(self, effect: Effect) -> Term | None:
        if effect.attribute is None:
            pair = [self._value.get(value or "", -1) for value in (effect.value, effect.other)]
            held = min(pair) >= 0 and self.engine.vocabulary.frequency[pair].all()
            return self.space.pair(*pair) if held else None
        term = Term(
            "same" if effect.kind == "same" else "near", self._attribute.get(effect.attribute, -1)
        )
        return term if term in self.space.of_attributes() else None

    def _effects(self, fit: Fit, edge_type: str | None) -> Iterator[Effect]:
        space, place = self.space, {term: n for n, term in enumerate(fit.terms)}
        for n, term in enumerate(fit.terms):
            own, parts = fit.coefficients[n], [n]
            twice = term.kind == "pair" and term.first == term.second
            if twice and (same := Term("same", space.attribute_of[term.first])) in place:
                parts.append(place[same])  # the row gives the whole factor
            error = math.sqrt(fit.covariance[np.ix_(parts, parts)].sum())
            # A rule without exceptions has a vast error, though its saving rules out weak odds.
            tested = abs(own) * math.sqrt(BITS_PER_SQUARED_Z / max(fit.saving[n], 1e-9))
            weaker = math.sqrt(tested**2 + fit.covariance.diagonal()[parts[1:]].sum())
            margins = min(_margin(error), _Z * weaker), _margin(error)
            below, above = margins if own > 0 else margins[::-1]
            whole = fit.coefficients[parts].sum()
            odds, low, high = (float(f"{math.exp(whole + x):.4g}") for x in (0, -below, above))
            attribute = value = other = None
            if term.kind == "pair":
                value, other = self.values[term.first], self.values[term.second]
                avoids = own < 0 and (high < 1 or not twice)
                kind = "avoid" if avoids else "alike" if twice else "attract"
            else:
                kind, attribute = term.kind, space.attributes[term.first].name
            cost = space.cost(term)
            gain = float(np.round(fit.saving[n] - cost, 2))
            clearance = (abs(own) - space.least(term)) / math.sqrt(fit.covariance[n, n])
            figures = odds, low, high, gain, cost, clearance
            yield Effect(kind, attribute, value, other, edge_type, *figures)


def _margin(error: float) -> float:
    """Of Wilson's interval, in log odds. Wald's is far too wide if a rule has few exceptions."""
    return 2 * math.asinh(_Z * error / 2)


class Cell(NamedTuple):
    edge_type: str | None
    attribute: str
    value: str
    other: str
    links: int
    expected: float  # from the degrees alone


def matrices(mixer: Mixer, effects: Sequence[Effect]) -> Iterator[Cell]:
    """Row by row. Values are in their own order, or else the commonest first."""
    engine, attributes = mixer.engine, {found.name: found for found in mixer.space.attributes}
    asked: list[tuple[int, str, Ints]] = []
    for kind, (_, number, incoming) in enumerate(engine.types.kinds):
        its = (e.attribute for e in effects if e.edge_type == mixer.types[number] and not incoming)
        for name in [*dict.fromkeys(filter(None, its))][:MOST_ATTRIBUTES]:
            _, values, ordered = attributes[name]
            commonest = np.argsort(-engine.vocabulary.frequency[values], kind="stable")[
                :MOST_VALUES
            ]
            asked.append((kind, name, values[np.sort(commonest) if ordered else commonest]))
    if not asked:
        return
    counts = engine.neighbourhoods().total("links", partial(_count, asked, len(mixer.values)))
    for (kind, name, values), links in zip(asked, counts, strict=True):
        expected = np.outer(links[:, -1] / links[-1, -1], links[-1])
        for row, column in np.ndindex(len(values), len(values)):
            ends = 2 if row == column and not engine.directed else 1  # that see each link
            yield Cell(
                mixer.types[engine.types.kinds[kind].type],
                name,
                mixer.values[values[row]],
                mixer.values[values[column]],
                int(links[row, column]) // ends,
                round(float(expected[row, column]) / ends, 4),
            )


def _count(asked: list[tuple[int, str, Ints]], width: int, shard: Neighbourhoods) -> Ints:
    """Arcs by the values at their ends. The last row and column are of all vertices."""
    counts = np.zeros((len(asked), MOST_VALUES + 1, MOST_VALUES + 1), np.int64)
    holders, everyone = transpose(shard.held, width), np.arange(len(shard.ids), dtype=np.uint32)
    for links, (kind, _, values) in zip(counts, asked, strict=True):
        seen = shard.seen[kind]
        groups = stack([holders.take(values), Lists(np.array([0, len(everyone)]), everyone)])
        dense, rows = sum_rows(groups, seen.counts(), width).dense(width), [*range(len(values)), -1]
        links[rows, : len(values)], links[rows, -1] = dense[:, values], groups.sums(seen.degree)
    return counts
