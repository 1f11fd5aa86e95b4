"""Which solvers take which scenarios, on the network alone."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows
from knockon.engine.core.outcomes import NOBODY, Aggregator, Outcomes, Solve, scenario_count
from knockon.engine.many import general, lone_valued
from knockon.engine.many.blocks import Jobs, Stage
from knockon.engine.many.fixed_points import base_states, stages_around
from knockon.engine.many.hub_rounds import HubStepper
from knockon.engine.map.rules import Differential, NonLinear, SingleHit, Threshold
from knockon.engine.map.valuation import Valuation
from knockon.engine.one import clearing
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.rounds import Stepper
from knockon.support.workers import Workers

_TRIALS = 5  # of prices in one scenario, roughly
_VISITS_TO_A_LINK = {SingleHit: 1, Threshold: 0.01}  # in one scenario, roughly


def plan(
    dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, workers: Workers, times: int = 1, holders: Ints = NOBODY
) -> Jobs:
    """Each scenario stands for `times` like it. Fire sales will shock any `holders` too, in several trials."""
    if not dynamics.is_concave:
        yield np.arange(scenario_count(shocks)), _stages(dynamics, aggregator, workers)
        return
    for base in base_states(dynamics.split, dynamics.spectrum.unstable, shocks, dynamics.common, holders):
        calls = len(base.scenarios) * times * (_TRIALS if len(holders) else 1)
        yield base.scenarios, stages_around(base, dynamics.split.graph, dynamics.common, aggregator, calls, workers)


def _stages(dynamics: Dynamics, aggregator: Aggregator, workers: Workers) -> Iterator[Stage]:
    """For all but the concave map: any shortcut first, and the general solver for what that leaves."""
    split, rounds, common = dynamics.split, dynamics.rounds, dynamics.common
    if dynamics.books is not None:
        if dynamics.books.all_solvent:
            one_round = _by_rounds(dynamics._replace(rounds=1), aggregator)
            yield one_round._replace(solve=partial(_unless_more_fail, one_round.solve, common))
        yield Stage(partial(clearing.solve, (dynamics.books, common, aggregator)), 20)
    elif dynamics.funding is not None:
        links = split.graph.links + len(dynamics.funding.withdrawals.values)
        yield Stage(dynamics.funding_stepper(dynamics.funding, aggregator).solve, _block(links / 1000))
    elif rounds is not None and has_rounds_on_hubs(dynamics):
        stepper = HubStepper.of(split, rounds, Rows.of_one(common), aggregator)
        yield Stage(stepper.solve, _block(len(split.hubs) ** 2 * rounds / 20))
    elif not dynamics.has_shortcut or dynamics.is_differential_limit:
        together = general.Together.of(dynamics, aggregator)
        if isinstance(dynamics.rule, Valuation) and lone_valued.suits(together):
            yield Stage(partial(lone_valued.solve, together, dynamics.rule, workers), 0, is_exact=False, in_bulk=True)
        yield from general.stages(together)
    else:
        yield _by_rounds(dynamics, aggregator)
        if isinstance(dynamics.rule, NonLinear):  # the only one that can outlast its rounds
            yield Stage(general.OneByOne(dynamics, aggregator).solve, 1)


def has_rounds_on_hubs(dynamics: Dynamics) -> bool:
    is_plain = type(dynamics.rule) is Differential and not dynamics.channels and not dynamics.has_income
    return is_plain and dynamics.rounds is not None and HubStepper.suits(dynamics.split)


def _by_rounds(dynamics: Dynamics, aggregator: Aggregator) -> Stage:
    stepper = Stepper.of(dynamics, aggregator)
    # Only agents that are hit can pass stress on, so only their links count.
    is_hit = np.zeros(dynamics.split.graph.size, np.bool_)
    is_hit[stepper.hits.columns] = True
    onward = np.diff(stepper.hits.starts)[is_hit].sum() + len(stepper.folded.terms.values) / (
        len(stepper.folded.sizes) + 1
    )
    return Stage(stepper.solve, _block(onward * _VISITS_TO_A_LINK.get(type(dynamics.rule), dynamics.rounds or 50)))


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
