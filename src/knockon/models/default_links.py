"""Whose default alone brings down whom, allowing for credit default swaps. This is the monitoring paper's matrix B."""

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask
from knockon.models.balances import named_agents
from knockon.models.network import Network
from knockon.support.untyped import Sparse
from knockon.support.wording import counted
from knockon.system.schema import TABLES


def default_links(network: Network, continuous: bool, swaps: bool, merged: Mask | None = None) -> tuple[Sparse, Floats]:
    """B, with edges from debtor to creditor, and each agent's importance: by `--value`, or else its share of all debts.

    The `merged` agents become the first of them, with their exposures and buffers added up.
    """
    vertex = np.arange(network.size) if merged is None else np.where(merged, merged.argmax(), np.arange(network.size))
    buffer = np.bincount(vertex, network.whole_buffer, network.size)
    inverse = np.divide(1.0, buffer, out=np.zeros(network.size), where=buffer > 0)

    def in_buffers(defaulter: Ints, loser: Ints, amount: Floats) -> Sparse:
        loss = amount * inverse[loser] * (defaulter != loser)
        return sparse.csr_array((loss, (defaulter, loser)), (network.size, network.size))

    debtor, creditor = vertex[network.claims.debtor], vertex[network.claims.creditor]
    loss = in_buffers(debtor, creditor, network.claims.amount)
    if swaps and len((contracts := _swaps(network))[3]):
        buyer, seller, reference = (vertex[side] for side in contracts[:3])
        notional = contracts[3]
        gross, honoured = loss + in_buffers(reference, seller, notional), seller != reference
        while True:  # protection is worth nothing from a seller that the same default sinks
            loss = gross - in_buffers(reference, buyer, notional * honoured)
            standing = honoured & (loss[reference, seller] < 1 - TIE) & ~network.failed[seller]
            if (standing == honoured).all():
                break
            honoured = standing
    loss.data = np.clip(loss.data, 0.0, 1.0) if continuous else 1.0 * (loss.data >= 1 - TIE)
    loss.eliminate_zeros()
    if network.model.value is not None:
        return loss, np.bincount(vertex, network.weight, network.size).astype(float)
    debts = np.bincount(debtor, network.claims.amount * (debtor != creditor), network.size)
    return loss, debts / (debts.sum() or 1.0)


def _swaps(network: Network) -> tuple[Ints, Ints, Ints, Floats]:
    """Buyer, seller, reference and notional."""
    snapshot = network.snapshot
    if "cds" not in snapshot.tables:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    place = places(network.rows, snapshot.agents.height)
    sides = np.array([place[snapshot.positions[side]] for side in TABLES["cds"].ids])
    usable = (sides >= 0).all(axis=0)
    if not usable.all():
        network.remarks.warn(f"{counted(int((~usable).sum()), 'swap')} left out with their agents.")
    buyer, seller, reference = sides[:, usable]
    if (bare := np.isin(np.arange(network.size), seller) & (network.buffer == 0) & ~network.failed).any():
        network.remarks.warn(
            f"These sellers of protection have no buffer, and are taken to pay: {named_agents(network.agents, bare)}."
        )
    network.remarks.note("Credit default swaps are counted. Use --no-cds to leave them out.")
    return buyer, seller, reference, snapshot.tables["cds"].frame["notional"].to_numpy()[usable]
