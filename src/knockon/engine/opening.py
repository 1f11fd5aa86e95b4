"""How each scenario opens: its direct effect, and its first round."""

from typing import NamedTuple

import numpy as np

from knockon.engine.graph import Graph
from knockon.engine.kernel import TIE, Floats, Ints, Rows, kernel
from knockon.engine.outcomes import Rule, scenario_count


class Openings(NamedTuple):
    direct: Floats
    first_round: Floats
    at_default: Ints


def openings(graph: Graph, rule: Rule, shocks: Rows, common: Floats, weight: Floats) -> Openings:
    """Each scenario is worked out as a change to the common shock, so it costs only its own links."""
    count, only_defaults = scenario_count(shocks), rule == Rule.THRESHOLD
    found = Openings(np.zeros(count), np.zeros(count), np.zeros(count, np.int64))
    inflow = np.zeros(graph.size)
    if common.any():
        inflow = graph.matrix @ (common * (common >= 1 - TIE) if only_defaults else common)
        found.direct[:] = (weight * common).sum()
        found.first_round[:] = (weight * np.minimum(1 - common, inflow)).sum()
        found.at_default[:] = np.count_nonzero(common >= 1 - TIE)
    scratch = np.zeros(graph.size), np.zeros(graph.size)
    _open_each(graph.hits, only_defaults, shocks, common, inflow, weight, found, *scratch)
    return found


@kernel
def _open_each(
    hits: Rows,
    only_defaults: bool,
    shocks: Rows,
    common: Floats,
    inflow: Floats,
    weight: Floats,
    found: Openings,
    more_shock: Floats,
    more_inflow: Floats,
) -> None:
    for scenario in range(len(found.direct)):
        entries = range(shocks.starts[scenario], shocks.starts[scenario + 1])
        for entry in entries:
            agent = shocks.columns[entry]
            more_shock[agent] = added = min(shocks.values[entry], 1 - common[agent])
            defaults = common[agent] < 1 - TIE <= common[agent] + added
            found.direct[scenario] += weight[agent] * added
            found.at_default[scenario] += defaults
            for link in range(hits.starts[agent], hits.starts[agent + 1]):
                more_inflow[hits.columns[link]] += hits.values[link] * (1.0 * defaults if only_defaults else added)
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
