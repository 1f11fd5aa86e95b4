"""`runs`: the whole curve among thousands of banks, and the US banks of 2021 beside what then happened."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import knockon
from benchmarks.measure import network_of, peak_memory, show, timed
from knockon.models.cash import cash_of

SHARED = Path(__file__).parents[2] / "shared"
OPTIONS = {"preset": "papers", "model": "debtrank", "fire_sales": True, "haircut": 0.15, "flight": 0.2}
CAVEAT = "There were few failures, the measure was chosen with hindsight, and no network effect is tested."


def _plain_curve(network):
    """What one would write with SciPy: each size of run from the start, until no step is above 1e-12."""
    market, matrix, cash = network.dynamics.market, network.vulnerability, cash_of(network)
    held = market.holdings.matrix(market.assets)
    by_asset, holders, losses = held.T.tocsr(), market.holders, []
    for run in np.arange(101) / 100:
        stress, illiquid = np.zeros(network.size), np.zeros(network.size, bool)
        marks, worth = np.zeros((2, network.size))
        while True:
            call = cash.runnable * np.minimum(1, run + cash.flight * stress)
            short = np.maximum(0, call - cash.surplus)
            worth[holders] = market.value - marks[holders]
            need = np.maximum(0, short - worth) / (1 - cash.haircut)
            before, illiquid = illiquid, need > cash.saleable
            failed = illiquid | (stress >= 1 - 1e-10)
            to_sell = np.maximum(market.gearing * stress[holders] - market.headroom, short[holders])
            shares = np.where(failed[holders], 1, np.clip(to_sell / np.maximum(worth[holders], 1e-300), 0, 1))
            marks[holders] = held @ np.minimum(1, market.steepness * np.sqrt(by_asset @ shares))
            lost = marks + cash.haircut * np.minimum(need, cash.saleable)
            following = np.minimum(1, matrix @ np.where(failed, 1, stress) + lost / cash.buffer)
            if (following - stress).max() <= 1e-12 and (before == illiquid).all():
                break
            stress = following
        losses.append(network.buffer @ following)
    return np.array(losses)


def run():
    made = knockon.generate(banks=5000, firms=0, dates=1, assets=1000, add="runnable")
    agents = made.agents.with_columns(saleable_assets=pl.col("total_assets") / 2)
    system = knockon.System(agents, made.exposures, holdings=made.holdings, assets=made.assets)
    took, result = timed(partial(knockon.runs, system, **OPTIONS))
    slow, expected = timed(lambda: _plain_curve(network_of(system, run=1.0, **OPTIONS)))
    detail = f"{took:.2f} s against {slow:.2f} s; {result.curve['defaults'][-1]:,} banks fail in a full run"
    show("5,000 banks, 1,000 assets: faster than plain iteration", slow / took, "times", at_least=20, detail=detail)
    error = np.abs(result.curve["loss"].to_numpy() - expected).max() / expected.max()
    show("  relative error, against plain iteration", error, "", 1e-9)
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder, "parquet")
        show("  peak memory, loading included", peak_memory(f"knockon.runs({folder!r}, **{OPTIONS})"), "GB", 1)


def _beside_failures(label, banks, risk, flagged):
    """Ranks are from the riskiest, and a tie takes the worst of its places. The first `flagged` are flagged."""
    ranked = banks.with_columns(rank=risk.fill_null(-np.inf).rank("max", descending=True))
    ranks = ranked.drop_nulls("failed").sort("failed")["rank"]
    spared = ranked.filter(pl.col("rank") <= flagged, pl.col("failed").is_null()).height
    print(f"  {label:<44} {''.join(f'{rank:>7,}' for rank in ranks)}   {spared} of the first {flagged} did not fail")


def run_history():
    """Breaking runs beside the banks that then failed."""
    folder, outcomes = SHARED / "data" / "us-runs-2021", SHARED / "expected" / "us-outcomes.csv"
    if not outcomes.exists():
        return print("  The reference data is not in ../shared, so this is left out.")
    history, system = pl.read_csv(outcomes, schema_overrides={"id": pl.String}), knockon.load(folder)
    securities = pl.read_csv(folder / "trading_book.csv", schema_overrides={"agent": pl.String}).filter(
        kind="securities"
    )
    securities = knockon.System(system.agents, trading_book=securities.drop("kind"), curve=system.curve)
    print(f"  Real banks, at the end of 2021, under the rise in rates over 2022. {CAVEAT}")
    results = {}
    for book in ("cash-flows", "bullet", "level"):
        priced = partial(knockon.runs, stressed_curve=folder / "stressed.csv", book=book)
        results[book] = priced(system).banks.join(history, on="id", how="left")
        both = priced(securities).banks.join(history, on="id").drop_nulls("reported_loss")
        predicted, reported = both["hidden_loss"].sum(), both["reported_loss"].sum()
        order = both.select(
            pl.corr(
                pl.col("hidden_loss") / pl.col("total_assets"),
                pl.col("reported_loss") / pl.col("total_assets"),
                method="spearman",
            )
        ).item()
        detail = (
            f"USD {predicted / 1e6:,.0f} against {reported / 1e6:,.0f} billion; rank correlation {order:.2f} by assets"
        )
        show(f"{book}: loss on securities, predicted over reported", predicted / reported, "times", detail=detail)
    banks = results["bullet"]
    print(f"  Ranks among {banks.height:,} of: {'; '.join(banks.drop_nulls('failed').sort('failed')['name'])}")
    assets, flagged = pl.col("total_assets"), banks["cause"].count()
    for book, own in results.items():
        _beside_failures(f"breaking run, {book}", own, -pl.col("breaking_run"), flagged)
        broken = own.drop_nulls("cause")
        print(f"    some run breaks {broken.height}, of which {broken['failed'].null_count()} did not fail")
    ratios = {
        "uninsured deposits over assets": pl.col("runnable") / assets,
        "equity over assets, lowest first": -pl.col("buffer") / assets,
        "hidden loss over equity, bullet": pl.col("hidden_loss") / pl.col("buffer"),
        "total assets": assets,
    }
    for label, risk in ratios.items():
        _beside_failures(label, banks, risk, flagged)
    return None
