"""`project` on the register with deposits: three scenarios of five years."""

import tempfile
from functools import partial

import numpy as np
import polars as pl

import knockon
from benchmarks.measure import network_of, peak_memory, round_time, show, timed
from benchmarks.register import register


def _plain_years(system, scenario):
    """Each year's loss of the banks through the network, by plain iteration."""
    network = network_of(system, preset="supervisory")
    agents, size, matrix, rule = network.agents, network.size, network.vulnerability, network.dynamics.rule
    is_bank, rwa = network.inside("bank"), agents["rwa"].fill_null(0).to_numpy()
    whos = agents.select(who=pl.when(layer="bank").then("id").otherwise("sector=" + pl.col("sector")))
    good, grown, net, failed = 1.0, rwa, 0.0, np.zeros(size, bool)
    for rows in system.scenarios.filter(scenario=scenario).partition_by("year"):
        year = whos.join(rows, on="who", how="left", maintain_order="left").fill_null(0)
        good, grown = good * (1 - year["default_rate"].to_numpy()), grown * (1 + year["rwa_growth"].to_numpy())
        net = net + year["loss"].to_numpy() - year["income"].to_numpy() * ~failed
        start = np.where(failed, 1.0, 1 - good + (net + 0.045 * (grown - rwa)) / network.buffer)
        arriving, before = np.zeros(size), -1.0
        while (arriving - before).max() > 1e-14:
            before, arriving = arriving, matrix @ rule.passed_on(np.minimum(start + arriving, 1.0), np.arange(size))
        failed |= start + arriving >= 1 - 1e-10
        yield (network.buffer * arriving)[is_bank].sum()


def run():
    system = register(deposits=1 / 3, add="paths")
    step = round_time(network_of(system).vulnerability)
    took, result = timed(partial(knockon.project, system), 3)
    show(
        "project, 3 scenarios of 5 years",
        took / step,
        "rounds",
        300,
        detail=f"{took:.1f} s; a round is {1000 * step:.1f} ms",
    )
    years = result.years.filter(scenario="severe")
    found = (years["scenario_loss"] - years["direct_loss"] + years["contagion_loss"]).to_numpy()
    error = np.abs(found / list(_plain_years(system, "severe")) - 1).max()
    show("  relative error, against plain iteration", error, "", 1e-9, detail=f"{years['defaults'][-1]} banks fail")
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder, "parquet")
        show("  peak memory, loading included", peak_memory(f"knockon.project({folder!r})"), "GB", 2)
