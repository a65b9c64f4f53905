"""Mines the graph of events, and turns its a-stars into rules and pairs."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.alarms.direction import AlarmPairs
from cspm_spark.alarms.likelihood import Likelihood
from cspm_spark.alarms.log import EventLog, TimePartition
from cspm_spark.arrays.compiling import Floats, Ints
from cspm_spark.arrays.ragged import CsrLists, from_lists, look_up, to_lists
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.engines.placement import Placement
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.mining.job import mine_graph
from cspm_spark.model.model import Model

_EDGES = pa.schema({"src": pa.int64(), "dst": pa.int64()})
_ATTRIBUTES = pa.schema({"id": pa.int64(), "value": pa.string()})


def _edges(window: int, partition: TimePartition) -> pa.Table:
    """To the first follower of each other alarm. Later ones would add nothing to a cover."""
    event, follower = partition.after(partition.own, window)
    other = partition.alarm[event] != partition.alarm[follower]
    return pa.table([partition.id[event[other]], partition.id[follower[other]]], schema=_EDGES)


def _attributes(partition: TimePartition) -> pa.Table:
    alarm = pc.utf8_lpad(pa.array(partition.alarm[partition.own]).cast(pa.string()), 5, "0")
    return pa.table([partition.id[partition.own], alarm], schema=_ATTRIBUTES)


def mine_events(
    log: EventLog, window: int, placement: Placement, spark: SparkSession | None
) -> Model:
    """Each event is a vertex, whose one value is the number of its alarm."""
    edges, attributes = log.each(partial(_edges, window)), log.each(_attributes)
    graph = Graph(edges, attributes, pa.int64(), spark, directed=True)
    return mine_graph(graph, {"findings": False}, placement)


def rules_and_pairs(
    model: Model, log: EventLog, judged: AlarmPairs, fitted: Likelihood | None
) -> tuple[pa.Table, pa.Table]:
    """By the fitted likelihood, or without one by code length."""
    astars, alarms = model.table(), len(log.names)
    cause = to_lists(astars["core"].cast(pa.list_(pa.int32()))).item.astype(np.int64)
    derived = to_lists(astars["leaves"].cast(pa.list_(pa.int32())))
    rule, frequency = derived.parent_rows(), np.asarray(astars["frequency"])
    keys, pair = np.unique(cause[rule] * alarms + derived.item, return_inverse=True)
    followed = np.bincount(pair, frequency[rule]).astype(np.int64)
    code = np.asarray(astars["code_bits"])
    pair_code = code[rule[np.unique(pair, return_index=True)[1]]]  # a-stars come by code length

    leads, trails, explains, keep = (look_up(keys, judged.key, c) for c in judged[1:])
    if fitted:
        has, unweighted = np.isin(keys, fitted.key), fitted.unweighted[keys % alarms]
        gain, score = (
            np.where(has, look_up(keys, fitted.key, c), unweighted)
            for c in (fitted.gain, fitted.score)
        )
        delay = pa.array(look_up(keys, fitted.key, fitted.delay), mask=~has)
        share, keep = (look_up(keys, fitted.key, c) for c in (fitted.share, fitted.keep))
        # A pair's score is shared out among the a-stars that it occurs in.
        rule_score: Any = np.bincount(rule, (score / followed)[pair] * frequency[rule])
    else:
        gain = delay = share = pa.nulls(len(keys), pa.float64())
        score, rule_score = -pair_code, -code
    rules = {
        "cause": log.names.take(cause),
        "derived": _sorted_names(derived, log.names),
        "score": rule_score,
        "keep": ~np.isin(np.arange(len(astars)), rule[~keep[pair]]),
        **{name: astars[name] for name in ("frequency", "confidence", "lift", "code_bits")},
    }
    pairs = {
        "cause": log.names.take(keys // alarms),
        "effect": log.names.take(keys % alarms),
        "score": score,
        "keep": keep,
        "followed": followed,
        "leads": leads,
        "trails": trails,
        "explains": explains,
        "code_bits": pair_code,
        "gain_bits": gain,
        "delay_seconds": delay,
        "share": share,
    }
    return _ranked(rules, rule_score, frequency), _ranked(pairs, score, followed)


def _sorted_names(lists: CsrLists, names: pa.Array) -> pa.Array:
    place = np.argsort(np.asarray(pc.sort_indices(names)))
    order = np.lexsort((place[lists.item], lists.parent_rows()))
    return from_lists(CsrLists(lists.start, lists.item[order]), names)


def _ranked(columns: dict[str, Any], score: Floats, ties: Ints) -> pa.Table:
    table = pa.table(columns).take(np.lexsort((-ties, -score)))
    return table.add_column(3, "rank", [np.arange(1, len(table) + 1)])


def compare(pairs: pa.Table, known: pa.Table) -> dict[str, Any]:
    """The paper's coverage ratio against K, and how the kept pairs do."""
    true = set(zip(*known.to_pydict().values(), strict=True))
    found = zip(pairs["cause"].to_pylist(), pairs["effect"].to_pylist(), strict=True)
    hit, keep = np.array([pair in true for pair in found]), np.asarray(pairs["keep"])
    steps = {len(true), 10, 25, 50, 100, 150, 200, 300, 500, 1000, len(hit)}
    hits, kept = int(hit[keep].sum()), int(keep.sum())
    return {
        "rules": len(true),
        "coverage": {
            str(k): int(hit[:k].sum()) / len(true)
            for k in sorted(steps)
            if k <= max(len(hit), len(true))
        },
        "precision": hits / max(kept, 1),
        "recall": hits / len(true),
        "f1": 2 * hits / (kept + len(true)),
    }
