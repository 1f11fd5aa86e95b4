"""How much does the model matter?"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats
from knockon.files.load import Data
from knockon.models.choices import is_differential, renamed
from knockon.models.model import Model
from knockon.models.network import Network
from knockon.results.measures.averages import for_all_dates, group_columns
from knockon.results.measures.summaries import money_last
from knockon.results.result import Result
from knockon.running.run import start
from knockon.running.steps import Need, Step, Survey
from knockon.scenarios.ranking import Ranked, RankedShocks, Ranking
from knockon.support.errors import OptionError
from knockon.support.kinds import Column, Names, PositiveShare, Prices, Who
from knockon.support.options import DateOptions, ModelKeys, parses_options
from knockon.support.wording import Remarks
from knockon.support.workers import Workers
from knockon.system.selection import comma_separated
from knockon.system.text import as_text

_NO_DIFFERENCE = 1e-11
_KEYS = dict.fromkeys(("model", "base", "measure", "group"), pl.String)
_FIGURES = dict.fromkeys(("base_mean", "mean", "increase_percent", "wilcoxon_p", "t_test_p"), pl.Float64)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CompareResult(Result):
    command = "compare"
    scenarios: pl.DataFrame
    gaps: pl.DataFrame
    over_dates: pl.DataFrame | None = None


class CompareOptions(ModelKeys, DateOptions):
    """`models` takes the place of `model`."""


@parses_options
def compare(
    system: Data,
    *,
    models: Names | Sequence[str | Model] = ("one-way", "feedback"),
    by: Column | None = None,
    only: Who | None = None,
    level: PositiveShare = 1.0,
    price_shock: Prices | None = None,
    average_by: Column | None = None,
    **options: Unpack[CompareOptions],
) -> CompareResult:
    """How much does the model matter?

    Ranks under several models, and tests whether each gives more risk than the first. A name takes the model options
    given here, and a Model keeps its own.

    Args:
        models: The models to compare. The first is the base. `debtrank:bank` is that model on the banks alone.
        by, only, level, price_shock: As for `rank`.
        average_by: Also find the gaps within each value of this column, such as size.
    """
    with start(system, options, CompareOptions) as run:
        run.workers.advise("take fewer scenarios with --only or --by")
        listing = [models] if isinstance(models, str) else models
        given = [one for part in listing for one in ([part] if isinstance(part, Model) else comma_separated(part))]
        chosen = [one if isinstance(one, Model) else _named(run.model, one) for one in given]
        names = [one.name if isinstance(one, Model) else one for one in given]
        pairs = zip(given, names, chosen, strict=True)
        labelled = {repr(one) if one is model and names.count(name) > 1 else name: model for one, name, model in pairs}
        if len(labelled) < 2:
            raise OptionError("--models needs two or more different models, such as one-way,feedback.")
        ranked_shocks = RankedShocks.of(run, by, only, level, price_shock)
        rows, columns = (
            ranked_shocks.selection.count(run) * len(chosen),
            group_columns(run.agents, average_by, "--average-by")[:1],
        )
        run.expect(
            f"Comparing {rows:,} scenarios", {"scenarios": (rows, 19)}, "Take one --date at a time, or use --by."
        )
        frames = []
        for label, model in labelled.items():
            own = replace(run, model=model)
            table = own.over_dates(partial(_compare_date, ranked_shocks, columns)).scenarios
            frames.append(table.select("date", pl.lit(label).alias("model"), pl.exclude("date")))
            run.columns = own.columns
        scenarios = pl.concat(frames, how="diagonal").sort("date", maintain_order=True).pipe(money_last)
        gaps = _gaps(scenarios, list(labelled), columns)
        _tell_unpaired(scenarios, gaps, list(labelled), run.remarks)
        result = CompareResult(
            scenarios=scenarios, gaps=gaps, over_dates=_over_dates(gaps) if len(run.dates) > 1 else None
        )
        own_options = {**ranked_shocks.describe(), "level": level, "average_by": next(iter(columns), None)}
        return run.finish(result, models=list(labelled), **own_options)


def _named(options: Model, text: str) -> Model:
    name, _, layer = text.partition(":")
    return replace(renamed(options, name), layers=layer or options.layers)


def _compare_date(ranked_shocks: RankedShocks, columns: list[str], network: Network, workers: Workers) -> Ranking:
    table = Ranked.of(*ranked_shocks.on(network), [], workers).tables().scenarios
    if network.model.rounds is None and is_differential(network.model) and not network.dynamics.spectrum.stable:
        network.remarks.warn(
            f"Under {network.model.name} the system is unstable, so its scenarios nearly tie. "
            "Try --rounds or --recovery."
        )
    for column in columns:
        members = pl.DataFrame(
            {
                "scenario": as_text(network.agents[ranked_shocks.selection.by or "id"]),
                "group": as_text(network.agents[column]),
            }
        )
        shared = members.group_by("scenario").agg(
            pl.when(pl.col("group").n_unique() == 1).then(pl.col("group").first())
        )
        table = table.join(shared, on="scenario", how="left", maintain_order="left")
    return Ranking(scenarios=table)


def _gaps(scenarios: pl.DataFrame, models: list[str], columns: list[str]) -> pl.DataFrame:
    """For systemic risk, and for the risk to banks, which is a sector's riskiness. An empty group is all scenarios."""
    measures = [name for name in ("systemic_risk", "risk_bank") if name in scenarios.columns]
    measures = measures[:1] if sum(name.startswith("risk_") for name in scenarios.columns) == 1 else measures
    rows = []
    for (date,), now in scenarios.group_by("date", maintain_order=True):
        for model in models[1:]:
            pairs = now.filter(model=model).join(
                now.filter(model=models[0]).select("scenario", *measures), on="scenario", suffix="_base"
            )
            groups = pairs.drop_nulls("group").sort("group").partition_by("group") if columns else []
            for group, part in [(None, pairs), *((part["group"][0], part) for part in groups)]:
                for measure in measures:
                    if part.is_empty() or part[measure].has_nulls() or part[f"{measure}_base"].has_nulls():
                        continue
                    figures = _gap(part[f"{measure}_base"].to_numpy(), part[measure].to_numpy())
                    rows.append(
                        {
                            "date": date,
                            "model": model,
                            "base": models[0],
                            "measure": measure,
                            "group": group,
                            "scenarios": part.height,
                            **figures,
                        }
                    )
    return pl.DataFrame(rows, {"date": pl.Date, **_KEYS, "scenarios": pl.Int64, **_FIGURES}).fill_nan(None)


def _tell_unpaired(scenarios: pl.DataFrame, gaps: pl.DataFrame, models: list[str], remarks: Remarks) -> None:
    overall = gaps.filter(pl.col("group").is_null(), measure="systemic_risk")
    for model in models[1:]:
        paired = overall.filter(model=model)["scenarios"].sum()
        if paired == 0:
            remarks.warn(
                f"{model} and {models[0]} have no scenario in common, so they are not compared. "
                "Choose defaults that both have, with --by or --only."
            )
        elif scenarios["model"].is_in([models[0], model]).sum() > 2 * paired:
            remarks.warn("The models leave out different agents. Gaps are over the scenarios that both have.")


def _over_dates(gaps: pl.DataFrame) -> pl.DataFrame | None:
    """The same tests with a pair of means for each date, as the feedback paper runs them."""
    if gaps.is_empty():
        return None
    keys, rows = list(_KEYS), []
    for part in gaps.partition_by(keys, maintain_order=True):
        figures = _gap(part["base_mean"].to_numpy(), part["mean"].to_numpy())
        figures["increase_percent"] = part.select(pl.col("increase_percent").mean()).item()
        rows.append({**part.select(keys).row(0, named=True), "dates": part.height, **figures})
    return for_all_dates(pl.DataFrame(rows, {**_KEYS, "dates": pl.Int64, **_FIGURES}).fill_nan(None))


def _gap(base: Floats, other: Floats) -> dict[str, float | None]:
    from scipy import stats

    difference = np.where(np.abs(other - base) > _NO_DIFFERENCE * np.abs(base), other - base, 0.0)
    wilcoxon = t_test = None
    if len(base) > 1 and difference.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about small samples, which `scenarios` shows
            wilcoxon = stats.wilcoxon(difference[difference != 0], alternative="greater").pvalue
            if np.ptp(difference) > 1e-9 * np.abs(difference).max():  # or it would divide by rounding noise
                t_test = stats.ttest_1samp(difference, 0.0, alternative="greater").pvalue
    return {
        "base_mean": base.mean(),
        "mean": other.mean(),
        "increase_percent": 100 * difference.mean() / base.mean() if base.mean() > 0 else None,
        "wilcoxon_p": wilcoxon,
        "t_test_p": t_test,
    }


def _usual_pair(survey: Survey) -> Callable[..., Result]:
    if survey.meets(Need.LOANS):
        return partial(compare, by="sector" if survey.meets(Need.SECTORS) else None)
    return partial(
        compare,
        models=["default-cascade" if survey.model.fire_sales else "debtrank-original", "debtrank"],
        average_by=survey.size,
    )


STUDY = [Step(needs=(Need.EXPOSURES,), call=_usual_pair)]
