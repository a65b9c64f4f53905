"""From a model and a network to the scores of each method."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.csr import CsrLists, stack, take_rows
from cspm_spark.completion import kernels, methods
from cspm_spark.completion.evidence import UNIT, Channel, MessagePlan, propagate, value_weights
from cspm_spark.completion.methods import Blend, DenseScores, Method, ModelPatterns
from cspm_spark.completion.targets import AttributeColumns, Targets, check_baseline
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.exchange import MessageGraph, VertexState
from cspm_spark.errors import InputError, flag
from cspm_spark.model.codebook import Codebook
from cspm_spark.model.folder import VALUE_SET
from cspm_spark.model.model import Model
from cspm_spark.options import ReadingOptions
from cspm_spark.progress import log

WITHOUT_ASTARS = "blend without a-stars"
COLUMNS = {
    "value": pa.string(),
    "score": pa.float64(),
    "rank": pa.int64(),
    "astar_rank": pa.int64(),
    "astar_core": VALUE_SET,
    "astar_leaves": VALUE_SET,
    "finding_rank": pa.int64(),
    "finding_leaves": VALUE_SET,
}


def refuse_edge_types(options: ReadingOptions, advice: str) -> None:
    if options["edge_type_column"] or options["both_directions"]:
        raise InputError(
            f"completion cannot use edge types; {advice} without {flag('edge_type_column')} and "
            f"{flag('both_directions', True)}. {flag('edges_where')} can still choose the edges of "
            "some types"
        )


class Completer:
    """Gathers the evidence once, for all of the `wanted` methods."""

    def __init__(
        self,
        model: Model,
        network: MessageGraph,
        attributes: AttributeColumns,
        wanted: Sequence[str],
        targets: Targets,
    ) -> None:
        self._values, frequency = network.vocabulary.values, network.vocabulary.frequency
        self._knowledge = ModelPatterns(model, Codebook(model, self._values))
        blends = any(method.startswith("blend") for method in wanted)
        needed = {Channel.COUNT: "neighbours" in wanted or not blends, Channel.NEAR: blends}
        channels = [channel for channel in needed if needed[channel]]
        directed, counts = model.manifest["options"]["directed"], network.counts
        self.plan = plan = MessagePlan.of(counts, len(self._values), directed, channels, blends)
        states = targets.states(plan, self._values)
        self._evidence = propagate(network, plan, targets.chosen is None, states)
        self._frequency, self._attributes = frequency, attributes
        self._share = frequency / counts.holders
        if targets.baseline:
            check_baseline(targets.baseline, self._evidence, plan, self._values)

    def predictions(
        self, method: str, top: int, id_type: pa.DataType, fuse_with: str | None = None
    ) -> Table:
        """`fuse_with` is "baseline" or another method."""
        other = methods.baseline_scores if fuse_with == "baseline" else None
        if fuse_with == "neighbours":
            other = methods.neighbours_as_baseline
        scorer, schema = self._method(method), pa.schema({"id": id_type} | COLUMNS)
        plan, values, share = self.plan, self._values, self._share
        attribute, single = self._attributes.of_value, self._attributes.single
        support, clues = self._knowledge.support, self._knowledge.clues

        def ranked(block: DenseScores) -> pa.Table:
            scores, ties = scorer(block), share[None]
            if other:
                scores, ties = methods.fused(scores, other(block)), scores
            # Neither a value that it holds, nor a second one where each vertex has only one.
            holder, held = np.nonzero(block.own)
            filled = np.zeros((len(block.ids), len(single)), np.bool_)
            filled[holder, attribute[held]] = single[attribute[held]]
            barred = block.own | filled[:, attribute]
            scores = np.where(barred, -np.inf, scores)
            best = kernels.ranked(scores, ties, top)
            vertex, place = np.nonzero(~np.take_along_axis(barred, best, axis=1))
            vertex, value = vertex.copy(), best[vertex, place]
            line = kernels.supporting_lines(block.around, vertex, value, support.astars)
            guesses = block.ids.take(vertex), values.take(value), scores[vertex, value], place + 1
            named = support.rows.take(pa.array(line, mask=line < 0))
            found = clues.named(block, vertex, value)
            return pa.table([*guesses, *named.columns, *found.columns], schema=schema)

        def of_chosen(state: VertexState) -> pa.Table:
            chosen = plan.entries(state.facts).found_in(Channel.CHOSEN, len(state.ids))
            blocks = methods.blocks(plan, take_rows(state, np.flatnonzero(chosen)))
            return pa.concat_tables([schema.empty_table(), *map(ranked, blocks)]).combine_chunks()

        return Table(self._evidence.map(of_chosen), schema)

    def _method(self, name: str) -> Method:
        if name == "popularity":
            return partial(methods.popularity, self._share)
        if name == "neighbours":
            return methods.neighbour_vote
        if name == "astar":
            return partial(methods.algorithm_5, self._knowledge.by_code_length())
        votes, held_out = self._known
        prior, plain = ((n + 0.1) / (n + 0.1).sum() for n in (votes / UNIT, self._frequency))
        blend = Blend(prior, plain, None, None)
        if name != WITHOUT_ASTARS:
            blend = Blend(prior, plain, self._knowledge.together, self._knowledge.clues)
        vertices, hops = len(held_out.ids), self.plan.hops
        log.info("calibrating on %d vertices, with evidence from %d hops", vertices, hops)
        blocks = methods.blocks(self.plan, held_out)
        return blend.fitted([blend.examples(block) for block in blocks], hops)

    @cached_property
    def _known(self) -> tuple[Ints, VertexState]:
        """The votes for each value, and the held-out vertices with their evidence."""
        votes, state = self._evidence.map(partial(_held_out, self.plan)).reduce(
            "hold out vertices", lambda a, b: (a[0] + b[0], stack([a[1], b[1]]))
        )
        return votes, take_rows(state, np.array(pc.sort_indices(state.ids)))


def _held_out(plan: MessagePlan, state: VertexState) -> tuple[Ints, VertexState]:
    entries = plan.entries(state.facts)
    is_own = (entries.channel == Channel.OWN) & (entries.value < plan.values)
    own = plan.rows(len(state.ids), entries.where(is_own))
    held = CsrLists(own.start, own.key)
    votes = np.zeros(plan.values, np.int64)
    np.add.at(votes, held.item, value_weights(held))
    return votes, take_rows(
        state, np.flatnonzero((held.lengths() > 0) & (plan.fold(state.ids) > 0))
    )
