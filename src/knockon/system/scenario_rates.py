"""A scenario's default rates, growth in risk-weighted assets and stops. Unlike amounts, they never add up."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted, same_goes_for
from knockon.system.members import Members
from knockon.system.schema import BANK, RATES
from knockon.system.table import Table

_HIGH_MEDIAN = 0.25


def rates_in(table: Table) -> list[str]:
    return [name for name in RATES if name in table.columns and table.frame[name].count()]


def check_rates(table: Table, moment: list[str], agents: pl.DataFrame, remarks: Remarks) -> None:
    """`moment` has the columns that tell one scenario and year from another, and `agents` are of one date."""
    for name in rates_in(table):
        stated = table.with_frame(table.frame.drop_nulls(name))
        _refuse_repeats(stated, name, moment)
        members = Members(stated.frame["who"], agents)
        if name == "default_rate":
            refuse_default_rates_of_banks(stated, members, agents)
            _tell_if_in_percent(stated, remarks)
        if members.matrix[~members.is_id].sum(axis=0).max(initial=0) > 1:
            for rows in stated.frame.partition_by(moment, maintain_order=True):
                rate_of_each(stated.with_frame(rows), name, members, agents)


def refuse_default_rates_of_banks(rows: Table, members: Members, agents: pl.DataFrame) -> None:
    is_bank, places = (agents["layer"] == BANK).to_numpy(), members.places(rows.frame["who"])
    has_bank = pl.Series((members.matrix @ is_bank)[places] > 0) & (rows.frame["default_rate"] > 0)
    for row in has_bank.arg_true().head(1):
        bank = next(agent for agent in members.matrix[[places[row]]].indices if is_bank[agent])
        whose = "is a bank" if members.is_id[places[row]] else f"includes the bank {quoted(agents['id'][int(bank)])}"
        rows.refuse(
            has_bank,
            "default_rate",
            f"is for {quoted(rows.frame['who'][row])}, which {whose}. A default rate is the share of a borrower's "
            "debts that go bad. Give it for the borrowers, as with layer=firm or a sector, or give the bank a loss.",
        )


def rate_of_each(rows: Table, name: str, members: Members, agents: pl.DataFrame) -> NDArray[np.float64]:
    """From the rows of one scenario and year. An id wins over a group, and one whom no row means has 0."""
    rows = rows.with_frame(rows.frame.drop_nulls(name))
    places, values = members.places(rows.frame["who"]), rows.frame[name].to_numpy()
    meant, is_id = members.matrix[places], members.is_id[places]
    agent, row = meant.indices, np.repeat(np.arange(len(places), dtype=np.int32), np.diff(meant.indptr))
    winner = np.full(agents.height, -1, np.int32)
    winner[agent] = row
    by_id = meant.indptr[:-1][is_id]
    winner[agent[by_id]] = row[by_id]
    overruled = np.flatnonzero(winner[agent] != row)
    loser, kept = row[overruled], winner[agent[overruled]]
    for at in np.flatnonzero((values[loser] != values[kept]) & (is_id[loser] == is_id[kept]))[:1]:
        first, second = (
            f"{rows.place(int(each))} gives {quoted(rows.frame['who'][int(each)])} the {name} {values[each]:.15g}"
            for each in sorted((loser[at], kept[at]))
        )
        raise DataError(
            f"{first}, but {second}, and {quoted(agents['id'][int(agent[overruled[at]])])} is in both. "
            "Use groups that do not overlap, or give such an agent a row of its own."
        )
    return np.append(values, 0.0)[winner]


def _refuse_repeats(rows: Table, name: str, moment: list[str]) -> None:
    keys = [*moment, "who"]
    marks = rows.frame.with_row_index("__at").select(
        first=pl.col("__at").first().over(keys),
        is_again=~pl.struct(keys).is_first_distinct() & (pl.col(name) != 0).any().over(keys),
    )
    for row in (again := marks["is_again"].arg_true()).head(1):
        year = next((rows.frame[key][row] for key in moment if key.startswith("year")), None)
        raise DataError(
            f"{rows.place(row)} gives {quoted(rows.frame['who'][row])} a second {name}"
            f"{f' for the year {year}' if year else ''}, after {rows.place(marks['first'][row])}. Rates do not add up. "
            f"{'Correct the year' if year else 'Give each its year'}, or remove one."
            + same_goes_for(len(again) - 1, "row")
        )


def _tell_if_in_percent(rows: Table, remarks: Remarks) -> None:
    rates = rows.frame["default_rate"].filter(rows.frame["default_rate"].is_between(0, 1, "none")).to_numpy()
    if len(np.unique(rates)) > 2 and (median := np.median(rates)) > _HIGH_MEDIAN:
        setting = rows.or_set("scale = { default_rate = 0.01 }")
        remarks.warn(
            f"{rows.name}: half of default_rate is {median:.3g} or more, which is read as {median:.0%} of all debts. "
            f"If the column is in percent, put (%) after its header{setting}",
            doubts_amounts=True,
        )
