"""The way back from the banks to production: a firm that ends in default stops, which may bring down more."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from knockon.engine.one.history import Path
from knockon.models.applied import Applied
from knockon.models.network import Network
from knockon.support.untyped import Sparse


def with_halts(
    network: Network, apply: Callable[[Sparse | None], Applied], solve: Callable[[Applied], Sequence[Path]]
) -> Applied:
    """The shock once no more firms fail. `apply` gives it with some firms halted, as scenarios × firms."""
    applied = apply(None)
    while network.model.halt_defaulted and (stoppage := applied.stoppage) is not None:
        fallen = stoppage.broken | np.array([network.producers.fallen(path.failed) for path in solve(applied)])
        halted = stoppage.stops.maximum(sparse.csr_array(fallen, dtype=float))
        if (halted != stoppage.stops).nnz == 0:
            break
        applied = apply(halted)
    return applied
