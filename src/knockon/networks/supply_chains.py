"""Synthetic supply chains among an economy's firms. Sizes, and so the numbers of suppliers and customers, have a heavy
tail."""

import numpy as np
import polars as pl

from knockon.networks.economy import Array, Economy, distinct_pairs
from knockon.networks.extras import Tables
from knockon.system.schema import ESSENTIAL, FIRM, NOT_NEEDED, ORDINARY

_NEEDS = {ESSENTIAL: 0.2, ORDINARY: 0.5, NOT_NEEDED: 0.3}  # the share of pairs of sectors with each
_BOUGHT_AT_HOME, _MOST_SOLD_TO_FIRMS = 0.8, 0.9  # of material costs, and of revenue
_FITTING_ROUNDS = 8
_MOST_SECTORS_WITH_NEEDS = 1000


def supply_chains(agents: pl.DataFrame, economy: Economy, suppliers: float, seed: int) -> Tables:
    """One quarter's `supplies`, and its agents with their accounts. The draws are the same at every date."""
    random, firms = np.random.default_rng([seed, 0, 0, 3]), agents.filter(layer=FIRM)
    assets, count = firms["total_assets"].to_numpy(), firms.height
    revenue = assets * random.lognormal(0.1, 0.4, count)
    costs = revenue * random.beta(9, 6, count)
    accounts = {
        "revenue": revenue,
        "material_costs": costs,
        "working_capital": assets * random.lognormal(-1.7, 0.6, count),
    }
    size = economy.firm_assets
    supplier, buyer = _links(random, size, suppliers)
    amount = size[supplier] ** 0.3 * random.lognormal(0, 1, len(buyer))
    for _ in range(_FITTING_ROUNDS):
        amount *= (_BOUGHT_AT_HOME * costs)[buyer] / np.bincount(buyer, amount, count)[buyer]
        amount *= np.minimum((_MOST_SOLD_TO_FIRMS * revenue)[supplier] / np.bincount(supplier, amount)[supplier], 1.0)
    blank = np.full(economy.banks, np.nan)
    sales = {"supplier": firms["id"].gather(supplier), "buyer": firms["id"].gather(buyer), "amount": amount.round(2)}
    return {
        "agents": agents.with_columns(
            pl.Series(name, np.concatenate([blank, figures.round(2)]), nan_to_null=True)
            for name, figures in accounts.items()
        ),
        "supplies": pl.DataFrame(sales).filter(pl.col("amount") > 0),
    }


def _links(random: np.random.Generator, size: Array, suppliers: float) -> tuple[np.ndarray, np.ndarray]:
    """A firm's suppliers grow in number with about the square root of its size, and its customers a little faster."""
    if len(size) < 2:
        return np.zeros(0, np.int32), np.zeros(0, np.int32)
    buyer, supplier = (
        random.choice(len(size), round(suppliers * len(size)), p=size**power / (size**power).sum())
        for power in (0.6, 0.9)
    )
    return distinct_pairs(supplier[supplier != buyer], buyer[supplier != buyer])


def needs(agents: pl.DataFrame, seed: int) -> Tables:
    """Only the pairs of sectors that are not ordinary."""
    sectors = agents["sector"].drop_nulls().unique().sort().head(_MOST_SECTORS_WITH_NEEDS)
    pairs = sectors.to_frame("input").join(sectors.to_frame("sector"), how="cross", maintain_order="left_right")
    drawn = np.random.default_rng([seed, 0, 0, 4]).choice(len(_NEEDS), pairs.height, p=list(_NEEDS.values()))
    return {"needs": pairs.with_columns(need=pl.Series(list(_NEEDS)).gather(drawn)).filter(pl.col("need") != ORDINARY)}
