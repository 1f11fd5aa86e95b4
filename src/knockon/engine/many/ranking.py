"""Many scenarios, any rule: the one door to the solvers for those who need only each scenario's totals."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows
from knockon.engine.core.outcomes import NOBODY, Aggregator, Outcomes, Rule, Solve, scenario_count
from knockon.engine.many.blocks import Jobs, Ledger, Stage
from knockon.engine.many.fire_sales import with_sales
from knockon.engine.many.first_round import first_rounds
from knockon.engine.many.fixed_points import base_states, stages_around
from knockon.engine.many.harm import Harm
from knockon.engine.many.hub_rounds import HubStepper
from knockon.engine.one import clearing, newton
from knockon.engine.one.dynamics import Dynamics
from knockon.support.workers import Workers

_WORTH_A_THREAD = 20_000  # scenarios
_TRIALS = 5  # of prices in one scenario, roughly
_VISITS_TO_A_LINK = {Rule.SINGLE_HIT: 1, Rule.THRESHOLD: 0.01}  # in one scenario, roughly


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
        return self.risks.sum(axis=1)


def run_scenarios(dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, workers: Workers) -> Totals:
    """Shocks must be above 0 and at most 1."""
    split, rule, common = dynamics.split, dynamics.rule, dynamics.common
    get_first = partial(first_rounds, split.graph, rule, dynamics.nonlinearity, shocks, common, aggregator)
    first_round = workers.meanwhile(get_first) if scenario_count(shocks) > _WORTH_A_THREAD else get_first
    ledger = Ledger(shocks, common, aggregator, workers)
    outcomes, first = _solve(dynamics, ledger), first_round()
    sums_added_stress_alone = rule == Rule.DIFFERENTIAL and (dynamics.rounds is None or HubStepper.suits(split))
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
    return _solve(dynamics, Ledger(shocks, dynamics.common, aggregator, workers, keeps_stress=True))


def _solve(dynamics: Dynamics, ledger: Ledger) -> Outcomes:
    plan = partial(_plan, workers=ledger.workers)
    if dynamics.market is None:
        jobs = plan(dynamics, ledger.shocks, ledger.aggregator)
    else:
        jobs = with_sales(plan, dynamics, dynamics.market, ledger.shocks, ledger.aggregator)
    for scenarios, stages in jobs:
        ledger.run(stages, scenarios)
    return ledger.outcomes


def _plan(
    dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, holders: Ints = NOBODY, *, workers: Workers
) -> Jobs:
    """For the network alone. Any `holders` will be shocked too, by fire sales, over several trials."""
    if dynamics.rule != Rule.DIFFERENTIAL or dynamics.rounds is not None:
        yield np.arange(scenario_count(shocks)), _stages(dynamics, aggregator)
        return
    for base in base_states(dynamics.split, dynamics.spectrum.unstable, shocks, dynamics.common, holders):
        calls = len(base.scenarios) * (_TRIALS if len(holders) else 1)
        yield base.scenarios, stages_around(base, dynamics.common, aggregator, calls, workers)


def _stages(dynamics: Dynamics, aggregator: Aggregator) -> Iterator[Stage]:
    """For all but the limit of the differential rule."""
    split, rule, rounds, common = dynamics.split, dynamics.rule, dynamics.rounds, dynamics.common
    if dynamics.books is not None:
        if dynamics.books.all_solvent:
            one_round = _by_rounds(dynamics._replace(rule=Rule.THRESHOLD, rounds=1), aggregator)
            yield one_round._replace(solve=partial(_unless_more_fail, one_round.solve, common))
        yield Stage(partial(clearing.solve, (dynamics.books, common, aggregator)), 20)
    elif dynamics.funding is not None:
        links = split.graph.links + len(dynamics.funding.withdrawals.values)
        yield Stage(dynamics.funding_stepper(dynamics.funding, aggregator).solve, _block(links / 1000))
    elif rule == Rule.DIFFERENTIAL and rounds is not None and HubStepper.suits(split):
        stepper = HubStepper.of(split, rounds, Rows.of_one(common), aggregator)
        yield Stage(stepper.solve, _block(len(split.hubs) ** 2 * rounds / 20))
    else:
        yield _by_rounds(dynamics, aggregator)
    if rule == Rule.NONLINEAR:  # the only one that can outlast its rounds
        yield Stage(partial(newton.solve, (split.graph, dynamics.nonlinearity, common, aggregator)), 1)


def _by_rounds(dynamics: Dynamics, aggregator: Aggregator) -> Stage:
    graph = dynamics.split.graph
    # Only agents that are hit can pass stress on, so only their links count.
    onward = np.diff(graph.hits.starts)[np.diff(graph.hit_by.starts) > 0].sum()
    return Stage(
        dynamics.stepper(aggregator).solve, _block(onward * _VISITS_TO_A_LINK.get(dynamics.rule, dynamics.rounds or 50))
    )


def _block(work: float) -> int:
    """How many scenarios of this cost make a short kernel call."""
    return int(np.clip(1e8 / (work + 1), 1, 25_000))


def _unless_more_fail(one_round: Solve, common: Floats, shocks: Rows) -> Outcomes:
    """Where nobody fails but those told to, clearing is one round of the threshold rule."""
    outcomes, before = one_round(shocks), common[shocks.columns]
    told = np.concatenate([[0], ((before < 1 - TIE) & (before + shocks.values >= 1 - TIE)).cumsum()])
    outcomes.finished[:] = outcomes.at_default == np.count_nonzero(common >= 1 - TIE) + np.diff(told[shocks.starts])
    outcomes.stopped[:] = False
    return outcomes
