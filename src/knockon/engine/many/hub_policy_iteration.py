"""Scenarios in which many leaves are shocked or default: descent on the hubs alone.

A leaf at its cap carries no more stress between its hubs, so its paths are taken out of `hub_matrix`. The cost is a
few small dense solves, plus a little for each such leaf. The rest of the leaves are never visited. One that starts at
its cap is *gone*: it need not be looked at again.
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
    dot,
    entries_of,
    inner_kernel,
    kernel,
    row_dot,
    sub_kernel,
    unsigned,
)
from knockon.engine.core.linear import eliminate
from knockon.engine.core.outcomes import Aggregator, Outcomes
from knockon.engine.core.prefetch import coming, prefetch, prefetch_row
from knockon.engine.core.split import Split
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
from knockon.engine.many.reduction import ALWAYS_WORTH_HUBS, Reduction


class _Scratch(NamedTuple):
    start: Floats
    level: Floats
    inflow: Floats
    held: Mask
    free: Ints
    capped: Mask  # by position among the active agents
    whole: Floats  # the reduction's `hub_matrix`
    hub_matrix: Floats  # that, less the paths of the leaves that are capped
    from_leaves: Floats  # what reaches the hubs from the leaves' shocks, and from the caps of those
    matrix: Floats
    vector: Floats
    excess: Floats


def suits(split: Split) -> bool:
    """Whether a dense solve costs less than sweeps, or on a register than `hub_iteration`."""
    hubs = len(split.hubs)
    return hubs**3 <= 40 * split.graph.links and (hubs <= ALWAYS_WORTH_HUBS or not split.is_register)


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
        from_leaves=np.empty(hubs),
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
    leaves, linked = reduction.leaves, reduction.links.linked
    for scenario in range(len(outcomes.finished)):
        if outcomes.finished[scenario]:
            continue
        gone = _load(reduction, shocks, scenario, active, scratch)
        solved = not (len(linked) and any_active(active, linked))
        if solved:
            _start_above(reduction, scratch)
            solved = _descend(leaves, active, gone, gone, scratch)
        if solved:
            shocked = active.number[0]
            activate_capped_leaves(leaves, scratch.level, active, len(leaves.room))
            if active.number[0] > shocked:
                solved = not (len(linked) and any_active(active, linked)) and _descend(
                    leaves, active, gone, shocked, scratch
                )
        if solved:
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


@sub_kernel
def _load(reduction: Reduction, shocks: Rows, scenario: int, active: ActiveSet, scratch: _Scratch) -> int:
    """Returns how many leaves are gone. They come first in the active set."""
    leaves, entries = reduction.leaves, entries_of(shocks, scenario)
    clear(scratch.start)
    clear(scratch.from_leaves)
    for hub in range(len(scratch.start)):
        copy_into(scratch.whole[hub], scratch.hub_matrix[hub])
        scratch.held[hub] = True
    for entry in entries:
        prefetch(leaves.room, coming(shocks.columns, entry, 2))
        prefetch(leaves.slot, coming(shocks.columns, entry, 2))
        prefetch(active.position, coming(shocks.columns, entry, 2))
        prefetch_row(leaves.to_hubs, shocks.columns, entry)
        prefetch_row(leaves.from_hubs, shocks.columns, entry)
        agent = unsigned(shocks.columns[entry])
        room, shock = leaves.room[agent], shocks.values[entry]
        if leaves.slot[agent] >= 0:
            scratch.start[leaves.slot[agent]] = min(shock, room)
        elif shock >= room:
            activate(active, agent, room)
            _take_out(leaves, agent, room, 1.0, scratch)
        else:
            add_row(leaves.to_hubs, agent, shock, scratch.from_leaves)
    gone = active.number[0]
    if gone < shocks.starts[scenario + 1] - shocks.starts[scenario]:
        for entry in entries:
            prefetch(leaves.slot, coming(shocks.columns, entry, 2))
            prefetch(active.position, coming(shocks.columns, entry, 2))
            if leaves.slot[shocks.columns[entry]] < 0 and active.position[shocks.columns[entry]] == 0:
                activate(active, shocks.columns[entry], shocks.values[entry])
    return int(gone)


@inner_kernel
def _take_out(leaves: Leaves, leaf: int, left: float, sign: float, scratch: _Scratch) -> None:
    """A leaf at its cap passes on the room that was `left`, and nothing more. A sign of -1 puts it back."""
    from_hubs, sources = leaves.from_hubs, entries_of(leaves.from_hubs, leaf)
    for entry in entries_of(leaves.to_hubs, leaf):
        hub, share = unsigned(leaves.to_hubs.columns[entry]), sign * leaves.to_hubs.values[entry]
        scratch.from_leaves[hub] += share * left
        for source in sources:
            scratch.hub_matrix[hub, unsigned(from_hubs.columns[source])] -= share * from_hubs.values[source]


@sub_kernel
def _start_above(reduction: Reduction, scratch: _Scratch) -> None:
    """The limit if nobody were capped, cut off at the caps."""
    leaves, arriving, level = reduction.leaves, scratch.vector, scratch.level
    copy_into(scratch.start, arriving)
    add_scaled(scratch.from_leaves, 1.0, arriving)
    copy_into(arriving, level)
    for hub in range(len(level)):
        add_scaled(reduction.hub_response[hub], arriving[hub], level)
    for hub, agent in enumerate(leaves.hubs):
        level[hub] = min(level[hub], leaves.room[agent])


@sub_kernel
def _descend(leaves: Leaves, active: ActiveSet, gone: int, known: int, scratch: _Scratch) -> bool:
    """The active leaves from `known` on have not been looked at."""
    level, inflow, capped, is_solved = scratch.level, scratch.inflow, scratch.capped, False
    while True:
        released = 0
        for position in range(gone, active.number[0]):
            if position >= known or capped[position]:
                leaf, start = visit(leaves, active, position), active.start[position]
                is_capped = start + row_dot(leaves.from_hubs, leaf, level) >= leaves.room[leaf] * STILL_CAPPED
                if is_capped == (position >= known):
                    _take_out(leaves, leaf, leaves.room[leaf] - start, 1.0 if is_capped else -1.0, scratch)
                    released += not is_capped
                capped[position] = is_capped
        known = active.number[0]
        for hub, agent in enumerate(leaves.hubs):
            inflow[hub] = scratch.from_leaves[hub] + dot(scratch.hub_matrix[hub], level)
            if scratch.held[hub] and scratch.start[hub] + inflow[hub] < leaves.room[agent] * STILL_CAPPED:
                scratch.held[hub] = False
                released += 1
        if is_solved and released == 0:
            return True
        is_solved = _solve_released(leaves, scratch)
        if not is_solved:
            return False


@sub_kernel
def _solve_released(leaves: Leaves, scratch: _Scratch) -> bool:
    level, hub_matrix, size = scratch.level, scratch.hub_matrix, 0
    for hub, agent in enumerate(leaves.hubs):
        level[hub] = leaves.room[agent] if scratch.held[hub] else 0.0
        if not scratch.held[hub]:
            scratch.free[size] = hub
            size += 1
    for row in range(size):
        hub = scratch.free[row]
        scratch.vector[row] = scratch.start[hub] + scratch.from_leaves[hub] + dot(hub_matrix[hub], level)
        for column in range(size):
            scratch.matrix[row, column] = -hub_matrix[hub, scratch.free[column]]
        scratch.matrix[row, row] += 1.0
    if not eliminate(scratch.matrix, scratch.vector, size):
        return False
    for row in range(size):
        level[scratch.free[row]] = scratch.vector[row]
    return True
