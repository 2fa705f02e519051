import os

import pytest
from click.testing import CliRunner

import medcomp
from medcomp.cli import command_line
from tests.browser import chromium, requests_of, visit
from tests.images import tissue, write_series

MARKUP = "\"'><img src=x onerror=alert(1)>&amp;"
CLOSERS = "</title></svg></script><b id=x>{{7*7}}"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


@pytest.fixture(scope="module")
def pages(browser, tmp_path_factory):
    """Both pages, on a series whose headers and paths are markup."""
    folder = tmp_path_factory.mktemp("pages")
    source, store = folder / MARKUP, folder / "store"
    header = {"PatientName": MARKUP, "SeriesDescription": CLOSERS, "Modality": "<i id=x>"}
    with pytest.warns(UserWarning, match="Invalid value"):
        write_series(source, tissue((3, 64, 64)), **header)
    os.mkfifo(source / ("pipe" * 50))
    medcomp.archive(source, store, allow_lossy=True, max_error=2)
    for arguments in (
        ["report", store, folder / "report.html", "--patient-data"],
        ["compare", source, folder / "compare.html", "--codec=tree", "--ratio=4", "--ratio=8"],
    ):
        assert CliRunner().invoke(command_line, list(map(str, arguments))).exit_code == 0
    return folder


def find(browser, selector):
    return browser.find_elements("css selector", selector)


def visible(browser, selector):
    return [element for element in find(browser, selector) if element.is_displayed()]


def choose(browser, control, text):
    next(option for option in find(browser, f"#{control} option") if option.text == text).click()


@pytest.mark.parametrize("width", [1280, 360])
@pytest.mark.parametrize(
    ("name", "texts"), [("report", [MARKUP, CLOSERS, "<i id=x>"]), ("compare", [MARKUP])]
)
def test_a_page_stands_alone_fits_and_keeps_text_as_text(browser, pages, name, texts, width):
    visit(browser, page := pages / f"{name}.html", width)
    shown = find(browser, "body")[0].text
    assert [text for text in texts if text not in shown] == []
    assert find(browser, "#x, [onerror]") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth && i.alt)")
    assert all(plot.size["width"] > 200 and plot.accessible_name for plot in find(browser, ".plot"))
    assert visible(browser, ".plot polyline")
    assert requests_of(browser) == [page.as_uri()]
    assert browser.get_log("browser") == []


def test_the_policy_stops_a_script_that_is_not_the_pages_own(browser, pages):
    visit(browser, pages / "compare.html")
    browser.execute_script("document.body.setAttribute('onclick', 'window.ran = 1')")
    find(browser, "h1")[0].click()
    assert browser.execute_script("return window.ran") is None
    assert "Content Security Policy" in browser.get_log("browser")[0]["message"]


def test_codec_and_rate_pick_the_pictures(browser, pages):
    def pictures():
        return [image.accessible_name for image in visible(browser, ".pane img")]

    visit(browser, pages / "compare.html")
    choose(browser, "codec", "HTJ2K")
    choose(browser, "rate", "8:1")
    choose(browser, "codec", "JPEG 2000")
    result = find(browser, "#result")[0].text
    assert result.startswith("JPEG 2000 at 8.")
    assert pictures() == ["The original slice", f"Decoded: {result}", f"Difference: {result}"]
    find(browser, "#flip")[0].click()
    assert pictures() == ["The original slice", "The original slice", f"Difference: {result}"]
    assert browser.get_log("browser") == []


def test_zooming_and_dragging_move_all_pictures_together(browser, pages):
    from selenium.webdriver import ActionChains
    from selenium.webdriver.support.wait import WebDriverWait

    def offsets():
        return {pane.get_property("scrollLeft") for pane in find(browser, ".pane")}

    visit(browser, pages / "compare.html")
    pane = find(browser, ".pane")[1]
    pane.click()
    assert visible(browser, "#decoded img")[0].size["width"] == pytest.approx(
        2 * pane.size["width"], abs=2
    )
    (centred,) = offsets()
    ActionChains(browser).drag_and_drop_by_offset(pane, 60, 0).perform()
    WebDriverWait(browser, 10, 0.05).until(lambda _: offsets() == {centred - 60})
    assert find(browser, "#zoom")[0].get_property("value") == "2"


def test_the_legend_hides_a_curve_in_every_chart(browser, pages):
    visit(browser, pages / "compare.html")
    before = len(visible(browser, "[data-curve]"))
    find(browser, ".legend input")[0].click()
    assert len(visible(browser, "[data-curve]")) == before - 3
