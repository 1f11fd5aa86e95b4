"""What each agent may be asked to pay in a run or a withdrawal, and what it can do to meet that."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Mask, Rows, floats
from knockon.engine.map.calls import Cash
from knockon.engine.one.funding import Funding
from knockon.models.balances import column_values, named_agents
from knockon.models.optional_columns import amounts_in, column_for, number_or_column, own_column, shares_in
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted, listed
from knockon.system.schema import FIRM, Kind
from knockon.system.snapshot import Snapshot
from knockon.system.table import Table

if TYPE_CHECKING:
    from knockon.models.network import Network

_USUAL_HAIRCUT = 0.5
_ASSUMED = {
    "liquidity_surplus": "no liquidity surplus",
    "saleable_assets": "no limit to what can be sold",
    "haircut": f"a haircut of {_USUAL_HAIRCUT:g}",
}


def funding_of(network: "Network", may_run: Mask | None = None) -> Funding:
    """Only those who borrow short-term, or who may face a run, need any figures."""
    agents, model, remarks, withdrawals = network.table, network.model, network.remarks, network.withdrawals
    is_asked, assumed = np.bincount(withdrawals.indices, minlength=network.size) > 0, []
    is_asked |= False if may_run is None else may_run

    def figures(name: str, usual: float) -> Floats:
        if (column := own_column(agents, name)) is None:
            assumed.append(_ASSUMED[name])
            return np.full(network.size, usual)
        if name == "haircut":
            given = shares_in(agents, column, remarks)
        else:
            given = amounts_in(agents, column, network.snapshot, remarks)
        if blank := int((np.isnan(given) & is_asked).sum()):
            assumed.append(f"{_ASSUMED[name]} for {counted(blank, 'agent')} with a blank")
        return np.where(np.isnan(given), usual, given)

    surplus, saleable = figures("liquidity_surplus", 0.0), figures("saleable_assets", np.inf)
    haircut = figures("haircut", _USUAL_HAIRCUT) if model.haircut is None else np.full(network.size, model.haircut)
    agents.refuse(
        pl.Series(is_asked & (haircut == 1) & np.isinf(saleable)),
        "id",
        "has a haircut of 1 and no saleable_assets, so it would sell without end. Lower the one, or give the other.",
    )
    if assumed:
        who = "funding-cascade" if may_run is None or not may_run.any() else "A run"
        remarks.note(f"{who} assumes {listed(assumed)}. The agents' columns {listed(list(_ASSUMED))} set those.")
    funding = Funding(Rows.of(withdrawals), surplus, floats(haircut * is_asked), saleable, floats(network.buffer_left))
    paid = None if network.baseline is None else network.baseline.paid
    return funding if paid is None else _after_paying(funding, paid)


def _after_paying(funding: Funding, paid: Floats) -> Funding:
    """The surplus goes first, and then assets at their haircut."""
    short = np.maximum(paid - funding.surplus, 0.0)
    sold = np.divide(short, 1 - funding.haircut, out=np.zeros(len(short)), where=funding.haircut < 1)
    return funding._replace(
        surplus=np.maximum(funding.surplus - paid, 0.0), saleable=np.maximum(funding.saleable - sold, 0.0)
    )


def cash_of(network: "Network") -> Cash:
    agents, model, remarks = network.table, network.model, network.remarks
    runnable = run = flight = np.zeros(network.size)
    if model.run or model.flight:
        runnable = runnable_of(agents, network.snapshot, remarks)
        run = _blank_as_zero(agents, number_or_column(agents, model.run, "--run", remarks), "--run", runnable, remarks)
        flight = _blank_as_zero(agents, _flight(agents, model.flight, remarks), "--flight", runnable, remarks)
        if own_column(agents, "liquidity_surplus") is None:
            remarks.warn(f"{agents.name} has no liquidity_surplus, so every withdrawal is met by selling assets.")
        if "holdings" in network.snapshot.tables and not model.fire_sales:
            remarks.note("A run is met from holdings, at the market's prices, only with --fire-sales.")
    funding = funding_of(network, (runnable > 0) & ((run > 0) | (flight > 0)))
    if network.baseline is not None:  # those who fled then are gone, and stress is now a share of what is left
        stress = network.baseline.stress
        stay = 1 - np.minimum(flight * stress, 1.0)
        run, flight = (np.divide(each, stay, out=0 * stay, where=stay > 0) for each in (run, flight * (1 - stress)))
        runnable = runnable * stay
    return Cash(runnable, run, flight, funding.surplus, funding.haircut, funding.saleable, funding.buffer)


def runnable_of(agents: Table, snapshot: Snapshot, remarks: Remarks) -> Floats:
    """With 0 for a blank."""
    if (column := own_column(agents, "runnable")) is None:
        raise DataError(
            f"{agents.name} has no column runnable, which a run needs. Add it: what depositors or investors could "
            "take out at once, such as a bank's uninsured deposits or a fund's net assets."
        )
    runnable = amounts_in(agents, column, snapshot, remarks)
    agents.refuse(
        pl.Series(runnable > column_values(agents, "total_assets") * (1 + 1e-9)),
        column,
        "is above that agent's total_assets. Correct one of them, and check that both are in one unit.",
    )
    is_blank = np.isnan(runnable)
    is_blank &= (agents.frame["layer"] != FIRM).to_numpy() | (agents.frame["layer"] == FIRM).all()
    if is_blank.any():
        remarks.note(f"{column} is blank for {counted(int(is_blank.sum()), 'agent')}, on which nobody runs.")
    return np.nan_to_num(runnable)


def _flight(agents: Table, given: float | str, remarks: Remarks) -> Floats:
    if not isinstance(given, str):
        return np.full(agents.frame.height, given)
    column = column_for(agents, given, "--flight")
    flight = shares_in(agents, column, remarks, Kind.NUMBER)
    agents.refuse(pl.Series(flight < 0), column, "is below 0. Give 0 or more, such as 0.5.")
    return flight


def _blank_as_zero(agents: Table, figures: Floats, option: str, runnable: Floats, remarks: Remarks) -> Floats:
    if (is_blank := np.isnan(figures) & (runnable > 0)).any():
        remarks.note(
            f"The column of {option} is blank, and so 0, for {counted(int(is_blank.sum()), 'agent')}: "
            f"{named_agents(agents.frame, is_blank)}."
        )
    return np.nan_to_num(figures)
