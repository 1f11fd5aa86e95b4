"""Under valuation, scenarios that shock one leaf and bring no hub near default: on a register, all but a few hundred.

The leaf's own lenders follow g exactly. All other hubs take so little that they follow its tangent at 0, which is
solved once. With t the leaf's hits on its lenders, and w what each lender passes on beyond the tangent's share of what
comes back to it, the hubs' stress is

    s = t · (the shock, less any overflow) + response · w

The tangent is off by at most a constant times s². That bounds the error, and a scenario is finished only if it is
well within the stated accuracy.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from knockon.engine.core import linear
from knockon.engine.core.graph import select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, entries_of, floats, indices, kernel
from knockon.engine.core.outcomes import NOBODY, Outcomes, all_less, scenario_count, scenario_range
from knockon.engine.core.split import FEW_HUBS
from knockon.engine.many.general import Together
from knockon.engine.map.channels import FireSales
from knockon.engine.map.valuation import Valuation, share_of
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers, spans

LEAST = 2000  # scenarios
ABSOLUTE, RELATIVE = 1e-10, 1e-7
_MOST_STRESS = 0.1  # of any hub. Below it the map is a contraction, so the fixed point that is found is the least
_CLEARLY_UNDER = 1 - 1e-6
_MOST_LENDERS, _MOST_PASSES = 200, 30
_BLOCK, _CELLS = 50_000, 1_000_000


class _Tangent(NamedTuple):
    """Arrays run over the kept agents."""

    slope: Floats
    response: Floats  # column j: the stress that a unit passed on by j sets off
    sums: Floats  # row j: what that unit adds to the sums
    errors: Floats  # row j: the roots of the errors that it leaves in the three totals, and in any hub's stress
    alarms: Floats  # for the stress below which all this holds


class _Lenders(NamedTuple):
    curves: Floats
    slot: Ints
    slope: Floats
    response: Floats


class _Leaves(NamedTuple):
    """Each scenario's. `from_hubs` has a row for every agent."""

    hits: Rows
    from_hubs: Rows
    leaf: Ints
    shock: Floats
    room: Floats


class _Part(NamedTuple):
    """The matrices are scenarios × kept agents."""

    outcomes: Outcomes
    direct: Sparse  # t, times the shock less any overflow
    sent: Sparse  # w


def suits(together: Together) -> bool:
    """Nothing must move without a shock, and no channel may act on a small one."""
    dynamics, graph = together.dynamics, together.dynamics.split.graph
    stressed = np.flatnonzero(dynamics.common)
    has_links = any((rows.starts[stressed + 1] > rows.starts[stressed]).any() for rows in (graph.hit_by, graph.hits))
    is_at_rest = not has_links and (dynamics.common[stressed] >= 1).all()
    is_known = all(isinstance(channel, FireSales) for channel in dynamics.channels) and dynamics.rounds is None
    return bool(is_at_rest and is_known and 0 < len(together.reduced.kept) <= FEW_HUBS)


def solve(together: Together, rule: Valuation, workers: Workers, shocks: Rows) -> Outcomes:
    """In bulk, as a `Stage` has it."""
    aggregator, reduced, common = together.aggregator, together.reduced, together.dynamics.common
    outcomes, watched = Outcomes.blank(scenario_count(shocks), aggregator.watching(NOBODY)), aggregator.watch.agents
    mean = np.zeros(len(reduced.kept))
    if len(outcomes.finished) > LEAST and (tangent := _tangent_of(together, rule)) is not None:
        blocks = spans(len(outcomes.finished), _BLOCK)
        items = [scenario_range(shocks, span) for span in blocks]
        parts = list(workers.map_here(partial(_solve_block, together, rule, tangent), items, "Scenarios"))
        if len(watched):
            mean = _mean_of_unnoticed(parts, tangent.response, reduced.place[watched])
        for span, part in zip(blocks, parts, strict=True):
            outcomes.put(span, part.outcomes)
        outcomes.at_default[:] += np.count_nonzero(common)
    return outcomes._replace(stress=(common[watched] + mean[reduced.place[watched]])[None, :])


def _tangent_of(together: Together, rule: Valuation) -> _Tangent | None:
    """None if the hubs are unstable at some stress under the limit."""
    reduced, market = together.reduced, together.dynamics.market
    matrix = reduced.matrix if isinstance(reduced.matrix, np.ndarray) else reduced.matrix.toarray()
    slope, steepest, bend = rule.tangent(reduced.kept, _MOST_STRESS)
    if not np.isfinite(steepest).all():
        return None
    try:
        response, at_most = (linear.resolvent(matrix * each) @ matrix for each in (slope, steepest))
    except linear.UnstableError:
        return None

    def sums_of(response: Floats, slope: Floats) -> Floats:
        return response.T @ (together.taken + slope[:, None] * together.by_passing) + together.by_passing

    worth = np.column_stack([together.aggregator.totals(sums_of(at_most, steepest)), at_most.max(axis=0)])
    to_others = response - np.diag(response.diagonal())
    limit, hubs = np.full(len(slope), _MOST_STRESS), len(reduced.safe)
    limit[:hubs] = np.minimum(limit[:hubs], reduced.safe / np.maximum(steepest[:hubs], 1e-150))
    if market is not None:
        np.minimum.at(limit, reduced.place[market.holders], market.triggers)
    if (limit <= 0).any():
        return None
    errors = np.sqrt((to_others**2).T @ (bend[:, None] * worth))
    return _Tangent(slope, floats(response), sums_of(response, slope), errors, _alarms(response, 0.99 * limit))


def _solve_block(together: Together, rule: Valuation, tangent: _Tangent, shocks: Rows) -> _Part:
    aggregator, reduced, count = together.aggregator, together.reduced, scenario_count(shocks)
    if len(shocks.values) == 0:
        shocks = shocks._replace(columns=reduced.kept[:1], values=np.zeros(1))
    first = np.minimum(shocks.starts[:-1], len(shocks.values) - 1)
    leaf, shock = shocks.columns[first], shocks.values[first]
    room = reduced.room[leaf]
    passes_through = np.isfinite(reduced.most[leaf]) | (shock >= room)
    finished = (np.diff(shocks.starts) == 1) & (reduced.place[leaf] < 0) & (room > 0) & passes_through
    hubs, chosen = indices(np.arange(len(reduced.safe))), np.where(finished, leaf, -1)
    hits = select(reduced.split.to_hubs, chosen, hubs)
    sent, back = hits._replace(values=np.zeros(len(hits.values))), np.zeros(count)
    lenders = _Lenders(rule.curves, rule.slot[reduced.kept], tangent.slope, tangent.response)
    own = _Leaves(hits, reduced.split.from_hubs, leaf, shock, room)
    _solve_each(lenders, own, sent.values, back, finished, np.empty(_MOST_LENDERS))
    net, size = np.minimum(shock, room - back), len(tangent.slope)
    direct = hits._replace(values=hits.values * np.repeat(net, np.diff(hits.starts)))
    part = _Part(Outcomes.blank(count, aggregator.watching(NOBODY)), direct.matrix(size), sent.matrix(size))
    counted = part.direct @ together.taken + part.sent @ tangent.sums
    overflow = np.maximum(back - np.maximum(room - shock, 0.0), 0.0)
    sums = all_less(counted, overflow[:, None] * aggregator.table(leaf))
    sums[:, -1] = counted[:, -1] + aggregator.onward[leaf] * net
    errors, totals = (part.sent @ tangent.errors) ** 2, aggregator.totals(sums)
    errors[:, :3] += 1e-15 * aggregator.totals(counted)  # for what taking off the overflow cancels
    finished &= (errors[:, :3] <= RELATIVE * totals).all(axis=1) & (np.maximum(errors[:, 0], errors[:, 3]) <= ABSOLUTE)
    finished &= (net > 0) & (_nearness(part, tangent.alarms) < 1)
    part.outcomes.sums[:], part.outcomes.finished[:] = sums, finished
    part.outcomes.at_default[:] = shock + back >= room - TIE
    return part


def _alarms(response: Floats, limit: Floats) -> Floats:
    """For a unit of t and of w at each kept agent, the nearest that it brings any of them to its limit."""
    per_unit = 1 / np.maximum(limit, 1e-150)
    return np.array([per_unit, (per_unit[:, None] * response).max(axis=0)])


def _nearness(part: _Part, alarms: Floats) -> Floats:
    """For each scenario, at least the greatest share of its limit that any kept agent takes."""
    nearness: Floats = part.direct @ alarms[0] + part.sent @ alarms[1]
    return nearness


def _mean_of_unnoticed(parts: list[_Part], response: Floats, watched: Ints) -> Floats:
    """The mean stress over the finished scenarios, which is linear in t and w.

    A scenario that might be the worst one for some watched agent is first marked unfinished, to be solved by itself.
    """
    hardest = np.zeros((2, len(response)))
    for part in parts:
        for most, matrix in zip(hardest, part[1:], strict=True):
            np.maximum.at(most, matrix.indices, matrix.data * np.repeat(part.outcomes.finished, np.diff(matrix.indptr)))
    notable, totals, count = np.full(len(response), np.inf), np.zeros((2, len(response))), 0
    notable[watched] = _CLEARLY_UNDER * np.maximum(hardest[0], (response * hardest[1]).max(axis=1))[watched]
    alarms, by_source = _alarms(response, notable), floats(response.T)
    for part in parts:
        finished = part.outcomes.finished
        near = np.flatnonzero(finished & (_nearness(part, alarms) >= 1))
        for rows in (near[span] for span in spans(len(near), _CELLS // len(response) + 1)):
            stress = part.direct[rows].toarray() + part.sent[rows] @ by_source
            finished[rows] = (stress < np.maximum(notable, 1e-150)).all(axis=1)
        totals += [floats(finished) @ matrix for matrix in part[1:]]
        count += int(np.count_nonzero(finished))
    mean: Floats = (totals[0] + response @ totals[1]) / max(count, 1)
    return mean


@kernel
def _solve_each(
    lenders: _Lenders, leaves: _Leaves, sent: Floats, back: Floats, finished: Mask, returning: Floats
) -> None:
    """Fills in w, and what comes `back` to the leaf. `returning` is what a unit of each lender's w brings it."""
    curves, slot, slope, response = lenders
    hits, from_hubs, leaf, shock, room = leaves
    for scenario in range(len(finished)):
        first, last = hits.starts[scenario], hits.starts[scenario + 1]
        if last - first > len(returning):
            finished[scenario] = False
            continue
        for entry in range(first, last):
            lender, total = hits.columns[entry], 0.0
            for link in entries_of(from_hubs, leaf[scenario]):
                hub = from_hubs.columns[link]
                total += from_hubs.values[link] * ((hub == lender) + slope[hub] * response[hub, lender])
            returning[entry - first] = total
        moving = True
        for _ in range(_MOST_PASSES):
            net, moving, back[scenario] = min(shock[scenario], room[scenario] - back[scenario]), False, 0.0
            for entry in range(first, last):
                lender, by_others = hits.columns[entry], 0.0
                for other in range(first, last):
                    by_others += response[lender, hits.columns[other]] * sent[other]
                stress = hits.values[entry] * net + by_others
                passed = stress if slot[lender] < 0 else share_of(curves[slot[lender]], stress)
                own = passed - slope[lender] * by_others
                moving |= not abs(own - sent[entry]) <= 1e-13 * own
                sent[entry] = own
                back[scenario] += returning[entry - first] * own
            if not moving:
                break
        finished[scenario] &= not moving
