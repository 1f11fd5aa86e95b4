"""How each draw opens, as the banks see it."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Rows,
    add_row,
    entries_of,
    kernel,
    unsigned,
)
from knockon.engine.core.outcomes import Watch, scenario_count
from knockon.engine.core.prefetch import coming, prefetch, prefetch_row
from knockon.engine.many.first_round import passed_by, passed_on, steepness_of
from knockon.engine.one.dynamics import Dynamics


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
        passing = dynamics.passing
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
