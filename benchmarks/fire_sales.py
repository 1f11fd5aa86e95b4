"""Ranking with fire sales: on the register, and among thousands of banks."""

import tempfile
from functools import partial

import numpy as np

import knockon
from benchmarks.measure import default_of, network_of, peak_memory, show, timed
from benchmarks.register import register

# The synthetic banks' leverage is about 12. So at the usual limit of 33 they sell only near default, at 16 after
# moderate losses, and at 12 about half are over it from the start and sell on any loss.
USUAL = 33
LIMITS = {"the usual limit": USUAL, "a limit of 16": 16, "a limit of 12": 12}


def plain_fire_sales(network, tolerance=1e-12):
    """What one would write with SciPy, as a function of the shock."""
    steepness = network.model.nonlinearity if network.model.name == "debtrank-nonlinear" else None
    market, matrix = network.dynamics.market, network.vulnerability
    held = market.holdings.matrix(market.assets)
    by_asset = held.T.tocsr()

    def iterate(shock):
        stress, loss = shock, np.zeros(len(market.holders))
        while True:
            own = stress[market.holders]
            shares = np.clip((market.gearing * own - market.headroom) / (market.value - loss), 0, 1)
            discounts = np.minimum(1, market.steepness * np.sqrt(by_asset @ np.where(own >= 1 - 1e-10, 1, shares)))
            passed = stress if steepness is None else stress * np.exp(steepness * (stress - 1))
            loss, following = held @ discounts, shock + matrix @ passed
            following[market.holders] += loss / market.buffer
            following = np.minimum(following, 1)
            if (following - stress).max() <= tolerance:
                return following
            stress = following

    return iterate


def _check(network, scenarios, others):
    rows, iterate = scenarios.head(2).vstack(scenarios.sample(others, seed=0)), plain_fire_sales(network, 1e-14)
    shocks = (default_of(network, agent) for agent in rows["scenario"])
    error = np.abs([network.weight @ (iterate(shock) - shock) for shock in shocks] - rows["systemic_risk"].to_numpy())
    show(f"  error in {rows.height} scenarios, against plain iteration", error.max(), "", 1e-9)


def _against_plain(system, options, result, took, label="", at_least=None):
    network = network_of(system, **options)
    shocks = [default_of(network, id) for id in system.agents["id"].sample(50, seed=0)]
    slow = timed(partial(list, map(plain_fire_sales(network), shocks)), 1)[0] * network.size / len(shocks)
    detail = f"{took:.1f} s against {slow:.0f} s (timed on {len(shocks)})"
    show(f"  faster than plain iteration{label}", slow / took, "times", at_least=at_least, detail=detail)
    _check(network, result.scenarios, 20)


def run():
    system = register(assets=50)
    plain = timed(partial(knockon.rank, system))[0]
    for label, limit in LIMITS.items():
        options = {"fire_sales": True, "max_leverage": limit}
        took, result = timed(partial(knockon.rank, system, **options), 2)
        show(
            f"the register with 50 assets, {label}",
            took / plain,
            "times",
            5 if limit == USUAL else None,
            detail=f"{took:.1f} s against {plain:.1f} s",
        )
        _check(network_of(system, **options), result.scenarios, 3)
    system = knockon.generate(banks=5000, firms=0, dates=1, assets=1000, radius=0.6)
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder, "parquet")
        peak = peak_memory(f"knockon.rank({folder!r}, fire_sales=True, max_leverage=12)")
        show("5,000 banks with 1,000 assets: peak memory", peak, "GB", 2)
    for label, limit in LIMITS.items():
        options = {"fire_sales": True, "max_leverage": limit}
        took, result = timed(partial(knockon.rank, system, **options), 2)
        _against_plain(system, options, result, took, f", {label}", 20 if limit == USUAL else None)


def run_general():
    """A mix that has no shortcut, beside the same rule without sales. No firm with a deposit can be eliminated."""
    for firms, deposits in ((100_000, 0), (10_000, 1 / 3)):
        system, options = register(firms, assets=50, deposits=deposits), {"model": "debtrank-nonlinear"}
        shortcut = timed(partial(knockon.rank, system, **options), 2)[0]
        options["fire_sales"] = True
        took, result = timed(partial(knockon.rank, system, **options), 1)
        name = f"{firms:,} firms {'with' if deposits else 'without'} deposits, non-linear, against no fire sales"
        show(name, took / shortcut, "times", detail=f"{took:.1f} s against {shortcut:.1f} s")
        _against_plain(system, options, result, took)
