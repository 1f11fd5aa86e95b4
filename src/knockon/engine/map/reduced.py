"""The network that the general solver works on: the hubs, and the few leaves that cannot be eliminated."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, indices
from knockon.engine.core.split import FEW_HUBS, Split, padded
from knockon.support.untyped import Sparse


class Reduced(NamedTuple):
    """The agents that are kept, and V among them. It includes the paths through the leaves that are eliminated."""

    split: Split
    kept: Ints  # with the hubs first, if any leaf is eliminated
    place: Ints  # of each agent among those, or -1
    matrix: Sparse | Floats
    common: Floats  # the stress with which each agent starts every scenario
    from_common: Floats  # what that of the eliminated leaves brings each kept agent
    room: Floats  # how much more stress each agent can take; 0 in default
    most: Floats  # that the hubs can bring each leaf; infinite if it does not pass on all that it takes
    safe: Floats  # for each hub, a share below which it can pass on and sink no eliminated leaf

    @staticmethod
    def whole(split: Split, common: Floats) -> "Reduced":
        everyone, nothing = indices(np.arange(split.graph.size)), np.zeros(split.graph.size)
        safe = np.full(len(split.hubs), np.inf)
        return Reduced(split, everyone, everyone, split.graph.matrix, common, nothing, nothing, nothing, safe)

    @staticmethod
    def of(split: Split, passes_through: Mask, needed: Mask, common: Floats, hopeful: bool = False) -> "Reduced":
        """A leaf is eliminated if it is in default, if nothing can hit it, or if it passes on all that it takes and
        hubs cannot sink it. The `hopeful` also eliminate those that hubs could sink, and must check `safe` after."""
        hubs, most, is_gone = len(split.hubs), split.most_from_hubs, common >= 1 - TIE
        room = np.where(is_gone, 0.0, 1 - common)
        may_go = split.eliminated & ~needed & (common >= 0)
        is_fragile = may_go & passes_through & ~is_gone & (most >= room - 2 * TIE)
        eliminated = may_go & (is_gone | passes_through | ((most == 0) & (common == 0)))
        safe = np.full(hubs, np.inf)
        if hopeful:
            fragile = np.flatnonzero(is_fragile & (most > 0))
            own = select(split.from_hubs, fragile, indices(np.arange(hubs)))
            np.minimum.at(safe, own.columns, np.repeat((room[fragile] - 2 * TIE) / most[fragile], np.diff(own.starts)))
        else:
            eliminated &= ~is_fragile
        kept = indices(np.concatenate([split.hubs, np.flatnonzero(~eliminated & (split.slot < 0))]))
        place = places(kept, len(common))
        carries = eliminated & ~is_gone
        paths = split.through(carries) if (split.eliminated > carries).any() else split.paths
        matrix = select(split.graph.hit_by, kept, place).matrix(len(kept)) + padded(paths, len(kept))
        if len(kept) <= FEW_HUBS and 8 * matrix.nnz > len(kept) ** 2:
            matrix = matrix.toarray()
        from_common = np.zeros(len(kept))
        if (passed := np.where(is_gone, 1.0, common) * eliminated).any():
            from_common[:hubs] = passed @ split.to_hubs.matrix(hubs)
        return Reduced(
            split, kept, place, matrix, common, from_common, room, np.where(passes_through, most, np.inf), safe
        )

    @property
    def passed_at_start(self) -> Floats:
        """By each eliminated leaf, from the common stress."""
        return np.where(self.room == 0, 1.0, self.common) * (self.place < 0)

    @property
    def leaves_in_default(self) -> int:
        """From the start, of those that are eliminated."""
        return int(np.count_nonzero((self.place < 0) & (self.room == 0)))

    def among_everyone(self, arrived: Floats, passed: Floats) -> tuple[Floats, Floats]:
        """The same two of one scenario for all agents, if it has no shock but the common stress."""
        hubs = len(self.split.hubs)
        all_arrived = self.split.from_hubs.matrix(hubs) @ passed[:hubs]
        all_passed = np.where(self.room == 0, 1.0, self.common + all_arrived)
        all_arrived[self.kept], all_passed[self.kept] = arrived, passed
        return all_arrived, all_passed
