"""No guess is made in silence, and the advice that is given works."""

import re
import shlex
import unicodedata

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cspm_spark import InputError, Model, mine, score, verify
from cspm_spark.inputs.meaning import values
from tests.graphs import PAPER, flags, read, tables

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
    ("content", "fixed"),
    [
        ("id,a,b,c\n1,1,0,1\n2,0,1,0\n", ["a", "b", "c"]),
        ("id,value\n1,Hip  Hop\n2,hip hop\n3,\uff28ip hop\n", ["hip hop"]),
        ("id,town\n1,Oslo\n2,n/a\n3,NULL\n4,-\n", ["town=Oslo"]),
    ],
)
def test_a_warning_names_the_flag_that_fixes_it(cspm, file, tmp_path, content, fixed):
    command = ["mine", *flags(file("1,2\n", "e"), file(content)), "--quiet", "--overwrite"]
    command += ["--output", tmp_path / "m"]
    _, _, warning = cspm(*command)
    (advice,) = re.findall(r"--drop-values.*|--[\w-]+", warning)
    assert len(Model.load(tmp_path / "m").table("standard_table")) > len(fixed)
    assert cspm(*command, *shlex.split(advice))[::2] == (0, "")
    assert Model.load(tmp_path / "m").table("standard_table")["value"].to_pylist() == fixed


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["['a', 'b']", "[]"], ["a", "b"]),
        (["[1, 2]", "[3 4]"], ["1", "2", "3", "4"]),
        (["['a', 'b']", "c"], None),
        (["[a]", "{b}"], None),
        (['{"a": 1, "b": 2}', "{}"], None),
        (["[1.7, 1.8)", "[1.8, 2)"], None),
    ],
)
def test_cells_are_lists_only_if_all_of_them_are(on, tmp_path, cells, expected):
    pq.write_table(pa.table({"id": [1, 2], "value": cells}), path := tmp_path / "a.parquet")
    assert [value for _, value in read(PAPER[0], path, on)[1]] == (expected or cells)
    assert [value for _, value in read(PAPER[0], path, on, categorical="value")[1]] == cells


def test_a_column_in_which_only_some_cells_are_lists_is_pointed_out(file, caplog):
    rows = file('id,tags,town\n1,"[1, 2]","Oslo, Norway"\n2,x,Bergen\n')
    read(PAPER[0], rows, {}, categorical="tags")
    assert "only some cells" not in caplog.text
    read(PAPER[0], rows, {})
    assert "only some cells of 'tags' are lists" in caplog.text


def test_plain_text_in_parquet_needs_no_pass_of_its_own(tmp_path, monkeypatch):
    pq.write_table(PAPER[1], tmp_path / "a.parquet")
    monkeypatch.delattr(values, "_profile")
    assert read(PAPER[0], tmp_path / "a.parquet", {})[1]


def test_ids_keep_their_accents(on, caplog):
    apart = unicodedata.normalize("NFD", "é")
    model = mine(*tables([("é", apart)], [("é", "é"), (apart, apart)]), **on)
    assert [model.manifest["input"][count] for count in ("vertices", "values")] == [2, 1]
    assert "has a separate accent" in caplog.text


@pytest.mark.parametrize("spelling", ["e\u0301{}", "['{}', 'x']"])
def test_a_model_of_cells_as_they_were_written_still_verifies(spelling, monkeypatch):
    cells = [spelling.format(value) for value in PAPER[1]["value"].to_pylist()]
    graph = PAPER[0], PAPER[1].set_column(1, "value", [cells])
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(values, "composed", lambda text: text)
        earlier_release.setattr(
            "cspm_spark.inputs.meaning.attribute_tables.lists_in", lambda *_: set()
        )
        model = mine(*graph)
    del model.manifest["reading"]["lists"]
    assert set(model.table("standard_table")["value"].to_pylist()) == set(cells)
    assert verify(model, *graph).merges == 2
    assert len(score(model, *graph).table()) == 5
