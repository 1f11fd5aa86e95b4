"""Everything about a stable network that its scenarios share, worked out once on the hubs.

With R = (I − V)⁻¹, G its block among hubs, and N the same inverse among leaves alone,

    R[i, j] = (N from_hubs)[i] · G · (Nᵀ to_hubs)[j] + N[i, j]
"""

from typing import NamedTuple

import numpy as np

from knockon.engine.core import linear
from knockon.engine.core.kernel import Floats, Rows, add_scaled, entries_of, floats, inner_kernel
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.split import Split
from knockon.engine.many.leaves import Leaves, describe_leaves
from knockon.engine.many.links import MOST_STORED, LinkedLeaves, Links
from knockon.support.memory import require_memory
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers

ALWAYS_WORTH_HUBS = 300
# Past this loop gain, subtracting an agent's overflow would cancel too many digits.
MOST_GAIN = 1e5


class Reduction(NamedTuple):
    leaves: Leaves
    links: Links
    hub_matrix: Rows  # V among hubs, plus the paths through leaves
    hub_response: Floats  # (G − I)ᵀ: row j is the hub stress that a unit at hub j sets off
    hub_sums: Floats  # hubs × sums: what that unit sets off, if nobody reaches a cap
    arrival_sums: Floats  # the same with the unit itself


def reduce(split: Split, room: Floats, aggregator: Aggregator, scenarios: int, workers: Workers) -> Reduction | None:
    """None where sweeps would be quicker, or where the network is too near critical."""
    if not _is_worth_it(split, aggregator, scenarios):
        return None
    hub_matrix, linked, followed = split.among_hubs() + split.paths, None, None
    if split.linked.any():
        linked = LinkedLeaves.of(split, aggregator)
        if (followed := linked.follow(workers)) is None:
            return None
        hub_matrix = hub_matrix + followed.paths
    if (hub_response := response_of(hub_matrix)) is None:
        return None
    leaves = describe_leaves(split, room, aggregator, followed and followed.detours)
    own = aggregator.among(split.hubs).table()
    hub_sums = leaves.leaf_sums + hub_response @ (own + leaves.leaf_sums)
    links: Links | None = Links.none()
    if linked is not None and followed is not None:
        peak = np.maximum(hub_response.max(axis=1, initial=0.0), 1 + hub_response.diagonal())
        links = linked.links(followed, own + hub_sums, peak)
    return links and Reduction(leaves, links, Rows.of(hub_matrix), hub_response, hub_sums, own + hub_sums)


def _is_worth_it(split: Split, aggregator: Aggregator, scenarios: int) -> bool:
    hubs = len(split.hubs)
    if hubs > ALWAYS_WORTH_HUBS and hubs**3 > 600 * scenarios * split.graph.links:
        return False
    if not split.linked.any():  # the inverse costs as much as `hub_iteration` takes for one scenario in 15 hubs
        return hubs <= ALWAYS_WORTH_HUBS or not split.is_register or 15 * scenarios > hubs
    watched = aggregator.watch.pick(floats(split.linked)).sum()  # each push would have to cover them all
    return bool(2 * scenarios >= hubs and 2 * watched <= split.graph.size and watched * hubs <= MOST_STORED)


def response_of(hub_matrix: Sparse) -> Floats | None:
    """`Reduction.hub_response`, or None if the hubs are unstable or too near it."""
    hubs = hub_matrix.shape[0]
    require_memory(28 * hubs**2, f"Solving for {hubs:,} banks at once", "Take fewer scenarios, with --by or --only.")
    turned = hub_matrix.T.toarray(order="C")
    try:
        response = linear.resolvent(turned)
    except linear.UnstableError:
        return None
    if not response.diagonal().max(initial=0.0) < MOST_GAIN:
        return None
    np.fill_diagonal(response, np.einsum("ij,ji->i", response, turned))  # G − I = V G, with nothing to cancel
    return response


@inner_kernel
def add_unit_sums(reduction: Reduction, agent: int, scale: float, sums: Floats) -> None:
    """What this much of an agent's stress sets off, if nobody reaches a cap."""
    leaves = reduction.leaves
    if leaves.slot[agent] >= 0:
        add_scaled(reduction.hub_sums[leaves.slot[agent]], scale, sums)
    for entry in entries_of(leaves.to_hubs, agent):
        add_scaled(reduction.arrival_sums[leaves.to_hubs.columns[entry]], scale * leaves.to_hubs.values[entry], sums)
    if len(reduction.links.sums):
        add_scaled(reduction.links.sums[agent], scale, sums)
