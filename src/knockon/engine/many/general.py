"""Many scenarios by the general solver: side by side on the hubs, and then one by one those that are slow."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Rows
from knockon.engine.core.lanes import LANES
from knockon.engine.core.outcomes import Aggregator, Outcomes, Solve, all_less, scenario_count, shock_vector
from knockon.engine.many.blocks import Stage
from knockon.engine.map.reduced import Reduced, sums_over_leaves
from knockon.engine.map.step import Step
from knockon.engine.one import general
from knockon.engine.one.dynamics import Dynamics

STEPS = (50, 400)  # for each block. A second stage saves the many quick scenarios from waiting for the few slow ones
_CELLS, _WORK = 50_000, 30_000_000  # in one step of a block: kept agents × scenarios, and links × scenarios
_MOST_SHOCKS = (100_000, 2_000_000)  # in a block, with few hubs and with many
_MOST_KEPT_IN_LANES = 50_000


def stages(together: "Together") -> Iterator[Stage]:
    for steps in STEPS:
        yield stage_on(together.reduced, together._replace(most_steps=steps).solve)
    yield Stage(OneByOne(together.dynamics, together.aggregator).solve, 1)


def stage_on(reduced: Reduced, solve: Solve) -> Stage:
    """Among thousands of hubs, a step for one scenario costs nearly as much as one for a whole set of lanes."""
    links, kept = reduced.matrix.size, len(reduced.kept)
    block = min(_CELLS // (kept + 1), _WORK // (links + 1))
    block = max(block, LANES if kept <= _MOST_KEPT_IN_LANES else 1)
    return Stage(solve, block, is_exact=False, most_shocks=int(np.clip(links, *_MOST_SHOCKS)))


class OneByOne(NamedTuple):
    dynamics: Dynamics
    aggregator: Aggregator

    def solve(self, shocks: Rows) -> Outcomes:
        dynamics, aggregator = self
        outcomes = Outcomes.blank(scenario_count(shocks), aggregator)
        if dynamics.calls is not None:
            outcomes = outcomes._replace(illiquid=np.zeros(outcomes.stress.shape, np.bool_))
        for scenario in range(len(outcomes.finished)):
            start = np.minimum(dynamics.common + shock_vector(shocks, scenario, len(dynamics.common)), 1.0)
            end = general.limit(dynamics, start, aggregator.buffer)
            outcomes.settle(scenario, aggregator, start, np.minimum(end.arrived, 1 - start), end.passed, end.arrived)
            outcomes.sums[scenario, -1] += aggregator.buffer @ end.by_channels
            outcomes.stopped[scenario] = not end.is_limit
            if end.illiquid is not None:
                outcomes.at_default[scenario] += np.count_nonzero(end.illiquid)
                outcomes.illiquid[scenario] = end.illiquid[aggregator.watch.agents]
        return outcomes


class Together(NamedTuple):
    dynamics: Dynamics
    aggregator: Aggregator
    reduced: Reduced
    taken: Floats  # kept agents × sums: what a unit of stress adds, but for the loss passed on
    by_passing: Floats  # the same for a unit that is passed on: that loss, and all among the eliminated leaves
    passed_on_by_leaves: float  # the loss from their common stress
    leaves_in_default: int  # from the start
    most_steps: int = 1

    @staticmethod
    def of(dynamics: Dynamics, aggregator: Aggregator) -> "Together":
        reduced = general.reduce(dynamics, dynamics.common, aggregator.watch.agents, keep_fragile=False)
        is_eliminated, taken = reduced.place < 0, aggregator.table(reduced.kept)
        by_passing = np.zeros(taken.shape)
        by_passing[:, -1], taken[:, -1] = taken[:, -1], 0.0
        by_passing[: len(reduced.safe)] += sums_over_leaves(
            reduced.split, aggregator, is_eliminated & (reduced.room > 0)
        )
        passed_on = float(aggregator.onward @ reduced.passed_at_start)
        return Together(dynamics, aggregator, reduced, taken, by_passing, passed_on, reduced.leaves_in_default)

    def solve(self, shocks: Rows) -> Outcomes:
        dynamics, aggregator, reduced = self.dynamics, self.aggregator, self.reduced
        with_sums, buffer = not aggregator.watch.alone, aggregator.buffer[reduced.kept]
        step = Step.of(reduced, dynamics.rule, dynamics.channels, shocks, with_sums)
        point, is_limit = general.solve(step, dynamics.rounds, buffer, self.most_steps)
        arrived, passed = step(point)[: len(buffer)], step.passed(point).T
        outcomes, stress = Outcomes.blank(len(is_limit), aggregator), step.start + arrived
        overflows = step.shocks.overflows(passed, aggregator)
        outcomes.at_default[:] = (stress >= 1 - TIE).sum(axis=0) + overflows.defaults + self.leaves_in_default
        outcomes.stress[:] = stress[reduced.place[aggregator.watch.agents]].T
        if (illiquid := step.illiquid(point)) is not None:
            illiquid &= stress < 1 - TIE
            outcomes.at_default[:] += illiquid.sum(axis=0)
            outcomes = outcomes._replace(illiquid=illiquid[reduced.place[aggregator.watch.agents]].T.copy())
        if with_sums:
            among_leaves = passed @ self.by_passing
            among_leaves[:, -1] += step.shocks.by_leaves.matrix(len(reduced.place)) @ aggregator.onward
            outcomes.sums[:] = np.minimum(arrived, 1 - step.start).T @ self.taken + all_less(
                among_leaves, overflows.sums
            )
            outcomes.sums[:, -1] += buffer @ step.by_channels(point) + self.passed_on_by_leaves
        outcomes.stopped[:], outcomes.finished[:] = ~is_limit, is_limit | (dynamics.rounds is not None)
        return outcomes
