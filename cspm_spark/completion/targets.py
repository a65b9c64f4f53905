"""Which vertices to complete, and another model's scores for them."""

import operator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.arrays.ragged_arrow import as_ids, to_rows, whole
from cspm_spark.completion import methods
from cspm_spark.completion.evidence import Channel, Entries, Plan
from cspm_spark.dataflow.partitions import Frame, union_over
from cspm_spark.engines.network import state
from cspm_spark.errors import InputError, listed
from cspm_spark.progress import log


@dataclass(frozen=True)
class Targets:
    chosen: Frame | None = None  # ids; without them, all vertices that have no attributes
    baseline: Frame | None = None
    blank: Frame | None = None  # ids with an empty value: without an edge, no network has them

    def states(self, plan: Plan, values: pa.Array) -> list[Frame]:
        steps = (
            (self.chosen, partial(_mark, plan, Channel.CHOSEN)),
            (self.blank, partial(_mark, plan, Channel.BLANK)),
            (self.baseline, partial(_list_scores, plan, values)),
        )
        return [frame.map(step) for frame, step in steps if frame]


def check_baseline(baseline: Frame, evidence: Frame, plan: Plan, values: pa.Array) -> None:
    if unknown := union_over(baseline, "match values", partial(_unknown_values, values)):
        log.warning(
            "ignoring values of the baseline that the graph lacks: %s", listed(sorted(unknown))
        )
    if not evidence.fold("check the baseline", partial(_count_scores, plan, values), operator.add):
        raise InputError(
            "the baseline scores no known value of any vertex to complete; "
            "check that its ids and values are spelled as the graph's"
        )


def _unknown_values(values: pa.Array, scores: pa.Table) -> list[str]:
    named = scores["value"].drop_null().unique()
    return list(named.filter(pc.invert(pc.is_in(named, values)))[:20].to_pylist())


def _mark(plan: Plan, channel: Channel, table: pa.Table) -> pa.Table:
    ids = whole(table["id"].drop_null())
    return state(ids, plan.rows(len(ids), plan.masses(channel, np.ones(len(ids), np.int64))))


def _list_scores(plan: Plan, values: pa.Array, table: pa.Table) -> pa.Table:
    table = table.set_column(1, "value", pc.index_in(table["value"], values)).drop_null()
    ids = pc.dictionary_encode(whole(table["id"]))
    vertex, value = (as_ids(column).astype(np.int64) for column in (ids.indices, table["value"]))
    scores = methods.encoded_scores(np.asarray(table["score"]))
    entries = Entries(vertex, np.full(len(vertex), Channel.BASELINE), value, scores)
    return state(ids.dictionary, plan.rows(len(ids.dictionary), entries))


def _count_scores(plan: Plan, values: pa.Array, table: pa.Table) -> int:
    entries = plan.entries(to_rows(table["facts"]))
    chosen = entries.found_in(Channel.CHOSEN, len(table))
    scores = entries.where((entries.channel == Channel.BASELINE) & chosen[entries.vertex])
    for i in np.flatnonzero(methods.is_repeated(scores.tally))[:1]:
        vertex, value = table["id"][scores.vertex[i]].as_py(), values[scores.value[i]].as_py()
        raise InputError(f"the baseline scores {value!r} twice for vertex {vertex!r}; keep one row")
    return len(scores.tally)
