"""No guess is made in silence, and the advice that is given works."""

import unicodedata

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cspm_spark import InputError, mine, score, verify
from cspm_spark.inputs.columns import values
from tests.graphs import PAPER, read, tables

TREES = "id,value\nash,a\nelm,b\nfir,a\noak,b\n"
EDGES = [("ash", "elm"), ("ash", "fir"), ("elm", "oak")]


@pytest.mark.parametrize(
    ("row", "advice"),
    [
        ("{} pp {}", "--src-column column1 --dst-column column3"),
        ("2020 {} {}", "--src-column column2 --dst-column column3"),
    ],
)
def test_a_doubtful_guess_stops_and_its_advice_works(on, file, row, advice):
    edges, trees = file("\n".join(row.format(*edge) for edge in EDGES), "e"), file(TREES)
    with pytest.raises(InputError, match=f"understood as the edges '.*' -- .*{advice}"):
        read(edges, trees, on)
    _, src, _, dst = advice.split()
    assert read(edges, trees, on, src_column=src, dst_column=dst)[0] == EDGES
    assert len(read(edges, trees, on, edges_format="edgelist")[0]) == 3


def test_a_json_file_of_another_kind_is_no_map_of_neighbours(on, file):
    with pytest.raises(InputError, match="understood as the edges 'things' --"):
        read(file('{"things": [{"a": "ash"}, {"a": "elm"}]}', "e"), file(TREES), on)


def test_a_first_row_that_alone_meets_no_id_is_a_header(on, file, caplog):
    edges = file("tree next\n" + "\n".join(map(" ".join, EDGES)), "e")
    assert read(edges, file(TREES), on)[0] == EDGES
    assert "taken for a header" in caplog.text
    assert ("tree", "next") in read(edges, file(TREES), on, no_header=True)[0]


def test_a_plain_edge_list_may_have_few_attributes(file):
    edges = file("\n".join(f"{n} {n + 1}" for n in range(50)), "e")
    assert len(read(edges, PAPER[1], {})[0]) == 50


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["['a', 'b']", "[]"], ["a", "b"]),
        (["[1, 2]", "[3 4]"], ["1", "2", "3", "4"]),
        (["['a', 'b']", "c"], ["a", "b", "c"]),
        (["[a]", "{b}"], None),
        (['{"a": 1, "b": 2}', "{}"], ["a=1", "b=2"]),
        (["[1.7, 1.8)", "[1.8, 2)"], None),
    ],
)
def test_cells_in_brackets(on, tmp_path, cells, expected):
    pq.write_table(pa.table({"id": [1, 2], "value": cells}), path := tmp_path / "a.parquet")
    assert [value for _, value in read(PAPER[0], path, on)[1]] == (expected or cells)
    assert [value for _, value in read(PAPER[0], path, on, categorical="value")[1]] == cells


def test_separate_accents_are_composed_in_values_and_keep_two_rows_apart(on):
    apart = unicodedata.normalize("NFD", "é")
    model = mine(*tables([("é", apart)], [("é", "é"), (apart, apart)]), **on)
    assert [model.manifest["input"][count] for count in ("vertices", "values")] == [2, 1]


@pytest.mark.parametrize("spelling", ["e\u0301{}", "['{}', 'x']"])
def test_a_model_of_cells_as_they_were_written_still_verifies(spelling, monkeypatch):
    cells = [spelling.format(value) for value in PAPER[1]["value"].to_pylist()]
    graph = PAPER[0], PAPER[1].set_column(1, "value", [cells])
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(values, "to_nfc", lambda text: text)
        earlier_release.setattr(values, "way_to_split", lambda *_: None)
        model = mine(*graph)
    for part in ("lists", "types"):
        del model.manifest["reading"][part]
    assert set(model.table("standard_table")["value"].to_pylist()) == set(cells)
    assert verify(model, *graph).merges == 2
    assert len(score(model, *graph).table()) == 5
