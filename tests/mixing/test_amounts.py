"""Weights and activity, on graphs whose laws are known."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cspm_spark import InputError, diff, mine, report, verify
from tests.graphs import INSIGHTS, paths

PEOPLE = 300
RANDOM = np.random.default_rng(0)
TEAM, LEVEL = RANDOM.integers(5, size=PEOPLE), RANDOM.integers(6, size=PEOPLE)
BOSS = RANDOM.random(PEOPLE) < 0.2
CELLS = pd.DataFrame(
    {
        "id": range(PEOPLE),
        "team": np.array([*"abcde"])[TEAM],
        "level": LEVEL,
        "role": np.where(BOSS, "boss", np.array(["x", "y", "z"])[RANDOM.integers(3, size=PEOPLE)]),
    }
)


def payments(odds, share=1.0, seed=1):
    """Each level sends 1.5 times as much, and bosses get 3 times as much. Who pays whom at all is
    chance."""
    random = np.random.default_rng(seed)
    src, dst = np.nonzero((random.random((PEOPLE, PEOPLE)) < share) & ~np.eye(PEOPLE, dtype=bool))
    sends, gets = random.lognormal(0, 0.3, (2, PEOPLE))
    mean = (sends * 1.5**LEVEL)[src] * (gets * 3.0**BOSS)[dst] * odds ** (TEAM[src] == TEAM[dst])
    return pd.DataFrame({"src": src, "dst": dst, "paid": mean * random.gamma(2, 0.5, len(src))})


def weighed(edges, **options):
    return mine(
        edges, CELLS, **{"directed": True, "weight_column": "paid", "code_table": False} | options
    )


@pytest.mark.parametrize(("odds", "share"), [(5, 1.0), (5, 0.05), (1, 0.3)])
def test_terms_and_activity_speak_of_amounts(odds, share):
    model = weighed(payments(odds, share))
    terms = model.mixing().to_pylist()
    assert [(term["kind"], term["attribute"]) for term in terms] == [("same", "team")] * (odds > 1)
    assert all(term["odds_low"] < odds < term["odds_high"] < 1.5 * odds for term in terms)
    assert ("the same team multiplies the amount of a link by" in str(model)) == (odds > 1)
    rows = {(r["value"] or r["attribute"], r["direction"]): r for r in model.activity().to_pylist()}
    assert rows.keys() == {("level", "out"), ("role=boss", "in")}
    for name, factor in ((("level", "out"), 1.5), (("role=boss", "in"), 3)):
        assert rows[name]["factor"] == pytest.approx(factor, rel=0.15)
        assert rows[name]["factor_low"] < rows[name]["factor"] < rows[name]["factor_high"]


@pytest.mark.parametrize("odds", [1, 5])
def test_one_huge_amount_neither_makes_a_term_nor_hides_one(odds):
    edges = payments(odds, 0.1)
    edges.loc[edges.index[TEAM[edges.src] != TEAM[edges.dst]][7], "paid"] = 1e15
    model = weighed(edges)
    assert model.mixing()["odds"].to_pylist() == pytest.approx([5] * (odds > 1), rel=0.15)
    assert sorted(model.activity()["attribute"].to_pylist()) == ["level", "role"]


def test_rows_add_up_and_empty_ones_are_counted_on_both_engines(on):
    edges = payments(5, 0.05).assign(paid=lambda e: e.paid.round() + 2, kind=lambda e: e.src % 2)
    edges = edges[edges.src < edges.dst]
    back = edges.rename(columns={"src": "dst", "dst": "src"}).assign(paid=1)
    none = pd.DataFrame(
        {"src": [1, 2, 3], "dst": [900, 901, 902], "paid": [0, None, None], "kind": 0}
    )
    rows = pd.concat([edges.assign(paid=edges.paid - 1), back, none]).sample(frac=1, random_state=0)
    typed = {"directed": False, "edge_type_column": "kind"}
    model, expected = weighed(rows, **typed, **on, partitions=3), weighed(edges, **typed)
    assert len(model.mixing()) == 2
    assert [model.table(name) for name in INSIGHTS] == [expected.table(name) for name in INSIGHTS]
    assert model.manifest["input"]["vertices"] == PEOPLE
    counts = model.manifest["reading"]["weights"]
    assert (counts["edges_with_null_weight"], counts["edges_with_zero_weight"]) == (2, 1)


def test_verify_diff_and_resume_heed_the_weights(tmp_path):
    weak, strong = payments(2, 0.1), payments(6, 0.1)
    old, new = weighed(weak, output=tmp_path / "m"), weighed(strong)
    assert verify(old, weak, CELLS).terms == 1
    assert diff(old, new, strong, CELLS).table("mixing")["change"].to_pylist() == ["stronger"]
    assert "amount of a link" in report(new)
    with pytest.raises(InputError, match="exists"):
        weighed(strong, output=tmp_path / "m", resume=True)


@pytest.mark.parametrize(
    ("cell", "condition"),
    [
        ("-2", "paid > 0"),
        (np.inf, "paid < 1e308"),
        ("inf", "paid != 'inf'"),
        ("1,5", "paid != '1,5'"),
    ],
)
def test_a_bad_weight_is_refused_with_its_row_and_a_way_on(cell, condition):
    paid = ["1", cell, "2.5", "NA"] if isinstance(cell, str) else [1, cell, 2.5, None]
    edges = pa.table({"src": [1, 2, 3, 4], "dst": [2, 3, 4, 5], "paid": paid})
    with pytest.raises(InputError, match="from '2' to '3'") as refusal:
        weighed(edges)
    assert f"edges_where={condition!r}" in str(refusal.value)
    assert weighed(edges, edges_where=condition).manifest["input"]["edges"] == 2


def test_degrees_with_a_heavy_tail_give_their_true_factors_and_no_others():
    """Users of one plan have twice the links. Items are the other side, with more links each."""
    random, size, covered = np.random.default_rng(0), 3000, 0
    for _ in range(5):
        plan, noise = random.integers(4, size=size), random.integers(60, size=size)
        degree = random.poisson(random.lognormal(0.5, 1.2, size) * np.where(plan, 1, 2))
        edges = pa.table(
            {"src": np.arange(size).repeat(degree), "dst": random.integers(2000, size=degree.sum())}
        )
        users = pa.table(
            {"id": range(size), "plan": np.array([*"pqrs"])[plan], "town": [f"t{n}" for n in noise]}
        )
        items = pa.table({"id": range(2000), "kind": [*"uv"] * 1000})
        model = mine(
            edges, [users, items], bipartite=True, attributes_of=["src", "dst"], code_table=False
        )
        (row,) = model.activity().to_pylist()
        assert (row["attribute"], row["value"], row["direction"]) == ("plan", "plan=p", None)
        covered += row["factor_low"] < 2 < row["factor_high"] < 3
    assert covered >= 4


def test_partners_are_asked_for_advice_more(real_data, cspm, tmp_path):
    mine(*paths(real_data / "lawyers"), directed=True, output=tmp_path / "m")
    printed = cspm("mixing", tmp_path / "m", "--table", "activity")[1]
    assert "status=partner multiplies the number of incoming links by 2." in printed
    assert printed in cspm("mixing", tmp_path / "m")[1]
