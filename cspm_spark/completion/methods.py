"""The scores of all values, for a small block of vertices.

For each vertex's 25 likeliest values, `blend` weighs five estimates by logistic regression.

1. The neighbours' values. Each known neighbour shares one vote among its values.
2. Values further away, spread by normalised propagation, in which a vertex passes on at most 100.
   The number of hops is 16 divided by the mean number of known neighbours, from 1 to 8.
3. The code table's `P(own value | value around)`, averaged over the values near and far.
4. The lifts of the findings whose leaves are around the vertex. Findings do not memorise single
   neighbourhoods, so they can safely raise a rare value.
5. How common the value is.

The weights are fitted on up to about 2,000 known vertices. These are hidden from the propagation,
at most a tenth of the known vertices at a time. The model has counted them, so each one's own
counts are subtracted from the code table first.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.arrays.csr import CsrLists, CsrMatrix, offsets, transpose
from cspm_spark.arrays.newton import FitState, maximised
from cspm_spark.completion import kernels
from cspm_spark.completion.evidence import UNIT, Channel, MessagePlan
from cspm_spark.completion.kernels import AStars
from cspm_spark.engines.exchange import VertexState
from cspm_spark.model.codebook import Codebook
from cspm_spark.model.folder import FINDINGS, SCHEMAS
from cspm_spark.model.model import Model

BLOCK_CELLS = 200_000
_GIVEN = 1 << 32  # marks a baseline's score, whose own bits are those of a 32-bit float


class DenseScores:
    """Some vertices' evidence. Only here is anything dense in vertices x values."""

    def __init__(self, plan: MessagePlan, ids: pa.Array, facts: CsrMatrix) -> None:
        self.plan, self.ids, self._entries = plan, ids, plan.entries(facts)

    def channel(self, channel: Channel) -> tuple[Floats, Floats]:
        return self.plan.dense(self._entries, len(self.ids), channel)

    @cached_property
    def own(self) -> Flags:
        return self.channel(Channel.OWN)[0] > 0

    @cached_property
    def nearest(self) -> tuple[Floats, Floats]:
        """Whichever channel of direct neighbours there is; NEAR if both are."""
        return self.channel(max(self.plan.channels))

    @cached_property
    def around(self) -> Flags:
        return self.nearest[0] > 0


def blocks(plan: MessagePlan, state: VertexState) -> Iterator[DenseScores]:
    ids, facts = state
    size = BLOCK_CELLS // plan.values + 1
    for first in range(0, len(ids), size):
        stop = min(first + size, len(ids))
        yield DenseScores(plan, ids[first:stop], facts.section(first, stop))


Method = Callable[[DenseScores], Floats]


def popularity(share: Floats, block: DenseScores) -> Floats:
    return np.tile(share, (len(block.ids), 1))


def neighbour_vote(block: DenseScores) -> Floats:
    """NeighAggre: the share of the known neighbours that hold each value."""
    holders, known = block.channel(Channel.COUNT)
    return holders / np.maximum(known, 1)


def neighbours_as_baseline(block: DenseScores) -> Floats:
    """`neighbour_vote`, normalised as a baseline would be."""
    return _scaled(neighbour_vote(block), np.zeros(1))


def algorithm_5(astars: AStars, block: DenseScores) -> Floats:
    scores = kernels.astar_scores(block.around, astars)
    # A value without a line ranks below all others, but can still be an answer.
    lowest = scores.min(axis=1, keepdims=True, initial=0, where=np.isfinite(scores))
    floored: Floats = np.maximum(scores, lowest - 1)
    return floored


def encoded_scores(scores: Floats) -> Ints:
    return scores.astype(np.float32).view(np.uint32).astype(np.int64) + _GIVEN


def is_repeated(tally: Ints) -> Flags:
    """Whether several encoded scores were added up."""
    return tally >= 2 * _GIVEN


def baseline_scores(block: DenseScores) -> Floats:
    """From 0 to 1. A value that is not listed counts as 0, or as the lowest score if negative."""
    tally = block.channel(Channel.BASELINE)[0].astype(np.int64)
    scores = tally.astype(np.uint32).view(np.float32).astype(np.float64)
    lowest = np.minimum(scores.min(axis=1, keepdims=True), 0)
    return _scaled(np.where(tally > 0, scores, lowest), lowest)


def fused(scores: Floats, baseline: Floats) -> Floats:
    """The paper's fusion: both are normalised, and then multiplied."""
    return _scaled(scores, scores.min(axis=1, keepdims=True)) * baseline


def _scaled(scores: Floats, lowest: Floats) -> Floats:
    """From 0 to 1 in each row. A row that prefers nothing is all 1, and so leaves no mark."""
    spread = scores.max(axis=1, keepdims=True) - lowest
    scaled: Floats = np.divide(scores - lowest, spread, np.ones_like(scores), where=spread > 0)
    return scaled


# What completion takes from a model: its a-stars, and its findings as clues.

PRIOR_USES = 10  # how many uses of a leaf value the prior counts for
_RESOLUTION = 1 << 20
# An a-star is named beside a prediction only with this much behind it.
LEAST_EVIDENCE_BITS, LEAST_FREQUENCY = 5, 2
_LINES_TRIED = 100  # for each value


@dataclass(frozen=True)
class FindingLifts:
    """A vertex that is to be completed has few known neighbours, so each leaf counts by itself."""

    lifts: tuple[CsrMatrix, CsrMatrix]  # by leaf and core, in logs; then with one holder fewer
    usual: Floats  # each value's share among neighbours
    by_core: CsrLists  # of findings, by rank
    leaves: CsrLists
    rows: pa.Table  # finding_rank, finding_leaves

    @staticmethod
    def of(
        findings: pa.Table, cores: CsrLists, leaves: CsrLists, together: CsrMatrix, frequency: Ints
    ) -> "FindingLifts":
        """`together` is `Knowledge.together`."""
        values, share = len(frequency), (frequency + 0.1) / (frequency + 0.1).sum()
        each = leaves.take(cores.parent_rows())
        links = np.unique(each.item.astype(np.int64) * values + cores.item[each.parent_rows()])
        leaf, core = np.divmod(links, values)
        keys = together.parent_rows().astype(np.int64) * values + together.key
        linked = np.isin(keys, links)
        both = np.zeros(len(links))
        both[np.searchsorted(links, keys[linked])] = together.tally[linked]

        def lifts(fewer: int) -> CsrMatrix:
            lift = (np.maximum(both - fewer, 0) / share[core] + PRIOR_USES) / (
                together.sums()[leaf] + PRIOR_USES
            )
            logs = (_RESOLUTION * np.log(np.maximum(lift, 1))).astype(np.int64)
            return CsrMatrix(
                offsets(np.bincount(leaf, minlength=values)), core.astype(np.uint32), logs
            )

        rows = pa.table({f"finding_{name}": findings[name] for name in ("rank", "leaves")})
        return FindingLifts(
            (lifts(0), lifts(1)), share, transpose(cores, values), leaves, rows.combine_chunks()
        )

    def _around(self, block: DenseScores) -> Flags:
        weight, _ = block.nearest
        around: Flags = weight > weight.sum(axis=1, keepdims=True) * self.usual
        return around

    def __call__(self, block: DenseScores, held_out: bool) -> Floats:
        """For each value, the sum of the log lifts. A held-out vertex does not vouch for itself."""
        around = self._around(block).astype(np.float64)
        sums = kernels.weighted_sums(around, self.lifts[0])
        if held_out:
            sums = np.where(block.own, kernels.weighted_sums(around, self.lifts[1]), sums)
        return sums / _RESOLUTION

    def named(self, block: DenseScores, vertices: Ints, values: Ints) -> pa.Table:
        row = kernels.nearest_findings(
            self._around(block), vertices, values, self.by_core, self.leaves
        )
        return self.rows.take(pa.array(row, mask=row < 0))


@dataclass(frozen=True)
class Support:
    """The a-stars that may be named, by descending evidence."""

    astars: AStars
    rows: pa.Table  # astar_rank, astar_core, astar_leaves


class ModelPatterns:
    def __init__(self, model: Model, codebook: Codebook) -> None:
        self._astars, self._codebook = model.table(), codebook
        has_findings = model.manifest.get("findings")
        self._findings = model.table(FINDINGS) if has_findings else SCHEMAS[FINDINGS].empty_table()
        self._values = len(codebook.values)
        leafset, core, _ = codebook.lines_in(self._astars)
        self._core, self._leafset = core.astype(np.int64), leafset.astype(np.int64)

    def by_code_length(self) -> AStars:
        return self._filed(np.arange(len(self._core)))

    @cached_property
    def support(self) -> Support:
        evidence, frequency = (np.asarray(self._astars[n]) for n in ("evidence_bits", "frequency"))
        lines = np.flatnonzero((evidence >= LEAST_EVIDENCE_BITS) & (frequency >= LEAST_FREQUENCY))
        lines = lines[np.argsort(-evidence[lines], kind="stable")]
        filed = self._filed(lines).by_value
        place = np.arange(len(filed.item)) - filed.start[filed.parent_rows()]
        lines = lines[np.unique(filed.item[place < _LINES_TRIED])]
        rows = self._astars.select(["rank", "core", "leaves"]).take(lines).combine_chunks()
        return Support(
            self._filed(lines), rows.rename_columns([f"astar_{n}" for n in rows.column_names])
        )

    @cached_property
    def clues(self) -> FindingLifts:
        cores, leaves = self._codebook.sides(self._findings)
        return FindingLifts.of(
            self._findings, cores, leaves, self.together, self._codebook.frequency
        )

    @cached_property
    def together(self) -> CsrMatrix:
        """For each value around a vertex, how many such vertices hold each value."""
        return self._codebook.meetings(self._codebook.coresets.sets, self._values)

    def _filed(self, lines: Ints) -> AStars:
        used, leafset = np.unique(self._leafset[lines], return_inverse=True)
        cores: CsrLists = self._codebook.coresets.sets.take(self._core[lines])
        return AStars(
            transpose(cores, self._values),
            leafset,
            np.asarray(self._astars["code_bits"])[lines],
            self._codebook.leafsets.take(used),
        )


# The default method: several estimates of a vertex's values, weighed by logistic regression.

SHORTLIST = 25  # values that the regression judges for a vertex; the rest keep their mean
_PRIOR_SHARE = 0.05  # of a propagated estimate
_MOST_NATS = 5  # of the findings' evidence at face value; beyond that, leaves repeat each other


class Examples(NamedTuple):
    features: Floats  # feature, vertex, shortlisted value
    labels: Flags  # vertex, shortlisted value


@dataclass(frozen=True)
class Blend:
    prior: Floats  # each known vertex shares out one vote among its values
    plain: Floats  # each value's share of all attribute rows
    together: CsrMatrix | None  # see `Knowledge.together`; none to leave the a-stars out
    clues: FindingLifts | None
    weights: Floats | None = None

    def __call__(self, block: DenseScores) -> Floats:
        """The estimated chance that the vertex holds the value."""
        assert self.weights is not None
        estimates = self._estimates(block, held_out=False)
        mean = sum(estimates[1:], estimates[0]) / len(estimates)
        shortlist, features = self._features(block, estimates, held_out=False)
        chance = chances(weighed(self.weights, features), exclusive=False)
        scores: Floats = mean * chance.min(axis=1, keepdims=True)
        np.put_along_axis(scores, shortlist, chance, axis=1)
        return scores

    def examples(self, block: DenseScores) -> Examples:
        """Known vertices, as they would look if neither the graph nor the model knew them."""
        estimates = self._estimates(block, held_out=True)
        shortlist, features = self._features(block, estimates, held_out=True)
        return Examples(np.stack(features), np.take_along_axis(block.own, shortlist, axis=1))

    def fitted(self, examples: list[Examples], hops: int) -> "Blend":
        """From and regularised towards the plain mean of the estimates."""
        estimates = min(hops, 3) + (0 if self.together is None else 1)
        start = np.eye(2 * (estimates + 5 + (0 if self.clues is None else 2)))[0]
        return replace(self, weights=fitted_weights(examples, start, exclusive=False))

    def _estimates(self, block: DenseScores, held_out: bool) -> list[Floats]:
        """Each is a distribution over the values, smoothed towards the prior. That comes last."""
        weight, mass = block.nearest
        estimates = [(weight + UNIT * self.prior) / (mass + UNIT)]
        second = Channel.SECOND_HELD_OUT if held_out else Channel.SECOND
        for channel in (Channel(second), Channel(second + 1))[: block.plan.hops - 1]:
            weight, mass = block.channel(channel)
            smoothing = _PRIOR_SHARE * mass + 1e-4 * UNIT
            estimates.append((weight + smoothing * self.prior) / (mass + smoothing))
        if self.together is not None:
            estimates.append(self._by_astars(block, self.together, held_out))
        return [*estimates, np.broadcast_to(self.prior, block.around.shape)]

    def _by_astars(self, block: DenseScores, together: CsrMatrix, held_out: bool) -> Floats:
        """The mean of P(own value | value around), over the values near and far.

        The model has counted a held-out vertex, so that vertex's own counts are taken off.
        """
        far, _ = block.channel(Channel.FAR_HELD_OUT if held_out else Channel.FAR)
        near, far = (
            w / np.maximum(w.sum(axis=1, keepdims=True), 1) for w in (block.nearest[0], far)
        )
        own = block.own if held_out else np.zeros((len(block.ids), 1), np.bool_)
        uses = np.maximum(together.sums() - own.sum(axis=1, keepdims=True) * block.around, 0)
        weights = (near + far) / (uses + PRIOR_USES)
        counted_own = own * (weights * block.around).sum(axis=1, keepdims=True)
        counted = np.maximum(kernels.weighted_sums(weights, together) - counted_own, 0)
        heard = (near + far).sum(axis=1, keepdims=True)
        lift = counted / self.plain + PRIOR_USES * weights.sum(axis=1, keepdims=True)
        lift = np.divide(lift, heard, np.ones_like(lift), where=heard > 0)
        estimate: Floats = lift * self.prior
        return estimate

    def _features(
        self, block: DenseScores, estimates: list[Floats], held_out: bool
    ) -> tuple[Ints, list[Floats]]:
        """The shortlist, and the features of its values."""
        clues = self.clues(block, held_out) if self.clues else np.zeros((1, 1))
        promise = sum(estimates[1:], estimates[0]) * np.exp(np.minimum(clues, _MOST_NATS))
        promise = promise if held_out else np.where(block.own, -1, promise)
        shortlist = kernels.highest(promise, self.plain[None], min(SHORTLIST, len(self.prior)))
        estimates = [np.take_along_axis(estimate, shortlist, axis=1) for estimate in estimates]
        mean = sum(estimates[1:], estimates[0]) / len(estimates)
        features = [np.log(mean), np.log(estimates[-1]), np.ones_like(mean), estimates[0], mean]
        features += [estimate / mean for estimate in estimates[:-1]]
        if self.clues:
            clues = np.take_along_axis(clues, shortlist, axis=1)
            features += [np.minimum(clues, _MOST_NATS), np.log1p(clues)]
        # The same again, for as much as the vertex lacks known neighbours.
        alone = UNIT / (UNIT + block.nearest[1])
        return shortlist, features + [alone * feature for feature in features]


def weighed(weights: Floats, features: Iterable[Floats]) -> Floats:
    """Not a matrix product, whose last bit would depend on the vertex's place in the block."""
    return np.asarray(sum(w * feature for w, feature in zip(weights, features, strict=True)))


def chances(log_odds: Floats, exclusive: bool) -> Floats:
    """By vertex and value. If a vertex holds just one of the values, its chances add up to 1."""
    return np.exp(log_odds - _normaliser(log_odds, exclusive))


def _normaliser(log_odds: Floats, exclusive: bool) -> Floats:
    total: Floats = (
        np.logaddexp.reduce(log_odds, 1, keepdims=True) if exclusive else np.logaddexp(0, log_odds)
    )
    return total


def fitted_weights(examples: list[Examples], start: Floats, exclusive: bool) -> Floats:
    """One for each feature, shared by all values, and regularised towards `start`."""
    if not examples:
        return start
    features, labels = np.hstack([x for x, _ in examples]), np.vstack([y for _, y in examples])
    flat = features.reshape(len(start), -1)

    def state_at(weights: Floats) -> FitState:
        log_odds, away = (weights @ flat).reshape(labels.shape), weights - start
        normaliser = _normaliser(log_odds, exclusive)
        chance = np.exp(log_odds - normaliser)
        likelihood = log_odds[labels].sum() - normaliser.sum() - away @ away / 2
        expected = features * chance
        means = expected.sum(axis=2) if exclusive else expected.reshape(flat.shape)
        information = expected.reshape(flat.shape) @ flat.T - means @ means.T + np.eye(len(start))
        gradient = flat @ (labels - chance).ravel() - away
        return FitState(weights, float(likelihood), gradient, information, log_odds)

    return maximised(state_at, state_at(start), 1e-8).coefficients.round(6)
