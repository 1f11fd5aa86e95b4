"""The limit of a convex rule: the non-linear one, or at a = 0 the differential one where some agents have income.

f(s) = max(0, s) · e^(a(s − 1)) is convex, so its tangent never overstates it. Each step solves the capped linear
problem on the tangent exactly, and so stays at or under the least solution while it rises to it (Newton's method from
below). At a = 0, each step but the last uses up somebody's income.
"""

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import Graph
from knockon.engine.core.kernel import TIE, Floats, Rows
from knockon.engine.core.outcomes import Aggregator, Outcomes, scenario_count, shock_vector
from knockon.engine.core.split import Split
from knockon.engine.one.policy_iteration import descend

ROUNDS_FIRST = 2000  # nearly every scenario has ended by then, and more cheaply
_SETTLED = 1e-14


def passed_on(stress: Floats, steepness: float) -> Floats:
    return np.where(stress >= 1 - TIE, 1.0, np.maximum(stress, 0.0) * np.exp(steepness * (stress - 1)))


def nonlinear_limit(graph: Graph, start: Floats, steepness: float) -> Floats:
    """What contagion adds to `start`."""
    added, room = np.zeros(graph.size), np.where(start >= 1 - TIE, 0.0, 1 - start)
    pending, has_income = passed_on(start, steepness), start < 0
    while True:
        stress = np.where(has_income, 0.0, start + added)
        slope = np.exp(steepness * (stress - 1)) * (1 + steepness * stress) * (room > 0) * ~has_income
        tangent = Rows.without_zeros((graph.matrix @ sparse.diags_array(slope)).tocsr()).matrix(graph.size)
        inflow = graph.matrix @ pending
        step = descend(Split.of(Graph.of(tangent, graph.layer)), inflow, room, np.flatnonzero(inflow))
        taken = np.where(step >= room - TIE, room, step)
        pending = _above_tangent(stress, taken, steepness) + slope * (taken - step)
        added, room = added + taken, room - taken
        is_used_up = has_income & (start + added > -TIE * start)  # rounding must not start a collapse
        pending = np.where(has_income, is_used_up * passed_on(start + added, steepness), pending)
        has_income &= ~is_used_up
        if not pending.any() or (taken <= _SETTLED * (start + added)).all(where=~has_income):
            return added


def _above_tangent(stress: Floats, step: Floats, steepness: float) -> Floats:
    """f(s + x) − f(s) − f′(s) x. For a small step it is expanded, since the three would cancel."""
    scale, rise = np.exp(steepness * (stress - 1)), steepness * step
    growth = np.expm1(np.minimum(rise, 1.0))
    expanded = scale * (stress * (growth - rise) + step * growth)
    plain = (stress + step) * np.exp(np.minimum(steepness * (stress + step - 1), 0.0)) - scale * (
        stress + step + stress * rise
    )
    return np.maximum(np.where(rise < 1, expanded, plain), 0.0)


def solve(shared: tuple[Graph, float, Floats, Aggregator], shocks: Rows) -> Outcomes:
    graph, steepness, common, aggregator = shared
    outcomes = Outcomes.blank(scenario_count(shocks), aggregator)
    for scenario in range(len(outcomes.finished)):
        start = np.minimum(common + shock_vector(shocks, scenario, graph.size), 1.0)
        added = nonlinear_limit(graph, start, steepness)
        passed = passed_on(start + added, steepness)
        outcomes.settle(scenario, aggregator, start, added, passed, graph.matrix @ passed)
    return outcomes
