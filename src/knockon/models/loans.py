"""The part of a loss that belongs to the scenario, and is no contagion: what debtors other than banks pass on at their
starting stress."""

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import Ints, Rows
from knockon.engine.core.outcomes import scenario_count, shock_vector
from knockon.models.attribution import sides_of
from knockon.models.catalogue import CREDIT
from knockon.models.network import Network
from knockon.support.untyped import Sparse
from knockon.system.schema import BANK


def loans_at_stake(network: Network, creditors: Ints) -> Sparse:
    """Debtors × these creditors, in money. It has no rows for banks."""
    creditor, debtor, credit = sides_of(network)[CREDIT]
    column = places(creditors, network.size)[creditor]
    chosen = np.flatnonzero(~network.inside(BANK)[debtor] & (column >= 0))
    return sparse.csr_array((credit[chosen], (debtor[chosen], column[chosen])), (network.size, len(creditors)))


def loan_losses(network: Network, passed: Sparse) -> dict[str, Rows]:
    """For each layer of debtors that passes anything on, scenarios × creditors."""
    codes = np.flatnonzero(np.bincount(network.layer[passed.indices])).tolist()
    parts: dict[int, list[Sparse]] = {code: [] for code in codes if network.layers[code] != BANK}
    loans, rows = sides_of(network)[CREDIT], Rows.of(passed)
    for scenario in range(scenario_count(rows) if parts else 0):
        losses = loans.losses(shock_vector(rows, scenario, network.size), network.layer, len(network.layers))
        for code, own in parts.items():
            own.append(Rows.of_one(losses[code]).matrix(network.size))
    return {network.layers[code]: Rows.of(sparse.vstack(own, format="csr")) for code, own in parts.items()}


def passed_at_start(network: Network, stress: Sparse) -> Sparse:
    """Scenarios × agents: the share of a default that each passes on before anything has reached it."""
    dynamics = network.dynamics
    if dynamics.books is not None:
        rows = (dynamics.books.unpaid_at_once(stress[[row]].toarray()[0]) for row in range(stress.shape[0]))
        return sparse.vstack([sparse.csr_array(row[None, :]) for row in rows], format="csr")
    # Stress below 0 is here a gain that was asked to travel.
    passed = np.where(stress.data < 0, stress.data, dynamics.rule.passed_on(stress.data, stress.indices))
    return sparse.csr_array((passed, stress.indices, stress.indptr), stress.shape)
