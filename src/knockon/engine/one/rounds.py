"""Whole rounds of any rule, visiting only the agents that pass stress on."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, clear, inner_kernel, kernel, row_dot
from knockon.engine.core.outcomes import Meter, Outcomes, Rule, record, scenario_count

# Only the non-linear rule can need more, and only on the very edge of a tipping point. It then reports `stopped`.
MOST_ROUNDS = 5_000_000
# A run cut short counts as converged if one more round would add no more than this share to its loss.
NOTHING_MORE = 1e-12
_BELOW_ROUNDING = 1e-17

_DIFFERENTIAL, _SINGLE_HIT, _THRESHOLD = int(Rule.DIFFERENTIAL), int(Rule.SINGLE_HIT), int(Rule.THRESHOLD)
_NONLINEAR = int(Rule.NONLINEAR)
SENDERS, TOUCHED, AT_DEFAULT = range(3)


class Front(NamedTuple):
    """A scenario between two rounds."""

    stress: Floats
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
    def blank(size: int, nonlinearity: float) -> "Front":
        return Front(
            stress=np.zeros(size),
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
    meter: Meter
    nonlinearity: float = 0.0

    def solve(self, shocks: Rows) -> Outcomes:
        outcomes = Outcomes.blank(scenario_count(shocks), self.meter)
        _run_each(
            self, shocks, outcomes, Front.blank(len(self.meter.cell), self.nonlinearity), np.empty(self.meter.width)
        )
        return outcomes


@kernel
def _run_each(stepper: Stepper, shocks: Rows, outcomes: Outcomes, front: Front, further: Floats) -> None:
    for scenario in range(len(outcomes.finished)):
        readings = outcomes.readings[scenario]
        begin(stepper.rule, stepper.common, shocks, scenario, front)
        done = 0
        while front.counts[SENDERS] and done < stepper.rounds:
            advance(stepper.hits, stepper.rule, stepper.meter, front, readings)
            done += 1
        outcomes.at_default[scenario] = front.counts[AT_DEFAULT]
        clear(further)
        advance(stepper.hits, stepper.rule, stepper.meter, front, further)
        outcomes.finished[scenario] = further[-1] <= NOTHING_MORE * readings[-1]


@kernel
def begin(rule: int, common: Rows, shocks: Rows, scenario: int, front: Front) -> None:
    """Reset the front to the start of a scenario."""
    for agent in front.touched[: front.counts[TOUCHED]]:
        front.stress[agent], front.is_touched[agent] = 0.0, False
    front.counts[SENDERS] = front.counts[TOUCHED] = front.counts[AT_DEFAULT] = 0
    hit = _collect(common, 0, 1.0, front, 0)
    hit = _collect(shocks, scenario, 1.0, front, hit)
    for agent in front.hit[:hit]:
        _absorb(rule, agent, front)


@kernel
def advance(hits: Rows, rule: int, meter: Meter, front: Front, readings: Floats) -> None:
    """One round. What it adds is added to `readings`."""
    hit = 0
    for position in range(front.counts[SENDERS]):
        hit = _collect(hits, front.senders[position], front.sending[position], front, hit)
    front.counts[SENDERS] = 0
    for agent in front.hit[:hit]:
        record(meter, agent, _absorb(rule, agent, front), readings)


@kernel
def advance_all(hit_by: Rows, rule: int, meter: Meter, front: Front, sent: Floats, readings: Floats) -> None:
    """The same round, visiting every agent in order, which is quicker when most are passing stress on."""
    clear(sent)
    for position in range(front.counts[SENDERS]):
        sent[front.senders[position]] = front.sending[position]
    front.counts[SENDERS] = 0
    for agent in range(len(sent)):
        front.inflow[agent] = row_dot(hit_by, agent, sent)
    for agent in range(len(sent)):
        record(meter, agent, _absorb(rule, agent, front), readings)


@inner_kernel
def _collect(rows: Rows, row: int, scale: float, front: Front, hit: int) -> int:
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        agent = rows.columns[entry]
        front.inflow[agent] += scale * rows.values[entry]
        if not front.is_hit[agent]:
            front.is_hit[agent] = True
            front.hit[hit] = agent
            hit += 1
    return hit


@inner_kernel
def _absorb(rule: int, agent: int, front: Front) -> float:
    """Add an agent's inflow to its stress, queue what it passes on, and return the change."""
    before, change = front.stress[agent], front.inflow[agent]
    front.inflow[agent], front.is_hit[agent] = 0.0, False
    if before == 1.0 or change == 0.0:
        return 0.0
    defaults = before + change >= 1 - TIE
    if defaults:
        change = 1 - before
        front.counts[AT_DEFAULT] += 1
    front.stress[agent] = 1.0 if defaults else before + change
    first_hit = not front.is_touched[agent]
    if first_hit:
        front.is_touched[agent] = True
        front.touched[front.counts[TOUCHED]] = agent
        front.counts[TOUCHED] += 1
    sending = 0.0
    if rule == _DIFFERENTIAL or (rule == _SINGLE_HIT and first_hit):
        sending = change
    elif rule == _THRESHOLD and defaults:
        sending = 1.0
    elif rule == _NONLINEAR and change > _BELOW_ROUNDING * before:
        # The rise in s · e^(a(s − 1)), without subtracting the two levels: their rounding would echo for ever.
        steepness = front.nonlinearity
        sending = np.exp(steepness * (front.stress[agent] - 1)) * (change - before * np.expm1(-steepness * change))
    if sending != 0:
        front.senders[front.counts[SENDERS]] = agent
        front.sending[front.counts[SENDERS]] = sending
        front.counts[SENDERS] += 1
    return float(change)
