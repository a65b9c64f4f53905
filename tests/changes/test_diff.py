import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from benchmarks.planted import plant
from benchmarks.towns import town
from cspm_spark import InputError, diff, mine, report
from tests.graphs import PAPER, ROOT, SAMPLE, flags, paths

(EDGES, ROWS), PLANTED = plant(0, 10_000, 200, 20)
FIRST, SECOND = sorted(PLANTED, key=lambda star: (-len(star[1]), star[0]))[:2]


def sampled(edges, seed):
    return edges.filter(np.random.default_rng(seed).random(len(edges)) < 0.95)


def without(star, share=1.0, edges=EDGES, rows=ROWS):
    """Less the edges from this share of the core's holders to holders of its leaves."""
    core, leaves = (
        np.asarray(rows.filter(pc.is_in(rows["value"], pa.array(side)))["id"])
        for side in ([star[0]], list(star[1]))
    )
    core, (src, dst) = np.unique(core), map(np.asarray, edges.columns)
    core = core[: round(share * len(core))]
    return edges.filter(~(np.isin(src, core) & np.isin(dst, leaves)))


def changes(old, new, rows=ROWS, **on):
    models = [mine(edges, rows, max_merges=20) for edges in (old, new)]
    found = diff(*models, new, rows, **on).table().to_pylist()
    assert [row["change_bits"] for row in found] == sorted(
        (row["change_bits"] for row in found), reverse=True
    )
    return {(row["core"][0], frozenset(row["leaves"])): row["change"] for row in found}


def mirrors(star):
    return {(leaf, frozenset([star[0]])) for leaf in star[1]}


def test_two_samples_of_one_graph_are_no_news():
    assert changes(sampled(EDGES, 1), sampled(EDGES, 2)) == {}


def test_nor_are_two_of_a_dense_real_graph(real_data):
    edges, rows = map(pq.read_table, paths(real_data / "rice"))
    assert changes(sampled(edges, 1), sampled(edges, 2), rows) == {}


def test_what_came_and_what_went(on):
    found = changes(without(FIRST), without(SECOND), **on)
    assert (found.pop(FIRST), found.pop(SECOND)) == ("new", "gone")
    assert found.keys() <= mirrors(FIRST) | mirrors(SECOND)


def test_stronger_and_weaker():
    fewer = without(FIRST, 0.5)
    assert changes(EDGES, fewer)[FIRST] == "weaker"
    assert changes(fewer, EDGES)[FIRST] == "stronger"


def test_a_core_that_nobody_held_and_one_that_nobody_holds():
    renamed = ROWS.set_column(
        1, "value", pc.if_else(pc.equal(ROWS["value"], FIRST[0]), "x", ROWS["value"])
    )
    models = [mine(EDGES, rows, max_merges=0) for rows in (ROWS, renamed)]
    found = diff(*models, EDGES, renamed).to_pandas()
    assert {(r.core[0], r.change) for r in found.itertuples() if set(r.leaves) == FIRST[1]} == {
        (FIRST[0], "gone"),
        ("x", "new"),
    }


def test_the_command_and_its_report(cspm, sample_model, tmp_path):
    edges, rows = map(pq.read_table, SAMPLE)
    mine(
        without(("chess", ["go", "maths", "puzzles"]), 1, edges, rows),
        rows,
        output=tmp_path / "old",
    )
    sample_model.save(tmp_path / "new")
    graph = flags(*SAMPLE)
    same = cspm(
        "diff", tmp_path / "new", tmp_path / "new", *graph, "--fail-on-change", "--format", "json"
    )
    assert same[:2] == (0, "[]\n")
    command = ["diff", tmp_path / "old", tmp_path / "new", *graph]
    status, printed, _ = cspm(
        *command, "--fail-on-change", "--format", "json", "--output", tmp_path / "d"
    )
    assert status == 3
    assert json.loads(printed) == pq.read_table(tmp_path / "d").to_pylist() != []
    status, printed, _ = cspm(*command)
    assert (status, "chess" in printed) == (0, True)
    assert cspm("report", tmp_path / "d", "--output", tmp_path / "r.html")[0] == 0
    page = (tmp_path / "r.html").read_text()
    assert "<bdi>chess</bdi>" in page
    assert "<dt>new</dt><dd>4</dd>" in page  # three terms and a finding, but not its mirrors
    assert "with 3,000 vertices, 4,045 edges and 3 findings" in page
    assert "unknown" in cspm(*command, "--table", "comparison")[1]
    assert "the older model first" in cspm("diff", tmp_path / "new", tmp_path / "old", *graph)[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"findings": False}, "the older model has no findings"),
        ({"directed": True}, "directed was True and is False"),
        ({"fold_values": True}, "fold_values was True"),
    ],
)
def test_models_that_cannot_be_compared(options, message):
    with pytest.raises(InputError, match=message):
        diff(mine(*PAPER, **options), mine(*PAPER), *PAPER)


def test_bins_that_have_moved_are_no_news():
    edges = pa.table({"src": range(599), "dst": range(1, 600)})
    people = [pa.table({"id": range(600), "size": np.arange(600) + shift}) for shift in (0.5, 7.5)]
    models = [mine(edges, rows, bins=2) for rows in people]
    assert len(models[0].findings())
    assert diff(*models, edges, people[1]).summary["changes"] == 0


def test_a_change_among_moved_bins_is_found_and_cuts_can_be_kept(cspm, file, tmp_path):
    random = np.random.default_rng(0)
    views = random.lognormal(5, 1, 2000)
    plain = random.integers(2000, size=(2, 8000))
    ring = random.choice(np.argsort(views)[-350:], (2, 2000))
    graphs = [
        (pa.table([*ends], ["src", "dst"]), pa.table({"id": range(2000), "views": views * growth}))
        for ends, growth in ((plain, 1), (np.hstack([plain, ring]), 1.01))
    ]
    old, new = (mine(*graph, bins=5, code_table=False) for graph in graphs)
    kept = mine(*graphs[1], bins_from=old, code_table=False)
    cuts = [model.manifest["reading"]["cuts"] for model in (old, kept, new)]
    assert cuts[0] == cuts[1] != cuts[2]
    for model in (new, kept):
        result = diff(old, model, *graphs[1])
        first = result.table("mixing").to_pylist()[0]
        assert (first["change"], first["value"]) == ("new", f"views=[{cuts[0]['views'][-1]}, inf)")
        assert result.summary["not_compared"] == []
    del old.manifest["reading"]["cuts"]["views"]  # as if that column had been read as written
    result = diff(old, new, *graphs[1])
    assert result.summary["not_compared"] == ["views"]
    assert "with 'views' were not compared" in str(result)
    assert "No term or finding has changed" not in str(result)


@pytest.mark.parametrize("name", ["deezer-ro", "polblogs"])
def test_a_graph_that_has_only_grown_or_shrunk_is_no_news(real_data, name):
    edges, rows = map(pq.read_table, paths(real_data / name))
    part = edges.filter(np.random.default_rng(0).random(len(edges)) < 0.6)
    small, large = (mine(its, rows, code_table=False) for its in (part, edges))
    for old, new, graph in ((small, large, edges), (large, small, part)):
        summary = diff(old, new, graph, rows).summary
        assert (summary["changes"], summary["mixing_changes"]) == (0, 0)


def test_the_word_follows_the_effect_and_the_comparison_has_every_term():
    usual = {("same", "district"): 8}
    loose = usual | {("alike", "district=d0", "district=d0"): 1.5 / 8}
    graphs = [town(seed, 4000, 12, forces) for seed, forces in enumerate((loose, usual))]
    models = [mine(*graph, code_table=False) for graph in graphs]
    rise, fall = diff(*models, *graphs[1]), diff(*models[::-1], *graphs[0])
    for result, word in ((rise, "stronger"), (fall, "weaker")):
        (row,) = result.table("mixing").to_pylist()
        assert (row["value"], row["change"]) == ("district=d0", word)
        assert sorted([row["old_odds"], row["new_odds"]]) == pytest.approx([1.5, 8], rel=0.3)
    rows = {row["kind"]: row for row in rise.table("comparison").to_pylist()}
    same = rows["same"]
    assert same["ratio"] == pytest.approx(same["new_factor"] / same["old_factor"], rel=1e-3)
    assert 0.8 < same["ratio_low"] < same["ratio"] < same["ratio_high"] < 1.25
    assert rows["alike"]["new_factor"] == rise.table("mixing")["new_odds"][0].as_py()
    assert (rows["share"]["old_share"], rows["share"]["new_share"]) == (1, 1)
    assert rows["activity"]["old_factor"] < 1


def term_changes(old, new, **on):
    result = diff(mine(*old, max_merges=0), mine(*new, max_merges=0), *new, **on)
    rows = result.table("mixing").to_pylist()
    assert result.summary["mixing_changes"] == len(rows)
    return {(row["attribute"] or row["value"], row["change"]) for row in rows}


def test_terms_whose_odds_have_changed(on):
    before = {("same", "district"): 6, ("near", "age"): 1.3, ("alike", "job=j1", "job=j1"): 9}
    after = {("same", "district"): 3, ("near", "age"): 1.8, ("alike", "job=j2", "job=j2"): 9}
    assert term_changes(*(town(0, 5000, 12, forces) for forces in (before, after)), **on) == {
        ("district", "weaker"),
        ("age", "stronger"),
        ("job=j1", "gone"),
        ("job=j2", "new"),
    }


def test_two_towns_with_the_same_forces_have_the_same_terms():
    assert term_changes(town(1, 5000, 12), town(2, 5000, 12)) == set()


@pytest.fixture(scope="module")
def college():
    """Gives the changes once links are added, each between two groups of the students."""
    files = (ROOT / "data" / "college" / f"{name}.csv" for name in ("friends", "students"))
    edges, students = map(pyarrow.csv.read_csv, files)
    old, people = mine(edges, students, code_table=False), students.to_pandas()

    def with_more(links, *pairs):
        random = np.random.default_rng(0)
        ends = [[random.choice(people.query(end).id, links) for end in pair] for pair in pairs]
        more = pa.concat_tables([edges, pa.table([*np.hstack(ends)], edges.column_names)])
        return diff(old, mine(more, students, code_table=False), more, students)

    return with_more


def test_the_largest_change_leads_and_has_one_figure(college):
    result = college(70, ("major == 'law'", "major == 'physics'"))
    (row,) = result.table("mixing").to_pylist()
    first, counts, *_ = str(result).splitlines()
    assert "major=law with major=physics" in first
    assert f"from 0.15 to {row['new_odds']:.2f}" in first
    assert counts == "In all, 1 term and 0 findings have changed beyond chance: 1 gone."
    page = report(result)
    assert (first in page, "<dt>gone</dt><dd>1</dd>" in page) == (True, True)
    assert page.count("<bdi>major=law with major=physics</bdi>") == 1


def test_a_term_that_turns_round_is_reversed(college):
    result = college(300, ("major == 'law'", "major == 'physics'"))
    assert result.table("mixing")["change"].to_pylist() == ["reversed"]


def test_what_was_only_diluted_is_set_apart(college):
    years = [(f"year == {year}",) * 2 for year in range(2023, 2027)]
    result = college(1200, *years)
    leading, *rest = result.table("mixing").to_pylist()
    assert (leading["attribute"], leading["change"], leading["diluted"]) == (
        "year",
        "stronger",
        False,
    )
    assert {(row["change"], row["diluted"]) for row in rest} == {("weaker", True)}
    assert "same dorm" in str(result).partition("Only diluted")[2]
    assert "same dorm" in report(result).partition('id="diluted"')[2].partition("</section>")[0]


def test_a_term_that_has_really_weakened_is_not_diluted():
    before, after = ({("same", "district"): a, ("same", "sport"): b} for a, b in ((6, 1.5), (3, 8)))
    old, new = (town(0, 4000, 12, forces) for forces in (before, after))
    rows = diff(mine(*old, code_table=False), mine(*new, code_table=False), *new).table("mixing")
    assert rows.select(["attribute", "diluted"]).to_pylist() == [
        {"attribute": "sport", "diluted": False},
        {"attribute": "district", "diluted": False},
    ]


def test_runs_that_differ_in_a_condition_have_other_names():
    old, new = mine(*SAMPLE, attributes_where="value != 'go'"), mine(*SAMPLE)
    names = [run["data"] for run in diff(old, new, *SAMPLE).summary["runs"]]
    assert names == ["edges.parquet where value != 'go'", "edges.parquet"]
