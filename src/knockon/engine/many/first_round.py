"""Each scenario's direct effect, and its first round."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows, add_row, kernel
from knockon.engine.core.outcomes import Aggregator, scenario_count
from knockon.engine.one.dynamics import Dynamics


class FirstRounds(NamedTuple):
    direct: Floats
    direct_loss: Floats
    first_round: Floats
    passed_on: Floats  # the loss that the first round passes on, not capped
    at_default: Ints


def first_rounds(dynamics: Dynamics, shocks: Rows, aggregator: Aggregator) -> FirstRounds:
    """Each scenario is worked out as a change to the common shock, so it costs only its own links."""
    graph, common, count = dynamics.split.graph, dynamics.common, scenario_count(shocks)
    found = FirstRounds._make([*np.zeros((4, count)), np.zeros(count, np.int64)])
    inflow, weight = np.zeros(graph.size), aggregator.weight
    if common.any():
        passed = dynamics.passed_by_common()
        inflow = graph.matrix @ passed
        found.direct[:] = (weight * common).sum()
        found.direct_loss[:] = (aggregator.buffer * common).sum()
        found.passed_on[:] = (aggregator.onward * passed).sum()
        found.first_round[:] = (weight * np.minimum(1 - common, inflow)).sum()
        found.at_default[:] = np.count_nonzero(common >= 1 - TIE)
    scratch = np.zeros(graph.size), np.zeros(graph.size)
    _run_each(graph.hits, shocks, dynamics.passed_by_shocks(shocks), common, inflow, aggregator, found, *scratch)
    return found


@kernel
def _run_each(
    hits: Rows,
    shocks: Rows,
    passed: Floats,
    common: Floats,
    inflow: Floats,
    aggregator: Aggregator,
    found: FirstRounds,
    more_shock: Floats,
    more_inflow: Floats,
) -> None:
    weight = aggregator.weight
    for scenario in range(len(found.direct)):
        entries = range(shocks.starts[scenario], shocks.starts[scenario + 1])
        for entry in entries:
            agent = shocks.columns[entry]
            more_shock[agent] = added = min(shocks.values[entry], 1 - common[agent])
            defaults = common[agent] < 1 - TIE <= common[agent] + added
            found.direct[scenario] += weight[agent] * added
            found.direct_loss[scenario] += aggregator.buffer[agent] * added
            found.at_default[scenario] += defaults
            add_row(hits, agent, passed[entry], more_inflow)
            found.passed_on[scenario] += aggregator.onward[agent] * passed[entry]
        total = found.first_round[scenario]
        for entry in entries:
            shocked = shocks.columns[entry]
            for link in range(hits.starts[shocked] - 1, hits.starts[shocked + 1]):
                agent = hits.columns[link] if link >= hits.starts[shocked] else shocked
                room = 1 - common[agent]
                now = min(room - more_shock[agent], inflow[agent] + more_inflow[agent])
                total += weight[agent] * (now - min(room, inflow[agent]))
                more_shock[agent] = more_inflow[agent] = 0.0  # so that a second visit adds nothing
        found.first_round[scenario] = total
