"""Eliminated leaves that may reach their caps. Their links are copied end to end, for a step to read in order."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import count_entries
from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Rows,
    add_row,
    entries_of,
    floats,
    indices,
    inner_kernel,
    kernel,
    row_dot,
    unsigned,
)
from knockon.engine.core.outcomes import Aggregator, accumulate, entries_in
from knockon.engine.core.prefetch import prefetch_row
from knockon.engine.core.split import Split

_MOST_LINKS_TOLD_APART = 7
SHAPES = (_MOST_LINKS_TOLD_APART + 1) ** 2


class OpenLeaves(NamedTuple):
    """The hubs' matrix takes a leaf to pass on all that arrives. These rows correct that, for its shock or its cap.

    A row for a shock adds what there is room for. A row for a cap takes off what arrives beyond the room. A leaf may
    have one of each. In every method, `passed` is scenarios × hubs, and `pieces` are as `in_pieces` gives.
    """

    agents: Ints
    room: Floats
    shocks: Floats  # 0 in a row for a cap
    passing: Floats  # what a shock passes on if it all fits; below 0 in a row for a cap
    from_hubs: Rows
    to_hubs: Rows

    @staticmethod
    def of(split: Split, agents: Ints, room: Floats, shocks: Floats, passing: Floats) -> "OpenLeaves":
        agents = indices(agents)
        links = (_copied(rows, agents) for rows in (split.from_hubs, split.to_hubs))
        return OpenLeaves(agents, room[agents], floats(shocks), floats(passing), *links)

    @staticmethod
    def at_caps(split: Split, agents: Ints, room: Floats) -> "OpenLeaves":
        return OpenLeaves.of(split, agents, room, np.zeros(len(agents)), np.full(len(agents), -1.0))

    def add_inflow(self, pieces: Ints, passed: Floats, inflow: Floats) -> None:
        if len(self.agents):
            _add_inflow(self, pieces, passed, inflow)

    def add_overflows(self, pieces: Ints, passed: Floats, aggregator: Aggregator, to: "Overflows") -> None:
        if len(self.agents):
            _add_overflows(self, pieces, passed, aggregator, to)


class Overflows(NamedTuple):
    """A row for each scenario."""

    defaults: Ints  # among the eliminated leaves
    sums: Floats  # of what reaches them past their caps


@inner_kernel
def shape_of(from_hubs: Rows, to_hubs: Rows, leaf: int) -> int:
    """A key to sort by. Rows of one length in turn are twice as quick, since the processor foresees where each ends."""
    sources, targets = len(entries_of(from_hubs, leaf)), len(entries_of(to_hubs, leaf))
    return min(sources, _MOST_LINKS_TOLD_APART) * (_MOST_LINKS_TOLD_APART + 1) + min(targets, _MOST_LINKS_TOLD_APART)


def _copied(rows: Rows, agents: Ints) -> Rows:
    """A step is as quick as memory is, so the hubs are numbered in two bytes."""
    count = count_entries(rows, agents)
    copy = Rows(np.zeros(len(agents) + 1, np.int32), np.empty(count, np.int16), np.empty(count))
    _copy(rows, agents, copy)
    return copy


@kernel
def _copy(rows: Rows, agents: Ints, copy: Rows) -> None:
    count = 0
    for position in range(len(agents)):
        prefetch_row(rows, agents, position)
        for entry in entries_of(rows, agents[position]):
            copy.columns[unsigned(count)], copy.values[unsigned(count)] = rows.columns[entry], rows.values[entry]
            count += 1
        copy.starts[position + 1] = count


@kernel
def _add_inflow(leaves: OpenLeaves, pieces: Ints, passed: Floats, inflow: Floats) -> None:
    for piece, scenario in enumerate(pieces[:, 0]):
        own, arriving = passed[scenario], inflow[scenario]
        for row in entries_in(pieces, piece):
            left, passing = leaves.room[row] - row_dot(leaves.from_hubs, row, own), leaves.passing[row]
            change = min(passing, max(left, 0.0)) if passing >= 0 else min(left, 0.0)
            if change != 0:
                add_row(leaves.to_hubs, row, change, arriving)


@kernel
def _add_overflows(leaves: OpenLeaves, pieces: Ints, passed: Floats, aggregator: Aggregator, ends: Overflows) -> None:
    for piece, scenario in enumerate(pieces[:, 0]):
        for row in entries_in(pieces, piece):
            arrived, room = row_dot(leaves.from_hubs, row, passed[scenario]), leaves.room[row]
            shock, past_cap = min(leaves.shocks[row], room), arrived - room
            overflow = max(past_cap, 0.0)
            if leaves.shocks[row] > 0:
                overflow = min(max(arrived - (room - shock), 0.0), shock)
                ends.defaults[scenario] += past_cap < -TIE <= past_cap + shock
            else:
                ends.defaults[scenario] += past_cap >= -TIE
            if overflow > 0 and not aggregator.watch.alone:
                accumulate(aggregator, leaves.agents[row], overflow, ends.sums[scenario])
