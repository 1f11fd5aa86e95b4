"""Which kinds of bank lend short-term to each sector."""

import polars as pl

from knockon.models.lending import Lending
from knockon.models.network import Network
from knockon.results.measures.averages import over_dates
from knockon.results.measures.groups import crossed
from knockon.support.wording import Remarks
from knockon.system.snapshot import short_term_amounts
from knockon.system.text import as_text


def lenders_table(network: Network, splits: dict[str, list[str]]) -> pl.DataFrame | None:
    """Each kind of bank's share of each sector's short-term credit."""
    snapshot = network.snapshot
    if "sector" not in snapshot.agents.columns or snapshot.exposures.is_empty():
        return None
    lending = Lending.of(snapshot, amounts=short_term_amounts(snapshot, told := Remarks()))
    loans, sectors = lending.loans.tocoo(), as_text(snapshot.agents["sector"])[lending.firms]
    by_bank = pl.DataFrame({"bank": loans.row, "sector": sectors[loans.col], "amount": loans.data}).drop_nulls()
    by_bank = by_bank.group_by("bank", "sector", maintain_order=True).agg(pl.col("amount").sum())
    kinds = {name: crossed(snapshot.agents[lending.banks], columns) for name, columns in splits.items()}
    parts = [
        by_bank.group_by("sector", pl.lit(name).alias("by"), group=kind.gather(by_bank["bank"])).agg(
            pl.col("amount").sum()
        )
        for name, kind in kinds.items()
        if kind.count() and by_bank.height
    ]
    if not parts:
        return None
    network.remarks.add(told)
    share = pl.col("amount") / pl.col("amount").sum().over("sector", "by")
    return pl.concat(parts).sort("by", "sector", "group").with_columns(share=share)


def lenders_over_dates(lenders: pl.DataFrame) -> pl.DataFrame:
    """A kind of bank that lends a sector nothing at some date has a share of 0 then."""
    keys = ["sector", "by", "group"]
    every = lenders.select("date", "sector", "by").unique().join(lenders.select(keys).unique(), on=["sector", "by"])
    shares = every.join(lenders, on=["date", *keys], how="left", nulls_equal=True).sort("by", "sector", "group", "date")
    return over_dates(shares.with_columns(pl.col("share").fill_null(0.0)), keys, ["share"])
