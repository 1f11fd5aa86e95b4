"""How the limit moves as a group's starting stress rises from 0 to 1, followed exactly from kink to kink.

Between two defaults every stress is linear in the shock. Each default takes one agent out of the hubs' inverse,
which is a change of rank one.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core import linear
from knockon.engine.core.kernel import TIE, Floats, Ints, Rows, add_row, add_scaled, clear, floats, kernel, row_dot
from knockon.engine.core.outcomes import Aggregator, accumulate, scenario_count, shock_vector
from knockon.engine.many.fixed_points import BaseState, base_states
from knockon.engine.many.reduction import MOST_GAIN
from knockon.engine.one.dynamics import Dynamics
from knockon.support.workers import Workers

MOST_WORK = 1e11
_WORK_AT_ONCE = 3e8


class Curve(NamedTuple):
    """Segment k starts at levels[k]. Level 0 stands for the smallest shock above 0."""

    levels: Floats
    risks: Floats
    slopes: Floats
    fallen: Ints  # in order of default
    fallen_at: Floats

    def at(self, levels: Floats) -> tuple[Floats, Floats]:
        """Risks, and slopes to the right."""
        segment = np.searchsorted(self.levels, levels, "right") - 1
        slopes = self.slopes[segment]
        return self.risks[segment] + (levels - self.levels[segment])[:, None] * slopes, slopes


class _Hubs(NamedTuple):
    hubs: Ints
    slot: Ints
    from_hubs: Rows
    to_hubs: Rows
    aggregator: Aggregator


def curves(dynamics: Dynamics, groups: Rows, aggregator: Aggregator, workers: Workers) -> list[Curve] | None:
    """None if the network is too large, has no hubs, or is too near critical."""
    found: dict[int, Curve] = {}
    for base in base_states(dynamics.split, dynamics.spectrum.unstable, groups, dynamics.common):
        split = base.split
        work = len(split.hubs) ** 2 + split.graph.links + 1
        if split.linked.any() or (len(base.shocks.values) + len(base.scenarios) * len(split.hubs)) * work > MOST_WORK:
            return None
        try:
            inverse = linear.resolvent((split.among_hubs() + split.paths).toarray())
        except linear.UnstableError:
            return None
        if not inverse.diagonal().max(initial=0.0) < MOST_GAIN:
            return None
        shared = (
            base,
            inverse,
            aggregator.among(base.agents),
            dynamics.common[base.agents],
            int(_WORK_AT_ONCE // work) + 1,
        )
        own = workers.map(_curve, shared, range(scenario_count(base.shocks)), "Groups")
        found |= dict(zip(base.scenarios.tolist(), own, strict=True))
    return [found[group] for group in sorted(found)]


def _curve(shared: tuple[BaseState, Floats, Aggregator, Floats, int], group: int) -> Curve:
    base, inverse, aggregator, common, steps = shared
    split, alive = base.split, base.alive
    shocked = shock_vector(base.shocks, group, len(common)) * (common < 1)
    hubs = _Hubs(split.hubs, split.slot, split.from_hubs, split.to_hubs, aggregator.among(alive))
    levels, slopes = np.zeros(len(alive) + 2), np.zeros((len(alive) + 1, aggregator.width))
    fallen, left, inverse = np.zeros(len(alive) + 1, np.int32), floats(base.room[alive]), inverse.copy()
    scratch, count = (np.empty(len(alive)), *np.empty((3, len(inverse)))), 0
    while levels[count] < 1:
        count = _follow(
            hubs, floats(shocked[alive]), left, inverse, count, count + steps, levels, slopes, fallen, *scratch
        )
    slopes = slopes[:count] - aggregator.sums(shocked)
    rises = np.cumsum(slopes[:-1] * np.diff(levels[:count])[:, None], axis=0)
    sums = aggregator.sums(base.added) + np.vstack([np.zeros(aggregator.width), rises])
    collapsed = np.flatnonzero((base.room <= TIE) & (common < 1))
    agents = base.agents[np.concatenate([collapsed, alive[fallen[: count - 1]]])]
    fallen_at = np.concatenate([np.zeros(len(collapsed)), levels[1:count]])
    return Curve(levels[:count], aggregator.risks(sums), aggregator.risks(slopes), agents, fallen_at)


@kernel
def _follow(
    net: _Hubs,
    shocked: Floats,
    left: Floats,
    inverse: Floats,
    segment: int,
    pause_at: int,
    levels: Floats,
    slopes: Floats,
    fallen: Ints,
    slope: Floats,
    hub_slope: Floats,
    column: Floats,
    row: Floats,
) -> int:
    """`left` is each agent's room, and negative once it has defaulted. Returns the segments found so far."""
    while segment < pause_at:
        clear(column)
        for agent in range(len(left)):
            if shocked[agent] > 0 and left[agent] >= 0:
                add_row(net.to_hubs, agent, 1.0, column)
                if net.slot[agent] >= 0:
                    column[net.slot[agent]] += 1.0
        _multiply(inverse, column, hub_slope)
        step, next_ = np.inf, -1
        for agent in range(len(left)):
            hub = net.slot[agent]
            rising = hub_slope[hub] if hub >= 0 else shocked[agent] + row_dot(net.from_hubs, agent, hub_slope)
            slope[agent] = max(rising, 0.0) if left[agent] >= 0 else 0.0
            accumulate(net.aggregator, agent, slope[agent], slopes[segment])
            if slope[agent] > 0 and left[agent] < step * slope[agent]:
                step, next_ = left[agent] / slope[agent], agent
        segment += 1
        levels[segment] = levels[segment - 1] + step
        if levels[segment] >= 1 - TIE:
            levels[segment] = 1.0
            break
        for agent in range(len(left)):
            if left[agent] >= 0:
                left[agent] = max(left[agent] - step * slope[agent], 0.0)
        left[next_], fallen[segment - 1] = -1.0, next_
        _remove(net, next_, inverse, column, row)
    return segment


@kernel
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    clear(product)
    for source in range(len(vector)):
        if vector[source] != 0:
            for target in range(len(product)):
                product[target] += matrix[target, source] * vector[source]


@kernel
def _remove(net: _Hubs, agent: int, inverse: Floats, column: Floats, row: Floats) -> None:
    hub = net.slot[agent]
    clear(row)
    if hub >= 0:
        add_scaled(inverse[hub], 1.0, row)
        pivot = row[hub]
    else:
        for entry in range(net.from_hubs.starts[agent], net.from_hubs.starts[agent + 1]):
            add_scaled(inverse[net.from_hubs.columns[entry]], net.from_hubs.values[entry], row)
        pivot = 1.0 + row_dot(net.to_hubs, agent, row)
    for target in range(len(column)):
        column[target] = inverse[target, hub] if hub >= 0 else row_dot(net.to_hubs, agent, inverse[target])
    for target in range(len(column)):
        if column[target] != 0:
            add_scaled(row, -column[target] / pivot, inverse[target])
    if hub >= 0:  # exactly, where rounding would leave a trace
        clear(inverse[hub])
        clear(inverse[:, hub])
