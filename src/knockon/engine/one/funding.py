"""The funding cascade: those who fail also withdraw their short-term lending, and a borrower must sell to repay it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, clear, inner_kernel, kernel
from knockon.engine.core.outcomes import (
    NOTHING_MORE,
    Aggregator,
    Outcomes,
    Watch,
    accumulate_taken,
    scenario_count,
    total_loss,
    total_risk,
)

_SENT, _FAILED, _TOUCHED = range(3)


class Funding(NamedTuple):
    withdrawals: Rows  # row j: the amount that j's failure withdraws from each borrower
    surplus: Floats
    haircut: Floats
    saleable: Floats
    buffer: Floats


class Cascade(NamedTuple):
    """A scenario between two rounds."""

    stress: Floats
    overflow: Floats  # what has arrived past default
    withdrawn: Floats
    by_sales: Floats  # the stress that selling has cost, not capped
    failed: Mask
    order: Ints  # of failure; the first counts[_SENT] have passed it on
    touched: Ints
    is_touched: Mask
    counts: Ints

    @staticmethod
    def blank(size: int) -> "Cascade":
        return Cascade(
            stress=np.zeros(size),
            overflow=np.zeros(size),
            withdrawn=np.zeros(size),
            by_sales=np.zeros(size),
            failed=np.zeros(size, np.bool_),
            order=np.empty(size, np.int32),
            touched=np.empty(size, np.int32),
            is_touched=np.zeros(size, np.bool_),
            counts=np.zeros(3, np.int64),
        )


class FundingStepper(NamedTuple):
    hits: Rows
    funding: Funding
    rounds: int
    common: Rows  # one row: the shock that every scenario shares
    aggregator: Aggregator

    def solve(self, shocks: Rows) -> Outcomes:
        outcomes = Outcomes.blank(scenario_count(shocks), self.aggregator)
        outcomes = outcomes._replace(illiquid=np.zeros(outcomes.stress.shape, np.bool_))
        _run_each(self, shocks, outcomes, Cascade.blank(len(self.aggregator.cell)), np.empty(self.aggregator.width))
        return outcomes

    def each_round(self, shock: Rows) -> Iterator[tuple[Mask, Cascade]]:
        """Who has passed their failure on, and the state after that round. There is always a first round."""
        cascade, sums = Cascade.blank(len(self.aggregator.cell)), np.zeros(self.aggregator.width)
        _begin(self, shock, 0, cascade, sums)
        while True:
            passed = cascade.failed.copy()
            _advance(self, cascade, sums)
            yield passed, cascade
            if cascade.counts[_SENT] == cascade.counts[_FAILED]:
                return


@kernel
def _run_each(stepper: FundingStepper, shocks: Rows, outcomes: Outcomes, cascade: Cascade, further: Floats) -> None:
    aggregator, counts = stepper.aggregator, cascade.counts
    for scenario in range(len(outcomes.finished)):
        sums, done = outcomes.sums[scenario], 0
        _begin(stepper, shocks, scenario, cascade, further)
        while counts[_SENT] < counts[_FAILED] and done < stepper.rounds:
            _advance(stepper, cascade, sums)
            done += 1
            if done == 1:
                outcomes.first_round[scenario] = total_risk(aggregator, sums)
        failed = counts[_FAILED]
        outcomes.at_default[scenario], outcomes.finished[scenario] = failed, True
        if len(aggregator.watch.agents):
            _watch(aggregator.watch, cascade, outcomes.stress[scenario], outcomes.illiquid[scenario])
        if counts[_SENT] < failed:
            clear(further)
            _advance(stepper, cascade, further)
            loses_more = total_loss(aggregator, further) > NOTHING_MORE * total_loss(aggregator, sums)
            outcomes.stopped[scenario] = loses_more or counts[_FAILED] > failed


@inner_kernel
def _watch(watch: Watch, cascade: Cascade, stress: Floats, illiquid: Mask) -> None:
    for agent in cascade.touched[: cascade.counts[_TOUCHED]]:
        column = watch.column[agent]
        if column >= 0:
            stress[column] = cascade.stress[agent] + cascade.overflow[agent]
            illiquid[column] = cascade.failed[agent] & (cascade.stress[agent] < 1)


@kernel
def _begin(stepper: FundingStepper, shocks: Rows, scenario: int, cascade: Cascade, unused_sums: Floats) -> None:
    for agent in cascade.touched[: cascade.counts[_TOUCHED]]:
        cascade.stress[agent] = cascade.overflow[agent] = cascade.withdrawn[agent] = cascade.by_sales[agent] = 0.0
        cascade.failed[agent] = cascade.is_touched[agent] = False
    cascade.counts[_SENT] = cascade.counts[_FAILED] = cascade.counts[_TOUCHED] = 0
    for rows, row in ((stepper.common, 0), (shocks, scenario)):
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            _take(stepper.aggregator, rows.columns[entry], rows.values[entry], False, cascade, unused_sums)
            cascade.overflow[rows.columns[entry]] = 0.0


@kernel
def _advance(stepper: FundingStepper, cascade: Cascade, sums: Floats) -> None:
    """One round: all who failed in the last one pass it on."""
    hits, funding, aggregator = stepper.hits, stepper.funding, stepper.aggregator
    first, last = cascade.counts[_SENT], cascade.counts[_FAILED]
    cascade.counts[_SENT] = last
    for sender in cascade.order[first:last]:
        sums[len(sums) - 1] += aggregator.onward[sender]
        for entry in range(hits.starts[sender], hits.starts[sender + 1]):
            _take(aggregator, hits.columns[entry], hits.values[entry], False, cascade, sums)
        for entry in range(funding.withdrawals.starts[sender], funding.withdrawals.starts[sender + 1]):
            agent = funding.withdrawals.columns[entry]
            cascade.withdrawn[agent] += funding.withdrawals.values[entry]
            loss, is_illiquid = _sale(funding, agent, cascade.withdrawn[agent])
            more = loss / funding.buffer[agent] - cascade.by_sales[agent]
            cascade.by_sales[agent] = loss / funding.buffer[agent]
            sums[len(sums) - 1] += more * funding.buffer[agent]
            _take(aggregator, agent, more, is_illiquid, cascade, sums)


@inner_kernel
def _sale(funding: Funding, agent: int, withdrawn: float) -> tuple[float, bool]:
    """The loss on raising this much cash, and whether it cannot be raised. Rounding must not settle a tie."""
    haircut, saleable, short = funding.haircut[agent], funding.saleable[agent], withdrawn - funding.surplus[agent]
    if short <= TIE * withdrawn:
        return 0.0, False
    return haircut * min(short / (1 - haircut), saleable), short - (1 - haircut) * saleable > TIE * withdrawn


@inner_kernel
def _take(aggregator: Aggregator, agent: int, stress: float, is_illiquid: bool, cascade: Cascade, sums: Floats) -> None:
    if not cascade.is_touched[agent]:
        cascade.is_touched[agent] = True
        cascade.touched[cascade.counts[_TOUCHED]] = agent
        cascade.counts[_TOUCHED] += 1
    before = cascade.stress[agent]
    is_insolvent = before + stress >= 1 - TIE
    cascade.stress[agent] = 1.0 if is_insolvent else before + stress
    if is_insolvent:
        cascade.overflow[agent] += max(before + stress - 1, 0.0)
    accumulate_taken(aggregator, agent, 1 - before if is_insolvent else stress, sums)
    if (is_insolvent or is_illiquid) and not cascade.failed[agent]:
        cascade.failed[agent] = True
        cascade.order[cascade.counts[_FAILED]] = agent
        cascade.counts[_FAILED] += 1
