"""The part of a loss that belongs to the scenario, and is no contagion: what debtors other than banks pass on at their
starting stress."""

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import Ints, Mask
from knockon.models.attribution import vulnerabilities
from knockon.models.network import Network
from knockon.support.untyped import Sparse
from knockon.system.schema import BANK


def loans_at_stake(network: Network, debtors: Mask | None = None, creditors: Ints | None = None) -> Sparse:
    """Debtors × creditors, in money. It has no rows for banks, and with `debtors` only rows for those. With
    `creditors`, it has a column for each of those."""
    counts = ~network.inside(BANK) if debtors is None else debtors & ~network.inside(BANK)
    claims, credit = network.as_losses, network.as_losses.credit
    if network.model.cap_vulnerability:
        credit = vulnerabilities(network, claims)[0] * network.buffer[claims.creditor]
    column = claims.creditor if creditors is None else places(creditors, network.size)[claims.creditor]
    chosen = np.flatnonzero(counts[claims.debtor] & (column >= 0))
    shape = network.size, network.size if creditors is None else len(creditors)
    return sparse.csr_array((credit[chosen], (claims.debtor[chosen], column[chosen])), shape)


def passed_at_start(network: Network, stress: Sparse) -> Sparse:
    """Scenarios × agents: the share of a default that each passes on before anything has reached it."""
    dynamics = network.dynamics
    if dynamics.books is not None:
        rows = (dynamics.books.unpaid_at_once(stress[[row]].toarray()[0]) for row in range(stress.shape[0]))
        return sparse.vstack([sparse.csr_array(row[None, :]) for row in rows], format="csr")
    # Stress below 0 is here a gain that was asked to travel.
    passed = np.where(stress.data < 0, stress.data, dynamics.rule.passed_on(stress.data, stress.indices))
    return sparse.csr_array((passed, stress.indices, stress.indptr), stress.shape)
