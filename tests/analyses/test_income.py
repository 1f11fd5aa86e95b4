"""Income stays at home: it comes off an agent's own losses, and no claim on that agent rises above par."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from tests import reference
from tests.analyses.test_fire_sales import Held
from tests.profiles import cases
from tests.support import Case, banks, by, seeds


def amounts(case, seed):
    """Each agent's net loss as a share of its buffer, and the same as options. Some have both a loss and income."""
    random, size = np.random.default_rng(seed + 1), len(case.ids)
    losses, income = random.uniform(0, [[1.3], [0.6]], (2, size)) * (random.random((2, size)) < 0.5)
    given = (dict(zip(case.ids, shares * case.column("buffer"), strict=True)) for shares in (losses, income))
    return losses - income, dict(zip(("loss", "income"), given, strict=True))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", reference.RULES)
@given(seeds, st.sampled_from([0.3, 0.9]), st.sampled_from([None, None, 2]))
def test_stress_follows_plain_iteration(model, seed, strength, rounds):
    case = Case.draw(seed, strength=strength)
    start, options = amounts(case, seed)
    agents = knockon.stress(case.system, model=model, rounds=rounds, **options).agents
    arriving, buffer = reference.at_home(case.matrix(model), start, model, rounds), case.column("buffer")
    np.testing.assert_allclose(agents["direct_loss"], start * buffer, atol=1e-9)
    np.testing.assert_allclose(agents["gross_loss"], arriving * buffer, atol=1e-8)
    np.testing.assert_allclose(agents["stress"], np.minimum(start + arriving, 1), atol=1e-9)


@cases(7)
@given(seeds, st.sampled_from(["feedback", "default-cascade"]))
def test_fire_sales_follow_plain_iteration(seed, model):
    held = Held(seed)
    start, options = amounts(held.case, seed)
    result = knockon.stress(held.system(), model=model, fire_sales=True, max_leverage="limit", **options)
    _, arriving, discounts, _ = held.plainly(start, np.zeros(3), "linear", model)
    np.testing.assert_allclose(result.agents["gross_loss"], arriving * held.buffer, atol=1e-7)
    np.testing.assert_allclose(result.assets["discount"], discounts, atol=1e-9)


@given(seeds)
def test_gains_that_were_asked_for_travel_beside_income_that_does_not(seed):
    case = Case.draw(seed, strength=0.1)
    (start, options), matrix = amounts(case, seed), case.matrix()
    gain, income = np.array([-0.4 * (id in ("a00", "a01")) for id in case.ids]), np.maximum(-start, 0)
    stress, passed = np.minimum(start + gain, 1), np.zeros(len(start))
    for _ in range(3000):
        passing = stress - np.clip(stress, -income, 0)
        stress, passed = np.where(stress < 1, np.minimum(stress + matrix @ (passing - passed), 1), 1), passing
    result = knockon.stress(case.system, shock={"a00": -0.4, "a01": -0.4}, **options)
    if reference.radius(matrix) < 0.98:
        np.testing.assert_allclose(result.agents["stress"], stress, atol=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", [*reference.RULES, "fire sales"])
@cases(4)
@given(seeds)
def test_draws_start_from_the_income(model, seed):
    """With a chance of 1, each draw is the same stress test."""
    held = Held(seed)
    system, options = held.system(), amounts(held.case, seed)[1]
    options |= {"fire_sales": True, "max_leverage": "limit"} if model == "fire sales" else {"model": model}
    agents = system.agents.with_columns(pd=1.0 * (pl.col("id") == "a01"))
    system = knockon.System(agents, system.exposures, holdings=system.holdings, assets=system.assets)
    draws = knockon.simulate(system, draws=10, **options).draws
    stressed = knockon.stress(system, default="a01", **options)
    np.testing.assert_allclose(draws["loss"], stressed.agents.filter(layer="bank")["gross_loss"].sum(), atol=1e-7)
    assert set(draws["defaults"]) == {stressed.scenarios["defaults"].item()}


@pytest.mark.slow
@cases(6)
@given(seeds)
def test_slopes_and_rescues_count_income(seed):
    case, step = Case.draw(seed, strength=0.4), 1e-7
    (start, options), matrix, buffer = amounts(case, seed), case.matrix(), case.column("buffer")

    def total(extra, least=-np.inf):
        dilution = buffer / (buffer + extra)
        own = start * dilution
        return case.weights @ np.clip(own + reference.at_home(matrix * dilution[:, None], own, "feedback"), least, 1)

    slopes = [(total(step * (case.column("id") == id)) - total(0)) / step for id in case.ids]
    found = knockon.marginal(case.system, **options).agents["total_per_buffer"]
    np.testing.assert_allclose(found, slopes, rtol=1e-3, atol=1e-7)
    rescue = knockon.capital(case.system, budget=3, **options)
    injection = np.array([by(rescue.agents, "id", "injection").get(id, 0) for id in case.ids])
    assert rescue.outcome["objective_after"].item() == pytest.approx(total(injection, least=0), abs=1e-8)


def test_reverse_must_first_use_up_the_income():
    system = banks({"a": 10, "b": 10}, ("b", "a", 10))
    levels = knockon.reverse(system, income="a:3", target=0.1, by="id").scenarios
    assert by(levels, "scenario", "level") == pytest.approx({"a": 0.5, "b": None})


@pytest.mark.parametrize("model", ["feedback", "clearing", "funding-cascade"])
def test_a_column_a_flag_and_a_loss_below_zero_are_one_thing(model):
    system = banks({"a": 2, "b": 10, "c": 1}, ("b", "a", 9), ("a", "c", 4), total_assets=[12, 20, 5])
    table = {"scenario": ["x"], "who": ["a"], "income": [2.5]}
    for options in ({"income": "a:2.5"}, {"loss": "a:-2.5"}, {"scenarios": table}):
        agents = knockon.stress(system, default="c", model=model, **options).agents
        assert agents["stress"].to_list() == pytest.approx([0.75, 0.675 * (model == "feedback"), 1])


def test_a_default_is_not_undone_by_income():
    result = knockon.stress(banks({"a": 10, "b": 10}, ("b", "a", 5)), default="a", income="all:2")
    assert result.agents["stress"].to_list() == pytest.approx([1, 0.3])
    assert "The income of an agent that is told to default is not counted." in result.notes


def test_what_no_accountant_would_expect_is_told():
    system = banks({"a": 10, "b": 10}, ("b", "a", 5), total_assets=[100, 20])
    assert knockon.stress(system, income="a:5", loss="b:20").warnings == []
    assert "lifts the claims on a above par" in knockon.stress(system, shock="a:-0.5").warnings[0]
    assert knockon.stress(system, shock="b:-0.5").warnings == []  # which owes nothing
    [warning] = knockon.stress(system, default="a", loss="b:16").warnings
    assert warning.startswith("The loss is more than total assets, which no real bank can lose, for b.")
