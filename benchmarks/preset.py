"""The preset `supervisory` and `sensitivity`, on the register with deposits."""

from functools import partial

import numpy as np

import knockon
from benchmarks.measure import network_of, round_time, show, timed
from benchmarks.register import register
from benchmarks.simulate import DRAWS

PRESET, SHOCK = {"preset": "supervisory"}, {"shock": "layer=firm:0.1"}


def run():
    system = register(deposits=1 / 3, add="pd")
    calls = {
        "rank": (partial(knockon.rank, system), 5),
        "stress, with a shock to every firm": (partial(knockon.stress, system, **SHOCK), 5),
        f"simulate, {DRAWS:,} draws": (partial(knockon.simulate, system, draws=DRAWS), 2),
    }
    for label, (call, repeats) in calls.items():
        # Interleaved, so that both meet the same noise.
        runs = [[timed(partial(call, **options), 1)[0] for options in ({}, PRESET)] for _ in range(repeats)]
        usual, own = np.min(runs, axis=0)
        show(f"{label}, against the default", own / usual, "times", 2, detail=f"{own:.2f} s against {usual:.2f} s")
    check = knockon.rank(system, verify=12, **PRESET).verification
    detail = f"relative {check['relative_difference'].max():.1e}"
    show("  error in 12 defaults, against plain iteration", check["difference"].max(), "", 1e-9, detail=detail)
    step = round_time(network_of(system).vulnerability)
    took, result = timed(partial(knockon.sensitivity, system, **SHOCK), 2)
    detail = f"{took:.1f} s for {result.cases.height} cases; a round is {1000 * step:.1f} ms"
    show("sensitivity, with that shock", took / step, "rounds", 400, detail=detail)
    base = knockon.stress(system, **SHOCK, **PRESET).ratios["contagion_loss"].item()
    show(
        "  relative error, against stress",
        abs(result.cases.filter("is_base")["contagion_loss"].item() / base - 1),
        "",
        1e-9,
    )
    took = timed(partial(knockon.sensitivity, system), 1)[0]
    show("sensitivity of the ranking", took / step, "rounds", detail=f"{took:.0f} s")
