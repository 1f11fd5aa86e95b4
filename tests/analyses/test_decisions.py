"""channels, --explain, marginal, capital and reverse."""

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import optimize

import knockon
from tests import reference
from tests.profiles import cases
from tests.support import Case, bank_and_firm, banks, by, seeds

SHOCK = {"default": "a01", "shock": "layer=firm:0.2"}


def with_capital(system, injections):
    extra = pl.col("id").replace_strict(injections, default=0.0)
    return knockon.System(system.agents.with_columns(pl.col("buffer") + extra), system.exposures)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", reference.RULES)
@given(seeds, st.sampled_from([{}, {"rounds": 2}, {"cap_vulnerability": True}]))
def test_channels_add_up_to_each_layers_risk(model, seed, options):
    result = knockon.stress(Case.draw(seed, strength=0.9).system, model=model, **SHOCK, **options)
    for layer in ("bank", "firm"):
        assert result.channels.filter(layer=layer)["risk"].sum() == pytest.approx(
            result.scenarios[f"risk_{layer}"].item(), abs=1e-9
        )


def test_a_defaulted_agents_stress_is_split_pro_rata():
    system = banks({"a": 1, "b": 1, "f": 1}, ("a", "b", 3), ("a", "f", 1), layer=["bank", "bank", "firm"])
    channels = knockon.stress(system, default=["b", "f"]).channels
    assert by(channels, "channel", "risk") == {"interbank default": 0.375, "loan default": 0.125, "credit crunch": 0}


def test_explain_finds_the_chains_strongest_first():
    system = banks(
        dict.fromkeys("sabt", 1),
        ("a", "s", 0.5),
        ("b", "s", 0.4),
        ("t", "a", 0.6),
        ("t", "b", 0.1),
        ("t", "s", 0.1),
        ("b", "a", 0.2),
    )
    result = knockon.stress(system, default="s", explain="t")
    chains = result.chains.group_by("chain", maintain_order=True).agg(
        pl.col("source").str.join(), pl.col("stress").first()
    )
    assert chains["source"].to_list() == ["sa", "s", "sb", "sab"]
    assert chains["stress"].to_list() == pytest.approx([0.3, 0.1, 0.04, 0.01])
    assert "66.7%: s hits a by interbank default, which hits t by interbank default." in result.findings


def test_risk_weights_average_one(small_economy):
    weights = knockon.marginal(small_economy, shock="layer=firm:0.1", date="last").risk_weights
    assert np.average(weights["risk_weight"], weights=weights["loans"]) == pytest.approx(1)


def test_capital_finds_a_rescue_that_has_no_slope():
    """Big needs 1 before it gains anything. Small gains a little from the first unit."""
    system = banks({"s": 1, "big": 1, "small": 1}, ("big", "s", 2), ("small", "s", 0.5), value=[0, 10, 1])
    result = knockon.capital(system, default="s", budget=1.5)
    assert result.agents.select("id", "injection").row(0) == ("big", pytest.approx(1.5))
    assert "best found" in result.findings[-2]


def test_a_target_that_no_capital_reaches_is_refused():
    system = banks({"a": 1, "b": 1}, ("b", "a", 0.8))
    with pytest.raises(knockon.OptionError, match="out of reach"):
        knockon.capital(system, default="a", target=0.05, to="a")


@pytest.mark.slow
@cases(10)
@given(seeds)
def test_stabilising_matches_a_general_optimiser(seed):
    case = Case.draw(seed, ("bank",), 1.5)
    matrix, buffer = case.matrix(), case.column("buffer")
    assume(reference.radius(matrix) > 1.05)
    result = knockon.capital(case.system, stabilise=True)
    assert knockon.check(with_capital(case.system, by(result.agents, "id", "injection"))).summary["stable"].item()
    stable = {
        "type": "ineq",
        "fun": lambda extra: 0.999 - reference.radius(matrix * (buffer / (buffer + extra))[:, None]),
    }
    peer = optimize.minimize(
        sum, buffer * reference.radius(matrix), bounds=[(0, None)] * len(buffer), constraints=stable
    )
    assume(stable["fun"](peer.x) > -1e-6)
    assert result.outcome["capital"].item() <= peer.fun * 1.01


@given(seeds, st.sampled_from([0.05, 0.3]))
def test_reverse_is_confirmed_by_stress(seed, target):
    case = Case.draw(seed, strength=0.5)
    result = knockon.reverse(case.system, target=target)

    def risk(shock):
        return case.weights @ reference.differential(case.matrix(), shock)

    for row in result.scenarios.rows(named=True):
        members = case.column("sector") == row["scenario"]
        if row["reached"]:
            assert risk(row["level"] * members) == pytest.approx(row["systemic_risk"], abs=1e-9)
            assert row["systemic_risk"] >= target
            assert row["level"] < 1e-11 or risk(row["level"] * (1 - 1e-6) * members) < target
        else:
            assert (
                max(risk(level * members) for level in np.linspace(0, 1, 15))
                <= row["systemic_risk"] + 1e-7
                < target + 1e-7
            )
    if result.defaults.height:
        confirmed = (
            knockon.stress(case.system, default=result.defaults["id"].to_list()).scenarios["systemic_risk"].item()
        )
        assert confirmed == pytest.approx(result.defaults["systemic_risk"][-1], abs=1e-9)
        assert confirmed >= target - 1e-12


def test_reverse_on_top_of_a_shock():
    alone, after = (
        knockon.reverse(bank_and_firm(), target=0.5, **shock).scenarios for shock in ({}, {"shock": "firm:0.1"})
    )
    assert [by(table, "scenario", "level")["firm"] for table in (alone, after)] == pytest.approx([0.4, 0.3])


@pytest.mark.parametrize(
    ("analysis", "options"),
    [("marginal", {}), ("capital", {"budget": 1}), ("stress", {"explain": "bank"})],
)
def test_other_models_are_refused(analysis, options):
    with pytest.raises(knockon.OptionError, match="for the differential models, and not default-cascade"):
        getattr(knockon, analysis)(bank_and_firm(), default="firm", model="default-cascade", **options)
