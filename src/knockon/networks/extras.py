"""What `generate` adds on request. Each part has a random stream of its own, so none changes the rest."""

from collections.abc import Collection

import numpy as np
import polars as pl
from numpy.typing import NDArray

from knockon.networks.economy import Array, Economy
from knockon.system.schema import BANK, FUND

EXTRAS = ("lgd", "collateral", "pd", "liquidity", "swaps")
_MEAN_PD = 0.02
_ASSETS_EACH = 20
_DEPTHS = {"baseline": 0.0, "adverse": 0.5, "severe": 1.0}  # of each scenario's recession
_CYCLE = (0.6, 1.0, 0.5, 0.05, 0.0)  # how much of that each year has
Tables = dict[str, pl.DataFrame]


def with_extras(tables: Tables, economy: Economy, live: NDArray[np.bool_], names: Collection[str], seed: int) -> Tables:
    """One quarter's tables. The draws are the same at every date. `live` marks the links that are open."""
    streams = {name: np.random.default_rng([seed, 1 + EXTRAS.index(name)]) for name in names}
    agents, exposures, links = tables["agents"], tables["exposures"], economy.links
    is_loan = (links.creditor < economy.banks) & (links.debtor >= economy.banks)
    if random := streams.get("lgd"):
        lgd = np.where(is_loan, random.beta(4.5, 5.5, len(live)), random.beta(6, 4, len(live)))
        exposures = exposures.with_columns(lgd=lgd[live].round(3))
    if random := streams.get("collateral"):
        cover = random.uniform(0.2, 1.2, len(live)) * (is_loan & (random.random(len(live)) < 0.4))
        exposures = exposures.with_columns(collateral=(exposures["amount"] * cover[live]).round(2))
    if random := streams.get("pd"):
        agents = agents.with_columns(pd=pl.Series(_default_chances(random, economy), nan_to_null=True))
    if random := streams.get("liquidity"):
        assets, size = agents["total_assets"].to_numpy(), agents.height
        agents = agents.with_columns(
            liquidity_surplus=(assets * random.beta(1, 120, size)).round(2),
            saleable_assets=(assets * random.beta(2, 18, size)).round(2),
            haircut=random.beta(3, 7, size).round(2),
        )
    swaps = {"cds": _swaps(streams["swaps"], economy, agents["id"], is_loan)} if "swaps" in streams else {}
    return {**tables, "agents": agents, "exposures": exposures, **swaps}


def market(agents: pl.DataFrame, exposures: pl.DataFrame, economy: Economy, assets: int, seed: int) -> Tables:
    """Banks' holdings, within their assets outside the network. A few assets are held by most, and most by a few."""
    random, banks = np.random.default_rng([seed, 0, assets]), economy.banks
    popularity, variety = (
        np.arange(1, assets + 1) ** -0.8,
        np.minimum(1 + random.poisson(_ASSETS_EACH - 1, banks), assets),
    )
    held = [random.choice(assets, count, replace=False, p=popularity / popularity.sum()) for count in variety]
    bank, asset = np.arange(banks).repeat(variety), np.concatenate(held)
    weight = random.lognormal(0, 0.8, len(bank)) * np.sqrt(popularity[asset])
    own = agents.head(banks).join(
        exposures.group_by(id="creditor").agg(pl.col("amount").sum()), on="id", how="left", maintain_order="left"
    )
    total, claims = own["total_assets"].to_numpy(), own["amount"].fill_null(0.0).to_numpy()
    portfolio = np.minimum(total * random.uniform(0.1, 0.3, banks), 0.9 * (total - claims))
    amount = (portfolio[bank] * weight / np.bincount(bank, weight)[bank]).round(2)
    number = pl.int_range(1, assets + 1, eager=True).cast(pl.String).str.zfill(len(str(assets)))
    volume = np.maximum(np.bincount(asset, amount, assets) * random.uniform(0.03, 0.15, assets), 1.0)
    figures = {"volatility": random.uniform(0.002, 0.012, assets).round(4), "daily_volume": volume.round(2)}
    return {
        "holdings": pl.DataFrame(
            {"agent": agents["id"].gather(bank), "asset": "A" + number.gather(asset), "amount": amount}
        ),
        "assets": pl.DataFrame({"asset": "A" + number, "name": "Synthetic asset " + number, **figures}),
    }


def with_runnable(agents: pl.DataFrame, banks: int, seed: int) -> pl.DataFrame:
    """For banks, which come first. Any cash that they have already stays."""
    random, assets = np.random.default_rng([seed, 0, 0, 1]), agents["total_assets"].head(banks).to_numpy()
    shares = {"runnable": random.beta(3, 7, banks), "liquidity_surplus": random.beta(4, 30, banks)}
    return agents.with_columns(
        pl.Series(name, (assets * share).round(2)).extend_constant(None, agents.height - banks)
        for name, share in shares.items()
        if name not in agents.columns
    )


def with_funds(tables: Tables, count: int, seed: int) -> Tables:
    """Together they hold half as much as the banks, in the same assets. They borrow nothing."""
    random, held = np.random.default_rng([seed, 0, 0, 2]), tables["holdings"]
    by_asset = held.group_by("asset").agg(pl.col("amount").sum()).sort("asset")
    variety = np.minimum(1 + random.poisson(_ASSETS_EACH / 2, count), by_asset.height)
    fund = np.arange(count).repeat(variety)
    asset = np.concatenate([random.choice(by_asset.height, each, replace=False) for each in variety])
    weight = random.lognormal(0, 1, count)[fund] * random.lognormal(0, 0.5, len(fund))
    amount = (by_asset["amount"].to_numpy()[asset] / 2 * weight / np.bincount(asset, weight)[asset]).round(2) + 0.01
    invested = np.bincount(fund, amount)
    cash = (invested * random.uniform(0.01, 0.08, count)).round(2)
    number = pl.int_range(1, count + 1, eager=True).cast(pl.String).str.zfill(len(str(count)))
    net_assets = dict.fromkeys(("buffer", "equity", "total_assets", "runnable"), (invested + cash).round(2))
    funds = pl.DataFrame({"id": "N" + number, "name": "Synthetic fund " + number, **net_assets}).with_columns(
        layer=pl.lit(FUND), liquidity_surplus=cash
    )
    holdings = pl.DataFrame(
        {"agent": funds["id"].gather(fund), "asset": by_asset["asset"].gather(asset), "amount": amount}
    )
    return {"agents": pl.concat([tables["agents"], funds], how="diagonal"), "holdings": pl.concat([held, holdings])}


def paths(agents: pl.DataFrame, exposures: pl.DataFrame, after: int, seed: int) -> pl.DataFrame:
    """Scenarios for the years after this one. A bank's `loss` is on its books outside the network."""
    random, banks = np.random.default_rng([seed, 0, 0]), agents.filter(layer=BANK)
    sectors = (
        agents["sector"].drop_nulls().unique().sort() if "sector" in agents.columns else pl.Series(dtype=pl.String)
    )
    usual, swing = _MEAN_PD / 2 * random.lognormal(0, 0.25, len(sectors)), random.lognormal(0, 0.5, len(sectors))
    to_firms = (
        exposures.filter(~pl.col("debtor").is_in(banks["id"].implode()))
        .group_by(id="creditor")
        .agg(pl.col("amount").sum())
    )
    loans = banks.join(to_firms, on="id", how="left", maintain_order="left")["amount"].fill_null(0.0)
    rwa, (margin, risk, appetite) = banks["rwa"], random.lognormal(0, 0.25, (3, banks.height))
    income, rows = (0.005 * loans + 0.014 * rwa) * margin, []
    for scenario, depth in _DEPTHS.items():
        for year, low in enumerate(depth * np.array(_CYCLE), after + 1):
            rates = np.minimum(usual * (1 + 9 * low * swing), 0.5).round(4)
            growth = (0.01 + 0.05 * low * appetite).round(4)
            of_sectors = pl.DataFrame({"who": "sector=" + sectors, "default_rate": rates})
            amounts = {"loss": (0.005 + 0.026 * low * risk) * rwa, "income": income * (1 - 0.5 * low)}
            of_banks = pl.DataFrame({"who": banks["id"], **amounts}).with_columns(
                pl.col(amounts).round(2), rwa_growth=growth
            )
            keys = pl.lit(scenario).alias("scenario"), pl.lit(str(year)).alias("year")
            rows += [each.select(*keys, pl.all()) for each in (of_sectors, of_banks)]
    return pl.concat(rows, how="diagonal")


def _default_chances(random: np.random.Generator, economy: Economy) -> Array:
    """For firms, by sector and by chance. Banks fail only through others."""
    risk = random.lognormal(0, 0.3, economy.sector.max(initial=0) + 1)[economy.sector]
    risk *= random.lognormal(0, 0.9, len(risk))
    chances = np.clip(_MEAN_PD * risk * len(risk) / max(risk.sum(), 1e-9), 0.0003, 0.5).round(4)
    return np.concatenate([np.full(economy.banks, np.nan), chances])


def _swaps(random: np.random.Generator, economy: Economy, ids: pl.Series, is_loan: NDArray[np.bool_]) -> pl.DataFrame:
    """Lenders buy protection on the largest loans, from other banks of the core."""
    links = economy.links
    hedged = np.flatnonzero(is_loan)[np.argsort(-links.amount[is_loan], kind="stable")[: 2 * economy.banks]]
    buyer, seller = links.creditor[hedged], random.integers(economy.core, size=len(hedged))
    seller = np.where(seller == buyer, (seller + 1) % economy.core, seller)
    notional = np.maximum((links.amount[hedged] * random.uniform(0.2, 0.8, len(hedged))).round(2), 0.01)
    sides = {"buyer": buyer, "seller": seller, "reference": links.debtor[hedged]}
    return pl.DataFrame({**{side: ids.gather(rows) for side, rows in sides.items()}, "notional": notional})
