import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from benchmarks.cells import checked, filled
from benchmarks.scoring import roc_auc
from cspm_spark import InputError, complete, evaluate, mine
from cspm_spark.completion import cells, methods
from tests.graphs import SAMPLE, flags, paths, shop

PEOPLE = 1200


@pytest.fixture(scope="module")
def school():
    """Friends share a house. A class follows from the age. Each friend is popular with one sex,
    whatever their own. Nothing tells the colour."""
    random = np.random.default_rng(0)
    house, age, sex, fans = (random.integers(n, size=PEOPLE) for n in (6, 30, 2, 2))
    u, v = random.integers(PEOPLE, size=(2, 600_000))
    odds = (
        (1 + 9 * (house[u] == house[v]))
        * (1 + 4 * (sex[u] == fans[v]))
        * (1 + 4 * (sex[v] == fans[u]))
    )
    made = random.random(len(u)) < odds / odds.sum() * 15 * PEOPLE
    colour = random.choice(["red", "green", "blue"], PEOPLE, p=[0.6, 0.3, 0.1])
    truth = pd.DataFrame(
        {"house": house, "age": age, "class": age % 7, "sex": sex, "colour": colour}
    )
    truth = truth.astype(str).rename_axis("id")
    shown = truth.mask((random.random(truth.shape) < 0.25) & (truth.columns != "age"))
    graph = pa.table({"src": u[made], "dst": v[made]}), shown.reset_index()
    return mine(*graph, code_table=False), *graph, truth


def in_order(result):
    return result.table().sort_by([("id", "ascending"), ("value", "ascending")]).to_pylist()


@pytest.mark.parametrize(
    ("name", "least"), [("house", 0.97), ("class", 0.97), ("sex", 0.9), ("colour", 0.5)]
)
def test_each_kind_of_clue_is_used_and_the_scores_are_chances(school, name, least):
    model, edges, shown, truth = school
    found = complete(model, edges, shown, fill=name).to_pandas()
    assert list(found.columns) == ["id", "value", "score", "rank"]
    assert set(found.id) == set(shown.id[shown[name].isna()])
    assert found.groupby("id").score.sum().tolist() == pytest.approx([1] * found.id.nunique())
    assert found.groupby("id").score.is_monotonic_decreasing.all()
    first = found[found["rank"] == 1]
    right = np.mean(first.value.to_numpy() == (f"{name}=" + truth[name][first.id]).to_numpy())
    assert right > least
    assert first.score.mean() == pytest.approx(right, abs=0.06)


def test_a_cell_is_judged_without_itself(school):
    """Each is drawn at random, so none may seem likelier than its value is common."""
    model, edges, shown, _ = school
    codes = np.random.default_rng(1).integers(300, size=PEOPLE)
    found = complete(model, edges, shown.assign(code=codes), check=["code", "colour"]).to_pandas()
    assert found.score[found.value.str.startswith("code=")].mean() < 1.5 / 300
    assert found.score[found.value == "colour=blue"].mean() == pytest.approx(0.1, abs=0.03)


def test_wrong_cells_come_first_with_true_reasons(school):
    model, edges, _, truth = school
    wrong = truth.index % 40 == 0
    stored = truth.assign(house=(truth.house.astype(int) + wrong) % 6)
    result = complete(model, edges, stored.reset_index(), check="house")
    found = result.to_pandas().set_index("id").sort_index()
    assert list(found.columns) == ["value", "score", "likeliest", "likeliest_score"]
    assert roc_auc(-found.score.to_numpy(), wrong) > 0.99
    assert (found.likeliest == "house=" + truth.house).mean() > 0.97
    reasons = re.findall(
        r"(\d+) +house=\d +(\d+) of its (\d+) neighbours with a house have house=(\d)", str(result)
    )
    assert [int(vertex) for vertex, *_ in reasons] == found.score.nsmallest(10).index.tolist()
    links = edges.to_pandas()
    for vertex, most, known, house in ([*map(int, reason)] for reason in reasons):
        friends = [*{*links.src[links.dst == vertex], *links.dst[links.src == vertex]} - {vertex}]
        assert (len(friends), (stored.house[friends] == house).sum()) == (known, most)


def test_engines_and_blocks_change_nothing(spark, monkeypatch):
    """Two sides, of which only one has the attribute."""
    monkeypatch.setattr(cells, "_STEPS", (2, 2))  # each takes two of Spark's stages
    edges, (buyers, goods) = shop()
    graph = edges, [buyers.append_column("size", [["s", "m", "l", None] * 60]), goods]
    model = mine(*graph, code_table=False, bipartite=True, attributes_of=["src", "dst"])
    expected = [complete(model, *graph, **{how: "size"}) for how in ("fill", "check")]
    assert {(row["side"], row["id"] % 4) for row in in_order(expected[0])} == {("src", 3)}
    found = complete(model, *graph, check="size", spark=spark, partitions=2)
    assert (in_order(found), str(found)) == (in_order(expected[1]), str(expected[1]))
    monkeypatch.setattr(methods, "BLOCK_CELLS", 500)
    assert in_order(complete(model, *graph, fill="size")) == in_order(expected[0])


def test_a_rare_value_fills_its_cell_and_chosen_vertices_are_heeded(school):
    _, edges, shown, _ = school
    blank = shown.id[shown.house.isna()].tolist()
    shown = shown.assign(house=shown.house.mask(shown.id == blank[0], "annex"))
    model = mine(edges, shown, min_frequency=5, findings=False, max_merges=0)
    found = complete(model, edges, shown, fill="house", vertices=blank[:3], top=1)
    assert sorted(found.table()["id"].to_pylist()) == blank[1:3]


def test_whole_vertices_get_no_second_value_and_the_message_names_fill(school):
    _, edges, shown, _ = school
    model = mine(edges, shown, max_merges=0)
    assert "give fill=['class', 'colour', 'house', 'sex']" in str(complete(model, edges, shown))
    found = complete(model, edges, shown, vertices=range(100), top=50).to_pandas()
    guessed = set(zip(found.id, found.value.str.partition("=")[0], strict=True))
    assert guessed == {(v, name) for v in range(100) for name in shown if pd.isna(shown[name][v])}


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"fill": "hous"}, "'hous', which no vertex has; choose from 'age', 'class'"),
        ({"check": "pets"}, "'pets' has several in 1 cell; keep one"),
        ({"fill": "sex", "check": "sex"}, "give `fill` or `check`"),
        ({"fill": "sex", "method": "astar"}, "only for whole vertices"),
    ],
)
def test_what_cannot_be_filled_is_refused(school, asked, message):
    model, edges, shown, _ = school
    pets = pa.table({"id": [1, 2], "pets": [["cat", "dog"], ["cat"]]})
    with pytest.raises(InputError, match=message):
        complete(model, edges, [shown, pets], **asked)


def test_evaluate_compares_with_the_vote_and_the_commonest_value(school, cspm):
    found = evaluate(*school[1:3], fill=["sex", "house"], splits=2).summary["fill"]
    assert found["sex"]["blend"] > 0.85 > 0.7 > found["sex"]["neighbours"]
    assert found["house"]["neighbours"] > 0.9 > 0.3 > found["house"]["popularity"]
    status, _, error = cspm("evaluate", *flags(*SAMPLE), "--fill", "chess")
    assert (status, "write the values as attribute=value" in error) == (2, True)


def test_a_real_school(real_data):
    graph = [pd.read_parquet(path) for path in paths(real_data / "caltech")]
    found = pd.DataFrame(filled(*graph, ["dorm", "year", "gender"], 0)).mean(numeric_only=True)
    assert found["ours"] > found["vote"] + 0.05
    assert found["mean score"] == pytest.approx(found["ours"], abs=0.05)  # 3 standard errors
    (dorm,) = checked(*graph, ["dorm"], 0)
    assert dorm["AUC"] > max(0.95, dorm["AUC of the vote"])
