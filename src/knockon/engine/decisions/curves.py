"""The risk that each group sets off as its starting stress rises from 0 to 1, under the differential rule."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows
from knockon.engine.core.outcomes import Aggregator, scenario_count, shock_vector
from knockon.engine.decisions.crossings import crossings
from knockon.engine.decisions.kinks import Tracer
from knockon.engine.decisions.levels import Group, UnsettledError
from knockon.engine.many.fixed_points import BaseState, base_states
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.hub_iteration import HubIteration
from knockon.support.forecast import Pace
from knockon.support.workers import Workers

MOST_WORK = 1e12  # to trace every kink
_LEAST_CHORD = 1e-5  # over a shorter one, rounding would show in the slope


class Curve(NamedTuple):
    """Segment k starts at levels[k]. Level 0 stands for the smallest shock above 0."""

    levels: Floats
    risks: Floats
    slopes: Floats
    fallen: Ints  # in order of default
    fallen_at: Floats
    has_every_kink: bool  # if not, it is exact only at its levels, and `fallen` has no leaf that falls above level 0

    def at(self, levels: Floats) -> tuple[Floats, Floats]:
        """Risks, and slopes to the right."""
        segment = np.searchsorted(self.levels, levels, "right") - 1
        slopes = self.slopes[segment]
        return self.risks[segment] + (levels - self.levels[segment])[:, None] * slopes, slopes


class _Job(NamedTuple):
    """Arrays run over the agents of the base state."""

    base: BaseState
    solver: Tracer | HubIteration
    aggregator: Aggregator
    common: Floats
    grid: Floats
    pace: Pace


def curves(
    dynamics: Dynamics, groups: Rows, aggregator: Aggregator, grid: Floats, workers: Workers
) -> list[Curve] | None:
    """None if leaves deal with each other, or the network is too near critical."""
    found: dict[int, Curve] = {}
    for base in base_states(dynamics.split, dynamics.spectrum.unstable, groups, dynamics.common):
        split, hubs, counted = base.split, len(base.split.hubs), aggregator.among(base.agents)
        work = len(base.shocks.values) * hubs**2 + len(base.scenarios) * (hubs**3 + split.graph.links)
        if split.linked.any() or (work > MOST_WORK and not split.is_register):
            return None
        method = Tracer if work <= MOST_WORK else HubIteration
        if (solver := method.of(split, base.room[base.alive], counted.among(base.alive))) is None:
            return None
        pace = workers.pace(len(base.shocks.values) + len(base.scenarios) * hubs / 4)
        job = _Job(base, solver, counted, dynamics.common[base.agents], grid, pace)
        try:
            own = list(workers.map(_curve, job, range(scenario_count(base.shocks)), "Groups"))
        except UnsettledError:
            return None
        found |= dict(zip(base.scenarios.tolist(), own, strict=True))
    return [found[group] for group in sorted(found)]


def _curve(job: _Job, group: int) -> Curve:
    base, solver, aggregator, common = job[:4]
    shocked = shock_vector(base.shocks, group, len(common)) * (common < 1)
    if isinstance(solver, Tracer):
        levels, slopes, fallen = solver.kinks(shocked[base.alive], job.pace)
        rises = slopes[:-1] * np.diff(levels)[:, None]
        stress, fallen_at = np.vstack([np.zeros(aggregator.cells), np.cumsum(rises, axis=0)]), levels[1:]
    else:
        levels, stress, hubs, fallen_at = crossings(Group.of(solver, shocked[base.alive]), job.grid)
        slopes, fallen = _chords(levels, stress), base.split.hubs[hubs]
    given, at_base = (aggregator.risks(aggregator.sums(each)) for each in (shocked, base.added))
    collapsed = np.flatnonzero((base.room <= TIE) & (common < 1))
    return Curve(
        levels,
        at_base + stress - np.outer(levels, given),
        slopes - given,
        base.agents[np.concatenate([collapsed, base.alive[fallen]])],
        np.concatenate([np.zeros(len(collapsed)), fallen_at]),
        isinstance(solver, Tracer),
    )


def _chords(levels: Floats, stress: Floats) -> Floats:
    """The slope from each level to the next, and at the end from the one before."""
    first = np.minimum(np.arange(len(levels)), np.searchsorted(levels, 1 - 2 * _LEAST_CHORD) - 1)
    last = np.searchsorted(levels, levels[first] + _LEAST_CHORD)
    return (stress[last] - stress[first]) / (levels[last] - levels[first])[:, None]
