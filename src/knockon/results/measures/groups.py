"""Agents grouped by a column: as scenarios, and as receivers of stress."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, floats, indices
from knockon.engine.core.outcomes import Aggregator
from knockon.models.network import Network
from knockon.support.wording import Remarks, counted
from knockon.system.selection import matches_any
from knockon.system.snapshot import find_rows
from knockon.system.text import as_text


@dataclass(frozen=True)
class Groups:
    """One scenario for each agent or group, in which its members default. They are in order of name, so that the order
    of the input's rows settles no tie."""

    names: dict[str, pl.Series]  # `scenario`, and `name` where known
    shocks: Rows

    @staticmethod
    def of(network: Network, by: str | None, only: list[str], level: float = 1.0) -> "Groups":
        groups = Groups.among(network.agents, by, only, level, network.remarks)
        levels = network.of_what_is_left(groups.shocks.values, groups.shocks.columns)
        return Groups(groups.names, groups.shocks._replace(values=levels))

    @staticmethod
    def among(agents: pl.DataFrame, by: str | None, only: list[str], level: float, remarks: Remarks) -> "Groups":
        chosen: Mask = matches_any(agents, only).to_numpy() if only else np.ones(agents.height, np.bool_)
        if by is None or by == "id":
            members = indices(np.flatnonzero(chosen))
            named = agents.select(name for name in ("id", "name") if name in agents.columns)
            named = (named[members] if only else named).rename({"id": "scenario"})
            if not named["scenario"].is_sorted():
                order = named["scenario"].arg_sort()
                named, members = named[order], members[order.to_numpy()]
            return Groups(named.to_dict(), Rows.one_each(members, float(level)))
        names, group = group_codes(agents[by], chosen)
        if blank := int((chosen & (group < 0)).sum()):
            remarks.note(f"{by} is blank for {counted(blank, 'agent')}, which form no group.")
        members = np.flatnonzero(group >= 0)
        members = members[np.argsort(group[members], kind="stable")]
        starts = np.concatenate([[0], np.bincount(group[members], minlength=len(names)).cumsum()])
        shocks = Rows(indices(starts), indices(members), np.full(len(members), float(level)))
        return Groups({"scenario": names.alias("scenario")}, shocks)

    @property
    def count(self) -> int:
        return len(self.shocks.starts) - 1


def at_levels(groups: Rows, levels: Floats) -> Rows:
    """One scenario for each group and each of its levels, given as groups × levels."""
    everyone, group = np.arange(groups.columns.max(initial=0) + 1, dtype=np.int32), np.arange(len(levels))
    shocks = select(groups, np.where(levels > 0, group[:, None], -1).ravel(), everyone)
    return shocks._replace(values=floats(levels.ravel().repeat(np.diff(shocks.starts))))


def crossed(agents: pl.DataFrame, columns: Sequence[str]) -> pl.Series:
    """Each agent's values in these columns, as one text."""
    values = pl.DataFrame([as_text(agents[column]) for column in dict.fromkeys(columns)])
    if values.width == 1:
        return values.to_series()
    return as_text(values.select(pl.concat_str(pl.all(), separator=", ", ignore_nulls=True)).to_series())


def group_codes(column: pl.Series, chosen: Mask | None = None) -> tuple[pl.Series, Ints]:
    """The distinct values in order, and each agent's position among them, or -1."""
    values = as_text(column)
    names = (values if chosen is None else values.filter(chosen)).drop_nulls().unique().sort()
    codes = find_rows(values, names).cast(pl.Int32).fill_null(-1).to_numpy()
    return names, codes if chosen is None else np.where(chosen, codes, -1)


@dataclass(frozen=True)
class Receivers:
    """Cells of agents that share a layer and a value. Agents blank in the column are a cell too, so risks add up."""

    cells: pl.DataFrame  # `layer` and `receiver`
    layer: Ints  # of each cell
    aggregator: Aggregator

    @staticmethod
    def of(network: Network, columns: Sequence[str]) -> "Receivers":
        names, group = group_codes(crossed(network.agents, columns))
        key = network.layer.astype(np.int64) * (len(names) + 1) + np.where(group < 0, len(names), group)
        used = np.bincount(key) > 0
        layer, value = np.divmod(np.flatnonzero(used), len(names) + 1)
        cells = pl.DataFrame(
            {"layer": pl.Series(network.layers).gather(layer), "receiver": names.extend_constant(None, 1).gather(value)}
        )
        cell = indices((used.cumsum() - 1)[key])
        return Receivers(cells, layer, network.aggregator.by_cell(cell, cells.height))
