"""A synthetic credit register: 150 banks and a million firms, with about two loans each."""

import hashlib
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import knockon
from benchmarks.measure import check_sample, default_of, network_of, peak_memory, plain_levels, round_time, show, timed


def register(firms=1_000_000, **options):
    return knockon.generate(**{"banks": 150, "firms": firms, "dates": 1, "deposits": 0, **options})


def _rank(label, system, target):
    network = network_of(system)
    step = round_time(network.vulnerability)
    took, result = timed(partial(knockon.rank, system))
    radius = result.summary["spectral_radius"][0]
    show(
        label,
        took / step,
        "rounds",
        target,
        detail=f"{took:.2f} s; a round is {1000 * step:.1f} ms; radius {radius:.2f}",
    )
    check_sample(network, result.scenarios)
    return took, step


def _command(folder, *arguments):
    command = [sys.executable, "-m", "knockon", "rank", f"{folder}/data", "--out", f"{folder}/out", *arguments]
    return timed(lambda: subprocess.run([*command, "--format", "parquet"], check=True, capture_output=True))[0]


def run():
    system = register()
    took, step = _rank("rank every agent, stable", system, 250)
    others = {
        "rank --by sector": partial(knockon.rank, by="sector"),
        "rank --receivers control": partial(knockon.rank, receivers="control"),
        "rank --rounds 5": partial(knockon.rank, rounds=5),
        "rank --model default-cascade": partial(knockon.rank, model="default-cascade"),
        "rank --model debtrank-original": partial(knockon.rank, model="debtrank-original"),
        "stress --default sector=Construction": partial(knockon.stress, default="sector=Construction"),
    }
    for label, call in others.items():
        seconds = timed(partial(call, system), 2)[0]
        show(f"  {label}", seconds / step, "rounds", None if "--model" in label else 250, detail=f"{seconds:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        system.save(f"{folder}/data", "parquet")
        show("  peak memory, loading included", peak_memory(f"knockon.rank({folder + '/data'!r})"), "GB", 2)
        for label, arguments in (("with its report", []), ("with --no-report", ["--no-report"])):
            whole = _command(folder, *arguments)
            show(f"  the command, Parquet in and out, {label}", whole / took, "calls", 3, detail=f"{whole:.2f} s")
    _rank("rank every agent, unstable", register(radius=1.6), 250)
    _rank("rank every agent, with deposits", register(deposits=1 / 3), 1000)
    _rank("rank every agent, with deposits, unstable", register(deposits=1 / 3, radius=1.6), 1000)


def run_supervision():
    """The best of interleaved runs, since the differences are about as large as the noise."""
    system = register(add="lgd,collateral,liquidity")
    options = {
        "plain": {},
        "secured": {"lgd_from": "lgd", "collateral_from": "collateral"},
        "default": {"model": "default-cascade"},
        "funding": {"model": "funding-cascade"},
    }
    runs = [
        {name: timed(partial(knockon.rank, system, **own), 1)[0] for name, own in options.items()} for _ in range(5)
    ]
    best = {name: min(run[name] for run in runs) for name in options}
    for label, slow, fast, target in (
        ("rank with LGD and collateral by exposure, against without", "secured", "plain", 1.2),
        ("rank --model funding-cascade, against default-cascade", "funding", "default", 2),
    ):
        show(label, best[slow] / best[fast], "times", target, detail=f"{best[slow]:.2f} s against {best[fast]:.2f} s")
    check_sample(network_of(system, **options["secured"]), knockon.rank(system, **options["secured"]).scenarios)


def run_linked():
    system = register(100_000, firm_links=5)
    network = network_of(system)
    sample = system.agents["id"].sample(2000, seed=0).to_list()
    took, result = timed(partial(knockon.rank, system, only=sample))
    shocks = [default_of(network, agent) for agent in sample[:40]]
    plain = timed(lambda: [plain_levels(network.vulnerability, shock) for shock in shocks], 1)[0] * 2000 / 40
    detail = f"{took:.2f} s against {plain:.0f} s (timed on 40)"
    show(
        "2,000 defaults, 5 firm links each: faster than plain iteration",
        plain / took,
        "times",
        at_least=10,
        detail=detail,
    )
    check_sample(network, result.scenarios)
    took, result = timed(partial(knockon.rank, system), 1)
    show("  every agent's default", took, "s")
    check_sample(network, result.scenarios)
    _rank("a million firms, 1 in 20 with a firm link", register(firm_links=0.05), None)


def run_loading():
    """Against the least that any reader must do: polars with the types given, the fingerprints, and the checks."""
    system = register()
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder)
        Path(folder, "run.json").unlink()  # or the reader would know its own files

        def plainly():
            frames = {
                name: pl.read_csv(f"{folder}/{name}.csv", schema=getattr(system, name).schema)
                for name in ("agents", "exposures")
            }
            for name in frames:
                hashlib.sha256(Path(folder, f"{name}.csv").read_bytes())
            return knockon.System(**frames)

        floor, _ = timed(plainly, 5)
        took, loaded = timed(partial(knockon.load, folder), 5)
    np.testing.assert_array_equal(loaded.exposures["amount"], system.exposures["amount"])
    show("load clean CSV, against a reader that detects nothing", took / floor, "times", 1.2, detail=f"{took:.2f} s")
