"""Runs and redemptions, from the user's tables to the answer."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from knockon.report.parts import summary_of
from tests.profiles import cases
from tests.support import assert_exact, banks, by, seeds

EXAMPLE = Path(__file__).parents[2] / "examples" / "redemptions"
MODELS = [
    {"preset": "supervisory"},
    {"model": "debtrank", "fire_sales": True},
    {"model": "debtrank-nonlinear"},
    {"model": "default-cascade", "fire_sales": True},
    {"model": "funding-cascade"},
    {"model": "funding-cascade", "fire_sales": True},
]


def pair(**columns):
    """A has 10 of capital, 5 of cash and 60 that can leave. B has lent it 8."""
    usual = {"runnable": [60, 0], "liquidity_surplus": [5, 0], "total_assets": [100, 100], "haircut": [0.2, 0.2]}
    return banks({"A": 10, "B": 20}, ("B", "A", 8), **usual | columns)


def ending(system, **options):
    return knockon.stress(system, **{"model": "default-cascade"} | options).agents


def generated(seed=0, **more):
    return knockon.generate(banks=8, firms=15, sectors=2, dates=1, assets=3, funds=2, add="runnable", seed=seed, **more)


@pytest.fixture(scope="module")
def made():
    return generated()


def test_cash_goes_first_and_then_assets_at_their_haircut():
    assert ending(pair(), run=0.05)["loss"].to_list() == [0, 0]
    assert_exact(ending(pair(), run=0.25)["loss"], [0.2 * (15 - 5) / 0.8, 0])
    # 15 + 60 · 0.3 · loss / 10 is called.
    assert_exact(ending(pair(), run=0.25, flight=0.3)["loss"][0], 2.5 / (1 - 0.25 * 1.8))


def test_a_failure_says_what_was_wanting_and_reaches_creditors():
    broke, short = ending(pair(), run=0.75), ending(pair(saleable_assets=[10, 10]), run=0.25)
    assert (broke["cause"].to_list(), broke["loss"].to_list()) == (["insolvent", None], [10, 8])
    assert (short["cause"].to_list(), short["loss"].to_list()) == (["illiquid", None], [2, 8])
    assert (short["defaulted"][0], short["default_round"][0]) == (True, 2)
    result = knockon.stress(pair(saleable_assets=[10, 10]), run=0.25, model="default-cascade")
    assert result.findings[0] == "There is no shock but the run."
    assert "The cause is want of cash alone." in result.findings[2]
    assert by(result.channels, "channel", "loss")["sales for cash"] == 2


def test_a_call_that_just_uses_all_that_can_be_sold_is_met():
    assert not ending(pair(saleable_assets=[12.5, 0]), run=0.25)["defaulted"].any()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("options", MODELS)
@cases(2)
@given(seeds)
def test_no_run_is_the_result_without_it_and_a_larger_one_never_gives_less(options, seed):
    made = generated(seed % 1000)
    system = knockon.System(
        made.agents.with_columns(none=0.0), made.exposures, holdings=made.holdings, assets=made.assets
    )
    options = options | {"shock": "layer=firm:0.2", "default": "B1"}
    without, ends = knockon.stress(system, **options), []
    for run in ("none", 0.2, 0.5, 1.0):
        result = knockon.stress(system, run=run, **options)
        assert_exact(result.channels["loss"].sum(), result.scenarios["loss"][0])
        ends.append(result.agents)
    np.testing.assert_allclose(ends[0]["stress"], without.agents["stress"], atol=1e-9)
    assert ends[0]["defaulted"].equals(without.agents["defaulted"])
    for smaller, larger in pairwise(ends):
        assert (larger["stress"] >= smaller["stress"] - 1e-9).all()
        assert (larger["defaulted"] >= smaller["defaulted"]).all()


@pytest.mark.parametrize("options", MODELS)
def test_a_ranking_under_a_run_is_verified(made, options):
    result = knockon.rank(made, run=0.3, flight=0.4, haircut=0.2, verify=6, **options)
    assert result.verification["difference"].max() <= 1e-9


def test_flight_from_a_standing_default_is_booked_once():
    figures = {"runnable": [0, 60], "liquidity_surplus": [0, 5], "saleable_assets": [0, 50]}
    options = {"flight": 0.5, "haircut": 0.2, "run": 0.1}
    standing = ending(banks({"X": -1, "A": 10}, ("A", "X", 2), **figures), insolvent="fail", **options)
    at_once = ending(banks({"X": 1, "A": 10}, ("A", "X", 2), **figures), default="X", **options)
    assert 0.2 < standing["baseline_stress"][1] < standing["stress"][1] < 1
    assert_exact(standing["stress"], at_once["stress"])


def test_a_projection_says_why_a_bank_fails():
    years = [{"scenario": "s", "year": year, "who": "A", "loss": 0.4} for year in (1, 2)]
    troughs = knockon.project(pair(saleable_assets=[10, 10]), scenarios=years, flight=1.0, run=0.03).troughs
    assert troughs.filter(id="A").select("default_year", "cause").row(0) == (2, "illiquid")


def test_redemptions_make_a_bank_breach_through_prices_alone():
    result = knockon.stress(EXAMPLE, run=0.3)
    fall, alder = result.assets["discount"].item(), result.agents.row(0, named=True)
    assert_exact(fall * (1 - fall), 80 / 3000)
    assert (alder["breach"], alder["sold"], alder["defaulted"]) == ("contagion", 0, False)
    assert_exact(alder["ratio_after"], (9 - 60 * fall) / 100)
    assert result.agents["breach"][1] is None


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"share": [0.2, 1.5]}, {"run": "share"}, "row 2.*share.*1.5"),
        ({"runnable": [60, -1]}, {"run": 0.1}, "row 2.*runnable.*-1"),
        ({"runnable": [60, 101]}, {"run": 0.1}, "row 2.*runnable.*101.*above that agent's total_assets"),
        ({"fear": [0, -0.5]}, {"run": 0.1, "flight": "fear"}, "row 2.*fear.*-0.5.*below 0"),
        ({}, {"run": 1.5}, "--run is 1.5. Give a share from 0 to 1"),
        ({}, {"run": 0.1, "flight": -1}, "--flight is -1"),
        ({}, {"run": 0.1, "model": "clearing"}, "--run does not work with clearing"),
        ({}, {"default": "A", "haircut": 0.1}, "--haircut is for a run"),
        ({}, {"flight": 0.1}, "No shock is given"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(knockon.KnockonError, match=message):
        ending(pair(**columns), **options)


def test_a_blank_means_that_nobody_runs():
    result = knockon.stress(pair(runnable=[None, 10]), run=0.5, model="default-cascade")
    assert result.agents["loss"][0] == 0
    assert "runnable is blank for 1 agent, on which nobody runs." in result.notes
    with pytest.raises(knockon.DataError, match="has no column runnable"):
        knockon.runs(banks({"A": 1}))


# ---- Pricing a book


def with_book(years, rate):
    agents = {"id": ["A"], "equity": [50], "total_assets": [200], "runnable": [100]}
    book = {"agent": ["A"], "maturity": [f"{years}y"], "net_exposure": [100]}
    return knockon.System(agents, trading_book=book, curve={"maturity": ["1y"], "rate": [rate]})


@pytest.mark.slow
@cases(8)
@given(st.integers(1, 30), st.sampled_from([-0.02, -0.005, 0.0, 1e-13, 0.04]), st.sampled_from([-200, 50, 200]))
def test_each_book_is_the_value_of_its_payments(years, rate, points):
    times, stressed = np.arange(1, years + 1), rate + points / 10_000
    at_the_end = 1.0 * (times == years)
    for book, payments in {"cash-flows": at_the_end, "bullet": rate + at_the_end, "level": 1.0 + 0 * times}.items():
        before, after = (payments @ (1 + each) ** -times.astype(float) for each in (rate, stressed))
        options = {"shift": f"{points:+}bp", "book": book}
        assert_exact(knockon.runs(with_book(years, rate), **options).banks["hidden_loss"], [100 * (1 - after / before)])
        assert_exact(knockon.rates(with_book(years, rate), **options).repricing["gain"], [100 * (after / before - 1)])


def test_the_book_is_said_and_can_be_stored(tmp_path):
    with_book(5, 0.02).save(tmp_path / "data")
    assert "priced as one payment. If they are balances" in knockon.rates(tmp_path / "data", shift="+1bp").findings[0]
    with (tmp_path / "data" / "knockon.toml").open("a", encoding="utf-8") as settings:
        settings.write('\n[options]\nbook = "level"\n')
    for analysis in (knockon.rates, knockon.runs):
        assert "priced as a loan repaid in equal instalments." in analysis(tmp_path / "data", shift="+1bp").findings[0]


# ---- The command


@pytest.mark.parametrize(
    ("book", "loss", "breaking"),
    [("cash-flows", 2_376_119_627, 0.526725), ("bullet", 2_144_846_098, 0.594151), ("level", 1_459_966_906, 0.906601)],
)
def test_us_banks_in_2021(shared, book, loss, breaking):
    folder = shared / "data" / "us-runs-2021"
    found = knockon.runs(folder, stressed_curve=folder / "stressed.csv", book=book).banks
    assert found["hidden_loss"].sum() == pytest.approx(loss, abs=1)
    assert by(found, "id", "breaking_run")["802866"] == pytest.approx(breaking, abs=1e-6)


@pytest.mark.parametrize("options", [MODELS[0], MODELS[-1] | {"preset": "papers"}])
def test_the_curve_is_stress_at_each_size(made, options):
    system = knockon.System(
        made.agents.with_columns(saleable_assets=pl.col("total_assets") / 20),
        made.exposures,
        holdings=made.holdings,
        assets=made.assets,
    )
    options = options | {"haircut": 0.3, "flight": 0.2}
    curve = knockon.runs(system, **options).curve
    assert curve["defaults"][-1] > 0
    for row in curve[10::30].rows(named=True):
        agents = knockon.stress(system, run=row["run"], **options).agents.filter(pl.col("layer") != "firm")
        assert row["defaults"] == agents["defaulted"].sum()
        assert row["loss"] == pytest.approx(agents["loss"].sum(), rel=1e-8)


def test_alone_and_with_contagion():
    system = banks(
        {"A": 10, "B": 5, "C": -1},
        ("B", "A", 20),
        runnable=[60, 0, 9],
        liquidity_surplus=[5, 0, 0],
        total_assets=[100, 50, 9],
    )
    result = knockon.runs(system, haircut=0.4)
    assert result.banks.select("id", "cause").rows() == [("C", "before"), ("A", "insolvent"), ("B", None)]
    assert_exact(result.banks["breaking_run"][:2], [0, (5 + 0.6 * 25) / 60])
    assert [each for each in result.findings if each.startswith(("Alone", "If 50%"))] == [
        "Alone, the most fragile other bank is A: it fails for want of capital when 33.3% of its runnable funding "
        "leaves. No other breaks in any run.",
        "If 50% of runnable funding leaves everywhere, 1 of 2 other banks fails alone, with assets of 100.0. Through "
        "the network and markets, 2 do, with assets of 150.0.",
    ]


@pytest.mark.parametrize(
    ("system", "said"),
    [
        (banks({"A": 10}, runnable=[5], liquidity_surplus=[5]), "Alone, no bank breaks, even if all its runnable"),
        (
            banks({"A": 1, "B": 1}, runnable=[5, 5], saleable_assets=[0, 0]),
            "A (tied with 1 other): it fails for want of cash in any run at all",
        ),
        (banks({"A": 9}, runnable=[9], total_assets=[9], haircut=[0]), "Alone, no bank breaks"),
        (banks({"A": -1}, runnable=[5]), "Nobody has a buffer left"),
    ],
)
def test_at_the_extremes(system, said, tmp_path):
    result = knockon.runs(system)
    assert said in " ".join(result.findings)
    assert knockon.load_result(result.save(tmp_path / "out") or tmp_path / "out").findings == result.findings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": "basel:1bp,1bp,1bp"}, "one rate move, and there are 6"),
        ({"shift": "+1bp", "haircut": 0.1}, "each set the haircut"),
        ({"book": "level"}, "--book is for a rate move"),
        ({"run": 0.5}, "cannot take --run"),
        ({"model": "clearing"}, "runs does not work with clearing"),
    ],
)
def test_what_runs_refuses(options, message):
    with pytest.raises(knockon.OptionError, match=message):
        knockon.runs(with_book(5, 0.02), **options)


@pytest.mark.slow
def test_a_study_and_its_brief_include_it(made):
    result = knockon.study(made, book="bullet")
    assert result.analyses.filter(status="failed").is_empty()
    assert (result.parts["runs"].options["shift"], result.parts["rates"].options["book"]) == (["+200bp"], "bullet")
    (topic,) = (each for each in summary_of(result).topics if "run?" in each.heading)
    assert "priced as a bond at par" in topic.paragraphs[0]


def test_a_year_with_no_default_still_has_the_run():
    options = {"model": "default-cascade", "run": 0.25}
    result = knockon.simulate(pair(pd=[0, 1e-9], saleable_assets=[10, 10]), draws=50, **options)
    assert by(result.banks, "id", "default_chance")["A"] == pytest.approx(1)
    assert "The run is part of every scenario, and what it costs counts as contagion." in result.notes


def test_anonymised_it_names_no_bank_and_no_file(tmp_path):
    (tmp_path / "secret.csv").write_text("maturity,rate\n1y,0.2\n")
    result = knockon.runs(with_book(20, 0.02), stressed_curve=tmp_path / "secret.csv")
    result.anonymised().save(tmp_path / "out")
    hidden = knockon.load_result(tmp_path / "out")
    assert hidden.findings[0].startswith("After the rate move, hidden losses come to")
    assert hidden.banks["id"][0] != "A"
    assert not [file for file in (tmp_path / "out").iterdir() if b"secret" in file.read_bytes()]
