"""Who holds which assets, and the market in which they would sell them."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, indices
from knockon.engine.core.market import AT_THE_LIMIT, Impact, Market
from knockon.models.balances import column_values, named_agents
from knockon.models.model import Model
from knockon.models.optional_columns import column_for, shares_in
from knockon.support.errors import DataError, OptionError
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks, counted, listed
from knockon.system.schema import FUND, Kind
from knockon.system.snapshot import Snapshot, find_rows, position_key
from knockon.system.table import Table

_HIGH_VOLATILITY = 0.1


def holders_in(snapshot: Snapshot) -> Ints:
    """The row of the agent in each row of holdings."""
    return snapshot.positions[position_key("holdings", "agent")]


def assets_in(snapshot: Snapshot) -> Table:
    """Those that somebody holds."""
    held = snapshot.tables["holdings"]
    if (assets := snapshot.tables.get("assets")) is None:
        return held.with_frame(held.frame.drop("agent", "amount").unique("asset", keep="first", maintain_order=True))
    return assets.with_frame(assets.frame.filter(pl.col("asset").is_in(held.frame["asset"].unique().implode())))


def holdings_of(snapshot: Snapshot, rows: Ints) -> Sparse:
    """These of the snapshot's agents × its assets."""
    held, assets = snapshot.tables["holdings"].frame, assets_in(snapshot).frame
    agent, amount = places(rows, snapshot.agents.height)[holders_in(snapshot)], held["amount"].to_numpy()
    asset, kept = find_rows(held["asset"], assets["asset"]).to_numpy(), (agent >= 0) & (amount > 0)
    return sparse.csr_array((amount[kept], (agent[kept], asset[kept])), (len(rows), assets.height))


class Portfolios(NamedTuple):
    assets: Table
    amounts: Sparse  # agents × assets

    @staticmethod
    def of(snapshot: Snapshot, agents: Table, rows: Ints, remarks: Remarks) -> "Portfolios":
        """`agents` take part, and `rows` is where they are in the snapshot."""
        held, assets, amounts = snapshot.tables["holdings"], assets_in(snapshot), holdings_of(snapshot, rows)
        is_gone = places(rows, snapshot.agents.height)[holders_in(snapshot)] < 0
        if gone := int((is_gone & (held.frame["amount"].to_numpy() > 0)).sum()):
            remarks.note(f"{held.name}: {counted(gone, 'row')} left out with their agents.")
        if amounts.nnz == 0:
            remarks.warn(f"{held.name} has no holdings of any agent that takes part, so no price matters.")
        whole = amounts.sum(axis=1)
        if (too_much := whole > column_values(agents, "total_assets") * (1 + 1e-9)).any():
            agents.refuse(
                pl.Series(too_much),
                "total_assets",
                f"is less than that agent's holdings in {held.name}, which come to {whole[too_much][0]:.15g}. "
                "Correct one of them, and check that both are in one unit.",
            )
        return Portfolios(assets, amounts)

    def cheaper(self, fall: Floats) -> "Portfolios":
        """After each price has fallen by this share."""
        return self._replace(amounts=Rows.without_zeros(self.amounts @ sparse.diags_array(1 - fall)).matrix(len(fall)))

    def market(
        self, agents: Table, buffer: Floats, model: Model, remarks: Remarks, limits: tuple[Floats, Floats] | None
    ) -> Market:
        """`limits` are every agent's headroom and gearing, if they no longer follow from its balance sheet."""
        holders = indices(np.flatnonzero(np.diff(self.amounts.indptr)))
        if limits is None:
            own = _with_funds_sheets(
                agents.with_frame(agents.frame[holders]), buffer[holders], self.amounts[holders], remarks
            )
            headroom, limit = _limits(own, buffer[holders] > 0, model, remarks)
            gearing = (limit - 1) * buffer[holders]
        else:
            headroom, gearing = (each[holders] for each in limits)
        impact, steepness = _impact(self.assets, model, remarks)
        return Market.of(holders, self.amounts[holders], (buffer[holders], headroom, gearing), impact, steepness)


def _with_funds_sheets(holders: Table, buffer: Floats, amounts: Sparse, remarks: Remarks) -> Table:
    """A fund is often known only by its net assets and its holdings."""
    is_fund = (holders.frame["layer"] == FUND).to_numpy()
    for name, usual, words in (
        ("equity", buffer, "its buffer"),
        ("total_assets", np.maximum(buffer, amounts.sum(axis=1)), "its holdings, or its buffer if that is more"),
    ):
        if (blank := is_fund & np.isnan(given := column_values(holders, name))).any():
            remarks.note(f"For its leverage, a fund with no {name} has {words}.")
            filled = pl.Series(name, np.where(blank, usual, given), nan_to_null=True)
            holders = holders.with_frame(holders.frame.with_columns(filled))
    return holders


def _limits(holders: Table, standing: Mask, model: Model, remarks: Remarks) -> tuple[Floats, Floats]:
    """How much more each could hold, and its limit on leverage. One in default from the start sells all anyway."""
    assets, equity = column_values(holders, "total_assets"), column_values(holders, "equity")
    if (np.isnan(equity) & standing).any():
        equity = np.where(np.isnan(equity), column_values(holders, "capital"), equity)
        remarks.note("Leverage is total_assets over capital, where there is no equity.")
    for bad, problem in ((np.isnan(assets), "no total_assets"), (~(equity > 0), "no equity or capital above 0")):
        if (bad & standing).any():
            raise DataError(
                f"{holders.place(int((bad & standing).argmax()))}: there is {problem} for "
                f"{named_agents(holders.frame, bad & standing)}. Fire sales need each holder's leverage. Fill it in."
            )
    assets, equity, limit = (
        np.where(standing, assets, 1.0),
        np.where(standing, equity, 1.0),
        _most_leverage(holders, model, remarks),
    )
    headroom = limit * equity - assets
    headroom[np.abs(headroom) <= AT_THE_LIMIT * assets] = 0.0
    if (over := headroom < 0).any():
        found = f"Over the limit on leverage before any shock: {named_agents(holders.frame, over)}."
        if model.strict_leverage:
            remarks.warn(f"{found} Under --strict-leverage they sell at once, so there are losses even with no shock.")
        else:
            remarks.warn(f"{found} They defend the leverage that they have, so any loss makes them sell.")
            headroom[over], limit = 0.0, np.where(over, assets / equity, limit)
    return headroom, limit


def _most_leverage(holders: Table, model: Model, remarks: Remarks) -> Floats:
    if not isinstance(model.max_leverage, str):
        return np.full(holders.frame.height, model.max_leverage)
    column = column_for(holders, model.max_leverage, "--max-leverage")
    limits = pl.Series(shares_in(holders, column, remarks, Kind.NUMBER), nan_to_null=True)
    holders.refuse(limits < 1, column, "is below 1. Give total assets over equity, such as 33 for a ratio of 3%.")
    if limits.has_nulls():
        who = named_agents(holders.frame, limits.is_null().to_numpy())
        remarks.warn(f"{column} is blank, so the limit on leverage is {Model.max_leverage:g}, for {who}.")
    return limits.fill_null(Model.max_leverage).to_numpy()


def impact_of(assets: Table, model: Model) -> str:
    has_both = all(name in assets.columns and assets.frame[name].count() for name in ("volatility", "daily_volume"))
    return model.impact or ("sqrt" if has_both or "depth" not in assets.columns else "linear")


def _impact(assets: Table, model: Model, remarks: Remarks) -> tuple[Impact, Floats]:
    name, frame = impact_of(assets, model), assets.frame
    needed = ["volatility", "daily_volume"] if name == "sqrt" else ["depth"]
    if not set(needed) <= set(assets.columns):
        raise OptionError(f"--impact {name} needs {listed(needed)} in {assets.name}. Add that, or choose another.")
    for column in needed:
        assets.refuse(frame[column].is_null(), column, f"is blank, and --impact {name} needs it. Fill it in.")
    remarks.note(f"Fire sales: the price impact is {name}, from {listed(needed)}.")
    if name != "sqrt":
        if model.impact_scale != Model.impact_scale:
            raise OptionError(f"--impact-scale is for --impact sqrt, and the impact here is {name}. Leave it out.")
        return Impact[name.upper()], 1 / frame["depth"].to_numpy()
    for row in (frame["volatility"] > _HIGH_VOLATILITY).arg_true().head(1):
        remarks.warn(
            f"{assets.place(row)}: a volatility of {frame['volatility'][row]:.0%} a day is very high. "
            "Check that it is neither annual nor in percent."
        )
    return Impact.SQRT, model.impact_scale * frame["volatility"].to_numpy() / np.sqrt(frame["daily_volume"].to_numpy())
