"""The range of a ranking."""

import polars as pl

from knockon.analyses.sensitivity import SensitivityResult
from knockon.analyses.sensitivity.ranks import TOP
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Figure, Listing, When, at, headings, heads, labelled
from knockon.report.phrases import kind_of_shock, number, short
from knockon.report.views.sensitivity.options import (
    case_count,
    cases_in_words,
    drivers_chart,
    in_words,
    option_columns,
    rows_in_order,
    with_words,
)
from knockon.support.wording import counted, listed

_MOST_SHOWN, _MOST_NAMED = 25, 5


def _ranks(result: SensitivityResult) -> pl.DataFrame:
    assert result.ranks is not None
    return result.ranks


def _names(rows: pl.DataFrame) -> str:
    return listed(list(map(short, rows["label"].head(_MOST_NAMED))), rows.height)


def findings(result: SensitivityResult, date: When) -> list[str]:
    cases, ranks, shock = at(result.cases, date), at(_ranks(result), date), kind_of_shock(result)
    if (spreading := cases.drop_nulls("scenario")).is_empty():
        return [f"No {shock} spreads any stress in any case, so there is nothing to rank."]
    leaders = labelled(ranks.filter(pl.col("top_ten_share") > 0), "scenario")
    sentences = [_first_place(spreading, leaders, shock)]
    if quiet := cases.height - spreading.height:
        sentences[0] += f" In {'the other' if quiet == 1 else f'the other {quiet:,}'}, no {shock} spreads any stress."
    low, high = cases.select(low=pl.col("systemic_risk").min(), high=pl.col("systemic_risk").max()).row(0)
    if number(low) != number(high):
        base = number(cases.filter("is_base")["systemic_risk"][0])
        span = f"from {number(low)} to {number(high)}"
        sentences.append(f"The largest systemic risk is {base} in the base case, and {span} over all cases.")
    if ranks.height <= TOP or cases.height == 1:
        return sentences + _steady(labelled(ranks, "scenario"), cases.height)
    always, sometimes = (leaders.filter((pl.col("top_ten_share") == 1) == each) for each in (True, False))
    sentences.append(f"Among the first ten in every case: {_names(always) or 'nobody'}.")
    if sometimes.height:
        ordered = sometimes.sort("top_ten_share", descending=True, maintain_order=True)
        sentences.append(f"Among them only in some cases: {_names(ordered)}.")
    return sentences + _what_moves_it(at(result.drivers, date))


def _first_place(spreading: pl.DataFrame, leaders: pl.DataFrame, shock: str) -> str:
    counts = spreading.group_by("scenario", maintain_order=True).len().sort("len", descending=True, maintain_order=True)
    named = counts.join(leaders, on="scenario", maintain_order="left")
    if named.height > 1:
        each = [
            f"{short(label)} in {count:,}" for label, count in named.select("label", "len").head(_MOST_NAMED).rows()
        ]
        return f"Whose {shock} hurts most depends on the assumptions: {listed(each, named.height)} of the cases."
    others = leaders.filter(best_rank=1).height - 1
    tie = f", though {counted(others, 'other ties', 'others tie')} with it in some or all" * (others > 0)
    where = "every case" if named["worst_rank"][0] == 1 else counted(spreading.height, "case")
    return f"The {shock} of {short(named['label'][0])} hurts most in {where}{tie}."


def _steady(ranks: pl.DataFrame, cases: int) -> list[str]:
    """Where all are among the first ten."""
    if cases == 1 or ranks.height == 1:
        return []
    moving = ranks.filter(pl.col("best_rank") < pl.col("worst_rank"))
    return [
        f"The place depends on the assumptions for {_names(moving)}."
        if moving.height
        else "The order is the same in every case."
    ]


def _what_moves_it(drivers: pl.DataFrame) -> list[str]:
    row = with_words(drivers).row(0, named=True)
    if not row["base"]:
        return []
    if row["least"] == row["base"]:
        return ["No option, changed alone, takes any of the base case's first ten out of them."]
    ties = drivers.filter(least=row["least"]).height - 1
    most = "most" + f" (tied with {counted(ties, 'other')})" * (ties > 0)
    return [
        f"Changed alone, what moves the ranking {most} is {in_words(row['option'])} ({row['least_at']}): "
        f"{row['least']:,} of the base case's first {row['base']:,} then stay among the first ten."
    ]


def figures(result: SensitivityResult) -> list[Figure]:
    ranks = _ranks(result).filter(pl.col("top_ten_share") > 0)
    if ranks.is_empty():
        return []
    drivers = Figure(
        "drivers",
        "What moves the ranking most",
        "How many of the base case's first ten stay there, when that assumption alone changes.",
        lambda dates: drivers_chart(heads(result.drivers, dates, 30), "Of the first ten, those that stay", TOP),
    )
    places = Figure(
        "ranks",
        f"The best and worst place of each {kind_of_shock(result)}",
        f"For those that are among the first ten in any of the {case_count(result):,} cases. The dot is the base case.",
        lambda dates: _places_chart(labelled(heads(ranks, dates, _MOST_SHOWN), "scenario")),
    )
    return [drivers, places] if _ranks(result)["scenario"].n_unique() > TOP else [places]


def _places_chart(ranks: pl.DataFrame) -> Chart:
    rows = ranks.select("date", "label", "rank", "best_rank", "worst_rank").with_row_index("place")
    tips = charts.tips(label="Name", best_rank="Best", rank="Base case", worst_rank="Worst")
    base = charts.chart(rows).encode(y=rows_in_order(), tooltip=tips)
    ticks = [step * 10**power for power in range(8) for step in (1, 2, 5)]
    axis, scale = alt.Axis(format=",d", values=ticks), alt.Scale(type="log", nice=False, padding=12)
    across = alt.X("best_rank:Q", title="Place in the ranking (1 hurts most)", axis=axis, scale=scale)
    return alt.layer(
        base.mark_rule(strokeWidth=9, color=charts.BLUE, opacity=0.55).encode(x=across, x2="worst_rank:Q"),
        base.mark_circle(color=charts.BLUE, size=40, opacity=1).encode(x="rank:Q"),
    ).properties(height=alt.Step(19))


def listings(result: SensitivityResult) -> list[Listing]:
    places = {
        "rank": "Base case",
        "best_rank": "Best",
        "worst_rank": "Worst",
        "top_ten_share": "First ten, % of cases",
    }
    first = {
        "is_base": "Base case",
        "label": "First",
        "systemic_risk": "Its systemic risk",
        "in_common": "Of the base case's first ten",
    }
    ranks = _ranks(result).with_columns(pl.col("top_ten_share") * 100)
    labels = labelled(ranks.filter(best_rank=1), "scenario").select("date", "scenario", "label")
    cases = cases_in_words(result).join(
        labels, on=["date", "scenario"], how="left", nulls_equal=True, maintain_order="left"
    )
    return [
        Listing("Places in the ranking", ranks, headings("scenario name") | places, in_terminal=True),
        Listing("Every case", cases, option_columns(result) | first),
    ]
