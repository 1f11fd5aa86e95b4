"""The range of what a shock does."""

import math

import polars as pl

from knockon.analyses.sensitivity import SensitivityResult
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, headings, heads, labelled, largest
from knockon.report.phrases import agents_of, as_ratio, in_unit, money, number, percent, plural, short, tied
from knockon.report.ratios import minimum_in_words, ratio_in_words
from knockon.report.views.sensitivity.options import (
    AMOUNT,
    case_count,
    cases_in_words,
    drivers_chart,
    in_words,
    option_columns,
    rows_in_order,
    with_words,
)
from knockon.support.untyped import Row
from knockon.support.wording import capitalised, counted, listed, quoted

_MOST_BANKS, _MOST_NAMED, _MOST_SCENARIOS = 60, 5, 12
_EVERY, _SOME, _NONE = "breaches in every case", "in some cases", "in none"


def _banks(result: SensitivityResult) -> pl.DataFrame:
    assert result.banks is not None
    return result.banks


def _base_cases(result: SensitivityResult) -> pl.DataFrame:
    return result.cases.filter("is_base").with_columns(total=pl.col("scenario_loss") + pl.col("contagion_loss"))


def _of_worst(result: SensitivityResult, table: pl.DataFrame) -> pl.DataFrame:
    """The rows of the scenario that costs most in the base case, at each date."""
    worst = largest(_base_cases(result), "total", 1).select("date", "scenario")
    return table.join(worst, on=["date", "scenario"], how="semi", nulls_equal=True, maintain_order="left")


def findings(result: SensitivityResult, date: When) -> list[str]:
    cases, drivers, banks = (
        at(_of_worst(result, each), date) for each in (result.cases, result.drivers, _banks(result))
    )
    base, every, layer = cases.filter("is_base").row(0, named=True), at(_base_cases(result), date), _layer(result)
    opening = (
        f"In the scenario {quoted(base['scenario'])},"
        if _has_years(result)
        else f"Under the shock ({base['scenario']}),"
    )
    if every.height > 1 and base["scenario_loss"] is not None:
        worst = quoted(base["scenario"]) + tied(every["total"], base["scenario_loss"] + base["contagion_loss"])
        opening = f"Of {counted(every.height, 'scenario')}, the one that costs most in the base case is {worst}. There,"
    if (cases := cases.drop_nulls("scenario_loss")).is_empty():
        why = f"every {agents_of([layer])} is told to default, or gains grow without limit"
        return [f"{opening} there are no figures: {why}."]
    whom = f"the other {agents_of([layer])}s" if base["assumed_defaults"] else plural(layer)
    has_gains = min(_ends(cases, "scenario_loss")[0], _ends(cases, "contagion_loss")[0]) < 0
    opening += " with each figure at its worst in any year," * _has_years(result)
    return [
        f"{opening} the scenario itself costs {whom} {_amounts(result, cases, base, 'scenario_loss')}. "
        f"Contagion adds {_amounts(result, cases, base, 'contagion_loss')}." + " Below 0 is a gain." * has_gains,
        *_ratios(result, cases, base, banks),
        *_what_moves_it(result, drivers, cases),
        *_verdicts(result, banks, "other " * bool(base["assumed_defaults"])),
    ]


def _has_years(result: SensitivityResult) -> bool:
    return "lowest_year" in result.cases.columns


def _layer(result: SensitivityResult) -> str:
    return str(result.options["layers"][0])


def _is_flat(low: float, high: float) -> bool:
    return high - low <= 1e-9 * abs(high)


def _ends(cases: pl.DataFrame, column: str) -> tuple[float, float]:
    return cases.select(low=pl.col(column).min(), high=pl.col(column).max()).row(0)


def _amount(result: SensitivityResult, amount: float) -> str:
    return money(result, amount) if amount else "nothing"


def _amounts(result: SensitivityResult, cases: pl.DataFrame, base: Row, column: str) -> str:
    low, high = _ends(cases, column)
    if _is_flat(low, high):
        return _amount(result, high) + " in every case" * (case_count(result) > 1)
    span = f"from {number(low) if low else 'nothing'} to {_amount(result, high)}"
    if base[column] is None:
        return span
    is_beside = column == "contagion_loss" and base[column] > 0 < base["scenario_loss"]
    beside = f" ({percent(base[column] / base['scenario_loss'])} of that)" if is_beside else ""
    return f"{_amount(result, base[column])} in the base case{beside}, and {span} over all cases"


def _ratios(result: SensitivityResult, cases: pl.DataFrame, base: Row, banks: pl.DataFrame) -> list[str]:
    if base["ratio_after"] is None:
        return []
    low, high = map(as_ratio, _ends(cases, "ratio_after"))
    span = f" in the base case, and between {low} and {high} over all cases" * (low != high)
    sentence = (
        f"Their {_ratio(banks)} starts at {as_ratio(base['ratio_before'])}. "
        f"{'Its lowest is' if _has_years(result) else 'It ends at'} "
        f"{as_ratio(base['ratio_after'])}{span}."
    )
    is_fixed = banks["minimum_ratio"].count() and "minimum_ratio" not in result.options["vary"]
    return [f"{sentence} {minimum_in_words(result, banks)}" if is_fixed else sentence]


def _ratio(banks: pl.DataFrame) -> str:
    row = banks.row(-1, named=True)
    return f"capital ratio ({ratio_in_words(row)})" if row["capital_from"] else "capital ratio"


def _what_moves_it(result: SensitivityResult, drivers: pl.DataFrame, cases: pl.DataFrame) -> list[str]:
    rows = with_words(drivers.drop_nulls("least")).rows(named=True)
    rows = [row for row in rows if len(result.options["vary"][row["option"]]) > 1]
    moving = [row for row in rows if not _is_flat(row["least"], row["most"])]
    if not moving:
        is_flat = _is_flat(*_ends(cases, "contagion_loss"))
        return [] if is_flat else ["No option moves contagion when it alone changes. It takes two or more together."]

    def span(row: Row) -> str:
        low = number(row["least"]) if row["least"] else "nothing"
        return f"from {low} ({row['least_at']}) to {_amount(result, row['most'])} ({row['most_at']})"

    widths = pl.Series([row["most"] - row["least"] for row in moving])
    most = f" most{tied(widths, widths[0])}" * (len(rows) > 1)
    sentence = f"Changed alone, {in_words(moving[0]['option'])} {_verb(moving[0])} contagion{most}: {span(moving[0])}."
    for row in moving[1:_MOST_NAMED]:
        sentence += f" {capitalised(in_words(row['option']))} {_verb(row)} it {span(row)}."
    if idle := [in_words(row["option"]) for row in rows if row not in moving]:
        sentence += f" It does not move with {' or '.join(idle)} alone."
    return [sentence]


def _verb(row: Row) -> str:
    return "move" if row["option"] == "fire_sales" else "moves"


def _verdicts(result: SensitivityResult, banks: pl.DataFrame, other: str) -> list[str]:
    """What holds in every case, and what does not."""
    banks, cases, one = labelled(banks, "id"), case_count(result), agents_of([_layer(result)])
    sure, unsure, earlier = list[str](), list[str](), pl.DataFrame()
    for column, does, do in (
        ("breach_share", "breaches its minimum", "breach their minimum"),
        ("default_share", "fails", "fail"),
    ):
        if (known := banks.drop_nulls(column)).is_empty():
            continue
        always, sometimes = known.filter(pl.col(column) == 1), known.filter(pl.col(column).is_between(0, 1, "none"))
        if always.height:
            names = listed(list(map(short, always["label"].head(_MOST_NAMED))), always.height)
            sure.append(f"{counted(always.height, one)} {does if always.height == 1 else do} ({names})")
            sure[-1] += _already(always) if column == "breach_share" else ""
        if never := known.height - always.height - sometimes.height:
            avoids = "stays above its minimum" if column == "breach_share" else "survives"
            many = "stay above their minimum" if column == "breach_share" else "survive"
            some = f"{never:,} of {counted(known.height, one)} {avoids if never == 1 else many}"
            sure.append(f"no {other}{one} {does}" if never == known.height else some)
        if sometimes.height:
            times = sometimes.select("id", "label", times=(pl.col(column) * cases).round().cast(pl.Int64))
            verb = does if times.height == 1 else do
            if unsure and times.equals(earlier):
                unsure.append(f"in those cases {'it' if times.height == 1 else 'they'} also {verb}")
            else:
                unsure.append(f"{counted(times.height, one)} {verb} ({_how_often(times)})")
            earlier = times
    if cases == 1 or not banks.height:
        return [f"{capitalised('; '.join(sure))}."] if sure else []
    holds = f"In every case: {'; '.join(sure)}." if sure else f"No finding about a single {one} holds in every case."
    if not unsure:
        return [holds, "No breach or failure depends on the assumptions that were varied."]
    return [holds, f"Only in some of the {cases:,} cases: {'; '.join(unsure)}."]


def _how_often(banks: pl.DataFrame) -> str:
    rows = banks.sort("times", descending=True, maintain_order=True).head(_MOST_NAMED).select("label", "times").rows()
    if banks["times"].n_unique() == 1:
        names = listed([short(label) for label, _ in rows], banks.height)
        return f"{names}, {'each ' * (banks.height > 1)}in {counted(rows[0][1], 'case')}"
    each = [f"{short(label)} in {counted(times, 'case')}" for label, times in rows]
    return listed(each, banks.height)


def _already(banks: pl.DataFrame) -> str:
    if not (count := banks.filter(pl.col("ratio_before") <= pl.col("minimum_ratio") + 1e-12).height):
        return ""
    return f", {'as' if count == banks.height else f'{count:,} of them'} before any shock"


def figures(result: SensitivityResult) -> list[Figure]:
    several, whose = result.cases["scenario"].n_unique() > 1, plural(_layer(result))
    which, unit = ", in the worst scenario" * several, in_unit(result, f"Contagion loss of {whose}")
    drivers = _of_worst(result, result.drivers).drop_nulls("least")
    banks = _of_worst(result, _banks(result)).drop_nulls("lowest_ratio")
    shown = []
    if drivers.height:
        guide = (
            "Each bar is the range of contagion when that assumption alone changes. The black tick is the base case."
        )
        shown.append(
            Figure(
                "drivers",
                f"What moves the answer most{which}",
                guide,
                lambda dates: drivers_chart(heads(drivers, dates, 30), unit),
            )
        )
    if banks.height:
        cut, what = _cut_off(banks), "trough" if _has_years(result) else "capital ratio"
        some = f" It shows the {_MOST_BANKS} that can end nearest to it or furthest below." * (
            banks["id"].n_unique() > _MOST_BANKS
        )
        shown.append(
            Figure(
                "banks",
                f"Each {agents_of([_layer(result)])}'s range against its minimum{which}",
                f"The bar runs from the lowest to the highest {what} in any case, and the dot is the base case. "
                f"The circle is the ratio before the shock, and the black tick is the minimum.{some}"
                + (f" Ratios above {cut:.0%} are cut off." if cut else ""),
                lambda dates: _ranges_chart(labelled(heads(banks, dates, _MOST_BANKS), "id"), cut),
            )
        )
    if several:
        guide = "Each thin mark is one case, and the dot is the base case."
        shown.append(
            Figure(
                "cases", "Contagion in every scenario and case", guide, lambda dates: _cases_chart(result, dates, unit)
            )
        )
    return shown


def _cut_off(banks: pl.DataFrame) -> float | None:
    """One bank with several times the usual ratio would squeeze all the others against the minimum."""
    top = pl.max_horizontal("ratio_before", "highest_ratio", "minimum_ratio")
    usual, most = banks.select(
        usual=pl.max_horizontal(top.median(), pl.col("minimum_ratio").max()), most=top.max()
    ).row(0)
    return math.ceil(200 * usual) / 100 if most > 3 * usual > 0 else None


def _ranges_chart(banks: pl.DataFrame, cut: float | None) -> Chart:
    breaches = pl.col("breach_share")
    part = pl.when(breaches == 1).then(pl.lit(_EVERY)).when(breaches > 0).then(pl.lit(_SOME)).otherwise(pl.lit(_NONE))
    titles = {"ratio_before": "Before", "lowest_ratio": "Lowest", "base_ratio": "Base case", "highest_ratio": "Highest"}
    tips = [
        alt.Tooltip(f"{name}:Q", title=title, format=".2%")
        for name, title in (titles | {"minimum_ratio": "Minimum"}).items()
    ]
    rows = banks.select("date", "label", *titles, "minimum_ratio", part=part).with_row_index("place")
    base = charts.chart(rows).encode(y=rows_in_order(), tooltip=[*charts.tips(label="Name"), *tips])
    scale = alt.Scale(zero=False, nice=False, padding=12, domainMax=cut or alt.Undefined)
    title = charts.drawable(capitalised(_ratio(banks)))
    across = alt.X("lowest_ratio:Q", title=title, scale=scale, axis=alt.Axis(format="~%", tickCount=7))
    colours = alt.Scale(domain=[_EVERY, _SOME, _NONE], range=[charts.ALERT, charts.ORANGE, charts.BLUE])
    colour = alt.Color("part:N", scale=colours, legend=alt.Legend(title=None, symbolType="square", symbolOpacity=1))
    return alt.layer(
        base.mark_bar(clip=True, size=9, opacity=0.55).encode(x=across, x2="highest_ratio:Q", color=colour),
        base.mark_tick(color="#222", thickness=2, size=14, opacity=1).encode(x="minimum_ratio:Q"),
        base.mark_point(clip=True, color="#555", fill="white", size=22, strokeWidth=1, opacity=1).encode(
            x="ratio_before:Q"
        ),
        base.mark_circle(clip=True, size=36, opacity=1).encode(x="base_ratio:Q", color=colour),
    ).properties(height=alt.Step(15))


def _cases_chart(result: SensitivityResult, dates: Dates, unit: str) -> Chart:
    worst = heads(largest(_base_cases(result), "total", _MOST_SCENARIOS), dates, _MOST_SCENARIOS)
    rows = (
        worst.select("date", "scenario")
        .with_row_index("place")
        .join(result.cases, on=["date", "scenario"], nulls_equal=True)
    )
    base = charts.chart(rows.select("date", "place", "is_base", label="scenario", value="contagion_loss")).encode(
        x=alt.X(
            "value:Q",
            title=charts.drawable(unit),
            axis=alt.Axis(format=AMOUNT, tickCount=6),
            scale=alt.Scale(nice=False, padding=12),
        ),
        y=rows_in_order(),
        tooltip=charts.tips(label="Scenario", value="Contagion"),
    )
    return alt.layer(
        base.mark_tick(color=charts.BLUE, size=16, opacity=0.6),
        base.transform_filter("datum.is_base").mark_circle(color="#222", size=40, opacity=1),
    ).properties(height=alt.Step(26))


def listings(result: SensitivityResult) -> list[Listing]:
    in_percent = pl.selectors.matches("ratio|_share$") & pl.selectors.float()
    contagion, ratio = pl.col("contagion_loss"), 100 * pl.col("ratio_after")
    scenarios = result.cases.group_by("date", "scenario", maintain_order=True).agg(
        pl.col("scenario_loss").filter("is_base").first(),
        least_contagion=contagion.min(),
        base_contagion=contagion.filter("is_base").first(),
        most_contagion=contagion.max(),
        lowest=ratio.min(),
        highest=ratio.max(),
        fewest=pl.col("breaches").min(),
        breaches=pl.col("breaches").max(),
    )
    ranges = headings("least_contagion", base_contagion="Base case") | headings("most_contagion")
    ratios = {"lowest": "Lowest ratio, %", "highest": "Highest, %", "fewest": "Fewest breaches", "breaches": "Most"}
    own = {
        "lowest_ratio": "Lowest, %",
        "base_ratio": "Base case, %",
        "highest_ratio": "Highest, %",
        "minimum_ratio": "Minimum, %",
    }
    shares = {"breach_share": "Breaches, % of cases", "default_share": "Fails, % of cases"}
    several, layer = result.cases["scenario"].n_unique() > 1, _layer(result)
    which = ", in the worst scenario" * several
    each = Listing(
        "The range in each scenario", scenarios, headings("scenario scenario_loss") | ranges | ratios, in_terminal=True
    )
    return [
        *[each] * several,
        Listing(
            f"{capitalised(plural(layer))} against their minimum, lowest first{which}",
            _of_worst(result, _banks(result)).with_columns(in_percent * 100),
            headings("id name") | own | shares,
            in_terminal=True,
        ),
        Listing(
            f"Every case{which}",
            _of_worst(result, cases_in_words(result)).with_columns(ratio_after=ratio),
            option_columns(result)
            | headings("", is_base="Base case")
            | headings("scenario_loss contagion_loss", ratio_after="Ratio after, %")
            | headings("breaches defaults"),
        ),
    ]
