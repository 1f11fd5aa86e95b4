"""A stoppage's lost output, from the firms that it hits hardest and an account of what is cut off.

A firm's loss is passed on only where that is worth the work. What stays pending is priced by its `reach`: the output
that a unit of it costs all other firms in the end, which is one linear problem for the whole network.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import (
    Floats,
    Ints,
    Mask,
    Rows,
    entries_of,
    floats,
    indices,
    inner_kernel,
    kernel,
    sub_kernel,
    unsigned,
)
from knockon.engine.core.outcomes import scenario_count
from knockon.engine.supply.production import Direction, Production, share_passed_on

_DOUBT = 0.003  # about what is cut off, as a share of the answer. Half of it is taken to be so
LEAST_BREAKING_POINT = 1e-3  # below it, a default may lie in what is cut off
_MOST_ROUNDS, _REACH_SETTLED = 300, 1e-5
_UNKNOWN = 1e200  # a reach that does not settle
_UNPRICED, _FEW = 1e150, 200  # a tail that holds such a reach, and the most firms among which it may yet die out
_FINER = 0.25  # from one pass to the next
_UPSTREAM_TAIL = 0.3  # of the upstream loss. It may be far larger than the downstream tail, since its price is exact
_LEAST_WORK = 10_000
_VISIT = 8.0  # the work of passing on one firm's loss, in links, besides its own links
_SPARE = 4.0  # the most that a firm's loss is taken to lack, over the largest loss that is pending
_NEAREST = 1e-7  # a firm this close to its breaking point needs the exact solver


class _Onward(NamedTuple):
    """A direction, from each firm to those that it hits."""

    shares: Rows  # firms × pools
    hit: Ints  # the firm of each entry's pool
    reach: Floats
    reach_by_work: Floats
    output: Floats
    sector: Ints
    sector_output: Floats
    is_replaceable: bool


class _Spread(NamedTuple):
    """One scenario so far, in one direction. All but `left` is 0 between scenarios."""

    lost: Floats
    passed: Floats
    pools: Floats
    left: Floats  # of each sector's output
    touched: Ints
    length: Ints  # of `touched`, as its one entry


class Estimates(NamedTuple):
    """A row for each scenario."""

    totals: Floats  # lost output in money: in all, downstream and upstream
    broken: Rows  # the firms that reach their breaking point
    is_found: Mask  # if not, it spreads too far, and the rest of its row means nothing


class Estimator(NamedTuple):
    down: _Onward
    up: _Onward
    profile: Floats  # each firm's upstream loss, for a unit of money that is lost far away
    breaking_point: Floats  # the share of its output whose loss brings each firm down

    @staticmethod
    def of(production: Production, breaking_point: Floats) -> "Estimator":
        customers, profile = production.upstream.matrix(), np.zeros(len(breaking_point))
        for _ in range(10):
            profile = customers @ (1 + profile)
        profile /= (production.output @ profile) or 1.0
        down, up = map(_onward, production)
        return Estimator(down, up, profile, floats(breaking_point))

    def estimates(self, stops: Rows) -> Estimates:
        count, size = scenario_count(stops), len(self.profile)
        totals, is_found, starts = np.zeros((count, 3)), np.zeros(count, np.bool_), np.zeros(count + 1, np.int32)
        down, up, room, parts, done = _blank(self.down), _blank(self.up), np.zeros(2 * size, np.int32), [], 0
        least = max(float(self.breaking_point.min()), LEAST_BREAKING_POINT)
        while done < count:  # until `room` is too full for another scenario
            first, done = done, _estimate_each(self, down, up, stops, done, least, totals, is_found, starts, room)
            parts.append(room[: starts[done] - starts[first]].copy())
        firms = np.concatenate([room[:0], *parts])
        return Estimates(totals, Rows(starts, firms, np.ones(len(firms))), is_found)


def _onward(direction: Direction) -> _Onward:
    """The reach adds up all of a firm's pools, where only the worst counts. Downstream it is therefore too high."""
    shares, owners = direction.matrix().T.tocsr(), direction.owners()
    passing, reach = direction.hard_to_replace(np.zeros(direction.size)), np.zeros(direction.size)
    for _ in range(_MOST_ROUNDS):
        before, reach = reach, shares @ np.minimum(direction.output + passing * reach, _UNKNOWN)[owners]
        if not (is_open := reach - before > _REACH_SETTLED * reach).any():
            break
    reach[is_open], work = _UNKNOWN, _VISIT + np.diff(shares.indptr)
    return _Onward(Rows.of(shares), indices(owners[shares.indices]), reach, reach / work, *direction[2:])


def _blank(onward: _Onward) -> _Spread:
    size, pools = len(onward.output), int(onward.shares.columns.max(initial=0)) + 1
    touched, length = np.zeros(size, np.int32), np.zeros(1, np.int32)
    return _Spread(np.zeros(size), np.zeros(size), np.zeros(pools), onward.sector_output.copy(), touched, length)


@kernel
def _estimate_each(
    estimator: Estimator,
    down: _Spread,
    up: _Spread,
    stops: Rows,
    first: int,
    least_point: float,
    totals: Floats,
    is_found: Mask,
    starts: Ints,
    broken: Ints,
) -> int:
    used = 0
    for scenario in range(first, len(is_found)):
        if used + len(down.lost) > len(broken):
            return scenario
        level = 1.0
        for entry in entries_of(stops, scenario):
            _raise_to(estimator.down, down, stops.columns[entry], stops.values[entry])
            _raise_to(estimator.up, up, stops.columns[entry], stops.values[entry])
            level = min(level, stops.values[entry])
        is_found[scenario] = _estimate(estimator, down, up, level, least_point, totals[scenario])
        before = used
        if is_found[scenario]:
            used = _list_broken(estimator.breaking_point, down, up, broken, used)
        starts[scenario + 1] = starts[scenario] + used - before
        _forget(estimator.down, down)
        _forget(estimator.up, up)
    return len(is_found)


@sub_kernel
def _estimate(
    estimator: Estimator, down: _Spread, up: _Spread, level: float, least_point: float, totals: Floats
) -> bool:
    """Each direction is followed ever more finely, until there is little doubt of the totals and none of a default."""
    work = len(estimator.up.hit) / 2 + _LEAST_WORK  # beyond which it is quicker to sweep the whole network
    # A pending loss that leads back to a firm that has stopped is priced though it costs nothing, so none may be large.
    most_pending, up_share = min(_DOUBT * level, least_point / _SPARE), _UPSTREAM_TAIL
    while True:
        down_known, down_tail, down_pending, work = _follow(estimator.down, down, _DOUBT, most_pending, work)
        up_known, up_tail, up_pending, work = _follow(estimator.up, up, up_share, most_pending, work)
        if work <= 0:
            return False
        twice, twice_later = _counted_twice(estimator, down, up, up_known, up_tail)
        whole = down_known + up_known - twice + up_tail + (down_tail - twice_later) / 2
        if twice_later > _DOUBT * whole:
            up_share = 0.8 * up_tail / up_known * _DOUBT * whole / twice_later
            continue
        gap = min(_gap_to_default(estimator, down, up), _gap_to_default(estimator, up, down))
        if gap >= _SPARE * max(down_pending, up_pending):
            totals[0], totals[1], totals[2] = whole, down_known + down_tail / 2, up_known + up_tail
            return True
        if gap < _NEAREST:
            return False
        most_pending = gap / _SPARE / 2


@sub_kernel
def _follow(
    onward: _Onward, spread: _Spread, share: float, most_pending: float, work: float
) -> tuple[float, float, float, float]:
    """Until the tail is at most this share of what is known, or no `work` is left. Gives the last survey, and the work
    that is left."""
    known, tail, largest, best = _survey(onward, spread)
    worth = best
    while (tail > share * known or largest > most_pending) and work > 0:
        if tail > _UNPRICED and spread.length[0] > _FEW:
            return known, tail, largest, 0.0
        if tail > share * known:
            worth = min(worth, best) * _FINER
        work -= _pass_on(onward, spread, worth, most_pending)
        known, tail, largest, best = _survey(onward, spread)
    return known, tail, largest, work - spread.length[0] / 4 - 1


@inner_kernel
def _raise_to(onward: _Onward, spread: _Spread, hit: int, lost: float) -> None:
    firm = unsigned(hit)
    before = spread.lost[firm]
    if lost > before:
        if before == 0:
            spread.touched[spread.length[0]] = firm
            spread.length[0] += 1
        spread.lost[firm] = lost
        if onward.is_replaceable:
            spread.left[onward.sector[firm]] -= onward.output[firm] * (lost - before)


@inner_kernel
def _pending(onward: _Onward, spread: _Spread, firm: int) -> float:
    if not onward.is_replaceable:
        return spread.lost[firm] - spread.passed[firm]
    passing = share_passed_on(True, onward.output[firm], spread.left[onward.sector[firm]])
    return passing * spread.lost[firm] - spread.passed[firm]


@sub_kernel
def _pass_on(onward: _Onward, spread: _Spread, worth: float, most_pending: float) -> float:
    """From each firm whose pending loss is large, or accounts for this much output for each unit of work. Gives the
    work done."""
    work, place = 0.0, 0
    while place < spread.length[0]:
        firm, place = unsigned(spread.touched[place]), place + 1
        pending = _pending(onward, spread, firm)
        if pending > most_pending or pending * onward.reach_by_work[firm] > worth:
            spread.passed[firm] += pending
            work += onward.shares.starts[firm + unsigned(1)] - onward.shares.starts[firm]
            for entry in entries_of(onward.shares, firm):
                pool = unsigned(onward.shares.columns[entry])
                spread.pools[pool] += onward.shares.values[entry] * pending
                _raise_to(onward, spread, onward.hit[entry], min(spread.pools[pool], 1.0))
    return work + place / 2 + 1


@sub_kernel
def _survey(onward: _Onward, spread: _Spread) -> tuple[float, float, float, float]:
    """The output lost so far, the tail that pending losses will add, the largest of those, and the most that passing
    one on is worth."""
    known = tail = largest = best = 0.0
    for place in range(spread.length[0]):
        firm = unsigned(spread.touched[place])
        pending = _pending(onward, spread, firm)
        known += onward.output[firm] * spread.lost[firm]
        tail += pending * onward.reach[firm]
        largest, best = max(largest, pending), max(best, pending * onward.reach_by_work[firm])
    return known, tail, largest, best


@sub_kernel
def _counted_twice(
    estimator: Estimator, down: _Spread, up: _Spread, up_known: float, up_tail: float
) -> tuple[float, float]:
    """A firm loses the larger of its two losses. This is the sum of the smaller so far, and a generous estimate of what
    the upstream tail adds to it: as if it fell on all firms as usual, and again where this loss has fallen so far."""
    twice = twice_later = stopped = 0.0
    for place in range(down.length[0]):
        firm = unsigned(down.touched[place])
        output, more = estimator.up.output[firm], down.lost[firm] - up.lost[firm]
        twice += output * min(down.lost[firm], up.lost[firm])
        if more > 0:
            twice_later += output * min(more, up_tail * estimator.profile[firm])
        elif more == 0:
            stopped += output * up.lost[firm]
    if up_known > stopped:
        twice_later += up_tail * (twice - stopped) / (up_known - stopped)
    return twice, min(twice_later, up_tail)


@sub_kernel
def _gap_to_default(estimator: Estimator, spread: _Spread, other: _Spread) -> float:
    """The least further loss that would bring down a firm that this spread has touched."""
    least = 1.0
    for place in range(spread.length[0]):
        firm = unsigned(spread.touched[place])
        point = estimator.breaking_point[firm]
        if LEAST_BREAKING_POINT <= point <= 1 and point > max(spread.lost[firm], other.lost[firm]):
            least = min(least, point - max(spread.lost[firm], other.lost[firm]))
    return least


@sub_kernel
def _list_broken(breaking_point: Floats, down: _Spread, up: _Spread, broken: Ints, used: int) -> int:
    for place in range(down.length[0]):
        firm = down.touched[place]
        if down.lost[firm] >= breaking_point[firm]:
            broken[used], used = firm, used + 1
    for place in range(up.length[0]):
        firm = up.touched[place]
        if up.lost[firm] >= breaking_point[firm] > down.lost[firm]:
            broken[used], used = firm, used + 1
    return used


@sub_kernel
def _forget(onward: _Onward, spread: _Spread) -> None:
    for place in range(spread.length[0]):
        firm = unsigned(spread.touched[place])
        if spread.passed[firm] != 0:
            for entry in entries_of(onward.shares, firm):
                spread.pools[unsigned(onward.shares.columns[entry])] = 0.0
        spread.lost[firm] = spread.passed[firm] = 0.0
        spread.left[onward.sector[firm]] = onward.sector_output[onward.sector[firm]]
    spread.length[0] = 0
