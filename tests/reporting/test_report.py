import csv
import io
import re
import shutil
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from playwright.sync_api import sync_playwright

from cspm_spark import InputError, Model, find_alarm_rules, mine, report
from cspm_spark.model.display import shortened
from cspm_spark.reporting import charts
from tests.graphs import PAPER, ROOT, SAMPLE, bundled, paths, tables

HOSTILE = {
    "bass": "</script><script>document.title='broken'</script>",
    "drums": "<img src=x onerror=\"document.title='broken'\"> & {{ 7*7 }}",
    "mic": "=cmd|' /C calc'!A0",
    "piano": "Crème brûlée, 東京",
    "voice": "long" * 500,
    "cook": "<!--",
}


@pytest.fixture(scope="module")
def hostile_model():
    edges, rows = bundled()
    values = [HOSTILE.get(value, value) for value in rows["value"].to_pylist()]
    return mine(edges, rows.set_column(1, "value", [values]))


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("google-chrome")
    if not path:
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a report offline. It may cause no error and fetch nothing."""
    page, faults = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: "/r.html" in request.url or faults.append(request.url))

    def open_report(model, **options):
        report(model, tmp_path / "r.html", **options)
        page.goto((tmp_path / "r.html").as_uri())
        return page

    yield open_report
    page.context.close()
    assert not faults


def column(page, number):
    return page.locator(f"#rows td:nth-child({number})").all_text_contents()


def part(page, title):
    return page.locator(f"#about div:has(> h3:text-is('{title}')) li").all_inner_texts()


def test_the_table_filters_sorts_and_pages(visit, sample_model):
    page, astars = visit(sample_model), sample_model.to_pandas()
    assert page.inner_text("#count") == f"1 to 15 of {len(astars):,}"
    page.click("#next")
    assert page.inner_text("#count").startswith("16 to 30")
    assert 0 < page.locator("#rows tr >> nth=0").bounding_box()["y"] < page.viewport_size["height"]
    assert page.evaluate("document.activeElement.id") == "next"
    page.check("#significant")
    assert page.inner_text("#count").endswith(f"of {astars.significant.sum()}")
    page.fill("#search", "guitar")
    page.select_option("#role", "leaf")
    wanted = astars[astars.significant & astars.leaves.map(lambda leaves: "guitar" in leaves)]
    page.get_by_role("button", name="Encoded").click()
    assert column(page, 3) == [str(n) for n in sorted(wanted.frequency, reverse=True)][:15]
    page.get_by_role("button", name="Encoded").click()
    assert column(page, 3) == [str(n) for n in sorted(wanted.frequency)][:15]
    page.fill("#search", "no such value")
    assert page.inner_text("#matches") == "No value matches."


def test_a_value_is_looked_up_and_the_address_keeps_it(visit):
    page = visit(mine(*SAMPLE, code_table=False))
    assert page.locator("#search").bounding_box()["y"] < 500
    page.fill("#search", "  GO ")
    assert page.inner_text("#about h2") == "go"
    assert "chess and go attract each other" in part(page, "Its terms")[0]
    assert "Having go multiplies the number of links" in part(page, "Its activity")[0]
    assert "150 of 150 (100%)" in part(page, "Findings with it as a leaf")[0]
    assert len(part(page, "Findings with it as the core")) == 1
    page.click("#about a:has-text('chess') >> nth=0")
    page.wait_for_selector("#about h2:has-text('chess')")
    assert (page.url.endswith("#value=chess"), page.inner_text("#about > p >> nth=0")) == (
        True,
        "150 vertices hold it.",
    )
    page.go_back()
    page.wait_for_selector("#about h2:has-text('go')")
    page.click("#map a:has-text('singer')")
    page.reload()
    assert page.inner_text("#about h2") == "singer"


def test_a_link_takes_the_focus_along_and_back_finds_the_table_as_it_was(visit, sample_model):
    page = visit(sample_model)
    page.get_by_role("button", name="Encoded").click()
    page.click("#next")
    before = page.inner_text("#table")
    page.locator("#rows a").first.press("Enter")
    page.wait_for_selector("#about h2")
    assert page.evaluate("document.activeElement.id") == "lookup"
    page.evaluate("history.back()")
    page.wait_for_selector("#code-table #table")
    assert page.inner_text("#count").startswith("16 to 30")
    assert page.inner_text("#table") == before


def test_spaces_and_hyphens_do_not_matter_and_long_values_are_told_apart(visit):
    names = [f"Faculty of Engineering and {n} Science" for n in ("Hip Hop", "Marine", "Materials")]
    random, people = np.random.default_rng(0), np.arange(300)
    src = random.integers(300, size=900)
    edges = pa.table({"src": src, "dst": src % 3 + 3 * random.integers(100, size=900)})
    page = visit(mine(edges, pa.table({"id": people, "unit": np.array(names)[people % 3]})))
    for typed, name in (("hip-hop", names[0]), (f"unit = {names[1]}", names[1])):
        page.fill("#search", typed)
        assert page.inner_text("#about h2") == f"unit={name}"
    labels = page.locator(".heat tbody th").all_inner_texts()
    assert [word in label for word, label in zip(("Hip", "Mari", "Mate"), labels, strict=True)] == [
        True
    ] * 3


def test_a_pair_of_uncertain_direction_has_no_arrow(visit):
    random = np.random.default_rng(0)
    start, device = random.uniform(0, 3e6, 400), random.integers(20, size=400)
    lags = random.uniform(0.5, 5, 400) * random.choice([-1, 1], 400, p=[0.47, 0.53])
    log = {
        "alarm": ["a"] * 400 + ["b"] * 400,
        "device": [*device] * 2,
        "start": [*start, *start + lags],
    }
    found = find_alarm_rules(pa.table(log))
    assert "direction uncertain" in str(found)
    page = visit(found)
    assert page.locator(".map > path[stroke-dasharray]").count() == 1
    assert page.locator(".map > path[marker-end]").count() == 0


def test_the_direction_of_links_is_told(real_data):
    model = mine(*paths(real_data / "lawyers"), directed=True)
    assert "242 times, and the other way 59 times." in report(model)
    assert "242 times, and the other way 59 times." in str(model)


def test_activity_alone_is_not_called_nothing():
    random, people = np.random.default_rng(0), np.arange(600)
    tickets = people.repeat(1 + 3 * (people % 2))
    edges = pa.table([*random.choice(tickets, (2, 3000))], ["src", "dst"])
    model = mine(edges, pa.table({"id": people, "role": np.array(["a", "b"])[people % 2]}))
    assert (len(model.mixing()), len(model.activity())) == (0, 1)
    assert "No attribute was found to matter" not in report(model) + str(model)


def test_a_whole_value_comes_before_a_part_and_the_direction_is_told(visit):
    edges, _ = bundled()
    cells = pa.table({"id": range(600), "country": ["TR", "TRY", "US"] * 200})
    page = visit(
        mine(edges.filter(np.asarray(edges["src"]) % 3 == 2).slice(0, 300), cells, directed=True)
    )
    page.fill("#search", "tr")
    assert page.inner_text("#about h2") == "country=TR"
    assert page.locator("#matches a").all_inner_texts() == ["country=TRY"]
    assert "a directed graph, mined on 20" in page.inner_text("header")


def test_findings_come_first_as_stars_and_as_a_map(visit, sample_model):
    page = visit(sample_model)
    sections = [section.get_attribute("id") for section in page.locator("section").all()]
    assert sections[:5] == ["lookup", "mixing", "pairs", "activity", "stars"]
    assert page.locator("figcaption").count() == 3
    assert page.inner_text("figcaption p >> nth=0") == (
        "Of 150 vertices with singer, 150 (100%) have drums and guitar around them."
    )
    assert page.inner_text(".strength >> nth=0").startswith("6.6")
    saved = [int(text.split()[1]) for text in page.locator(".strength span").all_inner_texts()]
    assert saved == sorted(saved, reverse=True)
    assert sorted(page.locator(".map .core text").all_text_contents()) == [
        "chess",
        "climber",
        "singer",
    ]
    assert page.locator(".map > path").count() == page.locator(".map .leaf").count() == 7


def test_attributes_lead_with_their_matrices(visit):
    folder = ROOT / "data" / "college"
    page = visit(mine(folder / "friends.csv", folder / "students.csv", max_merges=0))
    sections = [section.get_attribute("id") for section in page.locator("section").all()]
    assert sections[:5] == ["lookup", "mixing", "attributes", "matrices", "pairs"]
    assert page.inner_text("#attributes").index("dorm") < page.inner_text("#attributes").index(
        "year"
    )
    assert page.locator("#matrices table >> nth=0").locator("tbody tr").count() == 8
    assert "sport" not in page.inner_text("#attributes")
    assert "adding nothing beyond chance: sport." in page.inner_text("#mixing")


def test_no_two_boxes_of_the_map_overlap():
    random = np.random.default_rng(0)
    for size in (1, 2, 10, 45):
        sizes = np.c_[random.uniform(30, 220, size), np.full(size, 26)]
        linked = random.random((size, size)) < 1.5 / size
        linked[0, : size // 2] = True
        centres = charts.place(sizes, linked, 1000)
        touch = (abs(centres[:, None] - centres) < (sizes[:, None] + sizes) / 2).all(axis=2)
        assert touch.sum() == size


def test_without_findings_the_strongest_astars_lead(visit):
    model = mine(*SAMPLE, findings=False)
    (best,) = model.top(1).to_pylist()
    assert visit(model).inner_text("figcaption p >> nth=0") == (
        f"Of 150 vertices with climber, {best['frequency']} ({best['confidence']:.0%}) are encoded "
        "as having skiing and camping among their neighbours."
    )


@pytest.mark.parametrize("width", [390, 1280])
def test_values_stay_text_and_inside_the_page(visit, hostile_model, width):
    page = visit(hostile_model)
    page.set_viewport_size({"width": width, "height": 800})
    for value in HOSTILE.values():
        page.fill("#search", value[:150])
        page.select_option("#role", "core")
        assert set(column(page, 1)) == {shortened(value)}
    page.fill("#search", "creme BRULEE")
    assert column(page, 1)
    assert HOSTILE["bass"] in page.inner_text("#stars")
    assert HOSTILE["bass"] in page.locator("#map").text_content()
    assert (page.title()[:15], page.locator("img").count()) == ("the edges table", 0)
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize(
    "make",
    [
        lambda: Model.load(ROOT / "tests" / "fixtures" / "model-v1"),
        lambda: mine(*PAPER, max_merges=0, directed=True),
        lambda: mine(*tables([(1, 2)], [(1, "a")])),
        lambda: mine(*bundled(), coresets="slim"),
    ],
)
def test_any_model_opens(visit, make):
    model = make()
    assert visit(model).locator("#rare").count() == (model.manifest["input"]["vertices"] < 10)
    page = visit(model, min_holders=1)
    assert len(column(page, 1)) == min(15, model.manifest["astars"])
    assert ("No a-star is significant" in page.content()) == (
        not model.manifest["significant_astars"]
    )


def test_a_large_model_fits_and_says_what_it_left_out(visit):
    random = np.random.default_rng(0)
    edges = pa.table(
        {"src": random.integers(9000, size=30_000), "dst": random.integers(9000, size=30_000)}
    )
    values = [f"{n:04}{'<' * 250}" for n in random.integers(6000, size=40_000)]
    model = mine(
        edges, pa.table({"id": random.integers(9000, size=40_000), "value": values}), max_merges=0
    )
    assert model.manifest["astars"] > 1_000_000
    page = visit(model)
    assert len(page.content().encode()) < 5_000_000
    held, left_out = re.search(
        r"holds the (\S+) .* leaves out (\S+),", page.inner_text("#left-out")
    ).groups()
    assert sum(int(n.replace(",", "")) for n in (held, left_out)) == model.manifest["astars"]
    assert page.inner_text("#count") == f"1 to 15 of {held}"


def test_values_that_attract_their_own_kind_have_a_ring():
    finding = {"core": ["a"], "leaves": ["b"], "frequency": 9, "confidence": 0.5, "lift": 2}
    alike = finding | {"core": ["b"]}
    term = {"kind": "alike", "value": "a", "other": "a", "odds": 1.5}
    assert charts.of_findings([finding], [alike], [])["rings"] == {("b",)}
    assert charts.of_findings([finding], [], [term])["rings"] == {("a",)}


@pytest.mark.parametrize(("width", "media"), [(390, "screen"), (1280, "screen"), (700, "print")])
def test_every_figure_is_in_view(visit, pages, width, media):
    for shown in pages:
        page = visit(shown)
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(media=media)
        boxes = (
            "all => all.map(one => one.getBoundingClientRect().toJSON()).filter(box => box.width)"
        )
        cells = page.eval_on_selector_all(".forest td, .astars td, .axis b", boxes)
        assert cells
        assert all(box["left"] >= 0 and box["right"] <= width for box in cells)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        ticks = page.eval_on_selector_all(".axis span", boxes)
        assert all(a["right"] < b["left"] for a, b in pairwise(ticks) if a["top"] == b["top"])
        page.wait_for_function("""() => [...document.querySelectorAll(".wide")].every(box =>
            box.scrollWidth <= box.clientWidth + 1
            || (box.tabIndex === 0 && box.matches(".scrolls")))""")


def test_only_a_report_is_replaced(cspm, sample_model, tmp_path):
    sample_model.save(tmp_path / "model")
    for _ in range(2):
        assert cspm("report", tmp_path / "model", "--output", tmp_path / "new" / "r.html")[0] == 0
    assert [file.name for file in (tmp_path / "new").iterdir()] == ["r.html"]
    for taken in (tmp_path / "model", tmp_path / "model" / "manifest.json"):
        with pytest.raises(InputError, match="is not a report"):
            report(sample_model, taken)


def test_a_notebook_shows_values_as_text(browser, hostile_model):
    page = browser.new_page()
    page.set_content(hostile_model._repr_html_())
    news = hostile_model.findings()["kind"].to_pylist().count("news")
    assert page.locator("table >> nth=0").locator("tbody tr").count() == news > 0
    assert page.locator("ol li").count() == len(hostile_model.mixing())
    assert page.locator("details tbody tr").count() == 10
    assert HOSTILE["bass"] in page.inner_text("table")
    assert page.locator("img, script").count() == 0


@pytest.mark.parametrize("command", [["show"], ["findings", "--mirrors"]])
def test_no_csv_cell_starts_a_formula(cspm, hostile_model, tmp_path, command):
    hostile_model.save(tmp_path / "model")
    printed = cspm(*command, tmp_path / "model", "--format", "csv", "--core", HOSTILE["mic"])[1]
    cells = [cell for row in csv.reader(io.StringIO(printed)) for cell in row]
    assert any(HOSTILE["mic"] in cell for cell in cells)
    assert not any(cell.startswith(("=", "+", "@")) for cell in cells)


@pytest.mark.parametrize("ranking", ["likelihood", "code"])
def test_the_report_of_alarm_rules_draws_the_causes(visit, cspm, tmp_path, ranking):
    log = pyarrow.csv.read_csv(ROOT / "data" / "alarms" / "events.csv")
    names = [name.replace("power_failure", HOSTILE["bass"]) for name in log[0].to_pylist()]
    log = log.set_column(0, log.column_names[0], [names])
    found = find_alarm_rules(log, ranking=ranking, output=tmp_path / "rules")
    page = visit(found)
    assert page.locator(".map > path").count() == found.summary["kept_pairs"] > 0
    assert HOSTILE["bass"] in page.locator("#pairs").inner_text()
    assert ("direction uncertain" in page.inner_text("#pairs")) == ("uncertain" in str(found))
    assert "the events table" in page.inner_text("header")
    assert page.locator("#pairs dfn").count() == (3 if ranking == "likelihood" else 1)
    assert cspm("report", tmp_path / "rules", "--output", tmp_path / "s.html")[0] == 0
    assert (tmp_path / "s.html").read_text() == (tmp_path / "r.html").read_text()
