"""Runs many scenarios under any model, and keeps only their totals. Callers outside the engine start here."""

from functools import partial
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows
from knockon.engine.core.outcomes import Aggregator, Outcomes, scenario_count
from knockon.engine.many.blocks import Jobs, Ledger
from knockon.engine.many.fire_sales import Sellers
from knockon.engine.many.first_round import first_rounds
from knockon.engine.many.harm import Harm
from knockon.engine.many.plan import has_rounds_on_hubs, plan
from knockon.engine.one.dynamics import Dynamics
from knockon.support.workers import Workers

_WORTH_A_THREAD = 20_000  # scenarios


class Totals(NamedTuple):
    """One row for each scenario."""

    direct: Floats
    direct_loss: Floats
    direct_defaults: Ints
    first_round: Floats
    risks: Floats  # by cell
    losses: Floats  # by layer
    gross_loss: Floats
    defaults: Ints
    converged: Mask
    harm: Harm | None = None  # to the watched agents
    own_loss: Floats | None = None  # what is added to the loss of those of them that are shocked

    @property
    def systemic_risk(self) -> Floats:
        return sum(self.risks.T, np.zeros(len(self.risks)))  # several times quicker than along the rows


def run_scenarios(dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, workers: Workers) -> Totals:
    """Shocks must be above 0 and at most 1."""
    get_first = partial(first_rounds, dynamics, shocks, aggregator)
    first_round = workers.meanwhile(get_first) if scenario_count(shocks) > _WORTH_A_THREAD else get_first
    ledger = Ledger(dynamics, shocks, aggregator, workers, in_full=False)
    outcomes, first = ledger.run(jobs_for(dynamics, shocks, aggregator, workers)), first_round()
    sums_added_stress_alone = dynamics.is_concave or has_rounds_on_hubs(dynamics)
    return Totals(
        direct=first.direct,
        direct_loss=first.direct_loss,
        direct_defaults=first.at_default,
        first_round=first.first_round if dynamics.funding is None else outcomes.first_round,
        risks=aggregator.risks(outcomes.sums),
        losses=aggregator.losses(outcomes.sums),
        gross_loss=outcomes.sums[:, -1] + (first.passed_on if sums_added_stress_alone else 0.0),
        defaults=outcomes.at_default - first.at_default,
        converged=~outcomes.stopped,
        harm=ledger.harm,
        own_loss=ledger.own_loss,
    )


def follow_watched(dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, workers: Workers) -> Outcomes:
    """For a job small enough to keep each watched agent's stress in each scenario."""
    return Ledger(dynamics, shocks, aggregator, workers, in_full=True).run(
        jobs_for(dynamics, shocks, aggregator, workers)
    )


def jobs_for(dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, workers: Workers, times: int = 1) -> Jobs:
    if dynamics.market is None or not dynamics.has_price_search:
        return plan(dynamics, shocks, aggregator, workers, times)
    return Sellers(dynamics, dynamics.market, aggregator, workers, times).plan(shocks)
