"""How the limit moves as a group's starting stress rises from 0 to 1, followed exactly from kink to kink.

Between two defaults every stress is linear in the shock. Each default takes one agent out of the hubs' inverse,
which is a change of rank one. Slopes only fall, so the level at which an agent's tangent meets its cap is never too
late. Agents wait in a heap by that level, and it is worked out afresh only for the one on top.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Rows,
    add_scaled,
    clear,
    copy_into,
    dot,
    entries_of,
    floats,
    indices,
    inner_kernel,
    kernel,
    row_dot,
    sub_kernel,
)
from knockon.engine.core.outcomes import Aggregator, less, scenario_count, shock_vector
from knockon.engine.many.fixed_points import BaseState, base_states
from knockon.engine.many.reduction import response_of
from knockon.engine.map.reduced import sums_over_leaves
from knockon.engine.one.dynamics import Dynamics
from knockon.support.forecast import Pace
from knockon.support.workers import Workers

MOST_WORK = 1e12
_WORK_AT_ONCE = 1e9
_AT_CAP = 1e-13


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
    room: Floats
    aggregator: Aggregator


class _State(NamedTuple):
    """Among those who are still standing."""

    shocked: Floats
    inverse: Floats
    level: Floats  # of the hubs
    slope: Floats
    risk_by_hub: Floats  # cells × hubs: for a unit of the hub's stress, with its leaves
    risk_by_shock: Floats  # among the shocked leaves, for a unit of the shock
    due: Floats  # the heap: a level before which each agent cannot default
    waiting: Ints
    column: Floats  # scratch space
    row: Floats


def curves(dynamics: Dynamics, groups: Rows, aggregator: Aggregator, workers: Workers) -> list[Curve] | None:
    """None if the network is too large, has no hubs, or is too near critical."""
    found: dict[int, Curve] = {}
    for base in base_states(dynamics.split, dynamics.spectrum.unstable, groups, dynamics.common):
        split, hubs = base.split, len(base.split.hubs)
        work = len(base.shocks.values) * hubs**2 + len(base.scenarios) * (hubs**3 + split.graph.links)
        if split.linked.any() or work > MOST_WORK or (inverse := response_of(split.among_hubs() + split.paths)) is None:
            return None
        inverse += np.eye(hubs)
        counted = aggregator.among(base.agents)
        net = _Hubs(
            split.hubs,
            split.slot,
            split.from_hubs,
            split.to_hubs,
            floats(base.room[base.alive]),
            counted.among(base.alive),
        )
        by_hub = net.aggregator.among(split.hubs).table() + sums_over_leaves(split, net.aggregator)
        shared = base, net, inverse, floats(counted.risks(by_hub).T), counted, dynamics.common[base.agents]
        pace = workers.pace(len(base.shocks.values) + len(base.scenarios) * hubs / 4)
        own = workers.map(_curve, (*shared, pace), range(scenario_count(base.shocks)), "Groups")
        found |= dict(zip(base.scenarios.tolist(), own, strict=True))
    return [found[group] for group in sorted(found)]


def _curve(shared: tuple[BaseState, _Hubs, Floats, Floats, Aggregator, Floats, Pace], group: int) -> Curve:
    base, net, inverse, risk_by_hub, aggregator, common, pace = shared
    shocked, cells = shock_vector(base.shocks, group, len(common)) * (common < 1), aggregator.cells
    state = _start(net, floats(shocked[base.alive]), inverse, risk_by_hub)
    most, count, steps = len(state.due) + 1, 0, int(_WORK_AT_ONCE // (inverse.size + 1000)) + 1
    levels, slopes, fallen = np.zeros(most + 1), np.zeros((most, cells)), np.zeros(most, np.int32)
    while levels[count] < 1:
        before, count = count, _follow(net, state, count, count + steps, levels, slopes, fallen)
        pace.advance(count - before)
    given, at_base = (np.bincount(aggregator.cell, aggregator.weight * each, cells) for each in (shocked, base.added))
    slopes = slopes[:count] - given
    risks = at_base + np.vstack([np.zeros(cells), np.cumsum(slopes[:-1] * np.diff(levels[:count])[:, None], axis=0)])
    collapsed = np.flatnonzero((base.room <= TIE) & (common < 1))
    agents = base.agents[np.concatenate([collapsed, base.alive[fallen[: count - 1]]])]
    return Curve(levels[:count], risks, slopes, agents, np.concatenate([np.zeros(len(collapsed)), levels[1:count]]))


def _start(net: _Hubs, shocked: Floats, inverse: Floats, risk_by_hub: Floats) -> _State:
    hubs, aggregator = len(net.hubs), net.aggregator
    slope = (shocked @ net.to_hubs.matrix(hubs) + shocked[net.hubs]) @ inverse
    rising = shocked + net.from_hubs.matrix(hubs) @ slope
    rising[net.hubs] = slope
    waiting = np.flatnonzero(rising * (1 - TIE) > net.room)
    due = net.room[waiting] / rising[waiting]
    order = np.argsort(due, kind="stable")  # which makes a heap
    by_shock = np.bincount(aggregator.cell, aggregator.weight * shocked * (net.slot < 0), aggregator.cells)
    heap = due[order], indices(waiting[order])
    return _State(
        shocked,
        inverse.copy(),
        np.zeros(hubs),
        slope,
        risk_by_hub.copy(),
        floats(by_shock),
        *heap,
        *np.empty((2, hubs)),
    )


@kernel
def _follow(
    net: _Hubs, state: _State, segment: int, pause_at: int, levels: Floats, slopes: Floats, fallen: Ints
) -> int:
    """Returns the segments found so far."""
    due, waiting = state.due, state.waiting
    while segment < pause_at:
        for cell in range(len(state.risk_by_shock)):
            slopes[segment, cell] = state.risk_by_shock[cell] + dot(state.risk_by_hub[cell], state.slope)
        now, agent, rising = levels[segment], -1, 0.0
        while len(due) and due[0] < 1 - TIE and waiting[0] != agent:
            agent, hub = waiting[0], net.slot[waiting[0]]
            if hub >= 0:
                stress, rising = state.level[hub], state.slope[hub]
            else:
                stress = state.shocked[agent] * now + row_dot(net.from_hubs, agent, state.level)
                rising = state.shocked[agent] + row_dot(net.from_hubs, agent, state.slope)
            left = net.room[agent] - stress
            _sink_top(due, waiting, now + left / rising if left > _AT_CAP else now)
        segment += 1
        if len(due) == 0 or due[0] >= 1 - TIE:
            levels[segment] = 1.0
            break
        levels[segment], fallen[segment - 1] = due[0], agent
        add_scaled(state.slope, due[0] - now, state.level)
        _sink_top(due, waiting, np.inf)
        _remove(net, state, agent, rising)
    return segment


@inner_kernel
def _sink_top(due: Floats, waiting: Ints, level: float) -> None:
    agent, place = waiting[0], 0
    while 2 * place + 1 < len(due):
        child = 2 * place + 1
        if child + 1 < len(due) and due[child + 1] < due[child]:
            child += 1
        if due[child] >= level:
            break
        due[place], waiting[place], place = due[child], waiting[child], child
    due[place], waiting[place] = level, agent


@sub_kernel
def _remove(net: _Hubs, state: _State, agent: int, rising: float) -> None:
    """The inverse is transposed: a row is the source."""
    hub, inverse, column, row = net.slot[agent], state.inverse, state.column, state.row
    if hub >= 0:
        copy_into(inverse[hub], column)
        pivot = column[hub]
    else:
        clear(column)
        for entry in entries_of(net.to_hubs, agent):
            add_scaled(inverse[net.to_hubs.columns[entry]], net.to_hubs.values[entry], column)
        pivot = 1.0 + row_dot(net.from_hubs, agent, column)
        cell, weight = net.aggregator.cell[agent], net.aggregator.weight[agent]
        state.risk_by_shock[cell] = less(state.risk_by_shock[cell], weight * state.shocked[agent])
        for entry in entries_of(net.from_hubs, agent):
            source = net.from_hubs.columns[entry]
            state.risk_by_hub[cell, source] = less(
                state.risk_by_hub[cell, source], weight * net.from_hubs.values[entry]
            )
    for source in range(len(row)):
        row[source] = inverse[source, hub] if hub >= 0 else row_dot(net.from_hubs, agent, inverse[source])
        state.slope[source] = less(state.slope[source], column[source] * rising / pivot)
    for source in range(len(row)):
        if row[source] != 0:
            add_scaled(column, -row[source] / pivot, inverse[source])
    if hub >= 0:  # exactly, where rounding would leave a trace
        clear(inverse[hub])
        clear(inverse[:, hub])
