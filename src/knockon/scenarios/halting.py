"""The way back from the banks to production: a firm that ends in default stops, which may bring down more."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import Mask
from knockon.engine.one.history import Path
from knockon.models.applied import Applied, ShockSizes, applied_to
from knockon.models.network import Network
from knockon.models.stoppage import Stoppage


def solved_with_halts(
    network: Network, sizes: ShockSizes, solve: Callable[[Applied], Sequence[Path]]
) -> tuple[Applied, Sequence[Path]]:
    """The shock once no more firms fail, and what `solve` makes of it. With no halting, that takes one turn."""
    while True:
        paths = solve(applied := applied_to(network, sizes))
        if not network.model.halt_defaulted or sizes.stops is None or applied.stoppage is None:
            return applied, paths
        halted = sizes.stops.maximum(sparse.csr_array(firms_in_default(network, applied.stoppage, paths), dtype=float))
        if (halted != sizes.stops).nnz == 0:
            return applied, paths
        sizes = sizes._replace(stops=halted)


def firms_in_default(network: Network, stoppage: Stoppage, paths: Sequence[Path]) -> Mask:
    """Scenarios × firms: those that lost output brings down, and with halting those that fail for any other cause."""
    if not network.model.halt_defaulted:
        return stoppage.broken
    return stoppage.broken | np.array([network.producers.fallen(path.failed) for path in paths])
