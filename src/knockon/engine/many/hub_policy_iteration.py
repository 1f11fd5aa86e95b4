"""Scenarios in which many leaves are shocked or default: descent on the hubs alone.

A leaf at its cap carries no more stress between its hubs, so its paths are taken out of `hub_matrix`. The cost is a
few small dense solves, plus a little for each such leaf. The rest of the leaves are never visited.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import (
    STILL_CAPPED,
    Floats,
    Ints,
    Mask,
    Rows,
    add_row,
    add_scaled,
    clear,
    copy_into,
    kernel,
    row_dot,
)
from knockon.engine.core.linear import eliminate
from knockon.engine.core.outcomes import Aggregator, Outcomes
from knockon.engine.many.leaves import (
    ActiveSet,
    activate_capped_leaves,
    add_active_flow,
    any_active,
    deactivate_all,
    load_shock,
    sum_hubs_and_leaves,
    watch_hubs_and_leaves,
)
from knockon.engine.many.reduction import Reduction


class _Scratch(NamedTuple):
    start: Floats
    level: Floats
    inflow: Floats
    held: Mask
    free: Ints
    capped: Mask  # by position among the active agents
    hub_matrix: Floats
    matrix: Floats
    vector: Floats
    excess: Floats


def beats_sweeps(reduction: Reduction, links: int) -> bool:
    return len(reduction.hub_response) ** 3 <= 40 * links


def solve_many(reduction: Reduction, aggregator: Aggregator, shocks: Rows, outcomes: Outcomes) -> None:
    """Finish the unfinished scenarios, but for those in which a linked leaf is shocked or defaults."""
    size, hubs = len(aggregator.cell), len(reduction.hub_response)
    scratch = _Scratch(
        start=np.empty(hubs),
        level=np.empty(hubs),
        inflow=np.empty(hubs),
        held=np.empty(hubs, np.bool_),
        free=np.empty(hubs, np.int32),
        capped=np.empty(size, np.bool_),
        hub_matrix=np.empty((hubs, hubs)),
        matrix=np.empty((hubs, hubs)),
        vector=np.empty(hubs),
        excess=np.empty(aggregator.width),
    )
    _solve_each(reduction, aggregator, shocks, outcomes, ActiveSet.blank(size), scratch)


@kernel
def _solve_each(
    reduction: Reduction, aggregator: Aggregator, shocks: Rows, outcomes: Outcomes, active: ActiveSet, scratch: _Scratch
) -> None:
    leaves = reduction.leaves
    for scenario in range(len(outcomes.finished)):
        if outcomes.finished[scenario]:
            continue
        clear(scratch.start)
        load_shock(leaves, shocks, scenario, active, scratch.start)
        _start_above(reduction, active, scratch)
        solved = _descend(reduction, active, scratch)
        shocked = active.number[0]
        activate_capped_leaves(leaves, scratch.level, active, len(leaves.room))
        if solved and (active.number[0] == shocked or _descend(reduction, active, scratch)):
            sums = outcomes.sums[scenario]
            outcomes.at_default[scenario] = sum_hubs_and_leaves(
                leaves, aggregator, active, scratch.start, scratch.inflow, scratch.level, sums, scratch.excess
            )
            stress = outcomes.stress[scenario]
            watch_hubs_and_leaves(
                leaves, aggregator.watch, active, scratch.start, scratch.inflow, scratch.level, stress
            )
            outcomes.finished[scenario] = True
        deactivate_all(active)


@kernel
def _start_above(reduction: Reduction, active: ActiveSet, scratch: _Scratch) -> None:
    """The limit if nobody were capped, cut off at the caps."""
    leaves, arriving, level = reduction.leaves, scratch.vector, scratch.level
    copy_into(scratch.start, arriving)
    for position in range(active.number[0]):
        add_row(leaves.to_hubs, active.agents[position], active.start[position], arriving)
    copy_into(arriving, level)
    for hub in range(len(level)):
        add_scaled(reduction.hub_response[hub], arriving[hub], level)
    for hub, agent in enumerate(leaves.hubs):
        level[hub] = min(level[hub], leaves.room[agent])


@kernel
def _descend(reduction: Reduction, active: ActiveSet, scratch: _Scratch) -> bool:
    if any_active(active, reduction.links.linked):
        return False
    leaves, level, inflow = reduction.leaves, scratch.level, scratch.inflow
    for hub in range(len(level)):
        scratch.held[hub] = True
    for position in range(active.number[0]):
        scratch.capped[position] = True
    capped_before = -1
    while True:
        for hub in range(len(level)):
            inflow[hub] = 0.0
            for source in range(len(level)):
                inflow[hub] += reduction.hub_matrix[hub, source] * level[source]
        add_active_flow(leaves, active, level, inflow)
        capped = 0
        for hub, agent in enumerate(leaves.hubs):
            scratch.held[hub] &= scratch.start[hub] + inflow[hub] >= leaves.room[agent] * STILL_CAPPED
            capped += scratch.held[hub]
        for position in range(active.number[0]):
            leaf = active.agents[position]
            if scratch.capped[position]:
                reached = active.start[position] + row_dot(leaves.from_hubs, leaf, level)
                scratch.capped[position] = reached >= leaves.room[leaf] * STILL_CAPPED
                capped += scratch.capped[position]
        if capped == capped_before:
            return True
        capped_before = capped
        if not _solve_released(reduction, active, scratch):
            return False


@kernel
def _solve_released(reduction: Reduction, active: ActiveSet, scratch: _Scratch) -> bool:
    leaves, level, hub_matrix, arriving = reduction.leaves, scratch.level, scratch.hub_matrix, scratch.inflow
    to_hubs, size = leaves.to_hubs, 0
    copy_into(scratch.start, arriving)
    for hub, agent in enumerate(leaves.hubs):
        copy_into(reduction.hub_matrix[hub], hub_matrix[hub])
        level[hub] = leaves.room[agent] if scratch.held[hub] else 0.0
        if not scratch.held[hub]:
            scratch.free[size] = hub
            size += 1
    for position in range(active.number[0]):
        leaf = active.agents[position]
        add_row(to_hubs, leaf, leaves.room[leaf] if scratch.capped[position] else active.start[position], arriving)
        if scratch.capped[position]:
            for entry in range(to_hubs.starts[leaf], to_hubs.starts[leaf + 1]):
                add_row(leaves.from_hubs, leaf, -to_hubs.values[entry], hub_matrix[to_hubs.columns[entry]])
    for row in range(size):
        hub = scratch.free[row]
        scratch.vector[row] = arriving[hub]
        for source in range(len(level)):
            scratch.vector[row] += hub_matrix[hub, source] * level[source]
        for column in range(size):
            scratch.matrix[row, column] = -hub_matrix[hub, scratch.free[column]]
        scratch.matrix[row, row] += 1.0
    if not eliminate(scratch.matrix, scratch.vector, size):
        return False
    for row in range(size):
        level[scratch.free[row]] = scratch.vector[row]
    return True
