from collections import Counter, defaultdict

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.planted import plant
from benchmarks.robustness import lift_coverage
from cspm_spark import InputError, members, mine
from tests.graphs import PAPER, SAMPLE, bundled, flags


def by_definition(findings, edges, rows, directed):
    held, near = defaultdict(set), defaultdict(set)
    for vertex, value in zip(*rows.to_pydict().values(), strict=True):
        held[vertex].add(value)
    for a, b in zip(*edges.to_pydict().values(), strict=True):
        for one, other in [(a, b), (b, a)][: 2 - directed]:
            if a != b and a in held and b in held:
                near[one].add(other)
    seen = Counter(value for others in near.values() for other in others for value in held[other])
    degrees, expected = sum(map(len, near.values())), {}
    for finding in findings.to_pylist():
        for vertex in (vertex for vertex in near if held[vertex] >= set(finding["core"])):
            missing, witnesses = [], []
            for leaf in finding["leaves"]:
                holders = [other for other in near[vertex] if leaf in held[other]]
                if len(holders) * degrees > len(near[vertex]) * seen[leaf]:
                    witnesses.append(min(holders))
                else:
                    missing.append(leaf)
            expected[finding["rank"], vertex] = (not missing, missing, witnesses)
    return expected


def as_dict(table):
    found = {
        (row[0], row[1]): tuple(row[2:]) for row in zip(*table.to_pydict().values(), strict=True)
    }
    assert len(found) == len(table)
    return found


@pytest.mark.parametrize(("directed", "ids"), [(False, pa.int64()), (True, pa.string())])
def test_rows_follow_their_definition_on_a_graph_that_the_model_has_not_seen(on, directed, ids):
    model = mine(*bundled(), directed=directed)
    edges, rows = bundled(seed=2, people=300)
    edges = pa.concat_tables(
        [edges, pa.table({"src": range(300), "dst": [v * v % 300 for v in range(300)]})]
    )
    edges = edges.cast(pa.schema({"src": ids, "dst": ids}))
    rows = rows[40:].cast(pa.schema({"id": ids, "value": pa.string()}))
    ranks = model.findings(mirrors=True)["rank"].to_pylist()
    found = members(model, edges, rows, rank=ranks, partitions=3, **on)
    expected = by_definition(model.findings(mirrors=True), edges, rows, directed)
    assert as_dict(found.table()) == expected
    assert {row[0] for row in expected.values()} == {True, False}


def test_on_the_training_graph_the_matches_are_the_frequency():
    graph, _ = plant(0, 10_000, 200, 24)
    model = mine(*graph, max_merges=0, min_frequency=70)
    rows = members(model, *graph).to_pandas()
    findings = model.findings(20).to_pandas().set_index("rank")
    assert rows.groupby("rank").matches.sum().to_dict() == findings.frequency.to_dict()
    assert list(rows.groupby("rank").matches.mean()) == pytest.approx(list(findings.confidence))


def test_the_command(cspm, sample_model, tmp_path):
    sample_model.save(tmp_path / "m")
    command = ["members", tmp_path / "m", *flags(*SAMPLE), "--output", tmp_path / "who"]
    assert cspm(*command, "--top", 1)[1].startswith("150 rows for 1 finding")
    assert "pass --overwrite" in cspm(*command)[2]
    assert "the last finding has rank 10" in cspm(*command, "--rank", 11)[2]
    assert cspm(*command, "--rank", 9, 2, "--overwrite")[0] == 0
    assert set(pq.read_table(tmp_path / "who")["rank"].to_pylist()) == {2, 9}


def test_a_model_needs_findings():
    for findings, message in ((False, "findings=False"), (True, "lists no finding")):
        with pytest.raises(InputError, match=message):
            members(mine(*PAPER, findings=findings), *PAPER)


def test_any_astar_is_counted_as_a_finding_is(on, sample_model):
    listed = sample_model.findings(core="singer").to_pylist()[0]
    found = members(sample_model, *SAMPLE, core="singer", leaves=["guitar", "drums"], **on)
    (row,) = found.summary["findings"]
    for name in ("rank", "holders", "lift", "lift_low", "lift_high"):
        assert row[name] == pytest.approx(listed[name])
    assert (
        f"more than chance would give to vertices of like degree. It is finding {row['rank']}"
        in str(found)
    )

    asked = {"core": ["reading", "singer"], "leaves": ["cooking", "drums"]}
    found = members(sample_model, *SAMPLE, **asked, partitions=3, **on)
    unlisted = pa.Table.from_pylist([asked | {"rank": None}])
    expected = by_definition(unlisted, *map(pq.read_table, SAMPLE), False)
    assert as_dict(found.table()) == expected
    (row,) = found.summary["findings"]
    assert (row["holders"], row["matches"]) == (len(expected), sum(r[0] for r in expected.values()))


@pytest.mark.parametrize(
    ("asked", "status", "said"),
    [
        ("--core reading --leaves cooking", 0, "That is not beyond chance"),
        ("--core singer --leaves drums", 0, "It is no finding, so it may be"),
        ("--core singer", 2, "needs both --core and --leaves"),
        (
            "--core singer --leaves drum",
            2,
            "--leaves names 'drum', which is no value of the model; did you mean 'drums'",
        ),
        ("--core singer --leaves drums --top 1", 2, "give only one of"),
    ],
)
def test_the_answer_is_a_sentence_and_needs_no_output(
    cspm, sample_model, tmp_path, asked, status, said
):
    sample_model.save(tmp_path / "m")
    found, printed, error = cspm("members", tmp_path / "m", *flags(*SAMPLE), *asked.split())
    assert (found, said in printed + error) == (status, True), printed + error


def test_what_nobody_holds_or_matches_is_said():
    model = mine(*PAPER, findings=False)
    assert "no vertex that has neighbours" in str(members(model, *PAPER, core=[*"abc"], leaves="a"))
    nowhere = members(model, *PAPER, core="a", leaves=[*"abc"])
    assert "chance cannot be judged" in str(nowhere)
    assert nowhere.summary["findings"][0]["lift_high"] is None


def test_with_types_of_edge_the_leaves_name_theirs():
    graph = PAPER[0].append_column("type", [[*"xxyxy"]]), PAPER[1]
    model = mine(*graph, edge_type_column="type")
    assert len(members(model, *graph, core="a", leaves=["x:c"]).table()) == 3
    for leaves in (["c"], ["x:c", "y:b"]):
        with pytest.raises(InputError, match="must begin with the same kind of edge"):
            members(model, *graph, core="a", leaves=leaves)


def test_about_95_percent_of_the_intervals_hold_the_true_lift():
    assert 0.9 <= lift_coverage(range(50), 600) <= 0.995
