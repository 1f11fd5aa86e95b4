"""The limits of many scenarios under the differential rule, each by the cheapest exact method.

Scenarios that reach the same unstable components all end at or above one collapse. That state is found once.
Around it the surviving network is stable, and each scenario is a small change: `lone` solves those with no
further default, `active_set` those with few, `hub_policy_iteration` or `hub_iteration` those with many, and
`gauss_seidel` what is left.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import Graph, places, select, walk
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, clear, floats, indices, kernel
from knockon.engine.core.outcomes import NOBODY, Aggregator, Outcomes, accumulate, scenario_count, subtract
from knockon.engine.core.split import Split
from knockon.engine.many import hub_policy_iteration, lone
from knockon.engine.many.active_set import solve_few
from knockon.engine.many.blocks import Stage
from knockon.engine.many.gauss_seidel import GaussSeidel, lanes_for
from knockon.engine.many.general import stage_on
from knockon.engine.many.reduction import Reduction, reduce
from knockon.engine.one.hub_iteration import HubIteration
from knockon.engine.one.policy_iteration import descend
from knockon.support.workers import Workers

_BOUNDLESS = 1e200
_MOST_SHOCKS = 150_000


class BaseState(NamedTuple):
    """The state that some scenarios all bring about, and the stable network of those who survive it."""

    scenarios: Ints
    agents: Ints  # those that these scenarios can affect; the arrays below run over them
    shocks: Rows
    added: Floats
    room: Floats
    alive: Ints
    split: Split  # among the alive


def stages_around(
    base: BaseState, graph: Graph, common: Floats, aggregator: Aggregator, scenarios: int, workers: Workers
) -> Iterator[Stage]:
    """The solvers for about this many scenarios, cheapest first. They take shocks to the whole `graph`."""
    size, alive, watch = graph.size, base.agents[base.alive], aggregator.watch
    if len(base.agents) == size and (base.room == 1).all():
        return _stable_stages(base.split, base.room, aggregator, scenarios, workers)
    added, room, outside = np.zeros(size), np.ones(size), np.ones(size, np.bool_)
    added[base.agents], room[base.agents], outside[base.agents] = base.added, base.room, False
    fallen = watch.agents[room[watch.agents] <= TIE] if watch.alone else NOBODY
    inner, split, counted = alive, base.split, aggregator
    if len(fallen):  # they stay in, to take all that arrives, but pass nothing on and add to no sum
        inner, is_alive = np.union1d(alive, fallen), floats(room > TIE)
        part = graph.among(inner)
        passing = Rows.without_zeros((part.matrix @ sparse.diags_array(is_alive[inner])).tocsr()).matrix(len(inner))
        split = Split.of(Graph.of(passing, part.layer))
        counted = aggregator._replace(
            weight=aggregator.weight * is_alive,
            buffer=aggregator.buffer * is_alive,
            onward=aggregator.onward * is_alive,
        )
    inner_room = np.where(room[inner] > TIE, room[inner], _BOUNDLESS)
    frame = _Frame(
        aggregator=aggregator,
        place=np.where(room > TIE, places(inner, size), np.int32(-1)),
        living_room=inner_room,
        room=room,
        added=added,
        outside=outside if outside.any() else None,
        sums=aggregator.sums(added),
        stress=watch.pick(common + graph.matrix @ (common + added) if watch.alone else common + added),
        at_default=len(base.agents) - len(alive),
    )
    stages = _stable_stages(split, inner_room, counted.among(inner), scenarios, workers)
    return (stage._replace(solve=partial(frame.solve, stage)) for stage in stages)


def base_states(split: Split, unstable: Ints, shocks: Rows, common: Floats, also: Ints = NOBODY) -> Iterator[BaseState]:
    """`also` are agents that may be shocked later. They are taken in unless they reach a further unstable component."""
    graph = split.graph
    everyone = np.arange(graph.size, dtype=np.int32)
    for scenarios in _group_by_collapse(graph, unstable, shocks):
        own = shocks if len(scenarios) == scenario_count(shocks) else select(shocks, scenarios, everyone)
        if len(unstable) == 0 and not common.any():
            yield BaseState(scenarios, everyone, own, np.zeros(graph.size), np.ones(graph.size), everyone, split)
            continue
        agents, part = everyone, split
        # Unstable components that these scenarios never reach must stay out of the linear algebra.
        reached = graph.reach(np.concatenate([own.columns, np.flatnonzero(common)]))
        if len(also) and (wider := reached | graph.reach(also))[unstable].sum() == reached[unstable].sum():
            reached = wider
        if not reached[unstable].all() or 2 * reached.sum() < graph.size:
            agents = indices(np.flatnonzero(reached))
            part = Split.of(graph.among(agents))
            own = select(own, np.arange(len(scenarios)), places(agents, graph.size))
        start = common[agents]
        inflow = part.graph.matrix @ start
        collapsing = np.searchsorted(agents, unstable[reached[unstable]])
        added = descend(part, inflow, 1 - start, np.concatenate([collapsing, np.flatnonzero(inflow)]))
        room = 1 - start - added
        alive = np.flatnonzero(room > TIE)
        yield BaseState(scenarios, agents, own, added, room, alive, Split.of(part.graph.among(alive)))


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


class _Frame(NamedTuple):
    """A base state within the whole network."""

    aggregator: Aggregator
    place: Ints  # among the alive
    living_room: Floats
    room: Floats
    added: Floats
    outside: Mask | None  # agents that the base state does not cover
    sums: Floats
    stress: Floats  # of the watched agents
    at_default: int

    def solve(self, among_alive: Stage, shocks: Rows) -> Outcomes:
        scenarios = np.arange(scenario_count(shocks))
        if among_alive.in_bulk:  # one that shocks the fallen too must not pass for a lone one
            scenarios[np.diff(shocks.starts) > 1] = -1
        living = select(shocks, scenarios, self.place)
        np.minimum(living.values, self.living_room[living.columns], out=living.values)
        outcomes = among_alive.solve(living)
        outcomes.at_default[:] += self.at_default
        outcomes.sums[:] += self.sums
        outcomes.stress[:] += self.stress
        if self.outside is not None:
            strays = np.flatnonzero(self.outside[shocks.columns])
            outcomes.finished[np.searchsorted(shocks.starts, strays, "right") - 1] = False
        _remove_overlap(shocks, self.room, self.added, self.aggregator, outcomes, np.empty(len(self.sums)))
        return outcomes


@kernel
def _remove_overlap(
    shocks: Rows, room: Floats, added: Floats, aggregator: Aggregator, outcomes: Outcomes, overlaps: Floats
) -> None:
    """Stress that an agent is given at the start is not contagion, even if the base state holds it too."""
    for scenario in range(len(outcomes.sums)):
        clear(overlaps)
        for entry in range(shocks.starts[scenario], shocks.starts[scenario + 1]):
            agent = shocks.columns[entry]
            overlap = min(max(shocks.values[entry] - room[agent], 0.0), added[agent])
            if overlap > 0:
                accumulate(aggregator, agent, overlap, overlaps)
                if aggregator.watch.alone and aggregator.watch.column[agent] >= 0:
                    outcomes.stress[scenario, aggregator.watch.column[agent]] += overlap
        subtract(outcomes.sums[scenario], overlaps)


class _Reduced(NamedTuple):
    reduction: Reduction
    aggregator: Aggregator
    descend_on_hubs: bool
    most_active: int


def _stable_stages(
    split: Split, room: Floats, aggregator: Aggregator, scenarios: int, workers: Workers
) -> Iterator[Stage]:
    graph = split.graph
    if graph.size == 0:
        yield Stage(partial(_nobody_left, aggregator), 25_000)
        return
    on_hubs = hub_policy_iteration.suits(split)
    iterates = not on_hubs and split.is_register
    if (reduction := reduce(split, room, aggregator, scenarios, workers)) is not None:
        if lone.suits(reduction, aggregator):
            yield Stage(partial(lone.solve_lone, reduction, aggregator, workers), 0, in_bulk=True)
        links = len(reduction.links.hits.values)
        to_sweep = 0 if on_hubs and not links else len(reduction.hub_matrix.values) // 8 if iterates else graph.links
        reduced = _Reduced(reduction, aggregator, on_hubs, most_active(to_sweep, links > 0))
        yield Stage(partial(_solve_reduced, reduced), 10_000 if links else 25_000, links == 0, most_shocks=_MOST_SHOCKS)
    if (
        split.is_register
        and (iterates or reduction is None)
        and (iteration := HubIteration.of(split, room, aggregator))
    ):
        yield stage_on(iteration.reduced, iteration.solve)
    yield Stage(GaussSeidel.of(split, room, aggregator).solve, lanes_for(graph.size), is_exact=False)


def _nobody_left(aggregator: Aggregator, shocks: Rows) -> Outcomes:
    outcomes = Outcomes.blank(scenario_count(shocks), aggregator)
    outcomes.finished[:] = True
    return outcomes


def most_active(links: int, is_linked: bool) -> int:
    """How many agents are worth a dense solve, if the alternative is to sweep so many links."""
    return max(400 if is_linked else 48, int(np.cbrt(40 * links)))


def _solve_reduced(reduced: _Reduced, shocks: Rows) -> Outcomes:
    outcomes = Outcomes.blank(scenario_count(shocks), reduced.aggregator)
    solve_few(reduced.reduction, reduced.aggregator, reduced.most_active, shocks, outcomes)
    if reduced.descend_on_hubs and not outcomes.finished.all():
        hub_policy_iteration.solve_many(reduced.reduction, reduced.aggregator, shocks, outcomes)
    return outcomes
