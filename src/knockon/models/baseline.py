"""Booking what standing defaults do with no shock, so that every scenario starts from there and is credited with none
of it. Buffers, claims, cash and holdings are written down, and whoever has failed takes no further part.

A run is a shock, and so no part of it. Flight from those whom the standing defaults weaken is.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import Floats, Mask, Rows, floats
from knockon.engine.core.market import Market
from knockon.engine.many.fire_sales import Sellers
from knockon.engine.one.history import Path
from knockon.engine.one.path import follow, shares_sold
from knockon.models.network import Baseline, Network
from knockon.models.portfolios import holdings_of
from knockon.models.unbuffered import Unbuffered
from knockon.support.workers import Workers


def after_baseline(network: Network) -> Network:
    if not network.failed.any():
        return network
    spared = replace(network, claims=network.claims.sparing(network.failed), model=replace(network.model, run=0.0))
    path, dynamics = _with_no_shock(spared), spared.dynamics
    failed, claims = path.failed, network.as_losses
    stress = np.where(failed, 1.0, path.added)
    loss = network.matrix_of(claims, claims.credit, claims.funding) @ path.passed
    if path.discounts is not None:
        loss += holdings_of(network.snapshot, network.rows) @ path.discounts
    if path.by_cash is not None:
        loss += network.buffer * path.by_cash
    # Only under clearing can one that has failed pass on more. Under --rounds, what it had yet to pass on is cut off.
    passed = path.passed if dynamics.books is not None else np.where(failed, 1.0, path.passed)
    baseline = Baseline(network.buffer, network.weight, stress, loss, passed, dynamics.books)
    if dynamics.funding is not None:
        baseline = baseline._replace(paid=path.passed @ spared.withdrawals)
    if (calls := dynamics.calls) is not None:
        paid = calls.at_the_end(path.stress, path.discounts, failed).paid[:, 0]
        baseline = baseline._replace(paid=floats(np.bincount(calls.agents, paid, network.size)))
    if dynamics.market is not None:
        baseline = _after_sales(baseline, network, dynamics.market, path, shares_sold(dynamics, path))
    claims = network.claims.written_down(passed)
    return replace(
        network,
        buffer=network.buffer * (1 - stress),
        weight=network.weight * (1 - stress),
        failed=failed,
        claims=claims.sparing(failed),
        unbuffered=_with_victims(replace(network, claims=claims), failed, loss),
        baseline=baseline,
    )


def _with_no_shock(network: Network) -> Path:
    dynamics, nothing, prices = network.dynamics, np.zeros(network.size), None
    if dynamics.market is not None and dynamics.has_price_search:
        prices = Sellers(dynamics, dynamics.market, network.aggregator, Workers()).prices(Rows.of_one(nothing))
    path = follow(dynamics, nothing, network.aggregator, listing=False, discounts=prices and prices.discounts[0])
    if (prices and prices.stopped[0]) or (path.status == "stopped" and dynamics.rounds is None):
        network.remarks.warn("In the baseline, losses are still creeping up, at a tipping point.")
    return path


def _after_sales(baseline: Baseline, network: Network, market: Market, path: Path, sold: Floats) -> Baseline:
    """What a holder has sold brought it back to its limit, or else it has nothing left to sell."""
    assert path.discounts is not None
    stress = baseline.stress[market.holders]
    limits = np.maximum(market.headroom - market.gearing * stress, 0.0), market.gearing * (1 - stress)
    kept = sparse.diags_array(1 - market.spread(sold, network.size)) @ network.portfolios.amounts
    return baseline._replace(
        portfolios=network.portfolios._replace(amounts=kept.tocsr()).cheaper(path.discounts),
        limits=(market.spread(limits[0], network.size), market.spread(limits[1], network.size)),
    )


def _with_victims(network: Network, failed: Mask, loss: Floats) -> Unbuffered:
    standing = network.unbuffered
    assert standing is not None
    buffer = network.buffer.copy()
    buffer[network.failed] = standing.buffer
    both = Unbuffered.of(standing.everyone, standing.sources, network.rows, buffer - loss, failed, network.as_losses)
    return both._replace(is_victim=~network.failed[failed], lost=loss[failed])
