"""The search for the discounts that bring about the very sales that cause them.

T takes discounts to the network's limit under them, and that to the discounts that its sales cause. It is monotone, so
its steps rise to the least fixed point, or fall to the greatest. To save steps the search leaps: along the last step,
or as a `Guide` suggests. A leap is kept only if a bound on T, which is concave along it (convex, going down), still
pushes on at its end. Then T does so all along it, and no fixed point was passed.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, Mask, add_scaled, clear, copy_into, indices, inner_kernel, kernel
from knockon.engine.core.lanes import each_times
from knockon.engine.core.market import Market, discount, discount_slope, excess

_ROUNDING = 2e-15
_ABOVE_NOISE = 1e-8
_NOTHING = 1e-22  # a discount on its way down to 0
_SHORT_OF_IT = 0.98  # a leap's share of the way that seems to be left
_FIRST_REACH = 16.0
_PATIENCE = 12
_LEAST_SHORT = 1e-5


class Guide(NamedTuple):
    """T's slope at discounts just above which most scenarios end. It only aims leaps, so it need not be exact."""

    floor: Floats
    rest: Floats  # row a: all that follows from a unit step in asset a, that step included. No rows if not known


class Search(NamedTuple):
    """A row for each scenario."""

    trial: Floats  # the discounts to try next
    point: Floats  # the last that were kept
    step: Floats  # T less those, in the direction of the search
    sold: Floats  # there
    shares: Floats  # that the holders sell there
    losses: Floats  # on their holdings there
    kinks: Ints  # passed there: each default, and each income that is used up
    waited: Ints  # plain steps since the last leap
    leap: Floats  # how many steps the trial is from the point
    reach: Floats  # the most that the next leap may be
    closing: Floats  # the least share by which a step shrinks, as last seen
    doubt: Floats  # how far a guided leap falls short, as a multiple of the usual; infinite once the guide has failed
    guide: Guide
    direction: float
    tolerance: float

    @staticmethod
    def starting(start: Floats, holders: int, guide: Guide, tolerance: float, downward: bool) -> "Search":
        """`start` must be at or below the least fixed point, or going down, at or above the greatest."""
        count = len(start)
        return Search(
            trial=start,
            point=np.zeros(start.shape),
            step=np.zeros(start.shape),
            sold=np.zeros(start.shape),
            shares=np.empty((count, holders)),
            losses=np.zeros((count, holders)),
            kinks=np.zeros(count, np.int64),
            waited=np.zeros(count, np.int64),
            leap=np.zeros(count),
            reach=np.full(count, _FIRST_REACH),
            closing=np.zeros(count),
            doubt=np.full(count, 1.0 if len(guide.rest) else np.inf),
            guide=guide,
            direction=-1.0 if downward else 1.0,
            tolerance=tolerance,
        )

    def advance(self, market: Market, rows: Ints, stress: Floats, losses: Floats, kinks: Ints) -> Mask:
        """Set the next trial of these rows, from what their last did to the holders. True where that is the answer."""
        shares = market.shares(stress, losses)
        tried = _Tried(stress, losses, shares, each_times(market.held_by, shares), kinks)
        leaping = indices(np.flatnonzero(self.leap[rows] > 1))
        is_kept, done = np.ones(len(rows), np.bool_), np.zeros(len(rows), np.bool_)
        least_sold = np.empty((0, market.assets))
        if self.direction > 0 and len(leaping):
            least_shares = np.empty((len(leaping), shares.shape[1]))
            _tangent_shares(self, market, rows, leaping, tried, least_shares)
            least_sold = each_times(market.held_by, least_shares)
        _judge_leaps(self, market, rows, leaping, tried, least_sold, is_kept)
        _advance_each(self, market, rows, tried, is_kept, done)
        return done


class _Tried(NamedTuple):
    stress: Floats
    losses: Floats
    shares: Floats
    sold: Floats
    kinks: Ints


@kernel
def _tangent_shares(search: Search, market: Market, rows: Ints, leaping: Ints, tried: _Tried, least: Floats) -> None:
    for number, position in enumerate(leaping):
        shares, losses = search.shares[rows[position]], search.losses[rows[position]]
        for holder in range(len(shares)):
            share, fall = shares[holder], tried.losses[position, holder] - losses[holder]
            needed = excess(market, holder, tried.stress[position, holder])
            tangent = min((needed + share * fall) / (market.value[holder] - losses[holder]), 1.0)
            least[number, holder] = tangent if 0 < share < 1 else share


@kernel
def _judge_leaps(
    search: Search, market: Market, rows: Ints, leaping: Ints, tried: _Tried, least_sold: Floats, is_kept: Mask
) -> None:
    """With no new kink, stress is linear along a leap. Sales are convex in it, and prices concave in those. So
    the tangent of the one bounds T from below, and that of the other from above."""
    for number, position in enumerate(leaping):
        row = rows[position]
        pushes_on = tried.kinks[position] == search.kinks[row]
        for asset, sold in enumerate(search.sold[row]):
            trial = search.trial[row, asset]
            if search.direction > 0:
                bound = discount(market, asset, least_sold[number, asset])
            else:
                more = tried.sold[position, asset] - sold
                bound = discount(market, asset, sold) + discount_slope(market, asset, sold) * more
            pushes_on &= trial == search.point[row, asset] or search.direction * (bound - trial) >= 0
        for holder in range(tried.shares.shape[1] if search.direction < 0 else 0):
            pushes_on &= search.shares[row, holder] < 1 or tried.shares[position, holder] == 1
        is_kept[position] = pushes_on
        search.reach[row] = (
            max(search.reach[row], 4 * search.leap[row]) if pushes_on else max(search.leap[row] / 4, 2.0)
        )


@kernel
def _advance_each(search: Search, market: Market, rows: Ints, tried: _Tried, is_kept: Mask, done: Mask) -> None:
    for position, row in enumerate(rows):
        if not is_kept[position]:
            search.doubt[row] *= 8
            _aim(search, row, 1.0)
            continue
        search.kinks[row] = tried.kinks[position]
        copy_into(search.trial[row], search.point[row])
        copy_into(tried.sold[position], search.sold[row])
        copy_into(tried.shares[position], search.shares[row])
        copy_into(tried.losses[position], search.losses[row])
        done[position] = _step_from_point(search, market, row)


@inner_kernel
def _step_from_point(search: Search, market: Market, row: int) -> bool:
    point, step, was_one_step = search.point[row], search.step[row], search.leap[row] == 1
    slowest, fastest, largest, most = np.inf, -np.inf, 0.0, search.reach[row]
    for asset in range(len(point)):
        before = step[asset]
        step[asset] = search.direction * (discount(market, asset, search.sold[row, asset]) - point[asset])
        if step[asset] <= _ROUNDING * point[asset] or (search.direction < 0 and point[asset] < _NOTHING):
            step[asset] = 0.0
            continue
        slowest, fastest = min(slowest, 1 - step[asset] / before), max(fastest, 1 - step[asset] / before)
        largest = max(largest, step[asset] / point[asset])
        most = min(most, _SHORT_OF_IT * (1 - point[asset] if search.direction > 0 else point[asset]) / step[asset])
    if search.doubt[row] < np.inf and largest > 0:
        has_misled = search.leap[row] > 1 and slowest < 0.25
        left = np.inf if has_misled else _aim_by_guide(search, row)
        if left < np.inf:
            return left <= search.tolerance / 4
        search.doubt[row] = np.inf
    if was_one_step and largest > 0 and (largest > _ABOVE_NOISE or search.closing[row] <= 0):
        search.closing[row] = slowest
    if largest == 0 or largest <= search.tolerance * search.closing[row]:
        return True
    leap, spread = 1.0, fastest - slowest
    search.waited[row] = search.waited[row] + 1 if was_one_step else 0
    # Steps that shrink at different rates have not yet lined up, unless they are in separate markets.
    if was_one_step and spread < np.inf and (spread <= abs(fastest) / 4 or search.waited[row] > _PATIENCE):
        caution = fastest + min(spread, abs(fastest)) / 4
        leap = min(most, _SHORT_OF_IT / caution) if caution > 0 else most
    _aim(search, row, leap if leap > 1.05 else 1.0)
    return False


@inner_kernel
def _aim_by_guide(search: Search, row: int) -> float:
    """Returns the way that seems to be left, relative to the discounts; infinite if the guide is of no use here."""
    point, trial, floor = search.point[row], search.trial[row], search.guide.floor
    clear(trial)
    for asset, step in enumerate(search.step[row]):
        if step > 0:
            add_scaled(search.guide.rest[asset], step, trial)
    left = drift = 0.0
    for asset in range(len(point)):
        if trial[asset] > 0:
            left = max(left, trial[asset] / point[asset])
            drift = max(drift, (point[asset] + trial[asset] - floor[asset]) / min(floor[asset], 1 - floor[asset]))
    short = search.doubt[row] * max(2 * drift, _LEAST_SHORT)  # the slope changes as prices move off the floor
    if not short < 0.5:
        return np.inf
    search.leap[row] = 2.0
    for asset in range(len(point)):
        trial[asset] = point[asset] + (1 - short) * trial[asset]
    return left


@inner_kernel
def _aim(search: Search, row: int, leap: float) -> None:
    search.leap[row] = leap
    for asset in range(search.point.shape[1]):
        search.trial[row, asset] = search.point[row, asset] + search.direction * leap * search.step[row, asset]
