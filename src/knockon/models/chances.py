"""Who can default by itself, how likely that is, and how far it goes together with others."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

from knockon.engine.chance.defaults import Chances
from knockon.engine.core.kernel import Floats, Ints
from knockon.models.choices import kind_of
from knockon.models.network import Network
from knockon.models.optional_columns import own_column, shares_in
from knockon.support.errors import DataError, OptionError
from knockon.support.wording import counted, did_you_mean, in_toml, quoted
from knockon.system.cells import named_numbers
from knockon.system.schema import BANK, FIRM
from knockon.system.selection import matches_any, unmatched_whos
from knockon.system.text import as_text
from knockon.system.units import stated_unit

_HIGH_MEDIAN = 0.2
_IN_PERCENT = "put (%) after its header, or set scale = {{ {} = 0.01 }} in knockon.toml"


class Odds(NamedTuple):
    """The options of `simulate` that say how agents default."""

    pd: float | str
    correlation: float | str | None
    sector_correlation: float
    pooled: list[str]

    def on(self, network: Network) -> tuple[Chances, Floats]:
        """With the part of each sector's factor that is common to all. Agents with no sector have that one alone."""
        pd = _default_chances(network, self.pd)
        agents = np.flatnonzero(pd > 0)
        agents = agents[network.agents["id"][agents].arg_sort().to_numpy()]
        if len(agents) == 0:
            network.remarks.warn("Nobody has a pd above 0, so every draw is the same.")
        sector, shared = _sectors(network, agents, self.sector_correlation)
        network.unmatched.update(unmatched_whos(network.agents, self.pooled))
        is_pooled = matches_any(network.agents, self.pooled).to_numpy()[agents]
        if is_pooled.any() and kind_of(network.model).rule.only_on_failure:
            network.remarks.warn(
                f"Under {network.model.name}, a pooled agent passes nothing on until its whole buffer is lost, so its "
                "default rate alone costs banks nothing. Use a differential model."
            )
        correlation = _correlations(network, self.correlation, pd)[agents]
        return Chances(agents, pd[agents], correlation, sector, is_pooled), shared


def basel_correlation(pd: Floats) -> Floats:
    """That of the Basel formula for corporate exposures."""
    weight = np.expm1(-50 * pd) / np.expm1(-50)
    return 0.12 * weight + 0.24 * (1 - weight)


def rates_in_a_bad_year(network: Network, years: int) -> Floats:
    """Each borrower's chance of default in the economy's worst year in this many, by Basel's formula."""
    pd = _default_chances(network, "pd") * ~network.inside(BANK)
    correlation = basel_correlation(pd)
    shift = np.sqrt(correlation) * special.ndtri(1 - 1 / years)
    rates: Floats = special.ndtr((special.ndtri(pd) + shift) / np.sqrt(1 - correlation))
    return rates


def _column(network: Network, name: str, option: str) -> str:
    if (column := own_column(network.table, name)) is None:
        hint = (
            did_you_mean(name, network.table.columns)
            or f" Add it, name another, or give a number such as {option} 0.02."
        )
        raise OptionError(f"{option}: {network.table.name} has no column {quoted(name)}.{hint}")
    return column


def _default_chances(network: Network, given: float | str) -> Floats:
    if not isinstance(given, str):
        if not network.inside(FIRM).any():
            raise OptionError(
                '--pd as a number is for the layer "firm", and there is none. Name a column of the agents.'
            )
        return np.where(network.inside(FIRM), given, 0.0)
    table, column = network.table, _column(network, given, "--pd")
    written, remedy = named_numbers(table, column, network.remarks), _IN_PERCENT.format(in_toml(column))
    is_plain = stated_unit([column]) is None and not any(
        each.column == column and (each.unit.power or each.words == "scale") for each in table.units
    )
    if is_plain and (written > 1).any() and written.is_between(0, 100).all():
        row = (written > 1).arg_true()[0]
        raise DataError(
            f"{table.place(row)}: {column} {written[row]:.15g} is above 1. Is the column in percent? If so, {remedy}. "
            "If not, correct the cell."
        )
    pd = shares_in(table, column, network.remarks)
    uncertain = pd[(pd > 0) & (pd < 1)]
    if is_plain and len(uncertain) and (median := np.median(uncertain)) > _HIGH_MEDIAN:
        network.remarks.warn(
            f"Half of {column} is {median:.3g} or more, which is read as {median:.0%} a year. "
            f"Is the column in percent? If so, {remedy}.",
            doubts_amounts=True,
        )
    if blank := int((np.isnan(pd) & network.inside(FIRM)).sum()):
        network.remarks.warn(f"{column} is blank for {counted(blank, 'firm')}. Those default only through others.")
    return np.nan_to_num(pd)


def _correlations(network: Network, given: float | str | None, pd: Floats) -> Floats:
    if not isinstance(given, str):
        return basel_correlation(pd) if given is None else np.full(network.size, given)
    column = _column(network, given, "--correlation")
    own = shares_in(network.table, column, network.remarks)
    if blank := int((np.isnan(own) & (pd > 0)).sum()):
        network.remarks.note(f"{column} is blank for {counted(blank, 'agent')}, and Basel's formula is used there.")
    return np.where(np.isnan(own), basel_correlation(pd), own)


def _sectors(network: Network, agents: Ints, correlation: float) -> tuple[Ints, Floats]:
    """Each agent's sector, in order of name. The last is for those that have none."""
    if "sector" not in network.agents.columns:
        return np.zeros(len(agents), int), np.ones(1)
    names = as_text(network.agents["sector"][agents])
    count = names.drop_nulls().n_unique()
    codes = (names.rank("dense").cast(pl.Int64) - 1).fill_null(count).to_numpy()
    return codes, np.append(np.full(count, correlation), 1.0)
