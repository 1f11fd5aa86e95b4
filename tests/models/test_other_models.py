"""Clearing and non-linear DebtRank."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import knockon
from tests.support import Case, banks, by, seeds


@pytest.mark.parametrize(("external", "network"), [(1, 1), (0.9, 0.7)])
def test_clearing_matches_the_r_package(shared, external, network):
    folder = shared / "expected" / "sixty-banks"
    expected = pl.read_csv(folder / "clearing.csv", infer_schema_length=None).filter(external_recovery=external)
    result = knockon.stress(
        folder, model="clearing", asset_shock="all:0.045", external_recovery=external, network_recovery=network
    )
    np.testing.assert_allclose(result.agents.select("owes", "pays"), expected.select("owes", "pays"), rtol=0, atol=1e-9)


@pytest.mark.slow
@given(seeds, st.sampled_from([1.0, 0.6]))
def test_clearing_matches_plain_iteration_from_full_payment(seed, recovery):
    case = Case.draw(seed, strength=1.5)
    buffer = case.column("buffer")
    owed = case.matrix("debtrank") * buffer[:, None]
    assets = np.maximum(owed.sum(axis=1), owed.sum(axis=0) + buffer) * 1.2
    owes, outside = assets - buffer, assets - owed.sum(axis=1)
    system = knockon.System(case.system.agents.with_columns(total_assets=assets).reverse(), case.system.exposures)
    result = knockon.rank(system, model="clearing", external_recovery=recovery, network_recovery=recovery)
    for agent, risk in by(result.scenarios, "scenario", "systemic_risk").items():
        told, paid = case.column("id") == agent, np.ones(len(buffer))
        for _ in range(500):
            has = outside + owed @ paid
            paid = np.where(told, 0, np.where(has >= owes, 1, recovery * has / owes))
        assert risk == pytest.approx(case.weights @ (np.minimum(1, owed @ (1 - paid) / buffer) * ~told), abs=1e-9)


def test_an_agent_that_owes_nothing_is_fine_and_books_that_cannot_add_up_are_named():
    system = banks({"saver": 10, "b": 1}, ("saver", "b", 4), total_assets=[10, 6])
    result = knockon.stress(system, default="b", model="clearing")
    assert result.agents.select("stress", "pays").rows() == [(0.4, 0), (1, 0)]
    with pytest.raises(knockon.DataError, match="below the debts in exposures for b"):
        knockon.rank(banks({"saver": 10, "b": 1}, ("saver", "b", 4), total_assets=[10, 3]), model="clearing")
    with pytest.raises(knockon.OptionError, match="--recovery does not apply to clearing"):
        knockon.rank(system, model="clearing", recovery=0.4)
    with pytest.raises(knockon.OptionError, match="is for the model clearing"):
        knockon.rank(system, network_recovery=0.4)


@pytest.mark.slow
@given(seeds)
def test_nonlinear_debtrank_lies_between_its_two_limits(seed):
    system = Case.draw(seed, ("bank",), 0.9).system

    def risks(model, **options):
        return knockon.rank(system, model=model, **options).scenarios.sort("scenario")["systemic_risk"].to_numpy()

    linear, cascade = risks("debtrank"), risks("default-cascade")
    np.testing.assert_array_equal(risks("debtrank-nonlinear", nonlinearity=0), linear)
    np.testing.assert_allclose(risks("debtrank-nonlinear", nonlinearity=1e-9), linear, atol=1e-6)
    np.testing.assert_allclose(risks("debtrank-nonlinear", nonlinearity=1e6), cascade, atol=1e-9)
    between = risks("debtrank-nonlinear", nonlinearity=2)
    assert ((cascade - 1e-12 <= between) & (between <= linear + 1e-12)).all()


@pytest.mark.parametrize(("lent", "collapses"), [(1.0, True), (0.99999, False)])
def test_a_nonlinear_ring_at_its_tipping_point_is_taken_to_its_limit(lent, collapses):
    """Rounds would need millions of steps here."""
    ring = [(creditor, debtor, lent * np.exp(0.001)) for creditor, debtor in ("ab", "bc", "ca")]
    system, model = banks(dict.fromkeys("abc", 1), *ring), knockon.Model("debtrank-nonlinear", nonlinearity=0.001)
    result = knockon.stress(system, shock="all:1e-9", model=model)
    expected = (
        1 if collapses else optimize.brentq(lambda s: 1e-9 + lent * s * np.exp(0.001 * s) - s, 0, 1e-3, xtol=1e-16)
    )
    assert result.agents["stress"].to_list() == pytest.approx([expected] * 3, abs=1e-12)
    assert result.scenarios["status"].item() == "converged"
    assert not [warning for warning in result.warnings if "Gains" in warning]
