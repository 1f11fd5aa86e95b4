"""The limits of many scenarios under the differential rule, each by the cheapest exact method.

Scenarios that reach the same unstable components all end at or above one collapse. That state is found once.
Around it the surviving network is stable, and each scenario is a small change: `pinning` takes those with few
defaults, `hub_descent` those with many, and `sweeps` whatever is left.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from knockon.engine import hub_descent
from knockon.engine.descent import descend
from knockon.engine.graph import Graph, places, select, walk
from knockon.engine.kernel import TIE, Floats, Ints, Rows, indices, kernel
from knockon.engine.outcomes import Meter, Outcomes, record, scenario_count, scenario_range
from knockon.engine.pinning import solve_few
from knockon.engine.reduction import Reduction, reduce
from knockon.engine.split import Split
from knockon.engine.sweeps import Sweeper, lanes_for
from knockon.engine.workers import Workers, spans


def limits(split: Split, unstable: Ints, shocks: Rows, common: Floats, meter: Meter, workers: Workers) -> Outcomes:
    """Each scenario's limit. Shocks are positive, and come on top of the `common` shock."""
    graph = split.graph
    outcomes = Outcomes.blank(scenario_count(shocks), meter)
    everyone = np.arange(graph.size, dtype=np.int32)
    for scenarios in _group_by_collapse(graph, unstable, shocks):
        own = shocks if len(scenarios) == len(outcomes.finished) else select(shocks, scenarios, everyone)
        agents, part = everyone, split
        if len(unstable):
            # Unstable components that these scenarios never reach must stay out of the linear algebra.
            reached = np.flatnonzero(graph.reach(np.concatenate([own.columns, np.flatnonzero(common)])))
            if not np.isin(unstable, reached).all() or 2 * len(reached) < graph.size:
                agents, part = reached, Split.of(graph.among(reached))
                own = select(own, np.arange(len(scenarios)), places(agents, graph.size))
        collapsing = np.flatnonzero(np.isin(agents, unstable)) if len(unstable) else unstable
        outcomes.put(scenarios, _around_base(part, collapsing, own, common[agents], meter.among(agents), workers))
    return outcomes


def _group_by_collapse(graph: Graph, unstable: Ints, shocks: Rows) -> Iterator[Ints]:
    """Groups of scenarios that reach the same unstable components."""
    count = scenario_count(shocks)
    if len(unstable) == 0 or count == 0:
        yield np.arange(count, dtype=np.int32)
        return
    group = np.zeros(count, np.int32)
    shocked_in = Rows.of(shocks.matrix(graph.size).T.tocsr())
    seen, queue = np.zeros(graph.size, np.bool_), np.empty(graph.size, np.int32)
    groups = 1
    for agent in unstable:
        upstream = queue[: walk(graph.hit_by, indices([agent]), seen, queue)]
        seen[upstream] = False
        reaching = shocked_in.matrix(count)[upstream].indices
        before, renumbered = np.unique(group[reaching], return_inverse=True)
        group[reaching] = groups + renumbered
        groups += len(before)
    order = indices(np.argsort(group, kind="stable"))
    yield from np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def _around_base(
    split: Split, collapsing: Ints, shocks: Rows, common: Floats, meter: Meter, workers: Workers
) -> Outcomes:
    """Solve around the state that the common shock and the collapsing components bring about anyway."""
    graph = split.graph
    if len(collapsing) == 0 and not common.any():
        return _solve_stable(split, np.ones(graph.size), shocks, meter, workers)
    inflow = graph.matrix @ common
    added = descend(split, inflow, 1 - common, np.concatenate([collapsing, np.flatnonzero(inflow)]))
    room = 1 - common - added
    alive = np.flatnonzero(room > TIE)
    living = select(shocks, np.arange(scenario_count(shocks)), places(alive, graph.size))
    np.minimum(living.values, room[alive][living.columns], out=living.values)
    outcomes = _solve_stable(Split.of(graph.among(alive)), room[alive], living, meter.among(alive), workers)
    outcomes.at_default[:] += graph.size - len(alive)
    outcomes.readings[:] += meter.read(added)
    _remove_overlap(shocks, room, added, meter, outcomes.readings)
    np.maximum(outcomes.readings, 0.0, out=outcomes.readings)
    return outcomes


@kernel
def _remove_overlap(shocks: Rows, room: Floats, added: Floats, meter: Meter, readings: Floats) -> None:
    """Stress that an agent is given at the start is not contagion, even if the base state holds it too."""
    for scenario in range(len(readings)):
        for entry in range(shocks.starts[scenario], shocks.starts[scenario + 1]):
            agent = shocks.columns[entry]
            overlap = min(max(shocks.values[entry] - room[agent], 0.0), added[agent])
            record(meter, agent, -overlap, readings[scenario])


class _Reduced(NamedTuple):
    reduction: Reduction
    meter: Meter
    descend_on_hubs: bool


def _solve_stable(split: Split, room: Floats, shocks: Rows, meter: Meter, workers: Workers) -> Outcomes:
    count, graph = scenario_count(shocks), split.graph
    outcomes = Outcomes.blank(count, meter)
    outcomes.finished[:] = np.diff(shocks.starts) == 0
    if outcomes.finished.all():
        return outcomes
    reduction = reduce(split, room, meter, count, workers)
    if reduction is not None:
        reduced = _Reduced(reduction, meter, hub_descent.beats_sweeps(reduction, graph.links))
        among_leaves = len(reduction.links.hits.values)
        blocks = spans(count, 500 if among_leaves > graph.size else 4_000 if among_leaves else 25_000)
        parts = workers.map(_solve_reduced, reduced, [scenario_range(shocks, span) for span in blocks], "Scenarios")
        for span, part in zip(blocks, parts, strict=True):
            outcomes.put(span, part)
    left = np.flatnonzero(~outcomes.finished)
    if len(left):
        hard = select(shocks, left, np.arange(graph.size, dtype=np.int32))
        blocks = spans(len(left), lanes_for(graph.size))
        sweeper = Sweeper.of(split, room, meter)
        parts = workers.map(Sweeper.solve, sweeper, [scenario_range(hard, span) for span in blocks], "Large cascades")
        for span, part in zip(blocks, parts, strict=True):
            outcomes.put(left[span], part)
    return outcomes


def _solve_reduced(reduced: _Reduced, shocks: Rows) -> Outcomes:
    outcomes = Outcomes.blank(scenario_count(shocks), reduced.meter)
    solve_few(reduced.reduction, reduced.meter, shocks, outcomes)
    if reduced.descend_on_hubs and not outcomes.finished.all():
        hub_descent.solve_many(reduced.reduction, reduced.meter, shocks, outcomes)
    return outcomes
