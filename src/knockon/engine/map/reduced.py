"""The network that the general solver works on: the hubs, and the few leaves that cannot be eliminated."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, indices, kernel
from knockon.engine.core.lanes import each_times
from knockon.engine.core.outcomes import NOBODY, Aggregator, accumulate
from knockon.engine.core.split import Split, padded
from knockon.engine.map.open_leaves import OpenLeaves
from knockon.support.untyped import Sparse

_MOST_DENSE = 500  # kept agents. Beyond that, a dense product is slower unless it has a hundred scenarios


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
    fragile: OpenLeaves  # the eliminated leaves that hubs could sink

    @staticmethod
    def whole(split: Split, common: Floats) -> "Reduced":
        everyone, nothing = indices(np.arange(split.graph.size)), np.zeros(split.graph.size)
        safe = np.full(len(split.hubs), np.inf)
        none = OpenLeaves.at_caps(split, NOBODY, nothing)
        return Reduced(split, everyone, everyone, split.graph.matrix, common, nothing, nothing, nothing, safe, none)

    @staticmethod
    def of(
        split: Split,
        passes_through: Mask,
        needed: Mask,
        common: Floats,
        keep_fragile: bool = True,
        room: Floats | None = None,
    ) -> "Reduced":
        """A leaf is eliminated if it is in default, if nothing can hit it, or if it passes on all that it takes.
        A leap must see every cap, so for that the leaves that hubs could sink are kept."""
        hubs, most, is_gone = len(split.hubs), split.most_from_hubs, common >= 1 - TIE
        room = np.where(is_gone, 0.0, 1 - common) if room is None else room
        may_go = split.eliminated & ~needed & (common >= 0)
        is_fragile = may_go & passes_through & ~is_gone & (most >= room - 2 * TIE) & (most > 0)
        eliminated = may_go & (is_gone | passes_through | ((most == 0) & (common == 0))) & ~(is_fragile & keep_fragile)
        fragile, safe = OpenLeaves.at_caps(split, np.flatnonzero(is_fragile & eliminated), room), np.full(hubs, np.inf)
        lowest = (fragile.room - 2 * TIE) / most[fragile.agents]
        np.minimum.at(safe, fragile.from_hubs.columns, np.repeat(lowest, np.diff(fragile.from_hubs.starts)))
        kept = indices(np.concatenate([split.hubs, np.flatnonzero(~eliminated & (split.slot < 0))]))
        place = places(kept, len(common))
        is_usual = len(kept) == len(split.kept)
        among = split.among_kept if is_usual else select(split.graph.hit_by, kept, place).matrix(len(kept))
        matrix = among + padded(split.through(eliminated & ~is_gone), len(kept))
        if len(kept) <= _MOST_DENSE and 8 * matrix.nnz > len(kept) ** 2:
            matrix = matrix.toarray()
        from_common = np.zeros(len(kept))
        if common.any() and (passed := np.where(is_gone, 1.0, common) * eliminated).any():
            from_common[:hubs] = passed @ split.to_hubs.matrix(hubs)
        if not (passes_through | ~eliminated).all():
            most = np.where(passes_through, most, np.inf)
        return Reduced(split, kept, place, matrix, common, from_common, room, most, safe, fragile)

    def through_matrix(self, passed: Floats) -> Floats:
        """Both are scenarios × kept agents."""
        if isinstance(self.matrix, np.ndarray):
            return passed @ self.matrix.T
        return each_times(Rows.of(self.matrix), passed)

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


def sums_over_leaves(split: Split, aggregator: Aggregator, chosen: Mask | None = None) -> Floats:
    """Hubs × sums: what a unit of hub stress adds among the leaves that it hits directly, or the chosen of those."""
    leaf_sums = np.zeros((len(split.hubs), aggregator.width))
    _sum_over_leaves(split.from_hubs, aggregator, split.slot < 0 if chosen is None else chosen, leaf_sums)
    return leaf_sums


@kernel
def _sum_over_leaves(from_hubs: Rows, aggregator: Aggregator, chosen: Mask, leaf_sums: Floats) -> None:
    for leaf in range(len(aggregator.cell)):
        if chosen[leaf]:
            for entry in range(from_hubs.starts[leaf], from_hubs.starts[leaf + 1]):
                accumulate(aggregator, leaf, from_hubs.values[entry], leaf_sums[from_hubs.columns[entry]])
