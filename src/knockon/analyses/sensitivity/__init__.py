"""How far does the answer move with the assumptions?"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Unpack

import polars as pl

from knockon.analyses.sensitivity.grid import Case, Grid, read_variations
from knockon.analyses.sensitivity.ranges import Shocked, banks_table, cases_table
from knockon.analyses.sensitivity.ranks import Places, Tally, candidates, places_in
from knockon.files.load import Data
from knockon.models.building import ready_network
from knockon.models.choices import needs_history
from knockon.models.liquidity import with_history
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.results.measures.before_any_shock import start_of
from knockon.results.measures.summaries import warn_if_unstable
from knockon.results.result import Result
from knockon.running.brief_scenario import RANGE
from knockon.running.dates import Dated, stack
from knockon.running.given_shocks import shocks_of
from knockon.running.options import LoopOptions, Options, keys_of
from knockon.running.run import Run, start, working_memory
from knockon.running.steps import Step, Survey
from knockon.scenarios.ranking import RankedShocks
from knockon.support.errors import OptionError
from knockon.support.kinds import Column, PositiveShare, Variations, Who
from knockon.support.options import ShockKeys, parses_options
from knockon.support.validation import flag
from knockon.support.wording import Remarks
from knockon.support.workers import Workers
from knockon.system.snapshot import Snapshot

DEFAULTS: Options = {"preset": "supervisory"}
_MOST_WARNINGS, _MOST_IN_A_STUDY = 20, 50_000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SensitivityResult(Result):
    command = "sensitivity"
    cases: pl.DataFrame
    drivers: pl.DataFrame
    banks: pl.DataFrame | None = None
    ranks: pl.DataFrame | None = None


class _Alike(NamedTuple):
    """Cases that can share a network."""

    cases: list[Case]
    layers: Sequence[str]


@parses_options
def sensitivity(
    system: Data,
    *,
    vary: Variations | None = None,
    by: Column | None = None,
    only: Who | None = None,
    level: PositiveShare = 1.0,
    **options: Unpack[LoopOptions],
) -> SensitivityResult:
    """How far does the answer move with the assumptions?

    Runs your shock or the data's own scenarios, or with neither the ranking, under every combination of some options.
    It says what moves the answer most, and which findings hold in every case. The cases are not equally likely, so the
    result is a range. A table with years is followed as in `project`.

    Args:
        vary: Try these values of a model option, beside your own, such as `recovery=0.3,0.7`. By default the equity
            volatility, the recovery, the point of failure where there is rwa, fire sales where there are holdings,
            and whether suppliers can be replaced where output is lost.
        by, only, level: As for `rank`.
    """
    varied, of_ranking = read_variations(vary), [by is not None, only is not None, level != 1]
    shocked = {name for name in keys_of(ShockKeys) if options.get(name) is not None}
    if any(of_ranking) and (others := sorted(shocked - {"price_shock"})):
        own = ("--by", "--only", "--level")[of_ranking.index(True)]
        raise OptionError(f"{own} is for a ranking, and {flag(others[0])} gives a shock of your own. Leave one out.")
    with start(system, options, LoopOptions, DEFAULTS) as run:
        run.workers.advise("give fewer values with --vary")
        has_shock = (shocked or run.shocks or "scenarios" in run.contents.shocks) and not any(of_ranking)
        shocks = shocks_of(run, options, over_years=True) if has_shock else None
        loses_output = shocks is not None and (shocks.has_stops or run.model.halt_defaulted)
        grid = Grid.of(run, varied, options, DEFAULTS, loses_output)
        groups = [_checked(run, cases) for cases in grid.alike()]
        question: Shocks | RankedShocks
        if shocks is not None:
            question, banks = shocks, int((run.agents["layer"] == run.layers[0]).sum())
            rows = {"cases": (len(grid.cases) * len(question.names) * len(run.dates), 16)}
            remedy = "Give fewer values with --vary, or fewer scenarios."
            run.expect(f"{len(grid.cases):,} cases", rows | {"banks": (banks * len(question.names), 12)}, remedy)
            own_options = question.describe()
        elif any(case.model.halt_defaulted for case in grid.cases):
            raise OptionError(
                "--halt-defaulted needs a shock of your own here. Give one, or to rank stoppages, use supply."
            )
        else:
            question = RankedShocks.of(run, by, only, level, options.get("price_shock"))
            run.expect("Ranking", {"ranks": (question.selection.count(run), 7)}, "Rank fewer with --only or --by.")
            own_options = {**question.describe(), "level": level}
        if "recovery" in grid.values and (column := run.model.recovery_from or run.model.lgd_from):
            run.remarks.warn(f"The recovery is varied only for claims whose {column} is blank, so the range is narrow.")
        snapshots = run.snapshots
        if any(needs_history(case.model) for case in grid.cases):
            snapshots = [with_history(snapshot, run.contents.snapshots) for snapshot in snapshots]
        parts = run.at_each_snapshot(partial(_at_date, grid, groups, question), snapshots)
        return run.finish(stack(parts), vary=grid.describe(), **own_options)


def _checked(run: Run, cases: list[Case]) -> _Alike:
    own = run if cases[0].model == run.model else run.under(cases[0].model)
    own.check_model()
    return _Alike(cases, own.layers)


def _at_date(
    grid: Grid, groups: list[_Alike], question: Shocks | RankedShocks, snapshot: Snapshot, workers: Workers
) -> Dated[SensitivityResult]:
    everyone = candidates(snapshot, question.selection.by) if isinstance(question, RankedShocks) else pl.DataFrame()
    shared = snapshot, question, everyone, workers.one_thread() if len(groups) > 1 else workers
    tally, endings, told = Tally(everyone), list[pl.DataFrame](), list[Dated[None]]()
    workers = workers.within_memory(working_memory([snapshot]))
    for group, parts in zip(groups, workers.map(_run_alike, shared, groups, "Cases"), strict=True):
        for case, part in zip(group.cases, parts, strict=True):
            told.append(replace(part, output=None))  # type: ignore[arg-type]
            if isinstance(part.output, Places):
                tally.add(case, part.output)
            else:
                endings.append(part.output.with_columns(case=pl.lit(case.number, pl.get_index_type())))
    base, remarks = told[0], _remarks([each.remarks for each in told])
    if isinstance(question, RankedShocks):
        cases = tally.cases(grid)
        result = SensitivityResult(
            cases=cases.drop("case"), drivers=_drivers(cases, grid, "in_common", []), ranks=tally.ranks()
        )
    else:
        every = pl.concat(endings, how="diagonal")
        cases, banks = cases_table(every, grid, question), banks_table(every, grid, question)
        if cases["weak_banks"].drop_nulls().n_unique() > 1:
            remarks.warn(
                "Some cases have more banks with no buffer before any shock than others. Those banks count in the "
                "defaults and breaches, but in no loss or ratio of the whole, so these are not quite comparable."
            )
        drivers = _drivers(cases, grid, "contagion_loss", ["scenario"])
        result = SensitivityResult(cases=cases.drop("case"), drivers=drivers, banks=banks)
    return Dated(snapshot.date, result, remarks, base.columns, base.unmatched, base.rows, base.start)


def _run_alike(
    shared: tuple[Snapshot, Shocks | RankedShocks, pl.DataFrame, Workers], group: _Alike
) -> list[Dated[pl.DataFrame | Places]]:
    snapshot, question, everyone, workers = shared
    parts, shocked = list[Dated[pl.DataFrame | Places]](), None
    for case, network, is_shared in _networks(snapshot, group, workers):
        if isinstance(question, RankedShocks):
            output: pl.DataFrame | Places = places_in(question, everyone["scenario"], network, workers)
        else:
            if shocked is None or not is_shared or shocked.has_gains or case.model.halt_defaulted:
                shocked, network = Shocked.of(question, network, workers)
            else:
                network = question.priced(network)
            output = shocked.endings(network, workers)
        warn_if_unstable(network)
        about = (network.columns, network.unmatched, network.rows, start_of(network)) if case.is_base else ()
        parts.append(Dated(snapshot.date, output, network.remarks, *about))
    return parts


def _networks(snapshot: Snapshot, group: _Alike, workers: Workers) -> Iterator[tuple[Case, Network, bool]]:
    """With whether each shares the one before. A baseline depends on the rule, so then each has its own."""
    first = None
    for case in workers.until_cancelled(group.cases):
        if first is None or first.baseline is not None:
            first = ready_network(snapshot, case.model, group.layers)
            yield case, first.under(case.model), False
        else:
            yield case, first.under(case.model), True


def _remarks(of_cases: list[Remarks]) -> Remarks:
    """The notes are those of the base case, which comes first."""
    said = Counter(warning for remarks in of_cases for warning in remarks.warnings)
    warnings = [
        warning if times == len(of_cases) else f"In {times:,} of {len(of_cases):,} cases: {warning}"
        for warning, times in said.items()
    ]
    return Remarks(warnings[:_MOST_WARNINGS], of_cases[0].notes)


def _drivers(cases: pl.DataFrame, grid: Grid, measure: str, keys: list[str]) -> pl.DataFrame:
    """The widest range first."""
    figure, is_base = pl.col(measure), pl.col("is_base")
    rows = cases.select(*keys, "case", "is_base", measure).join(
        grid.one_at_a_time(), on="case", maintain_order="left_right"
    )
    table = rows.group_by(*keys, "option", maintain_order=True).agg(
        measure=pl.lit(measure),
        least=figure.min(),
        most=figure.max(),
        base=figure.filter(is_base).first(),
        least_at=pl.col("at").sort_by(figure, ~is_base, nulls_last=True, maintain_order=True).first(),
        most_at=pl.col("at").sort_by(-figure, ~is_base, nulls_last=True, maintain_order=True).first(),
    )
    blocks = [pl.col("index").min().over(keys)] if keys else []
    return (
        table.with_row_index().sort(*blocks, pl.col("least") - pl.col("most"), "index", nulls_last=True).drop("index")
    )


def _of_the_brief(survey: Survey) -> Callable[..., Result]:
    vary = "external-recovery=0.5,0.8,1" if survey.model.name == "clearing" else None  # which takes no usual option
    return partial(sensitivity, vary=vary, _shocks=survey.brief.followed)


def _is_affordable(survey: Survey) -> bool:
    """Not for a register's firms, which stand in for banks where there are none."""
    return survey.brief.was_followed and 0 < survey.brief.table("troughs").height <= _MOST_IN_A_STUDY


STUDY = [Step(name=RANGE, only_if=_is_affordable, call=_of_the_brief, last_dates=1, effort=4, for_the_brief=True)]
