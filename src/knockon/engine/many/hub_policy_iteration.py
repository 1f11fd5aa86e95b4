"""Scenarios in which many leaves are shocked or default: descent on the hubs alone.

A leaf at its cap carries no more stress between its hubs, so its paths are taken out of `hub_matrix`. The cost is a
few small dense solves, plus a little for each such leaf. The rest of the leaves are never visited. One that starts at
its cap is *gone*: it is taken out once, and not at each step.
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
    entries_of,
    inner_kernel,
    kernel,
    row_dot,
    unsigned,
)
from knockon.engine.core.linear import eliminate
from knockon.engine.core.outcomes import Aggregator, Outcomes
from knockon.engine.core.prefetch import coming, prefetch, prefetch_row
from knockon.engine.many.leaves import (
    ActiveSet,
    Leaves,
    activate,
    activate_capped_leaves,
    any_active,
    deactivate_all,
    sum_hubs_and_leaves,
    visit,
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
    whole: Floats  # the reduction's `hub_matrix`
    without_gone: Floats  # that, less the paths of those that are gone
    from_gone: Floats  # what they pass to the hubs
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
        whole=reduction.hub_matrix.matrix(hubs).toarray(),
        without_gone=np.empty((hubs, hubs)),
        from_gone=np.empty(hubs),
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
        gone = _load(reduction, shocks, scenario, active, scratch)
        _start_above(reduction, active, gone, scratch)
        solved = _descend(reduction, active, gone, scratch)
        shocked = active.number[0]
        activate_capped_leaves(leaves, scratch.level, active, len(leaves.room))
        if solved and (active.number[0] == shocked or _descend(reduction, active, gone, scratch)):
            sums, skipped = outcomes.sums[scenario], gone if aggregator.watch.alone else 0
            outcomes.at_default[scenario] = sum_hubs_and_leaves(
                leaves, aggregator, active, skipped, scratch.start, scratch.inflow, scratch.level, sums, scratch.excess
            )
            stress = outcomes.stress[scenario]
            watch_hubs_and_leaves(
                leaves, aggregator.watch, active, scratch.start, scratch.inflow, scratch.level, stress
            )
            outcomes.finished[scenario] = True
        deactivate_all(active)


@kernel
def _load(reduction: Reduction, shocks: Rows, scenario: int, active: ActiveSet, scratch: _Scratch) -> int:
    """Returns how many leaves are gone. They come first in the active set."""
    leaves, entries = reduction.leaves, entries_of(shocks, scenario)
    clear(scratch.start)
    clear(scratch.from_gone)
    for hub in range(len(scratch.start)):
        copy_into(scratch.whole[hub], scratch.without_gone[hub])
    for entry in entries:
        prefetch(leaves.room, coming(shocks.columns, entry, 2))
        prefetch(leaves.slot, coming(shocks.columns, entry, 2))
        prefetch(active.position, coming(shocks.columns, entry, 2))
        prefetch_row(leaves.to_hubs, shocks.columns, entry)
        prefetch_row(leaves.from_hubs, shocks.columns, entry)
        leaf = unsigned(shocks.columns[entry])
        room = leaves.room[leaf]
        if shocks.values[entry] >= room and leaves.slot[leaf] < 0:
            activate(active, leaf, room)
            _take_out(leaves, leaf, room, scratch.from_gone, scratch.without_gone)
    gone = active.number[0]
    if gone == shocks.starts[scenario + 1] - shocks.starts[scenario]:
        return int(gone)
    for entry in entries:
        prefetch(leaves.room, coming(shocks.columns, entry, 2))
        prefetch(leaves.slot, coming(shocks.columns, entry, 2))
        prefetch(active.position, coming(shocks.columns, entry, 2))
        agent, shock = shocks.columns[entry], min(shocks.values[entry], leaves.room[shocks.columns[entry]])
        if leaves.slot[agent] >= 0:
            scratch.start[leaves.slot[agent]] = shock
        elif active.position[agent] == 0:
            activate(active, agent, shock)
    return int(gone)


@inner_kernel
def _take_out(leaves: Leaves, leaf: int, room: float, arriving: Floats, hub_matrix: Floats) -> None:
    """A leaf at its cap passes on its whole room, and nothing more."""
    from_hubs, sources = leaves.from_hubs, entries_of(leaves.from_hubs, leaf)
    for entry in entries_of(leaves.to_hubs, leaf):
        hub, share = unsigned(leaves.to_hubs.columns[entry]), leaves.to_hubs.values[entry]
        arriving[hub] += share * room
        for source in sources:
            hub_matrix[hub, unsigned(from_hubs.columns[source])] -= share * from_hubs.values[source]


@kernel
def _start_above(reduction: Reduction, active: ActiveSet, gone: int, scratch: _Scratch) -> None:
    """The limit if nobody were capped, cut off at the caps."""
    leaves, arriving, level = reduction.leaves, scratch.vector, scratch.level
    copy_into(scratch.start, arriving)
    add_scaled(scratch.from_gone, 1.0, arriving)
    for position in range(gone, active.number[0]):
        add_row(leaves.to_hubs, visit(leaves, active, position), active.start[position], arriving)
    copy_into(arriving, level)
    for hub in range(len(level)):
        add_scaled(reduction.hub_response[hub], arriving[hub], level)
    for hub, agent in enumerate(leaves.hubs):
        level[hub] = min(level[hub], leaves.room[agent])


@kernel
def _descend(reduction: Reduction, active: ActiveSet, gone: int, scratch: _Scratch) -> bool:
    if len(reduction.links.linked) and any_active(active, reduction.links.linked):
        return False
    leaves, level, inflow = reduction.leaves, scratch.level, scratch.inflow
    for hub in range(len(level)):
        scratch.held[hub] = True
    for position in range(gone, active.number[0]):
        scratch.capped[position] = True
    capped_before = -1
    while True:
        for hub in range(len(level)):
            inflow[hub] = scratch.from_gone[hub]
            for source in range(len(level)):
                inflow[hub] += scratch.without_gone[hub, source] * level[source]
        capped = 0
        for position in range(gone, active.number[0]):
            leaf = visit(leaves, active, position)
            left = leaves.room[leaf] - row_dot(leaves.from_hubs, leaf, level)
            add_row(leaves.to_hubs, leaf, min(active.start[position], left), inflow)
            scratch.capped[position] &= active.start[position] >= left - leaves.room[leaf] * (1 - STILL_CAPPED)
            capped += scratch.capped[position]
        for hub, agent in enumerate(leaves.hubs):
            scratch.held[hub] &= scratch.start[hub] + inflow[hub] >= leaves.room[agent] * STILL_CAPPED
            capped += scratch.held[hub]
        if capped == capped_before:
            return True
        capped_before = capped
        if not _solve_released(leaves, active, gone, scratch):
            return False


@kernel
def _solve_released(leaves: Leaves, active: ActiveSet, gone: int, scratch: _Scratch) -> bool:
    level, hub_matrix, arriving, size = scratch.level, scratch.hub_matrix, scratch.inflow, 0
    copy_into(scratch.start, arriving)
    add_scaled(scratch.from_gone, 1.0, arriving)
    for hub, agent in enumerate(leaves.hubs):
        copy_into(scratch.without_gone[hub], hub_matrix[hub])
        level[hub] = leaves.room[agent] if scratch.held[hub] else 0.0
        if not scratch.held[hub]:
            scratch.free[size] = hub
            size += 1
    for position in range(gone, active.number[0]):
        leaf = visit(leaves, active, position)
        if scratch.capped[position]:
            _take_out(leaves, leaf, leaves.room[leaf], arriving, hub_matrix)
        else:
            add_row(leaves.to_hubs, leaf, active.start[position], arriving)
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
