"""A loss distribution on the register, with deposits."""

import tempfile
from functools import partial

import numpy as np
import polars as pl
from scipy import special

import knockon
from benchmarks.measure import network_of, peak_memory, plain_levels, round_time, show, timed
from benchmarks.register import register
from knockon.models.chances import basel_correlation

DRAWS, SAMPLE = 10_000, 8


def plain_defaults(agents):
    """What one would write with NumPy: a normal number for every agent."""
    pd, sector = agents["pd"].fill_null(0).to_numpy(), agents["sector"].rank("dense").fill_null(0).to_numpy()
    level, correlation, random = special.ndtri(pd), basel_correlation(pd), np.random.default_rng(0)
    loading, own = np.sqrt(correlation), np.sqrt(1 - correlation)

    def draw():
        factors = np.sqrt(0.5) * (random.standard_normal() + random.standard_normal(sector.max() + 1))
        return (loading * factors[sector] + own * random.standard_normal(len(pd)) < level).astype(float)

    return draw


def plain_loss(network, shock, tolerance=1e-12):
    arriving = network.vulnerability @ plain_levels(network.vulnerability, shock, tolerance)
    return (network.buffer * arriving)[network.inside("bank")].sum()


def run():
    system = register(deposits=1 / 3, add="pd")
    network = network_of(system)
    step, took = round_time(network.vulnerability), timed(partial(knockon.simulate, system, draws=DRAWS), 2)[0]
    detail = f"{took:.1f} s; a round is {1000 * step:.1f} ms; mean pd {system.agents['pd'].mean():.1%}"
    show(f"{DRAWS:,} draws", took / step, "rounds", 2000, detail=detail)
    show("  the same, against the further aim", took / step, "rounds", 1000)
    draw = plain_defaults(network.table.frame)
    slow = timed(lambda: [plain_loss(network, draw()) for _ in range(SAMPLE)], 1)[0] * DRAWS / SAMPLE
    show("  faster than plain draws and iteration", slow / took, "times", detail=f"{slow:.0f} s (timed on {SAMPLE})")
    errors = []
    for shock in (draw(), np.maximum.reduce([draw() for _ in range(10)])):  # a usual year, and a very bad one
        certain = knockon.System(network.table.frame.with_columns(pd=pl.Series(shock)), system.exposures)
        found = knockon.simulate(certain, draws=100, levels=0.5).draws["loss"][0]
        errors.append(abs(found / plain_loss(network, shock, 1e-14) - 1))
    show("  relative error in 2 draws, against plain iteration", max(errors), "", 1e-9)
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder, "parquet")
        show("  peak memory, loading included", peak_memory(f"knockon.simulate({folder!r})"), "GB", 2)
    by_sector = timed(partial(knockon.simulate, system, draws=DRAWS, by="sector"), 1)[0]
    show("  with --by sector", by_sector / step, "rounds", detail=f"{by_sector:.1f} s")
