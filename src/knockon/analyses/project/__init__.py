"""What becomes of each bank's capital over the years of a scenario?"""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import polars as pl

from knockon.analyses.project.following import Follower
from knockon.analyses.project.for_the_brief import steps_for_the_brief
from knockon.analyses.project.tables import banks_table, over_baseline, troughs_table, years_table
from knockon.files.load import Data
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.results.measures.summaries import warn_if_unstable
from knockon.results.result import Result
from knockon.running.given_shocks import shocks_of
from knockon.running.options import LoopOptions, Options
from knockon.running.run import Run, start
from knockon.support.errors import DataError, OptionError
from knockon.support.kinds import Amounts, Pairs, Text
from knockon.support.options import parses_options
from knockon.support.wording import did_you_mean, listed, quoted
from knockon.support.workers import Workers

DEFAULTS: Options = {"preset": "supervisory"}
_COLUMNS = "scenario, year, who, and any of default_rate, loss, income and rwa_growth"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ProjectResult(Result):
    command = "project"
    years: pl.DataFrame
    banks: pl.DataFrame
    troughs: pl.DataFrame
    sectors: pl.DataFrame
    claims: pl.DataFrame | None  # None once anonymised


@parses_options
def project(
    system: Data,
    *,
    baseline: Text | None = None,
    add_capital: Amounts | None = None,
    exposure: Pairs | None = None,
    **options: Unpack[LoopOptions],
) -> ProjectResult:
    """What becomes of each bank's capital over the years of a scenario?

    Follows a table of scenarios with a column `year`, before and after contagion. Each figure in it is for that year
    alone. Any other shock comes in the first year.

    Args:
        baseline: Also give each figure less that of the scenario with this name.

    What if:
        add_capital, exposure: As for `stress`.
    """
    with start(system, options, LoopOptions, DEFAULTS) as run:
        shocks = run.shocks or _over_years(run, options)
        if baseline is not None and baseline not in shocks.names:
            hint = did_you_mean(baseline, shocks.names) or f" They are {listed(list(map(quoted, shocks.names)))}."
            raise OptionError(f"--baseline {quoted(baseline)} is none of the scenarios.{hint}")
        run.workers.advise("give fewer --scenarios")
        years = sum(len(shocks.years_of(name)) for name in shocks.names)
        rows = years * int((run.agents["layer"] == run.layers[0]).sum())
        run.expect(f"Projecting {years:,} years", {"banks": (rows, 24)}, "Give fewer scenarios, or take one --date.")
        amendments = run.amend(add_capital, exposure)
        result = run.over_dates(partial(_project_date, shocks, baseline))
        return run.finish(result, **shocks.describe(), **amendments.describe(), baseline=baseline)


def _over_years(run: Run, options: LoopOptions) -> Shocks:
    """Only a study's brief may have a scenario with no years."""
    has_own = "scenarios" in run.contents.shocks or "scenarios" in run.contents.history.misfits
    if options.get("scenarios") is None and not has_own:
        raise OptionError(f"No scenarios are given. Give --scenarios FILE, a table with {_COLUMNS}.")
    shocks = shocks_of(run, options, over_years=True, with_own_table=True)
    if shocks.table is not None and shocks.horizon is None:
        raise DataError(
            f"{shocks.table.name} has no years. Add a column year, or for a loss at one moment, use stress."
        )
    return shocks


def _project_date(shocks: Shocks, baseline: str | None, network: Network, workers: Workers) -> ProjectResult:
    follower = Follower.of(shocks, network)
    warn_if_unstable(follower.network)
    followed = follower.follow_all(workers)
    tables = [
        years_table(followed.endings),
        banks_table(followed.endings),
        troughs_table(followed.endings),
        *followed[1:],
    ]
    if shocks.horizon is not None:
        column = shocks.horizon.column
        tables = [each.with_columns(map(column, each.select(pl.col("^(.*_)?year$")))) for each in tables]
    years, banks, troughs, sectors, claims = tables
    if baseline is not None:
        years, banks, sectors = (
            over_baseline(*each, baseline) for each in ((years, []), (banks, ["id"]), (sectors, ["sector"]))
        )
    return ProjectResult(years=years, banks=banks, troughs=troughs, sectors=sectors, claims=claims)


STUDY = steps_for_the_brief(project)
