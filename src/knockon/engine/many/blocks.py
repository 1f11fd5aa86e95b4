"""Handing scenarios to the solvers in blocks, and keeping what comes back."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import Floats, Ints, Rows
from knockon.engine.core.outcomes import NOBODY, Aggregator, Outcomes, scenario_count, scenario_range
from knockon.engine.many.harm import Harm, Watched
from knockon.support.workers import Workers, spans

Solve = Callable[[Rows], Outcomes]
_MOST_WATCHED_AT_ONCE = 2_000_000  # scenarios × watched agents in a block


class Stage(NamedTuple):
    """A solver, ready for its network."""

    solve: Solve
    block: int  # how many scenarios make a short call


class Ledger:
    """The outcomes of a job. The watched agents' stress is too much to keep, so each block's goes into `harm`."""

    def __init__(self, shocks: Rows, common: Floats, aggregator: Aggregator, workers: Workers) -> None:
        self._shocks, self._workers, self._watched = shocks, workers, Watched.of(aggregator, common)
        self._everyone = np.arange(len(common), dtype=np.int32)
        self.outcomes = Outcomes.blank(scenario_count(shocks), aggregator.watching(NOBODY))
        self.harm = Harm.blank(len(aggregator.watch.agents))
        self.own_loss = np.zeros(scenario_count(shocks))

    def run(self, stages: Iterator[Stage], scenarios: Ints | None = None) -> None:
        """Each stage takes what those before it left. One that is not needed is never prepared."""
        finished = self.outcomes.finished
        left = np.flatnonzero(~finished) if scenarios is None else scenarios
        while len(left := left[~finished[left]]) and (stage := next(stages, None)):
            self._run(stage, left)

    def _run(self, stage: Stage, left: Ints) -> None:
        is_all = len(left) == len(self.own_loss)
        shocks = self._shocks if is_all else select(self._shocks, left, self._everyone)
        blocks = spans(len(left), min(stage.block, _MOST_WATCHED_AT_ONCE // (len(self.harm.total) + 1) + 1))
        items = [scenario_range(shocks, span) for span in blocks]
        parts = self._workers.map(_solve_block, (stage.solve, self._watched), items, "Scenarios")
        for span, (outcomes, harm, own_loss) in zip(blocks, parts, strict=True):
            rows = span if is_all else left[span]
            self.outcomes.put(rows, outcomes)
            self.own_loss[rows] = own_loss
            self.harm.add(harm, left[span])


def _solve_block(shared: tuple[Solve, Watched], shocks: Rows) -> tuple[Outcomes, Harm, Floats]:
    solve, watched = shared
    outcomes = solve(shocks)
    return outcomes.unwatched(), *watched.tally(shocks, outcomes)
