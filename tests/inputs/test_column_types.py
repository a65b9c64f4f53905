"""Step one of reading: the type of a column."""

import numpy as np
import pandas as pd
import pytest

from cspm_spark import InputError, mine
from cspm_spark.inputs import samples
from tests.inputs.layouts import IDS, LINKS, cycle, saved, understood


def values(file, cells, form="csv", **options):
    """Those of the first vertices, one for each of the cells, and the decisions."""
    table = pd.DataFrame({"id": IDS, "x": cycle(*cells)})
    if form == "long":
        table = pd.DataFrame({"id": IDS, "value": "x=" + table.x})
    _, held, decisions = understood(
        LINKS, saved(file, table, "a") if form == "csv" else table, **options
    )
    found = (sorted(v for n, v in held if n == vertex) for vertex in IDS[: len(cells)])
    return [" ".join(its).replace("x=", "") for its in found], decisions


PLAIN_MEANINGS = {
    "case": (["Bergen", "BERGEN", "bergen ", "Rio", "RIO"], ["Bergen"] * 3 + ["Rio"] * 2),
    "words for nothing": (
        ["ash", "elm", "NA", "\\N", "(null)", "Unknown"],
        ["ash", "elm", *[""] * 4],
    ),
    "none among numbers": (["1", "2", "None", "3"], ["1", "2", "", "3"]),
    "truths": (["t", "No", "TRUE", "0", "y"], ["true", "false", "true", "false", "true"]),
    "day first": (
        ["14.03.1981", "1.2.1990", "1985-01-31"],
        ["1981-03-14", "1990-02-01", "1985-01-31"],
    ),
    "month first": (
        ["3/14/2021", "2/3/2022", "1/1/2020 3:05 PM"],
        ["2021-03-14", "2022-02-03", "2020-01-01 15:05"],
    ),
    "named months": (
        ["3 Mar 2021", "14 Jan 2020", "1 May 2019"],
        ["2021-03-03", "2020-01-14", "2019-05-01"],
    ),
    "days as numbers": (
        ["20211231", "20220101", "20200229"],
        ["2021-12-31", "2022-01-01", "2020-02-29"],
    ),
    "months": (["202112", "202201", "202202"], ["2021-12", "2022-01", "2022-02"]),
    "dollars": (["$54,000", "$1,500.00", "($20)", "-$7"], ["54000", "1500", "-20", "-7"]),
    "euros": (["54.000 €", "1.250 €", "980 €"], ["54000", "1250", "980"]),
    "thousands": (["1,075,000", "850,000", "12"], ["1075000", "850000", "12"]),
    "spaced thousands": (["1 075", "12 850", "120"], ["1075", "12850", "120"]),
    "units": (["1 year", "2 years", "10 years"], ["1", "2", "10"]),
    "per cent": (["5%", "12 %", "40%"], ["5", "12", "40"]),
    "semicolons": (["ash;elm", "elm", "fir; ash", "fir"], ["ash elm", "elm", "ash fir", "fir"]),
    "commas": (
        ["ash, elm", "elm", "elm, fir, oak", "oak"],
        ["ash elm", "elm", "elm fir oak", "oak"],
    ),
    "labels": ([":Plot:Wet", ":Plot", ":Dry"], ["Plot Wet", "Plot", "Dry"]),
    "some brackets": (["['ash', 'elm']", "fir", "[]"], ["ash elm", "fir", ""]),
    "twins in lists": (["Birch|Alder", "alder", "BIRCH"], ["Alder Birch", "Alder", "Birch"]),
}


@pytest.mark.parametrize("form", ["csv", "typed", "long"])
@pytest.mark.parametrize("case", PLAIN_MEANINGS)
def test_the_plain_meaning_is_taken_and_can_be_overridden(file, case, form):
    cells, expected = PLAIN_MEANINGS[case]
    found, decisions = values(file, cells, form)
    assert found == expected
    assert "categorical='x'" in decisions[0] or "keep_values=" in decisions[0]
    as_written = [cell.strip() if form == "csv" else cell for cell in cells]
    assert values(file, cells, form, categorical="x") == (as_written, [])


@pytest.mark.parametrize(
    "cells",
    [
        ["A/G", "G/G", "A/A"],
        ["Manager, Sales", "Manager", "Director, Sales", "Director"],
        ["Paris", "Paris, Texas", "Athens, Ohio", "Rome"],
        ["Rock", "Pop", "Rock/Pop", "Rap/Hip Hop"],
        ["10:30", "30:10", "10"],
        ["ZA", "NA", "BW"],
        ["None", "Hindu", "Muslim"],
        ["+", "-", "0"],
        ["accepted", "refused", "empty"],
        ["1A", "2A", "2B"],
        ["5 km", "300 m", "2 km"],
        ["01234", "00501", "90210"],
        ["-1", "0", "1"],
        ["5", "10", "20", "50", "500"],
        ["0", "1", "2", "3", "7"],
        ["yes", "no"],
        ["T", "F", "N"],
        ["[0, 5]", "(5, 10]", "(10, 20]"],
        ["1.2.3", "1.2.4", "2.0.1"],
        ["201913", "204455", "200000"],
    ],
    ids=str,
)
def test_honest_cells_stay(file, cells):
    assert values(file, cells)[0] == cells


DOUBTS = {
    "order of a date": (
        ["1/2/2020", "3/4/2021", "5/6/2022"],
        ({"time_format": "%d/%m/%Y"}, ["2020-02-01", "2021-04-03", "2022-06-05"]),
        ({"time_format": "%m/%d/%Y"}, ["2020-01-02", "2021-03-04", "2022-05-06"]),
    ),
    "comma": (
        ["1,251", "851", "12,417"],
        ({"decimal_mark": "."}, ["1251", "851", "12417"]),
        ({"categorical": "x"}, ["1,251", "851", "12,417"]),
    ),
    "point": (["1.251", "851", "12.417"], ({"decimal_mark": ","}, ["1251", "851", "12417"])),
    "decimals or lists": (
        ["1,5", "5", "1", "5,1"],
        ({"list_separator": ","}, ["1 5", "5", "1", "1 5"]),
    ),
    "code": (
        ["31", "32", "35", "999"],
        ({"drop_values": "x=999"}, ["31", "32", "35", ""]),
        ({"keep_values": "x=999"}, ["31", "32", "35", "999"]),
    ),
    "two codes": (
        ["1", "2", "3", "8", "9"],
        ({"drop_values": ["x=8", "x=9"]}, ["1", "2", "3", "", ""]),
    ),
    "zero": (["0", "2005", "2006"], ({"drop_values": "x=0"}, ["", "2005", "2006"])),
    "first day": (
        ["1900-01-01", "1990-05-01", "1991-06-01"],
        ({"drop_values": "x=1900-01-01"}, ["", "1990-05-01", "1991-06-01"]),
    ),
    "region": (
        ["NA", "EMEA", "APAC"],
        ({"drop_values": "x=NA"}, ["", "EMEA", "APAC"]),
        ({"keep_values": "x=NA"}, ["NA", "EMEA", "APAC"]),
    ),
    "short codes": (
        ["AA", "Aa", "aa"],
        ({"fold_values": True}, ["aa"] * 3),
        ({"categorical": "x"}, ["AA", "Aa", "aa"]),
    ),
    "longer codes": (["AaBb", "aaBb", "AABB"], ({"categorical": "x"}, ["AaBb", "aaBb", "AABB"])),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_a_doubt_names_the_flag_for_each_meaning(file, case):
    cells, *meanings = DOUBTS[case]
    with pytest.raises(InputError) as refusal:
        values(file, cells)
    for options, expected in meanings:
        assert all(f"{name}={value!r}" in str(refusal.value) for name, value in options.items())
        assert values(file, cells, **options)[0] == expected


@pytest.mark.parametrize("odd", ["2.5", "999", "many", "NA"])
def test_one_odd_cell_stops_no_run(file, odd):
    found, _ = values(file, [odd, *[f"${n % 9 + 20}" for n in range(119)]])
    assert found[1:3] == ["20", "21"]


def test_the_keys_of_objects_are_attributes(file):
    objects = cycle('{"soil": "loam", "has": ["ash", "elm"]}', "{'soil': 'NA', 'has': 'fir'}")
    table = pd.DataFrame({"id": IDS, "more": objects, "zone": "up"})
    held = understood(LINKS, saved(file, table, "a"))[1]
    assert {value for n, value in held if n == 1} == {
        "more.soil=loam",
        "more.has=ash",
        "more.has=elm",
        "zone=up",
    }
    assert {value for n, value in held if n == 2} == {"more.has=fir", "zone=up"}


def test_a_decimal_comma_is_cut(file):
    found, _ = values(file, ["1,57", "1,8", "1,94", "2"], bins=2)
    assert found == ["(-inf, 1.94)"] * 2 + ["[1.94, inf)"] * 2


def test_twins_among_more_values_than_are_sampled(file, monkeypatch):
    monkeypatch.setattr(samples, "MOST_KEYS", 20)
    cells = [f"{word}{n}" for n in range(59) for word in ("Town", "TOWN")] + ["n/a"]
    assert values(file, cells)[0] == [cell.lower() for cell in cells[:-1]] + [""]


def test_an_open_band_has_its_place_among_bins():
    bands = ["<5", "[5,10)", "[10,15)", "[15,20)", "20+"]
    people = pd.DataFrame({"id": range(500), "age": cycle(*bands, rows=500)})
    steps = abs(np.arange(500)[:, None] % 5 - np.arange(500) % 5)
    pairs = np.argwhere(np.triu(np.random.default_rng(1).random((500, 500)) < 0.03 / 3.0**steps, 1))
    terms = mine(pd.DataFrame(pairs, columns=["src", "dst"]), people, code_table=False).mixing()
    assert sorted(terms["kind"].to_pylist()) == ["near", "same"]
    assert terms["odds"].to_pylist() == pytest.approx([3, 3], rel=0.2)
