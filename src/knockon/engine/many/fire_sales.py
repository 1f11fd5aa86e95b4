"""Scenarios with fire sales: each of the network's solvers is given a search for prices."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import Graph, select
from knockon.engine.core.kernel import TIE, Floats, Ints, Rows
from knockon.engine.core.market import Market
from knockon.engine.core.outcomes import NOBODY, Aggregator, Outcomes, Solve, scenario_count
from knockon.engine.many.blocks import Jobs, Ledger, Stage
from knockon.engine.many.general import OneByOne
from knockon.engine.many.plan import plan
from knockon.engine.map.rules import Threshold
from knockon.engine.one import policy_iteration
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.rounds import Stepper
from knockon.engine.one.sales import Selling
from knockon.support.workers import Workers

# Of a discount, in relative terms. By concavity that is also the most by which it can move a stress.
_FOR_TOTALS, _FOR_PRICES = 1e-10, 1e-13
_MOST_STEPS, _MOST_SURE_STEPS = 120, 5000
_LEAST_CLOSING = 0.03
_MOST_AT_ONCE = 600_000  # scenarios × (holders + assets)
_WORTH_A_FLOOR = 20  # scenarios
_WORTH_A_GUIDE = 2  # scenarios for each asset
_VANISHING, _VANISHED = 1e-70, 1e-25


class Sellers(NamedTuple):
    dynamics: Dynamics
    market: Market
    aggregator: Aggregator
    workers: Workers
    times: int = 1  # as for `plan`

    def prices(self, shocks: Rows, in_a_panic: bool = False) -> Outcomes:
        """With each scenario's discounts: those of the least fixed point, or in a panic of the greatest."""
        alone, market = self._replace(aggregator=self.aggregator.watching(NOBODY)), self.market
        ceiling = market.discounts_for(market.holdings.matrix(market.assets).sum(axis=0)) if in_a_panic else None
        ledger = Ledger(self.dynamics, shocks, alone.aggregator, self.workers, in_full=True)
        return ledger.run(_from_floor(alone, shocks, np.zeros(market.assets), _FOR_PRICES, ceiling))

    def plan(self, shocks: Rows) -> Jobs:
        everyone = np.arange(len(self.dynamics.common), dtype=np.int32)
        for scenarios, floor in self._floors(shocks):
            own = shocks if len(scenarios) == scenario_count(shocks) else select(shocks, scenarios, everyone)
            for part, stages in _from_floor(self, own, floor, _FOR_TOTALS):
                yield scenarios[part], stages

    def _floors(self, shocks: Rows) -> Iterator[tuple[Ints, Floats]]:
        """Groups of scenarios, each with discounts that they are all sure to reach.

        Where the smallest shock sets off sales, as when a holder is at its limit, nearly all scenarios end just above
        one state. That is found once, from a vanishing shock to one holder, for all the scenarios that reach it.
        """
        dynamics, holders, triggers = self.dynamics, self.market.holders, self.market.triggers
        graph, everyone = dynamics.split.graph, np.arange(scenario_count(shocks))
        is_touchy = dynamics.common.any() or (triggers <= 0).any() or not dynamics.spectrum.stable
        if not is_touchy or len(everyone) < _WORTH_A_FLOOR or len(holders) == 0:
            yield everyone, np.zeros(self.market.assets)
            return
        pivot = holders[np.lexsort((np.diff(graph.hit_by.starts)[holders], triggers == 0))[-1:]]
        floor, higher = self.prices(Rows(np.array([0, 0, 1], np.int32), pivot, np.array([_VANISHING]))).discounts
        higher = np.where(higher > _VANISHED, np.maximum(higher, floor), floor)
        if not dynamics.is_concave or (higher <= floor * (1 + _FOR_TOTALS)).all():
            yield everyone, floor
            return
        upstream = Graph(graph.hits, graph.hit_by, graph.layer).reach(pivot, dynamics.common < 1 - TIE)
        reaches = shocks.matrix(graph.size) @ upstream > 0
        yield from ((everyone[chosen], own) for chosen, own in ((reaches, higher), (~reaches, floor)) if chosen.any())


def _from_floor(sellers: Sellers, shocks: Rows, floor: Floats, tolerance: float, ceiling: Floats | None = None) -> Jobs:
    dynamics, market, aggregator, workers, times = sellers
    watched = aggregator.watch.agents
    needed = np.union1d(market.holders, np.flatnonzero(dynamics.income))
    wider = aggregator.watching(np.concatenate([watched, np.setdiff1d(needed, watched)]), aggregator.watch.alone)
    common = np.minimum(dynamics.common + market.spread(market.stress_from(floor), len(dynamics.common)), 1.0)
    at_floor, most = (
        dynamics.without_fire_sales()._replace(common=common),
        _MOST_AT_ONCE // (len(market.holders) + market.assets + 1),
    )
    sure: Solve = OneByOne(at_floor, wider).solve
    if at_floor.is_concave:
        sure = partial(policy_iteration.solve, (dynamics.split, common, wider))
    elif type(dynamics.rule) is Threshold and at_floor.has_shortcut:
        sure = Stepper.of(at_floor, wider).solve
    counts_start = not at_floor.is_concave
    selling = Selling(sure, market, wider, dynamics.common, floor, counts_start, tolerance, _MOST_SURE_STEPS, ceiling)
    selling = selling._replace(may_leap=dynamics.is_piecewise_linear)

    def with_search(stages: Iterator[Stage], is_guided: bool) -> Iterator[Stage]:
        for stage in (stage for stage in stages if not stage.in_bulk):
            quick, block = selling._replace(network=stage.solve, most_steps=_MOST_STEPS), min(stage.block, most + 1)
            if not stage.is_exact:
                quick = quick._replace(least_closing=_LEAST_CLOSING)
            elif is_guided:
                quick = quick.guided(block)
            yield Stage(partial(_solve, quick, len(watched), False), block, most_shocks=stage.most_shocks)
        yield Stage(partial(_solve, selling, len(watched), True), 1)

    for scenarios, stages in plan(at_floor, shocks, wider, workers, times, market.holders):
        yield scenarios, with_search(stages, bool(floor.any()) and len(scenarios) > _WORTH_A_GUIDE * market.assets)


def _solve(selling: Selling, watched: int, is_last: bool, shocks: Rows) -> Outcomes:
    outcomes = selling.solve(shocks)
    if not is_last:
        outcomes.finished[:] &= ~outcomes.stopped
    return outcomes._replace(stress=np.ascontiguousarray(outcomes.stress[:, :watched]))
