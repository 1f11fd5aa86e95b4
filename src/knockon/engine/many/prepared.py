"""Solvers that are prepared once, for any shocks among given agents."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import Graph, select
from knockon.engine.core.kernel import (
    Floats,
    Ints,
    Mask,
    Rows,
    indices,
)
from knockon.engine.core.outcomes import Aggregator, Outcomes, scenario_count
from knockon.engine.many.blocks import Jobs, Ledger, Stage
from knockon.engine.many.ranking import jobs_for
from knockon.engine.one.dynamics import Dynamics
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers


class Prepared(NamedTuple):
    """Its stages are for the usual scenario: one that reaches every unstable component that any could."""

    dynamics: Dynamics
    aggregator: Aggregator
    stages: list[Stage]
    upstream: Sparse  # agents × those components, less any that the common stress reaches anyway
    always_collapses: bool
    workers: Workers

    @staticmethod
    def of(dynamics: Dynamics, aggregator: Aggregator, agents: Ints, scenarios: int, workers: Workers) -> "Prepared":
        graph, unstable = dynamics.split.graph, dynamics.spectrum.unstable
        if not dynamics.is_concave:
            unstable = unstable[:0]
        is_sure = graph.reach(np.flatnonzero(dynamics.common))[unstable] if len(unstable) else np.zeros(0, np.bool_)
        backwards = Graph(graph.hits, graph.hit_by, graph.layer)
        columns = [
            np.intersect1d(np.flatnonzero(backwards.reach(indices([agent]))), agents) for agent in unstable[~is_sure]
        ]
        columns = [column for column in columns if len(column)]
        starts = np.cumsum([0, *map(len, columns)])
        upstream = (
            Rows(starts, np.concatenate([np.zeros(0, int), *columns]), np.ones(starts[-1])).matrix(graph.size).T.tocsr()
        )
        everyone = Rows(indices([0, len(agents)]), indices(agents), np.ones(len(agents)))
        [(_, stages)] = jobs_for(dynamics, everyone, aggregator, workers, scenarios)
        return Prepared(dynamics, aggregator, list(stages), upstream, bool(is_sure.any()), workers)

    def for_tasks(self) -> "Prepared":
        return self._replace(workers=self.workers.one_thread())

    def risks(self, shocks: Rows) -> Floats:
        return self.aggregator.risks(self.solve(shocks, in_full=False)[0].sums).sum(axis=1)

    def solve(self, shocks: Rows, in_full: bool = True) -> tuple[Outcomes, Mask]:
        """With the mask of the scenarios that reach an unstable component."""
        size, components = self.upstream.shape
        reached = (
            np.diff((shocks.matrix(size) @ self.upstream).indptr) if components else np.zeros(scenario_count(shocks))
        )
        ledger = Ledger(self.dynamics, shocks, self.aggregator, self.workers, in_full)
        return ledger.run(self._jobs(shocks, reached == components)), (reached > 0) | self.always_collapses

    def _jobs(self, shocks: Rows, is_usual: Mask) -> Jobs:
        yield np.flatnonzero(is_usual), iter(self.stages)
        if len(others := np.flatnonzero(~is_usual)):
            own = select(shocks, others, np.arange(len(self.dynamics.common), dtype=np.int32))
            for scenarios, stages in jobs_for(self.dynamics, own, self.aggregator, self.workers):
                yield others[scenarios], stages
