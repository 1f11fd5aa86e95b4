"""Channels: losses that reach agents by some other way than V."""

from typing import NamedTuple, Protocol

import numpy as np

from knockon.engine.core.kernel import Floats, Ints
from knockon.engine.core.market import Market


class Channel(Protocol):
    """It has a state, such as discounts, which starts at 0. Agents react in one round, and the losses come in the next.

    Arrays have a column for each scenario. Both methods must be monotone: more stress or state never gives less.
    """

    @property
    def agents(self) -> Ints:
        """Those who react, or lose."""

    @property
    def width(self) -> int:
        """How many numbers the state has."""

    def react(self, stress: Floats, state: Floats) -> Floats:
        """The next state, from the stress of `agents`."""

    def stress_from(self, state: Floats) -> Floats:
        """What that state costs each of `agents`, as a share of its buffer and not capped."""


class FireSales(NamedTuple):
    """The state is each asset's discount."""

    market: Market

    @property
    def agents(self) -> Ints:
        return self.market.holders

    @property
    def width(self) -> int:
        return self.market.assets

    def react(self, stress: Floats, state: Floats) -> Floats:
        market = self.market
        shares = market.shares(stress.T, np.ascontiguousarray((market.holdings.matrix(self.width) @ state).T))
        sold = market.held_by.matrix(len(stress)) @ shares.T
        assets = np.repeat(np.arange(self.width), sold.shape[1])
        return market.discounts_for(sold.ravel(), assets).reshape(sold.shape)

    def stress_from(self, state: Floats) -> Floats:
        return self.market.stress_from(state)
