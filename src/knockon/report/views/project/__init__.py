from functools import partial

import polars as pl

from knockon.analyses.project import ProjectResult
from knockon.models.catalogue import FUNDING
from knockon.models.choices import kind_in
from knockon.report.parts import Figure, Listing, When, at, dates_of, headings
from knockon.report.phrases import as_ratio, money, short, tied
from knockon.report.projection import NO_SECTOR, Projected, in_year, names
from knockon.report.ratios import STAGES, minimum_in_words, ratio_in_words
from knockon.report.views.project import drawings
from knockon.report.what_if import amended
from knockon.support.wording import capitalised, counted, quoted
from knockon.system.schema import BANK, FIRM

_NAMED = 5


def title(result: ProjectResult) -> str:
    if result.years["year"].has_nulls():
        return "Capital in the scenario, before and after contagion"
    return "Capital year by year, before and after contagion"


def findings(result: ProjectResult, date: When) -> list[str]:
    worst, in_money = Projected.worst(result, date), partial(money, result)
    if worst.troughs.is_empty():
        return [f"Every {worst.one} is told to default, so there are no figures."]
    lowest = at(result.years, date).group_by("scenario").agg(pl.col("ratio_after").min())["ratio_after"]
    opening = f"In the scenario {quoted(worst.name)},"
    if len(lowest) > 1:
        tie = tied(lowest, worst.low["ratio_after"]) if worst.has_ratios else ""
        opening = f"Of {counted(len(lowest), 'scenario')}, the worst is {quoted(worst.name)}{tie}. There,"
    return [
        f"{amended(result)}{opening} {_path(worst)}"
        + " The scenario gives them no income." * (worst.has_ratios and worst.lacks_income),
        " ".join([*_breaches(worst), _failures(worst)]),
        *_in_doubt(worst),
        " ".join([worst.losses(in_money), *worst.causes(in_money), *worst.spared()]),
        *_against_the_baseline(worst),
        *_credit_crunch(worst),
    ]


def _path(worst: Projected) -> str:
    low, last = worst.low, worst.last
    if not worst.has_ratios:
        return f"{worst.whom} have no capital ratio, for want of capital and rwa or total assets."
    before, scenario, after = (as_ratio(low[f"ratio_{when}"]) for when in ("before", "scenario", "after"))
    levels = (
        f"{scenario} before contagion and {after} after it"
        if scenario != after
        else f"{after} with or without contagion"
    )
    sentence = f"the capital ratio of {worst.whom} ({ratio_in_words(low)}) starts at {before}"
    if worst.years.height == 1:
        return f"{sentence}, and is then {levels}."
    if low["ratio_after"] >= low["ratio_before"]:
        return f"{sentence}, and is never lower. It ends at {as_ratio(last['ratio_after'])}{in_year(last['year'])}."
    end = "" if low["year"] == last["year"] else f" It ends at {as_ratio(last['ratio_after'])}{in_year(last['year'])}."
    return f"{sentence}, and is lowest{in_year(low['year'])}{'' if end else ', the last year'}: {levels}.{end}"


def _breaches(worst: Projected) -> list[str]:
    if (banks := worst.troughs.drop_nulls(["minimum_ratio", "lowest_ratio"])).is_empty():
        return []
    told, breaching = [minimum_in_words(worst.result, banks)], banks.drop_nulls("breach")
    if breaching.is_empty():
        row, room = banks.row(0, named=True), banks["lowest_ratio"] - banks["minimum_ratio"]
        nearest = f"{short(row['label'])} comes nearest{tied(room, room[0])}, at {as_ratio(row['lowest_ratio'])}"
        return [*told, f"No {worst.one} breaches it. {nearest}{in_year(row['lowest_year'])}."]
    already, new = breaching.filter(breach="before"), breaching.filter(pl.col("breach") != "before")
    when = [f"{names(already)} before any shock"] * bool(already.height) + [worst.by_year(new, "breach_year")] * bool(
        new.height
    )
    count = counted(breaching.height, "breaches", "breach")
    told.append(f"Of {counted(banks.height, worst.one)}, {count} it: {'; '.join(when)}.")
    if (late := new.filter(breach="contagion")).height:
        told.append(f"Only through contagion: {worst.by_year(late, 'breach_year', _NAMED)}.")
    elif new.height:
        told.append("None breaches it only through contagion.")
    if (peak := worst.years.sort("shortfall", descending=True, maintain_order=True).row(0, named=True))[
        "shortfall"
    ] > 0:
        most = f"At most,{in_year(peak['year'])}," if worst.years.height > 1 else "In all,"
        told.append(f"{most} {money(worst.result, peak['shortfall'])} of capital is missing.")
    at_end = worst.table("banks").filter(
        pl.col("year").eq_missing(worst.last["year"]), pl.col("breach").is_null(), ~pl.col("defaulted")
    )
    if back := breaching.join(at_end, on="id", how="semi").height:
        told.append(f"{counted(back, 'is', 'are')} back above the minimum{in_year(worst.last['year'], 'by')}.")
    return told


def _failures(worst: Projected) -> str:
    fallen = worst.standing.filter("defaulted")
    other = "other " * worst.whom.startswith("other")
    if fallen.is_empty():
        return f"No {other}{worst.one} fails."
    verb = "fails" if fallen.height == 1 else "fail"
    return f"{counted(fallen.height, other + worst.one)} {verb}: {worst.by_year(fallen, 'default_year')}."


def _in_doubt(worst: Projected) -> list[str]:
    if (odd := worst.troughs.filter("in_doubt")).is_empty():
        return []
    return [f"The figures of {names(odd)} are in doubt, as a warning explains. They count in those above."]


def _against_the_baseline(worst: Projected) -> list[str]:
    baseline, low = worst.result.options["baseline"], worst.low
    if baseline in (None, worst.name) or low["contagion_loss_over_baseline"] is None:
        return []
    lost, points = (
        low["scenario_loss_over_baseline"] + low["contagion_loss_over_baseline"],
        low["ratio_after_over_baseline"],
    )
    ratio = (
        ""
        if points is None
        else f", and their ratio is {100 * abs(points):.2f} percentage points {'higher' if points > 0 else 'lower'}"
    )
    more = (
        worst.sectors.drop_nulls("sector")
        .filter(pl.col("scenario_loss_over_baseline") > 0)
        .sort("scenario_loss_over_baseline")
    )
    most = "".join(
        f" The loss on loans grows most for {short(sector)}, by {money(worst.result, amount)}."
        for sector, amount in more.tail(1).select("sector", "scenario_loss_over_baseline").rows()
    )
    return [
        f"Against {quoted(baseline)},{in_year(low['year'])} {worst.whom} are {money(worst.result, abs(lost))} "
        f"{'better' if lost < 0 else 'worse'} off{ratio}.{most}"
    ]


def _credit_crunch(worst: Projected) -> list[str]:
    options, kind = worst.result.options, kind_in(worst.result.options)
    has_crunch = (
        kind is not None
        and kind.passes(FUNDING, BANK, FIRM)
        and not any(FUNDING in each for each in options["channel_off"])
    )
    if not (has_crunch and worst.sectors["scenario_loss"].sum() and (more := worst.sectors["contagion_loss"].sum())):
        return []
    return [
        f"Of the contagion, {money(worst.result, float(more))} is further losses on loans, as when weaker banks cut "
        "credit. Default rates from a macro model may already hold that. If yours do, add --channel-off funding."
    ]


def figures(result: ProjectResult) -> list[Figure]:
    return drawings.figures(result)


def listings(result: ProjectResult) -> list[Listing]:
    in_percent = pl.selectors.matches("ratio") & pl.selectors.float()
    worst = [Projected.worst(result, date) for date in dates_of(result)]
    which = ", in the worst scenario" * (result.years["scenario"].n_unique() > 1)

    def shown(table: pl.DataFrame) -> pl.DataFrame:
        return table.with_columns(in_percent * 100, pl.col("^(.*_)?year$").cast(pl.String))

    ratios = {"ratio_scenario": "Before contagion, %", "ratio_after": "After contagion, %"}
    counts = headings("breaches defaults shortfall scenario_loss contagion_loss")
    troughs = {"lowest_ratio": "Lowest, %", "minimum_ratio": "Minimum, %", "lowest_year": "Lowest in"}
    troughs |= {
        "breach_year": "First breach",
        "breach": "Breach",
        "default_year": "Fails in",
        "ratio_before": "Before, %",
    }
    sectors = pl.concat(each.sectors for each in worst).with_columns(pl.col("sector").fill_null(NO_SECTOR))
    return [
        Listing(
            "Each scenario, year by year" if worst[-1].has_years else "Each scenario",
            shown(result.years),
            headings("scenario year") | ratios | counts | {"ratio_after_over_baseline": "Against the baseline, points"},
            in_terminal=True,
            whole=result.years.height <= 30 * len(worst),
        ),
        Listing(
            f"{capitalised(worst[-1].one)}s against their minimum, lowest first{which}",
            shown(pl.concat(each.table("troughs") for each in worst)).with_columns(pl.col("breach").replace(STAGES)),
            headings("id name") | troughs | headings("shortfall"),
            in_terminal=True,
        ),
        Listing(
            f"Losses on loans by sector{which}",
            shown(sectors),
            headings("sector year loans scenario_loss contagion_loss"),
        ),
    ]
