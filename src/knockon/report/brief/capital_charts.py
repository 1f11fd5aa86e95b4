"""The brief's charts of capital ratios."""

import polars as pl

from knockon.report.parts import at
from knockon.report.phrases import as_ratio, short, with_places
from knockon.report.plots import Bar, Bars, Line, Lines, Look, Mark
from knockon.report.projection import Projected, in_year
from knockon.support.wording import capitalised

_OTHER_SCENARIOS, _BANKS = 5, 8


def path(scenario: Projected) -> list[Lines]:
    """With the other scenarios behind it."""
    if scenario.years.height < 2:
        return []
    years, start = scenario.years["year"].to_list(), scenario.low["ratio_before"]
    others = at(scenario.result.years, scenario.date).filter(
        pl.col("scenario") != scenario.name, pl.col("year").is_in(years)
    )
    lines = [
        Line(
            "other", [start, *map(dict(own.select("year", "ratio_after").rows()).get, years)], short(own["scenario"][0])
        )
        for own in others.partition_by("scenario", maintain_order=True)[:_OTHER_SCENARIOS]
    ]
    lines += [
        Line("scenario", [start, *scenario.years["ratio_scenario"]]),
        Line("contagion", [start, *scenario.years["ratio_after"]], short(scenario.name)),
    ]
    legend: dict[Look, str] = {"scenario": "before contagion", "contagion": "after contagion"}
    return [Lines("The capital ratio, year by year", "", ["Today", *map(str, years)], lines, legend)]


def waterfall(scenario: Projected) -> list[Bars]:
    low = scenario.low
    banks = scenario.table("banks").filter(pl.col("year").eq_missing(low["year"])).drop_nulls(["stress", "ratio_after"])
    total = banks.select(pl.selectors.float()).sum().row(0, named=True)
    on_loans, size = total["scenario_loss"] - total["direct_loss"], total["denominator"]
    amounts = {
        "Losses on loans": on_loans,
        "Other losses" if on_loans > 1e-9 * size else "Losses in the scenario": total["direct_loss"] + total["income"],
        "Income": -total["income"],
    }
    falls = {label: amount / size for label, amount in amounts.items()}
    falls["Risk-weighted assets"] = low["ratio_before"] - low["ratio_scenario"] - sum(falls.values())
    falls = {label: fall for label, fall in falls.items() if abs(fall) > 1e-9}
    falls["Contagion"] = low["ratio_scenario"] - low["ratio_after"]
    level, ends = low["ratio_before"], with_places(low["ratio_before"], low["ratio_scenario"], low["ratio_after"])
    bars = [Bar("Today", ends[0], [Mark("level", level, level)])]
    for label, fall in falls.items():
        look: Look = "contagion" if label == "Contagion" else "gain" if fall < 0 else "scenario"
        points = f"{abs(100 * fall):.{len(ends[0].partition('.')[2]) - 1}f}"
        bars.append(
            Bar(
                label,
                f"{'−' if fall > 0 else '+'}{points}" if float(points) else points,
                [Mark(look, level, level - fall)],
            )
        )
        level -= fall
    bars.append(Bar(capitalised(in_year(low["year"]).strip() or "after"), ends[2], [Mark("level", level, level)]))
    return [Bars("What moves the ratio", "Steps are in percentage points.", bars, are_ratios=True)]


def against_their_minimum(banks: pl.DataFrame, one: str) -> list[Bars]:
    """From each one's row for its lowest year."""
    bars = []
    for row in banks.drop_nulls(["ratio_after", "minimum_ratio"]).head(_BANKS).rows(named=True):
        before, alone, after, minimum = (
            row[name] for name in ("ratio_before", "ratio_scenario", "ratio_after", "minimum_ratio")
        )
        marks = [Mark("gain" if alone > before else "scenario", before, alone)]
        marks += [Mark("contagion", alone, after)] * (after != alone) + [Mark("minimum", minimum, minimum)]
        text = f"{as_ratio(before, 1)} → {as_ratio(after, 1)}{in_year(row['year'])}"
        bars.append(Bar(short(row["label"]), text, marks))
    legend: dict[Look, str] = {"scenario": "the scenario", "contagion": "contagion", "minimum": "its minimum"}
    title = f"The {one}s that go lowest against their minimum"
    return [Bars(title, "Each ratio falls from right to left.", bars, legend, are_ratios=True)] if bars else []
