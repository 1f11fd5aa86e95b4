"""What a change to the network is worth, and by which routes stress arrives.

For the differential rule, and for valuation.
"""

import heapq
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from knockon.engine.core.kernel import TIE, Floats, floats
from knockon.engine.map.valuation import Valuation
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.history import Path
from knockon.support.untyped import Sparse

_MOST_STEPS = 20_000
_STEP = 1e-5  # of a buffer, in a central difference


def sensitivities(dynamics: Dynamics, path: Path, weight: Floats) -> Floats:
    """u = (I − g′ V_SSᵀ)⁻¹ w: the risk that one more unit of stress on each survivor brings. ∂risk/∂V_ij = u_i g(s_j).

    One whose income covers its losses passes nothing on, so its own weight is all that it adds.
    """
    split, stress = dynamics.split, path.initial + path.added
    sheltered = (stress < 0) & (path.passed == 0)
    if isinstance(dynamics.rule, Valuation):
        slope = dynamics.rule.derivative(np.clip(stress, 0.0, 1.0), np.arange(len(stress))) * (stress > 0)
        return split.weighted(slope).transposed().solve(weight, stress < 1 - TIE)
    survivors = split.graph.reach(np.flatnonzero(path.initial), ~sheltered) & (stress < 1 - TIE)
    if not sheltered.any():
        return split.transposed().solve(weight, survivors)
    own = weight * sheltered
    return own + split.transposed().solve(weight + own @ split.graph.matrix, survivors)


def by_safer_debts(dynamics: Dynamics, path: Path, value: Floats) -> Floats:
    """What a unit of each agent's capital adds to the risk by changing its g. `value` is from `sensitivities`."""
    if not isinstance(rule := dynamics.rule, Valuation):
        return np.zeros(len(value))
    stress, valued = path.initial + path.added, np.flatnonzero(rule.slot >= 0)
    step, change = np.zeros((2, len(value)))
    step[valued] = _STEP * np.minimum(rule.sheets.buffer, rule.sheets.equity)
    more, less = (rule.with_capital(side * step).passed_on(stress[valued], valued) for side in (1, -1))
    change[valued] = (more - less) / (2 * step[valued])
    return floats(change * (value @ dynamics.split.graph.matrix))


def strongest_chains(
    flows: Sparse, initial: Floats, stress: Floats, target: int, most: int
) -> Iterator[tuple[list[int], float]]:
    """Chains from a shocked agent to the target with no agent twice, and the stress that each brings.

    `flows[i, j]` is the stress that i took from j. A chain's stress is its shock times the share of each agent's
    stress that the next one took. The search runs backwards, guided by the best chain into each agent.
    """
    size = len(stress)
    entries, shocked = flows.tocoo(), np.flatnonzero(initial)
    origin, end = np.concatenate([entries.col, np.full(len(shocked), size)]), np.concatenate([entries.row, shocked])
    share = np.concatenate([entries.data, initial[shocked]]) / stress[end]
    costs = sparse.csr_array((np.maximum(-np.log(share), 1e-300), (origin, end)), shape=(size + 1, size + 1))
    best, into = csgraph.dijkstra(costs, indices=size), costs.T.tocsr()
    queue: list[tuple[float, float, list[int]]] = [(best[target], 0.0, [target])]
    wanted = most
    for _ in range(_MOST_STEPS):
        if not queue or not wanted:
            return
        _, cost, chain = heapq.heappop(queue)
        if chain[0] == size:
            if len(chain) > 2:
                wanted -= 1
                yield chain[1:], float(stress[target] * np.exp(-cost))
            continue
        span = slice(into.indptr[chain[0]], into.indptr[chain[0] + 1])
        sources, steps = into.indices[span], into.data[span]
        for choice in np.argsort(steps + best[sources], kind="stable")[: most + len(chain)]:
            if (source := int(sources[choice])) not in chain:
                heapq.heappush(queue, (cost + steps[choice] + best[source], cost + steps[choice], [source, *chain]))
