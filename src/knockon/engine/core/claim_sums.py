"""Passes over the exposures that need no scratch arrays as long as they are."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, Mask, floats, indices, kernel, to_read, unsigned


class Side(NamedTuple):
    """One direction of each claim."""

    hit: Ints
    source: Ints
    at_stake: Floats

    def losses(self, passed: Floats, layer: Ints, layers: int, no_gains: Mask | None = None) -> Floats:
        """Sources' layers × agents: what each loses, if all pass on these shares of a default."""
        losses = np.zeros((layers, len(layer)))
        no_gains = np.zeros(len(layer), np.bool_) if no_gains is None else no_gains
        _add_losses(self._typed(), floats(passed), indices(layer), no_gains, losses)
        return losses

    def in_use(self, layer: Ints, layers: int) -> Mask:
        """Sources' layers × the layers that they hit: whether anything is at stake."""
        in_use = np.zeros((layers, layers), np.bool_)
        _mark_in_use(self._typed(), indices(layer), in_use)
        return in_use

    def between(self, layer: Ints, passes: Mask) -> Floats:
        """What is at stake, or 0 unless it `passes`, as the layers hit × the sources' layers. None does to layer -1."""
        at_stake = np.empty(len(self.hit))
        _keep_between(self._typed(), indices(layer), np.pad(passes, (0, 1)), at_stake)
        return at_stake

    def _typed(self) -> "Side":
        return Side(indices(self.hit), indices(self.source), to_read(self.at_stake))


@kernel
def _add_losses(side: Side, passed: Floats, layer: Ints, no_gains: Mask, losses: Floats) -> None:
    for claim in range(len(side.hit)):
        hit, source = unsigned(side.hit[claim]), unsigned(side.source[claim])
        loss = side.at_stake[claim] * passed[source]
        if loss > 0 or (loss != 0 and not no_gains[hit]):
            losses[layer[source], hit] += loss


@kernel
def _mark_in_use(side: Side, layer: Ints, in_use: Mask) -> None:
    for claim in range(len(side.hit)):
        if side.at_stake[claim] != 0:
            in_use[layer[unsigned(side.source[claim])], layer[unsigned(side.hit[claim])]] = True


@kernel
def _keep_between(side: Side, layer: Ints, passes: Mask, at_stake: Floats) -> None:
    for claim in range(len(side.hit)):
        is_kept = passes[layer[unsigned(side.hit[claim])], layer[unsigned(side.source[claim])]]
        at_stake[claim] = side.at_stake[claim] if is_kept else 0.0
