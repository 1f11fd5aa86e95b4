"""One group's shock at many levels, side by side on a register's hubs.

All levels shock the same leaves, so each leaf's links are read once for them all.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, add_scaled, entries_of, floats, kernel, unsigned
from knockon.engine.core.lanes import LANES, aligned_zeros, row_times
from knockon.engine.core.mixing import mix
from knockon.engine.map.open_leaves import OpenLeaves
from knockon.engine.one.hub_iteration import HubIteration


class UnsettledError(ArithmeticError):
    """The network is too near critical for these steps."""


class Points(NamedTuple):
    """A row for each level."""

    level: Floats
    arrived: Floats  # at each hub, and not capped

    def take(self, rows: Ints | slice) -> "Points":
        return Points(self.level[rows], self.arrived[rows])

    def towards(self, other: "Points", share: Floats) -> "Points":
        level = self.level + share * (other.level - self.level)
        return Points(level, self.arrived + share[:, None] * (other.arrived - self.arrived))


class Group(NamedTuple):
    """Its figures are for a shock of level 1."""

    iteration: HubIteration  # which watches nobody
    own: Floats  # to each hub
    by_leaves: Floats  # what the shocked leaves would bring each hub, if none had a cap
    weight: Floats  # of those leaves, by cell
    leaves: OpenLeaves  # that are capped at level 1
    earliest: Floats  # in order: the level below which each of those is surely not
    at_one: Floats  # what arrives at each hub

    @staticmethod
    def of(iteration: HubIteration, shocked: Floats) -> "Group":
        split, room, aggregator = iteration.reduced.split, iteration.reduced.room, iteration.aggregator
        hubs, of_leaves = len(split.hubs), shocked * split.eliminated
        if (arrived := iteration.arrivals(np.minimum(shocked, room))) is None:
            raise UnsettledError
        at_one = arrived[split.hubs]
        capped = np.flatnonzero(split.eliminated & (shocked + arrived > room))
        earliest = np.where(shocked[capped] > 0, room[capped] - arrived[capped], 0.0)
        order = np.argsort(np.floor(np.maximum(earliest, 0.0) * 250).astype(np.uint8), kind="stable")
        capped, earliest = capped[order], np.minimum.accumulate(earliest[order][::-1])[::-1]
        leaves = OpenLeaves.of(split, capped, room, shocked[capped], shocked[capped])
        weight = np.bincount(aggregator.cell, aggregator.weight * of_leaves, aggregator.cells)
        by_leaves = of_leaves @ split.to_hubs.matrix(hubs)
        return Group(iteration, shocked[split.hubs], by_leaves, floats(weight), leaves, floats(earliest), at_one)

    def excess(self, points: Points) -> Floats:
        """By how much each hub is past its cap."""
        return np.outer(points.level, self.own) + points.arrived - self.iteration.room

    def at(self, guess: Points) -> tuple[Points, Floats]:
        """The limit at up to `LANES` levels, with each cell's weighted stress there. That includes the shock."""
        return self._settle(guess, guess.level.max(), None, None)

    def where_capped(self, hubs: Ints, low: Points, high: Points) -> tuple[Points, Floats]:
        """The same at the level at which each of these hubs just reaches its cap, which lies between the two.

        The level is one more unknown, and the cap one more equation. Each step moves along the chord from `low` to
        `high` by as much as would bring the hub to its cap.
        """
        rows = np.arange(len(hubs))
        below, above = (self.excess(each)[rows, hubs] for each in (low, high))
        chord = np.column_stack([high.arrived - low.arrived, high.level - low.level]) / (above - below)[:, None]
        return self._settle(low.towards(high, below / (below - above)), high.level.max(), hubs, chord)

    def _settle(self, guess: Points, most: float, hubs: Ints | None, chord: Floats | None) -> tuple[Points, Floats]:
        iteration, room, rows = self.iteration, self.iteration.room, np.arange(len(guess.level))
        last: list[tuple[Floats, Floats, Floats]] = []

        def image_of(point: Floats) -> Floats:
            level, start = point[:, -1], np.outer(point[:, -1], self.own)
            passed = np.minimum(start + point[:, :-1], room)
            arrived, overflow = self._arriving(passed, level, most)
            last[:] = [(passed, arrived, overflow)]
            image = np.column_stack([iteration.ahead(start, passed, arrived), level])
            if hubs is not None and chord is not None:
                image += chord * (room[hubs] - start[rows, hubs] - image[rows, hubs])[:, None]
            return image

        end = mix(image_of, np.column_stack([guess.arrived, guess.level]), lambda _: iteration.small_step / 4)
        [(passed, arrived, overflow)], level = last, end.point[:, -1]
        steps = np.maximum(np.abs(arrived - end.point[:, :-1]).max(axis=1), end.step)
        stress = iteration.aggregator.risks(passed @ (iteration.taken + iteration.among_leaves))
        stress += np.outer(level, self.weight) - overflow
        stress[~(steps <= iteration.small_step) | (level > most + iteration.small_step)] = np.nan
        return Points(level, arrived), stress

    def _arriving(self, passed: Floats, level: Floats, most: float) -> tuple[Floats, Floats]:
        """With each cell's weighted overflow. Leaves that no level up to `most` can cap are not looked at."""
        count, aggregator = len(level), self.iteration.aggregator
        lanes = _Lanes(*(aligned_zeros(size, LANES) for size in (len(self.own), len(self.own), aggregator.cells, 2)))
        lanes.passed[:, :count], lanes.own[0, :count] = passed.T, level
        leaves = int(np.searchsorted(self.earliest, most + 1e-9))
        _add_overflows(self.leaves, leaves, aggregator.cell, aggregator.weight, lanes)
        arriving = self.iteration.reduced.through_matrix(passed) + np.outer(level, self.by_leaves)
        return arriving - lanes.lost[:, :count].T, lanes.overflow[:, :count].T


class _Lanes(NamedTuple):
    """Each has a column for each level."""

    passed: Floats  # by each hub
    lost: Floats  # what each is spared by the leaves' caps
    overflow: Floats  # by cell
    own: Floats  # the levels, and a row of scratch space


@kernel
def _add_overflows(leaves: OpenLeaves, count: int, cell: Ints, weight: Floats, lanes: _Lanes) -> None:
    level, excess, from_hubs, to_hubs = lanes.own[0], lanes.own[1], leaves.from_hubs, leaves.to_hubs
    for row in range(count):
        first, last = from_hubs.starts[row], from_hubs.starts[row + 1]
        row_times(from_hubs.columns[first:last], from_hubs.values[first:last], lanes.passed, excess)
        shock, room, capped = leaves.shocks[row], leaves.room[row], 0
        for lane in range(len(level)):
            over = excess[lane] + shock * level[lane] - room
            excess[lane] = over if over > 0 else 0.0
            capped += over > 0
        if capped:
            agent = unsigned(leaves.agents[row])
            add_scaled(excess, weight[agent], lanes.overflow[cell[agent]])
            for entry in entries_of(to_hubs, row):
                add_scaled(excess, to_hubs.values[entry], lanes.lost[unsigned(to_hubs.columns[entry])])
