"""Fire sales on top of any solver for the network: the losses from given prices are one more shock to it."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, indices, inner_kernel, kernel
from knockon.engine.core.lanes import each_times
from knockon.engine.core.linear import UnstableError, resolvent
from knockon.engine.core.market import Market
from knockon.engine.core.outcomes import Aggregator, Outcomes, Solve, accumulate_taken
from knockon.engine.one.prices import Guide, Search
from knockon.support.workers import spans

_NUDGE = 1e-7
_NO_SHOCK = Rows.of_one(np.zeros(0))


class Selling(NamedTuple):
    """The aggregator must watch every holder, and all who have income.

    `network` has the losses at `floor` in its common stress already.
    """

    network: Solve
    market: Market
    aggregator: Aggregator
    common: Floats  # without those losses
    floor: Floats  # discounts that every scenario is sure to reach
    counts_start: bool  # whether `network` counts what the shock itself passes on
    tolerance: float
    most_steps: int  # after which a scenario is `stopped`
    ceiling: Floats | None = None  # from which to search down, for the greatest fixed point
    least_closing: float = 0.0  # a slower spiral is `stopped` too, since it would magnify the error of `network`
    rest: Floats = np.zeros((0, 0))  # as for a `Guide`
    may_leap: bool = True  # only if stress is piecewise linear in the discounts

    def guided(self, block: int) -> "Selling":
        """With a guide, from a small fall in each price beyond the floor. That costs about a trial for each asset."""
        market, columns = self.market, self.aggregator.watch.column[self.market.holders]
        nudges, holders, moved = (
            np.where(self.floor > 0, _NUDGE * self.floor, 0.0),
            _Holders.of(self, columns),
            list[Floats](),
        )
        trials = self.floor + np.vstack([np.zeros(market.assets), np.diag(nudges)])
        for span in spans(len(trials), block):
            losses = each_times(market.holdings, trials[span])
            found = self.network(_with_marks(market, holders, _NO_SHOCK, np.zeros(len(losses), np.int32), losses))
            if not found.finished.all():
                return self
            sold = each_times(market.held_by, market.shares(found.stress[:, columns], losses))
            moved += map(market.discounts_for, sold)
        slope = np.maximum(np.array(moved[1:]) - moved[0], 0.0) / np.maximum(nudges, 1e-300)[:, None]
        try:
            return self._replace(rest=resolvent(slope)) if slope.any() else self
        except UnstableError:
            return self

    def solve(self, shocks: Rows) -> Outcomes:
        market, columns = self.market, self.aggregator.watch.column[self.market.holders]
        outcomes, holders = self.network(shocks), _Holders.of(self, columns)
        selling = outcomes.finished.copy()
        if self.ceiling is None:
            _keep_sellers(outcomes.stress, columns, market.triggers, selling)
        scenarios = indices(np.flatnonzero(selling))
        start = np.tile(self.floor if self.ceiling is None else self.ceiling, (len(scenarios), 1))
        search = Search.starting(
            start, len(columns), Guide(self.floor, self.rest), self.tolerance, self.ceiling is not None
        )
        if not self.may_leap:
            search.reach[:] = 1.0
        rows, earners = indices(np.arange(len(scenarios))), self.aggregator.watch.column[self.common < 0]
        for number in range(self.most_steps):
            if len(rows) == 0:
                break
            losses = each_times(market.holdings, search.trial[rows])
            if number == 0 and self.ceiling is None:
                found = outcomes.only(scenarios)
            else:
                found = self.network(_with_marks(market, holders, shocks, scenarios[rows], losses))
            stress = found.stress if holders.are_the_watched else np.take(found.stress, columns, axis=1)
            kinks = found.at_default + (found.stress[:, earners] > 0).sum(axis=1)
            done = search.advance(market, rows, stress, losses, kinks)
            is_last = number == self.most_steps - 1
            leaving = done | ~found.finished | is_last
            outcomes.put(scenarios[rows[leaving]], found._replace(stopped=found.stopped | ~done).only(leaving))
            rows = rows[~leaving]
        _count_marks(market, holders, self.aggregator, shocks, scenarios, search.losses, outcomes)
        outcomes.stopped[scenarios] |= (search.closing > 0) & (search.closing < self.least_closing)
        discounts = np.zeros((len(selling), market.assets))
        discounts[scenarios] = search.point
        return outcomes._replace(discounts=discounts)


class _Holders(NamedTuple):
    at_floor: Floats  # the stress that each has from the discounts at the floor
    room: Floats  # that each has before the shock and those discounts
    cap: Floats  # the same, after those discounts
    onward: Floats  # what a unit of its loss passes on, if the network does not count that
    column: Ints  # of each agent among the watched
    holder: Ints  # of each watched agent, or -1
    shock: Floats  # scratch space, which is zero between uses
    are_the_watched: bool

    @staticmethod
    def of(selling: Selling, columns: Ints) -> "_Holders":
        market, watch = selling.market, selling.aggregator.watch
        holder = np.full(len(watch.agents), -1, np.int32)
        holder[columns] = np.arange(len(columns))
        same = np.array_equal(watch.agents, market.holders)
        room, onward = 1 - selling.common[market.holders], selling.aggregator.onward[market.holders]
        onward = np.zeros(len(onward)) if selling.counts_start else onward
        at_floor = market.stress_from(selling.floor)
        return _Holders(at_floor, room, room - at_floor, onward, watch.column, holder, np.zeros(len(columns)), same)


@kernel
def _keep_sellers(stress: Floats, columns: Ints, triggers: Floats, selling: Mask) -> None:
    for scenario in range(len(selling)):
        sellers = 0
        for holder in range(len(columns)):
            sellers += stress[scenario, columns[holder]] > triggers[holder]
        selling[scenario] &= sellers > 0


def _with_marks(market: Market, holders: _Holders, shocks: Rows, scenarios: Ints, losses: Floats) -> Rows:
    """These scenarios' shocks, plus the holders' losses beyond those at the floor."""
    most = int(np.diff(shocks.starts)[scenarios].sum()) + len(scenarios) * len(market.holders)
    marked = Rows(np.zeros(len(scenarios) + 1, np.int32), np.empty(most, np.int32), np.empty(most))
    _mark(market, holders, shocks, scenarios, losses, marked)
    return Rows(marked.starts, marked.columns[: marked.starts[-1]], marked.values[: marked.starts[-1]])


@kernel
def _mark(market: Market, holders: _Holders, shocks: Rows, scenarios: Ints, losses: Floats, marked: Rows) -> None:
    count = 0
    for position, scenario in enumerate(scenarios):
        for entry in range(shocks.starts[scenario], shocks.starts[scenario + 1]):
            holder = _holder(holders, shocks.columns[entry])
            if holder >= 0:
                holders.shock[holder] = shocks.values[entry]
            else:
                marked.columns[count], marked.values[count] = shocks.columns[entry], shocks.values[entry]
                count += 1
        for holder, agent in enumerate(market.holders):
            stress = holders.shock[holder] + max(
                _marked(market, holder, losses[position]) - holders.at_floor[holder], 0.0
            )
            holders.shock[holder] = 0.0
            if stress > 0:
                marked.columns[count], marked.values[count] = agent, min(stress, max(holders.cap[holder], 1.0))
                count += 1
        marked.starts[position + 1] = count


@inner_kernel
def _holder(holders: _Holders, agent: int) -> int:
    column = holders.column[agent]
    return holders.holder[column] if column >= 0 else -1


@inner_kernel
def _marked(market: Market, holder: int, losses: Floats) -> float:
    return losses[holder] / market.buffer[holder] if market.buffer[holder] > 0 else 0.0


@kernel
def _count_marks(
    market: Market,
    holders: _Holders,
    aggregator: Aggregator,
    shocks: Rows,
    scenarios: Ints,
    losses: Floats,
    outcomes: Outcomes,
) -> None:
    """The network took them for part of the shock, and they are contagion."""
    for position, scenario in enumerate(scenarios):
        for entry in range(shocks.starts[scenario], shocks.starts[scenario + 1]):
            holder = _holder(holders, shocks.columns[entry])
            if holder >= 0:
                holders.shock[holder] = shocks.values[entry]
        own = outcomes.sums[scenario]
        for holder, agent in enumerate(market.holders):
            stress = _marked(market, holder, losses[position])
            taken = min(stress, max(holders.room[holder] - holders.shock[holder], 0.0))
            holders.shock[holder] = 0.0
            accumulate_taken(aggregator, agent, taken, own)
            outcomes.stress[scenario, holders.column[agent]] += stress - taken
            own[len(own) - 1] += market.buffer[holder] * stress + holders.onward[holder] * taken
