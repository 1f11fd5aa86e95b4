"""Which cut of an exposure lowers systemic risk most? For the differential rule, and valuation.

A cut lowers the risk by no more than its slope says, unless it saves an agent from default or parts the shock from
an unstable component. Cuts that may do either are given no such bound. Under valuation the bound holds only while every
g is convex, and contagion brings no default. All are then solved anew, the most promising first, until the bounds rule
out the rest or the work allowed is spent.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from knockon.engine.core.graph import Graph
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows
from knockon.engine.core.outcomes import Aggregator, scenario_count, scenario_range, shock_vector
from knockon.engine.core.split import Split
from knockon.engine.decisions.slopes import sensitivities
from knockon.engine.map.rules import Rule
from knockon.engine.map.valuation import Valuation
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.history import Path
from knockon.engine.one.path import follow
from knockon.engine.one.policy_iteration import added_stress
from knockon.support.workers import Workers

_BYTES_PER_LINK = 50  # for each cut that is tried, on its own copy of V
MOST_WORK = 5e7  # links visited, over all the cuts that are solved
_OVERHEAD = 20_000  # of one solve, in links
_AT_ONCE = 20
_NO_FALL = 1e-12  # of the risk


class Cuts(NamedTuple):
    """For each pair: what its cut takes off V[creditor, debtor], and off V[debtor, creditor]."""

    creditor: Ints
    debtor: Ints
    credit: Floats
    funding: Floats

    def weigh(self, value: Floats, stress: Floats) -> Floats:
        """The inflow that each cut removes, times the value of whoever no longer gets it."""
        by_credit = value[self.creditor] * self.credit * stress[self.debtor]
        return by_credit + value[self.debtor] * self.funding * stress[self.creditor]


class Prospects(NamedTuple):
    """For each cut, of the fall in risk."""

    bound: Floats
    guess: Floats


class Best(NamedTuple):
    """The best cuts that lower the risk at all, in order."""

    pairs: Ints
    risk_after: Floats
    proven: Mask  # no cut that was left untried can beat it


def prospects(dynamics: Dynamics, path: Path, cuts: Cuts, weight: Floats, value: Floats) -> Prospects:
    """`value` is from `sensitivities`."""
    graph, stress = dynamics.split.graph, path.initial + path.added
    guess = cuts.weigh(value, path.passed)
    fallen, risk = (stress >= 1 - TIE) & (path.initial < 1 - TIE), (weight * path.added).sum()
    is_valued = isinstance(dynamics.rule, Valuation)
    if (path.initial < 0).any() and not is_valued:  # with gains or income, nothing is bounded
        return Prospects(np.full(len(guess), np.inf), guess)
    if not fallen.any() and _is_convex(dynamics.rule, path):
        return Prospects(guess, guess)
    # An agent is saved only if its inflow falls by more than its overflow. Those ratios are summed over all the fallen.
    overflow = np.maximum(path.initial + graph.matrix @ path.passed - 1, 1e-12)
    bound, worth = guess.copy(), fallen * (weight + value @ graph.matrix)
    sides = ((cuts.creditor, cuts.debtor, cuts.credit), (cuts.debtor, cuts.creditor, cuts.funding))
    for hit, source, less in sides:
        guess += worth[hit] * np.clip(less * path.passed[source] - overflow[hit], 0.0, path.added[hit])
    if is_valued:
        has_flow = cuts.weigh(np.ones(len(stress)), path.passed) > 0
        return Prospects(risk * has_flow, guess)
    per_overflow = fallen / overflow
    nearness = per_overflow + sensitivities(dynamics, path, per_overflow @ graph.matrix)
    unbounded = cuts.weigh(nearness, stress) > 0.999
    if not dynamics.spectrum.stable:
        parent, load = _routes(graph, path.initial, fallen)
        for hit, source, less in sides:
            on_route = (parent[hit] == source) & (load[hit] > 0) & (less > 0)
            unbounded |= on_route
            guess += risk * (on_route & (load[hit] > 0.5))
    bound[unbounded] = risk
    return Prospects(bound, guess)


def _is_convex(rule: Rule, path: Path) -> bool:
    """For all whose stress a cut could lower."""
    moved = np.flatnonzero(path.added > 0)
    return not isinstance(rule, Valuation) or bool(
        rule.is_convex_until((path.initial + path.added)[moved], moved).all()
    )


def _routes(graph: Graph, initial: Floats, fallen: Mask) -> tuple[Ints, Floats]:
    """A tree of shortest routes from the shock: each agent's parent, and the share of the fallen that lie beyond it.

    A link that alone carries the shock to some agent is on every route to it, and so on this one.
    """
    root = graph.size
    links = sparse.vstack([graph.hits.matrix(root), sparse.csr_array(initial[None, :])], format="csr")
    links.resize((root + 1, root + 1))
    parent = csgraph.breadth_first_order(links, root)[1]
    load, agents = np.zeros(root), np.flatnonzero(fallen)
    while len(agents):
        np.add.at(load, agents, 1.0)
        agents = parent[agents]
        agents = agents[agents != root]
    return parent, load / fallen.sum()


def best_cuts(
    dynamics: Dynamics,
    aggregator: Aggregator,
    shocks: Rows,
    income: Rows,
    cuts: Cuts,
    mean: Prospects,
    risk: float,
    count: int,
    workers: Workers,
) -> Best:
    """`mean` and `risk` are over the scenarios."""
    allowed = max(count, int(MOST_WORK / (scenario_count(shocks) * (dynamics.split.graph.links + _OVERHEAD))))
    tried, after, to_beat = np.zeros(0, np.int64), np.zeros(0), _NO_FALL * abs(risk)
    left = np.flatnonzero(mean.bound > to_beat)
    workers = workers.within_memory(_BYTES_PER_LINK * dynamics.split.graph.links)
    while len(left) and len(tried) < allowed:
        size = min(_AT_ONCE, allowed - len(tried), len(left))
        places = np.argpartition(-mean.guess[left], size - 1)[:size]
        changes = [Cuts._make(column[[pair]] for column in cuts) for pair in left[places]]
        found = list(workers.map(_risk_after, (dynamics, aggregator, shocks, income), changes, "Cuts"))
        tried, after, left = np.append(tried, left[places]), np.append(after, found), np.delete(left, places)
        if len(falls := risk - after[risk - after > to_beat]) >= count:
            to_beat = np.sort(falls)[-count]
        left = left[mean.bound[left] > to_beat]
    useful = np.flatnonzero(risk - after > _NO_FALL * abs(risk))
    best = useful[np.argsort(after[useful], kind="stable")][:count]
    return Best(tried[best], after[best], risk - after[best] >= mean.bound[left].max(initial=0.0) * (1 - 1e-12))


def _risk_after(shared: tuple[Dynamics, Aggregator, Rows, Rows], cut: Cuts) -> float:
    dynamics, aggregator, shocks, income = shared
    graph, creditor, debtor = dynamics.split.graph, int(cut.creditor[0]), int(cut.debtor[0])
    hit_by, hits = (rows.matrix(graph.size).copy() for rows in (graph.hit_by, graph.hits))
    for hit, source, less in ((creditor, debtor, cut.credit[0]), (debtor, creditor, cut.funding[0])):
        if less > 0:
            left = hit_by[hit, source] - less
            hit_by[hit, source] = hits[source, hit] = left if left > 1e-13 * less else 0.0
    hit_by.eliminate_zeros()
    hits.eliminate_zeros()
    split = Split.of(Graph(Rows.of(hit_by), Rows.of(hits), graph.layer))
    risks = []
    for scenario in range(scenario_count(shocks)):
        shock = shock_vector(shocks, scenario, graph.size)
        own = dynamics.with_income(scenario_range(income, slice(scenario, scenario + 1)))
        if (shock < 0).any() or not own.is_concave:
            path = follow(own._replace(split=split), shock, aggregator, listing=False)
            if path.status != "converged":
                return np.nan
            added = path.added
        else:
            added = added_stress(split, start := np.minimum(shock + dynamics.common, 1.0), 1 - start)
        risks.append((aggregator.weight * added).sum())
    return float(np.mean(risks))
