"""Many scenarios by the general solver: side by side on the hubs, and then one by one those that are slow."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows
from knockon.engine.core.outcomes import Aggregator, Outcomes, scenario_count, shock_vector
from knockon.engine.many.blocks import Stage
from knockon.engine.many.leaves import sums_over_leaves
from knockon.engine.map.reduced import Reduced
from knockon.engine.map.shocks import ShockedLeaves
from knockon.engine.map.step import Step
from knockon.engine.one import general
from knockon.engine.one.dynamics import Dynamics

STEPS = (50, 400)  # for each block. A second stage saves the many quick scenarios from waiting for the few slow ones
_CELLS, _WORK = 50_000, 30_000_000  # in one step of a block: kept agents × scenarios, and links × scenarios
_MOST_SHOCKS = 100_000


def stages(dynamics: Dynamics, aggregator: Aggregator, hopeful: "Together") -> Iterator[Stage]:
    """The first hopes that no leaf but the shocked will default, and leaves the scenarios where one may."""
    together = hopeful
    for number, steps in enumerate(STEPS):
        if number and np.isfinite(together.reduced.safe).any():
            together = Together.of(dynamics, aggregator, hopeful=False)
        matrix, kept = together.reduced.matrix, len(together.reduced.kept)
        block = max(1, min(_CELLS // (kept + 1), _WORK // (matrix.size + 1)))
        yield Stage(together._replace(most_steps=steps).solve, block, is_exact=False, most_shocks=_MOST_SHOCKS)
    yield Stage(OneByOne(dynamics, aggregator).solve, 1)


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
    def of(dynamics: Dynamics, aggregator: Aggregator, hopeful: bool) -> "Together":
        reduced = general.reduce(dynamics, dynamics.common, aggregator.watch.agents, hopeful)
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
        step, buffer = Step.of(reduced, dynamics.rule, dynamics.channels, shocks), aggregator.buffer[reduced.kept]
        point, is_limit = general.solve(step, dynamics.rounds, buffer, self.most_steps)
        arrived, passed = step(point)[: len(buffer)], step.passed(point)
        outcomes, stress, leaves = Outcomes.blank(len(is_limit), aggregator), step.start + arrived, step.leaves
        fallen = leaves.scenarios[leaves.shocks + leaves.arrived(passed) >= leaves.room - TIE]
        outcomes.at_default[:] = (stress >= 1 - TIE).sum(axis=0) + np.bincount(fallen, minlength=len(is_limit))
        outcomes.at_default[:] += step.settled.defaults + self.leaves_in_default
        outcomes.stress[:] = stress[reduced.place[aggregator.watch.agents]].T
        if (illiquid := step.illiquid(point)) is not None:
            illiquid &= stress < 1 - TIE
            outcomes.at_default[:] += illiquid.sum(axis=0)
            outcomes = outcomes._replace(illiquid=illiquid[reduced.place[aggregator.watch.agents]].T.copy())
        if not aggregator.watch.alone:
            outcomes.sums[:] = np.minimum(arrived, 1 - step.start).T @ self.taken + self._by_passing(shocks, passed)
            outcomes.sums[:, -1] += buffer @ step.by_channels(point)
        is_safe = (passed[: len(reduced.safe)] < reduced.safe[:, None]).all(axis=0)
        outcomes.stopped[:], outcomes.finished[:] = ~is_limit, is_safe & (is_limit | (dynamics.rounds is not None))
        return outcomes

    def _by_passing(self, shocks: Rows, passed: Floats) -> Floats:
        reduced, agents = self.reduced, shocks.columns
        leaves = ShockedLeaves.of(reduced, shocks, (reduced.place[agents] < 0) & (reduced.room[agents] > 0))
        past_default = np.maximum(leaves.arrived(passed) - np.maximum(leaves.room - leaves.shocks, 0.0), 0.0)
        sums = self.less_overflows(passed.T @ self.by_passing, leaves.scenarios, leaves.agents, past_default)
        onward = self.aggregator.onward[leaves.agents] * leaves.passed(self.dynamics.rule, passed)
        sums[:, -1] += np.bincount(leaves.scenarios, onward, len(sums)) + self.passed_on_by_leaves
        return sums

    def less_overflows(self, sums: Floats, scenarios: Ints, leaves: Ints, past_default: Floats) -> Floats:
        """Without what was counted past these leaves' caps. What is left of a full cancellation is zero."""
        aggregator, first = self.aggregator, scenarios * sums.shape[1]
        excess = np.bincount(first + aggregator.cell[leaves], aggregator.weight[leaves] * past_default, sums.size)
        losses = first + aggregator.cells + aggregator.layer[leaves]
        left = sums - (excess + np.bincount(losses, aggregator.buffer[leaves] * past_default, sums.size)).reshape(
            sums.shape
        )
        return np.where(left > 1e-13 * sums, left, 0.0)
