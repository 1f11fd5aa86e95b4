"""One date's supplies and needs, as the arrays that the engine takes."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, indices
from knockon.engine.supply.production import Production, Sales
from knockon.models.balances import column_values, named_agents
from knockon.models.optional_columns import amounts_in, own_column
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted, did_you_mean, quoted, same_goes_for
from knockon.system.contents import Contents
from knockon.system.schema import BANK, ESSENTIAL, NOT_NEEDED, Kind
from knockon.system.snapshot import Snapshot, find_rows, position_key
from knockon.system.table import Table

ANY_LOSS = 1e-12  # the least share of its output that counts as a loss
_ROUNDING = 1e-3  # by which sales may exceed revenue unremarked
_WHY = {
    "sector": "It says which inputs can replace each other",
    "revenue": "It says how much of a firm's sales lie outside these chains",
    "material_costs": "It says how much of a firm's inputs come from outside these chains",
}


def require_supplies(contents: Contents, option: str) -> None:
    contents.require(option, "supplies")
    contents.refuse_misfits("needs")


@dataclass(frozen=True)
class SupplyChain:
    """Its firms are the agents that buy or sell in `supplies`, and any others but banks that have the accounts."""

    snapshot: Snapshot
    table: Table  # the firms
    rows: Ints  # where they are among the snapshot's agents
    production: Production
    sales: Sales
    sectors: pl.Series  # by their number in `production`
    revenue: Floats
    material_costs: Floats

    @staticmethod
    def of(snapshot: Snapshot, is_replaceable: bool, remarks: Remarks) -> "SupplyChain":
        if "supplies" not in snapshot.tables:
            raise DataError("A stop needs a table supplies that fits the agents. `knockon check` says what is amiss.")
        agents, amount = snapshot.tables["agents"], snapshot.tables["supplies"].frame["amount"].to_numpy()
        supplier, buyer = (
            snapshot.positions[position_key("supplies", side)][amount > 0] for side in ("supplier", "buyer")
        )
        trades = np.bincount(np.concatenate([supplier, buyer]), minlength=agents.frame.height) > 0
        _refuse_blanks(agents, "sector", agents.frame[_column(agents, "sector")].is_null().to_numpy() & trades)
        revenue, costs = (_account(snapshot, name, trades, remarks) for name in ("revenue", "material_costs"))
        is_firm = (agents.frame["layer"] != BANK).to_numpy()
        rows = indices(np.flatnonzero(trades | (is_firm & ~np.isnan(revenue + costs))))
        if (idle := is_firm & ~trades & np.isnan(revenue + costs)).any():
            remarks.note(
                f"No output can be lost by {counted(int(idle.sum()), 'agent')} outside supplies with a blank revenue "
                f"or material_costs: {named_agents(agents.frame, idle)}."
            )
        table = agents if len(rows) == len(trades) else agents.with_frame(agents.frame[rows])
        place, revenue, costs = places(rows, len(trades)), revenue[rows], costs[rows]
        sectors = table.frame["sector"].unique().drop_nulls().sort()
        sector = indices(find_rows(table.frame["sector"], sectors).fill_null(len(sectors)).to_numpy())
        supplier, buyer = place[supplier], place[buyer]
        is_essential, is_idle = _needs(snapshot, sectors, sector[supplier], sector[buyer], remarks)
        sales = Sales(supplier, buyer, amount[amount > 0], is_essential, ~is_essential & ~is_idle)
        _tell_if_above(table, "Sales", "revenue", np.bincount(supplier, sales.amount, len(rows)), revenue, remarks)
        _tell_if_above(
            table, "Purchases", "material_costs", np.bincount(buyer, sales.amount, len(rows)), costs, remarks
        )
        production = Production.of(sales, sector, revenue, costs).with_replacement(is_replaceable)
        return SupplyChain(snapshot, table, rows, production, sales, sectors, revenue, costs)

    @property
    def agents(self) -> pl.DataFrame:
        return self.table.frame

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def value_added(self) -> Floats:
        """What a year's output earns. A firm that does not cover its materials gains nothing by stopping."""
        return np.maximum(self.revenue - self.material_costs, 0.0)

    def as_shares(self, output: Floats) -> Floats:
        """Of all the sales between firms."""
        return output / (self.production.output.sum() or 1.0)

    def breaking_points(self, is_gone: Mask, added: Floats | float, remarks: Remarks) -> Floats:
        """The share of a year's output whose loss takes each firm's equity, or its working capital. Capital that is
        `added` is paid in cash, so it raises both."""
        equity, buffer = (column_values(self.table, name) for name in ("equity", "buffer"))
        amount = np.where(lacking := np.isnan(equity) & ~np.isnan(buffer), buffer, equity)
        if lacking.any():
            firms = counted(int(lacking.sum()), "firm")
            remarks.note(f"For {firms} with no equity, lost profit is set against the column buffer.")
        if column := own_column(self.table, "working_capital"):
            amount = np.fmin(amount, amounts_in(self.table, column, self.snapshot, remarks, Kind.NUMBER))
        amount = amount + added
        if (unknown := np.isnan(amount) & ~is_gone).any():
            remarks.warn(
                f"Lost output cannot bring down {counted(int(unknown.sum()), 'firm')} with no figure for equity or "
                f"working_capital: {named_agents(self.agents, unknown)}."
            )
        if (bare := (amount <= 0) & ~is_gone & (self.value_added > 0)).any():
            remarks.warn(
                f"Any loss of output, however small, brings down {counted(int(bare.sum()), 'firm')} whose equity or "
                f"working_capital is zero or less: {named_agents(self.agents, bare)}. Make working_capital blank for a "
                "firm that can borrow what it lacks. With --buffer firm=equity, one that has no equity is gone before "
                "any shock instead.",
                doubts_amounts=True,
            )
        can_fall = (self.value_added > 0) & ~np.isnan(amount) & ~is_gone
        point = np.divide(amount, self.value_added, out=np.full(self.size, np.inf), where=can_fall)
        return np.maximum(point * (1 - TIE), ANY_LOSS)


def _column(agents: Table, name: str) -> str:
    if (column := own_column(agents, name)) is None:
        raise DataError(
            f"{agents.name} has no column {quoted(name)}, which supply chains need. {_WHY[name]}."
            f"{did_you_mean(name, agents.columns)} Add it for every firm that is in supplies."
        )
    return column


def _account(snapshot: Snapshot, name: str, trades: Mask, remarks: Remarks) -> Floats:
    agents = snapshot.tables["agents"]
    amounts = amounts_in(agents, _column(agents, name), snapshot, remarks)
    _refuse_blanks(agents, name, np.isnan(amounts) & trades)
    return amounts


def _refuse_blanks(agents: Table, name: str, is_blank: Mask) -> None:
    if is_blank.any():
        row = int(is_blank.argmax())
        raise DataError(
            f"{agents.place(row)}: {name} is blank for {quoted(agents.frame['id'][row])}, which is in supplies. "
            f"{_WHY[name]}. Fill it in, or leave the firm out with the step drop."
            + same_goes_for(int(is_blank.sum()) - 1, "row")
        )


def _needs(snapshot: Snapshot, sectors: pl.Series, input: Ints, user: Ints, remarks: Remarks) -> tuple[Mask, Mask]:
    """For each sale, whether it is essential to its buyer, and whether it is not needed at all."""
    if (needs := snapshot.tables.get("needs")) is None:
        remarks.note("There is no table needs, so every input is ordinary, and none can stop a buyer by itself.")
        return np.zeros(len(input), np.bool_), np.zeros(len(input), np.bool_)
    if needs.frame.is_empty():
        remarks.warn(f"{needs.name} has no rows, so every input is ordinary.")
    listed = [find_rows(needs.frame[side], sectors).cast(pl.Int64) for side in ("input", "sector")]
    keys, wanted = listed[0] * len(sectors) + listed[1], pl.Series(input.astype(np.int64) * len(sectors) + user)
    is_essential, is_idle = (
        wanted.is_in(keys.filter(needs.frame["need"] == need).drop_nulls().implode()).to_numpy()
        for need in (ESSENTIAL, NOT_NEEDED)
    )
    return is_essential, is_idle


def _tell_if_above(
    firms: Table, what: str, column: str, in_supplies: np.ndarray, given: Floats, remarks: Remarks
) -> None:
    if (above := in_supplies > given * (1 + _ROUNDING)).any():
        first = int(above.argmax())
        remarks.warn(
            f"{what} in supplies are above {column} for {counted(int(above.sum()), 'firm')}, and are used in its place "
            f"to spread lost output: {named_agents(firms.frame, above)}. The first is in {firms.place(first)}, with "
            f"{in_supplies[first]:,.6g} against {given[first]:,.6g}. Check that both are for one year, in one unit."
        )
