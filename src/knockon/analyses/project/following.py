"""Following each scenario on one network: the banks' endings, and on whom they lose."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask
from knockon.models.balances import column_values, named_agents
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.results.measures.caveats import tell_odd_balance_sheets
from knockon.results.measures.groups import group_codes
from knockon.scenarios.endings import Banks, Start
from knockon.scenarios.years import Timeline, Year
from knockon.support.wording import Remarks, listed, quoted
from knockon.support.workers import Workers
from knockon.system.schema import BANK

_CLAIMS_LISTED = 5


class Followed(NamedTuple):
    endings: pl.DataFrame
    sectors: pl.DataFrame
    claims: pl.DataFrame


@dataclass(frozen=True)
class Follower:
    """All that a worker needs."""

    network: Network  # at the shock's prices
    timeline: Timeline
    banks: Banks
    sectors: pl.Series  # the last is null, for debtors that have none
    sector: Ints  # of each agent
    loans: Floats  # by the banks to each sector
    is_odd: Mask  # for each of the banks

    @staticmethod
    def of(shocks: Shocks, network: Network) -> "Follower":
        timeline, network = Timeline.of(shocks, network), shocks.priced(network)
        banks, borrows, claims = Banks.of(network), ~network.inside(BANK), network.claims
        names, sector = pl.Series(dtype=pl.String), np.full(network.size, -1)
        if "sector" in network.agents.columns:
            names, sector = group_codes(network.agents["sector"], borrows)
        sector, lends = np.where(sector < 0, len(names), sector), np.zeros(network.size, np.bool_)
        lends[banks.rows] = True
        owed = np.bincount(claims.debtor, claims.amount * lends[claims.creditor], network.size)
        loans, sectors = (
            np.bincount(sector, owed * borrows, len(names) + 1).astype(float),
            names.clone().extend_constant(None, 1),
        )
        return Follower(
            network, timeline, banks, sectors, sector, loans, tell_odd_balance_sheets(network, lends)[banks.rows]
        )

    def follow_all(self, workers: Workers) -> Followed:
        names = self.timeline.shocks.names
        shared = self, workers.one_thread() if len(names) > 1 else workers
        parts = list(workers.map(_follow, shared, names, "Scenarios"))
        for _, remarks in parts:
            self.network.remarks.add(remarks)
        followed = Followed._make(
            pl.concat(each, how="diagonal") for each in zip(*(part for part, _ in parts), strict=True)
        )
        if self.timeline.shocks.horizon is not None:
            _tell_of_no_income(followed.endings, self.network.remarks)
        return followed

    def follow(self, scenario: str, network: Network, workers: Workers) -> Followed:
        """The network is this one's, but for its remarks."""
        parts, at_stake = [], None
        for year, start, ending in self.banks.over_years(network, self.timeline.follow(scenario, network, workers)):
            if year.label is not None:  # over years, the banks in the totals must stay the same
                ending = ending.with_columns(is_assumed=False)
            if at_stake is None:
                at_stake = self.banks.loans @ (1.0 - ending["is_assumed"].to_numpy()[: len(self.banks.rows)])
            tables = self._with_income(ending, year), self._by_sector(year, start, at_stake), self._claims(year, ending)
            keys = pl.lit(scenario).alias("scenario"), pl.lit(year.label, pl.String).alias("year")
            parts.append([each.select(*keys, pl.exclude("year")) for each in tables])
        followed = Followed._make(pl.concat(each, how="diagonal") for each in zip(*parts, strict=True))
        assets = column_values(network.table, "total_assets")[self.banks.rows]
        in_doubt = self.is_odd | (self.banks.tell_past_assets(network, followed.endings) > assets * (1 + TIE))
        is_in_doubt = pl.col("id").is_in(self.banks.known["id"].filter(in_doubt).implode())
        return followed._replace(endings=followed.endings.with_columns(in_doubt=is_in_doubt))

    def _with_income(self, ending: pl.DataFrame, year: Year) -> pl.DataFrame:
        figures, rows = {"income": year.account.earned, "forgone": year.account.forgone}, self.banks.rows
        own = pl.DataFrame({name: each[:, rows].toarray()[0] for name, each in figures.items()})
        return ending.hstack(pl.concat([own, own.clear(ending.height - own.height)]))

    def _by_sector(self, year: Year, start: Start, at_stake: Floats) -> pl.DataFrame:
        count, passed = len(self.sectors), start.passed
        own = np.bincount(self.sector[passed.indices], at_stake[passed.indices] * passed.data, count).astype(float)
        whole = np.bincount(self.sector, at_stake * year.path.passed, count)
        contagion = np.where(np.abs(whole - own) <= 1e-9 * own, 0.0, whole - own)  # rounding is no contagion
        table = pl.DataFrame(
            {"sector": self.sectors, "loans": self.loans, "scenario_loss": own, "contagion_loss": contagion}
        )
        return table.filter(self.loans > 0).sort(-pl.col("scenario_loss") - pl.col("contagion_loss"), "sector")

    def _claims(self, year: Year, ending: pl.DataFrame) -> pl.DataFrame:
        """Those that cost most to the bank which is now lowest against its minimum, of those with sound figures."""
        network, claims, own = self.network, self.network.claims, ending.head(len(self.banks.rows))
        room = own["ratio_after"] - own["minimum_ratio"] if own["minimum_ratio"].count() else -own["stress"]
        room = room.set(own["is_assumed"] | pl.Series(self.is_odd), None)
        bank = -1 if (lowest := room.arg_min()) is None else self.banks.rows[lowest]
        held = claims.where(claims.creditor == bank)
        debtors, pair = np.unique(held.debtor, return_inverse=True)
        amount, loss = (
            np.bincount(pair, each).astype(float) for each in (held.amount, held.credit * year.path.passed[held.debtor])
        )
        top = np.argsort(-loss, kind="stable")[: min(_CLAIMS_LISTED, np.count_nonzero(loss > 0))]
        sides = {"creditor": np.full(len(top), bank), "debtor": debtors[top]}
        return pl.DataFrame(
            {side: network.agents["id"].gather(rows) for side, rows in sides.items()}
            | {"amount": amount[top], "loss": loss[top]}
            | {f"{side}_label": network.labels(rows) for side, rows in sides.items()}
        )


def _follow(shared: tuple[Follower, Workers], scenario: str) -> tuple[Followed, Remarks]:
    follower, workers = shared
    network = follower.network.shared()
    return follower.follow(scenario, network, workers), network.remarks


def _tell_of_no_income(endings: pl.DataFrame, remarks: Remarks) -> None:
    earns = (pl.col("income") != 0) | (pl.col("forgone") != 0)
    banks = (
        endings.filter(~pl.col("is_weak"))
        .group_by("scenario", "id", maintain_order=True)
        .agg(earns.any(), pl.col("^name$").first())
    )
    has_some = pl.col("income").any().over("scenario")
    if names := banks.filter(~has_some)["scenario"].unique(maintain_order=True).to_list():
        remarks.warn(
            f"There is no income in {listed(list(map(quoted, names)), most=4)}. Losses then pile up year after year, "
            "with nothing to offset them. Add a column income, with each bank's profit before credit losses."
        )
    if (lacking := banks.filter(has_some, ~pl.col("income")).unique("id", maintain_order=True)).height:
        who = named_agents(lacking, np.ones(lacking.height, np.bool_))
        remarks.warn(f"There is no income for {who}, though other banks have some. Check that no row is missing.")
