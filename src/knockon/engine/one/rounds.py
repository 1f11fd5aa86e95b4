"""Whole rounds of the four rules that are compiled, visiting only the agents that pass stress on."""

import math
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, clear, inner_kernel, kernel, row_dot, sub_kernel
from knockon.engine.core.outcomes import (
    NOTHING_MORE,
    Aggregator,
    Outcomes,
    accumulate_taken,
    scenario_count,
    subtract,
    total_loss,
)
from knockon.engine.map.rules import Differential, NonLinear, Rule, SingleHit, Threshold
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.folded import BELOW_ROUNDING, Folded, Folds, fold, leave_out, pass_to_folded

NONLINEAR_ROUNDS = 2000  # nearly every scenario has ended by then. The general solver takes the rest

_DIFFERENTIAL, _SINGLE_HIT, _THRESHOLD, _NONLINEAR, SENDS_NOTHING = range(5)
CODES = {Differential: _DIFFERENTIAL, SingleHit: _SINGLE_HIT, Threshold: _THRESHOLD, NonLinear: _NONLINEAR}
SENDERS, TOUCHED, AT_DEFAULT = range(3)


def steepness_of(rule: Rule) -> float:
    return rule.steepness if isinstance(rule, NonLinear) else 0.0


def most_rounds(dynamics: Dynamics) -> int:
    """Under the single hit and the threshold, each agent passes stress on once."""
    return dynamics.rounds or (NONLINEAR_ROUNDS if isinstance(dynamics.rule, NonLinear) else len(dynamics.common) + 1)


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
    income: Floats  # as `Dynamics` has it

    @staticmethod
    def blank(size: int, nonlinearity: float, income: Floats) -> "Frontier":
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
            income=income,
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
    folded: Folded  # `hits` has no links to these
    income: Floats

    @staticmethod
    def of(dynamics: Dynamics, aggregator: Aggregator) -> "Stepper":
        split, rule, common = dynamics.split, dynamics.rule, dynamics.common
        hits, folded = split.graph.hits, Folded.none()
        if isinstance(rule, SingleHit | NonLinear) and not dynamics.has_income:
            hits, folded = fold(split, steepness_of(rule), common, aggregator)
        return Stepper(
            hits=hits,
            rule=CODES[type(rule)],
            rounds=most_rounds(dynamics),
            common=Rows.of_one(common),
            aggregator=aggregator,
            nonlinearity=steepness_of(rule),
            to_the_end=dynamics.rounds is None,
            folded=folded,
            income=dynamics.income,
        )

    def solve(self, shocks: Rows) -> Outcomes:
        outcomes = Outcomes.blank(scenario_count(shocks), self.aggregator)
        _run_each(
            self,
            shocks,
            outcomes,
            Frontier.blank(len(self.aggregator.cell), self.nonlinearity, self.income),
            Folds.blank(self.folded, self.aggregator.width),
            np.empty(self.aggregator.width),
        )
        return outcomes


@kernel
def _run_each(
    stepper: Stepper, shocks: Rows, outcomes: Outcomes, frontier: Frontier, folds: Folds, further: Floats
) -> None:
    for scenario in range(len(outcomes.finished)):
        sums = outcomes.sums[scenario]
        begin(stepper.rule, stepper.common, shocks, scenario, frontier)
        _unfold(stepper.folded, shocks, scenario, folds)
        done = 0
        while (frontier.counts[SENDERS] or folds.counts[1]) and done < stepper.rounds:
            _step(stepper, frontier, folds, sums)
            done += 1
        if folds.counts[0]:
            subtract(sums, folds.twice)
        outcomes.at_default[scenario] = frontier.counts[AT_DEFAULT]
        for column, agent in enumerate(stepper.aggregator.watch.agents):
            outcomes.stress[scenario, column] = frontier.stress[agent] + frontier.overflow[agent]
        if stepper.to_the_end:
            outcomes.finished[scenario] = frontier.counts[SENDERS] == folds.counts[1] == 0
            continue
        clear(further)
        clear(folds.twice)
        _step(stepper, frontier, folds, further)
        subtract(further, folds.twice)
        outcomes.finished[scenario] = True
        loss = total_loss(stepper.aggregator, sums)
        outcomes.stopped[scenario] = total_loss(stepper.aggregator, further) > NOTHING_MORE * loss


@inner_kernel
def _unfold(folded: Folded, shocks: Rows, scenario: int, folds: Folds) -> None:
    if len(folded.is_folded):
        clear(folds.passed)
        clear(folds.coming)
        clear(folds.twice)
        folds.counts[0] = folds.counts[1] = 0
        for agent in shocks.columns[shocks.starts[scenario] : shocks.starts[scenario + 1]]:
            folds.unfolded[folds.counts[0]] = agent
            folds.counts[0] += folded.is_folded[agent]


@inner_kernel
def _step(stepper: Stepper, frontier: Frontier, folds: Folds, sums: Floats) -> None:
    hit = _move_folded(stepper, frontier, folds, sums) if len(stepper.folded.is_folded) else 0
    advance(stepper.hits, stepper.rule, stepper.aggregator, frontier, hit, sums)


@sub_kernel
def _move_folded(stepper: Stepper, frontier: Frontier, folds: Folds, sums: Floats) -> int:
    """Their part in the round that is about to be run. Returns how many agents that hits."""
    folded, aggregator, hit = stepper.folded, stepper.aggregator, 0
    for hub, agent in enumerate(folded.hubs):
        if folds.coming[hub] > 0:
            hit = _add_inflow(agent, folds.coming[hub], frontier, hit)
    sums[len(sums) - 1] += max(folds.coming[len(folded.hubs)], 0.0)
    clear(folds.coming)
    clear(folds.sent)
    folds.counts[1] = 0
    for position in range(frontier.counts[SENDERS]):
        if folded.slot[frontier.senders[position]] >= 0:
            pass_to_folded(folded, folds, folded.slot[frontier.senders[position]], frontier.sending[position], sums)
    for leaf in folds.unfolded[: folds.counts[0]]:
        hub, share = (
            folded.from_hubs.columns[folded.from_hubs.starts[leaf]],
            folded.from_hubs.values[folded.from_hubs.starts[leaf]],
        )
        if folds.sent[hub] > 0:
            change = passed = share * folds.sent[hub]
            if stepper.rule == _NONLINEAR:
                passed = _rise(frontier.nonlinearity, share * folds.passed[hub] - change, change)
            hit = _add_inflow(leaf, change, frontier, hit)
            accumulate_taken(aggregator, leaf, change, folds.twice)
            leave_out(folded, folds, leaf, passed, aggregator.onward[leaf])
    return hit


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
def advance(hits: Rows, rule: int, aggregator: Aggregator, frontier: Frontier, hit: int, sums: Floats) -> None:
    """One round, in which so many agents are `hit` already. What it adds is added to `sums`."""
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
        hit = _add_inflow(rows.columns[entry], scale * rows.values[entry], frontier, hit)
    return hit


@inner_kernel
def _add_inflow(agent: int, inflow: float, frontier: Frontier, hit: int) -> int:
    frontier.inflow[agent] += inflow
    if not frontier.is_hit[agent]:
        frontier.is_hit[agent] = True
        frontier.hit[hit] = agent
        hit += 1
    return hit


@inner_kernel
def _rise(steepness: float, before: float, change: float) -> float:
    """In s · e^(a(s − 1)), without subtracting the two levels: their rounding would echo for ever."""
    return math.exp(steepness * (before + change - 1)) * (change - before * math.expm1(-steepness * change))


@inner_kernel
def _felt_by_others(stress: float, income: float) -> float:
    """Others feel nothing while what is left of its income keeps the stress below 0. Gains beyond that do travel."""
    return stress if stress > TIE * income else min(stress + income, 0.0)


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
    if not frontier.is_touched[agent]:
        frontier.is_touched[agent] = True
        frontier.touched[frontier.counts[TOUCHED]] = agent
        frontier.counts[TOUCHED] += 1
    felt, sending = change, 0.0
    if len(frontier.income) and frontier.income[agent] > 0 and min(before, before + change) < 0:
        before = _felt_by_others(before, frontier.income[agent])
        felt = _felt_by_others(frontier.stress[agent], frontier.income[agent]) - before
    if rule == _DIFFERENTIAL or (rule == _SINGLE_HIT and before == 0):
        sending = felt
    elif rule == _THRESHOLD and defaults:
        sending = 1.0
    elif rule == _NONLINEAR and felt > BELOW_ROUNDING * before:
        sending = _rise(frontier.nonlinearity, before, felt)
    if sending != 0:
        frontier.senders[frontier.counts[SENDERS]] = agent
        frontier.sending[frontier.counts[SENDERS]] = sending
        frontier.counts[SENDERS] += 1
    return float(change)
