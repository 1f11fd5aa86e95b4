"""The limit of one scenario on any network, stable or not, found from above.

Among the agents that a shock reaches, x = min(room, inflow + V x) has just one solution, because the map is
concave. So start with all of them at their caps, release those whose inflow cannot hold them there, solve for
the released, and repeat (Howard's policy iteration). Agents are only ever released, so this ends, and the size
of the shock plays no part in how long it takes.
"""

import numpy as np

from knockon.engine.core.graph import Graph
from knockon.engine.core.kernel import STILL_CAPPED, Floats, Ints, Mask, Rows, floats, kernel, row_dot
from knockon.engine.core.linear import UnstableError
from knockon.engine.core.outcomes import Aggregator, Outcomes, scenario_count, shock_vector
from knockon.engine.core.split import Split


def added_stress(split: Split, start: Floats, room: Floats) -> Floats:
    """What contagion adds to `start`, when no agent can take more than its `room` on top of it."""
    inflow = split.graph.matrix @ start
    return descend(split, inflow, room, np.flatnonzero(inflow))


def solve(shared: tuple[Split, Floats, Aggregator], shocks: Rows) -> Outcomes:
    split, common, aggregator = shared
    outcomes = Outcomes.blank(scenario_count(shocks), aggregator)
    for scenario in range(len(outcomes.finished)):
        start = np.minimum(common + shock_vector(shocks, scenario, len(common)), 1.0)
        added = added_stress(split, start, 1 - start)
        outcomes.settle(scenario, aggregator, start, added, added, split.graph.matrix @ (start + added))
    return outcomes


def descend(split: Split, inflow: Floats, room: Floats, sources: Ints) -> Floats:
    """The greatest solution of x = min(room, inflow + V x) that is zero wherever the sources cannot reach."""
    graph = split.graph
    inflow, room = floats(inflow), floats(room)
    reached = graph.reach(sources, room > 0)
    held, level = reached.copy(), room * reached
    is_near = split.is_register
    if is_near:
        on_hubs = _hubs_at_most(split, inflow, room, reached)
        np.minimum(level, inflow + split.from_hubs.matrix(len(on_hubs)) @ on_hubs, out=level)
        level[split.hubs] = on_hubs
        held &= level >= room * STILL_CAPPED
    while is_near or _release(graph.hit_by, inflow, room, reached, held, level):
        for _ in range(0 if is_near else 8):  # sweeps are far cheaper than solves, and often release the rest
            if not _release(graph.hit_by, inflow, room, reached, held, level):
                break
        capped, is_near = room * held, False
        try:
            level = np.minimum(capped + split.solve(inflow + graph.matrix @ capped, reached & ~held), room)
        except UnstableError:
            break  # the released agents are critical to within rounding, so `level` already solves their equations
    return level


def _hubs_at_most(split: Split, inflow: Floats, room: Floats, reached: Mask) -> Floats:
    """Their limit if no leaf had a cap, which is nearly right and takes no visit to the leaves."""
    hubs = split.hubs
    arriving = inflow[hubs] + (inflow * reached) @ split.to_hubs.matrix(len(hubs))
    among = Split.without_hubs(Graph.of(split.among_hubs() + split.paths))
    return descend(among, arriving, room[hubs] * reached[hubs], np.flatnonzero(reached[hubs]))


@kernel
def _release(hit_by: Rows, inflow: Floats, room: Floats, reached: Mask, held: Mask, level: Floats) -> int:
    released = 0
    for agent in range(len(level)):
        if reached[agent]:
            arriving = inflow[agent] + row_dot(hit_by, agent, level)
            if held[agent] and arriving < room[agent] * STILL_CAPPED:
                held[agent] = False
                released += 1
            if not held[agent]:
                level[agent] = min(arriving, room[agent])
    return released
