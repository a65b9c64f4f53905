"""Makes the mixing table of a graph, for one type of edge after another."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Ints
from cspm_spark.arrays.csr import CsrLists, stack, sum_rows, transpose
from cspm_spark.dataflow.machine import release_freed_memory
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.engines.neighbourhoods import Neighbourhoods
from cspm_spark.inputs.graph import Graph
from cspm_spark.mixing.activity import Activity, ActivityDesign, activity
from cspm_spark.mixing.effects import (
    DETAILS,
    Effect,
    effects_of,
    factors,
    importance_shares,
    swap_accuracy,
)
from cspm_spark.mixing.regression import Fit, untouched_by
from cspm_spark.mixing.selection import TermSelection
from cspm_spark.mixing.swaps import SwapSample, draw_swaps
from cspm_spark.mixing.terms import Near, Same, Term, TermSpace, attribute_of, attributes_of
from cspm_spark.progress import log


class Importance(NamedTuple):
    attribute: str | None
    edge_type: str | None
    share: float
    terms: int


class MixingTables(NamedTuple):
    """The rows by rank, and what the manifest says of them."""

    effects: list[Effect]
    importance: list[Importance]
    activity: list[Activity]
    summary: dict[str, Any]


class MixingFitter:
    def __init__(self, graph: Graph, engine: GraphEngine) -> None:
        """The engine must have drawn its samples."""
        self.engine, frequency = engine, engine.vocabulary.frequency
        self.values: list[str] = engine.vocabulary.values.to_pylist()
        self.types: Sequence[str | None] = graph.types.names or [None]
        attributes = attributes_of(graph, self.values, frequency, engine.counts.holders)
        self.space = TermSpace(attributes, frequency, graph.directed, len(self.types))
        self._weighted = bool(graph.options["weight_column"])
        self._columns = graph.reading.get("attributes", {}).get("columns", [])
        self._value = {value: number for number, value in enumerate(self.values)}
        self._attribute = {attribute.name: number for number, attribute in enumerate(attributes)}
        self._outcome: Future[MixingTables] | None = None

    @cached_property
    def _comparisons(self) -> dict[str | None, SwapSample]:
        """Making them, and then fitting them, are the two peaks of a driver's memory."""
        log.info("drawing swaps for the mixing table")
        release_freed_memory()
        samples = {n: self.engine.sample(n) for n in range(len(self.types))}
        samples = {n: sample for n, sample in samples.items() if len(sample.source) > 1}
        found = draw_swaps(samples, self.space, self.engine.look_up_edges) if samples else {}
        return {self.types[n]: data for n, data in found.items()}

    def begin(self) -> None:
        """Draw the swaps, which takes a job, and leave the fit to a thread, for which `find` waits.

        A run that fails or is stopped does not wait for that thread."""
        if self._outcome:
            return
        outcome, _ = Future[MixingTables](), self._comparisons

        def fit() -> None:
            try:
                outcome.set_result(self._fitted())
            except BaseException as error:
                outcome.set_exception(error)

        self._outcome = outcome
        threading.Thread(target=fit, daemon=True).start()

    def find(self) -> MixingTables:
        return self._outcome.result() if self._outcome else self._fitted()

    def _fitted(self) -> MixingTables:
        importance: list[Importance] = []
        effects, accuracies, links, converged = [], [], [], True
        for edge_type, data in self._possible():
            chosen = TermSelection(data, self.space).choose()
            converged &= chosen.finished and chosen.fit.state.converged
            its = [*effects_of(chosen, data, self.space, self.values, edge_type)]
            groups = self._groups(chosen.fit, its)
            effects += its
            shares = zip(groups, importance_shares(chosen.fit, data, groups), strict=True)
            for name, share in shares:
                importance.append(
                    Importance(name, edge_type, round(share, 6), int(groups[name].sum()))
                )
            if (right := swap_accuracy(chosen.fit, data, self.space)) is not None:
                accuracies.append(right)
                links.append(self.engine.edges_by_type[self.types.index(edge_type)])
        networks = max((data.networks for data in self._comparisons.values()), default=1)
        del self._comparisons
        effects.sort(key=Effect.order)
        importance.sort(key=lambda row: (-row.share, row.attribute or "", row.edge_type or ""))
        details = [
            {"rank": rank} | {name: getattr(effect, name) for name in DETAILS}
            for rank, effect in enumerate(effects, 1)
            if effect.step or effect.unit == "truth" or effect.separated or effect.stand_in
        ]
        activity = sorted(self._activity(), key=lambda row: (-row.gain_bits, row.term()))
        summary = {
            "terms": len(effects),
            "swap_accuracy": round(float(np.average(accuracies, weights=links)), 4)
            if links
            else None,
            "networks": networks,
            "converged": converged,
            "details": details,
            "activity_details": [
                {"rank": rank, "step": row.step, "unit": row.unit}
                for rank, row in enumerate(activity, 1)
                if row.step
            ],
        }
        return MixingTables(effects, importance, activity, summary)

    def _activity(self) -> Iterator[Activity]:
        """A side without such links is left out."""
        ((_, held, side), totals), space = self.engine.vertex_sample(), self.space

        @cache
        def design_of(*sides: int) -> ActivityDesign:
            rows = np.flatnonzero(np.isin(side, sides))
            return ActivityDesign.of(held.take(rows), side[rows], space)

        for number, way in np.ndindex(totals.shape[1:]):
            its = totals[:, number, way].astype(float)
            if not (sides := np.unique(side[its > 0]).tolist()):
                continue
            where = self.types[number], ("out", "in")[way] if space.directed else None
            for term, size, margin, gain in activity(
                design_of(*sides), its[np.isin(side, sides)], self._weighted
            ):
                figures = *factors(size, margin, margin), round(float(gain), 2)
                if term < space.values:
                    name = attribute_of(self.values[term], self._columns) or None
                    yield Activity(name, self.values[term], *where, *figures)
                elif 0 <= term - space.width < len(space.attributes):
                    found = space.attributes[term - space.width]
                    yield Activity(found.name, None, *where, *figures, found.step, found.unit)

    def refit(
        self, effects: Sequence[Effect], apart_from: Effect | None = None
    ) -> list[Effect | None]:
        """What this graph gives just these terms, perhaps among the pairs that one does not apply
        to. None for a term that it cannot have."""
        found: dict[tuple[str, ...], Effect] = {}
        for edge_type, data in self._possible():
            its = (self._term(effect) for effect in effects if effect.edge_type == edge_type)
            if apart_from and apart_from.edge_type == edge_type:
                data = untouched_by(self._term(apart_from), data, self.space)
            if (terms := [*dict.fromkeys(filter(None, its))]) and len(data.swaps.one):
                chosen = TermSelection(data, self.space, terms).choose()
                fitted = effects_of(chosen, data, self.space, self.values, edge_type)
                found |= {effect.term(): effect for effect in fitted}
        return [found.get(effect.term()) for effect in effects]

    def partners(self, effects: Sequence[Effect], kind: int) -> dict[tuple[int, ...], list[int]]:
        """For each core, the values that it draws over a kind of edge: its own, then by rank."""
        _, number, incoming = self.engine.types.kinds[kind]
        itself: dict[tuple[int, ...], bool] = {}
        others: dict[tuple[int, ...], list[int]] = defaultdict(list)
        rows = [effect for effect in effects if effect.edge_type == self.types[number]]
        for effect in (effect for effect in rows if effect.kind == "same"):
            if (attribute := self._attribute.get(effect.attribute or "")) is not None:
                values = self.space.attributes[attribute].values.tolist()
                itself |= {(value,): effect.odds > 1 for value in values}
        for effect in (effect for effect in rows if effect.value):
            one, two = self._ends(effect)[:: -1 if incoming else 1]
            if one == two:
                itself[one] = effect.odds > 1
            elif effect.kind == "attract" and self.space.directed:
                others[one] += two
            elif effect.kind == "attract":
                # Leaves may be on different neighbours, so a set says more as the core.
                others[one] += two if len(one) >= len(two) else ()
                others[two] += one if len(two) >= len(one) else ()
        return {
            core: [*dict.fromkeys([*(core if itself.get(core) else ()), *others[core]])]
            for core in {*itself, *others}
        }

    def _ends(self, effect: Effect) -> list[tuple[int, ...]]:
        return [tuple(self._value.get(value, -1) for value in end) for end in effect.ends()]

    def _possible(self) -> Iterator[tuple[str | None, SwapSample]]:
        return ((name, data) for name, data in self._comparisons.items() if len(data.swaps.one))

    def _groups(self, fit: Fit, effects: list[Effect]) -> dict[str | None, Flags]:
        """For each attribute, the terms that name it or its values."""
        groups: dict[str | None, Flags] = defaultdict(lambda: np.zeros(len(fit.terms), np.bool_))
        listed = (n for n, term in enumerate(fit.terms) if self.space.is_listed(term))
        for n, effect in zip(listed, effects, strict=True):
            named = (attribute_of(value, self._columns) for end in effect.ends() for value in end)
            for name in [effect.attribute] if effect.attribute else named:
                groups[name or None][n] = True
        return groups

    def _term(self, effect: Effect) -> Term | None:
        if effect.attribute is None:
            one, two = self._ends(effect)
            held = min(one + two) >= 0 and self.engine.vocabulary.frequency[[*one, *two]].all()
            return self.space.pair(*map(self.space.set_of, (one, two))) if held else None
        if (number := self._attribute.get(effect.attribute)) is None:
            return None
        if effect.step and effect.reach:
            alike = self.space.attributes[number].unit == effect.unit
            return Near(number, effect.step, effect.reach) if alike else None
        return Same(number)


# Who links with whom: plain counts of links by the values at their ends.

MOST_ATTRIBUTES, MOST_VALUES = 3, 12  # for each type of edge, and for each attribute


class Cell(NamedTuple):
    edge_type: str | None
    attribute: str
    value: str
    other: str
    links: int
    expected: float  # from the degrees alone


def mixing_matrices(fitter: MixingFitter, effects: Sequence[Effect]) -> Iterator[Cell]:
    """Row by row. Values are in their own order, or else the commonest first."""
    engine, attributes = fitter.engine, {found.name: found for found in fitter.space.attributes}
    asked: list[tuple[int, str, Ints]] = []
    for kind, (_, number, incoming) in enumerate(engine.types.kinds):
        its = (e.attribute for e in effects if e.edge_type == fitter.types[number] and not incoming)
        for name in [*dict.fromkeys(filter(None, its))][:MOST_ATTRIBUTES]:
            values, ordered = attributes[name].values, attributes[name].step
            commonest = np.argsort(-engine.vocabulary.frequency[values], kind="stable")[
                :MOST_VALUES
            ]
            asked.append((kind, name, values[np.sort(commonest) if ordered else commonest]))
    if not asked:
        return
    counts = engine.neighbourhoods().total("links", partial(_count, asked, len(fitter.values)))
    for (kind, name, values), links in zip(asked, counts, strict=True):
        expected = np.outer(links[:, -1] / links[-1, -1], links[-1])
        for row, column in np.ndindex(len(values), len(values)):
            ends = 2 if row == column and not engine.directed else 1  # that see each link
            pair = fitter.values[values[row]], fitter.values[values[column]]
            figures = int(links[row, column]) // ends, round(float(expected[row, column]) / ends, 4)
            yield Cell(fitter.types[engine.types.kinds[kind].type], name, *pair, *figures)


def _count(asked: list[tuple[int, str, Ints]], width: int, shard: Neighbourhoods) -> Ints:
    """Arcs by the values at their ends. The last row and column are of all vertices."""
    counts = np.zeros((len(asked), MOST_VALUES + 1, MOST_VALUES + 1), np.int64)
    holders, everyone = transpose(shard.held, width), np.arange(len(shard.ids), dtype=np.uint32)
    for links, (kind, _, values) in zip(counts, asked, strict=True):
        seen = shard.seen[kind]
        groups = stack([holders.take(values), CsrLists(np.array([0, len(everyone)]), everyone)])
        dense, rows = sum_rows(groups, seen.counts(), width).dense(width), [*range(len(values)), -1]
        links[rows, : len(values)], links[rows, -1] = dense[:, values], groups.sums(seen.degree)
    return counts
