"""Leaves that are values seen over a type of edge."""

from math import log2

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from benchmarks.planted import plant
from cspm_spark import (
    InputError,
    Model,
    complete,
    diff,
    evaluate,
    members,
    mine,
    report,
    score,
    verify,
)
from tests.graphs import PAPER, SAMPLE, assert_same_model, flags, tables

TYPED = {"edge_type_column": "type"}


def typed(edges, types):
    return edges.append_column("type", [[types] * len(edges) if isinstance(types, str) else types])


@pytest.fixture(scope="module")
def shop():
    """Patterns hold over `buys`. `follows` is three times as frequent, random, and has hubs."""
    (edges, rows), planted = plant(0, 10_000, 200, 3)
    random = np.random.default_rng(1)
    busy = np.repeat(np.asarray(rows["id"]), 1 + 9 * np.asarray(pc.equal(rows["value"], "v3")))
    noise = pa.table({end: random.choice(busy, 3 * len(edges)) for end in ("src", "dst")})
    graph = pa.concat_tables([typed(edges, "buys"), typed(noise, "follows")]), rows
    return graph, planted, mine(*graph, max_merges=30, **TYPED)


def test_a_pattern_is_listed_with_its_type_and_nothing_over_the_random_one(shop):
    _, planted, model = shop
    found = model.findings(mirrors=True).to_pylist()
    expected = {(core, frozenset(f"buys:{leaf}" for leaf in leaves)) for core, leaves in planted}
    assert expected <= {(row["core"][0], frozenset(row["leaves"])) for row in found}
    assert all(leaf.startswith("buys:") for row in found for leaf in row["leaves"])
    assert len(model.findings()) == len(planted)
    leaf = found[0]["leaves"][0]
    for spelling in (leaf, leaf.removeprefix("buys:")):
        assert model.findings(leaf=spelling).to_pylist() == found[:1]


def test_types_dealt_to_noise_give_nothing():
    (edges, rows), _ = plant(0, 6000, 120, 0)
    types = np.random.default_rng(0).choice(list("abc"), len(edges))
    assert not len(mine(typed(edges, types), rows, max_merges=0, **TYPED).findings())


@pytest.mark.parametrize("options", [{}, {"directed": True, "coresets": "slim"}])
def test_a_single_type_is_the_untyped_graph(options):
    edges, rows = map(pq.read_table, SAMPLE)
    one, plain = mine(typed(edges, "t"), rows, **options, **TYPED), mine(edges, rows, **options)
    assert one.manifest["description_length"] == plain.manifest["description_length"]
    for name in ("astars", "merges", "findings", "standard_table", "rounds"):
        assert str(one.table(name).to_pylist()).replace("'t:", "'") == str(
            plain.table(name).to_pylist()
        )


def test_both_engines_agree_downstream(on, shop, tmp_path):
    graph, _, expected = shop
    mine(*graph, max_merges=30, output=tmp_path / "m", positions=True, partitions=3, **TYPED, **on)
    model = Model.load(tmp_path / "m")
    assert_same_model(model, expected)
    assert model.table("typed_leaves") == expected.table("typed_leaves")
    assert verify(model, *graph, **on).findings == len(model.table("findings"))
    assert score(model, *graph, **on).summary["drift"] == 0
    matches = [
        row["matches"] for row in members(model, *graph, partitions=2, **on).summary["findings"]
    ]
    assert matches == model.findings()["frequency"].to_pylist()
    assert "buys:" in report(model)


def test_a_type_that_has_gone_and_one_that_is_new(shop):
    (edges, rows), _, model = shop
    edges = edges.set_column(2, "type", pc.replace_substring(edges["type"], "buys", "asks"))
    found = diff(model, mine(edges, rows, max_merges=0, **TYPED), edges, rows).to_pandas()
    assert {(row.change, row.leaves[0][:4]) for row in found.itertuples()} == {
        ("gone", "buys"),
        ("new", "asks"),
    }
    assert score(model, edges, rows).summary["unseen_lines"] > 0
    assert members(model, edges, rows).summary["rows"] == 0


def test_leaves_their_codes_and_their_spellings(on, caplog):
    edges, rows = tables(
        [(1, 2), (1, 2), (2, 1), (1, 3), (1, 3), (2, 3)], [(1, "x"), (2, "b:c"), (3, "c")]
    )
    edges = typed(edges, ["a", "a:b", "a", "a:b", "a", None])
    model = mine(edges, rows, max_merges=0, **TYPED, **on)
    leaves = {row["leaf"]: row for row in model.table("typed_leaves").to_pylist()}
    assert len(leaves) == 6
    assert list(leaves) == sorted(leaves)
    assert [(leaves[n]["type"], leaves[n]["value"]) for n in ("a:b:c", r"a\:b:c")] == [
        ("a", "b:c"),
        ("a:b", "c"),
    ]
    assert leaves["a:x"]["code_bits"] == pytest.approx(log2(3) + log2(4 / 2))
    around = {row["leaves"][0] for row in model.top(core="x").to_pylist()}
    assert around == {"a:b:c", "a:c", r"a\:b:b:c", r"a\:b:c"}
    assert model.manifest["reading"]["edge_types"]["edges_with_null_type"] == 1
    assert "is empty for 1 edge" in caplog.text


@pytest.mark.parametrize("column", [None, "type"])
def test_both_directions(on, column):
    # Those with a point to b, and c to d. The rest point to anyone who holds g or h.
    arcs = [(v, v + 1) for v in range(0, 400, 2)] + [(v, v + 200) for v in range(400, 600)]
    values = [*"abcd" * 100, *"ef" * 100, *"gghh" * 50]
    edges, rows = tables(arcs, list(enumerate(values)))
    graph, (out, back) = (typed(edges, "t"), rows), ("t:", "<t:") if column else ("out:", "in:")
    options = {"edge_type_column": column, "both_directions": True}
    model = mine(*graph, directed=True, **options, **on)
    found = {(row["core"][0], *row["leaves"]) for row in model.findings(mirrors=True).to_pylist()}
    assert found == {("a", out + "b"), ("c", out + "d"), ("b", back + "a"), ("d", back + "c")}
    assert model.manifest["findings"] == {"listed": 2, "mirrors": 2}
    assert verify(model, *graph).findings == 4
    assert members(model, *graph).summary["rows"] == 200


@pytest.mark.parametrize("name", ["relationship", ":TYPE", "~label"])
def test_an_ignored_column_of_types_is_pointed_out_and_the_advice_works(cspm, tmp_path, name):
    edges = typed(PAPER[0], list("aabbc")).rename_columns(["src", "dst", name])
    pyarrow.csv.write_csv(edges, tmp_path / "e.csv")
    pq.write_table(PAPER[1], tmp_path / "a")
    command = ["mine", *flags(tmp_path / "e.csv", tmp_path / "a"), "--dry-run"]
    assert all(
        f"depend on {name!r}; --weight-column, --edge-type" in text for text in cspm(*command)[1:]
    )
    _, printed, _ = cspm(*command, "--edge-type-column", name, "--edge-types", "a", "c")
    assert "edges by kind: 'a:' 2, 'c:' 1" in printed


def test_refusals():
    graph = typed(PAPER[0], "t"), PAPER[1]
    many = typed(pa.table({"src": range(99), "dst": range(1, 100)}), [*range(99)])
    unknown = {"edge_type_column": "type", "edge_types": "u"}
    for message, refused in {
        "more than 32 types.*edge_types": lambda: mine(many, PAPER[1], **TYPED),
        "names 'u', but .* has 't'": lambda: mine(*graph, **unknown),
        "needs directed=True": lambda: mine(*graph, both_directions=True),
        "as when the model was mined": lambda: score(mine(*graph), *graph, **TYPED),
        "cannot use edge types; mine": lambda: complete(mine(*graph, **TYPED), *graph),
        "cannot use edge types; evaluate": lambda: evaluate(*graph, **TYPED),
    }.items():
        with pytest.raises(InputError, match=message):
            refused()
