"""One step of the map, for several scenarios side by side, on the hubs where it can be."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, indices
from knockon.engine.core.outcomes import scenario_count
from knockon.engine.core.split import FEW_HUBS, Split, padded
from knockon.engine.map.channels import Channel
from knockon.engine.map.rules import Rule
from knockon.support.untyped import Sparse


class Reduced(NamedTuple):
    """The agents that are kept, and V among them. It includes the paths through the leaves that are eliminated."""

    split: Split
    kept: Ints  # with the hubs first, if any leaf is eliminated
    place: Ints  # of each agent among those, or -1
    matrix: Sparse | Floats

    @staticmethod
    def whole(split: Split) -> "Reduced":
        everyone = indices(np.arange(split.graph.size))
        return Reduced(split, everyone, everyone, split.graph.matrix)

    @staticmethod
    def of(split: Split, passes_through: Mask, needed: Mask) -> "Reduced":
        """A leaf is eliminated if nothing can hit it, or if it passes on all that it takes and hubs cannot sink it."""
        size, most = split.graph.size, split.from_hubs.matrix(len(split.hubs)).sum(axis=1)
        eliminated = split.eliminated & ~needed & ((most == 0) | (passes_through & (most < 1 - 2 * TIE)))
        kept = indices(np.concatenate([split.hubs, np.flatnonzero(~eliminated & (split.slot < 0))]))
        place = places(kept, size)
        matrix = select(split.graph.hit_by, kept, place).matrix(len(kept)) + padded(
            split.through(eliminated), len(kept)
        )
        is_dense = len(kept) <= FEW_HUBS and 8 * matrix.nnz > len(kept) ** 2
        return Reduced(split, kept, place, matrix.toarray() if is_dense else matrix)


class ShockedLeaves(NamedTuple):
    """A row for each scenario's shock to an eliminated leaf. The matrices' columns are (kept agent, scenario)."""

    agents: Ints
    scenarios: Ints
    shocks: Floats
    from_hubs: Sparse
    to_hubs: Sparse

    @staticmethod
    def of(reduced: Reduced, agents: Ints, scenarios: Ints, shocks: Floats, count: int) -> "ShockedLeaves":
        def by_scenario(links: Rows) -> Sparse:
            own = select(links, agents, reduced.place[reduced.split.hubs])
            columns = own.columns * count + np.repeat(scenarios, np.diff(own.starts))
            return own._replace(columns=columns).matrix(len(reduced.kept) * count)

        split = reduced.split
        return ShockedLeaves(agents, scenarios, shocks, by_scenario(split.from_hubs), by_scenario(split.to_hubs))


class Step(NamedTuple):
    """It acts on a *point*, which has a column for each scenario: all that has arrived at each kept agent, and below
    that the state of each channel. The start of every scenario is the point 0."""

    reduced: Reduced
    rule: Rule
    channels: Sequence[Channel]
    start: Floats  # the stress of the kept agents
    income: Floats | None  # theirs
    leaves: ShockedLeaves

    @staticmethod
    def of(reduced: Reduced, rule: Rule, channels: Sequence[Channel], common: Floats, shocks: Rows) -> "Step":
        count, place = scenario_count(shocks), reduced.place[shocks.columns]
        scenarios, is_kept = np.repeat(np.arange(count), np.diff(shocks.starts)), place >= 0
        common = common[reduced.kept, None]
        start = sparse.coo_array((shocks.values[is_kept], (place[is_kept], scenarios[is_kept])), (len(common), count))
        apart = ~is_kept
        leaves = ShockedLeaves.of(reduced, shocks.columns[apart], scenarios[apart], shocks.values[apart], count)
        income = np.maximum(-common, 0.0) if (common < 0).any() else None
        return Step(reduced, rule, channels, np.minimum(common + start.toarray(), 1.0), income, leaves)

    def origin(self) -> Floats:
        return np.zeros((len(self.start) + sum(channel.width for channel in self.channels), self.start.shape[1]))

    def __call__(self, point: Floats) -> Floats:
        stress, image = self.stress(point), np.empty(point.shape)
        passed = self.passed(stress)
        image[: len(stress)] = self.reduced.matrix @ passed
        if len(self.leaves.agents):
            image[: len(stress)] += (self.passed_by_leaves(passed) @ self.leaves.to_hubs).reshape(stress.shape)
        for channel, agents, rows in self.each_channel():
            image[agents] += channel.stress_from(point[rows])
            image[rows] = channel.react(stress[agents], point[rows])
        return image

    def stress(self, point: Floats) -> Floats:
        return np.minimum(self.start + point[: len(self.start)], 1.0)

    def passed(self, stress: Floats) -> Floats:
        if self.income is not None:  # a loss that just uses up an income must not start a collapse, by rounding
            stress = np.where(stress > TIE * self.income, stress, 0.0)
        return self.rule.passed_on(stress, self.reduced.kept[:, None])

    def passed_by_leaves(self, passed: Floats) -> Floats:
        """What each shock to a leaf adds to what the matrix takes it to pass on."""
        leaves = self.leaves
        return self.rule.passed_on(np.minimum(leaves.shocks, 1 - leaves.from_hubs @ passed.ravel()), leaves.agents)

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
