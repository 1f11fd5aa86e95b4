"""The projections behind a study's brief: its scenario, the severe end, and two remedies."""

from collections.abc import Callable
from functools import partial

import polars as pl

from knockon.models.presets import PAPERS
from knockon.results.result import Result
from knockon.running.brief_scenario import SCENARIO, SEVERE, WITH_CAPITAL, WITH_CUT
from knockon.running.steps import Need, Step, Survey
from knockon.system.selection import as_who
from knockon.system.system import System

_Project = Callable[..., Result]
_TO_SPARE = 1e-4  # in the ratio, since to be at the minimum is to breach it
_PORTIONS = (("shortfall_scenario", 1.0), ("shortfall", 0.25), ("shortfall", 0.5), ("shortfall", 1.0))
_CUT = 0.5


def steps_for_the_brief(project: _Project) -> list[Step]:
    def followed(survey: Survey) -> _Project:
        return partial(project, _shocks=survey.brief.followed)

    def halved(survey: Survey) -> _Project:
        claim = _costliest_claim(survey).row(0, named=True)
        return partial(followed(survey), exposure={(claim["creditor"], claim["debtor"]): _CUT * claim["amount"]})

    step = partial(Step, last_dates=1, effort=1, for_the_brief=True)
    return [
        step(
            name=SCENARIO, needs=(Need.SCENARIO,), call=lambda survey: partial(project, _shocks=survey.brief.candidates)
        ),
        step(
            name=SEVERE,
            only_if=lambda survey: survey.brief.was_followed and not survey.brief.is_chosen,
            call=lambda survey: partial(_under_the_papers_model, followed(survey)),
        ),
        step(
            name=WITH_CAPITAL,
            only_if=lambda survey: survey.brief.was_followed and _in_breach(survey.brief.table("troughs")).height > 0,
            call=lambda survey: partial(_with_enough_capital, followed(survey), survey),
        ),
        step(
            name=WITH_CUT,
            only_if=lambda survey: survey.brief.was_followed and _costliest_claim(survey).height > 0,
            call=halved,
        ),
    ]


def _under_the_papers_model(project: _Project, system: System, **options: object) -> Result:
    return project(system, **options | {"preset": PAPERS})


def _in_breach(troughs: pl.DataFrame) -> pl.DataFrame:
    return troughs.filter(pl.col("lowest_ratio") <= pl.col("minimum_ratio") + 1e-12, ~pl.col("in_doubt"))


def _with_enough_capital(project: _Project, survey: Survey, system: System, **options: object) -> Result:
    """First for what banks lack without contagion. That stops some of it, so the rest comes in growing portions."""
    sizes = dict(survey.brief.table("banks").group_by("id").agg(pl.col("denominator").max()).rows())
    short, given = _in_breach(survey.brief.table("troughs")), dict[str, float]()
    for column, portion in _PORTIONS:
        if (owed := short if column == "shortfall" else short.filter(pl.col(column) > 0)).height:
            for id, lacking in owed.select("id", column).rows():
                given[as_who(id)] = given.get(as_who(id), 0.0) + portion * lacking + _TO_SPARE * sizes[id]
            result = project(system, **options, add_capital=given)
            short = _in_breach(result.troughs)
    return result


def _costliest_claim(survey: Survey) -> pl.DataFrame:
    """Of the bank that goes lowest against its minimum, in that year. It has one row or none."""
    years, banks = survey.brief.table("claims"), survey.brief.table("banks")
    banks = banks.join(survey.brief.table("troughs").filter(~pl.col("in_doubt")), on="id", how="semi").drop_nulls(
        "stress"
    )
    lowest = banks.sort(
        pl.col("ratio_after") - pl.col("minimum_ratio"), -pl.col("stress"), nulls_last=True, maintain_order=True
    )
    key = lowest.head(1).select("year", creditor="id")
    return years.join(key, on=["year", "creditor"], nulls_equal=True, maintain_order="left").head(1)
