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
from knockon.engine.core.outcomes import Aggregator, less
from knockon.engine.core.split import Split
from knockon.engine.many.reduction import response_of
from knockon.engine.map.reduced import sums_over_leaves
from knockon.support.forecast import Pace

_WORK_AT_ONCE = 1e9
_AT_CAP = 1e-13


class Kinks(NamedTuple):
    """Segment k starts at levels[k]."""

    levels: Floats
    slopes: Floats  # of each cell's weighted stress, which includes the shock
    fallen: Ints  # at the start of each segment but the first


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


class Tracer(NamedTuple):
    """What all groups on one stable network share."""

    net: _Hubs
    inverse: Floats
    risk_by_hub: Floats

    @staticmethod
    def of(split: Split, room: Floats, aggregator: Aggregator) -> "Tracer | None":
        """None if the network is too near critical."""
        if (inverse := response_of(split.among_hubs() + split.paths)) is None:
            return None
        net = _Hubs(split.hubs, split.slot, split.from_hubs, split.to_hubs, floats(room), aggregator)
        by_hub = aggregator.among(split.hubs).table() + sums_over_leaves(split, aggregator)
        return Tracer(net, inverse + np.eye(len(inverse)), floats(aggregator.risks(by_hub).T))

    def kinks(self, shocked: Floats, pace: Pace) -> Kinks:
        net, state = self.net, _start(self.net, floats(shocked), self.inverse, self.risk_by_hub)
        most, count, steps = len(state.due) + 1, 0, int(_WORK_AT_ONCE // (self.inverse.size + 1000)) + 1
        levels, slopes, fallen = np.zeros(most + 1), np.zeros((most, net.aggregator.cells)), np.zeros(most, np.int32)
        while levels[count] < 1:
            before, count = count, _follow(net, state, count, count + steps, levels, slopes, fallen)
            pace.advance(count - before)
        return Kinks(levels[:count], slopes[:count], fallen[: count - 1])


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
