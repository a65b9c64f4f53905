import pytest

from benchmarks.planted import rewire
from cspm_spark import InputError, Model, VerificationError, diff, members, mine, report, verify
from tests.graphs import INSIGHTS, SAMPLE, bundled, flags


@pytest.fixture(scope="module")
def brief():
    return mine(*SAMPLE, code_table=False)


def test_it_has_the_insights_of_a_full_run(on, sample_model, brief, tmp_path):
    mine(*SAMPLE, code_table=False, output=tmp_path / "m", partitions=3, **on)
    model = Model.load(tmp_path / "m")
    for name in INSIGHTS:
        assert model.table(name) == sample_model.table(name)
    assert model.table("value_pairs") == brief.table("value_pairs")
    assert model.manifest["format_version"] > 2  # the highest that the releases read
    assert "search" not in model.manifest["seconds"]


def test_slims_coresets_still_give_their_findings():
    graph = bundled()
    model = mine(*graph, coresets="slim", code_table=False)
    assert model.findings() == mine(*graph, coresets="slim").findings()
    assert verify(model, *graph).findings


def test_members_diff_and_report_work(brief, sample_model):
    assert members(brief, *SAMPLE).table() == members(sample_model, *SAMPLE).table()
    other = rewire(bundled(), 1)
    changes = [
        diff(mine(*other, code_table=full), mine(*bundled(), code_table=full), *bundled()).table()
        for full in (False, True)
    ]
    assert changes[0] == changes[1]
    assert len(changes[0])
    page = report(brief)
    assert ("as often as expected" in page, "The code table" in page) == (True, False)
    assert "no code table" in str(brief)
    assert "<details>" not in brief._repr_html_()


def test_verify_tells_its_graph_from_another(brief):
    assert verify(brief, *SAMPLE).terms == len(brief.mixing())
    with pytest.raises(VerificationError, match="value_pairs"):
        verify(mine(*bundled(), code_table=False), *rewire(bundled(), 1))


def test_what_needs_the_code_table_says_so(cspm, tmp_path):
    model, graph = tmp_path / "m", flags(*SAMPLE)
    for _ in range(2):
        assert cspm("mine", *graph, "--output", model, "--no-code-table", "--resume")[0] == 0
    assert "pairs of values; all agree" in cspm("verify", model, *graph)[1]
    output = ["--output", tmp_path / "out"]
    for command, *more in (["show"], ["score", *graph, *output], ["complete", *graph, *output]):
        status, _, error = cspm(command, model, *more)
        assert (status, "mined with --no-code-table" in error) == (2, True)


@pytest.mark.parametrize("other", [{"findings": False}, {"positions": True}])
def test_options_that_contradict_it_are_refused(other):
    with pytest.raises(InputError, match="drop code_table=False"):
        mine(*SAMPLE, code_table=False, **other)
