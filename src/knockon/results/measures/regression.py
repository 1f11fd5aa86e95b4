"""Regressions as tidy tables, by statsmodels and linearmodels."""

import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Ints
from knockon.results.measures.averages import for_all_dates
from knockon.support.extras import needs
from knockon.support.wording import Remarks, listed

NEEDS_EXTRA = f"The regressions need {needs('econometrics')}"
NEARLY_CONSTANT = 1e-5  # less variation than this is the rounding of published figures
FEWEST_CLUSTERS = 3  # with two, fixed effects can leave both with the same scores, and the errors at 0
_SPARE_OBSERVATIONS = 4

_COEFFICIENTS = {
    "model": pl.String,
    "term": pl.String,
    **dict.fromkeys(("estimate", "std_error", "p_value"), pl.Float64),
}
_CLUSTERED = dict.fromkeys(("clustered_error", "clustered_p_value"), pl.Float64)
_TESTS = {"model": pl.String, "test": pl.String, **dict.fromkeys(("statistic", "df", "p_value"), pl.Float64)}


class CannotFitError(Exception):
    """Says why, in words for the user."""


class Coefficient(NamedTuple):
    term: str
    estimate: float
    std_error: float
    p_value: float
    clustered_error: float
    clustered_p_value: float


Test = tuple[str, float, float | None, float | None]  # name, statistic, degrees of freedom and p-value


class Fit(NamedTuple):
    coefficients: list[Coefficient]
    tests: list[Test]


def fit_tables(fits: dict[str, Fit], clustered: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
    """`coefficients` and `tests`. They hold for all dates, so their date is empty."""
    coefficients = [(model, *row) for model, fit in fits.items() for row in fit.coefficients]
    tests = [(model, *row) for model, fit in fits.items() for row in fit.tests]
    table = pl.DataFrame(coefficients, {**_COEFFICIENTS, **_CLUSTERED}, orient="row").fill_nan(None)
    return (
        for_all_dates(table if clustered else table.drop(*_CLUSTERED)),
        for_all_dates(pl.DataFrame(tests, _TESTS, orient="row").fill_nan(None)),
    )


def cross_correlations(table: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Pearson's, in levels, for each pair of columns over the rows that have both. Empty where one is constant."""
    rows = []
    for name, other in combinations(names, 2):
        both = table.select(name, other).drop_nulls()
        can_tell = both.select(varies(pl.col(name)) & varies(pl.col(other))).item()
        rows.append((name, other, both.height, both.select(pl.corr(name, other)).item() if can_tell else None))
    schema = {"variable": pl.String, "other": pl.String, "observations": pl.Int64, "pearson": pl.Float64}
    return for_all_dates(pl.DataFrame(rows, schema, orient="row"))


def varies(values: pl.Expr) -> pl.Expr:
    return values.std() > NEARLY_CONSTANT * values.abs().mean()


def in_logs(frame: pl.DataFrame, names: Sequence[str], remarks: Remarks) -> pl.DataFrame:
    shifted = [name for name in names if (frame[name] <= 0).any()]
    if shifted:
        remarks.note(f"The regressions use log(1 + x) for {listed(shifted)}, since some values are not above 0.")
    logs = frame.with_columns(pl.col(name).log1p() if name in shifted else pl.col(name).log() for name in names)
    return logs.with_columns(pl.when(pl.col(name).is_finite()).then(name) for name in names)


def independent(columns: dict[str, Floats], given: Floats) -> dict[str, Floats]:
    """The columns that add something to those given and to those before them, by Gram-Schmidt."""
    kept, basis = {}, np.linalg.qr(given)[0]
    for name, column in columns.items():
        left = column - basis @ (column @ basis)
        left -= basis @ (left @ basis)
        if np.linalg.norm(left) > NEARLY_CONSTANT * np.linalg.norm(column):
            kept[name], basis = column, np.column_stack([basis, left / np.linalg.norm(left)])
    return kept


def least_squares(
    outcome: Floats, regressors: dict[str, Floats], effects: Floats, clusters: Ints | None = None, reset: bool = False
) -> Fit:
    """With HC1 errors, and any `clusters`' too. The first of the `effects` is the constant."""
    from statsmodels.regression.linear_model import OLS
    from statsmodels.stats.diagnostic import linear_reset

    _require_enough(outcome, regressors, effects, len(regressors))
    design = np.column_stack([*regressors.values(), effects])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what they warn of shows as an empty figure
        found = OLS(outcome, design).fit(cov_type="HC1", use_t=True)
        wald = found.f_test(np.eye(design.shape[1])[: len(regressors)])
        tests: list[Test] = [
            ("observations", len(outcome), None, None),
            ("r_squared", found.rsquared, None, None),
            ("adjusted_r_squared", found.rsquared_adj, None, None),
            ("wald", float(wald.fvalue), len(regressors), float(wald.pvalue)),
        ]
        if reset:  # standardised, since the fourth power of a tiny gap would vanish in rounding
            ramsey = linear_reset(OLS((outcome - outcome.mean()) / outcome.std(), design).fit(), power=4, use_f=True)
            tests.append(("reset", float(ramsey.fvalue), 3, float(ramsey.pvalue)))
        errors = np.full(design.shape[1], np.nan)
        if clusters is not None and len(np.unique(clusters)) >= FEWEST_CLUSTERS:
            errors = OLS(outcome, design).fit(cov_type="cluster", cov_kwds={"groups": clusters}).bse
    names = [*regressors, *(["constant"] if effects.shape[1] == 1 else [])]
    figures = found.params, found.bse, found.pvalues, errors, _clustered_p(found.params, errors, clusters)
    return Fit([Coefficient(*row) for row in zip(names, *figures, strict=False)], tests)


def gmm(
    outcome: Floats,
    endogenous: dict[str, Floats],
    exogenous: dict[str, Floats],
    instruments: Floats,
    effects: Floats,
    clusters: Ints,
) -> Fit:
    """Two-step GMM, with the effects partialled out and the errors corrected for the freedom that they use."""
    from linearmodels.iv import IVGMM
    from linearmodels.iv.results import IVGMMResults
    from scipy import stats

    regressors = {**exogenous, **endogenous}
    _require_enough(outcome, regressors, effects, len(exogenous) + instruments.shape[1])
    given = np.column_stack([effects, *exogenous.values()])
    usable = independent(dict(zip(map(str, range(instruments.shape[1])), instruments.T, strict=True)), given)
    if not endogenous or len(usable) < len(endogenous):
        raise CannotFitError("the lags vary too little to serve as instruments")
    outcome_left, exogenous_left, endogenous_left, instruments_left = (
        _residual(np.column_stack(list(part.values())), effects) if part else None
        for part in ({"outcome": outcome}, exogenous, endogenous, usable)
    )
    try:
        model = IVGMM(outcome_left, exogenous_left, endogenous_left, instruments_left)
        found, by_cluster = cast(IVGMMResults, model.fit()), model.fit(cov_type="clustered", clusters=clusters)
        rank_test = kleibergen_paap(
            np.column_stack(list(endogenous.values())), np.column_stack(list(usable.values())), given
        )
    except (ValueError, np.linalg.LinAlgError) as error:
        raise CannotFitError("the instruments do not identify the coefficients") from error
    estimates = found.params.to_numpy()
    freedom = len(outcome) - len(regressors) - effects.shape[1]
    covariance = found.cov.to_numpy() * len(outcome) / freedom
    errors, wald = np.sqrt(covariance.diagonal()), float(estimates @ np.linalg.solve(covariance, estimates))
    count, clustered = len(np.unique(clusters)), np.full(len(estimates), np.nan)
    if count >= FEWEST_CLUSTERS:  # with the correction that statsmodels gives to OLS
        clustered = np.sqrt(by_cluster.cov.to_numpy().diagonal() * count / (count - 1) * (len(outcome) - 1) / freedom)
    p_values = 2 * stats.norm.sf(np.abs(estimates / errors))
    figures = zip(estimates, errors, p_values, clustered, _clustered_p(estimates, clustered, clusters), strict=True)
    rows = dict(zip(regressors, figures, strict=True))
    tests: list[Test] = [
        ("observations", len(outcome), None, None),
        ("r_squared", 1 - (found.resids**2).sum() / (len(outcome) * outcome.var()), None, None),
        ("wald", wald, len(estimates), stats.chi2.sf(wald, len(estimates))),
    ]
    if len(usable) > len(endogenous):
        tests.append(("hansen_j", found.j_stat.stat, found.j_stat.df, found.j_stat.pval))
    tests.append(("kleibergen_paap", *rank_test, stats.chi2.sf(*rank_test)))
    return Fit([Coefficient(name, *rows[name]) for name in (*endogenous, *exogenous)], tests)


def _clustered_p(estimates: Floats, errors: Floats, clusters: Ints | None) -> Floats:
    """From Student's t, with one degree of freedom fewer than there are clusters."""
    from scipy import stats

    if clusters is None:
        return np.full(len(estimates), np.nan)
    return 2 * stats.t.sf(np.abs(estimates / np.where(errors > 0, errors, np.nan)), len(np.unique(clusters)) - 1)


def kleibergen_paap(endogenous: Floats, instruments: Floats, exogenous: Floats) -> tuple[float, int]:
    """The robust rk LM statistic for underidentification, and its degrees of freedom.

    It tests the blend of regressors that the instruments explain least, against the instruments left over for it.
    """
    explained, explaining = (np.linalg.qr(_residual(part, exogenous))[0] for part in (endogenous, instruments))
    left, _, right = np.linalg.svd(explaining.T @ explained)
    moments = explaining @ left[:, endogenous.shape[1] - 1 :] * (explained @ right[-1])[:, None]
    total = moments.sum(axis=0)
    return float(total @ np.linalg.solve(moments.T @ moments, total)), moments.shape[1]


def _residual(values: Floats, given: Floats) -> Floats:
    left: Floats = values - given @ np.linalg.lstsq(given, values)[0]
    return left


def _require_enough(outcome: Floats, regressors: dict[str, Floats], effects: Floats, columns: int) -> None:
    if len(outcome) < (needed := columns + effects.shape[1] + _SPARE_OBSERVATIONS):
        raise CannotFitError(f"it needs at least {needed} observations, and has {len(outcome)}")
    if not regressors or not independent({"outcome": outcome}, effects):
        raise CannotFitError("the regressors do not vary" if not regressors else "the outcome does not vary")
