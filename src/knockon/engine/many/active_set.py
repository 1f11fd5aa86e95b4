"""Scenarios in which few agents are shocked or default.

A cap acts like a negative shock, the agent's *overflow*. So the limit is R · (shock − overflow), and only the few
overflows are unknown. They follow from R among the active agents, and what a unit of each sets off does the rest.
Leaving an agent uncapped can only overstate stress, so whoever stays below their cap then is certainly safe.
"""

import numpy as np

from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Rows,
    add_scaled,
    clear,
    copy_into,
    greatest,
    inner_kernel,
    kernel,
    sub_kernel,
)
from knockon.engine.core.outcomes import Aggregator, Outcomes, Watch, accumulate, subtract, total_loss, total_risk
from knockon.engine.many.leaves import ActiveSet, activate, deactivate_all, watch_uncapped
from knockon.engine.many.overflows import Scratch, settle
from knockon.engine.many.push import PushedColumns
from knockon.engine.many.reduction import Reduction, add_unit_sums

_FEW_SHOCKS = 3
_FIRST_CUTOFF = 1e-6
ABSOLUTE = 3e-10
_RELATIVE = 3e-7
_GIVE_UP = np.inf


def solve_few(reduction: Reduction, aggregator: Aggregator, most: int, shocks: Rows, outcomes: Outcomes) -> None:
    """Fill in the outcomes of those scenarios that have at most `most` active agents, and mark them finished."""
    size, hubs, linked = len(aggregator.cell), len(reduction.hub_response), len(reduction.links.linked) > 0
    most = min(size, most)
    scratch = Scratch(
        response=np.empty((most, hubs)),
        detours=np.empty((most * linked, hubs)),
        lacking=np.empty(most),
        doubt=np.zeros(most),
        active_inverse=np.empty((most, most)),
        excess=np.empty(most),
        overflow=np.empty(most),
        pinned=np.empty(most, np.int32),
        matrix=np.empty((most, most)),
        vector=np.empty(most),
        level=np.empty(hubs),
        ambient=np.zeros(hubs),
        ambient_sums=np.zeros(aggregator.width),
        overflow_sums=np.empty(aggregator.width),
        errors=np.empty(aggregator.width),
    )
    pushed = PushedColumns.blank(size if linked else 0, most)
    _solve_each(reduction, aggregator, shocks, outcomes, ActiveSet.blank(size), pushed, scratch)


@kernel
def _solve_each(
    reduction: Reduction,
    aggregator: Aggregator,
    shocks: Rows,
    outcomes: Outcomes,
    active: ActiveSet,
    pushed: PushedColumns,
    scratch: Scratch,
) -> None:
    for scenario in range(len(outcomes.finished)):
        first, last = shocks.starts[scenario], shocks.starts[scenario + 1]
        if last - first > len(scratch.excess) + len(scratch.level):
            continue
        has_ambient, cutoff = last - first > _FEW_SHOCKS, _FIRST_CUTOFF
        for attempt in range(4):
            for entry in range(first, last):
                agent, shock = shocks.columns[entry], shocks.values[entry]
                hub = reduction.leaves.slot[agent]
                if not has_ambient or hub < 0 or shock >= reduction.leaves.room[agent] - TIE:
                    activate(active, agent, shock)
                elif attempt == 0:
                    add_scaled(reduction.hub_response[hub], shock, scratch.ambient)
                    scratch.ambient[hub] += shock
                    add_scaled(reduction.hub_sums[hub], shock, scratch.ambient_sums)
            error_ratio = _GIVE_UP
            if settle(reduction, cutoff, active, pushed, scratch):
                error_ratio = _write_outcome(reduction, aggregator, active, pushed, scratch, outcomes, scenario)
            if error_ratio <= 1 and outcomes.stress.shape[1]:
                _watch(reduction, aggregator.watch, active, pushed, scratch, outcomes.stress[scenario])
            deactivate_all(active)
            outcomes.finished[scenario] = error_ratio <= 1
            if error_ratio <= 1 or error_ratio == _GIVE_UP:
                break
            cutoff /= 4 * error_ratio
        if has_ambient:
            clear(scratch.ambient)
            clear(scratch.ambient_sums)


@sub_kernel
def _write_outcome(
    reduction: Reduction,
    aggregator: Aggregator,
    active: ActiveSet,
    pushed: PushedColumns,
    scratch: Scratch,
    outcomes: Outcomes,
    scenario: int,
) -> float:
    """Write the outcome, and return its error bound as a multiple of what is allowed."""
    sums, count, errors = outcomes.sums[scenario], active.number[0], scratch.errors
    copy_into(scratch.ambient_sums, sums)
    clear(errors)
    clear(scratch.overflow_sums)
    for position in range(count):
        agent, overflow = active.agents[position], scratch.overflow[position]
        add_unit_sums(reduction, agent, active.start[position], sums)
        add_unit_sums(reduction, agent, overflow, scratch.overflow_sums)
        accumulate(aggregator, agent, overflow, scratch.overflow_sums)
    gross = total_risk(aggregator, sums)
    subtract(sums, scratch.overflow_sums)
    risk = total_risk(aggregator, sums)
    if gross > 1e4 * max(risk, 1.0) or gross > 1e6 * risk:
        return _GIVE_UP
    at_default = 0
    error_ratio = (
        _doubt(reduction, outcomes.stress.shape[1] > 0, active, pushed, scratch) if len(pushed.received) else 0.0
    )
    for position in range(count):
        agent, doubt = active.agents[position], scratch.doubt[position]
        past_cap = scratch.excess[position]  # becomes the overflow if it is capped, and negative if it is not
        for source in range(count):
            past_cap -= scratch.active_inverse[position, source] * scratch.overflow[source]
        started_there = active.start[position] >= reduction.leaves.room[agent] - TIE
        at_default += started_there or past_cap >= -TIE
        if doubt > 0:
            add_unit_sums(reduction, agent, doubt, errors)
            accumulate(aggregator, agent, doubt, errors)
            if not started_there:
                error_ratio = max(error_ratio, 10 * doubt / abs(past_cap + TIE))
    outcomes.at_default[scenario] = at_default
    return max(error_ratio, times_allowed(aggregator, errors, sums))


@sub_kernel
def _doubt(reduction: Reduction, watches: bool, active: ActiveSet, pushed: PushedColumns, scratch: Scratch) -> float:
    """Fill in `doubt` from what the pushes left. Returns the error in the stress of others, over what is allowed."""
    links, count, worst_hub = reduction.links, active.number[0], greatest(scratch.level)
    at_leaves = at_hubs = 0.0
    for position in range(count):
        at_leaves += (active.start[position] + scratch.overflow[position]) * pushed.left[position]
        at_hubs += (active.start[position] + scratch.overflow[position]) * pushed.lost[position]
    more_at_leaves = more_at_hubs = 0.0  # since each overflow is in doubt too
    for position in range(count):
        agent = active.agents[position]
        doubt = at_leaves * links.gain[agent] + at_hubs * links.hub_gain[agent] + scratch.lacking[position] * worst_hub
        scratch.doubt[position] = doubt
        if doubt > 0 and scratch.overflow[position] > 0:
            more_at_leaves = max(more_at_leaves, doubt)
            more_at_hubs += doubt * greatest(scratch.response[position])
    at_leaves, at_hubs = at_leaves + more_at_leaves, at_hubs + more_at_hubs
    unwatched = (at_leaves * links.most_gain + at_hubs * links.most_hub_gain) / reduction.leaves.margin
    watched = (at_leaves * links.watched_gain + at_hubs * links.watched_hub_gain) / ABSOLUTE
    return max(unwatched, watched) if watches else unwatched


@inner_kernel
def _watch(
    reduction: Reduction, watch: Watch, active: ActiveSet, pushed: PushedColumns, scratch: Scratch, stress: Floats
) -> None:
    watch_uncapped(reduction.leaves, watch, scratch.level, scratch.level, stress)
    for position in range(active.number[0]):
        agent, net = active.agents[position], active.start[position] - scratch.overflow[position]
        if watch.column[agent] >= 0:  # a hub's level has its start already, but not its overflow
            is_hub = reduction.leaves.slot[agent] >= 0
            stress[watch.column[agent]] += scratch.overflow[position] if is_hub else active.start[position]
        for entry in range(pushed.starts[position], pushed.starts[position + 1] if reduction.links.watched_gain else 0):
            if watch.column[pushed.agents[entry]] >= 0:
                stress[watch.column[pushed.agents[entry]]] += net * pushed.stress[entry]


@inner_kernel
def times_allowed(aggregator: Aggregator, errors: Floats, sums: Floats) -> float:
    """Bounds on the errors in these sums, as a multiple of what is allowed."""
    return max(
        _over(total_risk(aggregator, errors), min(ABSOLUTE, _RELATIVE * total_risk(aggregator, sums))),
        _over(total_loss(aggregator, errors), _RELATIVE * total_loss(aggregator, sums)),
        _over(errors[len(errors) - 1], _RELATIVE * sums[len(sums) - 1]),
    )


@inner_kernel
def _over(error: float, allowed: float) -> float:
    return error / allowed if error > 0 else 0.0
