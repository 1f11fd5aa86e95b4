"""The differential rule on a stable register, where many leaves are shocked or default.

The steps are those of the general solver, side by side on the hubs. A stable network has one fixed point, so here they
can be mixed. If no figure moves by more than δ in a step, the limit is within δ · (I − V)⁻¹ 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import TIE, Floats, Mask, Rows, floats, kernel, row_dot
from knockon.engine.core.mixing import Mixed, mix
from knockon.engine.core.outcomes import Aggregator, Outcomes, all_less
from knockon.engine.core.split import Split
from knockon.engine.map.reduced import Reduced, sums_over_leaves
from knockon.engine.map.rules import Differential
from knockon.engine.map.shocks import SortedShocks

_ABSOLUTE, _RELATIVE = TIE / 5, 1e-7  # of any stress, and of each total
_SMALL_STEP = 1e-11  # beside the largest figure, which is nearly always enough for the totals
_STRONG, _STEPS_AHEAD = 0.005, 5


class HubIteration(NamedTuple):
    """Solves x = min(room, shock + V x). Points are all that arrives, as scenarios × kept agents."""

    reduced: Reduced
    aggregator: Aggregator
    taken: Floats  # kept agents × sums: what a unit of stress adds
    among_leaves: Floats  # and what it adds among the eliminated leaves
    strong: Rows  # the largest entries of the hubs' matrix, such as the direct links among banks
    small_step: float
    total_per_step: Floats  # the most by which each total can be off, for a step of 1

    @staticmethod
    def of(split: Split, room: Floats, aggregator: Aggregator) -> "HubIteration | None":
        """None if the hubs are too near critical."""
        size, is_watched = split.graph.size, np.zeros(split.graph.size, np.bool_)
        is_watched[aggregator.watch.agents[aggregator.watch.agents >= 0]] = True
        reduced = Reduced.of(split, np.ones(size, np.bool_), is_watched, np.zeros(size), keep_fragile=False, room=room)
        roughly = mix(lambda point: 1 + reduced.through_matrix(point), np.ones((1, len(reduced.kept))), lambda _: 0.1)
        if not roughly.step[0] <= 0.1:
            return None
        amplification = roughly.point[0] / 0.9  # it is at least 1 + V times itself, and so at least (I − V)⁻¹ 1
        taken = aggregator.table(reduced.kept)
        among_leaves = np.zeros(taken.shape)
        among_leaves[: len(split.hubs)] = sums_over_leaves(split, aggregator, reduced.place < 0)
        most = amplification.max(initial=1.0) * reduced.most.max(initial=1.0)
        per_step = aggregator.totals(amplification @ (taken + among_leaves))
        strong = sparse.csr_array(reduced.matrix)
        strong = Rows.without_zeros(
            Rows.of(strong)._replace(values=strong.data * (strong.data > _STRONG)).matrix(len(taken))
        )
        return HubIteration(reduced, aggregator, taken, among_leaves, strong, _ABSOLUTE / most, per_step)

    @property
    def room(self) -> Floats:
        return self.reduced.room[self.reduced.kept]

    def solve(self, shocks: Rows) -> Outcomes:
        own = SortedShocks.of(self.reduced, Differential(), shocks, with_sums=not self.aggregator.watch.alone)
        return self.outcomes(own, self.settle(own, np.zeros(own.own.shape)))

    def arrivals(self, start: Floats) -> Floats | None:
        """All that reaches each agent, in one scenario. None if that is too slow to settle."""
        reduced, hubs = self.reduced, len(self.reduced.safe)
        shocks = SortedShocks.of(reduced, Differential(), Rows.of_one(start))
        if not self.outcomes(shocks, end := self.settle(shocks, np.zeros(shocks.own.shape))).finished[0]:
            return None
        on_hubs = np.minimum(shocks.own + end.point, self.room)[0, :hubs]
        arrived = reduced.split.from_hubs.matrix(hubs) @ on_hubs
        arrived[reduced.kept] = np.maximum(end.image[0], 0.0)
        return floats(arrived)

    def settle(self, shocks: SortedShocks, guess: Floats) -> Mixed:
        room = self.room
        plain: list[Floats] = []

        def image_of(point: Floats) -> Floats:
            passed = np.minimum(shocks.own + point, room)
            plain[:] = [shocks.arriving(passed)]
            return self.ahead(shocks.own, passed, plain[0])

        return Mixed(mix(image_of, guess, lambda image: self.small(image) / 4).point, plain[0])

    def ahead(self, start: Floats, passed: Floats, arrived: Floats) -> Floats:
        """Further steps along the strong links alone. They cost little, and halve the steps that cost much."""
        further = arrived.copy()
        _step_ahead(self.strong, self.room, floats(start), passed, arrived, further, np.empty(len(self.room)))
        return further

    def small(self, arrived: Floats) -> Floats:
        return np.asarray(np.minimum(self.small_step, _SMALL_STEP * arrived.max(axis=1, initial=0.0)))

    def outcomes(self, shocks: SortedShocks, end: Mixed) -> Outcomes:
        aggregator, room, arrived = self.aggregator, self.room, np.maximum(end.image, 0.0)
        start, outcomes = np.minimum(shocks.own, room), Outcomes.blank(len(arrived), aggregator)
        stress, watched = np.minimum(start + arrived, room), aggregator.watch.agents
        overflows = shocks.overflows(stress, aggregator)
        outcomes.at_default[:] = (stress >= room - TIE).sum(axis=1) + overflows.defaults
        outcomes.stress[:, watched >= 0] = (start + arrived)[:, self.reduced.place[watched[watched >= 0]]]
        is_close: Mask = end.step <= self.small(end.image)
        if not aggregator.watch.alone:
            among_leaves = all_less(stress @ self.among_leaves, overflows.sums)
            outcomes.sums[:] = np.minimum(arrived, room - start) @ self.taken + among_leaves
            errors = np.outer(end.step, self.total_per_step)
            is_close &= (errors <= _RELATIVE * aggregator.totals(outcomes.sums)).all(axis=1)
        outcomes.finished[:] = is_close
        return outcomes


@kernel
def _step_ahead(
    strong: Rows, room: Floats, start: Floats, passed: Floats, arrived: Floats, further: Floats, more: Floats
) -> None:
    for scenario in range(len(further)):
        for hub in range(len(room)):
            more[hub] = min(start[scenario, hub] + arrived[scenario, hub], room[hub]) - passed[scenario, hub]
        for _ in range(_STEPS_AHEAD):
            for hub in range(len(room)):
                further[scenario, hub] = arrived[scenario, hub] + row_dot(strong, hub, more)
                more[hub] = min(start[scenario, hub] + further[scenario, hub], room[hub]) - passed[scenario, hub]
