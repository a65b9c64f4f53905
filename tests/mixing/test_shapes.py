"""Graphs whose law is known, in the shapes and with the columns that can mislead a fit."""

import json
import math
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.shapes import SHAPES, judge, linked, mined
from benchmarks.towns import terms_of
from cspm_spark import members, mine, report, verify
from cspm_spark.engines import sampling

SIZE = 600
IDS = np.arange(SIZE)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def words(codes):
    return np.char.add("v", np.asarray(codes).astype(str))


def quick(edges, columns, **options):
    return mine(edges, pa.table({"id": IDS, **columns}), code_table=False, **options)


def test_true_odds_lie_in_their_intervals_and_nothing_else_is_listed():
    counts = Counter()
    for shape in SHAPES.values():
        counts.update(judge(model := mined(shape, 0), shape))
        for row in model.mixing().to_pylist():
            assert row["odds"] == pytest.approx(shape.odds, rel=0.25)
            assert row["odds_high"] / row["odds_low"] < (2 if shape.size < 100 else 1.3)
    assert (counts["found"], counts["false"]) == (7, 0)
    assert counts["covered"] >= 5  # true 95% intervals do worse once in 250 times


def years(ages):
    return np.datetime64("2001-03-04") + 7 * ages


BANDS = ["under 18", "18-24", "25 to 34", "35\u201344", "45-54 years", "55+"]


@pytest.mark.parametrize(
    ("ages", "spell", "options", "step", "unit"),
    [
        ([*range(8, 12), *range(20, 24)], lambda a: a, {}, 1, "of 1,"),
        (range(9), lambda a: 5 * a, {}, 5, "of 5,"),
        (range(6), lambda a: np.array(BANDS)[a], {}, 1, "1 band"),
        (range(9), lambda a: np.where(IDS % 100, a.astype(str), "secret"), {}, 1, "of 1,"),
        (range(9), years, {}, 7, "7 days"),
        (range(6), lambda a: years(a).astype(str), {"bins": 60, "continuous": ["age"]}, 1, "1 bin"),
        (range(6), lambda a: 1.76e9 + 600.5 * a, {"bins": 60}, 1, "1 bin"),
    ],
)
def test_near_measures_distance_however_it_is_written(random, ages, spell, options, step, unit):
    age = random.choice(ages, SIZE)
    edges = linked(random, -np.log(1.5) * abs(age[:, None] - age).clip(1), 20)
    model = quick(edges, {"age": spell(age)}, **options)
    (term,) = model.mixing().to_pylist()
    assert (term["kind"], term["step"]) == ("near", step)
    assert term["odds"] == pytest.approx(1.5, rel=0.06)
    assert unit in str(model)
    assert verify(model, edges, pa.table({"id": IDS, "age": spell(age)})).terms == 1


@pytest.mark.parametrize("reach", [3, 8])
def test_near_reaches_as_far_as_the_effect(random, reach):
    age = random.integers(20, size=SIZE)
    model = quick(linked(random, -0.5 * abs(age[:, None] - age).clip(1, reach), 40), {"age": age})
    assert terms_of(model).keys() == {("near", "age")}
    assert f"up to {reach} steps apart" in str(model)


def test_many_whole_numbers_get_a_round_step(random):
    days = random.integers(3000, size=SIZE)
    model = quick(linked(random, -abs(days[:, None] - days) / 500, 20), {"days": days})
    (term,) = model.mixing().to_pylist()
    assert (term["step"], term["odds"]) == (100, pytest.approx(math.exp(0.2), rel=0.02))


@pytest.mark.parametrize("spell", [words, np.asarray])
def test_if_no_link_crosses_the_interval_is_open(cspm, tmp_path, random, spell):
    farm = IDS // 20
    edges = linked(random, np.where(farm[:, None] == farm, 0, -np.inf), 5)
    model = quick(edges, {"farm": spell(farm)}, output=tmp_path / "m")
    (term,) = model.mixing().to_pylist()
    assert (term["kind"], term["odds_high"], term["odds_low"] > 30) == ("same", math.inf, True)
    assert "no link was seen that crosses" in str(model)
    assert "at least" in report(model)
    assert json.loads(cspm("mixing", tmp_path / "m", "--format", "json")[1])[0]["odds_high"] is None


def test_a_trait_of_whole_networks_is_no_term(on, random):
    """Nor does it matter which engine finds the pieces, or how often an edge is listed."""
    school, sex = IDS // 25, random.integers(2, size=SIZE)
    edges = linked(random, np.where(school[:, None] == school, sex[:, None] == sex, -np.inf), 6)
    columns = {"sex": words(sex), "faith": words(school % 3)}
    model = quick(edges, columns)
    assert terms_of(model).keys() == {("same", "sex")}
    assert "falls into 24 separate networks" in str(model)
    twice = pa.concat_tables([edges, edges.rename_columns(["dst", "src"]).select(["src", "dst"])])
    assert quick(twice, columns).mixing() == model.mixing()
    found = quick(edges, columns, partitions=3, **on)
    assert (found.mixing(), found.manifest["mixing"]) == (model.mixing(), model.manifest["mixing"])


def test_a_value_that_draws_the_blank_ones_avoids_nobody(random):
    trade, blank = random.integers(5, size=SIZE), random.random(SIZE) < 0.3
    draws = np.outer((trade == 0) & ~blank, blank)
    edges = linked(random, np.log(4) * (draws | draws.T), 30)
    assert not terms_of(quick(edges, {"trade": pa.array(words(trade), mask=blank)}))


def test_a_column_of_truth_values_reads_well(random):
    partner = random.random(SIZE) < 0.5
    model = quick(linked(random, 1.0 * (partner[:, None] == partner), 10), {"partner": partner})
    assert "Agreeing on partner multiplies the odds" in str(model)
    assert "same partner" not in report(model)


def test_importance_is_of_all_links_however_they_were_sampled(random, monkeypatch):
    """A rare attribute is the stronger, and has most of a small sample."""
    year, club = random.integers(4, size=SIZE), np.where(IDS < 200, IDS // 5, -1)
    clubmates = (club[:, None] == club) & (club >= 0)
    edges = linked(random, 1.5 * (year[:, None] == year) + 4.5 * clubmates, 40)
    columns = {"year": words(year), "club": pa.array(words(club), mask=club < 0)}
    whole = quick(edges, columns).importance().to_pydict()
    monkeypatch.setattr(sampling, "SPREAD_ARCS", 3000)
    sampled = quick(edges, columns).importance().to_pydict()
    assert whole["attribute"] == sampled["attribute"] == ["year", "club"]
    assert sampled["share"] == pytest.approx(whole["share"], abs=0.05)


def test_users_are_compared_with_users(random):
    sex, genre = random.integers(2, size=SIZE), random.integers(5, size=200)
    user, film = np.nonzero(
        random.random((SIZE, 200)) < np.where(np.outer(sex, genre == 0), 0.2, 0.08)
    )
    sides = [
        pa.table({"user": IDS, "sex": words(sex)}),
        pa.table({"film": range(200), "genre": words(genre)}),
    ]
    graph = pa.table({"user": user, "film": film}), sides
    options = {"bipartite": True, "src_column": "user", "dst_column": "film", "code_table": False}
    model, directed = mine(*graph, **options), mine(*graph, **options, directed=True)
    both, one_way = (
        m.findings(core="sex=v1", mirrors=True).to_pylist()[0] for m in (model, directed)
    )
    seen = (
        np.bincount(user, genre[film] == 0) * len(user)
        > np.bincount(user) * (genre[film] == 0).sum()
    )
    assert (both["leaves"], both["frequency"]) == (["genre=v0"], seen[sex == 1].sum())
    assert both["lift"] == pytest.approx(one_way["lift"])
    assert verify(model, *graph).findings == len(model.findings(mirrors=True))
    assert (
        sum(members(model, *graph, rank=[both["rank"]]).table()["matches"].to_pylist())
        == both["frequency"]
    )
