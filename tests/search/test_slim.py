from collections import Counter, defaultdict
from math import log2

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cspm_spark import Model, mine, score, verify
from cspm_spark.arrays.csr import CsrLists, offsets, sum_rows
from cspm_spark.engines import coresets
from cspm_spark.search import slim
from tests.graphs import assert_same_model, bundled, paths, tables
from tests.reference import greedy_cover

baskets = st.lists(
    st.tuples(st.frozensets(st.sampled_from("abcdefg"), min_size=1), st.integers(1, 9)),
    min_size=2,
    max_size=10,
).map(lambda drawn: [values for values, times in drawn for _ in range(times)])


def ring(held):
    edges = [(vertex, (vertex + 1) % len(held)) for vertex in range(len(held))]
    return tables(edges, [(v, value) for v, values in enumerate(held) for value in values])


def slim_bits(held, table):
    holders = Counter(value for values in held for value in values)
    usage = Counter(used for values in held for used in greedy_cover(values, table))
    return sum(
        (n + 1) * log2(usage.total() / n) + sum(log2(holders.total() / holders[v]) for v in used)
        for used, n in usage.items()
    )


@settings(max_examples=60)
@given(held=baskets, partitions=st.integers(1, 3))
def test_the_cover_is_lossless_ordered_and_pruned(held, partitions, tmp_path_factory):
    folder = tmp_path_factory.mktemp("slim")
    model = mine(*ring(held), coresets="slim", positions=True, output=folder, partitions=partitions)
    stored = model.table("coresets").to_pylist()
    table = [frozenset(row["values"]) for row in stored]
    cores = defaultdict(set)
    for row in model.table("inverted_database").to_pylist():
        cores[row["id"]].add(frozenset(row["core"]))
    for vertex, values in enumerate(held):
        assert sorted(value for core in cores[vertex] for value in core) == sorted(values)
        assert cores[vertex] == set(greedy_cover(values, table))
    usage = Counter(core for used in cores.values() for core in used)
    assert [row["usage"] for row in stored] == [usage[core] for core in table]
    assert table == sorted(table, key=lambda c: (-len(c), -sum(c <= h for h in held), sorted(c)))

    bits = slim_bits(held, table)
    assert bits <= slim_bits(held, [core for core in table if len(core) == 1]) + 1e-6
    for core in (core for core in table if len(core) > 1):
        assert slim_bits(held, [other for other in table if other != core]) > bits - 1e-6
    assert verify(model, *ring(held)).vertices == len(held)


@settings(max_examples=60)
@given(held=baskets, sets=baskets, order=st.randoms(use_true_random=False))
def test_each_trial_gives_the_exact_gain(held, sets, order):
    values = sorted(frozenset().union(*held))
    several = sorted({s for s in sets if len(s) > 1 and s <= set(values)}, key=sorted)
    everything = [*several, *map(frozenset, values)]
    in_table = np.array([len(s) == 1 or order.random() < 0.5 for s in everything])
    table = [s for s, kept in zip(everything, in_table, strict=True) if kept]

    def lists(rows):
        items = [values.index(value) for row in rows for value in sorted(row)]
        return CsrLists(offsets(np.array([len(row) for row in rows])), np.array(items, np.uint32))

    frequency = np.bincount(lists(held).item)
    asked = coresets.Itemsets.of(lists(everything), frequency)
    tried = np.arange(len(several), dtype=np.uint32)
    changes = slim.count_changes(lists(held), asked, in_table, tried)
    changes = sum_rows(
        CsrLists.of([[n] for n in range(len(changes.start) - 1)]), changes, 2 * len(in_table)
    )
    usage = Counter(used for row in held for used in greedy_cover(row, table))
    spelling = asked.sets.sums(np.log2(frequency.sum() / frequency))
    usages = slim.Usages(np.array([usage[s] for s in everything]), spelling)
    before = slim_bits(held, table)
    assert slim.encoded_bits(usages) == pytest.approx(before)
    for toggled, gain in zip(several, slim.exact_gains(changes, usages), strict=True):
        after = [s for s in everything if (s in table) != (s == toggled)]
        assert gain == pytest.approx(before - slim_bits(held, after), abs=1e-6)


def test_planted_bundles_become_cores_on_both_engines(on, tmp_path, cspm):
    graph, folder = bundled(), tmp_path / "model"
    model = mine(*graph, coresets="slim", partitions=3, positions=True, output=folder, **on)
    assert_same_model(Model.load(folder), mine(*graph, coresets="slim"))
    (best,) = model.top(1, core="bass").to_pylist()
    assert {"bass", "drums"} <= set(best["core"])
    assert {"mic", "piano", "voice"} <= set(best["leaves"])
    positions = pq.read_table(folder / "inverted_database")
    assert len(positions) == sum(model.table()["frequency"].to_pylist())
    assert "{bass, drums" in cspm("show", folder, "--core", "drums")[1]
    data_bits = verify(model, *graph, **on).data_bits
    assert score(model, *graph, **on).summary["bits"] == pytest.approx(data_bits)


def test_a_value_that_is_never_alone_can_still_be_covered():
    edges, rows = bundled()
    model = mine(edges, rows, coresets="slim")
    usages = model.table("coresets").select(["values", "usage"]).to_pylist()
    assert {"values": ["bass"], "usage": 0} in usages
    alone = score(model, edges, rows.filter(pa.compute.not_equal(rows["value"], "drums")))
    assert 0 < alone.summary["bits"] < float("inf")


@pytest.mark.parametrize("name", ["usflight", "dblp", "dblp-trend", "deezer-ro"])
def test_real_graphs_verify(real_data, name):
    model = mine(*paths(real_data / name), coresets="slim")
    assert max(map(len, model.table()["core"].to_pylist())) > 1
    assert verify(model, *paths(real_data / name)).astars == model.manifest["astars"]
