"""Handing scenarios to the solvers in blocks, and keeping what comes back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import Floats, Ints, Rows
from knockon.engine.core.outcomes import NOBODY, Aggregator, Outcomes, Solve, scenario_count, scenario_range
from knockon.engine.many.harm import Harm, Watched
from knockon.support.workers import Workers, spans

_MOST_WATCHED_AT_ONCE = 2_000_000  # scenarios × watched agents in a block


class Stage(NamedTuple):
    """A solver, ready for its network."""

    solve: Solve
    block: int  # how many scenarios make a short call


Jobs = Iterator[tuple[Ints, Iterator[Stage]]]  # scenarios, each with the stages that can solve them


class Ledger:
    """The outcomes of a job. Unless it keeps the watched agents' stress, each block's goes into `harm` instead."""

    def __init__(
        self, shocks: Rows, common: Floats, aggregator: Aggregator, workers: Workers, keeps_stress: bool = False
    ) -> None:
        self.shocks, self.aggregator, self.workers = shocks, aggregator, workers
        self._watched = None if keeps_stress else Watched.of(aggregator, common)
        self._everyone, count = np.arange(len(common), dtype=np.int32), scenario_count(shocks)
        outcomes = Outcomes.blank(count, aggregator if keeps_stress else aggregator.watching(NOBODY))
        self.outcomes = outcomes._replace(illiquid=np.zeros(outcomes.stress.shape, np.bool_))
        self.harm, self.own_loss = Harm.blank(len(aggregator.watch.agents)), np.zeros(count)

    def run(self, stages: Iterator[Stage], scenarios: Ints) -> None:
        """Each stage takes what those before it left. One that is not needed is never prepared."""
        finished, left = self.outcomes.finished, scenarios
        while len(left := left[~finished[left]]) and (stage := next(stages, None)):
            self._run(stage, left)

    def _run(self, stage: Stage, left: Ints) -> None:
        is_all = len(left) == len(self.own_loss)
        shocks = self.shocks if is_all else select(self.shocks, left, self._everyone)
        blocks = spans(len(left), min(stage.block, _MOST_WATCHED_AT_ONCE // (len(self.harm.total) + 1) + 1))
        items = [scenario_range(shocks, span) for span in blocks]
        parts = self.workers.map(_solve_block, (stage.solve, self._watched), items, "Scenarios")
        for span, (outcomes, tally) in zip(blocks, parts, strict=True):
            rows = span if is_all else left[span]
            self.outcomes.put(rows, outcomes)
            if tally is not None:
                harm, self.own_loss[rows] = tally
                self.harm.add(harm, left[span])


def _solve_block(shared: tuple[Solve, Watched | None], shocks: Rows) -> tuple[Outcomes, tuple[Harm, Floats] | None]:
    solve, watched = shared
    outcomes = solve(shocks)
    return (outcomes, None) if watched is None else (outcomes.unwatched(), watched.tally(shocks, outcomes))
