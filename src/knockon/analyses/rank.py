"""Whose default hurts most?"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.analyses.groups import Groups, Receivers
from knockon.analyses.measures import scenarios_table, summary_table
from knockon.analyses.picture import draw_later
from knockon.analyses.result import Result
from knockon.analyses.run import Data, Options, Run, stack_dates, start
from knockon.engine.kernel import Floats, Ints
from knockon.engine.ranking import run_scenarios
from knockon.engine.workers import Workers
from knockon.errors import OptionError
from knockon.models.network import Network
from knockon.models.shocks import tell_idle
from knockon.system.selection import Who, as_list, idle_whos, matches_any, require_column, require_matches


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RankResult(Result):
    command = "rank"
    scenarios: pl.DataFrame
    receivers: pl.DataFrame | None = None
    summary: pl.DataFrame


class Selection(NamedTuple):
    """Whose defaults are the scenarios."""

    by: str | None
    only: list[str]

    @staticmethod
    def of(run: Run, by: str | None, only: Who | None) -> "Selection":
        selection = Selection(by and require_column(run.agents, by, "--by"), as_list(only))
        require_matches(run.agents, selection.only, "--only")
        if selection.count(run) == 0:
            raise OptionError(f"--by: {by} is blank for every agent that could be ranked. Choose another column.")
        return selection

    def count(self, run: Run) -> int:
        """Scenarios over all dates, before any agent is dropped."""
        total = 0
        for snapshot in run.snapshots:
            agents = snapshot.agents.select(self.by or "id").to_series()
            if self.only or run.model.layers:
                chosen = snapshot.agents["layer"].is_in(run.layers)
                agents = agents.filter(chosen & matches_any(snapshot.agents, self.only) if self.only else chosen)
            total += agents.drop_nulls().n_unique() if self.by else len(agents)
        return total or (self.by is None)


def rank(
    system: Data,
    *,
    by: str | None = None,
    only: Who | None = None,
    receivers: str | None = None,
    **options: Unpack[Options],
) -> RankResult:
    """Default each agent in turn, and sort them by the systemic risk that follows.

    Args:
        system: A System, or a path to load one from.
        by: Default each group of agents that share a value in this column instead.
        only: Rank only these agents. All others still take part.
        receivers: Also split each risk by this column of the agents that bear it.
        **options: The model, its options, and where to run; see docs/python.md.
    """
    with start(system, options) as run:
        selection = Selection.of(run, by, only)
        receivers = receivers and require_column(run.agents, receivers, "--receivers")
        cells = run.agents.select("layer", *{receivers} - {"layer"}).n_unique() if receivers else 0
        count = selection.count(run)
        run.expect(
            f"Ranking {count:,} scenarios" + (f" for {cells:,} receivers" if receivers else ""),
            {"scenarios": (count, 10 + len(run.layers)), "receivers": (count * cells, 6)},
            "Take one --date at a time, rank fewer with --only or --by, or use fewer --receivers.",
            readings=cells,
        )
        parts = run.over_dates(_rank_date, (selection, receivers, run.dates[-1]))
        tell_idle([part.output["idle"] for part in parts], run.dates, run.remarks)
        return RankResult(
            scenarios=stack_dates(parts, "scenarios"),
            receivers=stack_dates(parts, "receivers") if receivers else None,
            summary=stack_dates(parts, "summary"),
            _record=run.record(by=selection.by, only=selection.only, receivers=receivers),
            _draw=parts[-1].output["draw"],
        )


def _rank_date(network: Network, settings: tuple[Selection, str | None, Any], workers: Workers) -> dict[str, Any]:
    selection, column, last_date = settings
    groups = Groups.of(network, *selection)
    receivers = Receivers.of(network, column) if column else None
    totals = run_scenarios(network.dynamics, groups.shocks, receivers.meter if receivers else network.meter, workers)
    readings = totals.readings
    if receivers:
        by_layer = [readings[:, :-1][:, receivers.layer == code].sum(axis=1) for code in range(len(network.layers))]
        readings = np.column_stack([*by_layer, readings[:, -1]])
    status = pl.Series(["stopped", "converged"]).gather(totals.converged.astype(np.uint32))
    table = scenarios_table(network, groups.names, totals.direct, totals.first_round, readings, totals.defaults, status)
    order = worst_first(table)
    return {
        "scenarios": table[order],
        "receivers": receivers and _receivers_table(receivers, table["scenario"], totals.readings, readings, order),
        "summary": summary_table(network),
        "idle": idle_whos(network.agents, selection.only),
        "draw": draw_later(network) if network.date == last_date else None,
    }


def worst_first(table: pl.DataFrame, column: str = "systemic_risk") -> Ints:
    """Ties go by id, so that the order of the input's rows plays no part. Only ties pay for comparing text."""
    risk = table[column].to_numpy()
    order = np.argsort(-risk)
    same = risk[order][1:] == risk[order][:-1]
    if len(tied := np.flatnonzero(np.concatenate([same, [False]]) | np.concatenate([[False], same]))):
        ties = table.select(column, "scenario")[order[tied]].with_columns(row=order[tied])
        order[tied] = ties.sort(column, "scenario", descending=[True, False])["row"].to_numpy()
    return order


def _receivers_table(
    receivers: Receivers, names: pl.Series, cells: Floats, layers: Floats, order: Ints
) -> pl.DataFrame:
    risk, whole = cells[order, :-1], layers[order][:, receivers.layer]
    with np.errstate(invalid="ignore"):
        share = risk / whole
    each = np.tile(np.arange(receivers.cells.height, dtype=np.uint32), len(order))
    columns = {
        "scenario": names.gather(order.astype(np.uint32).repeat(receivers.cells.height)),
        **receivers.cells[each].to_dict(),
    }
    return pl.DataFrame({**columns, "risk": risk.ravel(), "share": share.ravel()}, nan_to_null=True)
