"""α of the model `liquidity`: the share of short-term funding that is lost when its creditor defaults."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats, Mask
from knockon.models.balances import column_values, named_agents
from knockon.models.choices import fixed_alpha
from knockon.models.model import Model
from knockon.models.network import layer_codes
from knockon.support.errors import DataError
from knockon.support.wording import Remarks
from knockon.system.schema import BANK
from knockon.system.snapshot import Snapshot, find_rows, short_term_amounts
from knockon.system.table import Table

_DATES_REMEMBERED = 38  # e⁻³⁸ is below rounding


def with_history(snapshot: Snapshot, snapshots: Sequence[Snapshot]) -> Snapshot:
    """Add RL: the creditor's share, within its layer, of all that the debtor has borrowed, weighted to the present."""
    if snapshot.exposures.is_empty():
        return snapshot
    past = [then for then in snapshots if not snapshot.date or (then.date and then.date <= snapshot.date)]
    layers = pl.concat([then.agents["layer"].unique() for then in past]).unique().sort().to_list()
    size = snapshot.agents.height
    lent, totals = sparse.csr_array((size, size)), np.zeros(size * len(layers))
    for age, then in enumerate(past[::-1][:_DATES_REMEMBERED]):
        creditor, debtor = then.positions["creditor"], then.positions["debtor"]
        layer, amount = (
            layer_codes(then.agents["layer"], layers)[creditor],
            then.exposures["amount"].to_numpy() * np.exp(-age),
        )
        if age:
            now = find_rows(then.agents["id"], snapshot.agents["id"]).cast(pl.Int32).fill_null(-1).to_numpy()
            creditor, debtor = now[creditor], now[debtor]
        # A lender that has since gone still counts in the debtor's total.
        totals += np.bincount(np.maximum(debtor, 0) * len(layers) + layer, amount * (debtor >= 0), len(totals))
        both = (creditor >= 0) & (debtor >= 0)
        lent += sparse.csr_array((amount[both], (debtor[both], creditor[both])), shape=lent.shape)
    creditor, debtor = snapshot.positions["creditor"], snapshot.positions["debtor"]
    total = totals[debtor * len(layers) + layer_codes(snapshot.agents["layer"], layers)[creditor]]
    return replace(snapshot, relationship=np.divide(lent[debtor, creditor], total, out=total * 0, where=total > 0))


def funding_shares(
    snapshot: Snapshot, model: Model, in_use: Mask, remarks: Remarks
) -> tuple[Floats, pl.DataFrame | None]:
    """α times each exposure's short-term share, and the table of α's parts. With one α for all, just that share."""
    exposures, agents = snapshot.exposures, snapshot.tables["agents"]
    amount, quiet = exposures["amount"].to_numpy(), Remarks()
    short_term = short_term_amounts(snapshot, quiet)
    share = np.divide(short_term, amount, out=amount * 0, where=amount > 0)
    if fixed_alpha(model) is not None:
        remarks.add(quiet)
        return share, None
    creditor, debtor = snapshot.positions["creditor"], snapshot.positions["debtor"]
    illiquidity, dependency = _illiquidity(agents), _dependency(snapshot)
    assert snapshot.relationship is not None
    stickiness = 1 - (1 - dependency) * (1 - snapshot.relationship)
    stickiness[snapshot.relationship >= 1] = 1.0
    parts = illiquidity[debtor], illiquidity[creditor], stickiness
    with np.errstate(invalid="ignore"):  # one factor of 0 settles it, even beside an unknown or infinite one
        alpha = np.where(
            (parts[0] == 0) | (parts[1] == 0) | (parts[2] == 0), 0.0, np.minimum(1.0, parts[0] * parts[1] * parts[2])
        )
    if "alpha" in exposures.columns:
        alpha = exposures["alpha"].fill_null(pl.Series(alpha)).to_numpy()
    unknown = np.isnan(alpha) & in_use & (short_term > 0)
    if unknown.any():
        involved = np.zeros(len(illiquidity), np.bool_)
        involved[creditor[unknown]] = involved[debtor[unknown]] = True
        lacking, columns = involved & np.isnan(illiquidity), "lcr, or short_term_liabilities and liquid_assets"
        if not lacking.any():
            lacking[debtor[unknown]], columns = True, "debt and equity, or total_assets"
        raise DataError(
            f"{agents.place(int(lacking.argmax()))}: the model liquidity needs {columns}, for "
            f"{named_agents(agents.frame, lacking)}. Add those columns, or give one share for all with --alpha."
        )
    effective = np.nan_to_num(alpha) * share * in_use
    if effective.any():
        remarks.add(quiet)
    else:
        remarks.warn(
            f"The funding channel is idle, because {_why_idle(agents, illiquidity, short_term)}. "
            "To assume some, use --alpha."
        )
    ids = {side: agents.frame["id"].gather(snapshot.positions[side]) for side in ("creditor", "debtor")}
    table = pl.DataFrame(ids).with_columns(
        short_term=short_term,
        debtor_illiquidity=parts[0],
        creditor_illiquidity=parts[1],
        dependency=dependency,
        relationship=snapshot.relationship,
        alpha=alpha,
    )
    return effective, table.filter(in_use).fill_nan(None)


def _illiquidity(agents: Table) -> Floats:
    """φ, or NaN where it cannot be known."""
    due = column_values(agents, "short_term_liabilities")
    with np.errstate(divide="ignore", invalid="ignore"):
        by_coverage = 1 / column_values(agents, "lcr")
        by_balance = np.where(due == 0, 0.0, due / column_values(agents, "liquid_assets"))
    return np.maximum(np.where(np.isnan(by_coverage), by_balance, by_coverage) - 1, 0.0)


def _dependency(snapshot: Snapshot) -> Floats:
    """λ for each exposure: its debtor's debt to the creditor's layer, over all its financing."""
    agents, creditor, debtor = snapshot.tables["agents"], snapshot.positions["creditor"], snapshot.positions["debtor"]
    financing = column_values(agents, "debt") + column_values(agents, "equity")
    financing = np.where(np.isnan(financing), column_values(agents, "total_assets"), financing)[debtor]
    layers = snapshot.agents["layer"].unique().sort().to_list()
    key = debtor * len(layers) + layer_codes(snapshot.agents["layer"], layers)[creditor]
    debt = np.bincount(key, snapshot.exposures["amount"].to_numpy())[key]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(financing <= 0, 1.0, np.minimum(debt / financing, 1.0))


def _why_idle(agents: Table, illiquidity: Floats, short_term: Floats) -> str:
    if not short_term.any():
        return "no exposure is short-term"
    if not illiquidity[(agents.frame["layer"] == BANK).to_numpy()].any():
        return "every bank's liquid assets cover its short-term outflows (an LCR of 1 or more), so α is 0"
    return "α is 0 for every exposure: in each, the creditor or the debtor is liquid"
