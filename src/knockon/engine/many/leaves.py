"""The leaves as the hubs see them: what they add to the sums, and which of them may be about to default."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Mask,
    Rows,
    add_row,
    add_scaled,
    clear,
    copy_into,
    floats,
    greatest,
    indices,
    inner_kernel,
    row_dot,
    sub_kernel,
)
from knockon.engine.core.outcomes import Aggregator, Watch, accumulate, subtract
from knockon.engine.core.prefetch import coming, prefetch, prefetch_row
from knockon.engine.core.split import Split
from knockon.engine.map.reduced import sums_over_leaves
from knockon.support.untyped import Sparse

# Stress that spreads among leaves is not followed to the end, so leaves this near their caps need a second look.
_LINKED_MARGIN = 1e-4


class Leaves(NamedTuple):
    hubs: Ints
    slot: Ints
    from_hubs: Rows  # these two with the detours that are stored
    to_hubs: Rows
    indirect: Floats  # as in `Detours`; empty if no leaf is linked
    room: Floats
    margin: float  # a leaf this close to its cap is looked at exactly
    # For each hub, the leaves that can default, sorted by the hub stress below which they cannot. Leaves that any hub
    # may reach by a detour are in a last row, which is for the worst hub.
    thresholds: Rows
    safe_level: Floats  # the hub stress below which neither the hub nor any of its leaves can default
    leaf_sums: Floats  # hubs × sums: what a unit of hub stress adds among the leaves
    watches_hubs: bool  # the watched agents are just the hubs, as the banks of a register are


class Detours(NamedTuple):
    """What passes between hubs and leaves by way of other leaves."""

    from_hubs: Sparse  # agents × hubs, with rows only for the leaves whose detours are stored
    to_hubs: Sparse
    indirect: Floats  # for the rest, the sum that their row of `from_hubs` would have
    leaf_sums: Floats


class ActiveSet(NamedTuple):
    """Scratch space: the agents that may reach their caps in the scenario at hand."""

    agents: Ints
    start: Floats
    position: Ints  # in `agents`, plus one; 0 for an agent that is not active
    number: Ints  # of active agents, in an array so that kernels can change it

    @staticmethod
    def blank(size: int) -> "ActiveSet":
        return ActiveSet(np.empty(size, np.int32), np.empty(size), np.zeros(size, np.int32), np.zeros(1, np.int64))


def describe_leaves(split: Split, room: Floats, aggregator: Aggregator, detours: Detours | None = None) -> Leaves:
    hubs, from_hubs, to_hubs = len(split.hubs), split.from_hubs, split.to_hubs
    indirect, margin, leaf_sums = np.zeros(0), TIE, sums_over_leaves(split, aggregator)
    if detours is not None:
        indirect, margin, leaf_sums = detours.indirect, _LINKED_MARGIN, leaf_sums + detours.leaf_sums
        from_hubs, to_hubs = _with(from_hubs, detours.from_hubs), _with(to_hubs, detours.to_hubs)
    thresholds = _thresholds(split, from_hubs.matrix(hubs), room, indirect, margin)
    lowest, has_any = np.full(hubs + 1, np.inf), np.diff(thresholds.starts) > 0
    lowest[has_any] = thresholds.values[thresholds.starts[:-1][has_any]]
    safe_level = np.minimum(room[split.hubs] - margin, np.minimum(lowest[:-1], lowest[-1]))
    links = from_hubs, to_hubs, indirect
    same = np.array_equal(aggregator.watch.agents, split.hubs)
    return Leaves(split.hubs, split.slot, *links, room, margin, thresholds, safe_level, leaf_sums, same)


def _with(direct: Rows, detours: Sparse) -> Rows:
    return Rows.of(direct.matrix(detours.shape[1]) + detours) if detours.nnz else direct


def _thresholds(split: Split, matrix: Sparse, room: Floats, indirect: Floats, margin: float) -> Rows:
    most = matrix @ room[split.hubs] + (indirect + margin if len(indirect) else margin)
    fragile = np.flatnonzero((split.slot < 0) & (most >= room))
    rows, detour = matrix[fragile], indirect[fragile] if len(indirect) else np.zeros(len(fragile))
    # A leaf's inflow is at most its row sum times the stress of its worst hub.
    threshold = np.maximum(room[fragile] - margin, 0.0) / np.maximum(rows.sum(axis=1) + detour, 1e-300)
    rows = sparse.hstack([sparse.diags_array(floats(detour == 0)) @ rows, sparse.csr_array(detour[:, None])], "csr")
    order = np.argsort(threshold, kind="stable")
    by_hub = Rows.without_zeros(rows[order].T.tocsr())
    return Rows(by_hub.starts, indices(fragile[order][by_hub.columns]), threshold[order][by_hub.columns])


@inner_kernel
def activate(active: ActiveSet, agent: int, start: float) -> None:
    position = active.number[0]
    active.agents[position] = agent
    active.start[position] = start
    active.position[agent] = position + 1
    active.number[0] = position + 1


@inner_kernel
def visit(leaves: Leaves, active: ActiveSet, position: int) -> int:
    """The active leaf at this position, in a loop over many."""
    agents = active.agents[: active.number[0]]
    prefetch(leaves.room, coming(agents, position, 2))
    prefetch_row(leaves.from_hubs, agents, position)
    prefetch_row(leaves.to_hubs, agents, position)
    return int(agents[position])


@inner_kernel
def deactivate_all(active: ActiveSet) -> None:
    for position in range(active.number[0]):
        active.position[active.agents[position]] = 0
    active.number[0] = 0


@sub_kernel
def activate_capped_leaves(leaves: Leaves, level: Floats, active: ActiveSet, most: int) -> None:
    """Add the leaves that hub stress of `level` may bring to their caps. Gives up once past `most` active agents."""
    thresholds, worst = leaves.thresholds, greatest(level) if len(leaves.indirect) else 0.0
    for hub in range(len(level) + 1):
        stress = level[hub] if hub < len(level) else worst
        for entry in range(thresholds.starts[hub], thresholds.starts[hub + 1]):
            if thresholds.values[entry] > stress or active.number[0] > most:
                break
            leaf = thresholds.columns[entry]
            left = leaves.room[leaf] - leaves.margin - (leaves.indirect[leaf] * worst if worst else 0.0)
            if active.position[leaf] == 0 and row_dot(leaves.from_hubs, leaf, level) >= left:
                activate(active, leaf, 0.0)


@sub_kernel
def load_shock(leaves: Leaves, shocks: Rows, scenario: int, active: ActiveSet, hub_start: Floats) -> None:
    """Add a scenario's shock: to `hub_start` for hubs, and to the active set for leaves."""
    for entry in range(shocks.starts[scenario], shocks.starts[scenario + 1]):
        agent, shock = shocks.columns[entry], shocks.values[entry]
        room, hub, position = leaves.room[agent], leaves.slot[agent], active.position[agent] - 1
        if hub >= 0:
            hub_start[hub] = min(room, hub_start[hub] + shock)
        elif position >= 0:
            active.start[position] = min(room, active.start[position] + shock)
        else:
            activate(active, agent, min(room, shock))


@sub_kernel
def add_active_flow(leaves: Leaves, active: ActiveSet, level: Floats, inflow: Floats) -> None:
    """Correct the hubs' inflow, which treats leaves as unshocked and uncapped, for the active ones."""
    for position in range(active.number[0]):
        leaf = visit(leaves, active, position)
        correction = min(active.start[position], leaves.room[leaf] - row_dot(leaves.from_hubs, leaf, level))
        add_row(leaves.to_hubs, leaf, correction, inflow)


@sub_kernel
def sum_hubs_and_leaves(
    leaves: Leaves,
    aggregator: Aggregator,
    active: ActiveSet,
    skipped: int,
    hub_start: Floats,
    hub_inflow: Floats,
    level: Floats,
    sums: Floats,
    excess: Floats,
) -> int:
    """Fill `sums`, where the leaves have felt hub stress of `level`. Returns the agents at default.

    The first `skipped` active leaves are counted as at default, and what overflows them stays in the sums.
    """
    clear(sums)
    clear(excess)
    at_default = skipped
    for hub, agent in enumerate(leaves.hubs):
        left = leaves.room[agent] - hub_start[hub]
        accumulate(aggregator, agent, min(left, max(hub_inflow[hub], 0.0)), sums)
        add_scaled(leaves.leaf_sums[hub], level[hub], sums)
        at_default += hub_inflow[hub] >= left - TIE
    for position in range(skipped, active.number[0]):
        leaf = visit(leaves, active, position)
        overflow = row_dot(leaves.from_hubs, leaf, level) - (leaves.room[leaf] - active.start[position])
        accumulate(aggregator, leaf, max(overflow, 0.0), excess)
        at_default += overflow >= -TIE
    subtract(sums, excess)
    return at_default


@inner_kernel
def watch_uncapped(leaves: Leaves, watch: Watch, hub_level: Floats, felt: Floats, stress: Floats) -> None:
    """Fill in the watched agents' stress, where leaves have only felt hub stress of `felt`."""
    if leaves.watches_hubs:
        copy_into(hub_level, stress)
        return
    for column, agent in enumerate(watch.agents):
        if agent >= 0:
            hub = leaves.slot[agent]
            stress[column] = hub_level[hub] if hub >= 0 else row_dot(leaves.from_hubs, agent, felt)


@sub_kernel
def watch_hubs_and_leaves(
    leaves: Leaves,
    watch: Watch,
    active: ActiveSet,
    hub_start: Floats,
    hub_inflow: Floats,
    level: Floats,
    stress: Floats,
) -> None:
    """The watched agents' stress, in the state that `sum_hubs_and_leaves` sums."""
    watch_uncapped(leaves, watch, hub_inflow, level, stress)
    for column, agent in enumerate(watch.agents):
        if agent >= 0:
            hub, position = leaves.slot[agent], active.position[agent] - 1
            start = active.start[position] if position >= 0 else 0.0
            stress[column] = max(stress[column], 0.0) + (hub_start[hub] if hub >= 0 else start)


@sub_kernel
def any_active(active: ActiveSet, flagged: Mask) -> bool:
    for position in range(active.number[0]):  # noqa: SIM110 (kernels cannot use generators)
        if flagged[active.agents[position]]:
            return True
    return False
