"""Scenarios that shock one leaf and cap nobody else: on a register, all but a few thousand.

They are `active_set` with one agent. But they need no stress for each hub, so their cost does not grow with the hubs:
a bound shows that no hub comes near a cap, or near the worst that it suffers in another scenario.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core import linear
from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Mask,
    Rows,
    clear,
    entries_of,
    floats,
    kernel,
    row_dot,
    unsigned,
)
from knockon.engine.core.outcomes import (
    NOBODY,
    Aggregator,
    Outcomes,
    accumulate,
    scenario_count,
    scenario_range,
    subtract,
    total_risk,
)
from knockon.engine.many.active_set import ABSOLUTE, times_allowed
from knockon.engine.many.harm import WORSE
from knockon.engine.many.reduction import Reduction, add_unit_sums
from knockon.engine.many.returns import Scratch, returning, returning_by_links
from knockon.support.workers import Workers, spans

LEAST = 2000  # scenarios
_CLEARLY_UNDER = 1 - 1e-6
_MOST_CANCELLED = 0.9
_FIRST_CUTOFF = 1e-3
_BLOCK, _LINKED_BLOCK = 100_000, 12_500


class _Bounds(NamedTuple):
    alarm: Floats  # for a unit that arrives at each hub, the nearest that it brings any hub to its safe level
    most_alarm: float  # the same for a unit of stress at any hub
    most_gain: float  # the most, over its room, that any leaf gets from a unit at every other
    at_hubs: float  # the error allowed in a hub's stress


def suits(reduction: Reduction, aggregator: Aggregator) -> bool:
    watched = aggregator.watch.agents[aggregator.watch.agents >= 0]
    return bool((reduction.leaves.slot[watched] >= 0).all())


def solve_lone(reduction: Reduction, aggregator: Aggregator, workers: Workers, shocks: Rows) -> Outcomes:
    """In bulk, as a `Stage` has it."""
    leaves, links, unwatched = reduction.leaves, reduction.links, aggregator.watching(NOBODY)
    outcomes = Outcomes.blank(scenario_count(shocks), unwatched)
    net, hardest = np.zeros(len(outcomes.finished)), np.zeros(len(leaves.hubs))
    if len(net) > max(len(leaves.hubs), LEAST):  # or the bounds and the compiling would cost more than they save
        bounds = _Bounds(
            _alarm(reduction.hub_response, leaves.safe_level),
            1 / max(leaves.safe_level.min(initial=np.inf), 1e-150),
            float((links.gain / leaves.room).max()) if len(links.gain) else 0.0,
            ABSOLUTE if len(aggregator.watch.agents) else np.inf,
        )
        blocks = spans(len(net), _LINKED_BLOCK if len(links.gain) else _BLOCK)
        items = [scenario_range(shocks, span) for span in blocks]
        parts = workers.map(_solve_block, (reduction, unwatched, bounds), items, "Scenarios")
        for span, (part, own_net, own_hardest) in zip(blocks, parts, strict=True):
            outcomes.put(span, part)
            net[span], hardest = own_net, np.maximum(hardest, own_hardest)
    mean = np.zeros((1, len(aggregator.watch.agents)))
    if len(columns := np.flatnonzero(aggregator.watch.agents >= 0)) and outcomes.finished.any():
        hubs = leaves.slot[aggregator.watch.agents[columns]]
        alarm = _alarm(reduction.hub_response, _notable(reduction, hubs, hardest))
        mean[0, columns] = _mean_of_unnoticed(reduction, alarm, shocks, net, outcomes.finished)[hubs]
    return outcomes._replace(stress=mean)


def _notable(reduction: Reduction, watched: Ints, hardest: Floats) -> Floats:
    """The stress below which a scenario is surely not a hub's worst."""
    leaves, reached, notable = reduction.leaves, hardest.copy(), np.full(len(hardest), np.inf)
    _raise_to_responses(reduction.hub_response, hardest, reached)
    # Stress from before the shock makes the worst larger, and so widens what counts as a tie with it.
    notable[watched] = (reached * _CLEARLY_UNDER - 2 * (WORSE - 1) * (1 - leaves.room[leaves.hubs]))[watched]
    return notable


def _mean_of_unnoticed(reduction: Reduction, alarm: Floats, shocks: Rows, net: Floats, finished: Mask) -> Floats:
    """The hubs' mean stress over the lone scenarios, which is linear in their shocks and so takes one solve.

    A scenario that might be the worst one for some hub is first marked unfinished, so that it is solved by itself.
    """
    links, to_hubs = reduction.links, reduction.leaves.to_hubs.matrix(len(alarm))
    by_leaf, shocked = to_hubs @ alarm, np.zeros(len(reduction.leaves.room))
    if len(links.linked):
        by_leaf += links.beyond * (alarm / links.peak)[np.bincount(to_hubs.indices, minlength=len(alarm)) > 0].max(
            initial=0.0
        )
    _keep_unnoticed(shocks, by_leaf, net, finished, shocked)
    if len(links.to_hubs.values):  # or any detours are in `to_hubs`
        shocked = linear.solve(links.hit_by.matrix(len(shocked)), shocked)
    arriving = shocked @ to_hubs / max(np.count_nonzero(finished), 1)
    mean: Floats = arriving + arriving @ reduction.hub_response
    return mean


def _alarm(response: Floats, limit: Floats) -> Floats:
    """For a unit that arrives at each hub, the nearest that it brings any hub to its limit."""
    per_unit = floats(1 / np.maximum(limit, 1e-150))
    alarm = per_unit * (1 + response.diagonal())
    _raise_to_peaks(response, per_unit, alarm)
    return alarm


@kernel
def _raise_to_peaks(response: Floats, per_unit: Floats, alarm: Floats) -> None:
    for source in range(len(alarm)):
        for hub in range(len(alarm)):
            if response[source, hub] * per_unit[hub] > alarm[source]:
                alarm[source] = response[source, hub] * per_unit[hub]


@kernel
def _raise_to_responses(response: Floats, hardest: Floats, reached: Floats) -> None:
    for source in range(len(hardest)):
        for hub in range(len(hardest)):
            reached[hub] = max(reached[hub], hardest[source] * response[source, hub])


@kernel
def _keep_unnoticed(shocks: Rows, alarm: Floats, net: Floats, finished: Mask, shocked: Floats) -> None:
    for scenario in range(len(net)):
        if finished[scenario]:
            leaf = shocks.columns[shocks.starts[scenario]]
            finished[scenario] = net[scenario] * alarm[leaf] < 1
            shocked[leaf] += net[scenario] * finished[scenario]


def _solve_block(shared: tuple[Reduction, Aggregator, _Bounds], shocks: Rows) -> tuple[Outcomes, Floats, Floats]:
    """With each shock less its overflow, and the most that any of those brings each hub directly."""
    reduction, aggregator, _ = shared
    outcomes, hardest = Outcomes.blank(scenario_count(shocks), aggregator), np.zeros(len(reduction.hub_response))
    net, scratch = np.zeros(len(outcomes.finished)), Scratch.blank(len(reduction.links.linked), len(hardest))
    _solve_each(*shared, shocks, outcomes, net, hardest, scratch, np.empty(aggregator.width))
    return outcomes, net, hardest


@kernel
def _solve_each(
    reduction: Reduction,
    aggregator: Aggregator,
    bounds: _Bounds,
    shocks: Rows,
    outcomes: Outcomes,
    net: Floats,
    hardest: Floats,
    scratch: Scratch,
    own: Floats,
) -> None:
    leaves, linked, to_hubs = reduction.leaves, reduction.links.linked, reduction.leaves.to_hubs
    for scenario in range(len(net)):
        first, sums, cutoff = shocks.starts[scenario], outcomes.sums[scenario], _FIRST_CUTOFF
        if shocks.starts[scenario + 1] != first + 1 or leaves.slot[shocks.columns[first]] >= 0:
            continue
        leaf, shock = shocks.columns[first], shocks.values[first]
        for _ in range(4):
            if len(linked) and linked[leaf]:
                back, doubt, at_hubs, at_leaves = returning_by_links(reduction, leaf, cutoff, scratch)
                alarm = at_hubs * bounds.most_alarm + at_leaves + scratch.pushed.left[0] * bounds.most_gain
            else:
                back, doubt, at_hubs, alarm = returning(reduction, leaf), 0.0, 0.0, row_dot(to_hubs, leaf, bounds.alarm)
            past_cap = shock * back - (leaves.room[leaf] - shock)
            overflow = max(past_cap, 0.0) / (1 + back)
            net[scenario] = shock - overflow
            if not (overflow <= _MOST_CANCELLED * shock and (net[scenario] + shock * doubt) * alarm < 1):
                break
            clear(sums)
            add_unit_sums(reduction, leaf, net[scenario], sums)
            gross = total_risk(aggregator, sums)
            clear(own)
            accumulate(aggregator, leaf, overflow, own)
            subtract(sums, own)
            if gross > 1e6 * total_risk(aggregator, sums):
                break
            error_ratio = 0.0
            if doubt > 0 and past_cap + shock * doubt >= -TIE:
                is_unsure = max(past_cap - shock * doubt, shock - leaves.room[leaf]) < -TIE  # whether it defaults
                clear(own)
                add_unit_sums(reduction, leaf, shock * doubt, own)
                accumulate(aggregator, leaf, shock * doubt, own)
                error_ratio = max(
                    times_allowed(aggregator, own, sums),
                    shock * doubt * at_hubs / bounds.at_hubs,
                    10.0 * is_unsure,
                )
            if error_ratio <= 1:
                outcomes.at_default[scenario], outcomes.finished[scenario] = past_cap >= -TIE, True
                for entry in entries_of(to_hubs, leaf):
                    hub = unsigned(to_hubs.columns[entry])
                    hardest[hub] = max(hardest[hub], net[scenario] * to_hubs.values[entry])
                break
            cutoff /= 3 * error_ratio
