"""Scenarios in which few agents are shocked or default: nearly all of a ranking.

A cap acts like a negative shock, the agent's *overflow*. So the limit is R · (shock − overflow), and only the few
overflows are unknown. They follow from R among the suspects, and one product with `spread` gives the readings.
Leaving an agent uncapped can only overstate stress, so whoever stays below their cap then is certainly safe.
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
    inner_kernel,
    kernel,
    row_dot,
)
from knockon.engine.core.linear import eliminate
from knockon.engine.core.outcomes import Meter, Outcomes, record, subtract
from knockon.engine.many.leaves import Suspects, dismiss, enlist, enlist_endangered
from knockon.engine.many.push import Trails, push_from
from knockon.engine.many.reduction import Reduction

MOST_SUSPECTS = 48
MOST_LINKED_SUSPECTS = 400  # higher, since the alternative is to sweep the whole network
_FIRST_CUTOFF = 1e-7
_GIVE_UP = np.inf


class _Scratch(NamedTuple):
    response: Floats  # suspects × hubs: the hub stress that a unit at each suspect sets off
    mutual: Floats  # R − I among the suspects
    excess: Floats  # by how much each suspect would pass its cap if none were capped
    overflow: Floats
    pinned: Ints
    matrix: Floats
    vector: Floats
    level: Floats  # of the hubs
    unspent: Floats  # readings


def solve_few(reduction: Reduction, meter: Meter, shocks: Rows, outcomes: Outcomes) -> None:
    """Fill in the outcomes of those scenarios that have few suspects, and mark them finished."""
    size, hubs, linked = len(meter.cell), len(reduction.echo), len(reduction.links.hits.values) > 0
    most = min(size, MOST_LINKED_SUSPECTS if linked else MOST_SUSPECTS)
    scratch = _Scratch(
        response=np.empty((most, hubs)),
        mutual=np.empty((most, most)),
        excess=np.empty(most),
        overflow=np.empty(most),
        pinned=np.empty(most, np.int32),
        matrix=np.empty((most, most)),
        vector=np.empty(most),
        level=np.empty(hubs),
        unspent=np.empty(meter.width),
    )
    trails = Trails.blank(size if linked else 0, most)
    _solve_each(reduction, meter, shocks, outcomes, Suspects.blank(size), trails, scratch)


@kernel
def _solve_each(
    reduction: Reduction,
    meter: Meter,
    shocks: Rows,
    outcomes: Outcomes,
    suspects: Suspects,
    trails: Trails,
    scratch: _Scratch,
) -> None:
    for scenario in range(len(outcomes.finished)):
        first, last = shocks.starts[scenario], shocks.starts[scenario + 1]
        if last - first > len(scratch.excess):
            continue
        cutoff = _FIRST_CUTOFF
        for _ in range(4):
            for entry in range(first, last):
                enlist(suspects, shocks.columns[entry], shocks.values[entry])
            doubt = _GIVE_UP
            if _settle(reduction, cutoff, suspects, trails, scratch):
                doubt = _read(reduction, meter, suspects, trails, scratch, outcomes, scenario)
            dismiss(suspects)
            outcomes.finished[scenario] = doubt <= 1
            if doubt <= 1 or doubt == _GIVE_UP:
                break
            cutoff /= 2 * doubt


@kernel
def _settle(reduction: Reduction, cutoff: float, suspects: Suspects, trails: Trails, scratch: _Scratch) -> bool:
    """Cap the suspects, and add whoever then passes a cap, until nobody does."""
    leaves, level, most = reduction.leaves, scratch.level, len(scratch.excess)
    has_links = len(trails.received) > 0
    known = 0
    while True:
        count = suspects.number[0]
        if count > most:
            return False
        for position in range(known, count):
            agent = suspects.agents[position]
            _respond(reduction, agent, scratch.response[position])
            if has_links and not push_from(reduction.links.hits, agent, cutoff, trails, position):
                return False
        known = count
        _relate(reduction, suspects, trails, scratch)
        if not _find_overflows(scratch, count):
            return False
        clear(level)
        for position in range(count):
            net, hub = suspects.start[position] - scratch.overflow[position], leaves.slot[suspects.agents[position]]
            add_scaled(scratch.response[position], net, level)
            if hub >= 0:
                level[hub] += net
        if _any_above(level, leaves.alarm):
            for hub, agent in enumerate(leaves.hubs):
                if level[hub] >= leaves.room[agent] - leaves.margin and suspects.position[agent] == 0:
                    enlist(suspects, agent, 0.0)
            if suspects.number[0] == count:  # hubs first: capping them clears most leaves
                enlist_endangered(leaves, level, suspects, most)
        if has_links and suspects.number[0] == count:
            _enlist_neighbours(reduction, suspects, trails, scratch)
        if suspects.number[0] == count:
            return True


@inner_kernel
def _any_above(level: Floats, alarm: Floats) -> bool:
    above = 0
    for hub in range(len(level)):
        above += level[hub] >= alarm[hub]
    return above > 0


@inner_kernel
def _respond(reduction: Reduction, agent: int, response: Floats) -> None:
    gives, hub = reduction.leaves.gives, reduction.leaves.slot[agent]
    if hub >= 0:
        copy_into(reduction.echo[hub], response)
        return
    clear(response)
    for entry in range(gives.starts[agent], gives.starts[agent + 1]):
        add_scaled(reduction.echo[gives.columns[entry]], gives.values[entry], response)
        response[gives.columns[entry]] += gives.values[entry]


@kernel
def _relate(reduction: Reduction, suspects: Suspects, trails: Trails, scratch: _Scratch) -> None:
    """Fill `mutual` and `excess`."""
    leaves, count, mutual = reduction.leaves, suspects.number[0], scratch.mutual
    takes = leaves.takes
    for hit in range(count):
        agent = suspects.agents[hit]
        hub = leaves.slot[agent]
        for source in range(count):
            response = scratch.response[source]
            mutual[hit, source] = response[hub] if hub >= 0 else row_dot(takes, agent, response)
        for entry in range(takes.starts[agent], takes.starts[agent + 1]):
            source = suspects.position[leaves.hubs[takes.columns[entry]]] - 1
            if source >= 0:
                mutual[hit, source] += takes.values[entry]
    if len(trails.received):
        for source in range(count):
            for entry in range(trails.starts[source], trails.starts[source + 1]):
                hit = suspects.position[trails.agents[entry]] - 1
                if hit >= 0:
                    mutual[hit, source] += trails.stress[entry]
    for hit in range(count):
        arriving = 0.0
        for source in range(count):
            arriving += mutual[hit, source] * suspects.start[source]
        scratch.excess[hit] = arriving - (leaves.room[suspects.agents[hit]] - suspects.start[hit])


@kernel
def _find_overflows(scratch: _Scratch, count: int) -> bool:
    """Pin all that pass their caps, then release any whose overflow comes out negative."""
    pinned, size = scratch.pinned, 0
    for position in range(count):
        scratch.overflow[position] = 0.0
        if scratch.excess[position] > 0:
            pinned[size] = position
            size += 1
    while True:
        for row in range(size):
            for column in range(size):
                scratch.matrix[row, column] = scratch.mutual[pinned[row], pinned[column]]
            scratch.matrix[row, row] += 1.0
            scratch.vector[row] = scratch.excess[pinned[row]]
        if not eliminate(scratch.matrix, scratch.vector, size):
            return False
        still = 0
        for row in range(size):
            scratch.overflow[pinned[row]] = max(scratch.vector[row], 0.0)
            if scratch.vector[row] >= 0:
                pinned[still] = pinned[row]
                still += 1
        if still == size:
            return True
        size = still


@kernel
def _enlist_neighbours(reduction: Reduction, suspects: Suspects, trails: Trails, scratch: _Scratch) -> None:
    """Add the leaves that the suspects bring to their caps by way of other leaves."""
    leaves, count, received = reduction.leaves, suspects.number[0], trails.received
    worst_hub = 0.0
    for level in scratch.level:
        worst_hub = max(worst_hub, level)
    for source in range(count):
        net = suspects.start[source] - scratch.overflow[source]
        for entry in range(trails.starts[source], trails.starts[source + 1]):
            received[trails.agents[entry]] += net * trails.stress[entry]
    for leaf in trails.agents[: trails.starts[count]]:
        left = leaves.room[leaf] - leaves.margin - received[leaf]
        received[leaf] = 0.0
        if (
            reduction.links.hub_gain[leaf] * worst_hub >= left
            and suspects.position[leaf] == 0
            and row_dot(leaves.takes, leaf, scratch.level) >= left
        ):
            enlist(suspects, leaf, 0.0)


@kernel
def _read(
    reduction: Reduction,
    meter: Meter,
    suspects: Suspects,
    trails: Trails,
    scratch: _Scratch,
    outcomes: Outcomes,
    scenario: int,
) -> float:
    """Write the outcome, and return its error bound as a multiple of what is allowed."""
    readings, count, cells = outcomes.readings[scenario], suspects.number[0], meter.width - 1
    clear(readings)
    clear(scratch.unspent)
    unfollowed = 0.0
    for position in range(count):
        agent, overflow = suspects.agents[position], scratch.overflow[position]
        add_scaled(reduction.spread[agent], suspects.start[position], readings)
        add_scaled(reduction.spread[agent], overflow, scratch.unspent)
        record(meter, agent, overflow, scratch.unspent)
        unfollowed += (suspects.start[position] + overflow) * trails.left[position]
    gross = _sum(readings[:cells])
    subtract(readings, scratch.unspent)
    risk = _sum(readings[:cells])
    if gross > 1e4 * max(risk, 1.0) or gross > 1e6 * risk:
        return _GIVE_UP
    at_default, error, doubt = 0, 0.0, unfollowed * reduction.links.most_gain / reduction.leaves.margin
    for position in range(count):
        agent = suspects.agents[position]
        past_cap = scratch.excess[position]  # becomes the overflow if it is capped, and negative if it is not
        for source in range(count):
            past_cap -= scratch.mutual[position, source] * scratch.overflow[source]
        started_there = suspects.start[position] >= reduction.leaves.room[agent] - TIE
        at_default += started_there or past_cap >= -TIE
        if unfollowed > 0:
            missed = unfollowed * reduction.links.gain[agent]
            error += missed * (meter.weight[agent] + _sum(reduction.spread[agent, :cells]))
            if not started_there:
                doubt = max(doubt, 10 * unfollowed * max(reduction.links.gain[agent], 1.0) / abs(past_cap + TIE))
    outcomes.at_default[scenario] = at_default
    return max(doubt, error / min(3e-10, 3e-7 * risk)) if error > 0 else doubt


@inner_kernel
def _sum(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total
