"""How much does the model matter?"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats
from knockon.files.reading.load import Data
from knockon.models.choices import is_differential, renamed
from knockon.models.model import Model, comma_separated
from knockon.models.network import Network
from knockon.running.averages import group_columns
from knockon.running.ranking import Selection, rank_tables
from knockon.running.result import Result
from knockon.running.run import MODEL_OPTIONS, Options, stack_dates, start
from knockon.support.errors import OptionError
from knockon.support.options import Who
from knockon.support.workers import Workers
from knockon.system.cells import as_text

_NO_DIFFERENCE = 1e-11


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CompareResult(Result):
    command = "compare"
    scenarios: pl.DataFrame
    gaps: pl.DataFrame


def compare(
    system: Data,
    *,
    models: str | Sequence[str | Model] = ("one-way", "feedback"),
    by: str | None = None,
    only: Who | None = None,
    average_by: str | None = None,
    **options: Unpack[Options],
) -> CompareResult:
    """Rank under several models, and test whether each gives more risk than the first.

    Args:
        system: A System, or a path to load one from.
        models: Names, which take the model options given here, or Models, which keep their own.
        by: Default each group of agents that share a value in this column, instead of each agent.
        only: Default only these agents.
        average_by: Also find the gaps within each value of this column, such as `size`.
        **options: Model options, the dates, and where to run; see docs/python.md.
    """
    with start(system, options, MODEL_OPTIONS - {"model"}) as run:
        listing = [models] if isinstance(models, str) else models
        given = [one for part in listing for one in ([part] if isinstance(part, Model) else comma_separated(part))]
        chosen = [one if isinstance(one, Model) else renamed(run.model, one) for one in given]
        names = [model.name for model in chosen]
        labelled = {model.name if names.count(model.name) == 1 else repr(model): model for model in chosen}
        if len(labelled) < 2:
            raise OptionError("--models needs two or more different models, such as one-way,feedback.")
        selection, columns = Selection.of(run, by, only), group_columns(run, average_by, "--average-by")[:1]
        rows = selection.count(run) * len(chosen)
        run.expect(
            f"Comparing {rows:,} scenarios", {"scenarios": (rows, 14)}, "Take one --date at a time, or use --by."
        )
        frames = []
        for label, model in labelled.items():
            own = replace(run, model=model)
            table = stack_dates(own.over_dates(_compare_date, (selection, columns)), "scenarios")
            frames.append(table.select("date", pl.lit(label).alias("model"), pl.exclude("date")))
            run.columns = own.columns
        scenarios = pl.concat(frames, how="diagonal").sort("date", maintain_order=True)
        gaps = _gaps(scenarios, list(labelled), columns)
        if scenarios.group_by("model").len()["len"].n_unique() > 1:
            run.remarks.warn("The models leave out different agents. Gaps are over the scenarios that both have.")
        record = run.record(models=list(labelled), **selection._asdict(), average_by=next(iter(columns), None))
        return CompareResult(scenarios=scenarios, gaps=gaps, _record=record)


def _compare_date(network: Network, settings: tuple[Selection, list[str]], workers: Workers) -> dict[str, Any]:
    selection, columns = settings
    table = rank_tables(network, selection, [], workers)["scenarios"]
    if network.model.rounds is None and is_differential(network.model) and not network.dynamics.spectrum.stable:
        network.remarks.warn(
            f"Under {network.model.name} the system is unstable, so its scenarios nearly tie. "
            "Try --rounds or --recovery."
        )
    for column in columns:
        members = pl.DataFrame(
            {"scenario": as_text(network.agents[selection.by or "id"]), "group": as_text(network.agents[column])}
        )
        shared = members.group_by("scenario").agg(
            pl.when(pl.col("group").n_unique() == 1).then(pl.col("group").first())
        )
        table = table.join(shared, on="scenario", how="left", maintain_order="left")
    return {"scenarios": table}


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
                for measure in measures if part.height else []:
                    figures = _gap(part[f"{measure}_base"].to_numpy(), part[measure].to_numpy())
                    rows.append(
                        {"date": date, "model": model, "base": models[0], "measure": measure, "group": group, **figures}
                    )
    kinds = {
        "date": pl.Date,
        "group": pl.String,
        **dict.fromkeys(("increase_percent", "wilcoxon_p", "t_test_p"), pl.Float64),
    }
    return pl.DataFrame(rows, schema_overrides=kinds).fill_nan(None)


def _gap(base: Floats, other: Floats) -> dict[str, Any]:
    from scipy import stats

    difference = np.where(np.abs(other - base) > _NO_DIFFERENCE * np.abs(base), other - base, 0.0)
    testable = len(base) > 1 and difference.any()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about small samples, which `scenarios` shows
        return {
            "scenarios": len(base),
            "base_mean": base.mean(),
            "mean": other.mean(),
            "increase_percent": 100 * difference.mean() / base.mean() if base.mean() > 0 else None,
            "wilcoxon_p": stats.wilcoxon(difference[difference != 0], alternative="greater").pvalue
            if testable
            else None,
            "t_test_p": stats.ttest_1samp(difference, 0.0, alternative="greater").pvalue if testable else None,
        }
