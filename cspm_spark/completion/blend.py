"""The default method: several estimates of a vertex's values, weighed by logistic regression."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.arrays.newton import FitState, maximised
from cspm_spark.arrays.ragged import CsrMatrix
from cspm_spark.completion import kernels
from cspm_spark.completion.evidence import UNIT, Channel
from cspm_spark.completion.knowledge import PRIOR_USES, FindingLifts
from cspm_spark.completion.methods import DenseScores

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
    chance: Floats = np.exp(log_odds - _normaliser(log_odds, exclusive))
    return chance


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

    return maximised(state_at, start, 1e-8).coefficients.round(6)
