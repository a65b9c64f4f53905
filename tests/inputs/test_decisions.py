"""One list of decisions, alike on both engines, which every command follows."""

import json

import numpy as np
import pandas as pd
import pytest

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
from cspm_spark.inputs import samples
from cspm_spark.inputs.parsing import source
from tests.graphs import ROOT, assert_same_model, flags
from tests.inputs.layouts import IDS, LINKS, PEOPLE, cycle, saved, untidy

EARLIER = ROOT / "tests" / "fixtures" / "model-v1-untidy"


def town(vertices=400):
    """Links follow the soil, and the neighbouring floors."""
    n, draw = np.arange(vertices), np.random.default_rng(0)
    odds = np.where((n[:, None] - n) % 4, 1, 6) * np.where((n[:, None] - n) % 5, 1, 6)
    edges = pd.DataFrame(np.argwhere(np.triu(draw.random(odds.shape) < odds / 200, 1)))
    people = pd.DataFrame({"id": n, "soil": cycle("loam", "sand", "clay", "peat", rows=vertices)})
    return edges.set_axis(["src", "dst"], axis=1), people.assign(floor=n % 5 + 1)


@pytest.fixture(scope="module")
def model():
    return mine(*town(), bins=3, max_merges=3)


def test_the_dry_run_the_manifest_and_the_report_have_one_list(cspm, file, tmp_path):
    file("120\n" + LINKS.to_csv(index=False, header=False), "e/part.csv")
    file("Notes", "e/notes/README.md")
    people = saved(file, PEOPLE.assign(x=cycle("<b>", "<B>", "?", "Birch", "BIRCH")), "a")
    graph = flags(tmp_path / "e", people)
    printed = cspm("mine", *graph, "--dry-run")[1]
    cspm("mine", *graph, "--no-code-table", "--output", tmp_path / "m")
    decisions = json.loads((tmp_path / "m" / "manifest.json").read_text())["decisions"]
    assert [line[10:] for line in printed.splitlines() if "decision: " in line] == decisions
    causes = "in subfolders", "a line of counts", "several spellings", "'?' means no value"
    assert [cause in one for cause, one in zip(causes, decisions, strict=True)] == [True] * 4
    assert (
        report(tmp_path / "m").partition('"decisions">')[2].partition("</ul>")[0].count("<li>") == 4
    )


def test_spark_decides_alike_in_any_order_of_the_rows(spark, file, monkeypatch):
    monkeypatch.setattr(source, "SMALL_BYTES", 0)
    monkeypatch.setattr(samples, "MOST_KEYS", 60)
    edges, people = untidy()
    edges = edges.assign(src=edges.src.map("{:04}".format))
    people = people.assign(user_id=people.id, id=people.id[::-1].to_numpy() + 50)
    found = []
    for step, on in ((1, {}), (-1, {"spark": spark})):
        tables = saved(file, edges[::step], "e"), saved(file, people[::step], "a")
        found.append(mine(*tables, findings=False, max_merges=0, **on))
    assert_same_model(*found)
    assert found[0].manifest["decisions"] == found[1].manifest["decisions"]
    assert len(found[0].manifest["decisions"]) == 7


def test_a_model_of_an_earlier_release_keeps_its_reading():
    assert verify(EARLIER, *untidy()).terms == Model.load(EARLIER).manifest["mixing"]["terms"] > 0
    scored = score(EARLIER, *untidy()).summary
    assert (scored["drift"], scored["unseen_values"], scored["decisions"][1:]) == (0, 0, [])
    new = mine(*untidy(), as_is="edges", code_table=False)
    changes = diff(EARLIER, new, *untidy()).summary
    assert changes["not_compared"] == ["has", "pay", "town"]
    with pytest.raises(InputError, match="took all rows and ids as they were"):
        diff(EARLIER, mine(*untidy(), code_table=False), *untidy())


def test_a_model_decides_what_a_small_table_could_not():
    people = PEOPLE.assign(
        day=cycle("13/01/2020", "02/03/2020", "04/05/2020"), soil=cycle("Loam", "Sand")
    )
    mined = mine(LINKS, people, findings=False, max_merges=0)
    later = people.assign(day=cycle("02/03/2020", "04/05/2020"), soil=cycle("LOAM", "sand", "n/a"))
    assert score(mined, LINKS, later).summary["unseen_values"] == 0
    with pytest.raises(InputError, match=r"the model read 'day' as dates.*categorical='day'"):
        score(mined, LINKS, later.assign(day=cycle("soon", "late")))


@pytest.mark.parametrize(
    "job", [score, members, complete, lambda _, *graph, **o: evaluate(*graph, **o)]
)
def test_every_job_refuses_a_broken_join(model, job):
    edges, people = town()
    with pytest.raises(InputError, match=r"only 30 of the edges' 400 ids.*as_is='join'"):
        job(model, edges, people.assign(id=people.id + 370))


def test_a_join_that_is_far_worse_than_the_models(model):
    edges, people = town()
    broken = people.assign(id=people.id + 240)
    with pytest.raises(InputError, match="only 160 of"):
        score(model, edges, broken)
    assert score(model, edges, broken, as_is="join").summary["vertices"] == 400


@pytest.mark.parametrize(
    ("floor", "not_compared"),
    [
        (lambda floor: floor.mask(floor.index == 7, 2.5), []),
        (lambda floor: floor + 0.5, ["floor"]),
        (lambda floor: floor.map("level {}".format), ["floor"]),
        (lambda floor: None, ["floor"]),
    ],
)
def test_an_attribute_that_is_read_otherwise_has_not_changed(model, floor, not_compared):
    edges, people = town()
    people = people.assign(floor=floor(people.floor.astype(float)))
    summary = diff(model, mine(edges, people, bins=3, code_table=False), edges, people).summary
    assert [summary[n] for n in ("changes", "mixing_changes", "not_compared")] == [
        0,
        0,
        not_compared,
    ]


def test_a_vertex_to_complete_must_be_in_the_graph(model):
    with pytest.raises(InputError, match="neither the edges nor the attributes have the id '777'"):
        complete(model, *town(), vertices=[5, 777])
    with pytest.raises(InputError, match="neither the edges nor"):
        complete(model, *town(), vertices=pd.DataFrame({"id": IDS + 1000}))
    guesses = complete(model, *town(), vertices=pd.DataFrame({"id": [5, 777]})).table()
    assert 777 in guesses["id"].to_pylist()
