"""The risk under many trial injections of capital at once, quickly enough to search with.

That is systemic risk, plus the direct effect of shocks that are amounts: all the stress that capital can lower.

Capital only divides an agent's row of V. So each scenario is condensed once, by folding away the leaves that get none
and cannot reach their caps, and trials are swept side by side from above. What a search finds is then solved exactly.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import Floats, Ints, Rows, add_scaled, clear, floats, indices, kernel
from knockon.engine.core.split import Split, padded
from knockon.support.workers import spans

_MOST_SWEEPS = 400
_SETTLED = 1e-9


class Condensed(NamedTuple):
    hit_by: Rows
    outside: Floats  # inflow from the shocks to folded leaves
    fixed: Floats  # the shock that is a share of the buffer, whatever its size
    scaled: Floats  # the shock that is an amount, which capital dilutes
    weight: Floats
    folded: Floats  # the risk among folded leaves, for each unit of stress
    ceiling: Floats  # 1 if the shock reaches the agent, or else 0
    receivers: Ints

    @staticmethod
    def of(split: Split, fixed: Floats, scaled: Floats, weight: Floats, receivers: Ints) -> "Condensed":
        graph, hubs = split.graph, len(split.hubs)
        start = np.minimum(fixed + scaled, 1.0)
        from_hubs, to_hubs = split.from_hubs.matrix(hubs), split.to_hubs.matrix(hubs)
        inert = split.eliminated & (start >= 1)
        safe = split.eliminated & (start + from_hubs.sum(axis=1) <= 1)
        inert[receivers] = safe[receivers] = False
        kept = indices(np.concatenate([split.hubs, np.flatnonzero((split.slot < 0) & ~inert & ~safe)]))
        place = places(kept, graph.size)
        matrix = select(graph.hit_by, kept, place).matrix(len(kept)) + padded(split.through(safe), len(kept))
        outside, folded = (
            np.pad(part, (0, len(kept) - hubs))
            for part in ((start * (safe | inert)) @ to_hubs, (weight * safe) @ from_hubs)
        )
        ceiling = floats(graph.reach(np.flatnonzero(start))[kept])
        return Condensed(
            Rows.of(matrix), outside, fixed[kept], scaled[kept], weight[kept], folded, ceiling, place[receivers]
        )

    def risks(self, dilution: Floats) -> Floats:
        """`dilution` is trials × receivers: each old buffer over the new one."""
        risks = np.zeros(len(dilution))
        for span in spans(len(dilution), 64 if len(self.weight) < 20_000 else 8):
            factor = np.ones((len(self.weight), span.stop - span.start))
            factor[self.receivers] = dilution[span].T
            level = floats(np.repeat(self.ceiling[:, None], factor.shape[1], axis=1))
            _settle(self, factor, level, np.empty(factor.shape[1]), risks[span])
        return risks


@kernel
def _settle(net: Condensed, factor: Floats, level: Floats, inflow: Floats, risks: Floats) -> None:
    rows = net.hit_by
    for _ in range(_MOST_SWEEPS):
        moving = 0
        clear(risks)
        for agent in range(len(level)):
            clear(inflow)
            for entry in range(rows.starts[agent], rows.starts[agent + 1]):
                add_scaled(level[rows.columns[entry]], rows.values[entry], inflow)
            fixed, scaled, outside = net.fixed[agent], net.scaled[agent], net.outside[agent]
            weight, folded, levels, factors = net.weight[agent], net.folded[agent], level[agent], factor[agent]
            for lane in range(len(inflow)):
                start = min(1.0, fixed + scaled * factors[lane])
                reached = min(1.0, start + (outside + inflow[lane]) * factors[lane])
                moving += levels[lane] - reached > _SETTLED * reached + 1e-18
                levels[lane] = reached
                risks[lane] += weight * (reached - min(1.0, fixed)) + folded * reached
        if moving == 0:
            return
