"""Gains and losses that start at the hubs, run to their limit on the hubs alone. No leaf may be linked.

Order matters with gains, so these are whole rounds. A leaf that defaults stays in the active set, with a start
so high that it remains at its cap whatever the hubs do later.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows, floats, kernel
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.many.hub_rounds import HubStepper, hub_inflow
from knockon.engine.many.leaves import ActiveSet, activate_capped_leaves
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.history import Path
from knockon.engine.one.path import follow

_MOST_ROUNDS = 3000
_SETTLED = 1e-14


class HubFollower(NamedTuple):
    dynamics: Dynamics
    stepper: HubStepper

    @staticmethod
    def of(dynamics: Dynamics, aggregator: Aggregator) -> "HubFollower | None":
        if not dynamics.is_differential_limit or not HubStepper.suits(dynamics.split):
            return None
        no_shock = Rows(np.zeros(2, np.int32), np.zeros(0, np.int32), np.zeros(0))
        return HubFollower(dynamics, HubStepper.of(dynamics.split, 1, no_shock, aggregator))

    def follow(self, shock: Floats) -> Path:
        """As `path.follow` without its listing, which takes over if this does not settle."""
        split, aggregator, common = self.dynamics.split, self.stepper.aggregator, self.dynamics.common
        initial = np.where(common >= 1, 1.0, np.minimum(common + shock, 1.0))
        start = floats(initial[split.hubs])
        level, active, when = start.copy(), ActiveSet.blank(len(initial)), np.where(initial >= 1 - TIE, 0, -1)
        scratch = np.zeros((2, len(start)))
        if np.count_nonzero(initial) > np.count_nonzero(start) or not _run(
            self.stepper, start, level, active, when, *scratch
        ):
            return follow(self.dynamics, shock, aggregator, listing=False)
        from_hubs = split.from_hubs.matrix(len(start))
        stress = from_hubs @ level
        stress[split.hubs] = level
        stress[when >= 0] = 1.0
        first = np.minimum(from_hubs @ start, 1.0)
        first[split.hubs] = np.where(start >= 1, 0.0, np.minimum(1 - start, start @ self.stepper.direct))
        first_round = float((aggregator.weight * first).sum())
        return Path(
            initial, stress - initial, when, stress, first_round=first_round, last_default=max(int(when.max()), 0)
        )


@kernel
def _run(
    stepper: HubStepper, start: Floats, level: Floats, active: ActiveSet, when: Ints, earlier: Floats, inflow: Floats
) -> bool:
    leaves, still = stepper.leaves, 0
    for round_ in range(1, _MOST_ROUNDS):
        hub_inflow(stepper, active, level, earlier, inflow)
        known = active.number[0]
        activate_capped_leaves(leaves, level, active, len(when))
        for position in range(known, active.number[0]):
            active.start[position], when[active.agents[position]] = np.inf, round_
        still += 1
        for hub, agent in enumerate(leaves.hubs):
            earlier[hub], level[hub] = level[hub], start[hub] + inflow[hub]
            if when[agent] < 0 and level[hub] >= 1 - TIE:
                when[agent] = round_
            if when[agent] >= 0:
                level[hub] = 1.0
            if not abs(level[hub] - earlier[hub]) <= _SETTLED * (abs(start[hub]) + abs(level[hub])):
                still = 0
            if not level[hub] > -1e6:  # levels this far out would swamp a later return
                return False
        if still > 2:
            return True
    return False
