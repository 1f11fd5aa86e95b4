"""Losses that show only on a sale, as each agent's haircut."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Mask
from knockon.models.balances import column_values, named_agents
from knockon.models.cash import runnable_of
from knockon.models.curves import Pricing, Shift, book_gains
from knockon.models.optional_columns import amounts_in, own_column
from knockon.models.portfolios import holders_in
from knockon.support.errors import DataError
from knockon.support.wording import Remarks
from knockon.system.snapshot import Snapshot
from knockon.system.table import Table


class Hidden(NamedTuple):
    """Of one date's agents."""

    loss: Floats  # NaN with no rate move
    haircut: Floats  # likewise
    runnable: Floats
    saleable: Floats  # NaN where there is no known limit
    in_market: Floats  # the part of that which fire sales would sell first

    @staticmethod
    def of(snapshot: Snapshot, move: tuple[Shift, Pricing] | None, has_market: bool, remarks: Remarks) -> "Hidden":
        agents = snapshot.tables["agents"]
        runnable, size = runnable_of(agents, snapshot, Remarks()), agents.frame.height
        surplus, given = (_amounts(snapshot, name, remarks) for name in ("liquidity_surplus", "saleable_assets"))
        rest = np.maximum(column_values(agents, "total_assets") - np.nan_to_num(surplus), 0.0)
        saleable, in_market = np.where(np.isnan(given), rest, given), np.zeros(size)
        if (np.isnan(given) & ~np.isnan(rest) & (runnable > 0)).any():
            remarks.note("Where there is no saleable_assets, all of total_assets but liquidity_surplus can be sold.")
        if has_market:
            held = np.bincount(holders_in(snapshot), snapshot.tables["holdings"].frame["amount"].to_numpy(), size)
            in_market = np.where(np.isnan(given), np.fmin(held, rest), 0.0)
        if move is None:
            return Hidden(np.full(size, np.nan), np.full(size, np.nan), runnable, saleable, in_market)
        loss = 0.0 - book_gains(snapshot, [move[0]], move[1], np.arange(size), remarks)[0]
        _check(agents, loss, saleable, runnable > 0, remarks)
        haircut = np.divide(loss, saleable, out=np.zeros(size), where=saleable > 0).clip(0.0, 1.0)
        return Hidden(loss, haircut, runnable, saleable, in_market)

    def in_columns(self, snapshot: Snapshot) -> Snapshot:
        """As the channel reads them."""
        agents, figures = snapshot.tables["agents"], {"saleable_assets": self.saleable - self.in_market}
        figures |= {} if np.isnan(self.haircut).all() else {"haircut": self.haircut}
        frame = agents.frame.drop(filter(None, (own_column(agents, name) for name in figures)))
        frame = frame.with_columns(pl.Series(name, values, nan_to_null=True) for name, values in figures.items())
        return replace(snapshot, tables={**snapshot.tables, "agents": agents.with_frame(frame)})


def _amounts(snapshot: Snapshot, name: str, remarks: Remarks) -> Floats:
    agents = snapshot.tables["agents"]
    if (column := own_column(agents, name)) is None:
        return np.full(agents.frame.height, np.nan)
    return amounts_in(agents, column, snapshot, remarks)


def _check(agents: Table, loss: Floats, saleable: Floats, may_run: Mask, remarks: Remarks) -> None:
    if (unknown := np.isnan(saleable) & (loss > 0) & may_run).any():
        raise DataError(
            f"{agents.place(int(unknown.argmax()))}: there is no total_assets or saleable_assets for "
            f"{named_agents(agents.frame, unknown)}, so the hidden loss cannot be made a haircut. Fill one in."
        )
    if (past := (loss > saleable) & may_run).any():
        remarks.warn(
            f"The hidden loss is more than all that can be sold, so a sale brings nothing, for "
            f"{named_agents(agents.frame, past)}. Check that trading_book is in the unit of the agents' amounts."
        )
    if own_column(agents, "haircut") is not None:
        remarks.note("The column haircut is not used, since the rate move sets each haircut.")
