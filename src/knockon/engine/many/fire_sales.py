"""Many scenarios with fire sales: each of the network's solvers is given a search for prices."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from knockon.engine.core.graph import Graph, select
from knockon.engine.core.kernel import TIE, Floats, Ints, Rows
from knockon.engine.core.market import Market
from knockon.engine.core.outcomes import Aggregator, Outcomes, Rule, scenario_count
from knockon.engine.many.blocks import Jobs, Stage
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.sales import Selling

Plan = Callable[[Dynamics, Rows, Aggregator, Ints], Jobs]

_TOLERANCE = 1e-10  # of a discount, in relative terms, which is also the most that it can move a stress
_MOST_STEPS = 120
_MOST_AT_ONCE = 600_000  # scenarios × (holders + assets)
_VANISHING, _VANISHED = 1e-70, 1e-25


def with_sales(plan: Plan, dynamics: Dynamics, market: Market, shocks: Rows, aggregator: Aggregator) -> Jobs:
    """`plan` gives the solvers for the network alone."""
    watched, size = aggregator.watch.agents, len(dynamics.common)
    wider = aggregator.watching(np.concatenate([watched, np.setdiff1d(market.holders, watched)]))
    sure, most = dynamics.selling(market, wider), _MOST_AT_ONCE // (len(market.holders) + market.assets + 1) + 1

    def selling(stages: Iterator[Stage], floor: Floats) -> Iterator[Stage]:
        for network, block in stages:
            search = sure._replace(network=network, floor=floor, tolerance=_TOLERANCE, most_steps=_MOST_STEPS)
            yield Stage(partial(_solve, search, len(watched), False), min(block, most))
        yield Stage(partial(_solve, sure, len(watched), True), 1)

    for scenarios, floor in _floors(dynamics, market, shocks):
        common = np.minimum(dynamics.common + market.spread(market.stress_from(floor), size), 1.0)
        own = (
            shocks
            if len(scenarios) == scenario_count(shocks)
            else select(shocks, scenarios, np.arange(size, dtype=np.int32))
        )
        for part, stages in plan(dynamics._replace(market=None, common=common), own, wider, market.holders):
            yield scenarios[part], selling(stages, floor)


def _solve(selling: Selling, watched: int, is_last: bool, shocks: Rows) -> Outcomes:
    outcomes = selling.solve(shocks)
    if is_last:
        outcomes.stopped[:], outcomes.finished[:] = ~outcomes.finished, True
    return outcomes._replace(stress=np.ascontiguousarray(outcomes.stress[:, :watched]))


def _floors(dynamics: Dynamics, market: Market, shocks: Rows) -> Iterator[tuple[Ints, Floats]]:
    """Groups of scenarios, each with discounts that they are all sure to reach.

    Where the smallest shock sets off sales, as when a holder is at its limit, nearly all scenarios end just above one
    state. That is found once, from a vanishing shock to one holder, for all the scenarios that reach that holder.
    """
    size, everyone = len(dynamics.common), np.arange(scenario_count(shocks))
    floor, triggers = np.zeros(market.assets), market.triggers
    if dynamics.common.any() or (triggers < 0).any():
        floor = dynamics.discounts(market, np.zeros(size))[0]
    is_touchy = (triggers == 0).any() or not dynamics.spectrum.stable
    if dynamics.rule != Rule.DIFFERENTIAL or not is_touchy or len(market.holders) == 0:
        yield everyone, floor
        return
    graph, standing = dynamics.split.graph, dynamics.common < 1 - TIE
    pivot = market.holders[np.lexsort((np.diff(graph.hit_by.starts)[market.holders], triggers == 0))[-1:]]
    higher = dynamics.discounts(market, np.where(np.arange(size) == pivot, _VANISHING, 0.0))[0]
    higher = np.where(higher > _VANISHED, np.maximum(higher, floor), floor)
    if (higher <= floor * (1 + _TOLERANCE)).all():
        yield everyone, floor
        return
    upstream = Graph(graph.hits, graph.hit_by, graph.layer).reach(pivot, standing)
    reaches = shocks.matrix(size) @ upstream > 0
    yield from ((everyone[chosen], own) for chosen, own in ((reaches, higher), (~reaches, floor)) if chosen.any())
