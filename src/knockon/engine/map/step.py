"""One step of the map, for several scenarios side by side, on the hubs where it can be."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, floats
from knockon.engine.map.calls import Calls
from knockon.engine.map.channels import Channel
from knockon.engine.map.reduced import Reduced
from knockon.engine.map.rules import Rule
from knockon.engine.map.shocks import SortedShocks


class Step(NamedTuple):
    """It acts on a *point*, which has a column for each scenario: all that has arrived at each kept agent, and below
    that the state of each channel. The start of every scenario is the point 0."""

    reduced: Reduced
    rule: Rule
    channels: Sequence[Channel]
    start: Floats  # the stress of the kept agents
    income: Floats | None  # theirs
    shocks: SortedShocks
    is_prompt: bool = False  # a channel's loss comes in the step in which agents react. The limit is the same

    @staticmethod
    def of(reduced: Reduced, rule: Rule, channels: Sequence[Channel], shocks: Rows, with_sums: bool = True) -> "Step":
        own, common = SortedShocks.of(reduced, rule, shocks, with_sums), reduced.common[reduced.kept, None]
        income = np.maximum(-common, 0.0) if (common < 0).any() else None
        return Step(reduced, rule, channels, floats(np.minimum(common + own.own.T, 1.0)), income, own)

    def origin(self) -> Floats:
        return np.zeros((len(self.start) + sum(channel.width for channel in self.channels), self.start.shape[1]))

    def __call__(self, point: Floats) -> Floats:
        stress, image = self.stress(point), np.empty(point.shape)
        image[: len(stress)] = self.shocks.arriving(self._passed(stress, point).T).T
        for channel, agents, rows in self.each_channel():
            image[rows] = channel.react(stress[agents], point[rows])
            image[agents] += channel.stress_from((image if self.is_prompt else point)[rows])
        return image

    def stress(self, point: Floats) -> Floats:
        return np.minimum(self.start + point[: len(self.start)], 1.0)

    def passed(self, point: Floats) -> Floats:
        return self._passed(self.stress(point), point)

    def _passed(self, stress: Floats, point: Floats) -> Floats:
        if (illiquid := self.illiquid(point)) is not None:
            stress = np.where(illiquid, 1.0, stress)
        if self.income is not None:  # a loss that just uses up an income must not start a collapse, by rounding
            stress = np.where(stress > TIE * self.income, stress, 0.0)
        return self.rule.passed_on(stress, self.reduced.kept[:, None])

    def illiquid(self, point: Floats) -> Mask | None:
        """Which kept agents could not meet a call for cash, if there are any calls."""
        for channel, agents, rows in self.each_channel():
            if isinstance(channel, Calls):
                illiquid = np.zeros(self.start.shape, np.bool_)
                illiquid[agents] = channel.illiquid(point[rows])
                return illiquid
        return None

    def by_channels(self, point: Floats) -> Floats:
        """The stress that their states bring each kept agent."""
        stress = np.zeros(self.start.shape)
        for channel, agents, rows in self.each_channel():
            stress[agents] += channel.stress_from(point[rows])
        return stress

    def each_channel(self) -> Iterator[tuple[Channel, Ints, slice]]:
        """With the rows of its agents, and of its state."""
        first = len(self.start)
        for channel in self.channels:
            yield channel, self.reduced.place[channel.agents], slice(first, first := first + channel.width)
