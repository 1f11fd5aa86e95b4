"""Small random supply chains, and the production rule in its slowest and most obvious form."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

import knockon


@dataclass
class Chains:
    """`sales[i, j]` is what firm i sells to firm j, and `need[k, m]` what sector k's goods are to sector m."""

    sales: np.ndarray
    sector: np.ndarray
    need: np.ndarray
    revenue: np.ndarray
    costs: np.ndarray
    equity: np.ndarray
    working_capital: np.ndarray
    loans: np.ndarray  # banks × firms
    interbank: np.ndarray
    capital: np.ndarray

    @staticmethod
    def draw(seed, banks=3):
        random = np.random.default_rng(seed)
        size, sectors = int(random.integers(3, 22)), int(random.integers(1, 6))
        sales = (random.random((size, size)) < 3 / size) * random.lognormal(0, 1.5, (size, size)) * (1 - np.eye(size))
        sales[0, 1] += 1
        revenue = sales.sum(axis=1) * random.uniform(0.9, 2, size) + sales.sum(axis=0) * random.uniform(0, 2, size)
        costs = sales.sum(axis=0) * random.uniform(0.9, 1.5, size)
        earned = np.maximum(revenue - costs, 0.1)
        equity, capital = earned * random.lognormal(-0.3, 0.8, size), earned * random.lognormal(0, 1, size)
        loans = (random.random((banks, size)) < 0.5) * equity * random.lognormal(0, 0.7, (banks, size))
        loans[:, 0] += equity[0] / 2
        buffers = loans.sum(axis=1) * random.uniform(0.1, 0.6, banks)
        interbank = random.random((banks, banks)) * buffers[:, None] * 0.4 * (1 - np.eye(banks))
        need = random.choice(["essential", "ordinary", "none"], (sectors, sectors))
        capital[random.random(size) < 0.3] = np.nan
        sector = random.integers(sectors, size=size)
        return Chains(sales, sector, need, revenue, costs, equity, capital, loans, interbank, buffers)

    def in_currency(self, rate):
        amounts = {name: each * rate for name, each in vars(self).items() if name not in ("sector", "need")}
        return replace(self, **amounts)

    @property
    def ids(self):
        return [f"F{firm:02}" for firm in range(len(self.sector))]

    @property
    def system(self):
        banks, sectors = [f"B{bank}" for bank in range(len(self.capital))], np.unique(self.sector)
        firms = {"id": self.ids, "sector": [f"s{each}" for each in self.sector], "revenue": self.revenue}
        firms |= {"material_costs": self.costs, "equity": self.equity, "working_capital": self.working_capital}
        firms |= {"buffer": self.equity, "total_assets": self.equity + self.loans.sum(axis=0)}
        lent = self.loans.sum(axis=1) + self.interbank.sum(axis=1) + self.interbank.sum(axis=0)
        of_banks = {
            "id": banks,
            "equity": self.capital,
            "buffer": self.capital,
            "total_assets": 2 * (lent + self.capital),
        }
        of_banks = pl.DataFrame(of_banks, schema_overrides={"id": pl.String}).with_columns(layer=pl.lit("bank"))
        agents = pl.concat([pl.DataFrame(firms).with_columns(layer=pl.lit("firm")), of_banks], how="diagonal")
        claims = np.hstack([self.loans, self.interbank])
        return knockon.System(
            agents,
            _pairs(claims, ("creditor", banks), ("debtor", self.ids + banks)) if banks else None,
            supplies=_pairs(self.sales, ("supplier", self.ids), ("buyer", self.ids)),
            needs=[
                {"input": f"s{k}", "sector": f"s{m}", "need": str(self.need[k, m])} for k in sectors for m in sectors
            ],
        )

    def lost(self, stop, irreplaceable=False):
        """d and u, by plain iteration on the equations of docs/methods.md."""
        sales, sector, size = self.sales, self.sector, len(stop)
        sold, bought, need = sales.sum(axis=1), sales.sum(axis=0), self.need[np.ix_(sector, sector)]
        down_shares, up_shares = np.zeros((size, size)), np.zeros((size, size))
        for i, j in zip(*np.nonzero(sales), strict=True):
            whole = {"essential": sales[sector == sector[i], j].sum(), "ordinary": bought[j], "none": np.inf}
            down_shares[i, j] = sales[i, j] / whole[need[i, j]] * bought[j] / max(self.costs[j], bought[j])
            up_shares[i, j] = sales[i, j] / max(self.revenue[i], sold[i])
        pools = [(need == "essential") & (sector == k)[:, None] for k in set(sector)] + [need == "ordinary"]
        pools, down, up = np.array(pools) * down_shares, stop, stop
        for _ in range(200_000):
            left = (sector[:, None] == sector) @ (sold * (1 - down))
            sigma = 1.0 if irreplaceable else np.minimum(1, np.divide(sold, left, out=np.ones(size), where=left > 0))
            after = np.clip(((sigma * down) @ pools).max(axis=0), stop, 1), np.clip(up_shares @ up, stop, 1)
            if max((after[0] - down).max(), (after[1] - up).max()) < 1e-16:
                return after
            down, up = after
        raise AssertionError("The reference has not settled.")

    def broken(self, lost):
        """`lost` is each firm's share of a year's output."""
        profit = lost * np.maximum(self.revenue - self.costs, 0)
        return (profit > 0) & (profit >= np.fmin(self.equity, self.working_capital))

    def ending(self, stop, halts=False, irreplaceable=False, **model):
        """A row of `scenarios`, with `stress` for the banks' side."""
        system, ids, sold = self.system, np.array(self.ids), self.sales.sum(axis=1)
        while True:
            down, up = self.lost(stop, irreplaceable)
            defaults, row = self.broken(np.maximum(down, up)), {"scenario_loss": 0.0, "contagion_loss": 0.0}
            if defaults.any() and len(self.capital):
                agents = knockon.stress(system, default=list(ids[defaults]), **model).agents
                row = agents.filter(layer="bank").select(pl.col(list(row)).sum()).row(0, named=True)
                defaults = agents.filter(layer="firm")["defaulted"].to_numpy() if halts else defaults
            if not halts or not (defaults > stop).any():
                losses = {"output_lost": np.maximum(down, up), "downstream": down, "upstream": up}
                return (
                    row
                    | {name: sold @ each / sold.sum() for name, each in losses.items()}
                    | {"firm_defaults": defaults.sum()}
                )
            stop = np.maximum(stop, defaults)


def _pairs(matrix, first, second):
    rows, columns = np.nonzero(matrix)
    ends = {first[0]: np.array(first[1])[rows], second[0]: np.array(second[1])[columns]}
    return pl.DataFrame({**ends, "amount": matrix[rows, columns]})


def firms(accounts, *sales, needs=None, loans=None, **columns):
    """From {id: (sector, revenue, material costs)} and (supplier, buyer, amount) rows. `loans` are a bank's."""
    agents = pl.DataFrame(list(accounts.values()), ["sector", "revenue", "material_costs"], orient="row")
    agents = agents.with_columns(pl.DataFrame({"id": list(accounts), **columns}, strict=False), layer=pl.lit("firm"))
    exposures = None
    if loans:
        agents = pl.concat(
            [agents, pl.DataFrame([{"id": "Bank", "layer": "bank", "equity": 100}])], how="diagonal_relaxed"
        )
        exposures = {"creditor": ["Bank"] * len(loans), "debtor": list(loans), "amount": list(loans.values())}
    supplies = pl.DataFrame(list(sales), ["supplier", "buyer", "amount"], orient="row")
    return knockon.System(agents, exposures, supplies=supplies, needs=needs)


def mill_and_bakery(**columns):
    """The worked example of docs/supply-chains.md."""
    accounts = {"Farm": ("grain", 50, 0), "Mill": ("flour", 100, 40), "Rival": ("flour", 60, 0)}
    accounts |= {"Bakery": ("bread", 200, 80), "Shop": ("retail", 400, 200)}
    sales = ("Farm", "Mill", 40), ("Mill", "Bakery", 20), ("Rival", "Bakery", 60), ("Bakery", "Shop", 80)
    return firms(accounts, *sales, needs={"input": ["flour"], "sector": ["bread"], "need": ["essential"]}, **columns)
