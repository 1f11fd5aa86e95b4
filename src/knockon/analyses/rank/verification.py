"""Holding some of a ranking's scenarios to the plain rules."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.analyses.rank import plain_rules
from knockon.engine.core.kernel import Floats, floats
from knockon.engine.core.market import Impact, Market
from knockon.engine.core.outcomes import shock_vector
from knockon.engine.map.rules import Differential, NonLinear, Rule, SingleHit, Threshold
from knockon.engine.map.valuation import Valuation
from knockon.models.cash import cash_of
from knockon.models.network import Network
from knockon.scenarios.ranking import Ranked, most_plain_rounds, sample_of, worst_first
from knockon.support.errors import AccuracyError
from knockon.support.untyped import Json
from knockon.support.wording import counted, quoted
from knockon.support.workers import Workers

ABSOLUTE, RELATIVE = 1e-9, 1e-6
_ROUNDING = 1e-15  # of the most that a figure could be


class _Check(NamedTuple):
    """A row of the table."""

    scenario: str
    systemic_risk: float
    plain_risk: float
    difference: float  # the largest, in that or in a layer's risk
    loss: float
    plain_loss: float
    relative_difference: float  # the larger, in the risk or the loss
    defaults: int
    plain_defaults: int
    rounds: int
    settled: bool


def verification_table(ranked: Ranked, count: int, workers: Workers) -> pl.DataFrame:
    """Raises AccuracyError at the first scenario that is off."""
    chosen = sample_of(worst_first(ranked.totals.systemic_risk), count)
    rows = list(workers.map_here(partial(_check, ranked, workers), chosen.tolist(), "Verifying"))
    if unsettled := [row for row in rows if not row.settled]:
        ranked.network.remarks.warn(
            f"--verify: in {counted(len(unsettled), 'scenario')} of {len(rows):,}, the plain rule or the search for "
            "prices has not settled, as happens near a tipping point. Those are neither confirmed nor refuted."
        )
    return pl.DataFrame(rows, _Check.__annotations__, orient="row")


def summarise(table: pl.DataFrame) -> Json:
    """For `run.json`."""
    settled = table.filter("settled")
    largest = settled.select(pl.col("difference", "relative_difference").max()).row(0)
    return {
        "scenarios": table.height,
        "settled": settled.height,
        "largest_difference": largest[0],
        "largest_relative_difference": largest[1],
    }


def _check(ranked: Ranked, workers: Workers, scenario: int) -> _Check:
    network, totals = ranked.network, ranked.totals
    shock, limit = shock_vector(ranked.groups.shocks, scenario, network.size), network.model.rounds
    start = np.minimum(network.dynamics.common + shock, 1.0)
    most = most_plain_rounds(network.vulnerability.nnz)
    end, rounds, settled = plain_rules.run(workers.until_cancelled(_rounds_of(network, shock, start)), limit or most)
    added = np.minimum(end.arrived, 1 - start)
    risks, loss = np.bincount(network.layer, network.weight * added, len(network.layers)), network.buffer @ added
    own_risks, own_loss = totals.risks[scenario], totals.losses[scenario].sum()
    # An agent within our accuracy of the line may be counted on either side.
    surely, defaults, perhaps = (
        int(
            (
                (start < plain_rules.DEFAULT) & ((start + end.arrived >= plain_rules.DEFAULT + shift) | end.illiquid)
            ).sum()
        )
        for shift in (ABSOLUTE, 0.0, -ABSOLUTE)
    )
    check = _Check(
        scenario=ranked.groups.names["scenario"][scenario],
        systemic_risk=own_risks.sum(),
        plain_risk=risks.sum(),
        difference=max(abs(own_risks.sum() - risks.sum()), np.abs(own_risks - risks).max()),
        loss=own_loss,
        plain_loss=loss,
        relative_difference=max(
            _relative(own_risks.sum(), risks.sum(), 1.0), _relative(own_loss, loss, network.buffer.sum())
        ),
        defaults=totals.defaults[scenario],
        plain_defaults=defaults,
        rounds=rounds,
        settled=limit is not None or bool(settled and totals.converged[scenario]),
    )
    if check.settled and not (
        check.difference <= ABSOLUTE and check.relative_difference <= RELATIVE and surely <= check.defaults <= perhaps
    ):
        raise AccuracyError(
            f"--verify: for {quoted(check.scenario)}{f' at {network.date}' if network.date else ''}, Knockon finds a "
            f"systemic risk of {check.systemic_risk:.12g}, a loss of {check.loss:.12g} and "
            f"{counted(check.defaults, 'further default')}. The plain rule finds {check.plain_risk:.12g}, "
            f"{check.plain_loss:.12g} and {check.plain_defaults:,}. That is past the stated accuracy, and a fault in "
            "Knockon. Do not rely on this ranking, and please report it."
        )
    return check


def _relative(found: float, expected: float, scale: float) -> float:
    return float(abs(found - expected) / max(abs(expected), _ROUNDING * scale / RELATIVE, 1e-300))


def _rounds_of(network: Network, shock: Floats, start: Floats) -> Iterator[plain_rules.Round]:
    v, dynamics = network.vulnerability, network.dynamics
    if (books := dynamics.books) is not None:
        recoveries = books.external_recovery, books.network_recovery, floats(books.failing)
        sheets = plain_rules.Sheets(books.claims, books.outside, books.owes, books.buffer, *recoveries)
        return plain_rules.payments(sheets, books.common + np.where(shock >= 1, np.inf, shock))
    if (funding := dynamics.funding) is not None:
        withdrawals = funding.withdrawals.matrix(network.size).T
        cash = plain_rules.Cash(withdrawals, funding.surplus, funding.haircut, funding.saleable, funding.buffer)
        return plain_rules.funding_cascade(v, start, cash)
    if isinstance(dynamics.rule, SingleHit):
        return plain_rules.single_hit(v, start)
    passing = _plain_passing(dynamics.rule)
    sales = None if dynamics.market is None else _plain_sales(dynamics.market, network.size)
    if dynamics.calls is not None:
        own = cash_of(network)
        cash = plain_rules.Cash(network.withdrawals.T, own.surplus, own.haircut, own.saleable, own.buffer)
        return plain_rules.calls_for_cash(v, start, passing, plain_rules.Runs(*own[:3]), cash, sales)
    return plain_rules.spread(v, start, passing) if sales is None else plain_rules.fire_sales(v, start, passing, sales)


def _plain_sales(market: Market, size: int) -> plain_rules.Sales:
    held = market.holdings.matrix(market.assets).tocoo()
    holdings = sparse.csr_array((held.data, (market.holders[held.row], held.col)), (size, market.assets))
    limits = (market.spread(values, size) for values in (market.buffer, market.headroom, market.gearing))
    return plain_rules.Sales._make([holdings, *limits, Impact(market.impact).name.lower(), market.steepness])


def _plain_passing(rule: Rule) -> plain_rules.Passing:
    """A rule that has no twin is held to its own g, which still checks the solving."""
    if isinstance(rule, NonLinear):
        return plain_rules.nonlinear(rule.steepness)
    if isinstance(rule, Valuation):
        return plain_rules.black_cox(np.flatnonzero(rule.slot >= 0), *rule.sheets)
    twins: dict[type, plain_rules.Passing] = {Differential: plain_rules.differential, Threshold: plain_rules.threshold}
    return twins.get(type(rule), lambda stress: rule.passed_on(stress, np.arange(len(stress))))
