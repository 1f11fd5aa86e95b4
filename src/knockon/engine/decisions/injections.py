"""The risk under many trial injections of capital, quickly enough to search with.

That is systemic risk, plus the direct effect of shocks that are amounts: all the stress that capital can lower.

A search tries points near the one that it has. So the rule is taken as its tangent there, which is solved once, plus
a *gap* at each agent. Only an agent whose capital changes, or who falls or is saved, has any gap to close.
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows, add_wide_row, clear, dot, floats, kernel
from knockon.engine.core.linear import UnstableError, resolvent
from knockon.engine.decisions.condensed import MOST_DENSE, Condensed
from knockon.support.workers import Workers, spans

_MOST_PASSES, _MOST_PLAIN_PASSES = 60, 400
_SETTLED, _SETTLED_AT_BASE = 1e-10, 1e-13
_WORTH_A_THREAD = 3e7  # trials × links


class _Net(NamedTuple):
    fixed: Floats
    least: Floats  # of each agent's inflow: 0, or below that with income
    worth: Floats  # of a unit of each agent's stress
    receivers: Ints


class _Tangent(NamedTuple):
    level: Floats
    inflow: Floats
    slope: Floats  # of each agent's stress, in its inflow
    response: Rows  # row j: the inflow that a gap at j brings, once it has spread along the tangent
    own: Floats  # its diagonal


class Trials:
    """A dilution is each receiver's old buffer over its new one."""

    def __init__(self, condensed: Condensed) -> None:
        self._condensed, shock = condensed, condensed.shock
        self._net = _Net(
            shock.fixed,
            np.minimum(shock.scaled, 0.0),
            condensed.weight + condensed.folded,
            condensed.receivers,
        )
        self._constant = condensed.apart.risk + condensed.apart.direct - float(condensed.weight @ shock.fixed)
        self._dense = condensed.matrix.toarray() if len(shock.fixed) <= MOST_DENSE else None
        self._hits = Rows.of(condensed.matrix.T.tocsr().sorted_indices())
        self._from_above = self._flat(floats(shock.stress > 0))
        self._near, self._tangent = np.zeros(0), self._from_above

    def risks(self, near: Floats, dilutions: Floats, workers: Workers) -> Floats:
        """`dilutions` are trials × receivers. The nearer they are to `near`, the quicker."""
        if not np.array_equal(near, self._near):
            level = self._settle(self._tangent, near[None], _SETTLED_AT_BASE)[1]
            self._near, self._tangent = near, self._at(near, level)
        blocks = spans(len(dilutions), int(_WORTH_A_THREAD / (len(self._tangent.response.values) + 1)) + 16)
        if len(blocks) == 1:
            return self._settle(self._tangent, dilutions, _SETTLED)[0]
        parts = workers.map_here(lambda span: self._settle(self._tangent, dilutions[span], _SETTLED)[0], blocks)
        return np.concatenate(list(parts))

    def _settle(self, tangent: _Tangent, dilutions: Floats, settled: float) -> tuple[Floats, Floats]:
        """With the stress in the last of them. Plain passes from above take any that the tangent leads astray."""
        risks, scratch = np.full(len(dilutions), np.nan), np.ones((4, len(tangent.level)))
        for start, passes in ((tangent, _MOST_PASSES), (self._from_above, _MOST_PLAIN_PASSES)):
            _settle(self._net, start, floats(dilutions), passes, settled, risks, *scratch)
        return risks + self._constant, scratch[0]

    def _flat(self, level: Floats) -> _Tangent:
        condensed = self._condensed
        inflow = condensed.shock.scaled + condensed.outside + condensed.matrix @ level
        return _Tangent(level, inflow, np.zeros(len(level)), self._hits, np.zeros(len(level)))

    def _at(self, dilution: Floats, level: Floats) -> _Tangent:
        flat, slope = self._flat(level), np.ones(len(level))
        if self._dense is None:
            return flat
        slope[self._net.receivers] = dilution
        slope *= (level > 0) & (level < 1 - TIE)
        free = np.flatnonzero(slope)
        passing = slope[free, None] * self._dense[free]
        try:
            response = self._dense + self._dense[:, free] @ (resolvent(passing[:, free]) @ passing)
        except UnstableError:
            return flat
        return flat._replace(slope=slope, response=Rows.in_full(response.T), own=response.diagonal().copy())


@kernel
def _settle(
    net: _Net,
    tangent: _Tangent,
    dilutions: Floats,
    passes: int,
    settled: float,
    risks: Floats,
    level: Floats,
    factor: Floats,
    change: Floats,
    gap: Floats,
) -> None:
    """Fills in the risks that are NaN, unless they do not settle in `_MOST_PASSES`. `change` is that of the inflow."""
    for trial in range(len(risks)):
        if not np.isnan(risks[trial]):
            continue
        for receiver, agent in enumerate(net.receivers):
            factor[agent] = dilutions[trial, receiver]
        clear(change)
        clear(gap)
        moving = True
        for _ in range(passes):
            moving = False
            for agent in range(len(level)):
                reached = net.fixed[agent] + factor[agent] * max(
                    tangent.inflow[agent] + change[agent], net.least[agent]
                )
                level[agent] = min(max(reached, 0.0), 1.0)
                miss = level[agent] - tangent.level[agent] - tangent.slope[agent] * change[agent] - gap[agent]
                if not abs(miss) <= settled * level[agent] + 1e-18:
                    returning = (factor[agent] * (0 <= reached < 1) - tangent.slope[agent]) * tangent.own[agent]
                    step = miss / max(1 - returning, 0.5)
                    gap[agent] += step
                    add_wide_row(tangent.response, agent, step, change)
                    moving = True
            if not moving:
                break
        if not moving or passes > _MOST_PASSES:
            risks[trial] = dot(net.worth, level)
