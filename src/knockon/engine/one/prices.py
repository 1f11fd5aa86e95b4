"""The search for the discounts that bring about the very sales that cause them.

T takes discounts to the network's limit under them, and that to the discounts that its sales cause. It is monotone, so
its steps rise to the least fixed point, or fall to the greatest. Where they creep, the search leaps along the last
step. A leap is kept only if a bound on T, which is concave along the leap (convex, going down), still pushes on at its
end. Then T does so all along it, and no fixed point was passed.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, Mask, add_row, clear, copy_into, inner_kernel, kernel, row_dot
from knockon.engine.core.market import Market, discount, discount_slope, excess, sell

_ROUNDING = 2e-15
_NOTHING = 1e-22  # a discount on its way down to 0
_SHORT_OF_IT = 0.98  # a leap's share of the way that seems to be left
_FIRST_REACH = 16.0
_PATIENCE = 12


class Search(NamedTuple):
    """A row for each scenario."""

    trial: Floats  # the discounts to try next
    point: Floats  # the last that were kept
    step: Floats  # T less those, in the direction of the search
    sold: Floats  # there
    shares: Floats  # that the holders sell there
    worth: Floats  # of the holdings of those who sell a part
    at_default: Ints
    waited: Ints  # plain steps since the last leap
    leap: Floats  # how many steps the trial is from the point
    reach: Floats  # the most that the next leap may be
    closing: Floats  # the least share by which a step shrinks, as last seen
    direction: float
    tolerance: float

    @staticmethod
    def starting(start: Floats, holders: int, tolerance: float, downward: bool = False) -> "Search":
        """`start` must be at or below the least fixed point, or going down, at or above the greatest."""
        count = len(start)
        point, step, sold = np.zeros((3, *start.shape))
        shares, worth = np.empty((2, count, holders))
        state = *np.zeros((2, count), np.int64), np.zeros(count), np.full(count, _FIRST_REACH), np.zeros(count)
        return Search(start, point, step, sold, shares, worth, *state, -1.0 if downward else 1.0, tolerance)

    def advance(self, market: Market, rows: Ints, stress: Floats, at_default: Ints) -> Mask:
        """Given the holders' stress under these rows' trials, set their next. True for a trial that is the answer."""
        done = np.zeros(len(rows), np.bool_)
        scratch = _Scratch(*np.empty((2, len(market.holders))), *np.empty((2, market.assets)))
        _advance_each(self, market, rows, stress, at_default, done, scratch)
        return done


class _Scratch(NamedTuple):
    shares: Floats
    worth: Floats
    sold: Floats
    bound: Floats


@kernel
def _advance_each(
    search: Search, market: Market, rows: Ints, stress: Floats, at_default: Ints, done: Mask, scratch: _Scratch
) -> None:
    for position, row in enumerate(rows):
        sell(market, stress[position], search.trial[row], scratch.shares, scratch.worth, scratch.sold)
        if search.leap[row] > 1:
            same = at_default[position] == search.at_default[row]
            if not (same and _pushes_on(search, market, row, stress[position], scratch)):
                search.reach[row] = max(search.leap[row] / 4, 2.0)
                _aim(search, row, 1.0)
                continue
            search.reach[row] = max(search.reach[row], 4 * search.leap[row])
        search.at_default[row] = at_default[position]
        done[position] = _keep(search, market, row, scratch)


@inner_kernel
def _keep(search: Search, market: Market, row: int, scratch: _Scratch) -> bool:
    point, step, was_one_step = search.point[row], search.step[row], search.leap[row] == 1
    copy_into(search.trial[row], point)
    copy_into(scratch.sold, search.sold[row])
    copy_into(scratch.shares, search.shares[row])
    copy_into(scratch.worth, search.worth[row])
    slowest, fastest, largest, most = np.inf, -np.inf, 0.0, search.reach[row]
    for asset in range(len(point)):
        before = step[asset]
        step[asset] = search.direction * (discount(market, asset, scratch.sold[asset]) - point[asset])
        if step[asset] <= _ROUNDING * point[asset] or (search.direction < 0 and point[asset] < _NOTHING):
            step[asset] = 0.0
            continue
        slowest, fastest = min(slowest, 1 - step[asset] / before), max(fastest, 1 - step[asset] / before)
        largest = max(largest, step[asset] / point[asset])
        most = min(most, _SHORT_OF_IT * (1 - point[asset] if search.direction > 0 else point[asset]) / step[asset])
    if was_one_step:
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
def _aim(search: Search, row: int, leap: float) -> None:
    search.leap[row] = leap
    for asset in range(search.point.shape[1]):
        search.trial[row, asset] = search.point[row, asset] + search.direction * leap * search.step[row, asset]


@inner_kernel
def _pushes_on(search: Search, market: Market, row: int, stress: Floats, scratch: _Scratch) -> bool:
    """With the same defaults, stress is linear along the leap. Sales are convex in it, and prices concave in those. So
    the tangent of the one bounds T from below, and that of the other from above."""
    trial, shares, bound = search.trial[row], search.shares[row], scratch.bound
    if search.direction > 0:
        clear(bound)
        for holder in range(len(shares)):
            share = shares[holder]
            if 0 < share < 1:
                worth = search.worth[row, holder]
                fall = worth - (market.value[holder] - row_dot(market.holdings, holder, trial))
                share = min((excess(market, holder, stress[holder]) + share * fall) / worth, 1.0)
            if share > 0:
                add_row(market.holdings, holder, share, bound)
        for asset in range(len(bound)):
            bound[asset] = discount(market, asset, bound[asset])
    else:
        for holder in range(len(shares)):
            if shares[holder] == 1 and scratch.shares[holder] < 1:
                return False
        for asset, sold in enumerate(search.sold[row]):
            more = scratch.sold[asset] - sold
            bound[asset] = discount(market, asset, sold) + discount_slope(market, asset, sold) * more
    for asset in range(len(bound)):
        if search.step[row, asset] > 0 and search.direction * (bound[asset] - trial[asset]) < 0:
            return False
    return True
