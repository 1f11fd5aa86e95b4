"""The shocks of several scenarios, as the kept agents feel them.

A draw may shock a hundred thousand leaves. Those that are sure to default, or sure not to, are *settled* before the
first step. Only the rest, which are *open*, are looked at in each step.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Rows,
    add_row,
    entries_of,
    floats,
    indices,
    kernel,
    sub_kernel,
    unsigned,
)
from knockon.engine.core.outcomes import Aggregator, entries_in, in_pieces, scenario_count
from knockon.engine.core.prefetch import coming, prefetch, prefetch_row
from knockon.engine.map.open_leaves import SHAPES, OpenLeaves, Overflows, shape_of
from knockon.engine.map.reduced import Reduced
from knockon.engine.map.rules import Rule

_CELLS_FOR_A_SHOCK = 20  # in a dense matrix of the hubs, that cost as much in a step as a shock that is not settled


class _Settled(NamedTuple):
    """Each has a row for each scenario."""

    to_hubs: Floats
    lost_paths: Floats  # hubs × hubs: those through the leaves that default. Empty where that would not pay
    defaults: Ints


class SortedShocks(NamedTuple):
    """In its methods, `passed` is what the kept agents pass on, as scenarios × kept agents."""

    reduced: Reduced
    own: Floats  # to the kept agents, in the same shape
    by_leaves: Rows  # what each of the other shocks passes on before anything arrives
    settled: _Settled
    leaves: OpenLeaves
    pieces: Ints  # of those

    @staticmethod
    def of(reduced: Reduced, rule: Rule, shocks: Rows, with_sums: bool = True) -> "SortedShocks":
        """Without sums, a leaf that starts in default need never be looked at again."""
        count, hubs, split = scenario_count(shocks), len(reduced.safe), reduced.split
        pays = _CELLS_FOR_A_SHOCK * len(shocks.values) > count * hubs**2 and isinstance(reduced.matrix, np.ndarray)
        side = hubs * (pays and len(split.from_hubs.values) > 0 and not with_sums)
        settled = _Settled(np.zeros((count, hubs)), np.zeros((count, side, side)), np.zeros(count, np.int64))
        own, by_leaves = np.zeros((count, len(reduced.kept))), shocks._replace(values=np.zeros(len(shocks.values)))
        pieces = in_pieces(shocks, len(reduced.place))
        longest = int((pieces[:, 2] - pieces[:, 1]).max(initial=0))
        found = _Open(
            np.empty(len(shocks.values), np.int32),
            np.empty(longest, np.int32),
            np.empty(longest, np.int32),
            np.empty(SHAPES + 1, np.int32),
        )
        leaves = _Leaves(reduced.place, reduced.room, reduced.most, split.from_hubs, split.to_hubs)
        entries = found.entries[: _sort(leaves, shocks, pieces, own, by_leaves.values, settled, found)]
        agents, given = shocks.columns[entries], by_leaves.values[entries]
        if len(bent := np.flatnonzero(np.isinf(reduced.most[agents]))):  # nothing can hit these, so g is known
            by_leaves.values[entries[bent]] = rule.passed_on(given[bent], agents[bent])
        open_leaves = OpenLeaves.of(
            split, agents, reduced.room, given, by_leaves.values[entries] if len(bent) else given
        )
        return SortedShocks(reduced, own, by_leaves, settled, open_leaves, pieces)

    def arriving(self, passed: Floats) -> Floats:
        """At each kept agent: through V, and from the eliminated leaves."""
        reduced, hubs = self.reduced, len(self.reduced.safe)
        arriving, by_hubs = reduced.through_matrix(passed) + reduced.from_common, floats(passed[:, :hubs])
        inflow = self.settled.to_hubs.copy()
        if self.settled.lost_paths.size:
            inflow -= (self.settled.lost_paths @ by_hubs[:, :, None])[:, :, 0]
        self.leaves.add_inflow(self.pieces, by_hubs, inflow)
        if len(reduced.fragile.agents):
            reduced.fragile.add_inflow(self._fragile_pieces(by_hubs), by_hubs, inflow)
        arriving[:, :hubs] += inflow
        return arriving

    def overflows(self, passed: Floats, aggregator: Aggregator) -> Overflows:
        by_hubs = floats(passed[:, : len(self.reduced.safe)])
        ends = Overflows(self.settled.defaults.copy(), np.zeros((len(passed), aggregator.width)))
        self.leaves.add_overflows(self.pieces, by_hubs, aggregator, ends)
        self.reduced.fragile.add_overflows(self._fragile_pieces(by_hubs), by_hubs, aggregator, ends)
        return ends

    def _fragile_pieces(self, by_hubs: Floats) -> Ints:
        """Only for the scenarios in which some hub passes on enough to sink a leaf."""
        scenarios = np.flatnonzero((by_hubs >= self.reduced.safe).any(axis=1))
        return indices(np.outer(scenarios, [1, 0, 0]) + np.array([0, 0, len(self.reduced.fragile.agents)]))


class _Leaves(NamedTuple):
    place: Ints
    room: Floats
    most: Floats
    from_hubs: Rows
    to_hubs: Rows


class _Open(NamedTuple):
    entries: Ints  # of the shocks, piece by piece
    waiting: Ints  # the rest is scratch space for one piece
    shape: Ints
    free: Ints


@kernel
def _sort(
    leaves: _Leaves, shocks: Rows, pieces: Ints, own: Floats, by_leaves: Floats, settled: _Settled, found: _Open
) -> int:
    """Returns how many shocks are open. The pieces are changed to run over those."""
    place, room, most, from_hubs, to_hubs = leaves
    total = 0
    for piece, scenario in enumerate(pieces[:, 0]):
        inflow, lost_paths, count = settled.to_hubs[scenario], settled.lost_paths[scenario], 0
        for entry in entries_in(pieces, piece):
            prefetch(place, coming(shocks.columns, entry, 2))
            prefetch(room, coming(shocks.columns, entry, 2))
            prefetch(most, coming(shocks.columns, entry, 2))
            prefetch_row(to_hubs, shocks.columns, entry)
            prefetch_row(from_hubs, shocks.columns, entry)
            agent, shock = unsigned(shocks.columns[entry]), shocks.values[entry]
            if place[agent] >= 0:
                own[scenario, place[agent]] += shock
                continue
            if room[agent] == 0 or shock == 0:
                continue
            by_leaves[entry], sources = min(shock, room[agent]), entries_of(from_hubs, agent)
            is_sturdy = most[agent] < room[agent] - 2 * TIE  # or it has a row for its cap, which must be matched
            if shock >= room[agent] and (len(sources) == 0 or (len(lost_paths) and is_sturdy)):
                settled.defaults[scenario] += 1
                for link in entries_of(to_hubs, agent):
                    hub, share = unsigned(to_hubs.columns[link]), to_hubs.values[link]
                    inflow[hub] += share * room[agent]
                    for source in sources:
                        lost_paths[hub, unsigned(from_hubs.columns[source])] += share * from_hubs.values[source]
            elif shock + most[agent] < room[agent] - 2 * TIE:
                add_row(to_hubs, agent, shock, inflow)
            else:
                found.waiting[count], found.shape[count] = entry, shape_of(from_hubs, to_hubs, agent)
                count += 1
        _append_by_shape(found, count, total)
        pieces[piece, 1], pieces[piece, 2] = total, total + count
        total += count
    return total


@sub_kernel
def _append_by_shape(found: _Open, count: int, first: int) -> None:
    free = found.free
    for shape in range(len(free) if count else 0):
        free[shape] = 0
    for position in range(count):
        free[found.shape[position] + 1] += 1
    for shape in range(1, len(free) if count else 0):
        free[shape] += free[shape - 1]
    for position in range(count):
        found.entries[first + free[found.shape[position]]] = found.waiting[position]
        free[found.shape[position]] += 1
