"""Step two of reading: which columns are joined, and how their ids are spelled."""

import json
import unicodedata

import numpy as np
import pandas as pd
import pytest

from cspm_spark import InputError
from cspm_spark.inputs import samples
from tests.inputs.layouts import IDS, LINKS, PEOPLE, clean, cycle, saved, understood

NFD = "{}" + unicodedata.normalize("NFD", "é")
# How the edges spell an id, how the attributes do, and how the graph then does.
SPELLINGS = {
    "case": ("P{}@x", "p{}@x", "p{}@x"),
    "padding": ("p{}", "p{}  ", "p{}"),
    "padding and case": ("P{}", " p{}", "p{}"),
    "separate accents": (NFD, "{}é", "{}é"),
    "leading zeros": ("{}", "{:04}", None),
    "separators of thousands": ("{:,}", "{}", None),
    "decimals and exponents": ("{}", "{:.4E}", None),
}


@pytest.mark.parametrize("most_keys", [10_000, 40])
@pytest.mark.parametrize("steps", SPELLINGS)
def test_ids_meet_in_any_spelling(steps, most_keys, monkeypatch):
    monkeypatch.setattr(samples, "MOST_KEYS", most_keys)
    ends, ids, meant = SPELLINGS[steps]
    edges, people = (
        (LINKS * 20).map(ends.format),
        PEOPLE.assign(id=(PEOPLE.id * 20).map(ids.format)),
    )
    links, held, (decision,) = understood(edges, people)
    spelled = (lambda n: meant.format(20 * n)) if meant else (lambda n: 20 * n)
    assert links == {(spelled(a), spelled(b)) for a, b in clean()[0]}
    assert held == {(spelled(n), value) for n, value in clean()[1]}
    assert f"without their {steps}" in decision


def test_ids_that_differ_only_in_case_and_have_a_row_each_stay_apart():
    names = {n: f"{'Qq'[n % 2]}{n // 2}" for n in IDS}
    people = PEOPLE.assign(id=PEOPLE.id.map(names))
    assert len({n for n, _ in understood(LINKS.map(names.get), people)[1]}) == 120
    people = PEOPLE.assign(id=[f"p{n}" for n in IDS[:-1]] + ["P1"])
    with pytest.raises(InputError, match=r"'case'.*would then be one.*as_is='ids'"):
        understood(LINKS.map("P{}".format), people)


SHUFFLED = np.random.default_rng(2).permutation(IDS)
FRIENDS = LINKS.rename(columns={"src": "user_id", "dst": "friend_id"})
COLUMNS = {
    "a row key beside the id": (FRIENDS, PEOPLE.assign(id=SHUFFLED, user_id=IDS)),
    "a row key that meets fewer": (LINKS, PEOPLE.assign(id=IDS + 9, member=IDS)),
    "an id of another name": (LINKS, PEOPLE.rename(columns={"id": "plot"})),
    "a row key before the ends": (
        FRIENDS.reset_index(names="id").assign(created_at="2025-01-01", weight=1),
        PEOPLE,
    ),
    "no usual name at all": (
        FRIENDS.set_axis(["a", "b"], axis=1),
        PEOPLE.rename(columns={"id": "plot"}),
    ),
}


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("case", COLUMNS)
def test_the_columns_that_meet_the_most_ids_are_joined(file, case, as_text):
    tables = [saved(file, t, f"t{n}") if as_text else t for n, t in enumerate(COLUMNS[case])]
    *rows, decisions = understood(*tables)
    assert tuple(rows) == clean()
    assert any("`id_column`" in one or "`src_column`" in one for one in decisions)


@pytest.mark.parametrize("other", [{"rank": SHUFFLED}, {"user_id": IDS}, {"boss_id": IDS // 5 + 1}])
def test_a_column_that_meets_no_more_is_an_attribute(other):
    _, held, decisions = understood(LINKS, PEOPLE.assign(**other))
    assert held > clean()[1]
    assert decisions == []


def test_two_columns_of_ids_that_meet_alike():
    people = PEOPLE.assign(id=SHUFFLED, account_id=IDS)
    with pytest.raises(InputError, match="id_column='id' or id_column='account_id'"):
        understood(LINKS, people)
    assert understood(LINKS, people, id_column="account_id")[1] > clean()[1]


ORDERS = pd.DataFrame({"customer_id": LINKS.src, "product_id": LINKS.dst % 40 + 1})
EGOS = LINKS[LINKS.src <= 25]
DOUBTS = {
    "few ids": (LINKS, PEOPLE.assign(id=IDS + 105), "only 15 of the edges' 120", {"as_is": "join"}),
    "no target": (
        LINKS.assign(dst=LINKS.dst + 500),
        PEOPLE,
        "0% of the targets",
        {"as_is": "join"},
    ),
    "from 0": (LINKS - 1, PEOPLE, "shift by one", {"row_ids": 0}),
    "from 1": (LINKS, PEOPLE.assign(id=IDS - 1), "shift by one", {"row_ids": 1}),
    "two kinds": (ORDERS, PEOPLE, "two kinds of vertex.*bipartite=True", {"as_is": "join"}),
    "followers": (
        LINKS.set_axis(["follower", "followee"], axis=1),
        PEOPLE,
        "directed=True",
        {"directed": False},
    ),
    "contacts": (
        pd.concat([EGOS.assign(dst=(EGOS.dst + n) % 120 + 1) for n in range(3)]),
        PEOPLE,
        "a sample",
        {"directed": True},
    ),
    "empty": (LINKS, [PEOPLE, PEOPLE[:0]], "has no rows", {"as_is": "files"}),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_a_doubt_names_a_flag_that_lets_the_run_go_on(case):
    edges, people, cause, options = DOUBTS[case]
    with pytest.raises(InputError, match=cause) as refusal:
        understood(edges, people)
    assert all(f"{name}={value!r}" in str(refusal.value) for name, value in options.items())
    assert understood(edges, people, **options)[0]


@pytest.mark.parametrize(
    ("edges", "people"),
    [
        (LINKS, PEOPLE[:15]),
        (LINKS, pd.concat([PEOPLE.assign(id=IDS + 120 * n) for n in range(9)])),
        (LINKS - 1, PEOPLE[:-1]),
        (LINKS.set_axis(["author_id", "reviewer_id"], axis=1), PEOPLE),
        (
            pd.concat([LINKS, LINKS[["dst", "src"]].set_axis(["src", "dst"], axis=1)]).set_axis(
                ["follower", "followee"], axis=1
            ),
            PEOPLE,
        ),
    ],
)
def test_honest_tables_are_joined_as_they_are(edges, people):
    assert understood(edges, people)[0] == {*edges.itertuples(index=False, name=None)}


@pytest.mark.parametrize("written", [list, json.dumps, lambda ids: ";".join(map(str, ids))])
def test_a_column_of_neighbours(written):
    sheet = PEOPLE.assign(pals=[written(LINKS.dst[LINKS.src == n].tolist()) for n in IDS])
    assert understood(sheet, sheet, src_column="id", dst_column="pals")[:2] == clean()


def test_a_surveys_code_for_nobody(file):
    sheet = PEOPLE.assign(best=np.roll(IDS, 1), next=np.where(IDS % 2, np.roll(IDS, 2), 0))
    options = {"src_column": "id", "dst_column": ["best", "next"]}
    links, held, (decision,) = understood(*[saved(file, sheet, "a")] * 2, **options)
    assert (len(links), held) == (180, clean()[1])
    assert "'0' means nobody" in decision
    assert len(understood(sheet, sheet, **options, as_is="ids")[0]) == 240
    sheet = sheet.assign(id=IDS % 120)  # now a pupil has that number
    with pytest.raises(InputError, match=r"drop_values=\['best=0', 'next=0'\].*as_is='ids'"):
        understood(sheet, sheet, **options)
    assert len(understood(sheet, sheet, **options, drop_values=["best=0", "next=0"])[0]) == 180


def test_files_without_a_header_that_share_values_are_two_attributes(file):
    bare = [
        file("\n".join(cycle(*cells)), name) for name, cells in (("a.txt", "12"), ("b.txt", "23"))
    ]
    assert {v for _, v in understood(LINKS, bare, row_ids=1)[1]} == {"a=1", "a=2", "b=2", "b=3"}
    assert {v for _, v in understood(LINKS, bare, row_ids=1, as_is="attributes")[1]} == {*"123"}
