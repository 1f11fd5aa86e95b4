"""Whose default hurts most?"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import polars as pl

from knockon.analyses.rank.banks_hurt import banks_table, banks_to_watch, contagion_index
from knockon.analyses.rank.verification import verification_table
from knockon.engine.core.graph import select
from knockon.engine.core.kernel import TIE, Ints
from knockon.engine.many.ranking import follow_watched
from knockon.files.load import Data
from knockon.models.network import Network
from knockon.results.measures.averages import group_columns, identities, yearly_ranks
from knockon.results.measures.caveats import caveats
from knockon.results.measures.pictures import draw_later
from knockon.results.measures.summaries import summary_table
from knockon.results.result import Result
from knockon.running.brief_scenario import FAILURES
from knockon.running.options import SaleOptions
from knockon.running.run import start
from knockon.running.steps import Need, Step, Survey
from knockon.scenarios.error_bands import BandsResult, Sample, Sampling, with_bands
from knockon.scenarios.in_full import channels_table
from knockon.scenarios.ranking import Ranked, RankedShocks
from knockon.support.errors import OptionError
from knockon.support.kinds import (
    Balance,
    Column,
    Columns,
    Count,
    Method,
    PositiveShare,
    Prices,
    Seed,
    Who,
    WholeNumber,
)
from knockon.support.options import parses_options
from knockon.support.wording import Remarks
from knockon.support.workers import Workers
from knockon.system.schema import BANK
from knockon.system.selection import unmatched_whos

_MOST_AGENTS_TRACKED = 3000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RankResult(Result):
    command = "rank"
    scenarios: pl.DataFrame
    receivers: pl.DataFrame | None = None
    yearly: pl.DataFrame | None = None
    channels: pl.DataFrame | None = None
    banks: pl.DataFrame | None = None
    verification: pl.DataFrame | None = None
    summary: pl.DataFrame


@parses_options
def rank(
    system: Data,
    *,
    by: Column | None = None,
    only: Who | None = None,
    level: PositiveShare = 1.0,
    price_shock: Prices | None = None,
    receivers: Columns | None = None,
    verify: Count | None = None,
    samples: WholeNumber | None = None,
    method: Method | None = None,
    balance: Balance | None = None,
    density: PositiveShare | None = None,
    seed: Seed | None = None,
    **options: Unpack[SaleOptions],
) -> RankResult | BandsResult:
    """Whose default hurts most?

    Defaults each agent in turn, and sorts them by the systemic risk that follows.

    Args:
        by: Default groups that share a value in this column, such as sector.
        only: Default only these. All others still take part.
        level: Start each at this stress, the share of its buffer that it loses, instead of in default.
        price_shock: Every scenario starts with the price of this asset down by this share.
        receivers: Also split each risk by this column of those who bear it.
        verify: Run this many scenarios again by the plain rule, the worst among them, and give the largest difference.
        samples, method, balance, density, seed: As for `stress`.
    """
    sampling = Sampling.of(samples, method, balance, density, seed)
    with start(system, options, SaleOptions) as run:
        ranked_shocks = RankedShocks.of(run, by, only, level, price_shock)
        count, columns = ranked_shocks.selection.count(run), group_columns(run.agents, receivers, "--receivers")
        run.workers.advise(
            "take fewer scenarios with --only"
            + ("" if by else " or --by")
            + (", or a smaller --verify" if verify else "")
        )
        if sampling is not None:
            if columns or verify:
                other = "--receivers" if columns else "--verify"
                raise OptionError(f"{other} and --samples do not go together. Leave one out.")
            return with_bands(
                run,
                sampling,
                count,
                partial(_rank_sample, ranked_shocks),
                analysis="rank",
                **ranked_shocks.describe(),
                level=level,
            )
        cells = run.agents.select(list({"layer", *columns})).n_unique() if columns else 0
        run.expect(
            f"Ranking {count:,} scenarios" + (f" for {cells:,} receivers" if columns else ""),
            {"scenarios": (count, 14 + 2 * len(run.layers)), "receivers": (count * cells, 6)},
            "Take one --date at a time, rank fewer with --only or --by, or use fewer --receivers.",
            sums=cells,
        )
        result = run.over_dates(partial(_rank_date, ranked_shocks, columns, verify))
        if by and len(run.dates) > 1:
            result = replace(result, yearly=yearly_ranks(result.scenarios, "scenario", [f"risk_{run.layers[0]}"]))
        return run.finish(
            result, **ranked_shocks.describe(), level=level, receivers=", ".join(columns) or None, verify=verify
        )


def _ranked(ranked_shocks: RankedShocks, columns: list[str], network: Network, workers: Workers) -> tuple[Ranked, Ints]:
    network.unmatched.update(unmatched_whos(network.agents, ranked_shocks.selection.only))
    banks = banks_to_watch(network)
    return Ranked.of(*ranked_shocks.on(network), columns, workers, banks), banks


def _rank_date(
    ranked_shocks: RankedShocks, columns: list[str], verify: int | None, network: Network, workers: Workers
) -> RankResult:
    ranked, banks = _ranked(ranked_shocks, columns, network, workers)
    network = ranked.network
    index = contagion_index(network, ranked.groups, banks, ranked.totals)
    worst = workers.meanwhile(partial(_channels_of_worst, ranked, workers.one_thread()))
    summary, picture = summary_table(network), draw_later(network)
    channels, warnings = worst()
    network.remarks.add(Remarks(warnings))
    hurt = banks_table(network, ranked.groups, banks, ranked.totals)
    verification = None if verify is None else verification_table(ranked, verify, workers)
    if not callable(picture):
        network.let_go()
    ranking = ranked.tables(index)
    return RankResult(
        scenarios=ranking.scenarios,
        receivers=ranking.receivers,
        channels=channels,
        banks=hurt,
        verification=verification,
        summary=summary,
        _picture=picture,
    )


def _channels_of_worst(ranked: Ranked, workers: Workers) -> tuple[pl.DataFrame, list[str]]:
    worst = ranked.worst_in_full(workers)
    return channels_table(ranked.network, worst), caveats(ranked.network, [path for _, path in worst])


def _rank_sample(ranked_shocks: RankedShocks, network: Network, workers: Workers) -> Sample:
    """`agents` lists only those that contagion brings to default."""
    ranked, banks = _ranked(ranked_shocks, [], network, workers)
    network, groups = ranked.network, ranked.groups
    table = ranked.tables(contagion_index(network, groups, banks, ranked.totals)).scenarios
    if network.size > _MOST_AGENTS_TRACKED:
        network.remarks.note(
            f"Each agent's chance of default is found for up to {_MOST_AGENTS_TRACKED:,} agents. Use stress."
        )
        return Sample(table, None)
    cascading = groups.names["scenario"].is_in(table.filter(pl.col("defaults") > 0)["scenario"].implode())
    everyone, scenarios = np.arange(network.size, dtype=np.int32), cascading.arg_true().to_numpy()
    shocks = select(groups.shocks, scenarios, everyone)
    ends = follow_watched(network.dynamics, shocks, network.aggregator.watching(everyone), workers)
    at_start = shocks.matrix(network.size).toarray() + network.dynamics.common >= 1 - TIE
    scenario, agent = np.nonzero(((ends.stress >= 1 - TIE) | ends.illiquid) & ~at_start)
    fallen = identities(network.agents)[agent].select(groups.names["scenario"][scenarios[scenario]], pl.all())
    return Sample(table, fallen.with_columns(defaulted=True))


def _by_sector(survey: Survey) -> Callable[..., Result]:
    return partial(rank, by="sector", receivers="control" if survey.has_columns("control", layer=BANK) else survey.size)


def _can_rank_the_banks(survey: Survey) -> bool:
    """Under the preset that the brief starts from, a bank with no buffer still takes part."""
    has_any = survey.meets(Need.BUFFERS) or survey.layer != BANK or not survey.brief.is_chosen
    return has_any and (survey.meets(Need.EXPOSURES) or "fire_sales" in survey.brief.options)


STUDY = [
    Step(effort=1, needs=(Need.EXPOSURES,)),
    Step(name="sectors", needs=(Need.EXPOSURES, Need.SECTORS), call=_by_sector),
    Step(
        name=FAILURES,
        only_if=_can_rank_the_banks,
        call=lambda survey: partial(rank, only=f"layer={survey.layer}"),
        last_dates=1,
        for_the_brief=True,
    ),
]
