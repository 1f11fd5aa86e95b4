"""For `active_set`: who is capped in one scenario, and by how much each overflows."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import (
    Floats,
    Ints,
    Rows,
    add_row,
    add_scaled,
    clear,
    copy_into,
    dot,
    entries_of,
    greatest,
    inner_kernel,
    row_dot,
    sub_kernel,
)
from knockon.engine.core.linear import eliminate
from knockon.engine.core.prefetch import prefetch_row
from knockon.engine.many.leaves import ActiveSet, activate, activate_capped_leaves
from knockon.engine.many.push import PushedColumns, push_from
from knockon.engine.many.reduction import Reduction


class Scratch(NamedTuple):
    response: Floats  # active agents × hubs: the hub stress that a unit at each sets off
    detours: Floats  # active agents × hubs: what a unit at a hub brings each by way of other leaves
    lacking: Floats  # a bound on what is missing from that row's sum
    doubt: Floats  # and on the error in what arrives at each
    active_inverse: Floats  # R − I among the active agents
    excess: Floats  # by how much each active agent would pass its cap if none were capped
    overflow: Floats
    pinned: Ints
    matrix: Floats
    vector: Floats
    level: Floats  # of the hubs
    ambient: Floats  # the part of it that comes from small shocks to hubs, which need not be active for that
    ambient_sums: Floats
    overflow_sums: Floats  # what the overflows take off the sums
    errors: Floats  # a bound on each sum's error


@sub_kernel
def settle(reduction: Reduction, cutoff: float, active: ActiveSet, pushed: PushedColumns, scratch: Scratch) -> bool:
    """Cap the active agents, and add whoever then passes a cap, until nobody does."""
    leaves, links, level, most = reduction.leaves, reduction.links, scratch.level, len(scratch.excess)
    has_links = len(pushed.received) > 0
    known = int(np.int64(0))  # a literal would have its callees compiled twice
    while True:
        count = active.number[0]
        if count > most:
            return False
        for position in range(known, count):
            agent = active.agents[position]
            if has_links and not push_from(links.hits, links.beyond, agent, cutoff, pushed, position):
                return False
            _hub_response(reduction, agent, pushed, position, scratch)
        if has_links and not _pull(reduction, cutoff, active, known, pushed, scratch):
            return False
        known = count
        _fill_active_inverse(reduction, active, pushed, scratch)
        if not _find_overflows(scratch, count):
            return False
        copy_into(scratch.ambient, level)
        for position in range(count):
            net, hub = active.start[position] - scratch.overflow[position], leaves.slot[active.agents[position]]
            add_scaled(scratch.response[position], net, level)
            if hub >= 0:
                level[hub] += net
        if _any_above(level, leaves.safe_level):
            for hub, agent in enumerate(leaves.hubs):
                if level[hub] >= leaves.room[agent] - leaves.margin and active.position[agent] == 0:
                    activate(active, agent, 0.0)
            if active.number[0] == count:  # hubs first: capping them clears most leaves
                activate_capped_leaves(leaves, level, active, most)
        if has_links and active.number[0] == count:
            _activate_neighbours(reduction, active, pushed, scratch)
        if active.number[0] == count:
            return True


@inner_kernel
def _any_above(level: Floats, safe_level: Floats) -> bool:
    above = 0
    for hub in range(len(level)):
        above += level[hub] >= safe_level[hub]
    return above > 0


@inner_kernel
def _hub_response(reduction: Reduction, agent: int, pushed: PushedColumns, position: int, scratch: Scratch) -> None:
    to_hubs, hub, response = reduction.leaves.to_hubs, reduction.leaves.slot[agent], scratch.response[position]
    if hub >= 0:
        copy_into(reduction.hub_response[hub], response)
        return
    clear(response)
    if len(pushed.received) and reduction.links.linked[agent]:
        arriving = scratch.level
        clear(arriving)
        _add_pushed_rows(reduction.links.to_hubs, pushed, position, arriving)
        add_row(to_hubs, agent, 1.0, arriving)
        for hub in range(len(arriving)):
            if arriving[hub] != 0:
                add_scaled(reduction.hub_response[hub], arriving[hub], response)
        add_scaled(arriving, 1.0, response)
        return
    for entry in entries_of(to_hubs, agent):
        add_scaled(reduction.hub_response[to_hubs.columns[entry]], to_hubs.values[entry], response)
        response[to_hubs.columns[entry]] += to_hubs.values[entry]


@inner_kernel
def _add_pushed_rows(rows: Rows, pushed: PushedColumns, column: int, total: Floats) -> None:
    reached = pushed.agents[: pushed.starts[column + 1]]
    for entry in range(pushed.starts[column], len(reached) if len(rows.values) else 0):
        prefetch_row(rows, reached, entry)
        add_row(rows, reached[entry], pushed.stress[entry], total)


@sub_kernel
def _pull(
    reduction: Reduction, cutoff: float, active: ActiveSet, known: int, pushed: PushedColumns, scratch: Scratch
) -> bool:
    """Fill in `detours`, by pushing against the links. The less stress hubs can have, the less far that matters."""
    leaves, links, count, worst = reduction.leaves, reduction.links, active.number[0], greatest(scratch.ambient)
    for position in range(count):
        if active.start[position] > 0:
            own = leaves.slot[active.agents[position]] >= 0
            worst += active.start[position] * (greatest(scratch.response[position]) + own)
    cutoff /= min(worst, 1.0) + 1e-300
    for position in range(known, count):
        clear(scratch.detours[position])
        scratch.lacking[position] = 0.0
        if leaves.indirect[active.agents[position]] > 0:
            if not push_from(links.hit_by, links.indirect, active.agents[position], cutoff, pushed, count):
                return False
            _add_pushed_rows(links.from_hubs, pushed, count, scratch.detours[position])
            scratch.lacking[position] = pushed.lost[count]
    return True


@sub_kernel
def _fill_active_inverse(reduction: Reduction, active: ActiveSet, pushed: PushedColumns, scratch: Scratch) -> None:
    """Fill `active_inverse` and `excess`."""
    leaves, count, active_inverse = reduction.leaves, active.number[0], scratch.active_inverse
    from_hubs = leaves.from_hubs
    for hit in range(count):
        agent = active.agents[hit]
        hub = leaves.slot[agent]
        for source in range(count):
            response = scratch.response[source]
            active_inverse[hit, source] = response[hub] if hub >= 0 else row_dot(from_hubs, agent, response)
        for entry in range(from_hubs.starts[agent], from_hubs.starts[agent + 1]):
            source = active.position[leaves.hubs[from_hubs.columns[entry]]] - 1
            if source >= 0:
                active_inverse[hit, source] += from_hubs.values[entry]
    has_links = len(pushed.received) > 0
    for hit in range(count if has_links else 0):
        if leaves.indirect[active.agents[hit]] > 0:
            for source in range(count):
                hub = leaves.slot[active.agents[source]]
                active_inverse[hit, source] += dot(scratch.detours[hit], scratch.response[source])
                active_inverse[hit, source] += scratch.detours[hit, hub] if hub >= 0 else 0.0
    if has_links:
        for source in range(count):
            for entry in range(pushed.starts[source], pushed.starts[source + 1]):
                hit = active.position[pushed.agents[entry]] - 1
                if hit >= 0:
                    active_inverse[hit, source] += pushed.stress[entry]
    for hit in range(count):
        agent = active.agents[hit]
        hub = leaves.slot[agent]
        arriving = scratch.ambient[hub] if hub >= 0 else row_dot(from_hubs, agent, scratch.ambient)
        arriving += dot(scratch.detours[hit], scratch.ambient) if has_links else 0.0
        for source in range(count):
            arriving += active_inverse[hit, source] * active.start[source]
        scratch.excess[hit] = arriving - (leaves.room[agent] - active.start[hit])


@sub_kernel
def _find_overflows(scratch: Scratch, count: int) -> bool:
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
                scratch.matrix[row, column] = scratch.active_inverse[pinned[row], pinned[column]]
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


@sub_kernel
def _activate_neighbours(reduction: Reduction, active: ActiveSet, pushed: PushedColumns, scratch: Scratch) -> None:
    """Add the leaves that the active agents bring to their caps by way of other leaves."""
    leaves, count, received = reduction.leaves, active.number[0], pushed.received
    worst_hub = greatest(scratch.level)
    for source in range(count):
        net = active.start[source] - scratch.overflow[source]
        for entry in range(pushed.starts[source], pushed.starts[source + 1]):
            received[pushed.agents[entry]] += net * pushed.stress[entry]
    for leaf in pushed.agents[: pushed.starts[count]]:
        left = leaves.room[leaf] - leaves.margin - received[leaf]
        received[leaf] = 0.0
        if (
            reduction.links.hub_gain[leaf] * worst_hub >= left
            and active.position[leaf] == 0
            and row_dot(leaves.from_hubs, leaf, scratch.level) + leaves.indirect[leaf] * worst_hub >= left
        ):
            activate(active, leaf, 0.0)
