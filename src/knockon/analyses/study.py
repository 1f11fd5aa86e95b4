"""Everything that this data supports."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Unpack, get_args

import polars as pl

from knockon.files.load import Data
from knockon.models.choices import SALE_OPTIONS
from knockon.models.model import own_options
from knockon.networks.generate import generate
from knockon.results.measures.averages import for_all_dates
from knockon.results.result import Result, record_of
from knockon.running.network_cache import NetworkCache
from knockon.running.options import MODEL_OPTIONS, SupplyOptions, keys_of
from knockon.running.run import Run, start
from knockon.running.steps import Step, Survey
from knockon.support.catalogue import analyses
from knockon.support.errors import KnockonError
from knockon.support.kinds import Book, FileOrFrame, Seed
from knockon.support.memory import give_back_memory
from knockon.support.options import ModelKeys, parses_options
from knockon.support.wording import Remarks, listed
from knockon.system.system import system_of

_DEMO_ASSETS, _DEMO_SUPPLIERS = 12, 5


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StudyResult(Result):
    command = "study"
    analyses: pl.DataFrame
    _parts: Mapping[str, Result] = field(default_factory=dict)

    @property
    def parts(self) -> dict[str, Result]:
        return dict(self._parts)


@parses_options
def study(
    system: Data, *, scenarios: FileOrFrame | None = None, book: Book | None = None, **options: Unpack[SupplyOptions]
) -> StudyResult:
    """Everything that this data supports, in one report.

    Each analysis takes those options that apply to it. If one fails, the others still run. The brief
    follows one scenario, and starts from the preset `supervisory` unless you name a preset or a model.

    Args:
        scenarios: The brief follows the worst scenario of this table, which may have years, as for `project`.
        book: What each amount in the trading book is, as for `rates`.
    """
    with start(system, options, SupplyOptions) as run:
        survey, rows = Survey(run, options, scenarios, book), list[tuple[str, str, str | None]]()
        given = None if scenarios is None else survey.brief.candidates  # so that a fault in it is told at once
        run.workers.advise("run only the commands that you need")
        steps, run.cache = _steps(), NetworkCache(run.snapshots[-1], run.model)
        efforts = [step.effort * all(map(survey.meets, step.needs)) * len(_dates_of(run, step)) for _, _, step in steps]
        for name, analysis, step in run.workers.track(steps, "Analyses", efforts):
            if lacking := [survey.in_words(need) for need in step.needs if not survey.meets(need)]:
                rows.append((name, "skipped", f"Needs {listed(lacking)}."))
                continue
            try:
                if step.only_if is not None and not step.only_if(survey):
                    continue
                call = analysis if step.call is None else step.call(survey)
                carried = _carried(run, options, analysis, step) | (survey.brief.options if step.for_the_brief else {})
                survey.found[name] = call(system_of(run.contents), **carried)
                rows.append((name, "done", None))
                give_back_memory()
            except Exception as error:
                if name == "check":  # nothing else could work either
                    raise
                reason = str(error) if isinstance(error, KnockonError) else f"{type(error).__name__}: {error}"
                rows.append((name, "failed", reason))
                run.remarks.warn(f"{name} failed. {reason}")
        _gather_remarks(survey.found, run.remarks)
        table = pl.DataFrame(rows, dict.fromkeys(("analysis", "status", "reason"), pl.String), orient="row")
        result, checked = (
            run.finish(StudyResult(analyses=for_all_dates(table), _parts=survey.found)),
            survey.found["check"],
        )
        record = replace(record_of(result), options=checked.options | {"scenarios": given and given.source})
        return replace(result, no_buffer=checked.no_buffer, baseline=checked.baseline, _record=record)


@parses_options
def demo(*, seed: Seed = 0, **options: Unpack[SupplyOptions]) -> StudyResult:
    """A study of a synthetic economy, with three scenarios of five years.

    Args:
        seed: As for `generate`.
    """
    options.setdefault("unit", "EUR million")
    return study(
        generate(add="pd,paths,runnable", assets=_DEMO_ASSETS, suppliers=_DEMO_SUPPLIERS, seed=seed), **options
    )


def _steps() -> list[tuple[str, Callable[..., Result], Step]]:
    modules = {name: import_module(module) for name, module in analyses().items()}
    return [
        (step.name or name, getattr(module, name), step)
        for name, module in modules.items()
        for step in getattr(module, "STUDY", [])
    ]


def _carried(run: Run, options: SupplyOptions, analysis: Callable[..., Result], step: Step) -> dict[str, object]:
    """The study's options, as one step gets them."""
    (group,) = get_args(analysis.__annotations__["options"])
    typed = {name: getattr(run.model, name) for name in keys_of(ModelKeys) & options.keys()}
    given = {"model": run.model.name, **own_options(run.model), **typed}
    if step.sells:
        given["fire_sales"] = True
    elif not run.model.fire_sales:
        given = {name: value for name, value in given.items() if name not in SALE_OPTIONS}
    carried: dict[str, object] = {
        name: value for name, value in given.items() if name in keys_of(group) and name in step.carries
    }
    carried |= {name: value for name, value in options.items() if name not in MODEL_OPTIONS}
    carried |= {
        "progress": False,
        "_cache": run.cache,
        "scheduler": run.workers.cluster.client if run.workers.cluster else None,
    }
    if step.last_dates and run.dates[-1]:
        carried["date"] = _dates_of(run, step)
    return carried


def _dates_of(run: Run, step: Step) -> list[dt.date | None]:
    return run.dates[-(step.last_dates or len(run.dates)) :]


def _gather_remarks(parts: Mapping[str, Result], remarks: Remarks) -> None:
    said_by: dict[str, list[str]] = {}
    for name, part in parts.items():
        for warning in part.warnings:
            said_by.setdefault(warning, []).append(name)
    for warning, names in said_by.items():
        remarks.warn(warning if "check" in names else f"In {listed(names, most=4)}: {warning}")
    remarks.notes[:] = parts["check"].notes
