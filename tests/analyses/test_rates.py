import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import knockon
from knockon.analyses import rates as rates_module
from knockon.engine.many.hub_gains import HubFollower
from knockon.engine.many.hub_rounds import HubStepper
from knockon.models.curves import parse_shifts
from tests import reference
from tests.engine.test_scenarios import forcing, prepare
from tests.support import Case, by, random_matrix, seeds


def one_bank(maturity="2y", curve=None):
    book = {"agent": ["a"], "maturity": [maturity], "net_exposure": [1000]}
    return knockon.System({"id": ["a"], "equity": [100]}, trading_book=book, curve=curve)


def test_the_worked_example():
    result = knockon.rates(one_bank(), rate="14.25%", shift=["+10%", "-10%"])
    assert result.repricing["gain"].to_list() == pytest.approx([-24.4862, 25.4199], abs=5e-5)
    assert result.scenarios["total"].to_list() == pytest.approx([0.244862, -0.254199], abs=5e-7)
    assert result.asymmetry["asymmetry"].item() == pytest.approx(0.244862 - 0.254199, abs=1e-6)
    assert any("direct effect alone" in note for note in result.notes)


def test_us_banks(shared):
    result = knockon.rates(shared / "data" / "us-banks-2022", rate="4%", shift="+200bp")
    assert (result.agents.height, result.agents["defaulted"].sum(), result.scenarios["direct_defaults"].item()) == (
        4738,
        543,
        543,
    )
    assert result.scenarios["direct"].item() == pytest.approx(0.450230, abs=5e-7)


@pytest.mark.parametrize(
    ("shift", "basis_points"),
    [
        ("basel:200bp,100bp,100bp", [200, -200, 41.7, -41.7, 25.4, -1.6]),
        ("short:+10%", [20.8]),
        ("level:+50bp slope:-100bp", [50 - 36.07]),
        ("curvature:100bp", [28.32]),
    ],
)
def test_shapes_at_three_and_a_half_years(shift, basis_points):
    moves = [one.stressed(np.array([3.5]), np.array([0.05]), None)[0] - 0.05 for one in parse_shifts(shift)]
    assert 1e4 * np.array(moves) == pytest.approx(basis_points, abs=0.05)


def test_curves_are_interpolated_and_may_be_negative(tmp_path):
    system = one_bank("504d", {"maturity": ["3y", "12m"], "rate": ["1%", "-2%"]})
    (tmp_path / "up.csv").write_text("maturity,rate\n1y,0.01\n3y,0.03\n")
    gains = knockon.rates(system, shift="-50bp", stressed_curve=tmp_path / "up.csv").repricing["gain"]
    assert gains.to_list() == pytest.approx([1000 * ((0.995 / 1.02) ** 2 - 1), 1000 * ((0.995 / 0.99) ** 2 - 1)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": "25", "rate": "4%"}, "needs a unit"),
        ({"shift": "+10%", "rate": "14.25"}, "like 14.25%"),
        ({"shift": "-10400bp", "rate": "4%"}, "above −100%"),
        ({"shift": "steepener:100bp", "rate": "4%"}, "steepener:100bp,100bp"),
        ({"shift": "+10%"}, "no curve table"),
        ({"rate": "4%"}, "No rate move"),
    ],
)
def test_unclear_options(options, message):
    with pytest.raises(knockon.OptionError, match=message):
        knockon.rates(one_bank(), **options)


@given(seeds, st.sampled_from([0.2, 0.6]))
def test_gains_and_losses_match_the_plain_rule(seed, strength):
    case = Case.draw(seed, strength=strength)
    books = np.random.default_rng(seed).normal(20, 60, len(case.agents)) * (case.column("layer") == "bank")
    book = pl.DataFrame({"agent": case.ids, "maturity": "1y", "net_exposure": books})
    system = knockon.System(case.system.agents, case.system.exposures, trading_book=book.filter(books != 0))
    result = knockon.rates(system, rate="0%", shift="+1000bp", model="feedback", by="sector")
    shock = np.minimum(1, books / 11 / case.column("buffer"))
    added = reference.differential(case.matrix(), shock)
    assert result.scenarios["status"].item() == ("diverged" if added.min() < -1e15 else "converged")
    if added.min() > -1e15:
        np.testing.assert_allclose(result.agents["stress"], shock + added, rtol=1e-10, atol=1e-9)
        assert result.channels["risk"].sum() == pytest.approx(case.weights @ added, abs=1e-9)
        sectors = result.groups.filter(by="sector")
        assert (sectors["weight"] * sectors["total"]).sum() == pytest.approx(case.weights @ (shock + added), abs=1e-9)


def test_an_agent_that_defaults_does_not_take_a_later_gain():
    system = knockon.System(
        {"id": ["loser", "winner", "between", "x"], "equity": [1] * 4},
        {"creditor": ["x", "between", "x"], "debtor": ["loser", "winner", "between"], "amount": [3, 1, 5]},
        trading_book={"agent": ["loser", "winner"], "maturity": ["1y"] * 2, "net_exposure": [5.5, -5.5]},
    )
    result = knockon.rates(system, rate="0%", shift="+1000bp", model="debtrank")
    assert by(result.agents, "id", "stress") == pytest.approx({"loser": 0.5, "winner": -0.5, "between": -0.5, "x": 1})


@given(seeds, st.sampled_from([0.4, 0.95, 1.5]))
def test_gains_on_the_hubs_match_the_plain_rule(seed, radius):
    matrix, layer = random_matrix(seed, "register", radius)
    dynamics, aggregator = prepare(matrix, layer, seed)
    shock = np.minimum(1, np.random.default_rng(seed).normal(0.2, 0.6, len(layer))) * (layer == 0)
    with forcing([(HubStepper, "suits", lambda _: True)]):
        path = HubFollower.of(dynamics, aggregator).follow(shock)
    added = reference.differential(matrix, shock)
    assert path.status == ("diverged" if added.min() < -1e15 else "converged")
    if path.status == "converged":
        np.testing.assert_allclose(path.added, added, rtol=1e-10, atol=1e-9)
        assert path.first_round == pytest.approx(
            aggregator.weight @ reference.differential(matrix, shock, 1), abs=1e-12
        )


def test_a_sweep_is_the_same_in_full_and_for_a_large_register(monkeypatch):
    system = knockon.generate(banks=12, firms=400, dates=1)
    whole = knockon.rates(system, sweep=True)
    monkeypatch.setattr(rates_module, "_MOST_ROWS_IN_FULL", 0)
    short = knockon.rates(system, sweep=True)
    assert_frame_equal(short.scenarios, whole.scenarios, abs_tol=1e-9, rel_tol=1e-9)
    assert (whole.sweep.height, short.agents.height, short.rounds) == (19, 19 * 12, None)
    assert whole.sweep.filter(pl.col("shift").abs() == 0.1)["is_linear"].all()
    assert whole.lenders.group_by("sector", "by").agg(pl.col("share").sum())["share"].to_numpy() == pytest.approx(1)


def funded(lcr=0.5, **firm):
    agents = [
        {"id": "A", "layer": "bank", "equity": 10, "lcr": lcr},
        {"id": "B", "layer": "bank", "equity": 10, "lcr": 1.2},
        {"id": "f", "layer": "firm", "equity": 20, "debt": 20, **firm},
    ]
    loans = {
        "date": ["2020", "2021", "2021"],
        "creditor": ["B", "A", "B"],
        "debtor": ["f"] * 3,
        "amount": [9, 6, 2],
        "maturity_days": [30, 90, 91],
    }
    return knockon.System(agents, loans)


def test_alpha_worked_by_hand():
    system = funded(short_term_liabilities=3, liquid_assets=2)
    relationship = 6 / (8 + 9 / np.e)
    alpha = 0.5 * 1 * (1 - (1 - 8 / 40) * (1 - relationship))
    table = knockon.check(system, model="liquidity", date="2021").alpha
    assert table.drop("date", "creditor", "debtor").row(0) == pytest.approx((6, 0.5, 1, 0.2, relationship, alpha))
    assert table["alpha"][1] == 0
    for options, share in (({}, alpha), ({"alpha": 0.25}, 0.25)):
        result = knockon.stress(system, default="A", model="liquidity", date="2021", **options)
        assert by(result.agents, "id", "stress")["f"] == pytest.approx(share * 6 / 20)
    given_alpha = knockon.System(system.agents, system.exposures.with_columns(alpha=1.0))
    assert knockon.rank(given_alpha, only="A", model="liquidity", date="2021").scenarios[
        "risk_firm"
    ].item() == pytest.approx(0.3)


def test_missing_inputs_and_an_idle_channel_are_told():
    with pytest.raises(knockon.DataError, match=r"short_term_liabilities and liquid_assets, for f.*--alpha"):
        knockon.rank(funded(), model="liquidity")
    assert any(
        "idle, because every bank's liquid assets" in warning
        for warning in knockon.rank(funded(1.1), model="liquidity").warnings
    )


def test_a_relative_rise_of_a_negative_rate_is_a_rise():
    result = knockon.rates(one_bank("1y"), rate="-1%", shift=["+10%", "-10%"])
    assert result.repricing["gain"].to_list() == pytest.approx([1000 * (0.99 / 0.991 - 1), 1000 * (0.99 / 0.989 - 1)])
    assert result.asymmetry["rise"].item() > 0 > result.asymmetry["cut"].item()
    assert any("−1% to −0.9%" in warning for warning in result.warnings)


def test_a_twist_of_the_curve_is_not_tabled_as_a_rise():
    shifts = ["steepener:100bp,100bp", "steepener:-100bp,-100bp"]
    assert knockon.rates(one_bank("1y"), rate="4%", shift=shifts).asymmetry is None
