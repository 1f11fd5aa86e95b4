"""Why is a sector risky?"""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats
from knockon.engine.many.ranking import run_scenarios
from knockon.files.load import Data
from knockon.models.balances import column_values
from knockon.models.default_links import default_links
from knockon.models.network import Network
from knockon.results.measures import regression
from knockon.results.measures.averages import for_all_dates, yearly_ranks
from knockon.results.measures.diffusion import measures
from knockon.results.measures.groups import Groups, group_codes
from knockon.results.measures.summaries import summary_table
from knockon.results.result import Result, Tables
from knockon.running.options import Options
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.support.errors import DataError
from knockon.support.extras import has_extra
from knockon.support.kinds import Column
from knockon.support.options import parses_options
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks, counted, listed
from knockon.support.workers import Workers
from knockon.system.schema import BANK, FIRM
from knockon.system.selection import require_column

ENDOGENOUS = ("loans", "firm_concentration", "bank_concentration", "diffusion")
REGRESSORS = (*ENDOGENOUS, "leverage", "dependency")
EFFECTS = {"none": (), "sector": ("sector",), "time": ("date",), "both": ("sector", "date")}

_LEVEL = 0.05


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DeterminantsResult(Result):
    command = "determinants"
    panel: pl.DataFrame
    ranks: pl.DataFrame
    correlations: pl.DataFrame
    cross_correlations: pl.DataFrame | None = None
    coefficients: pl.DataFrame
    tests: pl.DataFrame
    summary: pl.DataFrame


@dataclass(frozen=True, kw_only=True)
class _Panel(Tables):
    panel: pl.DataFrame
    summary: pl.DataFrame


@parses_options
def determinants(
    system: Data, *, by: Column = "sector", continuous: bool = False, **options: Unpack[Options]
) -> DeterminantsResult:
    """Why is a sector risky?

    Relates each sector's riskiness to its loans, their concentration, and its banks.

    Args:
        by: The column of firms that holds the sectors.
        continuous: Measure banks' diffusion influence on every exposure, not only those that reach a buffer.
    """
    with start(system, options) as run:
        by = require_column(run.agents, by, "--by")
        if not {BANK, FIRM} <= set(run.layers) or run.agents.filter(layer=FIRM)[by].count() == 0:
            raise DataError(
                f'determinants needs banks, and firms with a {by}. Give agents a layer, "bank" or "firm", and a {by}.'
            )
        found = run.over_dates(partial(_panel_at, by, continuous))
        coefficients, tests = regression.fit_tables(regress_panel(found.panel, run.remarks), clustered=True)
        result = DeterminantsResult(
            panel=found.panel,
            ranks=yearly_ranks(found.panel, "sector", ["riskiness", *REGRESSORS]),
            correlations=_correlations(found.panel),
            cross_correlations=regression.cross_correlations(found.panel, REGRESSORS),
            coefficients=coefficients,
            tests=tests,
            summary=found.summary,
        )
        return run.finish(result, by=by, continuous=continuous)


def _panel_at(by: str, continuous: bool, network: Network, workers: Workers) -> _Panel:
    banks, firms = np.flatnonzero(network.inside(BANK)), np.flatnonzero(network.inside(FIRM))
    groups = Groups.of(network, by, [f"layer={FIRM}"])
    names, sector = group_codes(network.agents[by], network.inside(FIRM))
    classified = np.flatnonzero(sector[firms] >= 0)
    membership = sparse.csr_array(
        (np.ones(len(classified)), (classified, sector[firms][classified])), (len(firms), len(names))
    )
    loans = network.owed()[banks][:, firms]
    borrowed, by_sector = loans.sum(axis=0), (loans @ membership).toarray()
    assets, edges = column_values(network.table, "total_assets"), default_links(network, continuous, swaps=False)[0]
    debts = network.owed()[banks][:, banks].sum(axis=0)
    diffusion = measures(edges[banks][:, banks], debts / (debts.sum() or 1.0), workers)["weighted_diffusion"]
    if not diffusion.any():
        network.remarks.warn("No interbank exposure reaches a buffer, so diffusion is 0. Try --continuous.")

    def mean(values: Floats, weights: Floats | Sparse) -> Floats:
        """Over those for whom the value is known."""
        known = np.isfinite(values)
        average: Floats = np.where(known, values, 0.0) @ weights / (known @ weights)
        return average

    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "sector": names,
            "riskiness": run_scenarios(network.dynamics, groups.shocks, network.aggregator, workers).risks[:, 0],
            "loans": by_sector.sum(axis=0),
            "firm_concentration": mean((loans * loans).sum(axis=0) / borrowed**2, membership),
            "bank_concentration": mean((by_sector**2).sum(axis=1) / by_sector.sum(axis=1) ** 2, by_sector),
            "diffusion": mean(diffusion, by_sector),
            "leverage": mean(assets[banks] / network.whole_buffer[banks], by_sector),
            "dependency": mean(borrowed / assets[firms], membership),
            "loans_per_firm": mean(borrowed, membership),
        }
    return _Panel(
        panel=pl.DataFrame(columns, nan_to_null=True).sort(-pl.col("riskiness"), "sector"),
        summary=summary_table(network),
    )


def _correlations(panel: pl.DataFrame) -> pl.DataFrame:
    """Of each variable with riskiness, over all sectors and dates, with the fitted line."""
    long = panel.unpivot(REGRESSORS, index="riskiness").drop_nulls()
    value, risk = pl.col("value"), pl.col("riskiness")
    varies = regression.varies(value)
    slope = pl.when(varies).then(pl.cov(value, risk) / value.var())
    return (
        long.group_by("variable", maintain_order=True)
        .agg(
            observations=pl.len(),
            pearson=pl.when(varies).then(pl.corr(value, risk)),
            spearman=pl.when(varies).then(pl.corr(value, risk, method="spearman")),
            intercept=risk.mean() - slope * value.mean(),
            slope=slope,
        )
        .fill_nan(None)
        .pipe(for_all_dates)
    )


def regress_panel(panel: pl.DataFrame, remarks: Remarks) -> dict[str, regression.Fit]:
    """OLS and GMM, each with no, sector, time and both fixed effects."""
    if not has_extra("econometrics"):
        remarks.warn(regression.NEEDS_EXTRA)
        return {}
    names = [name for name in REGRESSORS if panel[name].count()]
    if blank := [name for name in REGRESSORS if name not in names]:
        remarks.warn(f"Left out of the regressions, for want of total_assets: {listed(blank)}.")
    logs = regression.in_logs(panel.drop_nulls(names), ["riskiness", *names], remarks)
    if logs.height < panel.height:
        remarks.note(
            f"{counted(panel.height - logs.height, 'row')} of the panel with blanks, as for no loans, "
            "are not in the regressions."
        )
    period = pl.col("date").replace_strict(
        dates := panel["date"].unique().sort(), range(len(dates)), return_dtype=pl.Int64
    )
    logs = lagged = logs.with_columns(period=period)
    for lag in (1, 2):
        earlier = logs.select(
            "sector", pl.col("period") + lag, *(pl.col(name).alias(f"{name} {lag}") for name in ENDOGENOUS)
        )
        lagged = lagged.join(earlier, on=["sector", "period"], maintain_order="left")
    fits, failures = {}, dict[str, list[str]]()
    for method, sample in (("OLS", logs), ("GMM", lagged)):
        for label, effects in EFFECTS.items():
            try:
                fits[f"{method} {label}"] = _fit(sample, names, effects, method, remarks)
            except regression.CannotFitError as reason:
                failures.setdefault(str(reason), []).append(f"{method} {label}")
    for why, models in failures.items():
        remarks.warn(f"{listed(models)} cannot be run: {why}.")
    _warn_of_instruments(fits, remarks)
    return fits


def _warn_of_instruments(fits: dict[str, regression.Fit], remarks: Remarks) -> None:
    def p_values(wanted: str) -> dict[str, float]:
        return {
            model: p for model, fit in fits.items() for test, _, _, p in fit.tests if test == wanted and p is not None
        }

    if weak := [model for model, p in p_values("kleibergen_paap").items() if not p < _LEVEL]:
        remarks.warn(
            f"The lags may not identify {listed(weak)}: the Kleibergen-Paap test does not reject underidentification "
            f"at {_LEVEL:.0%}. Do not rely on those coefficients."
        )
    if invalid := [model for model, p in p_values("hansen_j").items() if p < _LEVEL]:
        remarks.warn(
            f"Hansen's test rejects the instruments of {listed(invalid)} at {_LEVEL:.0%}, so the lags may be related "
            "to the errors. Do not rely on those coefficients."
        )


def _fit(
    sample: pl.DataFrame, names: list[str], effects: tuple[str, ...], method: str, remarks: Remarks
) -> regression.Fit:
    if sample.is_empty():
        raise regression.CannotFitError(
            "two lags need at least three dates" if method == "GMM" else "no sector has loans"
        )
    for effect in effects:
        if sample[effect].n_unique() < 2:
            lags = " beyond the two lags" if method == "GMM" and effect == "date" else ""
            raise regression.CannotFitError(f"fixed effects need more than one {effect}{lags}")
    constant = np.ones((sample.height, 1))
    dummies = {
        f"{effect} {value}": 1.0 * (sample[effect] == value).to_numpy()
        for effect in effects
        for value in sample[effect].unique().sort()
    }
    fixed = np.column_stack([constant, *regression.independent(dummies, constant).values()])
    usable = regression.independent({name: sample[name].to_numpy() for name in names}, fixed)
    outcome, clusters = sample["riskiness"].to_numpy(), sample["sector"].rank("dense").to_numpy().astype(np.int64)
    if method == "OLS":
        fit = regression.least_squares(outcome, usable, fixed, clusters)
    else:
        endogenous = {name: usable[name] for name in ENDOGENOUS if name in usable}
        instruments = sample.select(f"{name} {lag}" for name in endogenous for lag in (1, 2)).to_numpy()
        exogenous = {name: values for name, values in usable.items() if name not in endogenous}
        fit = regression.gmm(outcome, endogenous, exogenous, instruments, fixed, clusters)
    if constants := [name for name in names if name not in usable]:
        remarks.warn(
            f"Constant, or explained by the other terms, and so left out where blank in the table: {listed(constants)}."
        )
    return fit


STUDY = [Step(needs=(Need.LOANS, Need.SECTORS))]
