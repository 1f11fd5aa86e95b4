"""Fire sales: how much each holder sells, and what that does to prices."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Rows,
    floats,
    indices,
    inner_kernel,
    kernel,
)
from knockon.engine.core.lanes import each_times
from knockon.support.untyped import Sparse

AT_THE_LIMIT = 1e-12  # an excess below this share of the headroom is rounding, and must not start a sale


class Impact(IntEnum):
    SQRT = 0
    LINEAR = 1
    EXPONENTIAL = 2


_SQRT, _LINEAR = int(Impact.SQRT), int(Impact.LINEAR)


class Market(NamedTuple):
    """Arrays run over the holders, unless they say otherwise."""

    holders: Ints
    holdings: Rows  # × assets, at their starting prices
    held_by: Rows  # the same, by asset
    value: Floats  # of all of them
    buffer: Floats  # 0 for one that is in default from the start
    headroom: Floats  # how much more it could hold within its limit; below 0 if it must sell at once
    gearing: Floats  # how much of that a stress of 1 takes
    impact: int
    steepness: Floats  # for each asset: the discount is this times what is sold, or its root

    @staticmethod
    def of(
        holders: Ints, holdings: Sparse, limits: tuple[Floats, Floats, Floats], impact: Impact, steepness: Floats
    ) -> "Market":
        """`limits` are the buffer, the headroom and the gearing."""
        both_ways = Rows.of(holdings), Rows.of(holdings.T.tocsr())
        return Market(indices(holders), *both_ways, holdings.sum(axis=1), *limits, int(impact), floats(steepness))

    @property
    def assets(self) -> int:
        return len(self.steepness)

    @property
    def triggers(self) -> Floats:
        """The stress below which each sells nothing."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.fmin(self.headroom / self.gearing, 1 - 2 * TIE)

    def stress_from(self, discounts: Floats) -> Floats:
        """For each holder, and not capped. Discounts may have a column for each scenario."""
        loss = (self.holdings.matrix(self.assets) @ discounts).T
        return np.divide(loss, self.buffer, out=np.zeros_like(loss), where=self.buffer > 0).T

    def spread(self, values: Floats, size: int) -> Floats:
        """The holders' figures among all agents."""
        whole = np.zeros(size)
        whole[self.holders] = values
        return whole

    def respond(self, stress: Floats, discounts: Floats) -> tuple[Floats, Floats]:
        """From every agent's stress: the share that each holder sells, and the amount of each asset."""
        shares = self.shares(stress[None, self.holders], each_times(self.holdings, discounts[None]))[0]
        return shares, self.held_by.matrix(len(shares)) @ shares

    def shares(self, stress: Floats, losses: Floats) -> Floats:
        """What each holder sells, from its stress and its loss on its holdings. Each has a row for each scenario."""
        shares = np.empty(losses.shape)
        _each_share(self, floats(stress), losses, shares)
        return shares

    def discounts_for(self, sold: Floats, assets: Ints | None = None) -> Floats:
        """Of each asset in turn, or of these."""
        discounts = np.empty(len(sold))
        _each_discount(self, indices(np.arange(self.assets) if assets is None else assets), floats(sold), discounts)
        return discounts


@inner_kernel
def excess(market: Market, holder: int, stress: float) -> float:
    """How much it must sell to get back to its limit."""
    over = market.gearing[holder] * stress - market.headroom[holder]
    return over if over > AT_THE_LIMIT * market.headroom[holder] else 0.0


@inner_kernel
def share_to_sell(market: Market, holder: int, stress: float, worth: float, for_cash: float) -> float:
    """Of holdings that are now worth this much. One sale serves both its limit and its need for cash."""
    if stress >= 1 - TIE:
        return 1.0
    needed = max(excess(market, holder, stress), for_cash)
    return 0.0 if needed == 0 else needed / worth if needed < worth else 1.0


@kernel
def _each_share(market: Market, stress: Floats, losses: Floats, shares: Floats) -> None:
    for row in range(len(shares)):
        for holder in range(shares.shape[1]):
            worth = market.value[holder] - losses[row, holder]
            shares[row, holder] = share_to_sell(market, holder, stress[row, holder], worth, 0.0)


@inner_kernel
def discount(market: Market, asset: int, sold: float) -> float:
    if market.impact == _SQRT:
        return min(market.steepness[asset] * float(np.sqrt(sold)), 1.0)
    if market.impact == _LINEAR:
        return min(market.steepness[asset] * sold, 1.0)
    return -math.expm1(-market.steepness[asset] * sold)


@inner_kernel
def discount_slope(market: Market, asset: int, sold: float) -> float:
    level = discount(market, asset, sold)
    if level == 0 or level == 1:
        return 0.0
    if market.impact == _SQRT:
        return level / (2 * sold)
    return float(market.steepness[asset] * (1.0 if market.impact == _LINEAR else 1 - level))


@kernel
def _each_discount(market: Market, assets: Ints, sold: Floats, discounts: Floats) -> None:
    for position, asset in enumerate(assets):
        discounts[position] = discount(market, asset, sold[position])
