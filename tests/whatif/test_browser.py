"""The live page in real Chromium."""

import shlex
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

import knockon
from knockon.cli.main import run
from knockon.report.phrases import number, percent
from knockon.whatif.server import serving
from tests.test_answers import CASES

MARKUP = "<img src=x onerror=alert(1)></script><b>Crédit"
ODD_ID = "-a:b '$(x)\" c=d"


@pytest.fixture(scope="module")
def served(tmp_path_factory, small_economy):
    agents = small_economy.agents.with_columns(
        pl.col("id").replace({"B01": ODD_ID, "B02": "all"}),
        pl.col("name").replace({"Synthetic bank 01": MARKUP, "Synthetic bank 03": "__proto__"}),
        pl.col("sector") + '"><b>:1',
    )
    exposures = small_economy.exposures.with_columns(
        pl.col("creditor", "debtor").replace({"B01": ODD_ID, "B02": "all"})
    )
    knockon.System(agents, exposures).save(folder := tmp_path_factory.mktemp("my data"))
    with serving(folder, None, {"buffer_scale": 0.9}) as (url, _):
        yield url


@pytest.fixture
def page(browser, served):
    context, problems = browser.new_context(permissions=["clipboard-read", "clipboard-write"]), []
    page, own = context.new_page(), served.partition("/?")[0]
    page.on("console", lambda said: said.type == "error" and "400" not in said.text and problems.append(said.text))
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on(
        "request", lambda request: request.url.removeprefix("blob:").startswith(own) or problems.append(request.url)
    )
    page.goto(served)
    yield settled(page)
    assert page.locator("img, b").count() == 0
    context.close()
    assert problems == []


def settled(page):
    page.wait_for_selector("body[data-ready=true]", timeout=120_000)
    return page


def figures(page, panel="now"):
    return page.locator(f"#{panel} .figures td").all_inner_texts()


def by_the_command(command, folder, scenario=None):
    """The figures that the page should show for it."""
    assert run([*shlex.split(command)[1:], "--out", str(folder), "--no-report"]) == 0
    result = knockon.load_result(folder)
    if scenario:
        result = replace(
            result,
            **{name: getattr(result, name).filter(scenario=scenario) for name in ("scenarios", "ratios", "agents")},
        )
    row, ratios = (
        result.scenarios.row(0, named=True),
        result.tables.get("other_ratios", result.ratios).row(0, named=True),
    )
    banks = result.agents.filter(layer="bank", assumed_default=False)
    counts = (banks["breach"].count(), ratios["shortfall"], row["direct_defaults"], row["defaults"])
    losses = (
        banks.filter("defaulted", pl.col("initial") < 1).height,
        *banks.select("scenario_loss", "contagion_loss").sum().row(0),
    )
    shown = [f"{ratios[f'ratio_{when}']:.2%}".replace("-", "−") for when in ("before", "scenario", "after")]
    return [*shown, *map(number, (*counts, *losses, row["loss_bank"], row["loss_firm"], row["systemic_risk"]))]


def look_up(page, text):
    page.fill("#search", text)
    settled(page).locator("#found button").first.click()
    return settled(page)


@pytest.mark.slow
def test_an_analyst_builds_a_scenario_and_the_copied_command_agrees(page, tmp_path):
    look_up(page, "credit onerror").click("#default")
    assert page.inner_text("#agent h2") == MARKUP
    settled(page)
    ranking = knockon.rank(shlex.split(page.inner_text("#now .command"))[2], date="last", buffer_scale=0.9).scenarios
    assert page.inner_text("#rank").startswith(f"Its default ranks {ranking['scenario'].index_of(ODD_ID) + 1} of 74")
    assert page.locator("#victims li").first.inner_text().partition(" ")[2].startswith(MARKUP)
    assert min(page.locator(f"#{name} .link").count() for name in ("victims", "threats", "debtors", "creditors")) > 0
    page.click("#now .pin")
    first = figures(page)

    page.locator("#creditors button:not(.link)").first.click()
    page.keyboard.type("12.5")
    look_up(page, "all").fill("#capital input", "300")
    page.click("#capital button")
    look_up(page, "__proto__").fill("#loss input", "150")
    page.click("#loss button")
    page.click("#group button")
    page.select_option("#model", "debtrank")
    page.select_option("#date", index=1)
    page.fill("#recovery", "14.25")
    settled(page).click("#now .copy")
    command = page.evaluate("navigator.clipboard.readText()")
    for flag in ("--default", "--shock", "--loss", "--add-capital id=all:300", "--exposure", "--recovery 0.1425"):
        assert flag in command
    expected = by_the_command(command, tmp_path / "now")
    assert figures(page) == expected != first
    assert figures(page, "pinned") == first == by_the_command(page.inner_text("#pinned .command"), tmp_path / "pinned")
    assert min(chart.locator(".role-mark > *").count() for chart in page.locator(".chart").all()) > 10

    page.click("#now .start")
    before = [chart.inner_html() for chart in settled(page).locator("#now .chart").all()]
    assert figures(page)[1] == figures(page)[2] == expected[1]
    page.keyboard.press("ArrowRight")
    assert settled(page).inner_text("#now .steps span").startswith("After round 1.")
    assert figures(page) == by_the_command(f"{command} --rounds 1", tmp_path / "first") != expected
    assert not {chart.inner_html() for chart in page.locator("#now .chart").all()} & set(before)
    with page.expect_download() as download:
        page.click("#now .download")
    with zipfile.ZipFile(download.value.path()) as archive:
        assert archive.read("agents.csv") == (tmp_path / "now" / "agents.csv").read_bytes()

    page.fill("#parts li:has-text('more capital') input", "-1e9")
    assert "takes all the buffer" in settled(page).inner_text("#problem")
    assert page.locator("#now").is_hidden()


@pytest.mark.slow
def test_the_preset_sets_the_recovery_and_the_command(page, tmp_path):
    page.click("#group button")
    severe = figures(settled(page))
    assert "This is a severe case" in page.inner_text("#now")
    page.select_option("#preset", "supervisory")
    command = settled(page).inner_text("#now .command")
    assert (page.input_value("#recovery"), "--recovery" in command) == ("55", False)
    assert "The preset supervisory came to this: 55% of a claim is recovered" in page.inner_text("#now")
    assert figures(page) == by_the_command(command, tmp_path / "out") != severe


@pytest.mark.slow
def test_the_keyboard_alone_is_enough(page, tmp_path):
    def tab_to(selector, key="Tab"):
        for _ in range(150):
            page.keyboard.press(key)
            if page.evaluate("query => document.activeElement.matches(query)", selector):
                return page.keyboard
        pytest.fail(f"{selector} cannot be reached")

    page.keyboard.type("bank 04")
    settled(page).keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    assert settled(page).inner_text("#agent h2") == "Synthetic bank 04"
    tab_to("#default").press("Enter")
    tab_to("#recovery", "Shift+Tab").type("30")
    settled(page).keyboard.press("Enter")
    tab_to("#group input").press("Enter")
    settled(page)
    tab_to("#now .pin").press("Space")
    tab_to("#now .start").press("Enter")
    settled(page).keyboard.press("End")
    assert page.inner_text("#now .steps span").startswith("The end")
    tab_to("#now .copy").press("Enter")
    command = page.evaluate("navigator.clipboard.readText()")
    assert "--default B04 --shock" in command
    assert command.endswith("--recovery 0.3")
    assert figures(page) == figures(page, "pinned") == by_the_command(command, tmp_path)


def test_the_page_opens_with_a_bank_that_is_below_its_minimum(browser):
    with serving(CASES / "loss-for-weak-bank", None, {}) as (url, _), browser.new_context() as context:
        page = context.new_page()
        page.goto(url)
        assert settled(page).inner_text("#standing").startswith("C is below its minimum before any shock")
        page.click("#group button")
        assert settled(page).locator(".alert:visible").count() == 1


@pytest.mark.slow
def test_a_tables_scenario_and_rates_give_what_their_command_does(browser, tmp_path):
    knockon.generate(banks=8, firms=30, sectors=3, dates=1, add="paths").save(tmp_path / "data")
    with serving(tmp_path / "data", None, {"preset": "supervisory"}) as (url, _), browser.new_context() as context:
        (page := context.new_page()).goto(url)
        for measure, group, size in (("default_rates", "layer=firm", "30"), ("rwa_growth", "layer=bank", "-5")):
            settled(page).select_option("#measure", measure)
            page.select_option("#group select >> nth=0", group)
            page.fill("#group input", size)
            page.click("#group button")
        command = settled(page).inner_text("#now .command")
        assert "--default-rate layer=firm:0.3 --rwa-growth layer=bank:-0.05" in command
        assert figures(page) == by_the_command(command, tmp_path / "rates")
        for name in ("adverse 2026", "severe 2027"):
            page.select_option("#table select", name)
            page.click("#table button")
        command = settled(page).inner_text("#now .command")
        assert page.locator("#parts li").count() == 3
        assert figures(page) == by_the_command(command, tmp_path / "table", "severe 2027")


@pytest.mark.slow
def test_a_stop_gives_what_its_command_does_under_the_folders_settings(browser, tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "examples" / "bakery", tmp_path / "data")
    (tmp_path / "data" / "knockon.toml").write_text("[options]\nirreplaceable = true\nhalt_defaulted = true\n")
    with serving(tmp_path / "data", None, {}) as (url, _), browser.new_context() as context:
        (page := context.new_page()).goto(url)
        for name, can_stop in (("bank", False), ("rival", True)):
            page.fill("#search", name)
            settled(page).press("#search", "Enter")
            assert settled(page).locator("#stop").is_visible() == can_stop
        assert "no firm is halted" in page.inner_text("#rank")
        page.click("#stop")
        settled(page).select_option("#measure", "stops")
        page.select_option("#group select >> nth=0", "sector=grain")
        page.click("#group button")
        command = settled(page).inner_text("#now .command")
        assert command.endswith("--stop sector=grain:0.2 --stop Rival:1")
        shown = dict(zip(page.locator("#now .figures th").all_inner_texts(), figures(page), strict=True))
        lost = shown.pop("Sales between firms that are lost")
        assert list(shown.values()) == by_the_command(command, tmp_path / "result")
        assert lost == percent(knockon.load_result(tmp_path / "result").scenarios["output_lost"][0])
        assert "No supplier can be replaced." in page.inner_text("#now .about")


def test_a_run_is_a_scenario_and_its_failures_say_why(browser, tmp_path):
    columns = {"runnable": [60, 0], "liquidity_surplus": [5, 0], "saleable_assets": [10, 0], "total_assets": [100, 100]}
    knockon.System(
        {"id": ["A", "B"], "equity": [10, 20], **columns}, {"creditor": ["B"], "debtor": ["A"], "amount": [8]}
    ).save(tmp_path / "data")
    with (
        serving(tmp_path / "data", None, {"haircut": 0.2, "flight": 0.1}) as (url, _),
        browser.new_context() as context,
    ):
        page = context.new_page()
        page.goto(url)
        assert settled(page).locator("#now").is_hidden()
        page.fill("#run", "25")
        page.wait_for_selector("#now .figures td")
        shown = dict(zip(settled(page).locator("#now .figures th").all_inner_texts(), figures(page), strict=True))
        assert (shown["Brought down after that"], shown["… for want of cash"]) == ("1", "1")
        assert "--run 0.25" in page.locator("#now").text_content()
