"""Links among firms, on networks large enough that no push reaches them all."""

import numpy as np
import pytest
from scipy import sparse

import knockon
from knockon.engine.core import split
from knockon.engine.core.graph import Graph
from knockon.engine.core.kernel import Rows
from knockon.engine.many.ranking import run_scenarios
from knockon.running.run import start
from knockon.support.workers import Workers
from tests import reference
from tests.support import assert_exact


def every_default(matrix):
    """Agents × scenarios: what contagion adds."""
    added, step = np.zeros(matrix.shape), np.eye(matrix.shape[0])
    room = 1 - step
    while (step > 1e-13 * added.max(axis=0)).any():
        step = np.minimum(matrix @ step, room)
        added, room = added + step, room - step
    return added


@pytest.mark.parametrize(
    ("seed", "radius", "options"),
    [(0, 0.3, {}), (1, 0.8, {}), (2, 1.5, {}), (3, 0.1, {"buffer": {"firm": "equity"}})],
    ids=["quiet", "usual", "unstable", "firms bring down firms"],
)
def test_every_default_and_every_banks_harm(seed, radius, options, monkeypatch):
    monkeypatch.setattr(split, "ALL_ARE_HUBS", 0)
    monkeypatch.setattr("knockon.engine.many.lone.LEAST", 0)
    system = knockon.generate(banks=9, firms=700, dates=1, firm_links=2, radius=radius, seed=seed)
    with start(system, options) as run:
        network = run.network(run.snapshots[0])
    shocks, banks = Rows.of(sparse.eye_array(network.size, format="csr")), np.arange(9)
    totals = run_scenarios(network.dynamics, shocks, network.aggregator.watching(banks), Workers())
    added = every_default(network.vulnerability)
    assert_exact(totals.systemic_risk, network.weight @ added)
    np.testing.assert_allclose(totals.losses.sum(axis=1), network.buffer @ added, rtol=1e-6)
    np.testing.assert_array_equal(totals.defaults, (added >= reference.AT_DEFAULT).sum(axis=0))
    assert_exact(totals.harm.total / network.size, added[banks].mean(axis=1))
    assert_exact(totals.harm.worst, added[banks].max(axis=1))


@pytest.mark.parametrize(
    ("layers", "hubs"), [([4000, 96_000], 4000), ([100, 4000, 95_900], 100)], ids=["banks", "firms"]
)
def test_a_layer_of_thousands_are_hubs_if_they_are_the_lenders(layers, hubs):
    borrowers = np.arange(hubs, 100_000)
    loans = sparse.csr_array((np.full(len(borrowers), 0.1), (borrowers % hubs, borrowers)), (100_000, 100_000))
    parts = split.Split.of(Graph.of(loans, np.repeat(np.arange(len(layers)), layers)))
    assert (len(parts.hubs), parts.linked.any()) == (hubs, False)
