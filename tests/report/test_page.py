"""The report in real Chromium."""

import math
import re

import polars as pl
import pytest

import knockon
from knockon.results.result import picture_of
from tests.support import SMALL_ECONOMY, banks

MARKUP = "<img src=x onerror=alert(1)></script><b>Bank"


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    small_economy = knockon.generate(**SMALL_ECONOMY, suppliers=3)
    tables = {name: getattr(small_economy, name) for name in ("exposures", "trading_book", "curve", "supplies")}
    hostile = pl.col("asset").replace("A1", "</script><b>")
    tables |= {
        name: getattr(small_economy, name).with_columns(hostile).drop("name", strict=False)
        for name in ("holdings", "assets")
    }
    agents = small_economy.agents.with_columns(
        pl.col("name").replace("Synthetic bank 01", MARKUP),
        pl.col("sector") + "</script>",
        runnable=pl.when(layer="bank").then(0.9 * pl.col("total_assets")),
        saleable_assets=pl.col("total_assets") / 2,
    )
    result, folder = knockon.study(knockon.System(agents, **tables)), tmp_path_factory.mktemp("study")
    result.save(folder)
    return result, folder


@pytest.fixture
def page(browser):
    page, problems = browser.new_page(), []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on("request", lambda request: request.url.endswith("/report.html") or problems.append(request.url))
    yield page
    page.close()
    assert problems == []


def open_report(page, folder):
    page.goto((folder / "report.html").as_uri())
    page.wait_for_selector("body[data-ready=true]", timeout=120_000)


@pytest.mark.slow
def test_a_reader_changes_the_date_sorts_searches_and_picks_an_agent(page, studied):
    result = studied[0]
    open_report(page, studied[1])
    assert result.analyses["status"].to_list() == ["done"] * 26
    assert page.locator(".topic p:not(.small)").all_inner_texts() == result.findings[2:-1]
    assert page.locator(".chart svg").count() <= 23  # one for each section
    assert page.locator(".listing:visible").count() == 0
    page.click("nav >> text=Capital")
    page.wait_for_selector("nav [aria-current] >> text=Capital")
    assert page.locator("nav").bounding_box()["y"] >= 0

    page.eval_on_selector_all("details", "all => all.forEach(each => each.open = true)")
    page.wait_for_function("[...document.querySelectorAll('.chart')].every(chart => chart.state)", timeout=120_000)
    marks = page.eval_on_selector_all(
        ".chart", "charts => charts.map(chart => chart.querySelectorAll('.role-mark > *').length)"
    )
    assert len(marks) > 40
    assert min(marks) > 0

    ranking, table = page.locator("#part5"), page.locator("#part5 .listing").first
    scenarios, bars = result.parts["rank"].scenarios, ranking.locator(".chart").first.inner_html()
    first_date = scenarios["date"][0]
    page.select_option("#date", str(first_date))
    page.wait_for_selector("body[data-ready=true]")
    assert f"{scenarios['systemic_risk'][0]:#.4g}" in ranking.locator(".findings:visible").first.inner_text()
    assert ranking.locator(".chart").first.inner_html() != bars

    def shown_ids():
        return table.locator("tbody tr:visible td:first-child").all_inner_texts()

    table.locator("button").click()
    by_risk = shown_ids()
    assert by_risk == scenarios.filter(date=first_date)["scenario"].to_list()
    table.locator("th", has_text="Id").click()
    assert shown_ids() == sorted(by_risk) != by_risk
    table.locator("input").fill("onerror")
    assert shown_ids() == ["B01"]
    assert table.locator("tbody tr:visible td").nth(1).inner_text() == MARKUP

    network = page.locator("[data-name=network]").first
    arrows, _, rings, agents = (network.locator(".mark-symbol.role-mark").nth(at).locator("path") for at in range(4))
    links = picture_of(result.parts["check"])["links"]
    assert arrows.count() == len(links)
    start, end, arrow = (
        [float(figure) for figure in re.findall(r"-?[\d.]+", mark.get_attribute("transform"))]
        for mark in (agents.nth(links[0][0]), agents.nth(links[0][1]), arrows.first)
    )
    assert arrow[2] == pytest.approx(math.degrees(math.atan2(end[0] - start[0], start[1] - end[1])) % 360, abs=0.1)
    assert rings.count() == 0
    agents.first.click()
    rings.first.wait_for(state="attached")
    reached = [row for row in picture_of(result.parts["check"])["reach"] if row[0] == 0]
    assert rings.count() == len(reached) > 0
    assert MARKUP in page.locator("#vg-tooltip-element").inner_text()
    assert page.locator("img, b").count() == 0

    page.set_viewport_size({"width": 380, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


@pytest.mark.slow
def test_every_bank_can_be_found_among_thousands_of_firms(page, tmp_path):
    ids = [f"Crédit {number}" for number in range(250)] + [f"firm {number}" for number in range(2000)]
    sizes = {"layer": ["bank"] * 250 + ["firm"] * 2000, "total_assets": 100}
    loans = [(ids[number % 249], firm, 0.1) for number, firm in enumerate(ids[250:])]
    system = banks(dict.fromkeys(ids, 9), *loans, **sizes, equity=9)
    for result in (knockon.rank(system), knockon.stress(system, shock="all:0.1")):
        result.save(tmp_path)
        open_report(page, tmp_path)
        tables = page.locator(".listing", has=page.locator("th", has_text="Id")).all()
        assert len(tables) == 2, result.command
        for table in tables:
            table.locator("input").fill("credit 249")  # which lends nothing, and comes last
            assert table.locator("tbody td:first-child").all_inner_texts() == ["Crédit 249"]
    table.locator("input").fill("")
    table.locator("button").click()
    assert table.locator("tbody tr:has-text('Crédit')").count() == 250


@pytest.mark.slow
def test_names_that_javascript_knows_are_drawn_like_any_other(page, tmp_path):
    names = ["constructor", "__proto__", "toString"]
    result = knockon.rank(banks(dict.fromkeys(names, 9), *zip(names, names[1:] + names[:1], [1, 2, 3], strict=True)))
    result.save(tmp_path)
    open_report(page, tmp_path)
    assert page.locator("[data-name=ranking] .mark-rect.role-mark path").count() == 3
