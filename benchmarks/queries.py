"""Summing a register of loans to pairs with a query, against DuckDB alone."""

import tempfile
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

import knockon
from benchmarks.measure import peak_memory, show, timed

QUERY = "select creditor, debtor, sum(amount) as amount from {} where performing group by all"
LOANS_A_PAIR = 10


def write_register(folder):
    """The generated register, with each exposure split into loans, in no order. Returns its exposures."""
    system = knockon.generate(firms=1_000_000, banks=150, dates=1, deposits=0)
    pairs = system.exposures.group_by("creditor", "debtor").agg(pl.col("amount").sum())
    random = np.random.default_rng(0)
    loans = pairs[random.permutation(pairs.height * LOANS_A_PAIR) % pairs.height]
    loans = loans.with_columns(pl.col("amount") / LOANS_A_PAIR, performing=True, rate=random.random(loans.height))
    for name in ("loans", "pairs"):
        (folder / name).mkdir()
        system.agents.drop("date", strict=False).write_parquet(folder / name / "agents.parquet")
    pairs.write_parquet(folder / "pairs" / "exposures.parquet")
    loans.write_parquet(folder / "loans" / "loans.parquet")
    settings = f'[[exposures]]\nfile = "loans.parquet"\nquery = "{QUERY.format("file")}"\n'
    (folder / "loans" / "knockon.toml").write_text(settings, encoding="utf-8")
    return pairs


def run():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pairs = write_register(folder)

        def duckdb_alone():
            with duckdb.connect() as duck:
                duck.execute("create table pairs as " + QUERY.format(f"'{folder / 'loans' / 'loans.parquet'}'"))

        alone, _ = timed(duckdb_alone)
        loading, _ = timed(lambda: knockon.load(folder / "pairs"))
        ours, system = timed(lambda: knockon.load(folder / "loans"))
        both = system.exposures.join(pairs, on=["creditor", "debtor"], how="full")
        if both.height != pairs.height or not np.allclose(both["amount"], both["amount_right"], rtol=1e-12, atol=0):
            raise AssertionError("The sums differ from the pairs that the loans were split from.")
        show(
            f"{pairs.height * LOANS_A_PAIR:,} loans to {pairs.height:,} pairs, less loading pairs",
            (ours - loading) / alone,
            "× DuckDB",
            1.5,
            detail=f"{ours:.1f} s; DuckDB {alone:.1f} s, loading {loading:.1f} s",
        )
        show("  peak memory", peak_memory(f"knockon.load({str(folder / 'loans')!r})"), "GB", 3)
