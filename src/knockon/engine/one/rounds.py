"""Whole rounds of any rule, visiting only the agents that pass stress on."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, clear, inner_kernel, kernel, row_dot
from knockon.engine.core.outcomes import Aggregator, Outcomes, Rule, accumulate_taken, scenario_count, total_loss

# A run cut short counts as converged if one more round would add no more than this share to its loss.
NOTHING_MORE = 1e-12
_BELOW_ROUNDING = 1e-17

_DIFFERENTIAL, _SINGLE_HIT, _THRESHOLD = int(Rule.DIFFERENTIAL), int(Rule.SINGLE_HIT), int(Rule.THRESHOLD)
_NONLINEAR = int(Rule.NONLINEAR)
SENDERS, TOUCHED, AT_DEFAULT = range(3)


class Frontier(NamedTuple):
    """A scenario between two rounds."""

    stress: Floats
    overflow: Floats  # what has arrived past default
    senders: Ints  # the agents that pass stress on in the next round
    sending: Floats  # and how much
    touched: Ints  # every agent with any stress, for a quick reset
    is_touched: Mask
    counts: Ints  # indexed by SENDERS, TOUCHED and AT_DEFAULT
    hit: Ints  # the rest is scratch space for one round
    is_hit: Mask
    inflow: Floats
    nonlinearity: float

    @staticmethod
    def blank(size: int, nonlinearity: float) -> "Frontier":
        return Frontier(
            stress=np.zeros(size),
            overflow=np.zeros(size),
            senders=np.empty(size, np.int32),
            sending=np.empty(size),
            touched=np.empty(size, np.int32),
            is_touched=np.zeros(size, np.bool_),
            counts=np.zeros(3, np.int64),
            hit=np.empty(size, np.int32),
            is_hit=np.zeros(size, np.bool_),
            inflow=np.zeros(size),
            nonlinearity=nonlinearity,
        )


class Stepper(NamedTuple):
    """Runs scenarios round by round, until nothing moves or the rounds are used up."""

    hits: Rows
    rule: int
    rounds: int
    common: Rows  # one row: the shock that every scenario shares
    aggregator: Aggregator
    nonlinearity: float
    to_the_end: bool  # so a scenario is finished only if nothing moves at all

    def solve(self, shocks: Rows) -> Outcomes:
        outcomes = Outcomes.blank(scenario_count(shocks), self.aggregator)
        _run_each(
            self,
            shocks,
            outcomes,
            Frontier.blank(len(self.aggregator.cell), self.nonlinearity),
            np.empty(self.aggregator.width),
        )
        return outcomes


@kernel
def _run_each(stepper: Stepper, shocks: Rows, outcomes: Outcomes, frontier: Frontier, further: Floats) -> None:
    for scenario in range(len(outcomes.finished)):
        sums = outcomes.sums[scenario]
        begin(stepper.rule, stepper.common, shocks, scenario, frontier)
        done = 0
        while frontier.counts[SENDERS] and done < stepper.rounds:
            advance(stepper.hits, stepper.rule, stepper.aggregator, frontier, sums)
            done += 1
        outcomes.at_default[scenario] = frontier.counts[AT_DEFAULT]
        for column, agent in enumerate(stepper.aggregator.watch.agents):
            outcomes.stress[scenario, column] = frontier.stress[agent] + frontier.overflow[agent]
        if stepper.to_the_end:
            outcomes.finished[scenario] = frontier.counts[SENDERS] == 0
            continue
        clear(further)
        advance(stepper.hits, stepper.rule, stepper.aggregator, frontier, further)
        outcomes.finished[scenario] = True
        loss = total_loss(stepper.aggregator, sums)
        outcomes.stopped[scenario] = total_loss(stepper.aggregator, further) > NOTHING_MORE * loss


@kernel
def begin(rule: int, common: Rows, shocks: Rows, scenario: int, frontier: Frontier) -> None:
    """Reset the frontier to the start of a scenario."""
    for agent in frontier.touched[: frontier.counts[TOUCHED]]:
        frontier.stress[agent], frontier.overflow[agent], frontier.is_touched[agent] = 0.0, 0.0, False
    frontier.counts[SENDERS] = frontier.counts[TOUCHED] = frontier.counts[AT_DEFAULT] = 0
    hit = _collect(common, 0, 1.0, frontier, 0)
    hit = _collect(shocks, scenario, 1.0, frontier, hit)
    for agent in frontier.hit[:hit]:
        _absorb(rule, agent, frontier)
        frontier.overflow[agent] = 0.0


@kernel
def advance(hits: Rows, rule: int, aggregator: Aggregator, frontier: Frontier, sums: Floats) -> None:
    """One round. What it adds is added to `sums`."""
    hit = 0
    for position in range(frontier.counts[SENDERS]):
        sender, sending = frontier.senders[position], frontier.sending[position]
        hit = _collect(hits, sender, sending, frontier, hit)
        sums[len(sums) - 1] += aggregator.onward[sender] * sending
    frontier.counts[SENDERS] = 0
    for agent in frontier.hit[:hit]:
        accumulate_taken(aggregator, agent, _absorb(rule, agent, frontier), sums)


@kernel
def advance_all(
    hit_by: Rows, rule: int, aggregator: Aggregator, frontier: Frontier, sent: Floats, sums: Floats
) -> None:
    """The same round, visiting every agent in order, which is quicker when most are passing stress on.

    Any inflow that is waiting in the frontier arrives with it.
    """
    clear(sent)
    for position in range(frontier.counts[SENDERS]):
        sender, sending = frontier.senders[position], frontier.sending[position]
        sent[sender] = sending
        sums[len(sums) - 1] += aggregator.onward[sender] * sending
    frontier.counts[SENDERS] = 0
    for agent in range(len(sent)):
        frontier.inflow[agent] += row_dot(hit_by, agent, sent)
    for agent in range(len(sent)):
        accumulate_taken(aggregator, agent, _absorb(rule, agent, frontier), sums)


@inner_kernel
def _collect(rows: Rows, row: int, scale: float, frontier: Frontier, hit: int) -> int:
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        agent = rows.columns[entry]
        frontier.inflow[agent] += scale * rows.values[entry]
        if not frontier.is_hit[agent]:
            frontier.is_hit[agent] = True
            frontier.hit[hit] = agent
            hit += 1
    return hit


@inner_kernel
def _absorb(rule: int, agent: int, frontier: Frontier) -> float:
    """Add an agent's inflow to its stress, queue what it passes on, and return the change."""
    before, change = frontier.stress[agent], frontier.inflow[agent]
    frontier.inflow[agent], frontier.is_hit[agent] = 0.0, False
    defaults = before + change >= 1 - TIE
    if defaults or before == 1.0:
        frontier.overflow[agent] += max(before + change - 1, 0.0)
    if before == 1.0 or change == 0.0:
        return 0.0
    if defaults:
        change = 1 - before
        frontier.counts[AT_DEFAULT] += 1
    frontier.stress[agent] = 1.0 if defaults else before + change
    first_hit = not frontier.is_touched[agent]
    if first_hit:
        frontier.is_touched[agent] = True
        frontier.touched[frontier.counts[TOUCHED]] = agent
        frontier.counts[TOUCHED] += 1
    sending = 0.0
    if rule == _DIFFERENTIAL or (rule == _SINGLE_HIT and first_hit):
        sending = change
    elif rule == _THRESHOLD and defaults:
        sending = 1.0
    elif rule == _NONLINEAR and change > _BELOW_ROUNDING * before:
        # The rise in s · e^(a(s − 1)), without subtracting the two levels: their rounding would echo for ever.
        steepness = frontier.nonlinearity
        sending = np.exp(steepness * (frontier.stress[agent] - 1)) * (change - before * np.expm1(-steepness * change))
    if sending != 0:
        frontier.senders[frontier.counts[SENDERS]] = agent
        frontier.sending[frontier.counts[SENDERS]] = sending
        frontier.counts[SENDERS] += 1
    return float(change)
