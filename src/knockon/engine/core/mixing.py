"""Fixed points of a contraction, in far fewer steps than plain iteration takes (Anderson 1965).

Each point is the mix of the last few images whose steps cancel best. That may pass the fixed point, so it serves only
for a map that has just one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats

MOST_STEPS = 80
_MEMORY = 8  # steps
_RIDGE = 1e-13  # steps that line up must not make the mix singular


class Mixed(NamedTuple):
    """A row for each problem."""

    point: Floats
    image: Floats

    @property
    def step(self) -> Floats:
        """The largest change in any figure."""
        return np.asarray(np.abs(self.image - self.point).max(axis=1, initial=0.0))


def mix(image_of: Callable[[Floats], Floats], point: Floats, small: Callable[[Floats], Floats | float]) -> Mixed:
    """Until each row's step is as `small` as its image calls for, or the steps run out. No point is below 0."""
    count, size = point.shape
    changes, moves = np.zeros((2, count, _MEMORY, size))  # of the step and of the image, since the step before
    products, now = np.zeros((count, _MEMORY, _MEMORY)), Mixed(point, image_of(point))
    point = now.image
    for number in range(MOST_STEPS):
        if (is_done := now.step <= small(now.image)).all():
            break
        point = np.where(is_done[:, None], now.point, point)
        before, now, slot = now, Mixed(point, image_of(point)), number % _MEMORY
        step = now.image - now.point
        change = step - (before.image - before.point)
        length = np.abs(change).max(axis=1, keepdims=True)
        length[length == 0] = np.inf
        changes[:, slot], moves[:, slot] = change / length, (now.image - before.image) / length
        products[:, slot] = products[:, :, slot] = np.einsum("rms,rs->rm", changes, changes[:, slot])
        ridge = _RIDGE * np.maximum(np.einsum("rmm->rm", products), 1.0)[:, :, None] * np.eye(_MEMORY)
        weights = np.linalg.solve(products + ridge, np.einsum("rms,rs->rm", changes, step)[:, :, None])[:, :, 0]
        point = np.maximum(now.image - np.einsum("rm,rms->rs", weights, moves), 0.0)
    return now
