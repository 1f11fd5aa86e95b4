"""Under `--insolvent fail`, what standing defaults do is told once, and credited to no scenario."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from knockon.models.catalogue import MODELS
from tests import reference
from tests.analyses.test_fire_sales import Held
from tests.profiles import cases
from tests.support import Case, banks, by, seeds

FAIL = {"insolvent": "fail"}
EVERY_MODEL = [*({"model": name} for name in MODELS), {"fire_sales": True, "max_leverage": "limit"}, {"rounds": 2}]
EVERY_MODEL += [{"preset": "supervisory"}]


def with_a_default(seed):
    """a00 has no buffer left, and z has no links."""
    system = Held(seed).system()
    spent = system.agents.with_columns(buffer=pl.when(id="a00").then(-1).otherwise("buffer"), lcr=0.7)
    agents = pl.concat([spent, spent.filter(id="a02").with_columns(id=pl.lit("z"))])
    return knockon.System(agents, system.exposures, holdings=system.holdings, assets=system.assets)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("options", EVERY_MODEL, ids=str)
@cases(4)
@given(seeds)
def test_a_bank_with_no_links_causes_nothing(options, seed):
    result = knockon.rank(with_a_default(seed), verify=3, **FAIL, **options)
    for name in ("z", "a00"):
        row = result.scenarios.filter(scenario=name).row(0, named=True)
        found = [row[key] or 0 for key in ("systemic_risk", "first_round", "gross_loss", "defaults", "contagion_index")]
        assert found == pytest.approx([0] * 5, abs=1e-9)
        assert row["direct_defaults"] == (name == "z")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", ["feedback", "debtrank", "default-cascade"])
@given(seeds, st.sampled_from([0.1, 0.5]))
def test_a_scenario_is_what_comes_on_top_of_the_baseline(model, seed, strength):
    case, rule = Case.draw(seed, strength=strength), reference.RULES[model]
    matrix, standing = case.matrix(model), 1.0 * (case.column("id") == "a00")
    base = standing + rule(matrix, standing)
    start = np.minimum(standing + (case.column("id") == "a01") + 0.2 * (case.column("id") == "a02"), 1)
    end = start + rule(matrix, start)
    system = knockon.System(
        case.system.agents.with_columns(buffer=pl.col("buffer") * (1 - standing)), case.system.exposures
    )
    result = knockon.stress(system, default="a01", shock="a02:0.2", model=model, **FAIL)
    np.testing.assert_allclose(result.agents["stress"], end, atol=1e-9)
    added = end - np.minimum(base + start, 1)
    row = result.scenarios.row(0, named=True)
    assert (row["systemic_risk"], row["loss"]) == pytest.approx((case.weights @ added, case.column("buffer") @ added))
    assert result.baseline["systemic_risk"].sum() == pytest.approx(case.weights @ (base - standing))
    assert result.baseline["defaults"].sum() == reference.new_defaults(standing, base - standing)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "options",
    [{"model": "clearing", "external_recovery": 0.9}, {"model": "funding-cascade"}, {"equity_volatility": 0.5}],
    ids=str,
)
@cases(8)
@given(seeds)
def test_payments_and_withdrawals_end_as_if_both_had_failed_at_once(options, seed):
    case = Case.draw(seed, layers=("bank",), strength=0.8)
    agents = case.system.agents.with_columns(total_assets=300, equity=20, liquidity_surplus=0.3, saleable_assets=4)
    together = knockon.stress(knockon.System(agents, case.system.exposures), default=["a00", "a01"], **options).agents
    spent = knockon.System(
        agents.with_columns(buffer=pl.when(id="a00").then(0).otherwise("buffer")), case.system.exposures
    )
    in_turn = knockon.stress(spent, default="a01", **FAIL, **options).agents
    assert in_turn["defaulted"].equals(together["defaulted"])
    np.testing.assert_allclose(
        *(each.filter(~pl.col("defaulted"))["stress"] for each in (in_turn, together)), atol=1e-9
    )


def test_every_analysis_nets_it_out():
    system = banks({"a": 10, "b": 10, "c": -1, "z": 10}, ("a", "c", 5), ("b", "a", 4), value=[1] * 4, pd=[0, 0, 0, 1])
    ranked = knockon.rank(system, **FAIL)
    assert by(ranked.scenarios, "scenario", "loss") == pytest.approx({"a": 2, "b": 0, "c": 0, "z": 0})
    assert by(ranked.banks, "id", "worst_stress") == pytest.approx({"a": 0, "b": 0.2, "c": 0, "z": 0})
    assert ranked.baseline.select("loss", "defaults").row(0) == pytest.approx((7, 0))
    assert knockon.rank(system, level=0.25, only="a", **FAIL).scenarios["loss"].item() == pytest.approx(1)
    drawn = knockon.simulate(system, draws=10, **FAIL)
    assert drawn.draws.select("loss", "direct_defaults").unique().rows() == [(0, 1)]
    assert knockon.reverse(system, target=0.06, by="id", **FAIL).scenarios["reached"].sum() == 0
    rescue = knockon.capital(system, default="z", budget=1, **FAIL).outcome
    assert rescue.select("risk_before", "defaults_before").row(0) == (0, 1)
    assert knockon.monitor(system, **FAIL).baseline is None
    compared = knockon.compare(system, models="debtrank,default-cascade", **FAIL).scenarios
    assert compared.filter(scenario="z")["systemic_risk"].to_list() == [0, 0]
    assert by(knockon.cycles(system, **FAIL).agents, "id", "differential")["z"] == 0
