"""Who is hurt by this shock?"""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import polars as pl

from knockon.analyses.stress.fire_sales import Sales, overlaps_table
from knockon.files.load import Data
from knockon.models.choices import require_limit
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.results.measures.chains import chains_table
from knockon.results.measures.pictures import draw_later
from knockon.results.measures.summaries import summary_table, warn_if_unstable
from knockon.results.measures.what_if import Ending, what_if_table
from knockon.results.result import Result
from knockon.running.given_shocks import shocks_of
from knockon.running.options import LoopOptions
from knockon.running.run import Run, start
from knockon.running.steps import Need, Step, Survey
from knockon.scenarios.error_bands import BandsResult, Sample, Sampling, with_bands
from knockon.scenarios.in_full import expect_stress, follow_shocks
from knockon.support.errors import DataError, OptionError
from knockon.support.kinds import (
    Amounts,
    Balance,
    Method,
    Pairs,
    PositiveShare,
    Seed,
    Text,
    WholeNumber,
)
from knockon.support.options import parses_options
from knockon.support.wording import Remarks, quoted
from knockon.support.workers import Workers
from knockon.system.selection import unmatched_whos
from knockon.system.snapshot import nearest_id


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StressResult(Result):
    command = "stress"
    scenarios: pl.DataFrame
    agents: pl.DataFrame
    rounds: pl.DataFrame
    channels: pl.DataFrame
    chains: pl.DataFrame | None = None
    summary: pl.DataFrame
    ratios: pl.DataFrame | None = None
    waterfall: pl.DataFrame | None = None
    assets: pl.DataFrame | None = None
    effects: pl.DataFrame | None = None
    overlaps: pl.DataFrame | None = None
    other_ratios: pl.DataFrame | None = None
    other_waterfall: pl.DataFrame | None = None
    weak_banks: pl.DataFrame | None = None
    what_if: pl.DataFrame | None = None


@parses_options
def stress(
    system: Data,
    *,
    add_capital: Amounts | None = None,
    exposure: Pairs | None = None,
    explain: Text | None = None,
    samples: WholeNumber | None = None,
    method: Method | None = None,
    balance: Balance | None = None,
    density: PositiveShare | None = None,
    seed: Seed | None = None,
    **options: Unpack[LoopOptions],
) -> StressResult | BandsResult:
    """Who is hurt by this shock?

    Follows it through the network, round by round and to its limit, and gives capital ratios before and after.

    Args:
        explain: Trace the strongest chains from the shock to the agent with this id.

    What if:
        add_capital: Each has this much more capital before the shock. Below 0 is less.
        exposure: The creditor's claim on the debtor is this amount instead.

    Networks from totals:
        samples: Give error bands over this many networks, estimated from the agents' totals.
        method: Draw them by `min-density`, instead of by `fitness`.
        balance, density, seed: As for `reconstruct`.
    """
    sampling = Sampling.of(samples, method, balance, density, seed)
    with start(system, options, LoopOptions) as run:
        if options.get("scenarios") is not None:
            run.workers.advise("give fewer --scenarios")
        shocks = shocks_of(run, options)
        expect_stress(run, len(shocks.names))
        if explain is not None:
            _check_explain(run, explain, sampling)
        own = shocks.describe()
        if sampling is not None:
            if add_capital or exposure:
                raise OptionError("--add-capital and --exposure change one network. Leave --samples out.")
            count = len(shocks.names) * len(run.dates)
            return with_bands(run, sampling, count, partial(_stress_sample, shocks), analysis="stress", **own)
        as_it_is = replace(run, remarks=Remarks(), starts={}, populations=[])
        amendments, without = run.amend(add_capital, exposure), None
        if any(amendments):
            without = _without_them(as_it_is, shocks, run.remarks)
        result = run.over_dates(partial(_stress_date, shocks, explain, without))
        return run.finish(result, **own, **amendments.describe(), explain=explain)


def _check_explain(run: Run, id: str, sampling: Sampling | None) -> None:
    require_limit(run.model, "--explain")
    if run.model.fire_sales:
        raise OptionError("--explain traces chains of exposures, which fire sales do not follow. Leave one out.")
    if run.model.run or run.model.flight:
        raise OptionError("--explain traces chains of exposures, which a run does not follow. Leave one out.")
    if sampling is not None:
        raise OptionError("--explain traces one network. Leave --samples out.")
    if not (run.agents["id"] == id).any():
        raise OptionError(f"--explain {quoted(id)} is not an agent's id.{nearest_id(id, run.agents['id'])}")


def _without_them(run: Run, shocks: Shocks, remarks: Remarks) -> dict[dt.date | None, Ending] | None:
    """A what-if may mend data that could not be used as it is."""
    try:
        return {part.date: part.output for part in run.at_each_date(partial(_ending, shocks))}
    except DataError as error:
        remarks.warn(f"The case without the what-if cannot be shown. {error}")
        return None


def _ending(shocks: Shocks, network: Network, workers: Workers) -> Ending:
    followed = follow_shocks(shocks, network, workers, listing=False)
    network.unmatched.clear()  # the shock may be to a bank that only the what-if brings back
    agents = followed.agents()
    return Ending.of(network, slice(None), agents, followed.weak_banks, followed.ratios(agents, others=True))


def _stress_date(
    shocks: Shocks,
    explain: str | None,
    without: dict[dt.date | None, Ending] | None,
    network: Network,
    workers: Workers,
) -> StressResult:
    followed, chains = follow_shocks(shocks, network, workers), None
    network = followed.network
    if explain is not None:
        network.unmatched.update(unmatched_whos(network.agents, [f"id={explain}"]))
        chains = chains_table(network, explain, followed.names, followed.paths)
    # These take much memory for a moment, so they come before the largest table.
    aside = workers.meanwhile(lambda: (followed.scenarios(), draw_later(network), network.dynamics.spectrum.radius))
    channels, waterfall = followed.channels(), followed.waterfall()
    scenarios, picture, _ = aside()
    summary, agents = summary_table(network), followed.agents()
    result = StressResult(
        scenarios=scenarios,
        agents=agents,
        rounds=followed.rounds(),
        channels=channels,
        chains=chains,
        summary=summary,
        ratios=followed.ratios(agents),
        waterfall=waterfall,
        weak_banks=followed.weak_banks,
        _picture=picture,
    )
    if without is not None:
        ending = Ending.of(network, slice(None), agents, result.weak_banks, followed.ratios(agents, others=True))
        result = replace(result, what_if=what_if_table(without[network.date], ending))
    if followed.assumes_a_bank_defaults:
        others = followed.ratios(agents, others=True), followed.waterfall(others=True)
        result = replace(result, other_ratios=others[0], other_waterfall=others[1])
    if (market := network.dynamics.market) is None:
        return result
    sales = Sales(followed, market)
    return replace(
        result,
        agents=sales.agents(agents),
        assets=sales.assets(workers),
        effects=sales.effects(workers),
        overlaps=overlaps_table(network, market),
    )


def _stress_sample(shocks: Shocks, network: Network, workers: Workers) -> Sample:
    followed = follow_shocks(shocks, network, workers, listing=False)
    network = followed.network
    warn_if_unstable(network)
    agents, market = followed.agents().drop("default_round", "breach", "cause", strict=False), network.dynamics.market
    return Sample(followed.scenarios(), agents if market is None else Sales(followed, market).agents(agents))


def _first_default(survey: Survey) -> Callable[..., Result]:
    return partial(stress, default=survey.first_default)


def _hardest_default(survey: Survey) -> Callable[..., Result]:
    return partial(stress, default=survey.hardest_default)


def _hardest_is_another(survey: Survey) -> bool:
    return "stress" in survey.found and survey.hardest_default != survey.first_default


def _with_fire_sales(survey: Survey) -> Callable[..., Result]:
    if "rank" in survey.found:
        return _hardest_default(survey)
    return partial(stress, shock=survey.broad_shock)


STUDY = [
    Step(needs=(Need.EXPOSURES,), call=_first_default, last_dates=1),
    Step(name="hardest", only_if=_hardest_is_another, call=_hardest_default, last_dates=1, effort=0),
    Step(name="fire_sales", needs=(Need.MARKET, Need.SELLING), call=_with_fire_sales, last_dates=1, sells=True),
]
