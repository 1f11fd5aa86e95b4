"""A group's curve on a register that is too large for `kinks`: exact on a grid, and at each hub's default."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints
from knockon.engine.core.lanes import LANES
from knockon.engine.decisions.levels import Group, Points, UnsettledError
from knockon.support.workers import spans

_MOST_HALVINGS = 40
_LEAST_STEPS = 32  # of the grid on which the hubs' defaults are first sought


class Crossings(NamedTuple):
    levels: Floats  # of the grid and of the defaults, in order
    stress: Floats  # at each, by cell and weighted. It includes the shock
    fallen: Ints  # the hubs that default below level 1, in order
    fallen_at: Floats


def crossings(group: Group, grid: Floats) -> Crossings:
    """The grid runs from 0 to 1."""
    steps = len(grid) - 1
    parts = -(-_LEAST_STEPS // steps)
    points, stress = _on_grid(group, np.interp(np.arange(steps * parts + 1) / parts, np.arange(steps + 1), grid))
    excess = group.excess(points)
    hubs = np.flatnonzero(excess[-1] > TIE)
    step = (excess[:, hubs] > 0).argmax(axis=0)
    hubs, step = hubs[np.argsort(step, kind="stable")], np.sort(step)
    found = [
        _where_capped(group, hubs[span], points.take(step[span] - 1), points.take(step[span]))
        for span in spans(len(hubs), LANES)
    ]
    levels, stress = (np.concatenate(each) for each in zip((points.level, stress), *found, strict=True))
    fallen_at = levels[len(points.level) :]
    levels, first = np.unique(levels, return_index=True)
    order = np.argsort(fallen_at, kind="stable")
    return Crossings(levels, stress[first], hubs[order], fallen_at[order])


def _on_grid(group: Group, grid: Floats) -> tuple[Points, Floats]:
    """From the bottom up. Each block of levels starts from the line through the two before it."""
    points = Points(grid, np.outer(grid, group.at_one))
    stress = np.zeros((len(grid), len(group.weight)))
    for span in spans(len(grid), LANES):
        guess = points.take(span)
        if span.start:
            before, last = points.take(np.array([span.start - 2])), points.take(np.array([span.start - 1]))
            share = (guess.level - before.level) / (last.level - before.level)
            guess = guess._replace(arrived=np.minimum(before.towards(last, share).arrived, group.at_one))
        found, stress[span] = _at(group, guess)
        points.arrived[span] = found.arrived
    return points, stress


def _at(group: Group, guess: Points) -> tuple[Points, Floats]:
    found, stress = group.at(guess)
    if np.isnan(stress).any():
        raise UnsettledError
    return found._replace(level=guess.level), stress


def _where_capped(group: Group, hubs: Ints, low: Points, high: Points) -> tuple[Floats, Floats]:
    """The levels, and the stress there. If a sharp bend misleads the steps, the range is halved and they try again."""
    levels, stress, left = np.zeros(len(hubs)), np.zeros((len(hubs), len(group.weight))), np.arange(len(hubs))
    for _ in range(_MOST_HALVINGS):
        found, stress[left] = group.where_capped(hubs[left], low, high)
        levels[left] = np.clip(found.level, low.level, high.level)
        if len(again := np.flatnonzero(np.isnan(stress[left, 0]))) == 0:
            return levels, stress
        left, low, high = left[again], low.take(again), high.take(again)
        middle = _at(group, low.towards(high, np.full(len(left), 0.5)))[0]
        is_past = group.excess(middle)[np.arange(len(left)), hubs[left]] > 0
        for end, moves in ((high, is_past), (low, ~is_past)):
            end.level[moves], end.arrived[moves] = middle.take(np.flatnonzero(moves))
    raise UnsettledError
