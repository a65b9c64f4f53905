"""From a model and a network to the scores of each method."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged import Lists, Rows
from cspm_spark.arrays.ragged_arrow import to_rows, whole
from cspm_spark.completion import methods
from cspm_spark.completion.blend import Blend
from cspm_spark.completion.clues import Clues
from cspm_spark.completion.evidence import UNIT, Channel, Plan, gather, shares
from cspm_spark.completion.knowledge import Knowledge, Support
from cspm_spark.completion.methods import Method
from cspm_spark.completion.ranker import COLUMNS, Ranker
from cspm_spark.completion.targets import Targets, check_baseline
from cspm_spark.engines.network import Network
from cspm_spark.errors import InputError
from cspm_spark.inputs.options import InputOptions
from cspm_spark.model.model import Model
from cspm_spark.model.numbering import Numbering
from cspm_spark.progress import log
from cspm_spark.results.result_table import ResultTable

WITHOUT_ASTARS = "blend without a-stars"


def refuse_edge_types(options: InputOptions, advice: str) -> None:
    if options.edge_type_column or options.both_directions:
        raise InputError(
            f"completion cannot use edge types; {advice} without --edge-type-column and "
            "--both-directions. --edges-where can still choose the edges of some types"
        )


class Completer:
    """Gathers the evidence once, for all of the `wanted` methods."""

    def __init__(
        self, model: Model, network: Network, wanted: Sequence[str], targets: Targets
    ) -> None:
        self._values, frequency = network.vocabulary.values, network.vocabulary.frequency
        self._knowledge = Knowledge(model, Numbering(model, self._values))
        blends = any(method.startswith("blend") for method in wanted)
        needed = {Channel.COUNT: "neighbours" in wanted or not blends, Channel.NEAR: blends}
        channels = [channel for channel in needed if needed[channel]]
        directed, counts = model.manifest["options"]["directed"], network.counts
        self.plan = plan = Plan.of(counts, len(self._values), directed, channels, blends)
        states = targets.states(plan, self._values)
        self._evidence = gather(network, plan, targets.chosen is None, states)
        self._frequency = frequency
        self._share = frequency / counts.holders
        if targets.baseline:
            check_baseline(targets.baseline, self._evidence, plan, self._values)

    def predictions(
        self, method: str, top: int, id_type: pa.DataType, fuse_with: str | None = None
    ) -> ResultTable:
        """`fuse_with` is "baseline" or another method."""
        other = methods.baseline_scores if fuse_with == "baseline" else None
        if fuse_with == "neighbours":
            other = methods.neighbours_as_baseline
        scorer, schema = self._method(method), pa.schema({"id": id_type} | COLUMNS)
        ranker = Ranker(
            self.plan,
            scorer,
            other,
            top,
            self._share,
            self._values,
            self._support,
            self._clues,
            schema,
        )
        return ResultTable(self._evidence.map(ranker), schema)

    @cached_property
    def _support(self) -> Support:
        return self._knowledge.support()

    @cached_property
    def _clues(self) -> Clues:
        return self._knowledge.clues()

    def _method(self, name: str) -> Method:
        if name == "popularity":
            return methods.Popularity(self._share)
        if name == "neighbours":
            return methods.neighbours
        if name == "astar":
            return methods.Algorithm5(self._knowledge.by_code_length())
        votes, ids, facts = self._known
        prior, plain = ((n + 0.1) / (n + 0.1).sum() for n in (votes / UNIT, self._frequency))
        patterns = (
            (None, None) if name == WITHOUT_ASTARS else (self._knowledge.together, self._clues)
        )
        blend = Blend(prior, plain, *patterns)
        log.info("calibrating on %d vertices, with evidence from %d hops", len(ids), self.plan.hops)
        blocks = methods.blocks(self.plan, ids, facts)
        return blend.fitted([blend.examples(block) for block in blocks], self.plan.hops)

    @cached_property
    def _known(self) -> tuple[Ints, pa.Array, Rows]:
        """The votes for each value, and the held-out vertices with their evidence."""
        found = self._evidence.fold("hold out vertices", partial(_survey, self.plan), _join_surveys)
        assert found is not None
        held_out = pa.concat_tables(found[1]).sort_by("id")
        return found[0], whole(held_out["id"]), to_rows(held_out["facts"])


_Survey = tuple[Ints, list[pa.Table]]


def _survey(plan: Plan, table: pa.Table) -> _Survey:
    entries = plan.entries(to_rows(table["facts"]))
    is_own = (entries.channel == Channel.OWN) & (entries.value < plan.values)
    own = plan.rows(len(table), entries.where(is_own))
    held = Lists(own.start, own.key)
    votes = np.zeros(plan.values, np.int64)
    np.add.at(votes, held.item, shares(held))
    return votes, [table.filter((held.lengths() > 0) & (plan.fold(whole(table["id"])) > 0))]


def _join_surveys(a: _Survey, b: _Survey) -> _Survey:
    return a[0] + b[0], a[1] + b[1]
