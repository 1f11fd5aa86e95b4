from functools import partial

import numpy as np
import polars as pl

from knockon.analyses.simulate import SimulateResult
from knockon.models.shocks import shocks_in_words
from knockon.report.lazy import Chart, alt, charts
from knockon.report.losses import with_split
from knockon.report.parts import Dates, Figure, Listing, When, at, dates_of, first, headings, heads, labelled, largest
from knockon.report.phrases import in_unit, money, percent, tied
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed, quoted

_BARS, _POINTS = 15, 90
_PARTS = {"without_contagion": "without contagion", "loss": "with contagion"}
_NEARLY_ALL = 0.9


def title(result: SimulateResult) -> str:
    return "How likely, and how bad"


def _years(level: float) -> str:
    years = 1 / (1 - level)
    if abs(years - round(years)) < 1e-6 * years:
        return f"one year out of {years:,.0f}"
    return _share_of_years(level)


def _share_of_years(level: float) -> str:
    return f"{100 * (1 - level):.6g}% of years"


def _often(chance: float) -> str:
    """The weights of all draws add up to 1 only to within rounding."""
    return percent(1.0 if chance > 1 - 1e-10 else chance)


def _main_level(result: SimulateResult) -> float:
    return min(result.options["levels"], key=lambda level: abs(np.log((1 - level) / 0.01)))


def _row(result: SimulateResult, date: When, measure: str, level: float | None = None) -> Row:
    return (
        with_split(at(result.distribution, date))
        .filter(pl.col("level").eq_missing(level), measure=measure)
        .row(0, named=True)
    )


def _amount(result: SimulateResult, row: Row) -> str:
    return money(result, row["loss"]) if row["loss"] else "nothing"


def _contagion(result: SimulateResult, row: Row) -> str:
    """What the figure is above that without contagion."""
    if not row["loss"]:
        return ""
    added = row["loss"] - row["without_contagion"]
    if added <= 1e-9 * row["loss"]:
        return ", none of it contagion"
    if row["without_contagion"] <= 1e-9 * row["loss"]:
        return ", all of it contagion"
    return f", of which {money(result, added)} ({percent(added / row['loss'])}) is contagion"


def findings(result: SimulateResult, date: When) -> list[str]:
    main, highest, mean = _main_level(result), result.options["levels"][-1], _row(result, date, "mean")
    if mean["loss"] == 0:
        return [
            f"In none of the {result.options['draws']:,} draws do banks lose anything to others.",
            _likeliest(result, date),
        ]
    var, tail = _row(result, date, "var", main), _row(result, date, "es", highest)
    if var["loss"]:
        opening = f"In {_years(main)}, banks lose {_amount(result, var)} or more{_contagion(result, var)}."
        opening += _more_often(result, date, var)
    else:
        opening = f"Banks lose anything at all in no more than {_years(main)}."
    return [
        opening,
        *_collapse(result, date),
        f"On average they lose {_amount(result, mean)} a year{_contagion(result, mean)}.",
        f"In the worst {_share_of_years(highest)}, they lose {_amount(result, tail)} on average"
        f"{_contagion(result, tail)}.{_bearer(result, date)}",
        *_sources(result, date),
        _likeliest(result, date),
        _basis(result, date),
    ]


def _more_often(result: SimulateResult, date: When, var: Row) -> str:
    """Where many years cost the same, the value at risk is reached more often than its level says."""
    reaching = at(result.draws, date).filter(pl.col("loss") >= var["loss"] * (1 - 1e-10))["weight"]
    if float(reaching.sum()) - float(reaching.to_numpy().max()) < 1.2 * (1 - var["level"]):
        return ""
    return f" Many years cost just that, so it is reached in {_often(float(reaching.sum()))} of all years."


def _collapse(result: SimulateResult, date: When) -> list[str]:
    if (chance := float(at(result.draws, date).filter("collapse")["weight"].sum())) == 0:
        return []
    how_many = "Nearly every draw collapses" if chance >= _NEARLY_ALL else "Some draws collapse"
    return [
        f"{how_many}: {_often(chance)} of years. The system is unstable, so one default that reaches its "
        "unstable part is enough, however small. Those losses say more about the model than about the chance of "
        "defaults. Assume some --recovery, or read the first round."
    ]


def _bearer(result: SimulateResult, date: When) -> str:
    losses = (banks := at(result.banks, date))["es_contribution"]
    if banks.height == 1:
        return ""
    top = labelled(banks.head(200), "id").row(0, named=True)
    share = percent(top["es_contribution"] / float(losses.sum()))
    return f" The largest part, {share}, falls on {top['label']}{tied(losses, top['es_contribution'])}."


def _likeliest(result: SimulateResult, date: When) -> str:
    banks = at(result.banks, date)
    top = labelled(largest(banks, "default_chance").head(200), "id").row(0, named=True)
    if (chance := top["default_chance"]) == 0:
        return "No bank defaults in any draw."
    late = top["contagious"] / chance
    if late == 0:
        cause = "never later than the first round"
    elif late > 1 - 1e-9:
        cause = "always later than the first round"
    else:
        cause = f"later than the first round in {percent(late)} of those"
    if banks.height == 1:
        return f"{top['label']} defaults in {_often(chance)} of years, {cause}."
    ties = tied(banks["default_chance"], chance)
    return f"{top['label']} is the likeliest bank to default{ties}: in {_often(chance)} of years, {cause}."


def _sources(result: SimulateResult, date: When) -> list[str]:
    if result.sources is None or (top := first(result.sources, date)) is None:
        return []
    by = result.options["by"]
    if top["es_fall"] <= 0:
        return [f"No one {by} matters to the worst years: without its own defaults, they would be as bad."]
    ties = tied(at(result.sources, date)["es_fall"], top["es_fall"])
    return [
        f"The {by} {quoted(top['group'])} adds most to the worst years{ties}: without its own defaults, the loss in "
        f"them would be {money(result, top['es_fall'])} less."
    ]


def _basis(result: SimulateResult, date: When) -> str:
    shares = (pl.col("standard_error") / pl.col("loss"), pl.col("first_round_error") / pl.col("first_round"))
    finite = pl.max_horizontal(pl.when(share.is_finite()).then(share) for share in shares)
    error = float(at(result.distribution, date).select(finite.max()).item())
    precision = f"with standard errors of at most {percent(error)}" if error > 1e-12 else "which all cost the same"
    basis = f"The losses rest on {counted(result.options['draws'], 'draw')}, {precision}."
    meaning = "Contagion is all that banks lose beyond their loans to the firms whose defaults were drawn"
    if shocks := [*shocks_in_words(result.options), *filter(None, [result.options.get("scenarios")])]:
        given = f"Each has the shock ({listed(shocks, most=3)}) too, whose own direct loss is not counted."
        return f"{basis} {given} {meaning}, and to those shocked."
    return f"{basis} {meaning}."


def figures(result: SimulateResult) -> list[Figure]:
    highest, shown = result.options["levels"][-1], []
    if (result.draws["loss"] > 0).any():
        guide = "Go across from how rare a year is to its loss. The gap between the lines is contagion."
        heading = "The banks' loss, and how often it is reached"
        shown.append(Figure("distribution", heading, guide, partial(_tails, result)))
    tail = f"the worst {_share_of_years(highest)}"

    def bars(table: pl.DataFrame, column: str, unit: str, dates: Dates) -> Chart:
        top = labelled(heads(table, dates, _BARS), "id" if "id" in table.columns else "group")
        return charts.bars(top.select("date", "label", value=column), in_unit(result, unit), format=",~r")

    def chances(dates: Dates) -> Chart:
        top = labelled(
            heads(largest(result.banks.filter(pl.col("default_chance") > 0), "default_chance"), dates, _BARS), "id"
        )
        top = top.with_columns(early=pl.col("default_chance") - pl.col("contagious"))
        long = charts.long_form(top, {"early": "by the first round", "contagious": "later"})
        return charts.bars(long, "Chance of default in a year", format="~%")

    def history(_: Dates) -> Chart:
        rows = with_split(result.distribution).filter(measure="var", level=_main_level(result))
        return charts.lines_over_time(rows, _PARTS, in_unit(result, "Loss"))

    if (result.banks["es_contribution"] > 0).any():
        guide = f"Each bank's mean loss in {tail}. Over all banks they add up to the expected shortfall."
        shown.append(
            Figure("tail", "Who bears the worst years", guide, partial(bars, result.banks, "es_contribution", "Loss"))
        )
    if (result.banks["default_chance"] > 0).any():
        guide = "A credit portfolio model sees only those in the first round."
        shown.append(Figure("defaults", "Which banks are likeliest to default", guide, chances))
    if result.sources is not None and (result.sources["es_fall"] > 0).any():
        guide = f"How far the mean loss in {tail} falls if it has no defaults of its own. These do not add up."
        heading = f"What each {result.options['by']} adds"
        shown.append(Figure("sources", heading, guide, partial(bars, result.sources, "es_fall", "Fall")))
    if len(dates_of(result)) > 1:
        heading = f"The loss in {_years(_main_level(result))}, over time"
        shown.append(Figure("history", heading, "The value at risk, from the same seed at each date.", history))
    return shown


def _tails(result: SimulateResult, dates: Dates) -> Chart:
    """Each loss against the chance that it is reached, which is on a logarithmic scale so that the tail can be read."""
    rarest = (1 - result.options["levels"][-1]) / 5
    chances, curves = np.geomspace(0.999, rarest, _POINTS), []
    is_split = "contagion_loss" in result.draws.columns
    alone = pl.col("loss") - pl.col("contagion_loss") if is_split else pl.col("first_round")
    for date in dates:
        for column, part in _PARTS.items():
            draws = at(result.draws, date).with_columns(without_contagion=alone).sort(column, descending=True)
            places = np.minimum(np.searchsorted(draws["weight"].cum_sum().to_numpy(), chances), draws.height - 1)
            curve = pl.DataFrame({"x": draws[column][places], "value": 1 / chances, "part": part})
            curves.append(curve.with_columns(date=pl.lit(date, pl.Date)))
    ticks = [10**power for power in range(int(np.log10(1 / rarest)) + 1)]
    up = alt.Y(
        "value:Q",
        title="Reached in one year out of",
        scale=alt.Scale(type="log", nice=False),
        axis=alt.Axis(values=ticks, format=",d"),
    )
    across = charts.across(in_unit(result, "Loss of all banks"), axis=alt.Axis(tickCount=6, format=",~r"))
    colour, tips = (
        charts.colours("part", list(_PARTS.values())),
        charts.tips(part="Loss", x="Of at least", value="One year in"),
    )
    lines = (
        charts.chart(pl.concat(curves))
        .mark_line(strokeWidth=2)
        .encode(x=across, y=up, color=colour, order="value:Q", tooltip=tips)
    )
    levels = heads(with_split(result.distribution).filter(measure="var"), dates, 20).with_columns(
        years=1 / (1 - pl.col("level"))
    )
    marked = charts.long_form(levels, _PARTS, ("date", "years")).rename({"value": "x", "years": "value"})
    dots = charts.chart(marked).mark_circle(size=60, opacity=1).encode(x=across, y=up, color=colour, tooltip=tips)
    return (lines + dots).properties(height=320)


def listings(result: SimulateResult) -> list[Listing]:
    names = {"mean": "Mean", "var": "Value at risk", "es": "Expected shortfall"}
    measures = result.distribution.with_columns(
        pl.col("measure").replace(names), pl.col("level") * 100, first_round_loss="first_round"
    )
    figures = {
        "without_contagion": "Without contagion",
        "first_round_loss": "First round",
        "first_round_error": "Standard error",
        "loss": "With contagion",
        "standard_error": "Standard error",
    }
    banks = result.banks.with_columns(pl.col("default_chance", "contagious") * 100)
    chances = {
        "default_chance": "Chance of default, %",
        "contagious": "After the first round, %",
        "es_contribution": "Loss in the worst years",
    }
    shown = [
        Listing(
            "The banks' loss in a year",
            measures,
            headings("measure", level="Level, %") | figures,
            in_terminal=True,
            whole=True,
        ),
        Listing("Banks", banks, headings("id name") | chances, in_terminal=True),
    ]
    if result.sources is None:
        return shown
    columns = {"group": result.options["by"].capitalize(), "es_fall": "Adds to the worst years"}
    return [*shown, Listing("Sources", result.sources, columns, in_terminal=True)]
