"""The equity volatility, the point of failure and the presets, as users meet them."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import knockon
from knockon.cli.main import run
from tests import reference
from tests.profiles import cases
from tests.support import Case, by, seeds

PRESET = {"preset": "supervisory"}
SEVERE = "This is a severe case: nothing is recovered from a debtor that fails. --preset supervisory has"


def test_losses_match_neva(shared):
    data = shared / "data" / "eu-stress-2016"
    whole, expected = knockon.load(data), pl.read_csv(shared / "expected" / "valuation.csv", infer_schema_length=None)
    for (scale, volatility), rows in expected.group_by("equity_scale", "equity_volatility"):
        system = knockon.System(whole.agents.with_columns(pl.col("equity") * scale), whole.exposures)
        found = knockon.stress(system, scenarios=data / "losses.csv", equity_volatility=volatility, **PRESET).agents
        both = rows.join(found, on=["scenario", "id"]).join(system.agents, on="id")
        assert both.height == rows.height
        assert ((both["gross_loss"] - both["gross_loss_right"]).abs() / both["equity"]).max() < 1e-9


@pytest.mark.parametrize(("volatility", "loss"), [(0, 0), (0.3, 5_669.454429), (0.5, 28_231.917986)])
def test_the_adverse_scenario_of_2016(shared, volatility, loss):
    data = shared / "data" / "eu-stress-2016"
    ratios = knockon.stress(data, scenarios=data / "losses.csv", equity_volatility=volatility, **PRESET).ratios
    assert by(ratios, "scenario", "contagion_loss")["adverse-2018"] == pytest.approx(loss, abs=1e-6)


def test_a_tenth_of_the_eus_loans_to_firms_go_bad(shared):
    ratios = knockon.stress(
        shared / "data" / "eu-banks-2025", date="2025-06-30", shock="layer=firm:0.1", **PRESET
    ).ratios
    assert ratios.select("scenario_loss", "contagion_loss").row(0) == pytest.approx((203_336.151, 3_246.241), abs=1e-3)


class Economy:
    """Banks with capital and rwa, firms that borrow and deposit, and the preset written out by hand."""

    def __init__(self, seed, strength=1.0):
        case, random = Case.draw(seed, strength=strength), np.random.default_rng(seed)
        self.case, self.is_bank, self.buffer = case, case.column("layer") == "bank", case.column("buffer")
        self.rwa = self.buffer * random.uniform(5, 15, len(case.ids))
        self.capital = self.buffer + 0.045 * self.rwa
        self.assets = np.where(self.is_bank, 2 * self.rwa, self.buffer)
        of_banks = {name: np.where(self.is_bank, getattr(self, name), np.nan) for name in ("capital", "rwa")}
        agents = case.system.agents.drop("buffer").with_columns(**of_banks, total_assets=self.assets).fill_nan(None)
        self.system = knockon.System(agents, case.system.exposures)

    def added(self, start, volatility=0.3):
        matrix = self.case.matrix("debtrank", recovery=0.55)
        crunch = self.case.matrix("feedback", recovery=1.0) * np.outer(~self.is_bank, self.is_bank)
        sheets = {
            i: (self.buffer[i], self.capital[i], self.assets[i], volatility) for i in np.flatnonzero(self.is_bank)
        }
        return np.minimum(reference.any_mix(matrix + crunch, start, reference.valuation(sheets)), 1 - start)


@given(seeds, st.sampled_from([0, 0.3, 0.3, 1, 2]), st.sampled_from([0.3, 1.5]))
def test_the_preset_is_what_it_says(seed, volatility, strength):
    economy, options = Economy(seed, strength), {"equity_volatility": volatility, **PRESET}
    start = np.where(economy.is_bank, 0.6, 0.1)
    found = knockon.stress(economy.system, shock=["layer=bank:0.6", "layer=firm:0.1"], **options).agents
    np.testing.assert_allclose(found["stress"], start + economy.added(start, volatility), atol=1e-9)
    ranked = knockon.rank(economy.system, verify=3, **options).scenarios
    each = [economy.case.weights @ economy.added(one, volatility) for one in np.eye(len(start))]
    assert by(ranked, "scenario", "systemic_risk") == pytest.approx(dict(zip(economy.case.ids, each, strict=True)))


@cases(8)
@given(seeds)
def test_no_volatility_is_the_threshold_and_none_is_the_papers_rule(seed):
    system, shock = Case.draw(seed, ("bank",), 1.5).system, {"default": "a01", "shock": "all:0.3"}
    for options, same in (
        ({"equity_volatility": 0}, {"model": "default-cascade"}),
        ({"equity_volatility": "none", **PRESET}, {"recovery": 0.55}),
    ):
        found, expected = (knockon.stress(system, **shock, **each).agents["stress"] for each in (options, same))
        np.testing.assert_allclose(found, expected, atol=1e-9)


def risk(system, shock, **changes):
    return knockon.stress(system, **shock, **changes, **PRESET).scenarios.row(0, named=True)


@pytest.mark.slow
@cases(6)
@given(seeds, st.sampled_from([{"shock": "all:0.4"}, {"loss": "layer=bank:1.5", "shock": "layer=firm:0.05"}]))
def test_slopes_and_cuts_are_confirmed_by_stress(seed, shock):
    economy = Economy(seed, 0.4)
    system, result = economy.system, knockon.marginal(economy.system, **shock, **PRESET)
    base = risk(system, shock)["systemic_risk"]
    more, less = (risk(system, shock, add_capital={"a00": step})["systemic_risk"] for step in (1e-4, -1e-4))
    assert by(result.agents, "id", "risk_per_buffer")["a00"] == pytest.approx((more - less) / 2e-4, rel=1e-3, abs=1e-7)
    row = result.exposures.row(0, named=True)
    more, less = (
        risk(system, shock, exposure=f"{row['creditor']}:{row['debtor']}:{row['amount'] + step}")["systemic_risk"]
        for step in (1e-4, -1e-4)
    )
    assert row["risk_per_unit"] == pytest.approx((more - less) / 2e-4, rel=1e-3, abs=1e-7)
    for row in result.cuts.head(1).rows(named=True):
        after = risk(system, shock, exposure=f"{row['creditor']}:{row['debtor']}:0")["systemic_risk"]
        assert row["risk_after"] == pytest.approx(after, abs=1e-9)
        assert after < base


@pytest.mark.slow
@cases(5)
@given(seeds)
def test_capital_is_confirmed_by_stress(seed):
    system, shock = Economy(seed).system, {"default": "a01", "shock": "layer=bank:0.5"}
    result = knockon.capital(system, budget=4, **shock, **PRESET)
    outcome, injections = result.outcome.row(0, named=True), by(result.agents, "id", "injection")
    assert risk(system, shock, add_capital=injections or None)["systemic_risk"] == pytest.approx(outcome["risk_after"])
    assert outcome["objective_after"] <= outcome["objective_by_size"] + 1e-12


@pytest.mark.parametrize("seed", [2, 4, pytest.param(19, marks=pytest.mark.slow, id="at a tipping point")])
def test_reverse_is_confirmed_by_stress(seed):
    system = Economy(seed).system
    reached = knockon.reverse(system, target=0.1, **PRESET).scenarios.filter("reached")
    assert reached.height
    for group, level in reached.select("scenario", "level").rows():
        at, under = (risk(system, {"shock": f"sector={group}:{level * near}"}) for near in (1.0001, 0.9999))
        assert under["systemic_risk"] < 0.1 < at["systemic_risk"]


def test_each_draw_is_the_stress_of_its_defaults():
    """Two firms can default, so there are four kinds of year."""
    system = Economy(4).system
    agents = system.agents.with_columns(pd=pl.when(pl.col("id").is_in(["a01", "a03"])).then(0.3))
    draws = knockon.simulate(knockon.System(agents, system.exposures), draws=400, levels=0.9, **PRESET).draws
    years = [knockon.stress(system, default=who, **PRESET).agents for who in ("a01", "a03", ["a01", "a03"])]
    expected = {0.0, *(round(year.filter(layer="bank")["gross_loss"].sum(), 7) for year in years)}
    assert len(expected) == 4
    assert set(draws["loss"].round(7)) == expected


def two_banks(**columns):
    """b has lent a 10. Each has 12% of rwa."""
    agents = {"id": ["a", "b"], "capital": [12, 24], "cet1": [9, 20], "rwa": [100, 200], "total_assets": [250, 500]}
    agents = {name: values for name, values in (agents | columns).items() if values is not None}
    return knockon.System(agents, {"creditor": ["b"], "debtor": ["a"], "amount": [10]})


@pytest.mark.parametrize(
    ("options", "columns", "buffer"),
    [
        ({}, {}, 4),
        ({"fail_at": 0.045}, {}, 7.5),
        ({"fail_at": "4.5%", "minimum_ratio": 0.1}, {}, 7.5),
        ({"fail_at": 0}, {}, 12),
        ({"fail_at": "point"}, {"point": [0.02, 0.05]}, 10),
        ({"fail_at": 0.02}, {"rwa": None}, 7),
        ({"fail_at": 0.02}, {"buffer": [6, 6]}, 10),
        ({"capital_from": "cet1"}, {}, 1),
        (PRESET, {}, 7.5),
        (PRESET, {"rwa": None}, 12),
        (PRESET, {"rwa": [None, 200]}, 12),
        (PRESET, {"buffer": [6, 6]}, 6),
        ({"capital_from": "CET1", **PRESET}, {}, 4.5),
        ({"buffer": "cet1", **PRESET}, {}, 9),
    ],
    ids=str,
)
def test_the_buffer(options, columns, buffer):
    agents = knockon.stress(two_banks(**columns), loss="a:0.5", **options).agents
    assert agents["initial"][0] == pytest.approx(0.5 / buffer)


def test_a_breach_is_no_failure():
    options = {"loss": "a:4", "capital_from": "cet1", "minimum_ratio": 0.07, "equity_volatility": 0, **PRESET}
    result = knockon.stress(two_banks(), **options)
    assert result.agents.select("ratio_after", "breach", "shortfall", "defaulted", "gross_loss").rows() == [
        (pytest.approx(0.05), "shock", pytest.approx(2), False, 0),
        (pytest.approx(0.1), None, 0, False, 0),
    ]
    failed = knockon.stress(two_banks(), **options | {"loss": "a:4.5"}).agents
    assert failed.select("defaulted", "gross_loss").rows() == [(True, 0), (False, pytest.approx(4.5))]


def test_a_bank_below_its_minimum_still_takes_part():
    result = knockon.stress(two_banks(capital=[6, 24]), loss="a:1", **PRESET)
    assert result.agents["breach"].to_list() == ["before", None]
    assert result.agents["contagion_loss"][1] > 0
    assert result.no_buffer is None


def test_a_column_of_volatilities_applies_to_whoever_has_one():
    result = knockon.stress(two_banks(swing=[None, 0.3]), shock="a:0.5", equity_volatility="swing")
    assert result.agents["gross_loss"][1] == pytest.approx(5)
    assert any(warning.startswith("swing is blank for a.") for warning in result.warnings)
    found = knockon.stress(two_banks(swing=["40%", None]), shock="a:0.5", equity_volatility="swing").agents
    assert found["gross_loss"][1] == pytest.approx(10 * reference.valued_share(0.5, 4, 12, 250, 0.4))


def test_any_option_overrides_the_presets_wherever_it_is_given(tmp_path, capsys):
    two_banks().save(tmp_path)
    settings = (tmp_path / "knockon.toml").read_text() if (tmp_path / "knockon.toml").exists() else ""
    (tmp_path / "knockon.toml").write_text(f'{settings}\n[options]\npreset = "supervisory"\nrecovery = "20%"\n')
    for options, expected in (
        ({}, ("supervisory", 0.2, 0.3, "fail")),
        ({"recovery": 0, "insolvent": "drop"}, ("supervisory", 0, 0.3, "drop")),
        ({"equity_volatility": "none"}, ("supervisory", 0.2, None, "fail")),
        ({"model": "default-cascade"}, ("supervisory", 0.2, None, "fail")),
        ({"preset": "papers"}, ("papers", 0.2, None, "drop")),
        ({"model": knockon.Model(preset="supervisory")}, ("supervisory", 0.55, 0.3, "fail")),
    ):
        found = knockon.stress(tmp_path, loss="a:1", **options).options
        assert tuple(found[name] for name in ("preset", "recovery", "equity_volatility", "insolvent")) == expected
    assert run(["stress", str(tmp_path), "--loss", "a:1", "--recovery", "0", "--equity-volatility", "none"]) == 0
    assert "came to this: nothing is recovered; a bank fails" in " ".join(capsys.readouterr().out.split())


def test_the_preset_papers_is_the_default(small_economy):
    plain, named = (knockon.rank(small_economy, date="last", **each) for each in ({}, {"preset": "papers"}))
    assert_frame_equal(plain.scenarios, named.scenarios)


def test_a_result_says_what_it_assumes():
    assert knockon.stress(two_banks(), loss="a:1", **PRESET).findings[-1] == (
        "The preset supervisory came to this: 55% of a claim is recovered; a claim on a bank follows its chance of "
        "default at an equity volatility of 30%; a bank fails when its capital falls to 4.5% of risk-weighted "
        "assets. These are assumptions, and knockon sensitivity gives the range."
    )
    for result in (knockon.stress(two_banks(), loss="a:1"), knockon.rank(two_banks())):
        assert result.findings[-1].startswith(SEVERE)
    for options in ({"recovery": 0.4}, {"model": "clearing"}):
        assert "severe" not in " ".join(knockon.stress(two_banks(), loss="a:1", **options).findings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equity_volatility": -0.1}, r"--equity-volatility is -0.1.*0"),
        ({"equity_volatility": 30}, r"--equity-volatility is 30.*30%"),
        ({"equity_volatility": "swing"}, r"row 2.*swing.*30.*percentage"),
        ({"equity_volatility": "dip"}, r"row 1.*dip.*-0.2"),
        ({"equity_volatility": "nothing"}, r'--equity-volatility.*"nothing"'),
        ({"equity_volatility": 0.3, "model": "default-cascade"}, "does not work with default-cascade"),
        ({"fail_at": 0.09}, "--fail-at is 9% of rwa, which is above the minimum of 8%"),
        ({"fail_at": "point"}, "--fail-at is 9% of rwa for b at .*row 2"),
        ({"fail_at": 4.5}, "--fail-at is 4.5. Give a share from 0 to 1"),
        ({"minimum_ratio": 0.04, **PRESET}, "The preset's --fail-at is 4.5% of rwa, which is above the minimum of 4%"),
        ({"capital_from": "cet"}, '--capital-from.*"cet1"'),
        ({"preset": "supervisor"}, "--preset.*supervisory"),
    ],
    ids=str,
)
def test_bad_options_are_refused(options, message):
    system = two_banks(swing=[0.3, 30], dip=[-0.2, 0.3], point=[0.02, 0.09])
    with pytest.raises(knockon.KnockonError, match=message):
        knockon.stress(system, loss="a:1", **options)
