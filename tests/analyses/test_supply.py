"""`supply`: lost output, the banks' losses, and the way back."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import knockon
from knockon.analyses.supply import ranking
from knockon.engine.supply import estimates
from tests.profiles import cases
from tests.supply_chains import Chains, firms, mill_and_bakery
from tests.support import by, seeds

OUTPUT = ["output_lost", "downstream", "upstream"]
MODELS = [
    {"preset": "supervisory"},
    {"preset": "papers"},
    {"preset": "papers", "model": "default-cascade"},
    {"preset": "papers", "model": "debtrank-original"},
    {"preset": "papers", "model": "clearing"},
]


@pytest.fixture(scope="module")
def register():
    return knockon.generate(banks=8, firms=3200, sectors=6, dates=1, suppliers=4)


def test_the_ranking_is_that_of_glcascade(shared):
    expected = pl.read_csv(shared / "expected" / "supply-ranking.csv")
    found = knockon.supply(shared / "expected" / "supply").scenarios
    assert found.columns[:6] == ["date", "scenario", *OUTPUT, "exact"]
    assert found["exact"].all()
    assert found["output_lost"].is_sorted(descending=True)
    assert_frame_equal(found.select(expected.columns).sort("scenario"), expected, rel_tol=0, abs_tol=1e-9)


def test_belgium(shared):
    result = knockon.supply(shared / "data" / "be-supply-2015", level=0.1)
    assert result.scenarios.select("scenario", "output_lost").row(0) == ("M69-70", pytest.approx(0.044241, abs=5e-7))
    assert not result.warnings
    assert "model" not in result.options


def test_the_worked_example():
    """The mill is a third of the flour that is left, and a quarter of the bakery's. It buys 80% of the grain."""
    result = knockon.supply(mill_and_bakery(), only="Mill")
    expected = {"output_lost": (20 + 80 / 12 + 32) / 200, "downstream": (20 + 80 / 12) / 200, "upstream": 52 / 200}
    assert result.scenarios.select(OUTPUT).row(0, named=True) == pytest.approx(expected)
    assert result.scenarios.select("own_output", "multiple").row(0) == pytest.approx(
        (0.1, expected["output_lost"] * 10)
    )
    assert result.overview["worst_if_irreplaceable"][0] == pytest.approx((20 + 20 + 32) / 200)
    assert result.chains.select("side", "step", "id", "source", "need").rows() == [
        ("downstream", 0, "Mill", None, None),
        ("downstream", 1, "Bakery", "Mill", "essential"),
        ("upstream", 0, "Mill", None, None),
        ("upstream", 1, "Farm", "Mill", None),
    ]
    assert by(result.sector_losses, "sector", "of_sector") == pytest.approx(
        {"grain": 0.8, "flour": 0.25, "bread": 1 / 12}
    )


@pytest.mark.slow
@cases(25)
@given(seeds, st.booleans(), st.booleans(), st.sampled_from([0.4, 1.0]), st.sampled_from(MODELS))
def test_each_row_is_that_of_plain_iteration_and_stress(seed, halts, irreplaceable, level, model):
    chains = Chains.draw(seed)
    options = {"halt_defaulted": halts, "irreplaceable": irreplaceable, **model}
    rows = knockon.supply(chains.system, level=level, verify=2, **options).scenarios
    assert rows["exact"].all()
    for row in rows[[0, 1, -1]].rows(named=True):
        stop = level * (np.array(chains.ids) == row["scenario"])
        expected = chains.ending(stop, halts, irreplaceable, **model)
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-8, abs=1e-9)
        alone = chains.broken(stop)
        banks = knockon.stress(chains.system, shock={row["scenario"]: float(alone.any())}, **model).agents.filter(
            layer="bank"
        )
        assert row["loss_without_chains"] == pytest.approx((banks["direct_loss"] + banks["gross_loss"]).sum(), rel=1e-8)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "model",
    [
        {"fire_sales": True, "max_leverage": 12},
        {"fire_sales": True, "preset": "papers", "buffer_scale": 0.3},
        {"run": 0.5, "flight": 0.5},
        {"model": "funding-cascade", "buffer_scale": 0.05},
        {"model": "debtrank-nonlinear", "rounds": 2},
    ],
    ids=str,
)
def test_banks_lose_what_stress_says_under_every_channel(model):
    system = knockon.generate(banks=6, firms=40, sectors=3, dates=1, suppliers=3, assets=3, add="runnable,liquidity")
    options = {"preset": "supervisory", "halt_defaulted": True} | model
    for row in knockon.supply(system, level=0.6, **options).scenarios[[0, 5, -1]].rows(named=True):
        result = knockon.stress(system, stop={row["scenario"]: 0.6}, **options)
        figures = pl.col("scenario_loss", "contagion_loss").sum(), pl.col("defaulted").sum().alias("bank_defaults")
        expected = result.agents.filter(layer="bank").select(figures).row(0, named=True)
        expected |= result.scenarios.select("output_lost", "firm_defaults").row(0, named=True)
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-7, abs=1e-9)


@given(seeds)
def test_with_no_banks_the_loop_runs_through_production_alone(seed):
    chains = Chains.draw(seed, banks=0)
    rows = knockon.supply(chains.system, by="sector", level=0.5, halt_defaulted=True).scenarios
    assert "scenario_loss" not in rows.columns
    for row in rows.rows(named=True):
        expected = chains.ending(0.5 * (chains.sector == int(row["scenario"][1:])), halts=True)
        assert [row[name] for name in (*OUTPUT, "firm_defaults")] == pytest.approx(
            [expected[name] for name in (*OUTPUT, "firm_defaults")], abs=1e-9
        )


def test_a_credit_crunch_halts_a_firm_that_no_chain_reaches():
    accounts = {name: (name, 100, 10) for name in ("A", "B", "C", "D")}
    system = firms(accounts, ("A", "B", 10), ("C", "D", 10), loans={"A": 300, "C": 60}, equity=[50, 500, 50, 500])
    open_, closed = (
        knockon.supply(system, only="A", halt_defaulted=halts).scenarios.row(0, named=True) for halts in (False, True)
    )
    assert (open_["output_lost"], open_["firm_defaults"], open_["bank_defaults"]) == (0.5, 1, 1)
    assert (closed["output_lost"], closed["firm_defaults"], closed["bank_defaults"]) == (1.0, 2, 1)


@pytest.mark.slow
@given(seeds, st.sampled_from([1e-9, 7.3, 1e12]), st.booleans())
def test_a_change_of_currency_changes_nothing(seed, rate, halts):
    chains = Chains.draw(seed)
    one, other = (
        knockon.supply(each.system, halt_defaulted=halts).scenarios.sort("scenario")
        for each in (chains, chains.in_currency(rate))
    )
    amounts = pl.col("scenario_loss", "contagion_loss", "loss_without_chains")
    assert_frame_equal(other.with_columns(amounts / rate), one, rel_tol=1e-8, abs_tol=1e-10)


def test_a_loss_that_just_reaches_equity_is_a_default_in_any_currency():
    for rate in (1, 0.1, 1 / 3, 1e9 / 7):
        system = firms({"A": ("a", 10 * rate, 3 * rate), "B": ("b", 0, 0)}, ("A", "B", rate), equity=[2.1 * rate, 1])
        defaults = [
            knockon.supply(system, only="A", level=level, halt_defaulted=True).scenarios["firm_defaults"][0]
            for level in (0.3, 0.2999)
        ]
        assert defaults == [1, 0]


def test_a_firm_with_nothing_to_lose_falls_only_if_it_is_hit_and_one_that_is_gone_falls_no_more():
    accounts = {name: (name, 100, 10) for name in "ABCD"}
    columns = {"equity": [500, -1, -1, 500], "total_assets": [900] * 4, "loans": dict.fromkeys("ABC", 10)}
    system = firms(accounts, ("A", "B", 1e-3), ("C", "D", 10), **columns)
    result = knockon.supply(system, only="A")
    assert result.scenarios.select("firm_defaults", "scenario_loss").row(0) == (1, pytest.approx(4.5))
    assert any("however small, brings down 2 firms" in warning for warning in result.warnings)
    gone = knockon.supply(system, only="A", buffer="firm=equity", halt_defaulted=True).scenarios
    assert gone.select("firm_defaults", "scenario_loss").row(0) == (0, 0)
    assert gone["output_lost"][0] < 1e-3


@pytest.mark.slow_after_first
@pytest.mark.parametrize("halts", [False, True])
def test_a_large_ranking_is_exact_at_the_top_and_marks_its_estimates(register, halts, monkeypatch):
    result = knockon.supply(register, halt_defaulted=halts, verify=12)
    found = result.scenarios
    assert found["exact"].head(100).all()
    assert 100 <= found["exact"].sum() < 500
    assert set(result.verification["exact"]) == {True, False}
    assert any(f"marks {(~found['exact']).sum():,} as estimates" in each for each in result.findings)
    monkeypatch.setattr(ranking, "ALL_EXACT_UP_TO", 10**6)
    expected = knockon.supply(register, halt_defaulted=halts).scenarios
    assert_frame_equal(found.head(100), expected.head(100), rel_tol=1e-9)
    found, expected = (each.sort("scenario").drop("exact") for each in (found, expected))
    assert_frame_equal(found, expected, rel_tol=0.01, abs_tol=1e-14)
    assert found["firm_defaults"].equals(expected["firm_defaults"])


def test_threads_change_no_digit(register):
    one, three = (knockon.supply(register, only="sector=Chemicals", threads=threads).scenarios for threads in (1, 3))
    assert_frame_equal(one, three, check_exact=True)


def test_verify_catches_a_cut_that_is_not_accounted_for(register, monkeypatch):
    honest = estimates._onward
    monkeypatch.setattr(estimates, "_onward", lambda each: (onward := honest(each))._replace(reach=onward.reach / 9))
    with pytest.raises(knockon.AccuracyError, match="estimates that"):
        knockon.supply(register, verify=40)


def test_estimates_say_when_a_default_may_lie_in_what_is_cut_off(register):
    fragile = register.agents.with_columns(
        working_capital=pl.when(pl.col("id") != "F0007").then("working_capital").otherwise(0)
    )
    system = knockon.System(fragile, register.exposures, supplies=register.supplies, needs=register.needs)
    assert any("lower bounds" in warning for warning in knockon.supply(system).warnings)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"only": "Bank"}, "nothing to stop"),
        ({"only": "Mil"}, 'Did you mean "Mill"'),
        ({"level": 0}, "--level is 0"),
    ],
)
def test_options_that_are_refused(options, error):
    with pytest.raises(knockon.OptionError, match=error):
        knockon.supply(mill_and_bakery(equity=[9] * 5, loans={"Mill": 5}), **options)


def test_what_cannot_be_used_is_told():
    with pytest.raises(knockon.DataError, match=r"supply needs a table supplies.*Add supplies\.csv"):
        knockon.supply(knockon.generate(banks=3, firms=5, dates=1))
    with pytest.raises(knockon.DataError, match="has no equity"):
        knockon.supply(mill_and_bakery(), halt_defaulted=True)
    assert "play no part: --recovery" in knockon.supply(mill_and_bakery(), recovery=0.3).warnings[0]


def test_a_study_has_it_with_banks_or_without():
    study = knockon.study(mill_and_bakery())
    assert_frame_equal(study.parts["supply"].scenarios, knockon.supply(mill_and_bakery()).scenarios)
    assert "failed" not in study.analyses["status"]
    assert study.findings[1].startswith("The stoppage of Bakery costs most")


@pytest.mark.slow
def test_a_study_of_a_stop_keeps_its_brief_to_two_pages(tmp_path):
    from pypdf import PdfReader

    economy = knockon.generate(banks=6, firms=40, sectors=3, dates=2, suppliers=3, assets=2, add="runnable")
    scenario = {
        "scenario": ["flood"] * 2,
        "year": ["2026", "2027"],
        "who": ["sector=Chemicals"] * 2,
        "stop": [0.4, 0.2],
    }
    study = knockon.study(economy, scenarios=scenario, halt_defaulted=True)
    assert "failed" not in study.analyses["status"]
    study.save(tmp_path)
    pages = [page.extract_text() for page in PdfReader(tmp_path / "brief.pdf").pages]
    assert len(pages) == 2
    for words in ("whose stoppage would cost most", "whether suppliers can be replaced", "defaults stops producing"):
        assert words in " ".join(" ".join(pages).split())


def test_a_large_system_with_no_sales_loses_nothing(register):
    system = knockon.System(register.agents, supplies=register.supplies.with_columns(amount=0.0))
    assert knockon.supply(system).scenarios["output_lost"].to_list() == [0] * 3200
