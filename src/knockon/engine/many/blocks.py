"""Handing scenarios to the solvers in blocks, and keeping what comes back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import Floats, Ints, Rows
from knockon.engine.core.outcomes import NOBODY, Aggregator, Outcomes, Solve, scenario_count, scenario_range
from knockon.engine.many.harm import Harm, Watched
from knockon.engine.one.dynamics import Dynamics
from knockon.support.workers import Workers, spans

_MOST_WATCHED_AT_ONCE = 2_000_000  # scenarios × watched agents in a block


class Stage(NamedTuple):
    """A solver, ready for its network."""

    solve: Solve
    block: int  # how many scenarios make a short call
    is_exact: bool = True  # to rounding, and not only to the accuracy that is promised
    # If so, it takes all the scenarios at once and spreads its own work. Its `stress` has one row: the mean over those
    # that it finishes. None of them shocks a watched agent, and they differ in nothing else that `Harm` keeps.
    in_bulk: bool = False
    most_shocks: int | None = None  # in a block, if they and not the scenarios set its cost


Jobs = Iterator[tuple[Ints, Iterator[Stage]]]  # scenarios, each with the stages that can solve them


class Ledger:
    """The outcomes of a job. Unless it is kept in full, each block's watched stress goes into `harm` instead."""

    def __init__(
        self, dynamics: Dynamics, shocks: Rows, aggregator: Aggregator, workers: Workers, in_full: bool
    ) -> None:
        self._shocks, self._workers = shocks, workers
        self._watched = None if in_full else Watched.of(aggregator, dynamics.common)
        self._everyone, count = np.arange(len(dynamics.common), dtype=np.int32), scenario_count(shocks)
        outcomes = Outcomes.blank(count, aggregator if in_full else aggregator.watching(NOBODY))
        assets = dynamics.market.assets if in_full and dynamics.market is not None else 0
        self.outcomes = outcomes._replace(illiquid=outcomes.stress > 0, discounts=np.zeros((count, assets)))
        self.harm, self.own_loss = Harm.blank(len(aggregator.watch.agents)), np.zeros(count)

    def run(self, jobs: Jobs) -> Outcomes:
        """Each stage takes what those before it left. One that is not needed is never prepared."""
        for left, stages in jobs:
            while len(left := left[~self.outcomes.finished[left]]):
                self._run(next(stages), left)
        return self.outcomes

    def _run(self, stage: Stage, left: Ints) -> None:
        is_all = len(left) == len(self.own_loss)
        shocks = self._shocks if is_all else select(self._shocks, left, self._everyone)
        if stage.in_bulk:
            self._run_in_bulk(stage, shocks, left)
            return
        block = min(stage.block, _MOST_WATCHED_AT_ONCE // (len(self.harm.total) + 1) + 1)
        if stage.most_shocks is not None and self._watched is not None:  # one kept in full is small already
            block = min(block, stage.most_shocks * len(left) // (len(shocks.values) + 1) + 1)
        blocks = spans(len(left), block)
        items = [scenario_range(shocks, span) for span in blocks]
        parts = self._workers.map(_solve_block, (stage.solve, self._watched), items, "Scenarios")
        for span, (outcomes, tally) in zip(blocks, parts, strict=True):
            rows = span if is_all else left[span]
            self.outcomes.put(rows, outcomes)
            if tally is not None:
                harm, self.own_loss[rows] = tally
                self.harm.add(harm, left[span])

    def _run_in_bulk(self, stage: Stage, shocks: Rows, left: Ints) -> None:
        if self._watched is None and len(self.harm.total):  # each scenario's own stress is wanted
            return
        outcomes = stage.solve(shocks)
        if self._watched is not None and len(left) == len(self.own_loss):
            self.outcomes = outcomes.unwatched()  # to save a copy
        else:
            self.outcomes.put(left, outcomes.unwatched())
        if self._watched is not None:
            self.harm.add(self._watched.tally_in_bulk(outcomes), left)


def _solve_block(shared: tuple[Solve, Watched | None], shocks: Rows) -> tuple[Outcomes, tuple[Harm, Floats] | None]:
    solve, watched = shared
    outcomes = solve(shocks)
    return (outcomes, None) if watched is None else (outcomes.unwatched(), watched.tally(shocks, outcomes))
