import json
import shutil

import pyarrow.parquet as pq
import pytest

from cspm_spark import InputError, Model, diff, members, mine, report, verify
from cspm_spark.model.folder import FORMAT_VERSION
from tests.graphs import PAPER, ROOT, TABLES, assert_same_model, guild, shop, tables


@pytest.fixture
def stored(sample_model, tmp_path):
    sample_model.save(tmp_path / "model")
    return tmp_path / "model"


def test_a_saved_model_is_plain_parquet_and_loads_again(sample_model, stored):
    assert_same_model(Model.load(stored), sample_model)
    for name in TABLES:
        assert pq.read_table(stored / name).to_pylist() == sample_model.table(name).to_pylist()


# By format version: the edges, the bits, one a-star and the number of positions.
STORED = {
    1: (PAPER[0], 41.215259, "a -> {b, c}", 8),
    2: (PAPER[0].append_column("type", [list("xxyxy")]), 50.124107, "a -> {x:c, y:b}", 9),
}


@pytest.mark.parametrize("version", STORED)
def test_every_format_version_opens_whole(version, tmp_path):
    model = Model.load(ROOT / "tests" / "fixtures" / f"model-v{version}")
    assert model.manifest["format_version"] == version
    edges, bits, line, positions = STORED[version]
    assert verify(model, edges, PAPER[1]).total_bits == pytest.approx(bits)
    assert line in str(model)
    model.save(tmp_path / "copy")
    assert len(Model.load(tmp_path / "copy").table("inverted_database")) == positions


def test_the_format_without_a_code_table_opens_whole(tmp_path):
    assert {*STORED, 3, 4} == {*range(1, FORMAT_VERSION + 1)}
    Model.load(ROOT / "tests" / "fixtures" / "model-v3").save(tmp_path / "copy")
    model = Model.load(tmp_path / "copy")
    assert (model.manifest["format_version"], len(model.table("value_pairs"))) == (3, 8)
    assert verify(model, *PAPER).astars == 8


def test_the_format_with_sets_opens_whole(tmp_path):
    Model.load(ROOT / "tests" / "fixtures" / "model-v4").save(tmp_path / "copy")
    model = Model.load(tmp_path / "copy")
    assert (model.manifest["format_version"], verify(model, *guild()).terms) == (4, 1)
    assert "{smith, town} and miller attract each other" in str(model)


def test_a_model_of_release_0_4_keeps_its_figures_and_is_compared(cspm):
    """It has no sets, and its lines are not judged by degree."""
    folder = ROOT / "tests" / "fixtures" / "model-v1-with-activity"
    old, new = Model.load(folder), mine(*guild())
    assert old.table()["lift"] != new.table()["lift"]
    assert verify(old, *guild()).terms == len(old.mixing()) > 1
    assert "miller with" in report(old)
    assert "{smith, town}" not in cspm("mixing", folder)[1]
    summary = diff(old, new, *guild()).summary
    assert (summary["changes"], summary["mixing_changes"]) == (0, 0)


def test_a_model_of_the_earlier_method_is_neither_damaged_nor_changed(cspm, tmp_path):
    folder, graph = ROOT / "tests" / "fixtures" / "model-v3-with-terms", shop()
    old = Model.load(folder)
    new = mine(*graph, code_table=False, bipartite=True, attributes_of=["src", "dst"])
    assert new.mixing()["odds"] != old.mixing()["odds"]
    assert (verify(old, *graph).terms, verify(old, *graph).findings) == (1, 3)
    assert len(members(old, *graph).table()) == sum(old.findings()["holders"].to_pylist())
    for pair in ((old, new), (new, old)):
        with pytest.raises(InputError, match="fitted it in another way; mine its graph again"):
            diff(*pair, *graph)
    assert "An earlier release made this table" in cspm("mixing", folder)[1]
    assert "Having the same country" in report(old)
    with pytest.raises(InputError, match="no importance table"):
        old.importance()


def test_positions_are_the_papers_inverted_database(on, tmp_path):
    model = mine(*PAPER, output=tmp_path / "m", positions=True, max_merges=1, search="basic", **on)
    rows = model.table("inverted_database").to_pylist()
    merged = {(*row["core"], row["id"]) for row in rows if row["leaves"] == ["b", "c"]}
    assert merged == {("a", 1), ("a", 5), ("b", 5)}
    assert len(rows) == sum(model.table()["frequency"].to_pylist())


def test_a_graph_with_nothing_to_merge_gives_a_valid_model(on, tmp_path):
    graph = tables([(1, 2)], [(1, "alone")])
    mine(*graph, output=tmp_path / "m", positions=True, **on)
    model = Model.load(tmp_path / "m")
    assert verify(model, *graph).astars == len(model.table("inverted_database")) == 0
    assert "No a-star to show" in str(model)


def test_top(sample_model):
    evidence = sample_model.top(50)["evidence_bits"].to_pylist()
    assert evidence == sorted(sample_model.table()["evidence_bits"].to_pylist(), reverse=True)[:50]
    assert sample_model.top(3, by="code")["rank"].to_pylist() == [1, 2, 3]
    chosen = sample_model.top(1000, core="singer", leaf="drums").to_pylist()
    everything = sample_model.table().to_pylist()
    assert (
        0
        < len(chosen)
        == sum(r["core"] == ["singer"] and "drums" in r["leaves"] for r in everything)
    )
    for listing in (sample_model.top, sample_model.findings):
        for option, typed, meant in (("core", "Singr", "singer"), ("leaf", "drum", "drums")):
            with pytest.raises(InputError, match=f"`{option}` names '{typed}'.*mean '{meant}'"):
                listing(**{option: typed})


@pytest.mark.parametrize("damage", ["missing", "truncated", "added"])
def test_a_changed_part_file_is_refused_by_name(stored, damage):
    part = stored / "merges" / "part-00000.parquet"
    if damage == "missing":
        part.unlink()
    elif damage == "truncated":
        part.write_bytes(part.read_bytes()[:100])
    else:
        part = shutil.copy(part, part.with_name("part-again.parquet"))
    with pytest.raises(InputError, match=f"merges/{part.name} is"):
        Model.load(stored)


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        (None, "not a finished model"),
        ("{", "damaged"),
        ('{"format_version": 99}', "version 99.*upgrade"),
    ],
)
def test_a_model_needs_a_manifest_that_this_release_knows(stored, manifest, message):
    (stored / "manifest.json").unlink()
    if manifest:
        (stored / "manifest.json").write_text(manifest)
    with pytest.raises(InputError, match=message):
        Model.load(stored)


def test_the_manifest_tells_the_run(tmp_path):
    mine(*PAPER, output=tmp_path / "m", directed=True, max_merges=7)
    manifest = json.loads((tmp_path / "m" / "manifest.json").read_text())
    assert (manifest["options"]["directed"], manifest["options"]["max_merges"]) == (True, 7)
    assert manifest["search"]["stopped"] == "converged"
    assert " ".join(manifest["seconds"]) == "read build search mixing findings tables write"


def test_no_changed_byte_is_read_as_data(stored):
    part = stored / "mixing" / "part-00000.parquet"
    whole = part.read_bytes()
    for place in range(0, len(whole), 97):
        part.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(InputError, match=r"mixing/part-00000\.parquet is damaged"):
            Model.load(stored)


def test_a_large_table_has_checksums_on_its_pages(sample_model, tmp_path, monkeypatch):
    monkeypatch.setattr("cspm_spark.outputs.SMALL_MIB", 0)
    sample_model.save(tmp_path / "m")
    part = tmp_path / "m" / "standard_table" / "part-00000.parquet"
    whole = part.read_bytes()
    part.write_bytes(whole[:60] + bytes([whole[60] ^ 1]) + whole[61:])  # in the first page
    with pytest.raises(InputError, match="damaged"):
        Model.load(tmp_path / "m").table("standard_table")


def test_a_model_with_a_cut_manifest_can_be_mined_again(stored):
    (stored / "manifest.json").write_text('{"format_ver')
    with pytest.raises(InputError, match="mine again with overwrite=True"):
        Model.load(stored)
    assert mine(*PAPER, output=stored, overwrite=True).manifest == Model.load(stored).manifest
