"""Errors clustered by sector, and warnings about instruments."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from scipy import stats

import knockon
from knockon.analyses.determinants import REGRESSORS, regress_panel
from knockon.results.measures import regression
from knockon.support.wording import Remarks

SECTORS, DATES = 12, 14
SECTOR = np.arange(SECTORS).repeat(DATES)


def wandering(random):
    """It lasts within a sector, which is what makes plain robust errors too small."""
    return random.normal(size=(SECTORS, DATES)).cumsum(axis=1).ravel()


def sandwich(design, residuals):
    scores = np.array([design[rows].T @ residuals[rows] for rows in np.arange(len(SECTOR)).reshape(SECTORS, DATES)])
    bread, rows = np.linalg.inv(design.T @ design), len(residuals)
    correction = SECTORS / (SECTORS - 1) * (rows - 1) / (rows - design.shape[1])
    return np.sqrt(correction * (bread @ scores.T @ scores @ bread).diagonal())


def test_clustered_errors_follow_the_formula_under_ols_and_gmm():
    random, constant = np.random.default_rng(0), np.ones((len(SECTOR), 1))
    outcome, regressor = wandering(random), wandering(random)
    design = np.column_stack([regressor, constant])
    estimates = np.linalg.lstsq(design, outcome)[0]
    error = sandwich(design, outcome - design @ estimates)[0]
    expected = (error, 2 * stats.t.sf(abs(estimates[0]) / error, SECTORS - 1))
    # A regressor that is its own instrument makes GMM the same as OLS.
    for fit in (
        regression.least_squares(outcome, {"x": regressor}, constant, SECTOR),
        regression.gmm(outcome, {"x": regressor}, {}, regressor[:, None], constant, SECTOR),
    ):
        assert fit.coefficients[0][-2:] == pytest.approx(expected)


def test_a_term_with_no_effect_is_seldom_significant_once_errors_are_clustered():
    random, effects = np.random.default_rng(0), np.column_stack([np.ones(len(SECTOR)), np.eye(SECTORS)[SECTOR, 1:]])
    fits = [regression.least_squares(wandering(random), {"x": wandering(random)}, effects, SECTOR) for _ in range(300)]
    plain, clustered = np.mean(
        [[fit.coefficients[0].p_value < 0.05, fit.coefficients[0][-1] < 0.05] for fit in fits], 0
    )
    assert clustered < 0.1 < 0.25 < plain


def test_with_too_few_sectors_nothing_is_called_significant():
    result = knockon.determinants(knockon.generate(banks=14, firms=60, sectors=2, dates=12), continuous=True)
    assert (result.coefficients["p_value"] < 0.05).any()
    assert result.coefficients["clustered_p_value"].count() == 0
    assert result.findings[-1].startswith("No term can be called significant")


@pytest.mark.parametrize(
    ("memory", "lag_matters", "warned"),
    [(0.8, False, []), (0.0, False, ["may not identify"]), (0.8, True, ["Hansen's test rejects"])],
)
def test_instruments_that_fail_are_told(memory, lag_matters, warned):
    random, sectors, dates = np.random.default_rng(1), 20, 30
    logs = {name: random.normal(size=(sectors, dates)) for name in REGRESSORS}
    for values in logs.values():
        for date in range(1, dates):
            values[:, date] += memory * values[:, date - 1]
    logs["riskiness"] = (
        logs["loans"] + lag_matters * np.roll(logs["loans"], 2, axis=1) + random.normal(size=(sectors, dates))
    )
    panel = pl.DataFrame({name: np.exp(values).ravel() for name, values in logs.items()}).with_columns(
        sector=np.arange(sectors).repeat(dates).astype(str),
        date=pl.Series([dt.date(1900 + year, 12, 31) for year in range(dates)] * sectors),
    )
    regress_panel(panel, told := Remarks())
    assert [
        words for words in ("may not identify", "Hansen's test rejects") if words in " ".join(told.warnings)
    ] == warned
