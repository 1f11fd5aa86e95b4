"""Taking the exposures and sales that a step removes off the agents' totals.

Otherwise `reconstruct` would lend them to somebody else, and a group's revenue would hold its sales to itself.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from knockon.support.wording import Remarks, listed
from knockon.system.cells import named_numbers
from knockon.system.contents import Contents
from knockon.system.schema import BANK, FIRM
from knockon.system.snapshot import Snapshot, known_short_term, position_key
from knockon.system.table import Table

Removed = Callable[[Snapshot], NDArray[np.float64]]  # the share of each row of a table that goes

_ROUNDING = 1e-3


class Total(NamedTuple):
    """A column of agents, and the rows of another table that it holds."""

    column: str
    side: str
    layers: tuple[str, str] | None = None  # the creditor's and the debtor's; None for any
    table: str = "exposures"


MARKET_TOTALS = (
    Total("interbank_claims", "creditor", (BANK, BANK)),
    Total("interbank_debts", "debtor", (BANK, BANK)),
    Total("loans_to_firms", "creditor", (BANK, FIRM)),
    Total("loans_from_banks", "debtor", (BANK, FIRM)),
)
ALL_TOTALS = (
    *MARKET_TOTALS,
    Total("total_assets", "creditor"),
    Total("debt", "debtor"),
    Total("short_term_liabilities", "debtor"),
)


def held(snapshot: Snapshot, total: Total, share: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each agent, how much of its total is these shares of the rows."""
    amounts = snapshot.tables[total.table].frame["amount"]
    if total.column == "short_term_liabilities":
        amounts = known_short_term(snapshot).fill_null(0.0)
    for side, layer in zip(("creditor", "debtor"), total.layers or (), strict=False):
        share = share * (snapshot.agents["layer"] == layer).to_numpy()[snapshot.positions[side]]
    owners = snapshot.positions[position_key(total.table, total.side)]
    return np.bincount(owners, amounts.to_numpy() * share, snapshot.agents.height).astype(float)


def netted(
    contents: Contents, removed: Mapping[str, Removed], totals: Sequence[Total], remarks: Remarks, step: str
) -> Table:
    """The agents, with each table's removed rows off their totals. Undated agents get dates if the amounts differ."""
    table = contents.tables["agents"]
    if not (totals := [total for total in totals if total.column in table.columns]):
        return table
    frames, short = [], dict[Total, set[str]]()  # for each total that changes, those who have too little of it
    for snapshot in contents.snapshots:
        shares = {name: share_of(snapshot) for name, share_of in removed.items()}
        frame = snapshot.agents.with_columns(
            named_numbers(snapshot.tables["agents"], total.column, remarks) for total in totals
        )
        for total in totals:
            before, amount = frame[total.column], pl.Series(held(snapshot, total, shares[total.table]))
            if ((amount > 0) & before.is_not_null()).any():
                frame = frame.with_columns((before - amount).clip(0).alias(total.column))
                short.setdefault(total, set()).update(frame["id"].filter(before < amount * (1 - _ROUNDING)))
        frames.append(frame)
    if not short:
        return table
    for name in removed:
        if changed := [total.column for total in short if total.table == name]:
            remarks.note(f"{step}: the {name} that go are also taken off {listed(changed)}.")
    for total, ids in short.items():
        if ids:
            remarks.warn(
                f"{step}: {total.column} is less than the {total.table} that come off it, and is set to 0, for "
                f"{listed(sorted(ids))}. Check that it includes them, and is in the same unit."
            )
    if "date" in table.columns:
        return table.with_frame(pl.concat(frames))
    if all(frame.equals(frames[0]) for frame in frames[1:]):
        return table.with_frame(frames[0])
    dated = (
        frame.select(pl.lit(date).alias("date"), pl.all()) for date, frame in zip(contents.dates, frames, strict=True)
    )
    return table.with_frame(pl.concat(dated))


def groups_that_may_lend_within(snapshot: Snapshot, group: pl.Series) -> list[str]:
    """Those with claims on banks at one member and debts to banks at another, beyond their known exposures."""
    claims, debts = MARKET_TOTALS[:2]
    if not {claims.column, debts.column} <= set(snapshot.agents.columns):
        return []
    known = np.ones(snapshot.exposures.height)
    if "estimated" in snapshot.exposures.columns:
        known[snapshot.exposures["estimated"].fill_null(False).to_numpy()] = 0.0
    lends, borrows = (
        (snapshot.agents[total.column] * (1 - _ROUNDING) > pl.Series(held(snapshot, total, known))).fill_null(False)
        for total in (claims, debts)
    )
    members = pl.DataFrame({"group": group, "lends": lends, "borrows": borrows}).filter(lends | borrows).drop_nulls()
    open_ = members.group_by("group").agg(both=pl.col("lends").any() & pl.col("borrows").any() & (pl.len() > 1))
    return open_.filter("both")["group"].to_list()
