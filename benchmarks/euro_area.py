"""A synthetic register of the euro area's size: 3,000 banks and five million firms, a third of them with a deposit."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import knockon
from benchmarks.measure import agree, check_sample, in_rounds, network_of, peak_memory, show
from benchmarks.scale import check_sweep
from benchmarks.simulate import DRAWS, plain_defaults

SHOCK = "layer=firm:0.1"
COMMANDS = [
    ["rank"],
    ["rank", "--by", "sector"],
    ["stress", "--shock", SHOCK],
    ["reverse", "--target", "0.25"],
    ["sweep"],
    ["simulate", "--draws", "2000"],
]


def _register():
    return knockon.generate(banks=3000, firms=5_000_000, dates=1, add="pd")


def _without_pd(system):
    return knockon.System(
        system.agents.drop("pd"), system.exposures, trading_book=system.trading_book, curve=system.curve
    )


class Plain:
    """Plain iteration on the whole network, with the model's own g."""

    def __init__(self, network):
        self.network, self._everyone = network, np.arange(network.size)

    def arriving(self, shock):
        network, stress = self.network, shock
        while True:
            arriving = network.vulnerability @ network.dynamics.rule.passed_on(stress, self._everyone)
            before, stress = stress, np.minimum(1.0, shock + arriving)
            if (stress - before).max() <= 1e-14:
                return arriving

    def risk(self, column, value, level=1.0):
        shock = level * (self.network.agents[column] == value).fill_null(False).to_numpy()
        return self.network.weight @ np.minimum(self.arriving(shock), 1 - shock)


def _rankings(system, plain, options):
    result = in_rounds("rank", partial(knockon.rank, system, **options), plain.network, 60)[1].scenarios
    if options:
        rows = pl.concat([result.head(2), result.sample(3, seed=0)]).select("scenario", "systemic_risk").rows()
        agree("5 defaults", [(risk, plain.risk("id", agent)) for agent, risk in rows])
    else:
        check_sample(plain.network, result, 2, 2)
    result = in_rounds("rank --by sector", partial(knockon.rank, system, by="sector", **options), plain.network, 100)[1]
    rows = result.scenarios.gather_every(5).select("scenario", "systemic_risk").rows()
    agree(f"{len(rows)} sectors", [(risk, plain.risk("sector", sector)) for sector, risk in rows])


def _stress(system, plain, options):
    network, call = plain.network, partial(knockon.stress, system, shock=SHOCK, **options)
    risk = in_rounds("stress, with a shock to every firm", call, network, 60)[1].scenarios["systemic_risk"].item()
    agree("its risk", [(risk, plain.risk("layer", "firm", 0.1))])


def _reverse(system, plain, options, target=0.25):
    """A target that no sector reaches is the hardest case, but leaves no level to check. So a lower one follows."""
    call = partial(knockon.reverse, system, target=target, **options)
    found = in_rounds(f"reverse --target {target:.2g}", call, plain.network, 600, 1)[1].scenarios
    if rows := found.filter("reached").head(3).select("scenario", "level", "systemic_risk").rows():
        agree(f"{len(rows)} levels", [(risk, plain.risk("sector", sector, level)) for sector, level, risk in rows])
    else:
        _reverse(system, plain, options, found["systemic_risk"].median())


def _sweep(system, plain, options):
    network = plain.network
    result = in_rounds("sweep --by sector", partial(knockon.sweep, system, **options), network, 600, 1)[1]
    if options:  # which finds no critical points
        rows = result.curves.sample(4, seed=0).select("scenario", "level", "systemic_risk").rows()
        agree("4 points", [(risk, plain.risk("sector", sector, level)) for sector, level, risk in rows])
    else:
        check_sweep(network, result)


def _draws(system, plain, options):
    network, call = plain.network, partial(knockon.simulate, system, draws=DRAWS, **options)
    in_rounds(f"simulate, {DRAWS:,} draws", call, network, 3000, 1)
    draw = plain_defaults(network.table.frame)
    shock = np.maximum.reduce([draw() for _ in range(5)])  # a bad year
    certain = knockon.System(network.table.frame.with_columns(pd=pl.Series(shock)), system.exposures)
    found = knockon.simulate(certain, draws=16, levels=0.5, **options).draws["loss"][0]
    agree(
        "a draw's loss, relative", [(1.0, found / ((network.buffer * network.inside("bank")) @ plain.arriving(shock)))]
    )


def run(**options):
    system = _register()
    plain = Plain(network_of(system, **options))
    for check in (_rankings, _stress, _reverse, _sweep, _draws):
        check(system, plain, options)


def run_preset():
    run(preset="supervisory")


def run_study():
    system = _without_pd(_register())
    for options in ({}, {"preset": "supervisory"}):
        plain, label = Plain(network_of(system, **options)), "study" + " --preset supervisory" * bool(options)
        result = in_rounds(label, partial(knockon.study, system, **options), plain.network, 4000, 1)[1]
        if (result.analyses["status"] == "failed").any() or "reverse" not in result.parts:
            raise AssertionError(f"The study is not whole: {result.analyses}")
        rows = result.parts["rank"].scenarios.head(2).select("scenario", "systemic_risk").rows()
        agree("its 2 worst defaults", [(risk, plain.risk("id", agent)) for agent, risk in rows])
        del result, plain


def run_memory():
    """Of each whole command, from Parquet to Parquet and with its report."""
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "data"), Path(folder, "out")
        _register().save(data, "parquet")
        for preset in ([], ["--preset", "supervisory"]):
            for name, *options in COMMANDS:
                line = [name, str(data), *options, *preset, "--out", str(out / name), "--format", "parquet"]
                peak = peak_memory(f"from knockon.cli.main import run\nassert run({line}) == 0")
                show(" ".join([name, *options, *preset]), peak, "GB", 4)
