import csv
import io
import json
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from benchmarks.planted import rewire, shuffle_people
from benchmarks.towns import FORCES, judge, terms_of, town
from cspm_spark import InputError, Model, VerificationError, mine, verify
from cspm_spark.dataflow.table import Table
from cspm_spark.engines import sampling
from cspm_spark.model.folder import SCHEMAS
from tests.graphs import PAPER, ROOT, assert_same_model, bundled, paths, tables

TOWN = town(0, 6000, 14)
PLAIN = {term: odds for term, odds in FORCES.items() if term[0] in ("same", "near")}


def quick(*graph, **options):
    return mine(*graph, max_merges=0, **options)


@pytest.fixture(scope="module")
def model():
    return quick(*TOWN)


def test_the_forces_are_found_and_no_echo_is(model):
    verdict = judge(model)
    assert (verdict["found"], verdict["false_terms"], verdict["false_findings"]) == (9, 0, 0)
    for term, row in terms_of(model).items():
        assert row["odds_low"] / 1.15 < FORCES[term] < row["odds_high"] * 1.15
    news = model.findings().filter(pc.field("kind") == "news").to_pylist()
    assert {frozenset(row["core"] + row["leaves"]) for row in news} >= {
        frozenset(["job=j1", "job=j2"])
    }
    assert all(round(row["confidence"] * row["holders"]) == row["frequency"] for row in news)


def test_values_that_only_go_together_are_no_news():
    model = quick(*town(1, 6000, 14, PLAIN))
    assert terms_of(model).keys() == PLAIN.keys()
    assert set(model.findings()["kind"].to_pylist()) == {"alike"}


@pytest.mark.parametrize("noise", [shuffle_people, rewire])
def test_noise_has_no_term(cspm, tmp_path, noise):
    quick(*noise(TOWN, 0), output=tmp_path / "m")
    assert cspm("mixing", tmp_path / "m")[1].startswith("No attribute was found to matter")
    assert cspm("mixing", tmp_path / "m", "--format", "json")[1] == "[]\n"


def test_with_directions_the_value_is_the_sources():
    model = quick(*town(3, 6000, 14, directed=True), directed=True)
    assert terms_of(model).keys() == FORCES.keys()
    assert "job=j1 seeks job=j2" in str(model)


def test_each_type_of_edge_is_judged_alone():
    edges, rows = TOWN
    noise = rewire(TOWN, 1)[0]
    types = ["knows"] * len(edges) + ["meets"] * len(noise)
    typed = pa.concat_tables([edges, noise.cast(edges.schema)]).append_column("type", [types])
    model = quick(typed, rows, edge_type_column="type")
    assert set(model.mixing()["edge_type"].to_pylist()) == {"knows"}
    assert terms_of(model).keys() == FORCES.keys()


def test_slim_coresets_do_not_change_it():
    single, slim = (quick(*bundled(), coresets=kind).mixing() for kind in ("single", "slim"))
    assert single == slim
    assert len(single)


def test_a_sample_is_the_same_on_any_engine_and_in_any_order(on, monkeypatch):
    monkeypatch.setattr(sampling, "SPREAD_ARCS", 5000)
    monkeypatch.setattr(sampling, "ARCS_PER_VALUE", 40)
    graph, random = town(4, 2000, 20), np.random.default_rng(0)
    expected = quick(*graph, partitions=1)
    mixed = [table.take(random.permutation(len(table))) for table in graph]
    assert_same_model(quick(*mixed, partitions=3, **on), expected)
    monkeypatch.undo()
    assert (
        expected.mixing()["gain_bits"][0].as_py() < quick(*graph).mixing()["gain_bits"][0].as_py()
    )


def test_numbers_and_bins_have_an_order_unless_they_are_codes():
    edges, rows = town(5, 3000, 10, {("near", "age"): 2.0})
    ages = rows.filter(pc.starts_with(rows["value"], "age="))
    age = np.asarray(pc.utf8_slice_codeunits(ages["value"], 4).cast(pa.int64()))
    for column, options, near in (
        (5 * age, {}, True),  # as text, 10 would come before 5
        (age + ages["id"].to_numpy() / 3000, {"bins": 7}, True),
        (age, {"categorical": ["age"]}, False),
    ):
        wide = pa.table({"id": ages["id"], "age": column})
        terms = terms_of(quick(edges, wide, **options))
        assert (("near", "age") in terms) == near
        assert not near or terms["near", "age"]["odds"] == pytest.approx(2, rel=0.15)


def test_a_rule_without_exceptions_has_a_bound_on_one_side():
    random = np.random.default_rng(0)
    edges = [(2 * a, 2 * b + 1) for a, b in random.integers(100, size=(400, 2)).tolist()]
    (term,) = (
        quick(*tables(edges, [(v, f"side={'ab'[v % 2]}") for v in range(200)])).mixing().to_pylist()
    )
    assert (term["kind"], term["attribute"]) == ("same", "side")
    assert 0 == term["odds_low"] < term["odds"] <= term["odds_high"] < 0.2


def test_a_blank_field_is_not_an_effect_of_its_values():
    """Those who name a sport know each other, whichever it is."""
    random = np.random.default_rng(0)
    edges = np.vstack([random.integers(n, size=(6000, 2)) for n in (3000, 800)])
    rows = [(v, f"sport={random.choice(list('abcd'))}") for v in range(800)]
    rows += [(v, f"hair={random.choice(list('abc'))}") for v in range(3000)]
    assert len(quick(*tables(edges.tolist(), rows)).mixing()) == 0


def test_the_matrix_counts_every_link(model):
    edges, rows = (table.to_pandas() for table in TOWN)
    district = rows[rows.value.str.startswith("district")].set_index("id").value
    links = {frozenset(edge) for edge in edges.itertuples(index=False) if edge.src != edge.dst}
    ends = [{district[vertex] for vertex in link} for link in links]
    cells = model.table("mixing_matrix").filter(pc.field("attribute") == "district").to_pylist()
    assert len(cells) == 64
    for cell in cells:
        assert cell["links"] == ends.count({cell["value"], cell["other"]})
    half = [cell["expected"] for cell in cells if cell["value"] <= cell["other"]]
    assert sum(half) == pytest.approx(len(links))


def test_the_command_prints_sentences_or_rows(cspm, model, tmp_path):
    model.save(tmp_path / "m")
    first = model.mixing(1).to_pylist()[0]
    lines = cspm("mixing", tmp_path / "m", "--top", 1)[1].splitlines()
    assert f"explain: district {model.importance()['share'][0].as_py():.0%}, age" in lines[0]
    assert f"{model.manifest['mixing']['swap_accuracy']:.0%} of the time" in lines[1]
    assert lines[3] == (
        f"1. Having the same district multiplies the odds of a link by {first['odds']:.1f} "
        f"({first['odds_low']:.1f} to {first['odds_high']:.1f})."
    )
    printed = cspm("mixing", tmp_path / "m", "--format", "json")[1]
    assert json.loads(printed) == pq.read_table(tmp_path / "m" / "mixing").to_pylist()
    shares = partial(cspm, "mixing", tmp_path / "m", "--table", "importance")
    assert json.loads(shares("--format", "json")[1]) == model.importance().to_pylist()
    assert [line.split()[2:] for line in shares("--top", 2)[1].splitlines()[1:3]] == [
        ["1", "district"],
        ["2", "age"],
    ]
    summed, listed = (
        cspm("findings", tmp_path / "m", *more)[1] for more in ([], ["--core", "age=0"])
    )
    assert "- district: " in summed
    assert "{age=0}" in listed
    assert "{age=0}" not in summed


def test_no_csv_cell_starts_a_formula(cspm, tmp_path):
    edges, rows = bundled()
    values = [f"@{value}" for value in rows["value"].to_pylist()]
    quick(edges, rows.set_column(1, "value", [values]), output=tmp_path / "m")
    printed = list(
        csv.DictReader(io.StringIO(cspm("mixing", tmp_path / "m", "--format", "csv")[1]))
    )
    assert {row[end][:2] for row in printed for end in ("value", "other")} == {"'@"}


@pytest.mark.parametrize("version", [1, 2, None])
def test_a_model_without_the_table_says_how_to_get_it(cspm, tmp_path, version):
    folder = ROOT / "tests" / "fixtures" / f"model-v{version}" if version else tmp_path / "m"
    if not version:
        mine(*PAPER, findings=False, output=folder)
    status, _, error = cspm("mixing", folder)
    assert (status, "has no mixing table" in error, "--no-findings" in error) == (2, True, True)
    with pytest.raises(InputError, match="has no mixing table"):
        Model.load(folder).mixing()


@pytest.mark.parametrize(
    ("name", "column", "change", "message"),
    [
        ("mixing", "odds", lambda odds: odds * 1.01, "term 1 of the mixing table differs"),
        ("mixing", "odds_low", lambda odds: odds / 2, "term 1 of the mixing table differs"),
        ("mixing", "attribute", lambda _: "job", "term 1 of the mixing table differs"),
        ("mixing", "gain_bits", lambda _: 1.0, "out of order"),
        ("importance", "share", lambda share: share / 2, "share of importance"),
        ("mixing_matrix", "links", lambda links: links + 1, "links of mixing_matrix"),
        ("findings", "kind", lambda _: "news", "kind of findings"),
        ("findings", "holders", lambda holders: holders + 1, "holders of findings"),
    ],
)
def test_verify_notices_a_wrong_cell(model, name, column, change, message):
    parts = {
        table: model.table(table)
        for table in SCHEMAS
        if table not in ("typed_leaves", "value_pairs")
    }
    first, *rest = parts[name].to_pylist()
    first[column] = change(first[column])
    parts[name] = pa.Table.from_pylist([first, *rest], parts[name].schema)
    forged = Model(model.manifest, {k: Table.of(v) for k, v in parts.items()})
    with pytest.raises(VerificationError, match=message):
        verify(forged, *TOWN)


def test_verify_refits_the_terms(model):
    assert verify(model, *TOWN).terms == len(FORCES)


@pytest.mark.parametrize(
    ("name", "directed", "attribute", "odds", "others"),
    [
        ("caltech", False, "dorm", 20.6, {"year", "major", "high_school"}),
        ("lawyers", True, "office", 12.6, {"practice", "status"}),
    ],
)
def test_real_graphs_agree_with_a_fit_to_all_pairs(
    real_data, name, directed, attribute, odds, others
):
    """The odds are those of a logistic regression with a free effect for each vertex."""
    model = quick(*paths(real_data / name), directed=directed)
    first, *rest = model.importance()["attribute"].to_pylist()
    assert (first, others <= {*rest}) == (attribute, True)
    assert terms_of(model)["same", attribute]["odds"] == pytest.approx(odds, rel=0.25)


def test_dorm_leads_on_a_larger_campus(real_data):
    first, *rest = quick(*paths(real_data / "rice")).mixing().to_pylist()
    assert (first["attribute"], first["odds"] > 10) == ("dorm", True)
    assert {"year", "major", "high_school"} <= {term["attribute"] for term in rest}
