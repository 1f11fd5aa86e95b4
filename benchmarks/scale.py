"""Every command on a synthetic register with its deposits, each checked against plain iteration."""

import tempfile
from functools import partial

import polars as pl
from scipy import sparse

import knockon
from benchmarks.measure import (
    agree,
    check_sample,
    in_rounds,
    network_of,
    peak_memory,
    plain_levels,
    show,
)
from benchmarks.register import register

DEPOSITS = 1 / 3


def _memory(system, call, target):
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder, "parquet")
        peak = peak_memory(call.format(repr(folder)))
    show("  peak memory, loading included", peak, "GB", target)
    return peak


def _sector(network, sector, level):
    shock = level * (network.agents["sector"] == sector).fill_null(False).to_numpy()
    return shock, plain_levels(network.vulnerability, shock, 1e-14)


def _risk(network, sector, level):
    shock, stress = _sector(network, sector, level)
    return network.weight @ (stress - shock)


def run_commands():
    system = register(deposits=DEPOSITS)
    network = network_of(system)
    check_sample(network, in_rounds("rank", partial(knockon.rank, system), network, 80, 4)[1].scenarios)
    _capital(system, network)
    result = in_rounds("reverse --target 0.25", partial(knockon.reverse, system, target=0.25), network, 400)[1]
    reached = result.scenarios.filter("reached").rows(named=True)
    agree(f"{len(reached)} levels", [(0.25, _risk(network, row["scenario"], row["level"])) for row in reached])
    check_sweep(network, in_rounds("sweep --by sector", partial(knockon.sweep, system), network, 400)[1])
    result = in_rounds("study", partial(knockon.study, system), network, 3000, 1)[1]
    if (result.analyses["status"] == "failed").any() or not {"capital", "reverse"} <= set(result.parts):
        raise AssertionError(f"The study is not whole: {result.analyses}")
    check_sample(network, result.parts["rank"].scenarios)
    del result
    _memory(system, "knockon.study({})", 3)


def _capital(system, network):
    budget = 0.05 * network.buffer[network.inside("bank")].sum()
    call = partial(knockon.capital, system, budget=budget, shock="layer=firm:0.1")
    result = in_rounds("capital --budget, with a shock to every firm", call, network, 400)[1]
    given = network.agents["id"].replace_strict(result.agents["id"], result.agents["injection"], default=0.0)
    diluted = sparse.diags_array(network.buffer / (network.buffer + given.to_numpy())) @ network.vulnerability
    shock = 0.1 * network.inside("firm")
    plain = network.weight @ (plain_levels(diluted, shock, 1e-14) - shock)
    agree("the risk that is left", [(result.outcome["risk_after"].item(), plain)])


def check_sweep(network, result):
    points = result.curves.filter(pl.col("level") > 0).sample(4, seed=0).rows(named=True)
    agree("4 points", [(row["systemic_risk"], _risk(network, row["scenario"], row["level"])) for row in points])
    banks, arriving = result.critical_points.filter(layer="bank"), []
    for row in banks.sample(4, seed=0).rows(named=True):
        inflow = network.vulnerability @ _sector(network, row["scenario"], row["level"])[1]
        arriving.append((1.0, inflow[network.agents["id"].index_of(row["id"])]))
    agree(f"4 of {banks.height} banks' critical points", arriving)
    sector = banks["scenario"][0]
    fallen = (_sector(network, sector, 1 - 1e-9)[1] >= 1 - 1e-10) & network.inside("bank")
    if set(network.agents["id"].filter(fallen)) != set(banks.filter(scenario=sector)["id"]):
        raise AssertionError(f"The banks that {sector} brings down differ from plain iteration.")


def run_models():
    system = register(deposits=DEPOSITS)
    for model, target, repeats in (("debtrank-original", 2000, 2), ("debtrank-nonlinear", None, 1)):
        call = partial(knockon.rank, system, model=model)
        result = in_rounds(f"rank --model {model}", call, network_of(system), target, repeats)[1]
        sample = result.scenarios.head(4).vstack(result.scenarios.sample(6, seed=0))
        plain = call(only=sample["scenario"].to_list(), verify=10).verification.join(sample, on="scenario")
        agree(f"{plain.height} scenarios", plain.select("systemic_risk_right", "plain_risk").rows())


def run_many_banks():
    system = register(banks=5000, deposits=DEPOSITS)
    network = network_of(system)
    check_sample(network, in_rounds("rank, 5,000 banks", partial(knockon.rank, system), network, 1000)[1].scenarios)
    _memory(system, "knockon.rank({})", 3)


def _tenfold(label, small, repeats, most_rounds, most_times, **options):
    """Returns the larger system."""
    times = []
    for firms, target in ((small, most_rounds), (10 * small, None)):
        system = register(firms, deposits=DEPOSITS, **options)
        network = network_of(system)
        took, result = in_rounds(f"rank, {firms:,} {label}", partial(knockon.rank, system), network, target, repeats)
        check_sample(network, result.scenarios, *((1, 1) if firms > 2e6 else ()))
        times.append(took)
        del network, result
    show("  ten times the firms", times[1] / times[0], "times", most_times)
    return system


def run_firm_links():
    _memory(_tenfold("firms with 3 links each", 100_000, 3, 1500, 13, firm_links=3), "knockon.rank({})", 4)


def run_tenfold():
    larger = _memory(_tenfold("firms", 1_000_000, 3, None, 12), "knockon.rank({})", None)
    smaller = _memory(register(deposits=DEPOSITS), "knockon.rank({})", None)
    show("  ten times the firms: memory", larger / smaller, "times", 10)
