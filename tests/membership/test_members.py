from collections import Counter, defaultdict

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.planted import plant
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
    model = mine(*bundled(), directed=directed, coresets="slim")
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
