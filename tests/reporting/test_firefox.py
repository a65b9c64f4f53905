"""Playwright drives only its own build of Firefox, so these tests use Mozilla's Marionette."""

import shutil
import socket

import pytest
from marionette_driver import By, Wait
from marionette_driver.keys import Keys
from marionette_driver.marionette import Marionette

from cspm_spark import report


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    path = shutil.which("firefox-esr") or shutil.which("firefox")
    if not path:
        pytest.skip("needs firefox on PATH")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    folder = tmp_path_factory.mktemp("firefox")
    log = str(folder / "log")
    browser = Marionette(bin=path, port=port, headless=True, gecko_log=log, workspace=str(folder))
    browser.start_session()
    yield browser
    browser.cleanup()


def show(firefox, shown, width, folder):
    """In a frame, since no window is as narrow as a phone."""
    report(shown, folder / "r.html")
    (folder / "frame.html").write_text(f'<iframe src="r.html" width="{width}" height="800">')
    firefox.switch_to_frame()
    firefox.navigate((folder / "frame.html").as_uri())
    firefox.switch_to_frame(0)


@pytest.mark.parametrize("width", [390, 1280])
def test_every_figure_is_in_view(firefox, pages, width, tmp_path):
    for shown in pages:
        show(firefox, shown, width, tmp_path)
        edges = firefox.execute_script("""
            const cells = [...document.querySelectorAll(".forest td, .astars td, .axis b")];
            const boxes = cells.map((cell) => cell.getBoundingClientRect());
            return [...boxes.flatMap((box) => [box.left, box.right]),
                document.documentElement.scrollWidth];
        """)
        assert len(edges) > 10
        assert 0 <= min(edges) < max(edges) <= width


def test_a_link_leads_to_the_lookup_and_back(firefox, sample_model, tmp_path):
    def text(selector):
        return firefox.find_element(By.CSS_SELECTOR, selector).text

    show(firefox, sample_model, 390, tmp_path)
    firefox.find_element(By.ID, "next").click()
    link = firefox.find_element(By.CSS_SELECTOR, "#rows a")
    value = link.text
    link.send_keys(Keys.ENTER)
    Wait(firefox).until(lambda _: text("#about").startswith(value))
    assert firefox.execute_script("return document.activeElement.id") == "lookup"
    firefox.execute_script("history.back()")
    Wait(firefox).until(lambda _: not text("#about"))
    assert text("#count").startswith("16 to 30")
    firefox.find_element(By.ID, "search").send_keys("GUITAR")
    assert "guitar and singer attract each other" in text("#about")
