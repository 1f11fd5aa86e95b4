"""The shocks of several scenarios, as the kept agents feel them.

A draw may shock a hundred thousand leaves. Nearly all of those are sure to default, or sure not to, so what they pass
on is *settled* before the first step. Only the rest are looked at in each step.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, add_row, entries_of, kernel, unsigned
from knockon.engine.core.outcomes import scenario_count
from knockon.engine.core.prefetch import coming, prefetch, prefetch_row
from knockon.engine.map.reduced import Reduced
from knockon.engine.map.rules import Rule
from knockon.support.untyped import Sparse

_CELLS_FOR_A_SHOCK = 20  # in a dense matrix of the hubs, that cost as much in a step as a shock that is not settled


class Settled(NamedTuple):
    """Each has a row for each scenario."""

    to_hubs: Floats
    lost_paths: Floats  # hubs × hubs: those through the leaves that default. Empty where that would not pay
    defaults: Ints

    def inflow(self, passed: Floats) -> Floats:
        """Hubs × scenarios, from what the kept agents pass on."""
        if self.lost_paths.size == 0:
            return self.to_hubs.T
        by_hubs = np.ascontiguousarray(passed[: self.to_hubs.shape[1]].T)
        return (self.to_hubs - (self.lost_paths @ by_hubs[:, :, None])[:, :, 0]).T


class ShockedLeaves(NamedTuple):
    """A row for each scenario's shock to an eliminated leaf. The matrices' columns are (kept agent, scenario)."""

    agents: Ints
    scenarios: Ints
    shocks: Floats
    room: Floats
    from_hubs: Sparse
    to_hubs: Sparse

    @staticmethod
    def of(reduced: Reduced, shocks: Rows, chosen: Mask) -> "ShockedLeaves":
        """`chosen` runs over the entries of the shocks."""
        entries, count, split = np.flatnonzero(chosen), scenario_count(shocks), reduced.split
        agents, scenarios = shocks.columns[entries], np.searchsorted(shocks.starts, entries, "right") - 1

        def by_scenario(links: Rows) -> Sparse:
            own = select(links, agents, reduced.place[split.hubs])
            columns = own.columns * count + np.repeat(scenarios, np.diff(own.starts))
            return own._replace(columns=columns).matrix(len(reduced.kept) * count)

        links = by_scenario(split.from_hubs), by_scenario(split.to_hubs)
        return ShockedLeaves(agents, scenarios, shocks.values[entries], reduced.room[agents], *links)

    def arrived(self, passed: Floats) -> Floats:
        arrived: Floats = self.from_hubs @ passed.ravel()
        return arrived

    def passed(self, rule: Rule, passed: Floats) -> Floats:
        """What each shock adds to what the matrix takes its leaf to pass on."""
        return rule.passed_on(np.minimum(self.shocks, self.room - self.arrived(passed)), self.agents)


def sort_shocks(reduced: Reduced, shocks: Rows) -> tuple[Floats, Settled, ShockedLeaves]:
    """Into those to the kept agents, as kept agents × scenarios; those that are settled; and the rest."""
    count, hubs, split = scenario_count(shocks), len(reduced.safe), reduced.split
    side = hubs * (_CELLS_FOR_A_SHOCK * len(shocks.values) > count * hubs**2 and len(split.from_hubs.values) > 0)
    settled = Settled(np.zeros((count, hubs)), np.zeros((count, side, side)), np.zeros(count, np.int64))
    own, is_open = np.zeros((len(reduced.kept), count)), np.zeros(len(shocks.values), np.bool_)
    _sort(reduced.place, reduced.room, reduced.most, split.from_hubs, split.to_hubs, shocks, own, settled, is_open)
    return own, settled, ShockedLeaves.of(reduced, shocks, is_open)


@kernel
def _sort(
    place: Ints,
    room: Floats,
    most: Floats,
    from_hubs: Rows,
    to_hubs: Rows,
    shocks: Rows,
    own: Floats,
    settled: Settled,
    is_open: Mask,
) -> None:
    for scenario in range(len(settled.defaults)):
        inflow, lost_paths = settled.to_hubs[scenario], settled.lost_paths[scenario]
        for entry in entries_of(shocks, scenario):
            prefetch(place, coming(shocks.columns, entry, 2))
            prefetch(room, coming(shocks.columns, entry, 2))
            prefetch_row(to_hubs, shocks.columns, entry)
            prefetch_row(from_hubs, shocks.columns, entry)
            agent, shock = unsigned(shocks.columns[entry]), shocks.values[entry]
            sources = entries_of(from_hubs, agent)
            if place[agent] >= 0:
                own[place[agent], scenario] += shock
            elif room[agent] == 0:
                continue
            elif shock >= room[agent] and (len(lost_paths) or len(sources) == 0):
                settled.defaults[scenario] += 1
                for link in entries_of(to_hubs, agent):
                    hub, share = unsigned(to_hubs.columns[link]), to_hubs.values[link]
                    inflow[hub] += share * room[agent]
                    for source in sources:
                        lost_paths[hub, unsigned(from_hubs.columns[source])] += share * from_hubs.values[source]
            elif shock + most[agent] < room[agent] - 2 * TIE:
                add_row(to_hubs, agent, shock, inflow)
            else:
                is_open[entry] = True
