"""Each firm's loss of output at the limit: by Gauss-Seidel sweeps, and by linear solves where those are slow."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from knockon.engine.core import linear
from knockon.engine.core.kernel import Floats, Mask, Rows, clear, copy_into, floats, greatest, kernel
from knockon.engine.core.lanes import LANES, aligned_zeros
from knockon.engine.core.outcomes import scenario_count
from knockon.engine.core.prefetch import prefetch
from knockon.engine.supply.one_firm import pass_on, raise_to_worst_pool
from knockon.engine.supply.production import Direction, Production
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers

# Sweeps end when they add less than this share to every firm's own loss. A slow leak into a closed circle of firms then
# shows, where a limit on the absolute step would hide it.
_SETTLED, _NOTHING = 1e-14, 1e-25
# Sweeps that come to this share so soon are closing in fast enough to be within that error of their limit.
_ROUGHLY_SETTLED, _SWEEPS_IF_ROUGH, ROUGH_ERROR = 5e-4, 40, 5e-3
_AHEAD = 12  # links
_SWEEPS_AT_ONCE, _SWEEPS_FIRST, _MOST_SOLVES = 10, 200, 300


class LostOutput(NamedTuple):
    """Firms × scenarios, as shares of each firm's capacity."""

    downstream: Floats
    upstream: Floats
    is_limit: Mask  # of each scenario


def lost_output(production: Production, stops: Rows, workers: Workers, is_rough: bool = False) -> LostOutput:
    """For up to `LANES` scenarios. `stops` has a row for each, with the share of capacity that stops."""
    (down, is_down_limit), (up, is_up_limit) = (_limit(direction, stops, is_rough, workers) for direction in production)
    return LostOutput(down, up, is_down_limit & is_up_limit)


def _limit(direction: Direction, stops: Rows, is_rough: bool, workers: Workers) -> tuple[Floats, Mask]:
    count = scenario_count(stops)
    lost = aligned_zeros(direction.size, LANES if count > 1 else 1)
    lost[stops.columns, np.repeat(np.arange(count), np.diff(stops.starts))] = stops.values
    if is_rough:
        return lost[:, :count], _swept(direction, lost, _ROUGHLY_SETTLED, _SWEEPS_IF_ROUGH, workers)[:count]
    is_limit = _swept(direction, lost, _SETTLED, _SWEEPS_FIRST, workers)[:count]
    for scenario in np.flatnonzero(~is_limit):
        lost[:, scenario], is_limit[scenario] = _by_linear_solves(direction, lost[:, scenario], workers)
    return lost[:, :count], is_limit


def _swept(direction: Direction, lost: Floats, settled: float, most: int, workers: Workers) -> Mask:
    """Raises `lost` in place, and tells which of its columns have settled."""
    passed = aligned_zeros(*lost.shape) if direction.is_replaceable else lost
    left, moved = np.zeros((2, len(direction.sector_output), lost.shape[1])), np.zeros(lost.shape[1])
    left[0] = direction.sector_output[:, None]
    for _ in workers.until_cancelled(range(0, most, _SWEEPS_AT_ONCE)):
        if _sweeps(direction, lost, passed, left, 1 - settled, moved, _SWEEPS_AT_ONCE):
            break
    return moved <= _NOTHING


@kernel
def _sweeps(
    direction: Direction, lost: Floats, passed: Floats, left: Floats, near: float, moved: Floats, most: int
) -> bool:
    """`left` is each sector's output that is left: as of the last sweep, and as this one adds it up afresh, since a
    difference would cancel."""
    shares, first_pool = direction.shares, direction.first_pool
    for _ in range(most):
        clear(moved)
        for firm in range(len(lost)):
            for entry in range(shares.starts[first_pool[firm]], shares.starts[first_pool[firm + 1]]):
                ahead = shares.columns[min(entry + _AHEAD, len(shares.columns) - 1)] * len(moved)
                prefetch(passed, ahead)
                prefetch(passed, ahead + len(moved) // 2)
            starts = shares.starts[first_pool[firm] : first_pool[firm + 1] + 1]
            raise_to_worst_pool(starts, shares.columns, shares.values, passed, lost[firm], near, moved)
            if direction.is_replaceable:
                sector = direction.sector[firm]
                pass_on(direction.output[firm], lost[firm], left[0, sector], left[1, sector], passed[firm], near, moved)
        for sector in range(left.shape[1]):
            copy_into(left[1, sector], left[0, sector])
            clear(left[1, sector])
        if greatest(moved) <= _NOTHING:
            return True
    return False


def _by_linear_solves(direction: Direction, lost: Floats, workers: Workers) -> tuple[Floats, bool]:
    """With σ and each firm's worst pool frozen, the rule is linear and nowhere above the true one. So its limit is a
    safe place from which to sweep on."""
    column = floats(lost[:, None].copy())
    for _ in workers.until_cancelled(range(_MOST_SOLVES)):
        lost, frozen = column[:, 0], direction.frozen_at(column[:, 0])
        step = frozen @ lost - lost
        moves = (step >= -_SETTLED * lost) & (lost < 1)  # the rest stand on their floor, or have stopped
        moves[moves] = ~_in_closed_circles(frozen[moves][:, moves])
        with suppress(linear.UnstableError):  # a circle that is closed to within rounding, which only sweeps can settle
            lost[moves] = np.minimum(lost[moves] + linear.solve(frozen[moves][:, moves], step[moves].clip(0)), 1.0)
        if _swept(direction, column, _SETTLED, 3 * _SWEEPS_AT_ONCE, workers)[0]:
            return column[:, 0], True
    return column[:, 0], False


def _in_closed_circles(shares: Sparse) -> Mask:
    """Firms that depend wholly on each other. Nothing new can reach them, and a solve would divide 0 by 0."""
    count, circle = csgraph.connected_components(shares, connection="strong")
    links = sparse.coo_array(shares)
    within = np.bincount(links.row, links.data * (circle[links.row] == circle[links.col]), len(circle))
    is_closed: Mask = np.bincount(circle, within < 1 - _SETTLED, count)[circle] == 0
    return is_closed
