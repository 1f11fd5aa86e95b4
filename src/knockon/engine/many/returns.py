"""For `lone`: the share of a leaf's stress that comes back to it, if nobody is capped."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows, entries_of, inner_kernel, sub_kernel, unsigned
from knockon.engine.core.prefetch import prefetch_row
from knockon.engine.many.push import PushedColumns, push_from
from knockon.engine.many.reduction import Reduction


class _Spread(NamedTuple):
    """A sparse vector over the hubs. `values` is zero between uses."""

    hubs: Ints
    values: Floats


class Scratch(NamedTuple):
    pushed: PushedColumns
    outward: _Spread
    inward: _Spread

    @staticmethod
    def blank(size: int, hubs: int) -> "Scratch":
        outward, inward = (_Spread(np.empty(hubs + 1, np.int32), np.zeros(hubs)) for _ in range(2))
        return Scratch(PushedColumns.blank(size, 1), outward, inward)


@inner_kernel
def returning(reduction: Reduction, leaf: int) -> float:
    """By way of the hubs alone."""
    from_hubs, to_hubs, total = reduction.leaves.from_hubs, reduction.leaves.to_hubs, 0.0
    for out in entries_of(to_hubs, leaf):
        source, returned = unsigned(to_hubs.columns[out]), 0.0
        for back in entries_of(from_hubs, leaf):
            hub = unsigned(from_hubs.columns[back])
            returned += from_hubs.values[back] * (reduction.hub_response[source, hub] + (hub == source))
        total += to_hubs.values[out] * returned
    return total


@sub_kernel
def returning_by_links(
    reduction: Reduction, leaf: int, cutoff: float, scratch: Scratch
) -> tuple[float, float, float, float]:
    """By any way. Pushing both with and against the links leaves an error that is the product of two small parts.

    Returns the share and a bound on its error; a bound on the stress of any hub; and the most of its room that any
    other leaf has been given.
    """
    leaves, links, pushed = reduction.leaves, reduction.links, scratch.pushed
    for column in range(2):
        along, worth = (links.hit_by, links.onward) if column else (links.hits, links.beyond)
        if not push_from(along, worth, leaf, cutoff, pushed, column):
            return 0.0, 0.0, np.inf, np.inf
    outward, inward = range(pushed.starts[0], pushed.starts[1]), range(pushed.starts[1], pushed.starts[2])
    back, met, at_leaves = 0.0, pushed.lost[1], 0.0
    for entry in outward:
        agent = pushed.agents[entry]
        pushed.received[agent] = 1.0
        if agent == leaf:
            back = pushed.stress[entry]
        else:
            at_leaves = max(at_leaves, pushed.stress[entry] / (leaves.room[agent] - TIE))
    for entry in inward:
        met += pushed.received[pushed.agents[entry]] * pushed.stress[entry]
    for entry in outward:
        pushed.received[pushed.agents[entry]] = 0.0
    sources = _spread(leaves.to_hubs, links.to_hubs, leaf, pushed, 0, scratch.outward)
    hits = _spread(leaves.from_hubs, links.from_hubs, leaf, pushed, 1, scratch.inward)
    at_hubs = pushed.lost[0]
    for source in scratch.outward.hubs[:sources]:
        arriving, response = scratch.outward.values[source], reduction.hub_response[source]
        returned = scratch.inward.values[source]
        for hub in scratch.inward.hubs[:hits]:
            returned += scratch.inward.values[unsigned(hub)] * response[unsigned(hub)]
        back += arriving * returned
        at_hubs += arriving * links.peak[source]
        scratch.outward.values[source] = 0.0
    for hub in scratch.inward.hubs[:hits]:
        scratch.inward.values[hub] = 0.0
    doubt = pushed.left[0] * met + links.hub_gain[leaf] * pushed.lost[0] + pushed.lost[1] * at_hubs
    return back + doubt / 2, doubt / 2, at_hubs, at_leaves


@inner_kernel
def _spread(own: Rows, others: Rows, leaf: int, pushed: PushedColumns, column: int, total: _Spread) -> int:
    """Add up the leaf's row and those of the leaves that were pushed to. Returns the number of hubs."""
    reached, count = pushed.agents[: pushed.starts[column + 1]], _add_row(own, leaf, 1.0, total, 0)
    for entry in range(pushed.starts[column], len(reached) if len(others.values) else 0):
        prefetch_row(others, reached, entry)
        count = _add_row(others, reached[entry], pushed.stress[entry], total, count)
    return count


@inner_kernel
def _add_row(rows: Rows, row: int, scale: float, total: _Spread, count: int) -> int:
    for link in entries_of(rows, row):
        hub, more = unsigned(rows.columns[link]), scale * rows.values[link]
        total.hubs[count] = hub
        count += total.values[hub] == 0 and more > 0
        total.values[hub] += more
    return count
