"""How much risk does one more unit of each exposure, or of each buffer, bring?"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.engine.core.kernel import TIE, Floats, Rows
from knockon.engine.decisions.cuts import Best, Cuts, Prospects, best_cuts, prospects
from knockon.engine.decisions.slopes import by_safer_debts, sensitivities
from knockon.engine.one.history import Path
from knockon.files.load import Data
from knockon.models.attribution import vulnerabilities
from knockon.models.choices import require_limit
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.results.measures.averages import group_columns, identities
from knockon.results.measures.summaries import summary_table
from knockon.results.result import Result
from knockon.running.given_shocks import shocks_of
from knockon.running.options import ShockOptions
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.scenarios.in_full import expect_stress, follow_applied
from knockon.support.errors import OptionError
from knockon.support.kinds import Column, PositiveShare
from knockon.support.options import parses_options
from knockon.support.workers import Workers
from knockon.system.schema import BANK
from knockon.system.text import as_text

CUTS = 10


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MarginalResult(Result):
    command = "marginal"
    scenarios: pl.DataFrame
    exposures: pl.DataFrame | None  # None once anonymised, like `cuts`
    agents: pl.DataFrame
    risk_weights: pl.DataFrame | None = None
    cuts: pl.DataFrame | None
    summary: pl.DataFrame


class _Slopes(NamedTuple):
    per_unit: Floats  # for each pair
    per_buffer: Floats
    total_per_buffer: Floats  # of the direct effect too


@parses_options
def marginal(
    system: Data,
    *,
    by: Column | None = None,
    cut: PositiveShare = 1.0,
    **options: Unpack[ShockOptions],
) -> MarginalResult:
    """Which exposure or buffer matters most, for this shock?

    The slope of systemic risk in each exposure and each buffer, and the ten exposures that are best to cut.

    Args:
        by: The borrowers' column for the risk weights, if not sector.
        cut: The share of an exposure that a cut removes.
    """
    with start(system, options, ShockOptions) as run:
        require_limit(run.model, "marginal")
        shocks = shocks_of(run, options)
        columns = group_columns(run.agents, by, usual=["sector"])
        expect_stress(run, len(shocks.names))
        pairs = len(shocks.names) * sum(snapshot.exposures.height for snapshot in run.snapshots)
        run.expect(
            "Listing every exposure's slope", {"exposures": (pairs, 6)}, "Give fewer scenarios, or take one --date."
        )
        result = run.over_dates(partial(_marginal_date, shocks, columns, cut))
        return run.finish(result, **shocks.describe(), by=columns, cut=cut)


def _marginal_date(
    shocks: Shocks, columns: list[str], share: float, network: Network, workers: Workers
) -> MarginalResult:
    followed, dynamics = follow_applied(network, shocks.names, shocks.on(network), workers, False), network.dynamics
    applied, paths = followed.applied, followed.paths
    if any(path.status != "converged" for path in paths):
        raise OptionError(
            "The gains in this shock never settle, so there are no slopes. Leave them out, or add --recovery."
            if (applied.stress.data < 0).any()
            else "This shock ends at a tipping point, where there are no slopes. Make it a little smaller or larger."
        )
    scenarios = followed.scenarios().drop("persistent_from")
    pairs, ids = network.pairs, network.agents["id"]
    moving, cuts = _changes_to_v(network, share)
    slopes, bounds, guesses = [], np.zeros(len(pairs.amount)), np.zeros(len(pairs.amount))
    for scenario, path in enumerate(paths):
        value = sensitivities(dynamics, path, network.weight)
        slopes.append(_slopes(network, moving, applied.amounts[[scenario]].toarray()[0], path, value))
        bound, guess = prospects(dynamics, path, cuts, network.weight, value)
        bounds += bound / len(paths)
        guesses += guess / len(paths)
        del bound, guess
    del moving  # a register's arrays are large, and each thread is about to copy V
    risk, per_unit = scenarios["systemic_risk"].to_numpy().mean(), np.mean([own.per_unit for own in slopes], axis=0)
    starts = Rows.of(applied.stress), Rows.of(applied.income)
    best = best_cuts(dynamics, network.aggregator, *starts, cuts, Prospects(bounds, guesses), risk, CUTS, workers)
    exposures = pl.DataFrame({"creditor": ids[pairs.creditor], "debtor": ids[pairs.debtor], "amount": pairs.amount})
    agents = identities(network.agents).with_columns(buffer=network.buffer)
    named = [(pl.lit(name).alias("scenario"), own) for name, own in zip(shocks.names, slopes, strict=True)]
    return MarginalResult(
        scenarios=scenarios,
        exposures=pl.concat(exposures.select(name, pl.all(), risk_per_unit=own.per_unit) for name, own in named),
        agents=pl.concat(
            agents.select(name, pl.all(), risk_per_buffer=own.per_buffer, total_per_buffer=own.total_per_buffer)
            for name, own in named
        ),
        risk_weights=_risk_weights(network, columns, per_unit),
        cuts=_cuts_table(network, exposures, best, share, per_unit, risk),
        summary=summary_table(network),
    )


def _changes_to_v(network: Network, share: float) -> tuple[Cuts, Cuts]:
    """Each pair's part in V that moves with its amount, and what cutting this share of it takes off V."""
    pairs, claims = network.pairs, network.claims
    uncapped_network = replace(network, model=replace(network.model, cap_vulnerability=False))
    credit, funding = vulnerabilities(uncapped_network, pairs)
    moving, cut = [credit, funding], [share * credit, share * funding]
    if claims.averted is not None:  # collateral stays as it is, so a change falls on the unsecured part
        whole = (claims.credit + claims.averted) * (claims.credit > 0)
        moving[0], cut[0] = (
            vulnerabilities(uncapped_network, pairs._replace(credit=network.by_pair(change)))[0]
            for change in (whole, np.minimum(share * whole, claims.credit))
        )
    if network.model.cap_vulnerability and len(credit):
        both = network.matrix_of(pairs, credit, funding)
        for side, uncapped in enumerate((both[pairs.creditor, pairs.debtor], both[pairs.debtor, pairs.creditor])):
            moving[side] = moving[side] * (uncapped < 1)
            cut[side] = np.maximum(cut[side] - np.maximum(uncapped - 1, 0.0), 0.0)
    return Cuts(pairs.creditor, pairs.debtor, *moving), Cuts(pairs.creditor, pairs.debtor, *cut)


def _slopes(network: Network, moving: Cuts, amounts: Floats, path: Path, value: Floats) -> _Slopes:
    """A larger buffer dilutes all that flows in, and any shock that is an amount. It may change its g as well."""
    stress, size = path.passed, network.size
    inflow = np.bincount(moving.creditor, moving.credit * stress[moving.debtor], size) + np.bincount(
        moving.debtor, moving.funding * stress[moving.creditor], size
    )
    inverse = np.divide(1.0, network.buffer, out=np.zeros(size), where=network.buffer > 0)
    diluted = amounts * (path.initial < 1 - TIE)
    total = by_safer_debts(network.dynamics, path, value) - value * (inflow + diluted) * inverse
    return _Slopes(
        moving.weigh(value, stress) / network.pairs.amount, total + network.weight * diluted * inverse, total
    )


def _risk_weights(network: Network, columns: list[str], per_unit: Floats) -> pl.DataFrame | None:
    """The risk of one more unit lent by banks to each group, pro rata, over that of a unit lent to all the groups."""
    pairs, tables = network.pairs, []
    lent = pairs.amount * network.inside(BANK)[pairs.creditor]
    sums = {
        name: np.bincount(pairs.debtor, values, network.size).astype(float)
        for name, values in (("loans", lent), ("risk", lent * per_unit))
    }
    loans, risk = pl.col("loans"), pl.col("risk")
    for column in columns:
        borrowers = pl.DataFrame({"group": as_text(network.agents[column]), **sums}).drop_nulls().filter(loans > 0)
        groups = borrowers.group_by(pl.lit(column).alias("by"), "group").agg(loans.sum(), risk.sum())
        weight = (risk / loans) / (risk.sum() / loans.sum())
        tables.append(
            groups.select("by", "group", "loans", risk_per_unit=risk / loans, risk_weight=weight).fill_nan(None)
        )
    return pl.concat(tables).sort("by", -pl.col("risk_per_unit"), "group") if tables else None


def _cuts_table(
    network: Network, exposures: pl.DataFrame, best: Best, share: float, per_unit: Floats, risk: float
) -> pl.DataFrame:
    pairs = network.pairs
    table = exposures[best.pairs].with_columns(
        creditor_label=network.labels(pairs.creditor[best.pairs]),
        debtor_label=network.labels(pairs.debtor[best.pairs]),
        cut=share * pairs.amount[best.pairs],
        estimated_fall=share * pairs.amount[best.pairs] * per_unit[best.pairs],
        exact_fall=risk - best.risk_after,
        risk_after=best.risk_after,
        proven=best.proven,
    )
    return table.sort(-pl.col("exact_fall"), "creditor", "debtor")


STUDY = [
    Step(
        effort=3,
        needs=(Need.EXPOSURES, Need.LIMIT),
        call=lambda survey: partial(marginal, shock=survey.broad_shock),
        last_dates=1,
    )
]
