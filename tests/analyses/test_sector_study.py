"""compare, sweep and determinants."""

import datetime as dt
from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import linalg, stats

import knockon
from knockon.analyses.determinants import REGRESSORS, regress_panel
from knockon.engine.core import split
from knockon.engine.decisions import curves, levels
from knockon.results.measures import regression
from knockon.support import extras
from knockon.support.wording import Remarks
from tests import reference
from tests.support import Case, banks, by, seeds


def test_compare_gives_each_models_ranking_and_paired_tests(small_economy):
    result = knockon.compare(
        small_economy, models="debtrank,feedback", only="layer=bank", average_by="size", date="last", recovery=0.2
    )
    base, other = (
        knockon.rank(small_economy, model=model, only="layer=bank", date="last", recovery=0.2).scenarios.sort(
            "scenario"
        )["systemic_risk"]
        for model in ("debtrank", "feedback")
    )
    gaps = result.gaps.filter(measure="systemic_risk")
    row = gaps.row(0, named=True)
    assert row["increase_percent"] == pytest.approx(100 * (other.mean() / base.mean() - 1))
    assert row["wilcoxon_p"] == pytest.approx(stats.wilcoxon(other, base, alternative="greater").pvalue)
    assert row["t_test_p"] == pytest.approx(stats.ttest_rel(other, base, alternative="greater").pvalue)
    assert gaps.drop_nulls("group")["scenarios"].sum() == row["scenarios"] == 14


def test_models_that_agree_have_no_gap_and_no_test(small_economy):
    models = [knockon.Model("debtrank"), knockon.Model("debtrank-nonlinear", nonlinearity=0)]
    gaps = knockon.compare(small_economy, models=models, by="sector").gaps
    assert gaps.select("increase_percent", "wilcoxon_p").unique().rows() == [(0, None)]


def test_yearly_ranks(economy):
    result = knockon.rank(economy, by="sector", receivers="control,size")
    means = (
        result.scenarios.filter(pl.col("date").dt.year() == 2024).group_by("scenario").agg(pl.col("risk_bank").mean())
    )
    assert (
        result.yearly.filter(year=2024)["scenario"].to_list()
        == means.sort("risk_bank", descending=True)["scenario"].to_list()
    )
    assert any(", large" in receiver for receiver in result.receivers["receiver"].unique())


@given(seeds, st.sampled_from([0.15, 0.4, 1.0]), st.booleans())
def test_curves_and_critical_points_match_plain_iteration(seed, strength, with_firm_links):
    case = Case.draw(seed, strength=strength)
    firms = {agent["id"] for agent in case.agents if agent["layer"] == "firm"}
    case.exposures = [row for row in case.exposures if with_firm_links or not {row["creditor"], row["debtor"]} <= firms]
    result, is_bank = knockon.sweep(case.system, steps=4), case.column("layer") == "bank"

    def stress(scenario, level, model="feedback"):
        shock = level * (case.column("sector") == scenario)
        return shock, reference.differential(case.matrix(model), shock)

    for table, model in ((result.curves, "feedback"), (result.without_feedback, "one-way")):
        for row in [] if table is None else table.rows(named=True):
            added = stress(row["scenario"], row["level"], model)[1]
            assert (row["risk_bank"], row["risk_firm"]) == pytest.approx(
                [case.weights @ (added * side) for side in (is_bank, ~is_bank)], abs=1e-9
            )
    for row in result.critical_points.rows(named=True):
        agent = case.ids.index(row["id"])
        assert sum(stress(row["scenario"], min(1, row["level"] + 1e-7)))[agent] >= reference.AT_DEFAULT
        assert (
            row["level"] == 0 or sum(stress(row["scenario"], row["level"] * (1 - 1e-6)))[agent] < reference.AT_DEFAULT
        )
    for (scenario,), curve in result.curves.drop_nulls("amplification").group_by("scenario"):
        assert (np.diff(curve["amplification"]) <= 1e-9).all()
        np.testing.assert_allclose(
            np.diff(curve["risk_bank"]), np.diff(curve["level"]) * curve["amplification"].to_numpy()[:-1], atol=1e-9
        )
        assert result.critical_points.filter(scenario=scenario).height == reference.new_defaults(
            *stress(scenario, 1 - 1e-7)
        )


def test_the_grid_alone_agrees_and_says_so(small_economy, monkeypatch):
    exact = knockon.sweep(small_economy, steps=5).curves
    assert "not piecewise linear" in knockon.sweep(small_economy, steps=2, model="default-cascade").warnings[0]
    monkeypatch.setattr(curves, "MOST_WORK", 0)
    result = knockon.sweep(small_economy, steps=5)
    both = result.curves.join(exact, on=["date", "scenario", "level"])
    assert (both.height, result.critical_points.height, "grid alone" in result.warnings[0]) == (72, 0, True)
    np.testing.assert_allclose(both["risk_bank"], both["risk_bank_right"], atol=1e-9)
    monkeypatch.setattr("knockon.analyses.sweep._MOST_SHOCKS", 200)
    assert_frame_equal(knockon.sweep(small_economy, steps=5).curves, result.curves, abs_tol=1e-9)


def as_a_large_register(system, **options):
    with mock.patch.object(curves, "MOST_WORK", 0), mock.patch.object(split, "MANY_LEAVES", 0):
        return knockon.sweep(system, **options)


def assert_as_traced(result, traced):
    points = [each.critical_points.filter(layer="bank").sort("scenario", "id") for each in (result, traced)]
    assert_frame_equal(*points, abs_tol=1e-9, rel_tol=0)
    for name in ("curves", "without_feedback"):
        for (scenario,), own in result.tables[name].filter(pl.col("level") > 1e-8).group_by("scenario"):
            other = traced.tables[name].filter(scenario=scenario)
            for risk in ("risk_bank", "risk_firm"):
                np.testing.assert_allclose(own[risk], np.interp(own["level"], other["level"], other[risk]), atol=1e-9)
            ahead = np.interp(own["level"] + 0.05, other["level"], other["risk_bank"])
            chords = ((ahead - own["risk_bank"].to_numpy()) / 0.05)[own["level"] < 0.95]
            assert (own["amplification"].to_numpy()[: len(chords)] >= chords - 1e-5).all()
            assert own["amplification"].max() <= other["amplification"].max() + 1e-5


@pytest.mark.slow
@given(seeds, st.sampled_from([1.0, 0.4, 0.1]), st.sampled_from(["sector", "layer"]), st.sampled_from([1, 7, 50]))
def test_a_large_register_has_the_curves_and_the_banks_points_that_tracing_gives(seed, scale, column, steps):
    system = knockon.generate(banks=12, firms=50, sectors=3, dates=1, seed=seed % 10_000)
    options = {"by": column, "steps": steps, "buffer_scale": scale}
    result = as_a_large_register(system, **options)
    assert not any("grid alone" in warning for warning in result.warnings)
    assert_as_traced(result, knockon.sweep(system, **options))


def test_a_banks_level_is_found_even_if_the_first_tries_fail(small_economy):
    tries, plain = iter(range(10**6)), levels.Group.where_capped

    def failing(group, *arguments):
        points, stress = plain(group, *arguments)
        stress[::2] *= np.nan if next(tries) % 3 < 2 else 1
        return points, stress

    options = {"date": "last", "steps": 5, "buffer_scale": 0.6, "threads": 1}
    with mock.patch.object(levels.Group, "where_capped", failing):
        result = as_a_large_register(small_economy, **options)
    assert next(tries) > 3
    assert_as_traced(result, knockon.sweep(small_economy, **options))
    assert "tipping point for a bank" in " ".join(result.findings)


def test_a_long_list_of_critical_points_keeps_the_banks_and_outsiders(small_economy, monkeypatch):
    options = {"steps": 5, "date": "last", "buffer": {"firm": "equity"}}
    whole = knockon.sweep(small_economy, **options)
    monkeypatch.setattr("knockon.analyses.sweep._MOST_LISTED", 10)
    short = knockon.sweep(small_economy, **options)
    assert_frame_equal(short.critical_points, whole.critical_points.filter(~pl.col("shocked")))
    assert_frame_equal(
        short.curves, whole.curves.join(short.curves, on=["scenario", "level"], how="semi", maintain_order="left")
    )
    assert short.curves.height < whole.curves.height
    assert any("are not listed" in note for note in short.notes)


def test_two_who_fall_at_the_same_level_are_both_listed():
    system = banks({"a": 10, "b": 10, "c": 10}, ("b", "a", 20), ("c", "b", 10), sector=["s", None, None])
    assert by(knockon.sweep(system).critical_points, "id", "level") == {"b": 0.5, "c": 0.5}


def test_the_panel_worked_by_hand():
    agents = {
        "id": ["A", "B", "f", "g", "h", "idle"],
        "layer": ["bank"] * 2 + ["firm"] * 4,
        "sector": [None, None, "x", "x", "y", "x"],
        "buffer": [10, 5, None, None, None, None],
        "total_assets": [200, 50, 40, 20, 10, 10],
    }
    loans = {"creditor": ["A", "B", "A", "A", "B"], "debtor": ["f", "f", "g", "h", "A"], "amount": [3, 1, 1, 4, 5]}
    result = knockon.determinants(knockon.System(agents, loans), model="one-way")
    expected = {
        "riskiness": 0.8 * 0.4 + 0.2 * 0.6,
        "loans": 5,
        "firm_concentration": (0.625 + 1) / 2,
        "bank_concentration": 0.8 * 0.5 + 0.2 * 1,
        "diffusion": 0,  # A sinks B, which owes nothing and so has no weight
        "leverage": 0.8 * 20 + 0.2 * 10,
        "dependency": (0.1 + 0.05 + 0) / 3,
    }
    assert result.panel.filter(sector="x").select(*expected).row(0, named=True) == pytest.approx(expected)
    assert result.coefficients.is_empty()
    assert any("two lags need at least three dates" in warning for warning in result.warnings)


@pytest.mark.slow
def test_regressions_recover_known_coefficients():
    """Loans are endogenous, and every regressor goes with the sector's effect."""
    random, sectors, dates = np.random.default_rng(0), 40, 100
    truth = dict(zip(REGRESSORS, (0.7, -0.2, 0.3, 0.5, 0.1, 0.0), strict=True))
    effect, noise = random.normal(size=(sectors, 1)), random.normal(0, 0.3, (sectors, dates))
    logs = {}
    for name in REGRESSORS:
        wander = random.normal(size=(sectors, dates))
        for date in range(1, dates):
            wander[:, date] = 0.8 * wander[:, date - 1] + 0.6 * wander[:, date]
        logs[name] = wander + effect + 2 * noise * (name == "loans")
    logs["riskiness"] = sum(truth[name] * logs[name] for name in truth) + 2 * effect + random.normal(size=dates) + noise
    panel = pl.DataFrame({name: np.exp(values).ravel() for name, values in logs.items()}).with_columns(
        sector=np.arange(sectors).repeat(dates).astype(str),
        date=pl.Series([dt.date(1900 + year, 12, 31) for year in range(dates)] * sectors),
    )
    coefficients, tests = regression.fit_tables(regress_panel(panel, Remarks()), clustered=True)
    estimates = {model: by(rows, "term", "estimate") for (model,), rows in coefficients.group_by("model")}
    assert len(estimates) == 8
    assert estimates["GMM both"] == pytest.approx(truth, abs=0.04)
    assert estimates["OLS both"]["loans"] > truth["loans"] + 0.1
    assert estimates["OLS none"]["leverage"] > truth["leverage"] + 0.1
    tests = by(tests.filter(model="GMM both"), "test", "p_value")
    assert tests["kleibergen_paap"] < 1e-6 < 0.01 < tests["hansen_j"]
    told = Remarks()
    fits = regress_panel(
        panel.with_columns(leverage=pl.lit(3.0), diffusion=pl.col("diffusion") * (pl.col("sector") != "0")), told
    )
    assert "leverage" not in [row[0] for row in fits["OLS both"].coefficients]
    assert ("leverage" in told.warnings[0], "log(1 + x) for diffusion" in told.notes[0]) == (True, True)


def test_kleibergen_paap_on_the_mroz_data():
    from linearmodels.datasets import mroz

    women = mroz.load().dropna(subset=["lwage"]).assign(constant=1.0)
    parts = (
        women[names].to_numpy(float)
        for names in (["educ"], ["age", "kidslt6", "kidsge6"], ["constant", "exper", "expersq"])
    )
    assert regression.kleibergen_paap(*parts) == (pytest.approx(11.23, abs=0.005), 3)


@given(seeds, st.integers(2, 3))
def test_kleibergen_paap_with_several_regressors_follows_the_published_formula(seed, count):
    """Kleibergen and Paap (2006), with the Kronecker products written out."""
    random, rows, width = np.random.default_rng(seed), 200, 5
    instruments = random.normal(size=(rows, width))
    endogenous = instruments @ random.normal(0, 0.2, (width, count)) + random.normal(size=(rows, count)) * (
        1 + instruments[:, :1] ** 2
    )
    z, y = instruments - instruments.mean(axis=0), endogenous - endogenous.mean(axis=0)
    z, y = z @ linalg.inv(linalg.sqrtm(z.T @ z / rows)), y @ linalg.inv(linalg.sqrtm(y.T @ y / rows))
    theta, rank = z.T @ y / rows, count - 1
    u, _, vt = np.linalg.svd(theta)
    u22, v22 = u[rank:, rank:], vt.T[rank:, rank:]
    a = u[:, rank:] @ linalg.inv(u22) @ linalg.sqrtm(u22 @ u22.T)
    b = linalg.sqrtm(v22 @ v22.T) @ linalg.inv(v22.T) @ vt[rank:]
    scores, select = np.array([np.kron(y[row], z[row]) for row in range(rows)]), np.kron(b, a.T)
    smallest = select @ theta.ravel("F")
    expected = rows * smallest @ linalg.inv(select @ (scores.T @ scores / rows) @ select.T) @ smallest
    assert regression.kleibergen_paap(endogenous, instruments, np.ones((rows, 1))) == (
        pytest.approx(expected),
        width - rank,
    )


def test_without_the_extra_the_panel_comes_with_what_to_install(small_economy, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    result = knockon.determinants(small_economy)
    assert (result.panel.height, 'pip install ".[econometrics]"' in result.warnings[-1]) == (12, True)


def test_a_sweep_starts_from_the_baseline():
    system = banks({"a": 1, "b": 0, "c": 1}, ("a", "b", 0.5), ("a", "c", 1), sector=[None, None, "x"], value=[1, 0, 0])
    result = knockon.sweep(system, steps=4, insolvent="fail")
    assert result.curves["risk_bank"].to_list() == pytest.approx([0, 0.25, 0.5, 0.5, 0.5])
    assert result.critical_points.select("level", "id").rows() == [(0.5, "a")]


def test_gaps_that_are_all_the_same_have_no_t_test():
    ring = banks(
        dict.fromkeys("abc", 10),
        ("a", "b", 3),
        ("b", "c", 3),
        ("c", "a", 3),
        ("b", "a", 2),
        ("c", "b", 2),
        ("a", "c", 2),
    )
    gaps = knockon.compare(ring, models="debtrank-original,debtrank").gaps
    assert (gaps["increase_percent"][0] > 0, gaps["t_test_p"].count()) == (True, 0)


@pytest.mark.parametrize("rounds", [None, 3])
def test_a_sweep_whose_only_group_was_dropped_is_empty(rounds):
    system = banks({"a": 10, "b": 10, "c": -1}, ("a", "b", 1), sector=[None, None, "s"])
    assert knockon.sweep(system, steps=3, rounds=rounds).curves.is_empty()
