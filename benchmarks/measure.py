"""Timing, memory, the plain SciPy baseline, and one line of output for each figure."""

import subprocess
import sys
import time

import numpy as np

from knockon.running.options import SaleOptions
from knockon.running.run import start

MISSED = []


def timed(action, repeats=3):
    """The best time, and the last result. With repeats, the first call pays for any compiling."""
    best = np.inf
    for _ in range(repeats):
        result = None  # let the previous one go first
        began = time.perf_counter()
        result = action()
        best = min(best, time.perf_counter() - began)
    return best, result


def peak_memory(code):
    """The most gigabytes resident in a fresh process that runs this code, interpreter and data included."""
    probe = "\nprint([line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')][0])"
    if sys.platform != "linux":
        probe = "\nimport resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)"
    run = subprocess.run([sys.executable, "-c", "import knockon\n" + code + probe], check=True, capture_output=True)
    return float(run.stdout.split()[-1]) * 1024 / 1e9


def show(label, value, unit, at_most=None, at_least=None, detail=""):
    target = ""
    if at_most is not None or at_least is not None:
        met = value <= at_most if at_least is None else value >= at_least
        target = f"{'≤' if at_least is None else '≥'} {at_most if at_least is None else at_least:g}"
        target += " met" if met else " MISSED"
        MISSED.extend([] if met else [label])
    print(f"  {label:<62} {value:>9.3g} {unit:<7} {target:<15} {detail}", flush=True)


def network_of(system, **options):
    with start(system, options, SaleOptions) as run:
        return run.network(run.snapshots[-1])


def plain_iteration(vulnerability, shock, tolerance=1e-12, rounds=10**6):
    """What one would write with SciPy: whole rounds, until no step is above the tolerance."""
    stress, step = shock, shock
    for _ in range(rounds):
        following = np.where(stress < 1, np.minimum(1.0, stress + vulnerability @ step), 1.0)
        stress, step = following, following - stress
        if np.abs(step).max() <= tolerance:
            break
    return stress


def plain_levels(vulnerability, shock, tolerance=1e-12):
    """The leanest form of the rule, which holds for shocks with no gains."""
    stress = shock
    while True:
        following = np.minimum(1.0, shock + vulnerability @ stress)
        if (following - stress).max() <= tolerance:
            return following
        stress = following


def round_time(vulnerability):
    stress = np.random.default_rng(0).random(vulnerability.shape[0]) / 10
    return timed(lambda: np.minimum(1.0, stress + vulnerability @ stress), 15)[0]


def in_rounds(label, call, network, target, repeats=2):
    """A round is timed before and after, since a machine's speed drifts."""
    before = round_time(network.vulnerability)
    took, result = timed(call, repeats)
    step = min(before, round_time(network.vulnerability))
    show(label, took / step, "rounds", target, detail=f"{took:.2f} s; a round is {1000 * step:.1f} ms")
    return took, result


def agree(label, pairs):
    error = max(abs(found - plain) for found, plain in pairs)
    if error > 1e-9:
        raise AssertionError(f"Plain iteration differs by {error:.1e} in {label}.")
    show(f"  error in {label}, against plain iteration", error, "", 1e-9)


def default_of(network, agent):
    return (network.agents["id"] == agent).to_numpy().astype(float)


def check_sample(network, scenarios, worst=4, others=6):
    """Hold the worst scenarios, and some drawn at random, to plain iteration. Returns the time of each."""
    cascades = scenarios.slice(worst).filter(scenarios["defaults"].slice(worst) != scenarios["defaults"].median())
    rows = (
        scenarios.head(worst)
        .vstack(scenarios.sample(others, seed=0))
        .vstack(cascades.tail(2))
        .vstack(scenarios.tail(1))
    )
    absolute = relative = 0.0
    for row in rows.iter_rows(named=True):
        shock = default_of(network, row["scenario"])
        stress = plain_levels(network.vulnerability, shock, min(1e-14, 1e-10 * row["systemic_risk"]))
        risk = network.weight @ (stress - shock)
        absolute = max(absolute, abs(row["systemic_risk"] - risk))
        relative = max(relative, abs(row["systemic_risk"] - risk) / risk if risk else 0.0)
        if row["defaults"] != np.count_nonzero(stress >= 1 - 1e-10) - 1:
            raise AssertionError(f"The defaults in scenario {row['scenario']} differ from plain iteration.")
    if absolute > 1e-9 or relative > 1e-6:
        raise AssertionError(f"Plain iteration differs by {absolute:.1e}, or {relative:.1e} in relative terms.")
    show(
        f"  error in {rows.height} scenarios, against plain iteration",
        absolute,
        "",
        1e-9,
        detail=f"relative {relative:.1e}",
    )
