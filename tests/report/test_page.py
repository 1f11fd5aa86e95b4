"""The report in real Chromium."""

import shutil

import polars as pl
import pytest

import knockon
from knockon.running.result import picture_of
from tests.support import banks, skip_or_fail

MARKUP = "<img src=x onerror=alert(1)></script><b>Bank"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        skip_or_fail("there is no Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=chromium)
        yield launched
        launched.close()


@pytest.fixture(scope="module")
def studied(tmp_path_factory, small_economy):
    tables = {name: getattr(small_economy, name) for name in ("exposures", "trading_book", "curve")}
    hostile = pl.col("asset").replace("A1", "</script><b>")
    tables |= {
        name: getattr(small_economy, name).with_columns(hostile).drop("name", strict=False)
        for name in ("holdings", "assets")
    }
    agents = small_economy.agents.with_columns(
        pl.col("name").replace("Synthetic bank 01", MARKUP), pl.col("sector") + "</script>"
    )
    result, folder = knockon.study(knockon.System(agents, **tables)), tmp_path_factory.mktemp("study")
    result.save(folder)
    return result, folder / "report.html"


@pytest.fixture
def page(browser, studied):
    page, problems = browser.new_page(), []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on("request", lambda request: request.url == studied[1].as_uri() or problems.append(request.url))
    yield page
    page.close()
    assert problems == []


def open_report(page, studied):
    page.goto(studied[1].as_uri())
    page.wait_for_selector("body[data-ready=true]", timeout=120_000)


def test_a_reader_changes_the_date_sorts_searches_and_picks_an_agent(page, studied):
    result = studied[0]
    open_report(page, studied)
    assert result.analyses["status"].to_list() == ["done"] * 18
    marks = page.eval_on_selector_all(
        ".chart", "charts => charts.map(chart => chart.querySelectorAll('.role-mark > *').length)"
    )
    assert len(marks) > 40
    assert min(marks) > 0

    ranking, table = page.locator("#part2"), page.locator("#part2 .listing").first
    scenarios, bars = result.parts["rank"].scenarios, ranking.locator(".chart").first.inner_html()
    first_date = scenarios["date"][0]
    page.select_option("#date", str(first_date))
    page.wait_for_selector("body[data-ready=true]")
    assert f"{scenarios['systemic_risk'][0]:#.4g}" in ranking.locator(".findings:visible").inner_text()
    assert ranking.locator(".chart").first.inner_html() != bars

    def shown_ids():
        return table.locator("tbody tr:visible td:first-child").all_inner_texts()

    by_risk = shown_ids()
    assert by_risk == scenarios.filter(date=first_date)["scenario"].head(len(by_risk)).to_list()
    table.locator("th", has_text="Id").click()
    assert shown_ids() == sorted(by_risk) != by_risk
    table.locator("input").fill("onerror")
    assert shown_ids() == ["B01"]
    assert table.locator("tbody tr:visible td").nth(1).inner_text() == MARKUP

    network = page.locator("[data-name=network]").first
    rings, agents = (network.locator(".mark-symbol.role-mark").nth(layer).locator("path") for layer in (0, 1))
    assert rings.count() == 0
    agents.first.click()
    rings.first.wait_for(state="attached")
    reached = [row for row in picture_of(result.parts["check"])["reach"] if row[0] == 0]
    assert rings.count() == len(reached) > 0
    assert MARKUP in page.locator("#vg-tooltip-element").inner_text()
    assert page.locator("img, b").count() == 0


def test_names_that_javascript_knows_are_drawn_like_any_other(page, studied, tmp_path):
    names = ["constructor", "__proto__", "toString"]
    result = knockon.rank(banks(dict.fromkeys(names, 9), *zip(names, names[1:] + names[:1], [1, 2, 3], strict=True)))
    result.save(tmp_path)
    page.set_content((tmp_path / "report.html").read_text(encoding="utf-8"))
    page.wait_for_selector("body[data-ready=true]")
    assert page.locator("[data-name=ranking] .mark-rect.role-mark path").count() == 3


def test_nothing_sticks_out_on_a_phone(page, studied):
    page.set_viewport_size({"width": 380, "height": 800})
    open_report(page, studied)
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
