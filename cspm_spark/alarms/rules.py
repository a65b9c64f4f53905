"""From the judged pairs to the tables of rules, pairs and marked events."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.alarms.direction import AlarmPairs, best_of_each
from cspm_spark.alarms.likelihood import Likelihood
from cspm_spark.alarms.log import FULL_EXCITATION, Earlier, EventLog, TimePartition
from cspm_spark.arrays.compiling import Floats, Ints
from cspm_spark.arrays.csr import CsrLists, KeyCounts, as_ids, from_lists, look_up, to_lists
from cspm_spark.dataflow.session import SparkSession
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.placement import Placement
from cspm_spark.inputs.graph import Graph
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


LEAST_CHANCE = 0.9
_Explain = Callable[[TimePartition], Earlier]
_ADDED = pa.schema(
    {"event_id": pa.int64(), "explained_by": pa.int64(), "explained_by_alarm": pa.string()}
)


def with_marks(columns: pa.Schema) -> pa.Schema:
    """The added columns give way to the log's own."""
    prefix, taken = "", {name.lower() for name in columns.names}
    while any(prefix + name in taken for name in _ADDED.names):
        prefix += "cspm_"
    return pa.schema([*columns, *(column.with_name(prefix + column.name) for column in _ADDED)])


def marked_log(
    log: EventLog, judged: AlarmPairs, fitted: Likelihood | None, window: int, schema: pa.Schema
) -> Table:
    """An explanation is always earlier, in time or in precedence, so none can lead in a circle."""
    explain: _Explain
    if fitted:
        explain = _probable(fitted, len(log.names), window)
    else:
        kept = KeyCounts(judged.key[judged.keep], judged.explains[judged.keep])
        explain = partial(_most_reliable, kept, _precedence(kept.key, len(log.names)), window)
    mark = partial(_mark, explain, log.names, schema)
    return Table(log.each(mark, partial(_unmarked, schema)), schema)


def _probable(fitted: Likelihood, alarms: int, window: int) -> _Explain:
    """The chance that a cause raised an event is its part of the event's fitted rate."""
    kept = fitted.key[fitted.is_certain() & fitted.keep]  # what chance might give hides nothing
    effects = [fitted.effects[alarm] for alarm in np.unique(kept % alarms).tolist()]
    scales, devices = fitted.scales, fitted.devices

    def explain(partition: TimePartition) -> Earlier:
        asked = np.flatnonzero(partition.own & np.isin(partition.alarm, kept % alarms))
        rows, raised_by = partition.excitation(asked, scales), np.full(len(partition.id), -1)
        device = as_ids(pc.index_in(partition.table["device"], devices)).astype(np.int64)
        entries = CsrLists(rows.start, np.arange(len(rows.key), dtype=np.uint32))
        for effect in effects:
            mine = np.flatnonzero(partition.alarm[asked] == effect.alarm)
            own, events = entries.take(mine), asked[mine]
            key, row = rows.key[own.item].astype(np.int64), own.parent_rows().astype(np.int64)
            part = (
                look_up(key, effect.keys, effect.weights) * rows.tally[own.item] / FULL_EXCITATION
            )
            base = effect.base + look_up(device[events], effect.device, effect.more)
            rate = base + np.bincount(row, part, len(mine))
            cell, place = np.unique(row * alarms + key // (2 * scales.slots), return_inverse=True)
            row, cause = np.divmod(cell, alarms)
            part[key % scales.slots == len(scales.decay) - 1] = 0  # the background
            sure = np.bincount(place, part, len(cell)) >= LEAST_CHANCE * rate[row]
            sure &= np.isin(cause * alarms + effect.alarm, kept)
            raised_by[events[row[sure]]] = cause[sure]
        event, seen = partition.before(raised_by >= 0, partition.start + window)
        right = partition.alarm[seen] == raised_by[event]
        return Earlier(event[right], seen[right])

    return explain


def _precedence(keys: Ints, alarms: int) -> Ints:
    """How many alarms can lead to each. It rises along a rule, unless that is part of a cycle."""
    import networkx

    rules = networkx.empty_graph(alarms, networkx.DiGraph)
    rules.add_edges_from(divmod(key, alarms) for key in keys.tolist())
    return np.array([len(networkx.ancestors(rules, alarm)) for alarm in rules])


def _joined(rows: pa.Table, schema: pa.Schema, marks: list[pa.Array]) -> pa.Table:
    original = [rows[f"c{i}"] for i in range(len(schema) - len(_ADDED))]
    return pa.table([*original, rows["event_id"], *marks], schema=schema)


def _unmarked(schema: pa.Schema, rows: pa.Table) -> pa.Table:
    return _joined(rows, schema, [pa.nulls(len(rows), kind) for kind in _ADDED.types[1:]])


def _most_reliable(
    kept: KeyCounts, precedence: Ints, window: int, partition: TimePartition
) -> Earlier:
    """A cause reaches as far as the window, or for as long as it is active."""
    is_effect = np.isin(partition.alarm, kept.key % partition.alarms)
    event, seen = partition.before(
        partition.own & is_effect, np.maximum(partition.start + window, partition.end), precedence
    )
    keys = partition.pairs(seen, event)
    best = best_of_each(event, kept.at(keys), keys)
    return Earlier(event[best], seen[best])


def _mark(
    explain: _Explain, names: pa.Array, schema: pa.Schema, partition: TimePartition
) -> pa.Table:
    event, seen = explain(partition)
    cause = np.full(len(partition.id), -1)
    cause[event] = seen
    cause = cause[partition.own]
    by = pa.array(partition.id[cause], mask=cause < 0)
    alarm = names.take(pa.array(partition.alarm[cause], mask=cause < 0))
    return _joined(partition.table.filter(partition.own), schema, [by, alarm])
