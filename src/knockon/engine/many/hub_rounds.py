"""A fixed number of differential rounds, run on the hubs alone. No leaf may be linked.

Stress reaches a hub from other hubs in one round, and from hubs by way of leaves in two. The default of a single
leaf that sinks nobody is quicker still: it is a sum of tabulated responses.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Rows, add_scaled, clear, copy_into, floats, kernel, row_dot, sub_kernel
from knockon.engine.core.outcomes import (
    NOTHING_MORE,
    Aggregator,
    Outcomes,
    accumulate,
    scenario_count,
    subtract,
    total_loss,
)
from knockon.engine.core.split import Split
from knockon.engine.many.leaves import (
    ActiveSet,
    Leaves,
    activate_capped_leaves,
    add_active_flow,
    deactivate_all,
    describe_leaves,
    load_shock,
    sum_hubs_and_leaves,
    watch_hubs_and_leaves,
)

_MOST_TABULATED = 2e7


class _Scratch(NamedTuple):
    start: Floats
    level: Floats
    earlier: Floats  # the level one round before
    inflow: Floats
    before: Floats  # the sums one round before the last
    further: Floats  # and one round past it
    excess: Floats
    returning: Floats  # by round: the share of a leaf's stress that comes back to it
    overflow: Floats


class HubStepper(NamedTuple):
    """Matrices are transposed: a row is the source."""

    leaves: Leaves
    direct: Floats
    delayed: Floats
    responses: Floats  # rounds × hubs × hubs: the new hub stress so many rounds after a unit arrives at a hub
    sums: Floats  # rounds × hubs × sums: all that this unit has added by then
    seen: Floats  # rounds × hubs × watched agents: the same for their stress
    peak: Floats  # for each hub, the nearest that this unit brings any hub to its safe level
    rounds: int
    common: Rows
    aggregator: Aggregator

    @staticmethod
    def suits(split: Split) -> bool:
        return not split.linked.any() and len(split.hubs) ** 2 <= 4 * split.graph.links

    @staticmethod
    def of(split: Split, rounds: int, common: Rows, aggregator: Aggregator) -> "HubStepper":
        hubs = len(split.hubs)
        leaves = describe_leaves(split, np.ones(split.graph.size), aggregator)
        direct, delayed = floats(split.among_hubs().T.toarray()), floats(split.paths.T.toarray())
        watched = aggregator.watch.agents
        cells = rounds * hubs * max(hubs, len(watched))
        tabulate = len(common.values) == 0 and rounds <= 200 and cells <= _MOST_TABULATED
        responses = np.zeros((rounds + 1 if tabulate else 0, hubs, hubs))
        with np.errstate(over="ignore", invalid="ignore"):  # an overflow only turns the look-up off
            for lag in range(len(responses)):
                responses[lag] = responses[lag - 1] @ direct if lag else np.eye(hubs)
                if lag > 1:
                    responses[lag] += responses[lag - 2] @ delayed
            sums = responses @ aggregator.among(split.hubs).table()
            sums[1:] += responses[:-1] @ leaves.leaf_sums
            peak = np.nan_to_num((responses.sum(axis=0) / leaves.safe_level).max(axis=1, initial=0.0), nan=np.inf)
            seen = responses @ np.equal.outer(split.hubs, watched)
            seen[1:] += responses[:-1] @ split.from_hubs.matrix(hubs)[watched].toarray().T
            sums, seen = floats(sums.cumsum(axis=0)), floats(seen.cumsum(axis=0))
        return HubStepper(leaves, direct, delayed, responses, sums, seen, peak, rounds, common, aggregator)

    def solve(self, shocks: Rows) -> Outcomes:
        outcomes = Outcomes.blank(scenario_count(shocks), self.aggregator)
        hubs, width, rounds = len(self.direct), self.aggregator.width, len(self.responses) + 1
        scratch = _Scratch(
            start=np.zeros(hubs),
            level=np.zeros(hubs),
            earlier=np.zeros(hubs),
            inflow=np.zeros(hubs),
            before=np.zeros(width),
            further=np.zeros(width),
            excess=np.zeros(width),
            returning=np.zeros(rounds),
            overflow=np.zeros(rounds),
        )
        _run_each(self, shocks, outcomes, ActiveSet.blank(len(self.aggregator.cell)), scratch)
        return outcomes


@kernel
def _run_each(stepper: HubStepper, shocks: Rows, outcomes: Outcomes, active: ActiveSet, scratch: _Scratch) -> None:
    leaves = stepper.leaves
    for scenario in range(len(outcomes.finished)):
        sums, entry = outcomes.sums[scenario], shocks.starts[scenario]
        if (
            len(stepper.responses)
            and shocks.starts[scenario + 1] == entry + 1
            and shocks.values[entry] == 1.0
            and leaves.slot[shocks.columns[entry]] < 0
            and row_dot(leaves.to_hubs, shocks.columns[entry], stepper.peak) < 1
        ):
            _look_up(stepper, shocks.columns[entry], sums, scratch)
            _look_up_watched(stepper, shocks.columns[entry], outcomes.stress[scenario], scratch)
            outcomes.at_default[scenario] = 1
        else:
            clear(scratch.start)
            load_shock(leaves, stepper.common, 0, active, scratch.start)
            load_shock(leaves, shocks, scenario, active, scratch.start)
            outcomes.at_default[scenario] = _step(stepper, active, sums, outcomes.stress[scenario], scratch)
            deactivate_all(active)
        sums[-1] = scratch.before[-1]  # what arrives in the last round is not passed on
        loss = total_loss(stepper.aggregator, sums)
        outcomes.stopped[scenario] = total_loss(stepper.aggregator, scratch.further) - loss > NOTHING_MORE * loss
        outcomes.finished[scenario] = True


@sub_kernel
def _look_up(stepper: HubStepper, leaf: int, sums: Floats, scratch: _Scratch) -> None:
    to_hubs, returning, overflow = stepper.leaves.to_hubs, scratch.returning, scratch.overflow
    for round_ in range(2, stepper.rounds + 2):
        returning[round_] = 0.0
        for entry in range(to_hubs.starts[leaf], to_hubs.starts[leaf + 1]):
            response = stepper.responses[round_ - 2, to_hubs.columns[entry]]
            returning[round_] += to_hubs.values[entry] * row_dot(stepper.leaves.from_hubs, leaf, response)
        # The leaf is at default, so all that returns for the first time overflows.
        overflow[round_] = returning[round_]
        for earlier in range(2, round_ - 1):
            overflow[round_] -= overflow[earlier] * returning[round_ - earlier]
    if stepper.rounds > 1:
        _sum_responses(stepper, leaf, stepper.rounds - 1, scratch.before, scratch)
    _sum_responses(stepper, leaf, stepper.rounds, sums, scratch)
    _sum_responses(stepper, leaf, stepper.rounds + 1, scratch.further, scratch)


@sub_kernel
def _look_up_watched(stepper: HubStepper, leaf: int, stress: Floats, scratch: _Scratch) -> None:
    if len(stress) == 0:
        return
    to_hubs, rounds = stepper.leaves.to_hubs, stepper.rounds
    for entry in range(to_hubs.starts[leaf], to_hubs.starts[leaf + 1]):
        hub, share = to_hubs.columns[entry], to_hubs.values[entry]
        add_scaled(stepper.seen[rounds - 1, hub], share, stress)
        for round_ in range(2, rounds):
            add_scaled(stepper.seen[rounds - 1 - round_, hub], -share * scratch.overflow[round_], stress)
    if stepper.aggregator.watch.column[leaf] >= 0:
        stress[stepper.aggregator.watch.column[leaf]] += 1.0


@sub_kernel
def _sum_responses(stepper: HubStepper, leaf: int, rounds: int, sums: Floats, scratch: _Scratch) -> None:
    to_hubs, excess = stepper.leaves.to_hubs, scratch.excess
    clear(sums)
    clear(excess)
    for entry in range(to_hubs.starts[leaf], to_hubs.starts[leaf + 1]):
        hub, share = to_hubs.columns[entry], to_hubs.values[entry]
        add_scaled(stepper.sums[rounds - 1, hub], share, sums)
        for round_ in range(2, rounds):
            add_scaled(stepper.sums[rounds - 1 - round_, hub], share * scratch.overflow[round_], excess)
    for round_ in range(2, rounds + 1):
        accumulate(stepper.aggregator, leaf, scratch.overflow[round_], excess)
    subtract(sums, excess)


@sub_kernel
def _step(stepper: HubStepper, active: ActiveSet, sums: Floats, stress: Floats, scratch: _Scratch) -> int:
    leaves, start, inflow = stepper.leaves, scratch.start, scratch.inflow
    level, earlier = scratch.level, scratch.earlier
    copy_into(start, level)
    clear(earlier)
    at_default = round_ = still = 0
    while round_ <= stepper.rounds:
        round_ += 1
        if still > 2:  # nothing moves, so skip to the end
            round_ = max(round_, stepper.rounds - 1)
        hub_inflow(stepper, active, level, earlier, inflow)
        activate_capped_leaves(leaves, level, active, len(leaves.room))
        if round_ >= stepper.rounds - 1:
            target = sums
            if round_ < stepper.rounds:
                target = scratch.before
            elif round_ > stepper.rounds:
                target = scratch.further
            count = sum_hubs_and_leaves(
                leaves, stepper.aggregator, active, 0, start, inflow, level, target, scratch.excess
            )
            if round_ == stepper.rounds:
                at_default = count
                watch_hubs_and_leaves(leaves, stepper.aggregator.watch, active, start, inflow, level, stress)
        still += 1
        for hub in range(len(level)):
            earlier[hub] = level[hub]
            level[hub] = max(level[hub], min(1.0, start[hub] + inflow[hub]))
            if level[hub] != earlier[hub]:
                still = 0
    return at_default


@sub_kernel
def hub_inflow(stepper: HubStepper, active: ActiveSet, level: Floats, earlier: Floats, inflow: Floats) -> None:
    """All that has reached the hubs by the next round, from their levels in the last two."""
    clear(inflow)
    for hub in range(len(level)):
        if level[hub] != 0:
            add_scaled(stepper.direct[hub], level[hub], inflow)
        if earlier[hub] != 0:
            add_scaled(stepper.delayed[hub], earlier[hub], inflow)
    add_active_flow(stepper.leaves, active, earlier, inflow)
