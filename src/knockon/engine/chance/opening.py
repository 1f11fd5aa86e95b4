"""Each draw's starting stress and first round, for the banks."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Rows,
    add_row,
    kernel,
    unsigned,
)
from knockon.engine.core.outcomes import Watch, entries_in, in_pieces, scenario_count
from knockon.engine.core.prefetch import coming, prefetch, prefetch_row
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
    common: Floats
    first_round: Floats  # from that alone

    @staticmethod
    def of(dynamics: Dynamics, watch: Watch) -> "Opener":
        graph = dynamics.split.graph
        hits = select(graph.hits, np.arange(graph.size), watch.column)
        return Opener(hits, watch, dynamics.common, dynamics.passed_by_common() @ hits.matrix(len(watch.agents)))

    def open(self, shocks: Rows, passed: Floats) -> Opening:
        """`passed` is what each entry of the shocks passes on."""
        count = scenario_count(shocks)
        start, first_round = (np.tile(row, (count, 1)) for row in (self.common[self.watch.agents], self.first_round))
        opening = Opening(start, first_round, np.full(count, np.count_nonzero(self.common >= 1 - TIE)))
        _open_each(self, bool(self.common.any()), shocks, in_pieces(shocks, len(self.common)), passed, opening)
        return opening


@kernel
def _open_each(opener: Opener, has_common: bool, shocks: Rows, pieces: Ints, passed: Floats, opening: Opening) -> None:
    for piece, scenario in enumerate(pieces[:, 0]):
        first_round, defaults = opening.first_round[scenario], 0
        for entry in entries_in(pieces, piece):
            prefetch_row(opener.hits, shocks.columns, entry)
            prefetch(opener.watch.column, coming(shocks.columns, entry, 2))
            agent, shock = unsigned(shocks.columns[entry]), shocks.values[entry]
            common = opener.common[agent] if has_common else 0.0
            add_row(opener.hits, agent, passed[entry], first_round)
            defaults += common < 1 - TIE <= common + shock
            if opener.watch.column[agent] >= 0:
                opening.start[scenario, opener.watch.column[agent]] = min(common + shock, 1.0)
        opening.at_default[scenario] += defaults
