"""From shocks to the path of each scenario, spread over the workers."""

from functools import partial

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import Floats, Rows
from knockon.engine.core.outcomes import Aggregator, Outcomes, scenario_count, scenario_range, shock_vector
from knockon.engine.many.fire_sales import Sellers
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.history import Path
from knockon.engine.one.path import follow
from knockon.models.applied import Applied
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.scenarios.halting import solved_with_halts
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers, spans


def apply_shocks(shocks: Shocks, network: Network, workers: Workers) -> Applied:
    """With the firms halted that end in default, if the model says so."""
    if not network.model.halt_defaulted:
        return shocks.on(network)
    return solved_with_halts(
        network, shocks.sizes(network), partial(solved_to_the_end, shocks.priced(network), workers)
    )[0]


def solved_to_the_end(network: Network, workers: Workers, applied: Applied) -> list[Path]:
    """With no account of the rounds."""
    return follow_all(network, applied.stress, workers, listing=None, income=applied.income)


def follow_all(
    network: Network,
    shocks: Sparse,
    workers: Workers,
    listing: bool | None = True,
    watching: Aggregator | None = None,
    income: Sparse | None = None,
) -> list[Path]:
    """`listing` is as for `follow`. With `watching`, the rounds give those agents' stress, and no spectral radius."""
    income = sparse.csr_array(shocks.shape) if income is None else income
    rows, earned = Rows.of(shocks), Rows.of(income)
    prices = resting_prices(network, shocks, income, workers) if network.dynamics.has_price_search else None
    blocks = [
        (scenario_range(rows, span), scenario_range(earned, span), None if prices is None else prices.discounts[span])
        for span in spans(shocks.shape[0], 8 if network.size < 5000 else 1)
    ]
    parts = workers.map(
        _follow_block,
        (network.dynamics, watching or network.aggregator, listing, watching is None),
        blocks,
        "Scenarios",
    )
    paths = [path for part in parts for path in part]
    for scenario in [] if prices is None else np.flatnonzero(prices.stopped):
        paths[scenario].status, paths[scenario].last_default = "stopped", None
    return paths


def resting_prices(network: Network, shocks: Sparse, income: Sparse, workers: Workers, panic: bool = False) -> Outcomes:
    """Of each scenario under fire sales. Those with no income are solved together."""
    dynamics, market = network.dynamics, network.dynamics.market
    assert market is not None
    count, earned = shocks.shape[0], Rows.of(income)
    parts = [
        Sellers(dynamics.with_income(scenario_range(earned, span)), market, network.aggregator, workers).prices(
            Rows.of(shocks[span]), panic
        )
        for span in spans(count, 1 if income.nnz else count)
    ]
    return Outcomes._make(map(np.concatenate, zip(*parts, strict=True)))


def _follow_block(
    shared: tuple[Dynamics, Aggregator, bool | None, bool], block: tuple[Rows, Rows, Floats | None]
) -> list[Path]:
    (dynamics, aggregator, listing, radii), (shocks, income, discounts) = shared, block
    return [
        follow(
            dynamics.with_income(scenario_range(income, slice(row, row + 1))),
            shock_vector(shocks, row, len(aggregator.cell)),
            aggregator,
            listing,
            None if discounts is None else discounts[row],
            radii,
        )
        for row in range(scenario_count(shocks))
    ]
