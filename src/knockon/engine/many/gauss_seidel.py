"""In-place sweeps over a block of scenarios at once, for networks and cascades with no useful structure."""

from dataclasses import dataclass

import numpy as np

from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Rows,
    add_scaled,
    clear,
    entries_of,
    floats,
    inner_kernel,
    kernel,
    unsigned,
)
from knockon.engine.core.linear import UnstableError
from knockon.engine.core.outcomes import Aggregator, Outcomes, accumulate, scenario_count, shock_vector
from knockon.engine.core.split import Split
from knockon.engine.one.policy_iteration import added_stress

MOST_SWEEPS = 600
_ABSOLUTE = TIE / 5
_RELATIVE = 1e-8


def lanes_for(size: int) -> int:
    """Scenarios in a block: enough to fill vector registers, few enough to keep the block small."""
    if size <= 20_000:
        return 32
    return 16 if size <= 2_000_000 else 4


@dataclass(frozen=True)
class GaussSeidel:
    """Solves x = min(room, shock + V x) on a stable network.

    If no stress rose by more than δ in a sweep, at most δ · (I − V)⁻¹ 1 is still to come. Sweeps stop when that
    bound, not δ, is negligible. A scenario that is too slow to get there is solved by descent instead.
    """

    split: Split
    room: Floats
    aggregator: Aggregator
    amplification: Floats | None  # (I − V)⁻¹ 1

    @staticmethod
    def of(split: Split, room: Floats, aggregator: Aggregator) -> "GaussSeidel":
        try:
            return GaussSeidel(split, room, aggregator, split.solve(np.ones(len(room)), np.ones(len(room), np.bool_)))
        except UnstableError:
            return GaussSeidel(split, room, aggregator, None)

    def solve(self, shocks: Rows) -> Outcomes:
        outcomes = Outcomes.blank(scenario_count(shocks), self.aggregator)
        if self.amplification is not None:
            self._sweep(shocks, self.amplification, outcomes)
        for scenario in np.flatnonzero(~outcomes.finished).tolist():
            start = shock_vector(shocks, scenario, len(self.room))
            added = added_stress(self.split, start, self.room - start)
            outcomes.settle(scenario, self.aggregator, start, added, added, self.split.graph.matrix @ (start + added))
            outcomes.at_default[scenario] = np.count_nonzero(start + added >= self.room - TIE)
        return outcomes

    def _sweep(self, shocks: Rows, amplification: Floats, outcomes: Outcomes) -> None:
        graph, lanes = self.split.graph, scenario_count(shocks)
        start = floats(shocks.matrix(graph.size).toarray().T)
        level, rise, scratch = start.copy(), np.empty(lanes), np.empty(lanes)
        enough = np.full(lanes, _ABSOLUTE / amplification.max())
        per_rise = self.aggregator.totals(self.aggregator.sums(amplification))
        batch = _batch(graph.links, lanes)
        for _ in range(0, MOST_SWEEPS, batch):
            if _sweep(graph.hit_by, self.room, start, enough, batch, level, rise, scratch):
                _measure(graph.hit_by, self.room, start, level, self.aggregator, outcomes, scratch)
                for total, slope in zip(self.aggregator.totals(outcomes.sums).T, per_rise, strict=True):
                    if slope > 0:
                        enough = np.minimum(enough, _RELATIVE * total / slope)
                outcomes.finished[:] = rise <= enough
                if outcomes.finished.all():
                    return


def _batch(links: int, lanes: int) -> int:
    """Sweeps in one kernel call: few enough that Ctrl-C is heard."""
    return int(np.clip(5e8 // (links * lanes + 1), 1, 100))


@kernel
def _sweep(
    hit_by: Rows,
    room: Floats,
    start: Floats,
    enough: Floats,
    sweeps: int,
    level: Floats,
    rise: Floats,
    inflow: Floats,
) -> bool:
    for _ in range(sweeps):
        clear(rise)
        for agent in range(len(room)):
            _gather(hit_by, agent, level, inflow)
            cap, levels, starts = room[agent], level[agent], start[agent]
            for lane in range(len(inflow)):
                reached = min(cap, starts[lane] + inflow[lane])
                rise[lane] = max(rise[lane], reached - levels[lane])
                levels[lane] = reached
        settled = True
        for lane in range(len(rise)):
            settled &= rise[lane] <= enough[lane]
        if settled:
            return True
    return False


@kernel
def _measure(
    hit_by: Rows, room: Floats, start: Floats, level: Floats, aggregator: Aggregator, outcomes: Outcomes, inflow: Floats
) -> None:
    for lane in range(len(inflow)):
        clear(outcomes.sums[lane])
        outcomes.at_default[lane] = 0
    for agent in range(len(room)):
        _gather(hit_by, agent, level, inflow)
        for lane in range(len(inflow)):
            left = room[agent] - start[agent, lane]
            accumulate(aggregator, agent, min(left, inflow[lane]), outcomes.sums[lane])
            outcomes.at_default[lane] += inflow[lane] >= left - TIE
        column = aggregator.watch.column[agent] if len(aggregator.watch.agents) else -1
        for lane in range(len(inflow) if column >= 0 else 0):
            outcomes.stress[lane, column] = start[agent, lane] + inflow[lane]


@inner_kernel
def _gather(matrix: Rows, row: int, lanes: Floats, total: Floats) -> None:
    """One row of the matrix times each column of `lanes`."""
    clear(total)
    for entry in entries_of(matrix, row):
        add_scaled(lanes[unsigned(matrix.columns[entry])], matrix.values[entry], total)
