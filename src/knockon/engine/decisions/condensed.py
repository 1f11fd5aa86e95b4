"""Reduces one scenario to the few agents whose outcome new capital can change.

Capital only divides an agent's row of V, so it raises nobody's stress. An agent that gets none, and stands without any,
is never capped, so it can be folded into the links among the others, exactly. One with net income is not linear, and is
never folded. With d as each old buffer over the new one, those who are left follow

    s = min(1, fixed + d · (scaled + outside + V max(0, s)))
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core import linear
from knockon.engine.core.graph import Graph, places, select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, indices
from knockon.engine.core.propagation import LANES, Weak
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.core.split import Split, padded
from knockon.engine.map.rules import Differential
from knockon.engine.one import general
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.policy_iteration import added_stress, descend
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers, spans

MOST_DENSE = 2000  # agents


def _added_with_income(split: Split, start: Floats) -> Floats:
    dynamics = Dynamics(split, Spectrum(split), Differential(), None, start)
    return np.minimum(general.limit(dynamics, start, np.ones(len(start))).arrived, 1 - start)


class SplitShock(NamedTuple):
    """A shock in the two parts on which new capital acts differently."""

    fixed: Floats  # the shock that is a share of the buffer, whatever its size; at most 1
    scaled: Floats  # the shock that is an amount, which capital dilutes
    stress: Floats  # at the limit, with no capital

    @staticmethod
    def of(split: Split, fixed: Floats, scaled: Floats) -> "SplitShock":
        start = np.minimum(fixed + scaled, 1.0)
        added = _added_with_income(split, start) if start.min() < 0 else added_stress(split, start, 1 - start)
        return SplitShock(fixed, scaled, start + added)

    def among(self, agents: Ints) -> "SplitShock":
        return SplitShock._make(values[agents] for values in self)


class Ending(NamedTuple):
    risk: float
    direct: float  # the effect of the shock that is an amount, less any income that is left over in the end
    defaults: int


class Condensed(NamedTuple):
    matrix: Sparse  # with loops, where stress comes back by way of those folded
    layer: Ints
    shock: SplitShock
    outside: Floats  # inflow from the shocks to those folded
    weight: Floats
    folded: Floats  # the risk among them, for each unit of stress
    apart: Ending  # what they come to with no stress from the others
    receivers: Ints

    @staticmethod
    def of(split: Split, shock: SplitShock, weight: Floats, receivers: Ints) -> "Condensed":
        """With the eliminated leaves folded."""
        graph, hubs, start = split.graph, len(split.hubs), np.minimum(shock.fixed + shock.scaled, 1.0)
        gone, safe = split.eliminated & (start >= 1), split.eliminated & (shock.stress < 1 - 10 * TIE)
        gone[receivers] = safe[receivers] = safe[start < 0] = False
        away = gone | safe
        kept = indices(np.concatenate([split.hubs, np.flatnonzero((split.slot < 0) & ~away)]))
        place, beyond_hubs = places(kept, graph.size), (0, len(kept) - hubs)
        return Condensed(
            matrix=select(graph.hit_by, kept, place).matrix(len(kept)) + padded(split.through(safe), len(kept)),
            layer=graph.layer[kept],
            shock=shock.among(kept),
            outside=np.pad((start * away) @ split.to_hubs.matrix(hubs), beyond_hubs),
            weight=weight[kept],
            folded=np.pad((weight * safe) @ split.from_hubs.matrix(hubs), beyond_hubs),
            apart=Ending(0.0, float((weight * away * (start - shock.fixed)).sum()), int(gone.sum())),
            receivers=place[receivers],
        )

    def tighter(self, workers: Workers) -> "Condensed":
        """With hubs and linked leaves folded too, if few would be left."""
        shock, start = self.shock, np.minimum(self.shock.fixed + self.shock.scaled, 1.0)
        stays = (shock.stress >= 1 - 10 * TIE) | (start < 0)
        gone = start >= 1
        stays[gone] = False
        stays[self.receivers], gone[self.receivers] = True, False
        safe = ~stays & ~gone & (shock.stress > 0)
        if stays.all() or stays.sum() > MOST_DENSE or (paths := _through(self.matrix, safe, stays, workers)) is None:
            return self
        among, kept, start = self.matrix[safe][:, safe], indices(np.flatnonzero(stays)), start * ~stays
        added, worth = np.zeros((2, len(start)))
        added[safe] = linear.solve(among, (self.outside + self.matrix @ start)[safe])
        worth[safe] = linear.solve(among.T.tocsr(), (self.weight + self.folded)[safe])
        apart = Ending(
            self.apart.risk + float((self.weight * added + self.folded * (start + added)).sum()),
            self.apart.direct + float((self.weight * ~stays * (start - shock.fixed)).sum()),
            self.apart.defaults + int(gone.sum()),
        )
        return Condensed(
            matrix=self.matrix[kept][:, kept] + paths,
            layer=self.layer[kept],
            shock=shock.among(kept),
            outside=(self.outside + self.matrix @ (start + added))[kept],
            weight=self.weight[kept],
            folded=(self.folded + worth @ self.matrix)[kept],
            apart=apart,
            receivers=places(kept, len(start))[self.receivers],
        )

    def solve(self, dilution: Floats) -> Ending:
        """Exactly, for each receiver's d."""
        factor = np.ones(len(self.weight))
        factor[self.receivers] = dilution
        start = np.minimum(self.shock.fixed + factor * self.shock.scaled, 1.0)
        graph = Graph.of((sparse.diags_array(factor) @ self.matrix).tocsr(), self.layer)
        if (start < 0).any():
            added = np.minimum(factor * self.outside, 1 - start)
            added += _added_with_income(Split.of(graph), start + added)
        else:
            inflow = factor * self.outside + graph.matrix @ start
            added = descend(Split.of(graph), inflow, 1 - start, np.flatnonzero(inflow))
        passed, left_over = np.maximum(start + added, 0.0), np.maximum(-start - added, 0.0)
        return Ending(
            self.apart.risk + float((self.weight * added + self.folded * passed).sum()),
            self.apart.direct + float((self.weight * (start - self.shock.fixed + left_over)).sum()),
            self.apart.defaults + int(np.count_nonzero(start + added >= 1 - TIE)),
        )


def _through(matrix: Sparse, safe: Mask, kept: Mask, workers: Workers) -> Sparse | None:
    """Among the kept, the stress that passes by way of the safe. None if those are too near critical."""
    among, into, out_of = Graph.of(matrix[safe][:, safe]), matrix[safe][:, kept].tocsc(), matrix[kept][:, safe]

    def follow(sources: slice) -> Sparse | None:
        level = Weak(among.hit_by, among.hits).from_columns(into, sources)
        return None if level is None else sparse.csr_array(out_of @ level)

    blocks = list(workers.map_here(follow, spans(into.shape[1], LANES)))
    return None if any(block is None for block in blocks) else sparse.hstack(blocks, "csr")
