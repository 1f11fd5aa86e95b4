"""Many scenarios by the general solver: side by side on the hubs, and then one by one those that are slow."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import TIE, Floats, Rows
from knockon.engine.core.outcomes import Aggregator, Outcomes, scenario_count, shock_vector
from knockon.engine.many.blocks import Stage
from knockon.engine.map.step import Reduced, Step
from knockon.engine.one import general
from knockon.engine.one.dynamics import Dynamics
from knockon.support.untyped import Sparse

STEPS = (50, 400)  # for each block. A second stage saves the many quick scenarios from waiting for the few slow ones
_CELLS, _WORK = 50_000, 30_000_000  # in one step of a block: kept agents × scenarios, and links × scenarios
_MOST_SHOCKS = 100_000


def stages(dynamics: Dynamics, aggregator: Aggregator) -> Iterator[Stage]:
    together = Together.of(dynamics, aggregator)
    matrix, kept = together.reduced.matrix, len(together.reduced.kept)
    block = max(1, min(_CELLS // (kept + 1), _WORK // (matrix.size + 1)))
    for steps in STEPS:
        yield Stage(together._replace(most_steps=steps).solve, block, is_exact=False, most_shocks=_MOST_SHOCKS)
    yield Stage(OneByOne(dynamics, aggregator).solve, 1)


class OneByOne(NamedTuple):
    dynamics: Dynamics
    aggregator: Aggregator

    def solve(self, shocks: Rows) -> Outcomes:
        dynamics, aggregator = self
        outcomes = Outcomes.blank(scenario_count(shocks), aggregator)
        for scenario in range(len(outcomes.finished)):
            start = np.minimum(dynamics.common + shock_vector(shocks, scenario, len(dynamics.common)), 1.0)
            end = general.limit(dynamics, start, aggregator.buffer)
            outcomes.settle(scenario, aggregator, start, np.minimum(end.arrived, 1 - start), end.passed, end.arrived)
            outcomes.sums[scenario, -1] += aggregator.buffer @ end.by_channels
            outcomes.stopped[scenario] = not end.is_limit
        return outcomes


class Together(NamedTuple):
    dynamics: Dynamics
    aggregator: Aggregator
    reduced: Reduced
    taken: Sparse  # agents × sums: what a unit of stress adds, but for the loss passed on
    by_leaves: Floats  # hubs × sums: what a unit that a hub passes on adds among the eliminated leaves
    most_steps: int = 1

    @staticmethod
    def of(dynamics: Dynamics, aggregator: Aggregator) -> "Together":
        split, needed, everyone = dynamics.split, dynamics.common != 0, np.arange(len(dynamics.common))
        for agents in (aggregator.watch.agents, *(channel.agents for channel in dynamics.channels)):
            needed[agents] = True
        # Elimination would save the round that stress takes to pass through a leaf.
        reduced = Reduced.of(split, dynamics.rule.is_linear(everyone) & (dynamics.rounds is None), needed)
        cells = np.tile(everyone, 2), np.concatenate([aggregator.cell, aggregator.cells + aggregator.layer])
        taken = sparse.csr_array(
            (np.concatenate([aggregator.weight, aggregator.buffer]), cells), (len(everyone), aggregator.width)
        )
        leaves = np.flatnonzero(reduced.place < 0)
        from_hubs = split.from_hubs.matrix(len(split.hubs))[leaves].T
        by_leaves = (from_hubs @ taken[leaves]).toarray()
        by_leaves[:, -1] = from_hubs @ aggregator.onward[leaves]
        return Together(dynamics, aggregator, reduced, taken, by_leaves)

    def solve(self, shocks: Rows) -> Outcomes:
        dynamics, aggregator, kept = self.dynamics, self.aggregator, self.reduced.kept
        step = Step.of(self.reduced, dynamics.rule, dynamics.channels, dynamics.common, shocks)
        point, is_limit = general.solve(step, dynamics.rounds, aggregator.buffer[kept], self.most_steps)
        arrived, passed = step(point)[: len(kept)], step.passed(step.stress(point))
        outcomes, stress = Outcomes.blank(len(is_limit), aggregator), step.start + arrived
        outcomes.sums[:] = np.minimum(arrived, 1 - step.start).T @ self.taken[kept]
        outcomes.sums[:, -1] = aggregator.onward[kept] @ passed + aggregator.buffer[kept] @ step.by_channels(point)
        outcomes.at_default[:] = (stress >= 1 - TIE).sum(axis=0)
        outcomes.stress[:] = stress[self.reduced.place[aggregator.watch.agents]].T
        self._add_leaves(step, passed, outcomes)
        outcomes.stopped[:], outcomes.finished[:] = ~is_limit, is_limit | (dynamics.rounds is not None)
        return outcomes

    def _add_leaves(self, step: Step, passed: Floats, outcomes: Outcomes) -> None:
        leaves, count = step.leaves, len(outcomes.finished)
        stress = leaves.shocks + leaves.from_hubs @ passed.ravel()
        past_default = np.maximum(stress - np.maximum(leaves.shocks, 1.0), 0.0)
        counted = passed[: len(self.by_leaves)].T @ self.by_leaves
        excess = sparse.csr_array((past_default, (leaves.scenarios, leaves.agents)), (count, self.taken.shape[0]))
        left = counted - (excess @ self.taken).toarray()
        outcomes.sums[:] += np.where(left > 1e-13 * counted, left, 0.0)  # what is left of a full cancellation is zero
        onward = self.aggregator.onward[leaves.agents] * step.passed_by_leaves(passed)
        outcomes.sums[:, -1] += np.bincount(leaves.scenarios, onward, count)
        outcomes.at_default[:] += np.bincount(leaves.scenarios[stress >= 1 - TIE], minlength=count)
