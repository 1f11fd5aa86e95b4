"""Many scenarios, any rule: the one door to the solvers for those who need only each scenario's totals."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows
from knockon.engine.core.outcomes import Aggregator, Outcomes, Rule, scenario_count
from knockon.engine.many.blocks import solve_in_blocks
from knockon.engine.many.first_round import first_rounds
from knockon.engine.many.fixed_points import fixed_points
from knockon.engine.many.hub_rounds import HubStepper
from knockon.engine.one import clearing, newton
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.rounds import Stepper
from knockon.support.workers import Workers

_WORTH_A_THREAD = 20_000  # scenarios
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

    @property
    def systemic_risk(self) -> Floats:
        return self.risks.sum(axis=1)


def run_scenarios(dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, workers: Workers) -> Totals:
    """Shocks must be above 0 and at most 1."""
    split, rule, common = dynamics.split, dynamics.rule, dynamics.common
    get_first = partial(first_rounds, split.graph, rule, dynamics.nonlinearity, shocks, common, aggregator)
    first_round = cache(workers.meanwhile(get_first) if scenario_count(shocks) > _WORTH_A_THREAD else get_first)
    if rule == Rule.DIFFERENTIAL and dynamics.rounds is None:
        outcomes = fixed_points(split, dynamics.spectrum.unstable, shocks, common, aggregator, workers)
        outcomes.sums[:, -1] += first_round().passed_on  # the solvers sum added stress alone
    elif rule == Rule.DIFFERENTIAL and dynamics.rounds is not None and HubStepper.suits(split):
        outcomes = _on_hubs(dynamics, dynamics.rounds, shocks, aggregator, workers)
        outcomes.sums[:, -1] += first_round().passed_on
    elif rule == Rule.CLEARING:
        outcomes = _by_clearing(dynamics, shocks, aggregator, first_round().at_default, workers)
    else:
        outcomes = _by_rounds(dynamics, shocks, aggregator, workers)
    first = first_round()
    return Totals(
        direct=first.direct,
        direct_loss=first.direct_loss,
        direct_defaults=first.at_default,
        first_round=first.first_round,
        risks=aggregator.risks(outcomes.sums),
        losses=aggregator.losses(outcomes.sums),
        gross_loss=outcomes.sums[:, -1],
        defaults=outcomes.at_default - first.at_default,
        converged=outcomes.finished,
    )


def _on_hubs(dynamics: Dynamics, rounds: int, shocks: Rows, aggregator: Aggregator, workers: Workers) -> Outcomes:
    stepper = HubStepper.of(dynamics.split, rounds, _as_row(dynamics.common), aggregator)
    outcomes = Outcomes.blank(scenario_count(shocks), aggregator)
    solve_in_blocks(
        HubStepper.solve, stepper, shocks, _block(len(dynamics.split.hubs) ** 2 * rounds / 20), outcomes, workers
    )
    return outcomes


def _by_rounds(dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, workers: Workers) -> Outcomes:
    split, rule, rounds = dynamics.split, dynamics.rule, dynamics.rounds
    common, outcomes = _as_row(dynamics.common), Outcomes.blank(scenario_count(shocks), aggregator)
    stepper = Stepper(
        split.graph.hits, int(rule), dynamics.most_rounds, common, aggregator, dynamics.nonlinearity, rounds is None
    )
    # Only agents that are hit can pass stress on, so only their links count.
    onward = np.diff(split.graph.hits.starts)[np.diff(split.graph.hit_by.starts) > 0].sum()
    visits = _VISITS_TO_A_LINK.get(rule, rounds or 50)
    solve_in_blocks(Stepper.solve, stepper, shocks, _block(onward * visits), outcomes, workers)
    if rule == Rule.NONLINEAR and rounds is None:
        shared = (split.graph, dynamics.nonlinearity, dynamics.common, aggregator)
        solve_in_blocks(newton.solve, shared, shocks, 1, outcomes, workers)
    return outcomes


def _as_row(vector: Floats) -> Rows:
    return Rows.of(sparse.csr_array(vector[None, :]))


def _block(work: float) -> int:
    """How many scenarios of this cost make a short kernel call."""
    return int(np.clip(1e8 / (work + 1), 1, 25_000))


def _by_clearing(
    dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, at_start: Ints, workers: Workers
) -> Outcomes:
    """Where nobody fails but those told to, clearing is one round of the threshold rule."""
    outcomes = _by_rounds(dynamics._replace(rule=Rule.THRESHOLD, rounds=1), shocks, aggregator, workers)
    assert dynamics.books is not None
    outcomes.finished[:] = (outcomes.at_default == at_start) & dynamics.books.all_solvent
    solve_in_blocks(clearing.solve, (dynamics.books, dynamics.common, aggregator), shocks, 20, outcomes, workers)
    return outcomes
