"""marginal and capital against exhaustive search, under every form of shock."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import knockon
from knockon.engine.decisions import cuts
from tests import reference
from tests.profiles import cases
from tests.support import Case, banks, by, seeds

FORMS = ["default", "shock", "asset_shock", "scenarios", "all"]
OUTSIDE = 60.0  # each agent's assets outside the network


@dataclass
class Problem:
    """A case with one form of shock, for the product and for the plain rule."""

    case: Case
    form: str
    capped: bool = False

    @property
    def system(self):
        claims = [sum(row["amount"] for row in self.case.exposures if row["creditor"] == id) for id in self.case.ids]
        agents = self.case.system.agents.with_columns(total_assets=np.array(claims) + OUTSIDE)
        return knockon.System(agents, self.case.system.exposures)

    @property
    def options(self):
        table = {"scenario": ["x", "y", "y"], "who": ["a00", "a02", "a03"], "stress": [0.6, 1.0, 0.1]}
        every = {"default": "a01", "shock": "layer=firm:0.2", "asset_shock": "layer=bank:0.1", "scenarios": table}
        return every if self.form == "all" else {self.form: every[self.form]}

    def outcomes(self, extra=0.0, more=None):
        """Systemic risk, and that plus the direct effect of amounts, by scenario. `more` is one more exposure row."""
        case = replace(self.case, exposures=[*self.case.exposures, more]) if more else self.case
        id, layer, buffer = (case.column(name) for name in ("id", "layer", "buffer"))
        matrix = case.matrix() * (buffer / (buffer + extra))[:, None]
        matrix = np.where(matrix > 1e-12, np.minimum(matrix, 1 if self.capped else np.inf), 0)
        given = self.options
        shares = ("default" in given) * (id == "a01") + ("shock" in given) * 0.2 * (layer == "firm")
        amounts = ("asset_shock" in given) * 0.1 * OUTSIDE * (layer == "bank") / (buffer + extra)
        own = [0.6 * (id == "a00"), (id == "a02") + 0.1 * (id == "a03")] if "scenarios" in given else [0]
        found = []
        for fixed in (np.minimum(1, shares + row) for row in own):
            start = np.minimum(1, fixed + amounts)
            risk = case.weights @ reference.differential(matrix, start)
            found.append((risk, risk + case.weights @ (start - fixed)))
        return np.array(found).T

    def risk(self, **change):
        return self.outcomes(**change)[0].mean()

    def objective(self, extra):
        return self.outcomes(extra)[1].mean()


def pairs_of(result):
    return result.exposures.unique(["creditor", "debtor"], maintain_order=True).rows(named=True)


def another_row(pair, amount):
    return {"creditor": pair["creditor"], "debtor": pair["debtor"], "amount": amount}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", FORMS)
@cases(8)
@given(seeds, st.sampled_from([0.2, 0.7]), st.booleans())
def test_slopes_match_finite_differences(form, seed, strength, capped):
    problem, step = Problem(Case.draw(seed, strength=strength), form, capped), 1e-7
    result = knockon.marginal(problem.system, **problem.options, cap_vulnerability=capped)
    before = problem.outcomes()
    for pair in pairs_of(result):
        found = result.exposures.filter(creditor=pair["creditor"], debtor=pair["debtor"])["risk_per_unit"]
        expected = (problem.outcomes(more=another_row(pair, step)) - before)[0] / step
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-7)
    for id in problem.case.ids:
        found = result.agents.filter(id=id).select("risk_per_buffer", "total_per_buffer").to_numpy().T
        expected = (problem.outcomes(step * (problem.case.column("id") == id)) - before) / step
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-7)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", FORMS)
@cases(7)
@given(seeds, st.sampled_from([0.2, 0.7, 2.0]), st.sampled_from([0.5, 1.0]), st.booleans(), st.booleans())
def test_the_best_cuts_are_those_of_exhaustive_search(form, seed, strength, cut, capped, only_the_best):
    """Asking for the best alone lets the bounds rule out far more."""
    problem = Problem(Case.draw(seed, strength=strength), form, capped)
    count = 1 if only_the_best else 10
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("knockon.analyses.marginal.CUTS", count)
        patch.setattr(cuts, "_AT_ONCE", 1)
        result = knockon.marginal(problem.system, **problem.options, cut=cut, cap_vulnerability=capped)
    risk = problem.risk()
    falls = [risk - problem.risk(more=another_row(pair, -cut * pair["amount"])) for pair in pairs_of(result)]
    found = [*result.cuts["exact_fall"], *[0] * count][:count]
    assert found == pytest.approx(sorted([*falls, *[0] * count], reverse=True)[:count], abs=1e-9)
    assert result.cuts["proven"].all()
    for row in result.cuts.head(2).rows(named=True):
        assert row["risk_after"] == pytest.approx(problem.risk(more=another_row(row, -row["cut"])), abs=1e-9)


def test_a_buffer_dilutes_an_asset_shock():
    system = banks({"A": 4, "B": 40}, ("B", "A", 20), total_assets=[100, 100])
    agents = knockon.marginal(system, asset_shock="A:0.02").agents
    assert agents.select("risk_per_buffer", "total_per_buffer").row(0) == pytest.approx((-0.03125, -0.09375))


def test_a_cut_past_the_cap_has_no_slope_but_is_found():
    system = banks(dict.fromkeys("ABC", 10), ("B", "A", 12), ("C", "B", 2))
    result = knockon.marginal(system, shock="A:0.5", cap_vulnerability=True)
    assert result.cuts.select("creditor", "risk_after").row(0) == ("B", 0)


def parted_by_one_small_loan():
    """Forty loans that matter a little, and one that alone carries the shock into an unstable pair."""
    others = [f"o{number}" for number in range(40)]
    exposures = [("a", "s", 1e-6), ("a", "b", 2), ("b", "a", 2), *((other, "s", 0.1) for other in others)]
    return banks(dict.fromkeys(["s", "a", "b", *others], 1), *exposures)


@pytest.mark.parametrize("work", [cuts.MOST_WORK, 0])
def test_the_cut_that_parts_the_shock_from_an_unstable_part_is_found(work, monkeypatch):
    monkeypatch.setattr(cuts, "MOST_WORK", work)
    best = knockon.marginal(parted_by_one_small_loan(), default="s").cuts.row(0, named=True)
    assert (best["creditor"], best["debtor"], best["exact_fall"]) == ("a", "s", pytest.approx(2 / 43))


def test_a_search_that_was_cut_short_says_best_found(small_economy, monkeypatch):
    options = {"shock": "all:0.3", "date": "last", "buffer_scale": 0.5}
    assert "The best exposure to cut is" in " ".join(knockon.marginal(small_economy, **options).findings)
    monkeypatch.setattr(cuts, "MOST_WORK", 0)
    result = knockon.marginal(small_economy, **options)
    assert not result.cuts["proven"].any()
    assert "best found" in " ".join(result.findings)


RECEIVERS = ["a00", "a02", "a03"]


def on_grid(problem, budget, parts):
    for a, b in product(range(parts + 1), repeat=2):
        if a + b <= parts:
            extra = np.zeros(len(problem.case.ids))
            extra[[0, 2, 3]] = np.array([a, b, parts - a - b]) * budget / parts
            yield problem.objective(extra)


def given_by(result, problem):
    injections = by(result.agents, "id", "injection")
    return np.array([injections.get(id, 0.0) for id in problem.case.ids])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", FORMS)
@cases(3)
@given(seeds, st.sampled_from([2.0, 10.0]))
def test_a_budget_is_split_as_well_as_by_exhaustive_search(form, seed, budget):
    problem = Problem(Case.draw(seed, strength=0.6), form)
    result = knockon.capital(problem.system, budget=budget, to=RECEIVERS, **problem.options)
    found = result.outcome.row(0, named=True)
    assert found["objective_after"] <= min(min(on_grid(problem, budget, 14)) * 1.01, found["objective_by_size"]) + 1e-9
    assert found["capital"] <= budget * (1 + 1e-9)
    confirmed = problem.outcomes(given_by(result, problem)).mean(axis=1)
    assert (found["risk_after"], found["objective_after"]) == pytest.approx(tuple(confirmed), abs=1e-9)
    assert result.frontier["best"][0] == pytest.approx(problem.objective(0.0), abs=1e-9)
    assert (np.diff(result.frontier["best"]) <= 1e-12).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", FORMS)
@cases(2)
@given(seeds)
def test_a_target_takes_no_more_capital_than_exhaustive_search(form, seed):
    problem = Problem(Case.draw(seed, strength=0.6), form)
    target = min(on_grid(problem, 8.0, 10))
    assume(0 < target < 0.99 * problem.objective(0.0))
    result = knockon.capital(problem.system, target=target, to=RECEIVERS, **problem.options)
    assert result.outcome["capital"].item() <= 8.0 * 1.02
    assert problem.objective(given_by(result, problem)) <= target + 1e-9


@pytest.mark.parametrize(("shock", "needed", "fail"), [(0.05, 190, 2), (0.12, 470, 2), (0.002, 0, 0)])
def test_a_bank_that_the_shock_itself_kills_counts(shock, needed, fail):
    """Each bank's stress s solves (10 + x) s = 100 · shock + 5 s."""
    system = banks({"a": 10, "b": 10}, ("a", "b", 5), ("b", "a", 5), total_assets=[105, 105])
    result = knockon.capital(system, asset_shock=f"all:{shock}", target=0.05)
    assert result.outcome["capital"].item() == pytest.approx(needed, rel=1e-3)
    assert result.outcome.select("defaults_before", "defaults_after").row(0) == (fail, 0)
    assert result.frontier["measure"][0] == "direct_and_systemic_risk"


def test_on_many_banks_the_best_split_beats_size_once_the_direct_effect_counts():
    system = knockon.generate(dates=1).keep("layer=bank")
    result = knockon.capital(system, asset_shock="all:0.05", budget=300_000)
    found = result.outcome.row(0, named=True)
    assert found["objective_after"] < found["objective_by_size"]
    extra = pl.col("id").replace_strict(by(result.agents, "id", "injection"))
    funded = knockon.System(system.agents.with_columns(pl.col("capital") + extra), system.exposures)
    stressed = knockon.stress(funded, asset_shock="all:0.05")
    assert stressed.scenarios["total"].item() == pytest.approx(found["objective_after"], abs=1e-9)
    assert stressed.agents["defaulted"].sum() == found["defaults_after"]
