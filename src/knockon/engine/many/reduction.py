"""Everything about a stable network that its scenarios share, worked out once on the hubs.

With R = (I − V)⁻¹, G its block among hubs, and N the same inverse among leaves alone,

    R[i, j] = from_hubs[i] · G · to_hubs[j] + N[i, j]

where `from_hubs` and `to_hubs` include the paths through other leaves.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core import linear
from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, floats
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.split import Split
from knockon.engine.many.gauss_seidel import lanes_for, propagate
from knockon.engine.many.leaves import Leaves, describe_leaves
from knockon.support.memory import require_memory
from knockon.support.untyped import Sparse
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
    watched_gain: float  # the most among the watched agents
    hub_gain: Floats  # the row sums of `from_hubs`


class Reduction(NamedTuple):
    leaves: Leaves
    links: Links
    hub_matrix: Floats  # V among hubs, plus the paths through leaves
    hub_response: Floats  # (G − I)ᵀ: row j is the hub stress that a unit at hub j sets off
    unit_sums: Floats  # agents × sums: what a unit of an agent's stress sets off, if nobody reaches a cap


def reduce(split: Split, room: Floats, aggregator: Aggregator, scenarios: int, workers: Workers) -> Reduction | None:
    """None where sweeps would be quicker, or where the network is too near critical."""
    hubs, linked = len(split.hubs), np.flatnonzero(split.linked)
    if hubs > ALWAYS_WORTH_HUBS and hubs**3 > 600 * scenarios * split.graph.links:
        return None
    if len(linked) and 2 * scenarios < hubs:
        return None
    if (
        2 * aggregator.watch.pick(floats(split.linked)).sum() > split.graph.size
    ):  # each push would have to cover them all
        return None
    from_hubs, to_hubs, unit_sums = split.from_hubs, split.to_hubs, np.zeros((len(room), aggregator.width))
    links = Links(split.linked, Rows.of(sparse.csr_array((len(room), len(room)))), np.zeros(0), 0.0, 0.0, np.zeros(0))
    if len(linked):
        followed = _follow_links(split, linked, aggregator, workers)
        if followed is None:
            return None
        from_hubs, to_hubs, unit_sums[linked], links = followed
    hub_matrix = split.among_hubs() + split.through(split.slot < 0, from_hubs)
    try:
        inverse = linear.resolvent(hub_matrix)
    except linear.UnstableError:
        return None
    if not inverse.diagonal().max(initial=0.0) < MOST_GAIN:
        return None
    hub_response = inverse.T.copy()
    np.fill_diagonal(
        hub_response, np.einsum("ij,ij->i", hub_matrix, hub_response)
    )  # G − I = V G, with nothing to cancel
    leaves = describe_leaves(split, from_hubs, to_hubs, room, aggregator, _LINKED_MARGIN if len(linked) else TIE)
    at_hubs = aggregator.among(split.hubs).table() + leaves.leaf_sums
    onward = hub_response @ at_hubs
    unit_sums += to_hubs.matrix(hubs) @ (at_hubs + onward)
    unit_sums[split.hubs] = leaves.leaf_sums + onward
    return Reduction(leaves, links, hub_matrix, hub_response, unit_sums)


def _follow_links(
    split: Split, linked: Ints, aggregator: Aggregator, workers: Workers
) -> tuple[Rows, Rows, Floats, Links] | None:
    """Extend `from_hubs` and `to_hubs` along the links among leaves, and find what those links spread."""
    size, hubs = split.graph.size, len(split.hubs)
    among = split.graph.among(linked)
    gain = propagate(among.hit_by, (among.matrix @ np.ones(len(linked)))[:, None])
    unit_sums = propagate(among.hits, among.hits.matrix(len(linked)) @ aggregator.among(linked).table())
    if gain is None or unit_sums is None:
        return None
    from_hubs = _extend(split.from_hubs.matrix(hubs), among.hit_by, linked, workers)
    to_hubs = _extend(split.to_hubs.matrix(hubs), among.hits, linked, workers)
    if from_hubs is None or to_hubs is None:
        return None
    every_gain = np.zeros(size)
    every_gain[linked] = gain[:, 0]
    same = np.where(split.linked, np.arange(size, dtype=np.int32), np.int32(-1))
    hits = select(split.graph.hits, same, same)
    watched_gain = float(aggregator.watch.pick(every_gain).max(initial=0.0))
    links = Links(split.linked, hits, every_gain, float(gain.max()), watched_gain, floats(from_hubs.sum(axis=1)))
    return Rows.of(from_hubs), Rows.of(to_hubs), unit_sums, links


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
