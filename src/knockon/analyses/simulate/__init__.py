"""How likely, and how bad? The distribution of the banks' losses over a year of random defaults."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.analyses.simulate.draws import Draws
from knockon.engine.chance.strata import Strata
from knockon.engine.core.kernel import Ints
from knockon.files.load import Data
from knockon.models.chances import Odds
from knockon.models.network import Network
from knockon.models.shocks import Shocks, starting_from
from knockon.results.measures.averages import identities
from knockon.results.measures.groups import group_codes
from knockon.results.measures.summaries import NOT_THE_LIMIT, summary_table
from knockon.results.result import Result
from knockon.running.given_shocks import one_shock_if_any
from knockon.running.options import StressOptions
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.support.errors import DataError, OptionError
from knockon.support.kinds import (
    Column,
    Levels,
    Seed,
    Share,
    ShareOrColumn,
    Who,
    WholeNumber,
)
from knockon.support.options import parses_options
from knockon.support.validation import require_count
from knockon.support.wording import counted, listed
from knockon.support.workers import Workers
from knockon.system.schema import BANK
from knockon.system.selection import as_list, require_column, require_matches

_FEWEST_IN_A_TAIL = 20
_MOST_SOURCES = 200


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SimulateResult(Result):
    command = "simulate"
    distribution: pl.DataFrame
    banks: pl.DataFrame
    sources: pl.DataFrame | None = None
    draws: pl.DataFrame
    summary: pl.DataFrame


class _Settings(NamedTuple):
    odds: Odds
    draws: int
    levels: list[float]
    by: str | None
    seed: int


@parses_options
def simulate(
    system: Data,
    *,
    pd: ShareOrColumn = "pd",
    correlation: ShareOrColumn | None = None,
    sector_correlation: Share = 0.5,
    pooled: Who | None = None,
    draws: WholeNumber = 10_000,
    levels: Levels = (0.95, 0.99, 0.999),
    by: Column | None = None,
    seed: Seed = 0,
    **options: Unpack[StressOptions],
) -> SimulateResult:
    """How large is the loss in one year out of a hundred, and how much of it is contagion?

    Draws years of correlated defaults, and follows each through the network. Any shock that is given is one scenario
    that comes on top of every draw.

    Args:
        pd: The chance of default in a year: one for all firms, or a column of the agents.
        correlation: How far an agent's fortunes follow its sector's, or a column of those. By default, as in Basel's
            formula for corporate exposures.
        sector_correlation: How far the sectors move together.
        pooled: Each of these stands for many small borrowers, as an industry does.
        draws: The number of years to draw.
        levels: Those of the value at risk and the expected shortfall.
        by: Also find what each value of this column, such as sector, adds to the tail.
        seed: Seeds the draws.
    """
    require_count(draws, "--draws", 10)
    odds = Odds(pd, correlation, sector_correlation, as_list(pooled))
    with start(system, options, StressOptions) as run:
        run.workers.advise("take fewer --draws" + (", or leave out --by" if by else ""))
        require_matches(run.agents, odds.pooled, "--pooled")
        by = None if by is None else require_column(run.agents, by, "--by")
        settings, run.seed = _Settings(odds, draws, list(levels), by, seed), seed
        run.expect(
            f"{draws:,} draws", {"draws": (draws * len(run.dates), 10)}, "Use fewer --draws, or take one --date."
        )
        shocks = one_shock_if_any(run, options, "simulate")
        result = run.over_dates(partial(_simulate_date, settings, shocks))
        own = {**odds._asdict(), "draws": settings.draws, "levels": settings.levels, "by": by}
        return run.finish(result, **own, **(shocks.describe() if shocks else {}))


def _simulate_date(settings: _Settings, shocks: Shocks | None, network: Network, workers: Workers) -> SimulateResult:
    network, banks = starting_from(shocks, network, "simulate"), np.flatnonzero(network.inside(BANK))
    if len(banks) == 0:
        raise DataError(
            'simulate finds the losses of the layer "bank", and nobody in it has a buffer. '
            "Run check to see who is left out, and why."
        )
    if not network.failed[banks].all():  # those that have failed already would head every list
        banks = banks[~network.failed[banks]]
    (chances, shared), highest = settings.odds.on(network), settings.levels[-1]
    groups = None if settings.by is None else _groups(network, settings.by, chances.agents)
    strata = Strata.of(settings.draws, 1 - highest)
    draws = Draws.of(network, banks, chances, shared, strata, settings.seed, workers)
    _tell_doubts(network, draws, settings.levels)
    figures = draws.figures._asdict()
    del figures["stopped"]
    of_banks = (
        identities(network.agents)[banks]
        .drop("layer")
        .with_columns(
            default_chance=draws.default_chance,
            contagious=draws.contagious,
            es_contribution=draws.contributions(highest),
        )
    )
    return SimulateResult(
        distribution=_distribution(draws, settings.levels),
        banks=of_banks.sort(-pl.col("es_contribution"), "id"),
        sources=None if groups is None else _sources(draws, *groups, highest),
        draws=pl.DataFrame({"draw": np.arange(1, settings.draws + 1), "weight": strata.weights, **figures}),
        summary=summary_table(network),
    )


def _distribution(draws: Draws, levels: list[float]) -> pl.DataFrame:
    strata, loss = draws.strata, draws.figures.loss
    samples = draws.figures.first_round, loss, loss - draws.figures.contagion_loss
    estimates = [("mean", None, list(map(strata.mean, samples)))] + [
        (name, level, [measure(sample, level) for sample in samples])
        for name, measure in (("var", strata.value_at_risk), ("es", strata.shortfall))
        for level in levels
    ]
    rows = [
        (name, level, first.value, *whole, first.error, alone.value) for name, level, (first, whole, alone) in estimates
    ]
    figures = dict.fromkeys(
        ("level", "first_round", "loss", "standard_error", "first_round_error", "without_contagion"), pl.Float64
    )
    return pl.DataFrame(rows, {"measure": pl.String, **figures}, orient="row")


def _groups(network: Network, by: str, defaulters: Ints) -> tuple[pl.Series, Ints]:
    names, group = group_codes(network.agents[by], np.isin(np.arange(network.size), defaulters))
    if len(names) > _MOST_SOURCES:
        raise OptionError(
            f"--by {by} has {len(names):,} values, and the tail is solved again for each. "
            f"Choose a column with at most {_MOST_SOURCES}."
        )
    if blank := int((group[defaulters] < 0).sum()):
        network.remarks.note(f"{by} is blank for {counted(blank, 'agent')} with a pd. No group has those defaults.")
    return names, group


def _sources(draws: Draws, names: pl.Series, group: Ints, level: float) -> pl.DataFrame:
    whole = draws.strata.shortfall(draws.figures.loss, level).value
    without = [draws.strata.shortfall(losses, level).value for losses in draws.without_each(group, len(names), level)]
    table = pl.DataFrame({"group": names, "es_without": pl.Series(without, dtype=pl.Float64)})
    fall = whole - pl.col("es_without")
    table = table.select(
        "group", es_fall=pl.when(fall.abs() > 1e-10 * whole).then(fall).otherwise(0.0), es_without="es_without"
    )
    return table.sort(-pl.col("es_fall"), "group")


def _tell_doubts(network: Network, draws: Draws, levels: list[float]) -> None:
    counts = {level: draws.strata.draws_in_tail(draws.figures.loss, level) for level in levels}
    if thin := [
        f"{100 * level:.10g}% (on about {count:.0f})" for level, count in counts.items() if count < _FEWEST_IN_A_TAIL
    ]:
        network.remarks.warn(
            f"The figures at {listed(thin)} rest on too few draws, and their standard errors may be too small. "
            "Give more --draws."
        )
    if network.model.rounds is None and draws.figures.stopped.any():
        network.remarks.warn(NOT_THE_LIMIT.format(counted(int(draws.figures.stopped.sum()), "draw")))


STUDY = [Step(effort=13, needs=(Need.EXPOSURES, Need.BUFFERS, Need.PD), last_dates=1)]
