"""Everything about a stable network that its scenarios share, worked out once on the hubs.

With R = (I − V)⁻¹, G its block among hubs, and N the same inverse among leaves alone,

    R[i, j] = takes[i] · G · gives[j] + N[i, j]

where `takes` and `gives` include the paths through other leaves.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core import linear
from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, Sparse, floats
from knockon.engine.core.outcomes import Meter
from knockon.engine.core.split import Split
from knockon.engine.many.gauss_seidel import lanes_for, propagate
from knockon.engine.many.leaves import Leaves, describe_leaves
from knockon.support.memory import require_memory
from knockon.support.workers import Workers

ALWAYS_WORTH_HUBS = 300
# Past this loop gain, subtracting an agent's overflow would cancel too many digits.
MOST_GAIN = 1e5
# Stress that spreads among leaves is followed to about 1e-7, so leaves this near their caps need a second look.
_LINKED_MARGIN = 1e-5


class Links(NamedTuple):
    """The links among leaves. Arrays run over all agents."""

    linked: Mask
    hits: Rows
    gain: Floats  # the row sums of N − I
    most_gain: float
    hub_gain: Floats  # the row sums of `takes`


class Reduction(NamedTuple):
    leaves: Leaves
    links: Links
    loops: Floats  # V among hubs, plus the paths through leaves
    echo: Floats  # (G − I)ᵀ: row j is the hub stress that a unit at hub j sets off
    spread: Floats  # agents × readings: what a unit of an agent's stress sets off, if nobody reaches a cap


def reduce(split: Split, room: Floats, meter: Meter, scenarios: int, workers: Workers) -> Reduction | None:
    """None where sweeps would be quicker, or where the network is too near critical."""
    hubs, linked = len(split.hubs), np.flatnonzero(split.linked)
    if hubs > ALWAYS_WORTH_HUBS and hubs**3 > 600 * scenarios * split.graph.links:
        return None
    if len(linked) and 2 * scenarios < hubs:
        return None
    takes, gives, spread = split.takes, split.gives, np.zeros((len(room), meter.width))
    links = Links(split.linked, Rows.of(sparse.csr_array((len(room), len(room)))), np.zeros(0), 0.0, np.zeros(0))
    if len(linked):
        followed = _follow_links(split, linked, meter, workers)
        if followed is None:
            return None
        takes, gives, spread[linked], links = followed
    loops = split.among_hubs() + split.through(split.slot < 0, takes)
    try:
        inverse = linear.resolvent(loops)
    except linear.UnstableError:
        return None
    if not inverse.diagonal().max(initial=0.0) < MOST_GAIN:
        return None
    echo = inverse.T.copy()
    np.fill_diagonal(echo, np.einsum("ij,ij->i", loops, echo))  # G − I = V G, with nothing to cancel
    leaves = describe_leaves(split, takes, gives, room, meter, _LINKED_MARGIN if len(linked) else TIE)
    at_hubs = meter.among(split.hubs).table() + leaves.folded
    onward = echo @ at_hubs
    spread += gives.matrix(hubs) @ (at_hubs + onward)
    spread[split.hubs] = leaves.folded + onward
    return Reduction(leaves, links, loops, echo, spread)


def _follow_links(
    split: Split, linked: Ints, meter: Meter, workers: Workers
) -> tuple[Rows, Rows, Floats, Links] | None:
    """Extend `takes` and `gives` along the links among leaves, and find what those links spread."""
    size, hubs = split.graph.size, len(split.hubs)
    among = split.graph.among(linked)
    gain = propagate(among.hit_by, (among.matrix @ np.ones(len(linked)))[:, None])
    spread = propagate(among.hits, among.hits.matrix(len(linked)) @ meter.among(linked).table())
    if gain is None or spread is None:
        return None
    takes = _extend(split.takes.matrix(hubs), among.hit_by, linked, workers)
    gives = _extend(split.gives.matrix(hubs), among.hits, linked, workers)
    if takes is None or gives is None:
        return None
    every_gain = np.zeros(size)
    every_gain[linked] = gain[:, 0]
    same = np.where(split.linked, np.arange(size, dtype=np.int32), np.int32(-1))
    hits = select(split.graph.hits, same, same)
    links = Links(split.linked, hits, every_gain, float(gain.max()), floats(takes.sum(axis=1)))
    return Rows.of(takes), Rows.of(gives), spread, links


def _extend(direct: Sparse, links: Rows, linked: Ints, workers: Workers) -> Sparse | None:
    """Replace the linked leaves' rows of `direct` by N times those rows, a few hubs at a time."""
    size, hubs = direct.shape
    if hubs == 0:
        return direct
    by_hub, lanes = direct[linked].tocsc(), lanes_for(len(linked))

    def follow(first: int) -> Sparse | None:
        block = propagate(links, by_hub[:, first : first + lanes].toarray(order="C"))
        return None if block is None else sparse.csr_array(block)

    blocks: list[Sparse] = []
    for block in workers.map_here(follow, range(0, hubs, lanes)):
        if block is None:
            return None
        if not blocks:
            require_memory(
                3 * 12 * block.nnz * hubs / lanes,
                f"Following the links among {len(linked):,} agents to each of {hubs:,} banks",
                "Rank groups with --by, or leave those links out with --channel-off credit:firm:firm.",
            )
        blocks.append(block)
    extended = sparse.vstack([sparse.hstack(blocks, format="csr"), direct], format="csr")
    place = places(linked, size)
    return extended[np.where(place >= 0, place, len(linked) + np.arange(size))]
