"""`supply`: every firm's stoppage, in rounds of the plain production rule."""

import tempfile
from functools import partial
from itertools import islice

import numpy as np
import polars as pl

import knockon
from benchmarks.measure import peak_memory, show, timed
from knockon.analyses.supply.plain_rule import PlainRule
from knockon.models.supply_chain import SupplyChain
from knockon.support.wording import Remarks
from knockon.system.system import contents_of


def economy(firms, sectors=50):
    return knockon.generate(banks=100, firms=firms, sectors=sectors, dates=1, suppliers=5)


def _round_time(system):
    chain = SupplyChain.of(contents_of(system).snapshots[-1], True, Remarks())
    rounds = PlainRule(chain).rounds(np.full(chain.size, 0.01))
    return timed(lambda: list(islice(rounds, 5)), 5)[0] / 5


def _in_rounds(label, system, target=None, share=1.0, repeats=2, **options):
    """`share` is the part of all firms that the options rank."""
    before = _round_time(system)
    took, result = timed(partial(knockon.supply, system, **options), repeats)
    step, exact = min(before, _round_time(system)), result.scenarios["exact"].sum()
    detail = f"{took / share:.1f} s; a round is {1000 * step:.1f} ms; {exact:,} of {result.scenarios.height:,} exact"
    show(label, took / share / step, "rounds", target, detail=detail)


def _errors(system, count, **options):
    checked = knockon.supply(system, verify=count, **options).verification
    exact, estimated = checked.filter("exact"), checked.filter(~pl.col("exact"))
    show(f"  error in {exact.height} exact rows, against plain iteration", exact["difference"].max(), "", 1e-9)
    missed = (checked["firm_defaults"] != checked["plain_firm_defaults"]).sum()
    detail = (
        f"{missed} differ in their defaults; plain iteration takes {checked['rounds'].median():.0f} rounds for each"
    )
    show(
        f"  relative error in {estimated.height} estimates",
        estimated["relative_difference"].max(),
        "",
        0.01,
        detail=detail,
    )


def _memory(system, target=None):
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder, "parquet")
        show("  peak memory, loading included", peak_memory(f"knockon.supply({folder!r})"), "GB", target)


def run():
    system = economy(100_000)
    _in_rounds("100,000 firms, 5 suppliers each, 50 sectors: output", system.keep("layer=firm"), 5000)
    _in_rounds("  with 100 banks", system, 5000)
    _errors(system, 600)
    _memory(system, 2)
    _in_rounds("  with --halt-defaulted", system, repeats=1, halt_defaulted=True)
    _errors(system, 200, halt_defaulted=True)


def run_far_reaching():
    """Where most stoppages reach the whole economy. Every twentieth firm is ranked, and the time is scaled up."""
    for label, sectors, options in (
        ("--irreplaceable", 50, {"irreplaceable": True}),
        ("2,000 sectors", 2000, {}),
        ("500 sectors", 500, {}),
    ):
        system = economy(100_000, sectors).keep("layer=firm")
        options["only"] = system.agents["id"].gather_every(20).to_list()
        _in_rounds(f"100,000 firms, {label}, from a twentieth of them", system, share=1 / 20, repeats=1, **options)
        _errors(system, 300, **options)


def run_million():
    """One run gives both the time and the memory, since it takes minutes."""
    system = economy(1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder, "parquet")
        took, memory = timed(partial(peak_memory, f"knockon.supply({folder!r})"), 1)
    step, label = _round_time(system), "A million firms with 100 banks, loading included"
    show(label, took / step, "rounds", detail=f"{took:.0f} s; a round is {1000 * step:.0f} ms")
    show("  peak memory", memory, "GB")
