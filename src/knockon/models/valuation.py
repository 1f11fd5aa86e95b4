"""Whose debts are valued by their chance of default, and from which figures."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Mask
from knockon.engine.map.rules import Differential, Rule
from knockon.engine.map.valuation import Sheets, Valuation
from knockon.models.balances import column_values, named_agents
from knockon.models.buffers import capital_columns
from knockon.models.optional_columns import column_for, shares_in
from knockon.models.presets import PAPERS
from knockon.support.kinds import MOST_VOLATILITY
from knockon.system.schema import BANK, Kind

if TYPE_CHECKING:
    from knockon.models.network import Network


def valuation_of(network: "Network") -> Rule:
    """One with no buffer has no chance of default to follow, and passes on its stress as it is."""
    volatility = _volatilities(network)
    is_valued = ~np.isnan(volatility) & (network.buffer > 0)
    if not is_valued.any():
        if network.model.preset == PAPERS or isinstance(network.model.equity_volatility, str):
            network.remarks.warn("--equity-volatility has no effect: it applies to nobody who has a buffer.")
        return Differential()
    assets = column_values(network.table, "total_assets")
    if (unknown := is_valued & ~(assets > 0)).any():
        network.remarks.note(
            f"total_assets is not known for {named_agents(network.agents, unknown)}. For the chance of default, it is "
            "taken to be far larger than the buffer."
        )
    valued = np.flatnonzero(is_valued)
    figures = network.buffer_left, _equity(network, is_valued), np.where(unknown, np.inf, assets), volatility
    return Valuation.of(valued, network.size, Sheets._make(each[valued] for each in figures))


def _volatilities(network: "Network") -> Floats:
    """NaN for an agent that has none."""
    given, is_bank, agents = network.model.equity_volatility, network.inside(BANK), network.table
    if not isinstance(given, str):
        return np.where(is_bank, given or 0.0, np.nan)
    column = column_for(agents, given, "--equity-volatility")
    volatility = shares_in(agents, column, network.remarks, Kind.AMOUNT)
    agents.refuse(
        pl.Series(volatility > MOST_VOLATILITY),
        column,
        f"is a volatility of over {MOST_VOLATILITY:.0%}. Is it a percentage? Write it like 0.3 or 30%.",
    )
    if (blank := is_bank & np.isnan(volatility)).any():
        network.remarks.warn(
            f"{column} is blank for {named_agents(agents.frame, blank)}. Claims on those lose value in step with "
            "their buffers, which is more severe."
        )
    return volatility


def _equity(network: "Network", needed: Mask) -> Floats:
    """Each agent's first figure above 0."""
    equity, table = np.full(network.size, np.nan), network.table
    columns = [
        name for name in dict.fromkeys(("equity", *capital_columns(table, network.model))) if name in table.columns
    ]
    for column in [*columns, "the buffer"]:
        values = column_values(table, column) if column in columns else network.whole_buffer
        if (taken := needed & np.isnan(equity) & (values > 0)).any():
            equity[taken] = values[taken]
            if column != "equity":
                whose = named_agents(network.agents, taken) if (needed > taken).any() else "all"
                network.remarks.note(f"The equity volatility is that of {column}, for want of equity, for {whose}.")
        if not np.isnan(equity[needed]).any():
            break
    return equity
