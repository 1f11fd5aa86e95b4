"""The other analyses, each against the obvious way of doing it."""

import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import polars as pl
from scipy.linalg import expm

import knockon
from benchmarks.banks import in_r, interbank
from benchmarks.measure import network_of, peak_memory, plain_iteration, plain_levels, show, timed
from benchmarks.register import register

_MIN_DENSITY_IN_R = """
suppressMessages(library(NetworkRiskMeasures)); agents <- read.csv("agents.csv"); set.seed(1)
once <- function() system.time(min_dens(agents$interbank_claims, agents$interbank_debts, verbose = FALSE))[["elapsed"]]
cat(median(replicate(3, once())))
"""


def _memory_on(system, call):
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder, "parquet")
        return peak_memory(call.replace("DATA", repr(folder)))


def run_monitor():
    system = interbank()
    system = knockon.System(system.agents.with_columns(buffer=1e-9), system.exposures)  # every link is an edge
    took, result = timed(partial(knockon.monitor, system))
    edges = 1.0 * (system.to_matrix(rows="debtor")[0].toarray() > 0)
    whole = expm(edges)

    def without(bank):
        lost = whole - expm(edges * (np.arange(1000) != bank)[:, None])
        return (lost.sum() - lost.trace()) / edges[bank].sum()

    each, found = timed(lambda: [without(bank) for bank in range(4)], 1)
    np.testing.assert_allclose(result.agents["diffusion"][:4], found, rtol=1e-9)
    detail = f"{took:.2f} s against {each * 250:.0f} s (timed on 4)"
    show("diffusion for 1,000 banks: faster than one expm each", each * 250 / took, "times", at_least=30, detail=detail)
    # Rings of four, each of which also sinks a member of an earlier ring.
    agent, random = np.arange(100_000), np.random.default_rng(0)
    earlier = (random.random(len(agent) - 4) * (agent[4:] // 4 * 4)).astype(int)
    pairs = {
        "debtor": np.concatenate([agent, agent[4:]]),
        "creditor": np.concatenate([agent // 4 * 4 + (agent + 1) % 4, earlier]),
    }
    rings = knockon.System(pl.DataFrame({"id": agent, "equity": 1.0}), pl.DataFrame({**pairs, "amount": 1.0}))
    took = timed(partial(knockon.monitor, rings), 1)[0]
    show(
        "100,000 agents on small cycles: peak memory",
        _memory_on(rings, "knockon.monitor(DATA)"),
        "GB",
        2,
        detail=f"{took:.1f} s",
    )


def run_sweep():
    system = knockon.generate()
    took, result = timed(partial(knockon.sweep, system, date="last"), 7)
    networks = [network_of(system, model=model) for model in ("feedback", "one-way")]
    sectors = [
        (networks[0].agents["sector"] == name).fill_null(False).to_numpy()
        for name in result.curves["scenario"].unique()
    ]

    def plainly():
        return [
            plain_levels(net.vulnerability, level * sector)
            for net in networks
            for sector in sectors
            for level in np.linspace(0, 1, 101)
        ]

    plain = timed(plainly, 2)[0]
    detail = f"{took:.3f} s against {plain:.2f} s, both with and without feedback"
    show("sweep of 12 sectors: faster than a plain 101-point grid", plain / took, "times", at_least=20, detail=detail)


def run_on_register():
    system = register()
    took, result = timed(partial(knockon.rates, system, sweep=True), 2)
    network, times = network_of(system, model="liquidity"), []
    for shift in ("-90%", "+10%", "+100%"):
        banks = result.agents.filter(scenario=shift).select("id", "initial")
        shock = (
            network.agents.join(banks, on="id", how="left", maintain_order="left")["initial"].fill_null(0).to_numpy()
        )
        seconds, stress = timed(partial(plain_iteration, network.vulnerability, shock), 1)
        np.testing.assert_allclose(
            result.scenarios.filter(scenario=shift)["total"].item(), network.weight @ stress, atol=1e-9
        )
        times.append(seconds)
    show(
        "rates --sweep on a million firms",
        took / np.mean(times),
        "plain",
        5,
        detail=f"{took:.1f} s; a plain scenario is {np.mean(times):.1f} s",
    )
    show("  peak memory, loading included", _memory_on(system, "knockon.rates(DATA, sweep=True)"), "GB", 3)
    stress, marginal = (
        timed(partial(call, system, default="sector=Construction"), 2)[0] for call in (knockon.stress, knockon.marginal)
    )
    show(
        "marginal on a million firms", marginal / stress, "stress", 3, detail=f"{marginal:.1f} s against {stress:.1f} s"
    )


def _totals(banks):
    claims, debts = np.random.default_rng(0).lognormal(3, 1.2, (2, banks))
    figures = {"interbank_claims": claims, "interbank_debts": debts * claims.sum() / debts.sum()}
    return knockon.System(pl.DataFrame({"id": np.arange(banks), "equity": claims, **figures}))


def run_reconstruct():
    system = _totals(125)
    took, estimate = timed(partial(knockon.reconstruct, system, method="min-density"), 9)
    show("minimum density on 125 banks: links", estimate.exposures.height, "", 250, detail=f"{1000 * took:.0f} ms")
    if peer := in_r(_MIN_DENSITY_IN_R, system):
        show("  faster than NetworkRiskMeasures", peer[0] / took, "times", at_least=50, detail=f"{peer[0]:.1f} s")
    for method in ("min-density", "fitness"):
        took, estimate = timed(partial(knockon.reconstruct, _totals(5000), method=method), 1)
        if any("misses" in warning for warning in estimate.warnings):
            raise AssertionError(estimate.warnings)
        peak = _memory_on(_totals(5000), f"knockon.reconstruct(DATA, method={method!r})")
        show(
            f"{method} on 5,000 banks: peak memory",
            peak,
            "GB",
            1,
            detail=f"{took:.1f} s, {estimate.exposures.height:,} links",
        )


def run_study():
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "knockon", "demo", "--out", folder]
        show(
            "knockon demo, once compiled",
            timed(lambda: subprocess.run(command, check=True, capture_output=True), 2)[0],
            "s",
            60,
        )


def run_experiment():
    show(
        "cycles --experiment --full",
        timed(partial(knockon.cycles, experiment=True, full=True), 1)[0] / 60,
        "minutes",
        15,
    )
