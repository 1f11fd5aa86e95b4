"""Calls for cash: runs, redemptions and withdrawn funding. They are met from cash, then holdings, then other assets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, floats, indices, kernel
from knockon.engine.core.market import Impact, Market, share_to_sell
from knockon.engine.core.outcomes import NOBODY
from knockon.engine.map.channels import Channel
from knockon.support.untyped import Sparse


class Cash(NamedTuple):
    """What each agent may be asked for, and how it can pay."""

    runnable: Floats
    run: Floats
    flight: Floats
    surplus: Floats
    haircut: Floats
    saleable: Floats
    buffer: Floats  # 0 for one that is in default from the start


class Met(NamedTuple):
    """Arrays have a column for each scenario."""

    state: Floats  # but for what the market does
    shares: Floats  # of its holdings, that each agent sells
    paid: Floats  # by each, out of cash and other assets


class Calls(NamedTuple):
    """The state has a block of each agent's loss on other assets, one of its loss on holdings, and one of 1 for each
    that is illiquid. Then come the assets' discounts.

    One sale serves both a call and a limit on leverage, so fire sales are part of this channel where both are on.
    """

    agents: Ints
    cash: Cash  # of those
    withdrawals: Sparse  # borrowers × lenders among them: what the lender's failure withdraws
    market: Market | None
    holder: Ints  # each one's place among the market's holders, or -1
    holdings: Sparse  # them × assets
    held_by: Sparse
    sizes: Floats  # of the run in each scenario, or in all, as multiples of that in `cash`

    @staticmethod
    def of(cash: Cash, withdrawals: Sparse, market: Market | None = None) -> "Calls":
        """From figures for all agents. Only those who can be called, can withdraw or hold assets take part."""
        known = market or _NO_MARKET
        takes_part = (cash.runnable > 0) & ((cash.run > 0) | (cash.flight > 0))
        takes_part[np.concatenate([*withdrawals.nonzero(), known.holders])] = True
        agents = indices(np.flatnonzero(takes_part))
        own, holder = Cash._make(floats(each[agents]) for each in cash), places(known.holders, len(takes_part))[agents]
        held = known.holdings.matrix(known.assets).tocoo()
        rows = places(agents, len(takes_part))[known.holders[held.row]]
        holdings = sparse.csr_array((held.data, (rows, held.col)), (len(agents), known.assets))
        among = withdrawals[agents][:, agents]
        return Calls(agents, own, among, market, holder, holdings, holdings.T.tocsr(), np.ones(1))

    @property
    def width(self) -> int:
        return 3 * len(self.agents) + (self.market or _NO_MARKET).assets

    def _block(self, number: int) -> slice:
        return slice(number * len(self.agents), (number + 1) * len(self.agents))

    def discounts(self, state: Floats) -> Floats:
        return state[3 * len(self.agents) :]

    def illiquid(self, state: Floats) -> Mask:
        return state[self._block(_ILLIQUID)] > 0

    def stress_from_cash(self, state: Floats) -> Floats:
        return self._in_buffers(state[self._block(_HAIRCUTS)])

    def stress_from(self, state: Floats) -> Floats:
        return self._in_buffers(state[self._block(_HAIRCUTS)] + state[self._block(_MARKS)])

    def _in_buffers(self, losses: Floats) -> Floats:
        return losses / np.where(self.cash.buffer > 0, self.cash.buffer, np.inf)[:, None]

    def react(self, stress: Floats, state: Floats) -> Floats:
        following, shares, _ = self._meet(stress, state[self._block(_MARKS)], self.illiquid(state))
        if self.market is not None:
            sold, assets = self.held_by @ shares, np.repeat(np.arange(self.market.assets), stress.shape[1])
            self.discounts(following)[:] = self.market.discounts_for(sold.ravel(), assets).reshape(sold.shape)
            following[self._block(_MARKS)] = self.holdings @ self.discounts(following)
        return following

    def at_the_end(self, stress: Floats, discounts: Floats | None, failed: Mask) -> Met:
        """Of one scenario, from every agent's stress."""
        marks = self.holdings @ (np.zeros(0) if discounts is None else discounts)
        return self._meet(stress[self.agents, None], marks[:, None], failed[self.agents, None])

    def _meet(self, stress: Floats, marks: Floats, illiquid: Mask) -> Met:
        count, market = stress.shape[1], self.market or _NO_MARKET
        met = Met(np.zeros((self.width, count)), *np.zeros((2, *stress.shape)))
        if self.withdrawals.nnz:
            met.paid[:] = self.withdrawals @ (illiquid | (stress >= 1 - TIE))
        sizes = floats(np.broadcast_to(self.sizes, count))
        _meet_each(self.cash, market, self.holder, sizes, floats(stress), floats(marks), met)
        return met


_HAIRCUTS, _MARKS, _ILLIQUID = range(3)
_NO_MARKET = Market.of(NOBODY, sparse.csr_array((0, 0)), (np.zeros(0),) * 3, Impact.LINEAR, np.zeros(0))


@kernel
def _meet_each(
    cash: Cash, market: Market, holders: Ints, sizes: Floats, stress: Floats, marks: Floats, met: Met
) -> None:
    """`met.paid` comes with what lenders withdraw. Rounding must not settle a tie, so a tiny shortage is none."""
    size = len(holders)
    for agent in range(size):
        holder, haircut, saleable = holders[agent], cash.haircut[agent], cash.saleable[agent]
        value, can_raise = market.value[holder] if holder >= 0 else 0.0, (1 - haircut) * saleable
        for column in range(len(sizes)):
            own = stress[agent, column]
            leaving = min(sizes[column] * cash.run[agent] + cash.flight[agent] * max(own, 0.0), 1.0)
            call = cash.runnable[agent] * leaving + met.paid[agent, column]
            short = call - cash.surplus[agent] if call - cash.surplus[agent] > TIE * call else 0.0
            worth = max(value - marks[agent, column], 0.0)
            left = short - worth if short - worth > TIE * call else 0.0
            met.paid[agent, column] = call - short + left
            if left > 0:
                met.state[agent, column] = haircut * (left / (1 - haircut) if left < can_raise else saleable)
                met.state[_ILLIQUID * size + agent, column] = 1.0 if left - can_raise > TIE * call else 0.0
            if holder >= 0:
                met.shares[agent, column] = share_to_sell(market, holder, own, worth, short)


def calls_among(channels: Sequence[Channel]) -> Calls | None:
    return next((channel for channel in channels if isinstance(channel, Calls)), None)
