"""Scenarios in which many leaves are shocked or default: descent on the hubs alone.

A leaf at its cap carries no more stress between its hubs, so its paths are taken out of `loops`. The cost is a
few small dense solves, plus a little for each such leaf. The rest of the leaves are never visited.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import (
    HOLD,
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
from knockon.engine.core.outcomes import Meter, Outcomes
from knockon.engine.many.leaves import (
    Suspects,
    add_suspects_flow,
    any_suspect,
    dismiss,
    enlist_endangered,
    load_shock,
    read_hubs_and_leaves,
)
from knockon.engine.many.reduction import Reduction


class _Scratch(NamedTuple):
    start: Floats
    level: Floats
    inflow: Floats
    held: Mask
    free: Ints
    capped: Mask  # by position among the suspects
    loops: Floats
    matrix: Floats
    vector: Floats
    excess: Floats


def beats_sweeps(reduction: Reduction, links: int) -> bool:
    return len(reduction.echo) ** 3 <= 40 * links


def solve_many(reduction: Reduction, meter: Meter, shocks: Rows, outcomes: Outcomes) -> None:
    """Finish the unfinished scenarios, but for those in which a linked leaf is shocked or defaults."""
    size, hubs = len(meter.cell), len(reduction.echo)
    scratch = _Scratch(
        start=np.empty(hubs),
        level=np.empty(hubs),
        inflow=np.empty(hubs),
        held=np.empty(hubs, np.bool_),
        free=np.empty(hubs, np.int32),
        capped=np.empty(size, np.bool_),
        loops=np.empty((hubs, hubs)),
        matrix=np.empty((hubs, hubs)),
        vector=np.empty(hubs),
        excess=np.empty(meter.width),
    )
    _solve_each(reduction, meter, shocks, outcomes, Suspects.blank(size), scratch)


@kernel
def _solve_each(
    reduction: Reduction, meter: Meter, shocks: Rows, outcomes: Outcomes, suspects: Suspects, scratch: _Scratch
) -> None:
    leaves = reduction.leaves
    for scenario in range(len(outcomes.finished)):
        if outcomes.finished[scenario]:
            continue
        clear(scratch.start)
        load_shock(leaves, shocks, scenario, suspects, scratch.start)
        _start_above(reduction, suspects, scratch)
        solved = _descend(reduction, suspects, scratch)
        shocked = suspects.number[0]
        enlist_endangered(leaves, scratch.level, suspects, len(leaves.room))
        if solved and (suspects.number[0] == shocked or _descend(reduction, suspects, scratch)):
            readings = outcomes.readings[scenario]
            outcomes.at_default[scenario] = read_hubs_and_leaves(
                leaves, meter, suspects, scratch.start, scratch.inflow, scratch.level, readings, scratch.excess
            )
            outcomes.finished[scenario] = True
        dismiss(suspects)


@kernel
def _start_above(reduction: Reduction, suspects: Suspects, scratch: _Scratch) -> None:
    """The limit if nobody were capped, cut off at the caps."""
    leaves, arriving, level = reduction.leaves, scratch.vector, scratch.level
    copy_into(scratch.start, arriving)
    for position in range(suspects.number[0]):
        add_row(leaves.gives, suspects.agents[position], suspects.start[position], arriving)
    copy_into(arriving, level)
    for hub in range(len(level)):
        add_scaled(reduction.echo[hub], arriving[hub], level)
    for hub, agent in enumerate(leaves.hubs):
        level[hub] = min(level[hub], leaves.room[agent])


@kernel
def _descend(reduction: Reduction, suspects: Suspects, scratch: _Scratch) -> bool:
    if any_suspect(suspects, reduction.links.linked):
        return False
    leaves, level, inflow = reduction.leaves, scratch.level, scratch.inflow
    for hub in range(len(level)):
        scratch.held[hub] = True
    for position in range(suspects.number[0]):
        scratch.capped[position] = True
    capped_before = -1
    while True:
        for hub in range(len(level)):
            inflow[hub] = 0.0
            for source in range(len(level)):
                inflow[hub] += reduction.loops[hub, source] * level[source]
        add_suspects_flow(leaves, suspects, level, inflow)
        capped = 0
        for hub, agent in enumerate(leaves.hubs):
            scratch.held[hub] &= scratch.start[hub] + inflow[hub] >= leaves.room[agent] * HOLD
            capped += scratch.held[hub]
        for position in range(suspects.number[0]):
            leaf = suspects.agents[position]
            if scratch.capped[position]:
                reached = suspects.start[position] + row_dot(leaves.takes, leaf, level)
                scratch.capped[position] = reached >= leaves.room[leaf] * HOLD
                capped += scratch.capped[position]
        if capped == capped_before:
            return True
        capped_before = capped
        if not _solve_released(reduction, suspects, scratch):
            return False


@kernel
def _solve_released(reduction: Reduction, suspects: Suspects, scratch: _Scratch) -> bool:
    leaves, level, loops, arriving = reduction.leaves, scratch.level, scratch.loops, scratch.inflow
    gives, size = leaves.gives, 0
    copy_into(scratch.start, arriving)
    for hub, agent in enumerate(leaves.hubs):
        copy_into(reduction.loops[hub], loops[hub])
        level[hub] = leaves.room[agent] if scratch.held[hub] else 0.0
        if not scratch.held[hub]:
            scratch.free[size] = hub
            size += 1
    for position in range(suspects.number[0]):
        leaf = suspects.agents[position]
        add_row(gives, leaf, leaves.room[leaf] if scratch.capped[position] else suspects.start[position], arriving)
        if scratch.capped[position]:
            for entry in range(gives.starts[leaf], gives.starts[leaf + 1]):
                add_row(leaves.takes, leaf, -gives.values[entry], loops[gives.columns[entry]])
    for row in range(size):
        hub = scratch.free[row]
        scratch.vector[row] = arriving[hub]
        for source in range(len(level)):
            scratch.vector[row] += loops[hub, source] * level[source]
        for column in range(size):
            scratch.matrix[row, column] = -loops[hub, scratch.free[column]]
        scratch.matrix[row, row] += 1.0
    if not eliminate(scratch.matrix, scratch.vector, size):
        return False
    for row in range(size):
        level[scratch.free[row]] = scratch.vector[row]
    return True
