"""Solvers that are prepared once, for any shocks among given agents, and the losses that they find."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import Graph, select
from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Mask,
    Rows,
    add_row,
    entries_of,
    floats,
    indices,
    kernel,
    unsigned,
)
from knockon.engine.core.outcomes import Aggregator, Outcomes, Rule, Watch, scenario_count
from knockon.engine.core.prefetch import coming, prefetch, prefetch_row
from knockon.engine.many.blocks import Jobs, Ledger, Stage
from knockon.engine.many.first_round import passed_by, passed_on, steepness_of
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
        if dynamics.rule != Rule.DIFFERENTIAL or dynamics.rounds is not None:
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
        return Prepared(dynamics, aggregator, list(stages), upstream, bool(is_sure.any()), workers.one_thread())

    def solve(self, shocks: Rows) -> tuple[Outcomes, Mask]:
        """With the mask of the scenarios that reach an unstable component."""
        size, components = self.upstream.shape
        reached = (
            np.diff((shocks.matrix(size) @ self.upstream).indptr) if components else np.zeros(scenario_count(shocks))
        )
        ledger = Ledger(self.dynamics, shocks, self.aggregator, self.workers, in_full=True)
        return ledger.run(self._jobs(shocks, reached == components)), (reached > 0) | self.always_collapses

    def _jobs(self, shocks: Rows, is_usual: Mask) -> Jobs:
        yield np.flatnonzero(is_usual), iter(self.stages)
        if len(others := np.flatnonzero(~is_usual)):
            own = select(shocks, others, np.arange(len(self.dynamics.common), dtype=np.int32))
            for scenarios, stages in jobs_for(self.dynamics, own, self.aggregator, self.workers):
                yield others[scenarios], stages


class Opening(NamedTuple):
    """A row for each scenario."""

    start: Floats  # of each watched agent
    first_round: Floats  # all that arrives at it in one round
    at_default: Ints  # of all agents, at the start


class Opener(NamedTuple):
    """The start and the first round, as the watched agents see them."""

    hits: Rows  # on the watched agents
    watch: Watch
    steepness: float
    common: Floats
    passing: Floats  # the part of that which counts towards what is passed on
    first_round: Floats  # from that alone

    @staticmethod
    def of(dynamics: Dynamics, watch: Watch) -> "Opener":
        graph, common = dynamics.split.graph, dynamics.common
        hits, steepness = (
            select(graph.hits, np.arange(graph.size), watch.column),
            steepness_of(dynamics.rule, dynamics.nonlinearity),
        )
        passing = common if dynamics.books is None else floats(np.isinf(dynamics.books.common))
        return Opener(
            hits, watch, steepness, common, passing, passed_by(passing, steepness) @ hits.matrix(len(watch.agents))
        )

    def open(self, shocks: Rows) -> Opening:
        count = scenario_count(shocks)
        start, first_round = (np.tile(row, (count, 1)) for row in (self.common[self.watch.agents], self.first_round))
        opening = Opening(start, first_round, np.full(count, np.count_nonzero(self.common >= 1 - TIE)))
        _open_each(self, bool(self.common.any()), shocks, opening)
        return opening


@kernel
def _open_each(opener: Opener, has_common: bool, shocks: Rows, opening: Opening) -> None:
    for scenario in range(len(opening.start)):
        first_round, defaults = opening.first_round[scenario], 0
        for entry in entries_of(shocks, scenario):
            prefetch_row(opener.hits, shocks.columns, entry)
            prefetch(opener.watch.column, coming(shocks.columns, entry, 2))
            agent, shock = unsigned(shocks.columns[entry]), shocks.values[entry]
            common, passing = (opener.common[agent], opener.passing[agent]) if has_common else (0.0, 0.0)
            passed = passed_on(min(passing + shock, 1.0), opener.steepness)
            if passing > 0:
                passed -= passed_on(passing, opener.steepness)
            add_row(opener.hits, agent, passed, first_round)
            defaults += common < 1 - TIE <= common + shock
            if opener.watch.column[agent] >= 0:
                opening.start[scenario, opener.watch.column[agent]] = min(common + shock, 1.0)
        opening.at_default[scenario] += defaults
