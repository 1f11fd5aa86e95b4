"""Which solvers take which scenarios, on the network alone."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows
from knockon.engine.core.outcomes import NOBODY, Aggregator, Outcomes, Rule, Solve, scenario_count
from knockon.engine.many.blocks import Jobs, Stage
from knockon.engine.many.fixed_points import base_states, stages_around
from knockon.engine.many.hub_rounds import HubStepper
from knockon.engine.one import clearing, newton
from knockon.engine.one.dynamics import Dynamics
from knockon.support.workers import Workers

_TRIALS = 5  # of prices in one scenario, roughly
_VISITS_TO_A_LINK = {Rule.SINGLE_HIT: 1, Rule.THRESHOLD: 0.01}  # in one scenario, roughly


def plan(
    dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, workers: Workers, times: int = 1, holders: Ints = NOBODY
) -> Jobs:
    """Each scenario stands for `times` like it. Fire sales will shock any `holders` too, in several trials."""
    if not dynamics.is_concave:
        yield np.arange(scenario_count(shocks)), _stages(dynamics, aggregator)
        return
    for base in base_states(dynamics.split, dynamics.spectrum.unstable, shocks, dynamics.common, holders):
        calls = len(base.scenarios) * times * (_TRIALS if len(holders) else 1)
        yield base.scenarios, stages_around(base, dynamics.split.graph, dynamics.common, aggregator, calls, workers)


def _stages(dynamics: Dynamics, aggregator: Aggregator) -> Iterator[Stage]:
    """For all but the concave map."""
    split, rule, rounds, common = dynamics.split, dynamics.rule, dynamics.rounds, dynamics.common
    if dynamics.books is not None:
        if dynamics.books.all_solvent:
            one_round = _by_rounds(dynamics._replace(rule=Rule.THRESHOLD, rounds=1), aggregator)
            yield one_round._replace(solve=partial(_unless_more_fail, one_round.solve, common))
        yield Stage(partial(clearing.solve, (dynamics.books, common, aggregator)), 20)
    elif dynamics.funding is not None:
        links = split.graph.links + len(dynamics.funding.withdrawals.values)
        yield Stage(dynamics.funding_stepper(dynamics.funding, aggregator).solve, _block(links / 1000))
    elif rule == Rule.DIFFERENTIAL and rounds is None:
        yield Stage(
            partial(newton.solve, (split.graph, 0.0, common, aggregator)), _block(1e6 + 300 * split.graph.links)
        )
    elif rule == Rule.DIFFERENTIAL and rounds is not None and HubStepper.suits(split) and not dynamics.has_income:
        stepper = HubStepper.of(split, rounds, Rows.of_one(common), aggregator)
        yield Stage(stepper.solve, _block(len(split.hubs) ** 2 * rounds / 20))
    else:
        yield _by_rounds(dynamics, aggregator)
    if rule == Rule.NONLINEAR:  # the only one that can outlast its rounds
        yield Stage(partial(newton.solve, (split.graph, dynamics.nonlinearity, common, aggregator)), 1)


def _by_rounds(dynamics: Dynamics, aggregator: Aggregator) -> Stage:
    stepper = dynamics.stepper(aggregator)
    # Only agents that are hit can pass stress on, so only their links count.
    is_hit = np.zeros(dynamics.split.graph.size, np.bool_)
    is_hit[stepper.hits.columns] = True
    onward = np.diff(stepper.hits.starts)[is_hit].sum() + len(stepper.folded.terms.values) / (
        len(stepper.folded.sizes) + 1
    )
    return Stage(stepper.solve, _block(onward * _VISITS_TO_A_LINK.get(dynamics.rule, dynamics.rounds or 50)))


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
