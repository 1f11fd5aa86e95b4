"""Whose default hurts most?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import polars as pl

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import TIE
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.many.ranking import run_scenarios
from knockon.files.reading.load import Data
from knockon.models.network import Network
from knockon.models.shocks import tell_idle
from knockon.networks.reconstruct import Balance, Method
from knockon.running.averages import group_columns, identities, yearly_ranks
from knockon.running.groups import Groups
from knockon.running.measures import summary_table
from knockon.running.picture import draw_later
from knockon.running.ranking import Selection, rank_tables
from knockon.running.result import Result
from knockon.running.run import Options, stack_all, start
from knockon.running.sampling import BandsResult, Sampling, with_bands
from knockon.support.errors import OptionError
from knockon.support.options import Who
from knockon.support.workers import Workers

_MOST_AGENTS_TRACKED = 3000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RankResult(Result):
    command = "rank"
    scenarios: pl.DataFrame
    receivers: pl.DataFrame | None = None
    yearly: pl.DataFrame | None = None
    summary: pl.DataFrame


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
            sums=cells,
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
        Aggregator(everyone, np.ones(network.size), network.buffer, network.size + 1),
    )
    added = run_scenarios(network.dynamics, shocks, each, workers).sums[:, :-1]
    scenario, agent = np.nonzero(added >= 1 - TIE)
    fallen = identities(network.agents)[agent].select(groups.names["scenario"][scenarios[scenario]], pl.all())
    return {**tables, "agents": fallen.with_columns(defaulted=True)}
