"""Whose default hurts most?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.analyses.averages import group_columns, identities, yearly_ranks
from knockon.analyses.bands import BandsResult, Sampling, with_bands
from knockon.analyses.groups import Groups, Receivers
from knockon.analyses.measures import scenarios_table, summary_table
from knockon.analyses.picture import draw_later
from knockon.analyses.result import Result
from knockon.analyses.run import Options, Run, stack_all, start
from knockon.engine.core.graph import select
from knockon.engine.core.kernel import TIE, Floats, Ints
from knockon.engine.core.outcomes import Meter
from knockon.engine.many.ranking import run_scenarios
from knockon.files.reading.load import Data
from knockon.models.network import Network
from knockon.models.shocks import tell_idle
from knockon.networks.reconstruct import Balance, Method
from knockon.support.errors import OptionError
from knockon.support.workers import Workers
from knockon.system.selection import Who, as_list, idle_whos, matches_any, require_column, require_matches

_MOST_AGENTS_TRACKED = 3000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RankResult(Result):
    command = "rank"
    scenarios: pl.DataFrame
    receivers: pl.DataFrame | None = None
    yearly: pl.DataFrame | None = None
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
    receivers: str | Sequence[str] | None = None,
    samples: int | None = None,
    method: Method | None = None,
    balance: Balance | None = None,
    density: float | None = None,
    seed: int | None = None,
    **options: Unpack[Options],
) -> RankResult | BandsResult:
    """Default each agent in turn, and sort them by the systemic risk that follows.

    Args:
        system: A System, or a path to load one from.
        by: Default each group of agents that share a value in this column instead.
        only: Rank only these agents. All others still take part.
        receivers: Also split each risk by this column, or these, of the agents that bear it.
        samples: Give error bands over so many networks, reconstructed from the agents' totals.
        method: As for `reconstruct`, like the next three; `fitness` by default.
        balance: What to do if claims and debts differ widely.
        density: For `fitness`, the share of pairs that have a link.
        seed: Seeds the networks.
        **options: The model, its options, and where to run; see docs/python.md.
    """
    sampling = Sampling.of(samples, method=method, balance=balance, density=density, seed=seed)
    with start(system, options) as run:
        selection, columns = Selection.of(run, by, only), group_columns(run, receivers, "--receivers")
        count = selection.count(run)
        if sampling is not None:
            if columns:
                raise OptionError("--receivers and --samples do not go together. Leave one out.")
            return with_bands(run, sampling, count, _rank_sample, selection, analysis="rank", **selection._asdict())
        cells = run.agents.select(list({"layer", *columns})).n_unique() if columns else 0
        run.expect(
            f"Ranking {count:,} scenarios" + (f" for {cells:,} receivers" if columns else ""),
            {"scenarios": (count, 10 + len(run.layers)), "receivers": (count * cells, 6)},
            "Take one --date at a time, rank fewer with --only or --by, or use fewer --receivers.",
            readings=cells,
        )
        parts = run.over_dates(_rank_date, (selection, columns))
        tell_idle([part.output["idle"] for part in parts], run.dates, run.remarks)
        tables = stack_all(parts, RankResult)
        if selection.by and len(run.dates) > 1:
            tables["yearly"] = yearly_ranks(tables["scenarios"], "scenario", [f"risk_{run.layers[0]}"])
        return RankResult(**tables, _record=run.record(**selection._asdict(), receivers=", ".join(columns) or None))


def _rank_date(network: Network, settings: tuple[Selection, list[str]], workers: Workers) -> dict[str, Any]:
    return {**rank_tables(network, *settings, workers), "summary": summary_table(network), "draw": draw_later(network)}


def _rank_sample(network: Network, selection: Selection, workers: Workers) -> dict[str, Any]:
    """`agents` lists only those that contagion brings to default."""
    tables, groups = rank_tables(network, selection, [], workers), Groups.of(network, *selection)
    if network.size > _MOST_AGENTS_TRACKED:
        network.remarks.note(
            f"Each agent's chance of default is found for up to {_MOST_AGENTS_TRACKED:,} agents. Use stress."
        )
        return {**tables, "agents": None}
    cascading = groups.names["scenario"].is_in(tables["scenarios"].filter(pl.col("defaults") > 0)["scenario"].implode())
    everyone, scenarios = np.arange(network.size, dtype=np.int32), cascading.arg_true().to_numpy()
    shocks, each = (
        select(groups.shocks, scenarios, everyone),
        Meter(everyone, np.ones(network.size), network.buffer, network.size + 1),
    )
    added = run_scenarios(network.dynamics, shocks, each, workers).readings[:, :-1]
    scenario, agent = np.nonzero(added >= 1 - TIE)
    fallen = identities(network.agents)[agent].select(groups.names["scenario"][scenarios[scenario]], pl.all())
    return {**tables, "agents": fallen.with_columns(defaulted=True)}


def rank_tables(network: Network, selection: Selection, columns: list[str], workers: Workers) -> dict[str, Any]:
    groups = Groups.of(network, *selection)
    receivers = Receivers.of(network, columns) if columns else None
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
        "idle": idle_whos(network.agents, selection.only),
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
