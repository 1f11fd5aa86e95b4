"""The rounds of a scenario on a register, once its end is known.

A leaf that stands at the end is never capped, so it hands on in one round what it took in the round before. Only the
hubs, and the leaves that contagion sinks, need be followed.
"""

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import TIE, Mask, indices
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.spectrum import radii_among, with_delays
from knockon.engine.core.split import padded
from knockon.engine.map.reduced import sums_over_leaves
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.history import Listing, Path, Round


def suits(dynamics: Dynamics) -> bool:
    """For a scenario with no gains."""
    split = dynamics.split
    if not split.is_register or dynamics.channels or dynamics.rounds is not None or dynamics.has_income:
        return False
    return bool((dynamics.rule.is_linear(np.arange(split.graph.size, dtype=np.int32)) | (split.slot >= 0)).all())


class HubRounds(Listing):
    def __init__(self, dynamics: Dynamics, path: Path, aggregator: Aggregator, has_radii: bool) -> None:
        super().__init__(path, aggregator)
        split, hubs, is_gone = dynamics.split, len(dynamics.split.hubs), path.initial >= 1 - TIE
        is_kept = path.failed & ~is_gone
        is_kept[aggregator.watch.agents] = True
        leaves, is_folded = np.flatnonzero(is_kept & split.eliminated), split.eliminated & ~is_kept
        from_hubs, to_hubs = (
            select(rows, leaves, indices(np.arange(hubs))).matrix(hubs) for rows in (split.from_hubs, split.to_hubs)
        )
        self._rule, self._kept, self._hubs = dynamics.rule, indices(np.concatenate([split.hubs, leaves])), hubs
        self._among = sparse.block_array([[split.among_hubs(), to_hubs.T], [from_hubs, None]], format="csr")
        self._paths = padded(split.through(is_folded & ~is_gone), len(self._kept))
        from_start = np.where(is_gone, 1.0, path.initial) * is_folded
        self._from_start = np.pad(from_start @ split.to_hubs.matrix(hubs), (0, len(leaves)))
        self._passed_at_start = aggregator.onward @ from_start
        self._taken = aggregator.table(self._kept)
        self._among_leaves = sums_over_leaves(split, aggregator, is_folded & ~is_gone)
        self._watched = places(self._kept, len(is_gone))[aggregator.watch.agents]
        self._gone = int(np.count_nonzero(is_gone & is_folded))
        self._start = np.where(is_gone[self._kept], 1.0, path.initial[self._kept])
        self._arrived, self._passed = np.zeros((2, len(self._kept)))
        self._passing, self._is_moving = self._rule.passed_on(self._start, self._kept), bool(path.initial.any())
        self._standing: list[Mask] | None = [] if has_radii else None
        path.default_round[is_gone] = 0
        self._list(self.at_default)

    @property
    def moving(self) -> bool:
        return self._is_moving

    @property
    def at_default(self) -> int:
        return self._gone + int(np.count_nonzero(self._failed))

    @property
    def _failed(self) -> Mask:
        return self._start + self._arrived >= 1 - TIE

    def _advance(self) -> None:
        before, passed, hubs = self._passed, self._passing, self._hubs
        self._arrived = np.maximum(self._among @ passed + self._paths @ before + self._from_start, self._arrived)
        added = np.where(self._failed, 1 - self._start, self._arrived)
        self.sums = added @ self._taken + passed[:hubs] @ self._among_leaves
        by_leaves = self._passed_at_start + before[:hubs] @ self._among_leaves[:, -1]
        self.sums[-1] = passed @ self._taken[:, -1] + by_leaves
        self._passed, self._passing = passed, self._rule.passed_on(self._start + added, self._kept)
        self._is_moving = bool((self._passing > passed).any() or ((passed - before)[:hubs] @ self._among_leaves).any())

    def _list(self, new_defaults: int) -> None:
        path, fallen = self.path, self._kept[self._failed]
        path.default_round[fallen[path.default_round[fallen] < 0]] = self.number
        watched = (self._start + self._arrived)[self._watched]
        path.rounds.append(Round(self.number, self.sums.copy(), new_defaults, 0.0, watched))
        if self._standing is not None and (new_defaults or not self._standing):
            self._standing.append(~self._failed)

    def close(self) -> None:
        """The radii after each wave of defaults are found together."""
        super().close()
        if self._standing is not None:
            standing = np.array(self._standing)
            whole = with_delays(self._among, self._paths, self._hubs)
            radii = radii_among(whole, np.hstack([standing, standing[:, : self._hubs]]))
            waves = np.cumsum([bool(round_.new_defaults and round_.number) for round_ in self.path.rounds])
            self.path.rounds[:] = [
                round_._replace(radius=float(radii[wave])) for round_, wave in zip(self.path.rounds, waves, strict=True)
            ]
