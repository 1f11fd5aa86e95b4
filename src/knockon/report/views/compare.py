import polars as pl

from knockon.analyses.compare import CompareResult
from knockon.report.lazy import Chart, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, dates_of, headings, heads, labelled
from knockon.report.phrases import RISK_UNIT, kind_of_shock, number, percent
from knockon.support.wording import counted

_MEASURES = {"systemic_risk": "systemic risk", "risk_bank": "risk to banks"}


def title(result: CompareResult) -> str:
    return "How much the model matters"


def _measure(result: CompareResult) -> str:
    """For groups, the risk to banks, which is what a sector's riskiness means."""
    return "risk_bank" if result.options["by"] and "risk_bank" in set(result.gaps["measure"]) else "systemic_risk"


def findings(result: CompareResult, date: When) -> list[str]:
    sentences, measure = [], _measure(result)
    kind = "default scenario" if kind_of_shock(result) == "default" else "scenario"
    for row in at(result.gaps, date).filter(pl.col("group").is_null(), measure=measure).iter_rows(named=True):
        change = row["increase_percent"]
        if not change:
            how = "the same as" if row["mean"] <= row["base_mean"] * (1 + 1e-9) else "up from 0"
        else:
            how = f"{percent(abs(change) / 100)} {'higher' if change > 0 else 'lower'} than"
        tests = (
            f" (one-sided p for an increase: Wilcoxon {row['wilcoxon_p']:.2g}, t test {row['t_test_p']:.2g})"
            if row["t_test_p"] is not None
            else ""
        )
        sentences.append(
            f"Under {row['model']}, the mean {_MEASURES[measure]} is {number(row['mean'])}, {how} under {row['base']}, "
            f"over {counted(row['scenarios'], kind)}{tests}."
        )
    return sentences or ["The models have no scenario in common."]


def figures(result: CompareResult) -> list[Figure]:
    if result.gaps.is_empty():
        return []
    measure, base = _measure(result), result.options["models"][0]
    compared = [model for model in result.options["models"] if model in result.gaps["model"]]
    gaps, unit = result.gaps.filter(measure=measure), _MEASURES[measure].capitalize()
    grouped = gaps.drop_nulls("group") if gaps["group"].count() else gaps
    series = pl.concat_str("model", "group", separator=", ", ignore_nulls=True)

    def side_by_side(dates: Dates) -> Chart:
        top = labelled(heads(result.scenarios.filter(model=compared[-1]), dates, 12), "scenario").select(
            "date", "scenario", "label"
        )
        rows = top.join(result.scenarios, on=["date", "scenario"], nulls_equal=True, maintain_order="left_right")
        return charts.bars(
            rows.select("date", "label", part="model", value=measure),
            f"{unit} ({RISK_UNIT})",
            "Model",
            side_by_side=True,
        )

    def levels(_: Dates) -> Chart:
        first = grouped.filter(model=compared[0]).with_columns(model="base", mean="base_mean")
        return charts.over_time(
            pl.concat([first, grouped]).select("date", part=series, value="mean"),
            f"Mean {unit.lower()} ({RISK_UNIT})",
        )

    def increase(_: Dates) -> Chart:
        return charts.over_time(
            grouped.select("date", part=series, value="increase_percent"), f"Increase over {base} (%)"
        )

    shown = [
        Figure(
            "models",
            "The riskiest scenarios under each model",
            "Bars of one group differ only by the model.",
            side_by_side,
        )
    ]
    if len(dates_of(result)) > 1:
        shown.append(Figure("levels", "Mean risk over time", "Averaged over all scenarios at each date.", levels))
        shown.append(
            Figure("increase", f"What {base} leaves out", "Above 0, the first model gives less risk.", increase)
        )
    return shown


def listings(result: CompareResult) -> list[Listing]:
    columns = headings(
        "model group measure scenarios base_mean mean",
        increase_percent="Increase, %",
        wilcoxon_p="Wilcoxon p",
        t_test_p="t test p",
    )
    base, names = result.options["models"][0], pl.col("measure").replace(_MEASURES)
    shown = [Listing(f"Gaps over {base}", result.gaps.with_columns(names), columns, in_terminal=True)]
    if result.over_dates is not None:
        title = f"Gaps over {base}, averaged and tested over the dates"
        shown.append(Listing(title, result.over_dates.with_columns(names), columns, by_date=False, in_terminal=True))
    return shown
